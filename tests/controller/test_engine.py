from dataclasses import replace

import pytest
from flowround_controller.engine.observing import MAX_SIGHTINGS

from flowround_controller.engine.flows import RefusedError, Sender, Standing
from flowround_controller.engine.pipeline.rules import Action, MeterName, Purpose, Table
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Limits, Observe
from tests.controller.bench import Bench, tcp_frame

RACK = replace(load_fabric("rack"), round_s=0.01)
OBSERVING = replace(RACK, observe=Observe(classes=(34, 18, 8)))
ROUND_BYTES = 25_000 * 1448 / 1514


def meter_id(bench, purpose, port):
    return bench.syncs["s1"].meter_ids[MeterName(purpose, port)]


def test_a_lone_flow_is_granted_the_frame_rate_less_headers():
    bench = Bench(RACK)
    flow = bench.declare(1, 2, 10**9)
    assert 0.98 * ROUND_BYTES < flow.granted <= ROUND_BYTES
    bench.run(99)
    assert 0.98 < flow.granted / (100 * ROUND_BYTES) < 1


def test_acknowledgements_are_charged_to_the_ports_the_other_way():
    bench = Bench(RACK)
    there, back = bench.declare(1, 2, 10**9), bench.declare(2, 1, 10**9)
    bench.run(99)
    for flow in (there, back):
        assert 0.95 < flow.granted / (100 * ROUND_BYTES) < 0.97


def test_a_small_flow_goes_at_once_with_no_rule_and_is_charged_to_the_next_round():
    bench = Bench(RACK)
    large = bench.declare(1, 3, 10**9)
    full_round = large.granted
    small = bench.declare(2, 3, 10_000)
    assert small.granted == 10_000
    bench.run()
    assert large.granted == 2 * full_round - 10_000
    assert bench.rule_of(small) is None


def test_a_small_flow_that_stays_on_falls_into_the_lane():
    bench = Bench(RACK)
    small = bench.declare(2, 3, 1_000)
    bench.stalled.add(small)
    bench.run(30)
    assert bench.rule_of(small).meter == meter_id(bench, Purpose.LANE, 3)


def test_what_the_matching_leaves_goes_to_the_next_flow():
    bench = Bench(RACK)
    first, second = bench.declare(1, 3, 30_000), bench.declare(2, 3, 10**6)
    full_round = first.granted
    bench.run()
    assert first.granted + second.granted == 2 * full_round


def test_shares_smaller_than_a_segment_still_fill_the_port():
    bench = Bench(replace(RACK, policy="fair"))
    flows = [bench.declare(1, 2, 10**6) for _ in range(40)]
    bench.run(19)
    assert sum(flow.granted for flow in flows) > 0.95 * 20 * ROUND_BYTES


def test_the_next_flows_rule_opens_a_round_before_its_turn():
    bench = Bench(RACK)
    first = bench.declare(1, 3, 10**6)
    first.size = 5 * first.granted
    second = bench.declare(2, 3, 10**6)
    bench.run(3)
    assert bench.rule_of(second).meter == meter_id(bench, Purpose.LANE, 3)
    bench.run()
    assert (second.granted, bench.rule_of(second).meter) == (0, None)


def test_a_stalled_flow_soon_gives_up_its_ports():
    bench = Bench(RACK)
    stalled, other = bench.declare(1, 3, 10**6), bench.declare(2, 3, 10**8)
    bench.stalled.add(stalled)
    bench.run(99)
    assert stalled.granted < 8 * ROUND_BYTES
    assert other.granted > 91 * ROUND_BYTES


@pytest.mark.parametrize(("pace", "rounds_kept"), [(0.5, range(50, 70)), (0.1, range(10))])
def test_a_flow_that_falls_behind_keeps_its_turn_only_a_while_and_only_if_brisk(pace, rounds_kept):
    bench = Bench(RACK)
    behind, other = bench.declare(1, 3, 10**7), bench.declare(2, 3, 10**8)
    bench.stalled.add(behind)
    for rounds in range(1, 100):
        bench.run()
        bench.engine.declared.report(behind, int(rounds * pace * ROUND_BYTES), bench.now)
        if other.granted:
            break
    assert rounds in rounds_kept


def test_reporting_more_than_was_granted_gains_nothing():
    bench = Bench(RACK)
    honest, liar = bench.declare(1, 3, 10**6), bench.declare(2, 3, 2 * 10**6)
    bench.engine.declared.report(liar, 2 * 10**6 - 1, bench.now)
    bench.run(20)
    assert (liar.granted, liar.delivered) == (0, 0)
    assert honest.granted > 20 * ROUND_BYTES


def test_a_flow_whose_counters_overrun_is_kept_in_the_lane_until_it_behaves():
    bench = Bench(RACK)
    flow = bench.declare(1, 3, 10**9)
    bench.count(flow, 0)
    bench.run(10)
    bench.count(flow, 1_000_000)
    granted = flow.granted
    bench.run(50)
    assert (flow.granted, flow.standing) == (granted, Standing.OVERRUNNING)
    assert bench.rule_of(flow).meter == meter_id(bench, Purpose.PENALTY, 3)
    bench.run(60)
    bench.count(flow, 1_000_000)
    bench.run()
    assert flow.granted > granted
    assert bench.rule_of(flow).meter is None


def test_an_honest_flow_passes_the_audit_even_when_counters_lag_half_a_second():
    bench = Bench(RACK)
    flow = bench.declare(1, 3, 10**9)
    counted = 0
    for reading in range(60):
        if reading % 5 == 0:
            counted = flow.granted * 1514 // 1448
        bench.count(flow, counted)
        assert flow.standing is Standing.GOOD
        bench.run(10)


def test_limits_on_flows_refuse_the_next_and_free_up_again():
    bench = Bench(replace(RACK, limits=Limits(flows_per_client=2, flows=3)))
    first, _ = bench.declare(1, 2, 10**6), bench.declare(1, 2, 10**6)
    with pytest.raises(RefusedError, match=r"10\.0\.0\.1 has its limit of 2"):
        bench.declare(1, 2, 10**6, sender=Sender("10.0.0.1"))
    bench.declare(3, 4, 10**6)
    with pytest.raises(RefusedError, match="controller has its limit of 3"):
        bench.declare(5, 6, 10**6)
    bench.engine.declared.end(first, "cancelled", bench.now)
    assert not bench.declare(1, 2, 10**6).ended


def test_past_the_limit_on_rules_flows_are_still_granted():
    bench = Bench(replace(RACK, limits=Limits(rules_per_switch=2)))
    flows = [bench.declare(1, 2, 100_000) for _ in range(5)]
    assert sum(bench.rule_of(flow) is not None for flow in flows) == 2
    assert len(bench.engine.steering.unruled) == 3
    bench.run(40)
    assert not bench.engine.steering.unruled
    assert [flow.granted for flow in flows] == [100_000] * 5


def test_a_policy_that_raises_is_stood_in_for(caplog, monkeypatch):
    bench = Bench(replace(RACK, policy="fifo"))
    monkeypatch.setattr(bench.engine.planning._policy, "allocate", lambda _: 1 / 0)
    flow = bench.declare(1, 2, 100_000)
    bench.run(10)
    assert flow.granted == 100_000
    assert caplog.text.count("The policy fifo failed") == 1


def test_a_flow_whose_port_leaves_the_fabric_is_turned_out():
    bench = Bench(RACK)
    flow = bench.declare(1, 8, 10**6)
    switch = replace(RACK.switches[0], ports=RACK.switches[0].ports[:7])
    bench.engine.reconfigure(replace(RACK, switches=(switch,)), bench.now)
    bench.flush()
    assert [(gone, why.status) for gone, why in bench.engine.roster.evicted] == [(flow, 410)]
    assert bench.rule_of(flow) is None


def test_a_flow_follows_its_host_to_another_port():
    bench = Bench(RACK)
    flow = bench.declare(1, 2, 10**7)
    bench.engine.packet_in("s1", 5, Table.SOURCE, tcp_frame(2, 1, 80), bench.now)
    rival = bench.declare(3, 5, 10**8)
    bench.run()
    head_start = rival.granted
    bench.run(10)
    assert (flow.dst.port, rival.granted) == (5, head_start)


def observe(bench, src, dst, src_port, packets=10, payload=1448):
    for host in (src, dst):
        bench.hear(host)
    for _ in range(packets):
        bench.hear(src, dst, src_port, Table.FLOW, payload)
    return next(reversed(bench.engine.book.flows.values()), None)


def test_an_observed_flow_is_steered_by_priority_and_never_metered():
    bench = Bench(OBSERVING)
    old, young = observe(bench, 1, 3, 5000), observe(bench, 2, 3, 5001)
    assert bench.rule_of(young).actions == (Action("dscp", 34),)
    for step in range(1, 4):
        bench.run(4)
        bench.count(old, 1_000_000 + 50_000 * step)
        bench.count(young, 50_000 * step)
    bench.run(8)
    assert [bench.rule_of(flow).actions[0].value for flow in (young, old)] == [18, 8]
    assert [bench.rule_of(flow).meter for flow in (young, old)] == [None, None]


def test_a_declared_flow_and_an_observed_one_share_one_plan():
    bench = Bench(OBSERVING)
    observed = observe(bench, 1, 3, 5000)
    bench.run(4)
    bench.count(observed, 100_000)
    bench.run()
    larger = bench.declare(2, 3, 10**8)
    bench.run(2)
    assert larger.granted == 0
    smaller = bench.declare(4, 3, 40_000)
    bench.run(2)
    assert smaller.granted == 40_000


def test_a_stream_of_acknowledgements_keeps_the_first_class_and_then_lapses():
    bench = Bench(OBSERVING)
    acks = observe(bench, 3, 1, 80, payload=0)
    bench.count(acks, 66 * 5_000, packets=5_000)
    bench.run(8)
    assert bench.rule_of(acks).actions == (Action("dscp", 34),)
    bench.run(210)
    bench.count(acks, 66 * 5_000, packets=5_000)
    assert bench.rule_of(acks) is None


def test_short_connections_get_no_rule_and_bounded_memory():
    bench = Bench(OBSERVING)
    observe(bench, 1, 2, 1, packets=0)
    before = bench.switches["s1"].changes
    for port in range(1, MAX_SIGHTINGS + 101):
        bench.hear(1, 2, port, Table.FLOW, 100)
    assert bench.switches["s1"].changes == before
    assert [ended.size for ended in bench.engine.roster.ended] == [100] * 100
