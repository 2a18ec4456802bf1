"""Two controllers on one fabric. benchmarks/lab_failover.py times their takeovers."""

from flowround.programs import wait_until
from tests.switch.failover import CAP_BPS, FAULTS, ONE_SWITCH, TWO_SWITCHES, running_pair


def assert_traffic_was_unharmed(pair):
    pair.stop_traffic()
    assert set(pair.arrived_whole) == {True}
    assert pair.meters_were_never_replaced()
    assert sum(pair.capped_bps) / len(pair.capped_bps) < 1.15 * CAP_BPS


def test_the_standby_takes_over_and_the_one_that_comes_back_undoes_nothing(start_lab, tmp_path):
    with running_pair(start_lab(ONE_SWITCH, control="none"), tmp_path, with_etcd=False) as pair:
        for fault in FAULTS:
            pair.take_over(fault)
        active, standby = pair.settled()
        expected = {active.from_switch.port: "master", standby.from_switch.port: "slave"}
        wait_until(lambda: pair.switch_roles() == expected, "the switch to record the roles")
        assert 'flowround_role{role="standby"} 1.0' in standby.http.get("/metrics").text
        assert standby.status()["waiting_flows"] == 0

        active.process.terminate()
        wait_until(standby.is_scheduling, "a takeover from a controller that was stopped")
        assert_traffic_was_unharmed(pair)


def test_with_etcd_it_takes_over_two_switches_and_traffic_outlives_etcd(start_lab, tmp_path):
    with running_pair(start_lab(TWO_SWITCHES, control="none"), tmp_path, with_etcd=True) as pair:
        pair.take_over("killed")
        pair.take_over("cut off")
        active, standby = pair.settled()
        pair.etcd.kill()
        for member in (active, standby):
            wait_until(lambda m=member: "etcd cannot" in str(m.status()["problems"]), "the notice")
        assert pair.settled() == (active, standby)
        pair.take_over("frozen")
        assert_traffic_was_unharmed(pair)
