"""Switches that do less: Open vSwitch, made to refuse tables, bursts or NORMAL."""

import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.bridges import wait_for_switch
from tests.switch.lesser_switch import LesserSwitch
from tests.switch.traffic import Blast, Transfer, fabric, holdings, meet_every_host

THREE = fabric("", "", "")


def limit_tables(lab, limits):
    words = []
    for table, limit in limits.items():
        words += ["--", f"--id=@t{table}", "create", "Flow_Table", f"flow_limit={limit}"]
        words += [
            "overflow_policy=refuse",
            "--",
            "set",
            "Bridge",
            "s1",
            f"flow_tables:{table}=@t{table}",
        ]
    lab.ovs.vsctl(*words)


def our_rules(lab):
    return [line for line in holdings(lab) if "cookie=0x464c5244" in line]


def assert_the_small_flow_goes_first(lab):
    with Client() as client:
        large = Transfer(lab, "h1", "h3", 10**8, client)
        wait_until(lambda: large.received, "the large flow to start")
        small = Transfer(lab, "h2", "h3", 1_000_000, client)
        wait_until(lambda: small.received, "the small flow to start")
        before = large.received
        assert small.arrives_whole()
        assert large.received - before < small.size / 2
        large.stop()


def test_a_switch_with_one_table_gets_caps_and_holds_that_lapse_with_the_controller(start_lab):
    text = fabric("", "", "", "capacity: 4Mbit/s, line_rate: 20Mbit/s")
    lab = start_lab(text, control="none")
    limit_tables(lab, dict.fromkeys(range(1, 5), 0))
    lab.start_controller()
    switch = wait_for_switch(lab, pipeline="one-table", errors=0)
    assert "table 1 takes no rules" in switch["warnings"][0]
    meet_every_host(lab)
    wait_for_switch(lab, rules=len(our_rules(lab)))
    assert_the_small_flow_goes_first(lab)
    with Blast(lab, "h1", "h4", 16e6) as blast:
        wait_until(lambda: lab.ovs.meter_drops(["s1"]), "an empty bucket")
        assert blast.rate_bps(1) == pytest.approx(4e6, rel=0.15)

    def holds():
        return [rule for rule in our_rules(lab) if "hard_timeout" in rule]

    with Client() as client:
        transfers = [Transfer(lab, src, "h3", 10**8, client) for src in ("h1", "h2")]
        wait_until(holds, "a hold meter")
        lab.controller.signal(signal.SIGKILL)
        wait_until(lambda: not holds(), "the hold to lapse", 5)
        assert lab.net.unreachable() == []
        for transfer in transfers:
            transfer.stop()


def test_a_switch_that_refuses_our_rules_is_not_ready_until_it_can_forward(start_lab, flowround):
    lab = start_lab(THREE, control="none")
    limit_tables(lab, dict.fromkeys((0, 1, 3, 4), 0))
    lab.start_controller(wait=False)
    wait_until(lambda: lab.controller.status()["switches"][0]["warnings"], "a warning")
    switch = wait_for_switch(lab, connected=True, ready=False, pipeline=None, rules=0)
    assert "the table is full" in switch["warnings"][0]
    assert our_rules(lab) == []
    lab.controller.stop()

    done = flowround("probe", lab.fabric_file, "--json")
    found = json.loads(done.stdout)["switches"]["s1"]
    assert (done.returncode, found["pipeline"], found["advised_round_ms"]) == (1, None, None)
    assert "the table is full" in found["refusal"]

    # With room for its own rule and no other, it is scheduled by grants alone.
    limit_tables(lab, {0: 1})
    lab.ovs.ofctl("add-flow", "s1", "priority=0,actions=NORMAL")
    lab.start_controller()
    wait_for_switch(lab, pipeline="grants", rules=0, meters=0)
    assert our_rules(lab) == []
    assert_the_small_flow_goes_first(lab)


def test_a_pipeline_that_is_refused_unannounced_leaves_nothing_behind(start_lab):
    lab = start_lab(THREE, control="none")
    limit_tables(lab, {3: 2})
    lab.start_controller()
    switch = wait_for_switch(lab, pipeline="one-table")
    assert "table=3" in switch["warnings"][0]
    assert [rule for rule in our_rules(lab) if "table=" in rule] == []
    assert lab.net.unreachable() == []

    errors = switch["errors"]
    lab.ovs.ofctl("add-flow", "s1", "priority=0,actions=NORMAL")
    lab.fabric_file.write_text("pipeline: grants\n" + THREE)
    lab.controller.signal(signal.SIGHUP)
    wait_for_switch(lab, pipeline="grants", rules=0, errors=errors, warnings=[])
    wait_until(lambda: "kbps" not in lab.ovs.ofctl("dump-meters", "s1"), "our meters to go", 10)
    assert our_rules(lab) == []


def test_a_switch_with_small_bursts_and_no_normal_keeps_its_caps_and_forwards(start_lab):
    text = fabric("", "", "", top="capacity: 1Gbit/s\nline_rate: 20Mbit/s")
    lab = start_lab(text, control="none")
    with LesserSwitch(max_burst_kbit=32_000, has_normal=False).before(lab):
        wait_for_switch(lab, pipeline="multi-table", forwarding="own", meters=6)
        caps = re.findall(r"rate=1000000 burst_size=(\d+)", lab.ovs.ofctl("dump-meters", "s1"))
        assert [16_000 < int(burst) <= 32_000 for burst in caps] == [True] * 6
        assert sum("table=3" in rule and "meter:" in rule for rule in our_rules(lab)) == 3
        assert lab.net.unreachable() == []


@pytest.mark.parametrize(
    ("fault", "forwarding", "warning"),
    [
        ("stale", "normal", "calls the request stale"),
        ("normal", "own", "accepts the NORMAL action, but drops the packets"),
        ("meters", "normal", None),
    ],
)
def test_a_faulty_switch_forwards_with_its_caps_and_the_fault_is_named(
    start_lab, fault, forwarding, warning
):
    lab = start_lab(THREE, control="none")
    with LesserSwitch(faults=[fault]).before(lab):
        switch = wait_for_switch(lab, ready=True, forwarding=forwarding, meters=6, errors=0)
        assert [warning in said for said in switch["warnings"]] == [True] * bool(warning)
        assert lab.net.unreachable() == []


def test_probe_asks_for_a_role_tries_normal_and_says_what_it_could_not_verify(start_lab, flowround):
    lab = start_lab(THREE, control="none")
    with ThreadPoolExecutor() as pool:
        probing = pool.submit(flowround, "probe", lab.fabric_file, "--json")
        with LesserSwitch(faults=["slave", "normal"]).before(lab, start_controller=False):
            done = probing.result()
    found = json.loads(done.stdout)["switches"]["s1"]
    assert (done.returncode, found["pipeline"], found["forwarding"]) == (0, "multi-table", "own")
    assert "that packets follow the rules" in found["unverified"][0]


def test_an_empty_bridge_with_grants_alone_is_not_ready_until_it_has_a_rule(start_lab):
    lab = start_lab("pipeline: grants\n" + THREE, control="none")
    lab.start_controller(wait=False)
    wait_until(lambda: lab.controller.status()["switches"][0]["warnings"], "a warning")
    (warning,) = wait_for_switch(lab, connected=True, ready=False)["warnings"]
    assert "no rule in table 0" in warning
    lab.ovs.ofctl("add-flow", "s1", warning.split()[-1])
    wait_for_switch(lab, ready=True, warnings=[])
    assert lab.net.unreachable() == []


def test_the_status_names_a_new_pipeline_only_once_the_switch_has_its_rules(start_lab):
    lab = start_lab(THREE, control="none")
    switch = LesserSwitch()
    with switch.before(lab):
        meet_every_host(lab)
        switch.takes_rules.clear()
        lab.fabric_file.write_text("pipeline: one-table\n" + THREE)
        assert lab.controller.request("POST", "/v1/reload")[0] == 200
        wait_until(lambda: switch.holds_a_rule_back, "the first of the new rules")
        meanwhile = lab.controller.status()["switches"][0]["pipeline"]
        switch.takes_rules.set()
        wait_for_switch(lab, pipeline="one-table")
        assert "goto_table" not in lab.ovs.ofctl("dump-flows", "s1")
        wait_until(lambda: "table=" not in "".join(our_rules(lab)), "the old tables to empty")
    assert meanwhile == "multi-table"


def test_counters_that_stand_for_a_second_catch_a_cheat_and_spare_the_obedient(start_lab):
    lab = start_lab(fabric("", "", "", ""), control="none")
    with LesserSwitch(refresh_s=1).before(lab), Client() as client:
        assert lab.net.unreachable() == []
        obedient = Transfer(lab, "h1", "h2", 10**8, client)
        with Blast(lab, "h3", "h4", 18e6) as cheat:
            src_port, dst_port = cheat.sending.getsockname()[1], cheat.sending.getpeername()[1]
            ends = {
                "src": "10.0.0.3",
                "dst": "10.0.0.4",
                "src_port": src_port,
                "dst_port": dst_port,
            }
            body = ends | {"protocol": "udp", "size": 10**8}
            assert lab.controller.request("POST", "/v1/flows", body)[0] == 201
            seen = set()

            def cheat_is_caught():
                seen.update((f["src"], f["standing"]) for f in lab.controller.status()["flows"])
                return ("h3", "overrunning") in seen

            wait_until(cheat_is_caught, "the cheat to be caught", 15)
            wait_until(lambda: cheat_is_caught() and obedient.received > 8e6, "three refreshes", 15)
        obedient.stop()
    assert {standing for src, standing in seen if src == "h1"} <= {"good", "stalled"}
