from dataclasses import replace
from types import SimpleNamespace

import pytest

from flowround import wire
from flowround_controller.api.byte_grants import ByteGrants
from flowround_controller.dashboard.flows import describe_groups
from flowround_controller.engine.effects import RefusedError
from flowround_controller.engine.pipeline.features import Table
from flowround_controller.engine.pipeline.rules import Action
from flowround_controller.engine.tuning import MAX_PAIRS, SMALL_FLOWS_PER_S
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Limits, Observe, Priority
from flowround_scheduler.online.ordering_policies import Fifo
from tests.controller.bench import Bench

RACK = replace(load_fabric("rack"), round_s=0.01)
GIGABIT = replace(load_fabric("gigabit"), priority=None)
OBSERVING = replace(RACK, observe=Observe(classes=(34, 18, 8)))
EIGHT_CLASSES = Priority("dscp", (0, 3, 5, 7, 9, 11, 13, 15))
# The payload that a wire of 20 Mbit/s carries in a round.
ROUND_BYTES = 25_000 * 1448 / 1538
either_grant = pytest.mark.parametrize("rates", [True, False], ids=["rates", "bytes"])


def test_a_gigabit_grant_fits_a_real_wire():
    flow = Bench(GIGABIT).declare(1, 2, 10**9)
    assert 930e6 < flow.rate * 8 <= 941.5e6


@either_grant
def test_a_lone_flow_is_granted_the_frame_rate_less_headers(rates):
    bench = Bench(RACK)
    flow = bench.declare(1, 2, 10**9, rates=rates)
    bench.run(100)
    assert 0.98 < flow.sent / (100 * ROUND_BYTES) <= 1


def test_the_solver_is_asked_when_the_rivals_change_and_only_then():
    bench = Bench(RACK)
    for src, dst in ((1, 3), (2, 3), (2, 4)):
        bench.declare(src, dst, 10**7)
    assert bench.solve()
    bench.run(6)
    bench.declare(5, 6, 10**7)
    assert not bench.solve()
    bench.declare(1, 4, 10**7)
    assert bench.solve()


@pytest.mark.parametrize(("fabric", "at_once"), [(RACK, False), (OBSERVING, True)])
def test_a_declared_flow_gets_its_rule_at_once_where_its_packets_would_be_copied(fabric, at_once):
    bench = Bench(fabric)
    assert (bench.rule_of(bench.declare(1, 2, 10**9)) is not None) == at_once


def test_a_rate_costs_one_message_however_long_it_lasts():
    bench = Bench(GIGABIT)
    running, waiting = bench.declare(1, 3, 10**9), bench.declare(2, 3, 2 * 10**9)
    bench.run(200)
    assert [len(running.notices), waiting.notices] == [1, [wire.Rate(waiting.id, 0)]]


def test_a_better_flow_takes_the_port_the_moment_it_arrives_and_gives_it_back_as_it_ends():
    bench = Bench(GIGABIT)
    large = bench.declare(1, 3, 10**8)
    full_rate = large.rate
    bench.run(0.3)
    small = bench.declare(2, 3, 500_000)
    assert (large.rate, small.rate) == (0, full_rate)
    bench.run(0.5)
    assert small.ended
    assert large.rate == full_rate
    assert large.sent + small.size == pytest.approx(0.008 * full_rate)


def test_a_port_passes_on_as_the_last_written_bytes_leave_and_not_before():
    bench = Bench(RACK)
    first, second = bench.declare(1, 3, 10**5), bench.declare(2, 3, 10**6)
    bench.end(first, "finished", unsent=int(0.8 * ROUND_BYTES))
    bench.run(0.3)
    assert second.rate == 0
    bench.run(0.5)
    assert second.rate > 0


def test_only_flows_that_compete_need_a_plan_and_the_rates_follow_it_at_once():
    bench = Bench(GIGABIT)
    flows = [bench.declare(1, 2, 20 * 10**6), bench.declare(3, 4, 20 * 10**6)]
    assert not bench.solve()
    flows.append(bench.declare(1, 4, 17 * 10**6))
    assert [flow.rate > 0 for flow in flows] == [False, False, True]
    assert bench.solve()
    # Shortest first would leave two ports idle for two flows that could have used them.
    assert [flow.rate > 0 for flow in flows] == [True, True, False]
    bench.run(5)
    assert not bench.solve()
    view = bench.engine.view()
    assert view.planned_bytes > 0.99 * view.granted_bytes > 0


def test_the_terms_follow_the_ports_and_the_classes():
    bench = Bench(replace(load_fabric("uneven"), priority=Priority("dscp", (46, 8))))
    ports = sorted(bench.engine.fabric.ports, key=lambda port: port.capacity.egress_bps)
    sender = bench.open_sender("10.0.0.1", marks=True)
    bench.declare(ports[-1].ref.port, ports[-2].ref.port, 10**6, sender)
    for_any_pair, for_the_fastest = bench.terms
    marks = ((wire.UNSCHEDULED_BYTES, 46), (wire.MAX_FLOW_BYTES, 8))
    assert (for_any_pair.src, for_any_pair.marks) == (None, marks)
    assert 0 < for_any_pair.rate < for_the_fastest.rate
    gigabit = Bench(GIGABIT)
    gigabit.declare(1, 2, 10**6)
    assert 290_000 < gigabit.terms[0].small_bytes < 300_000


def test_small_flows_are_recorded_one_by_one_and_under_load_as_sums():
    bench = Bench(RACK)
    sender = bench.open_sender("10.0.0.2")
    sent = wire.Sent(src="10.0.0.2", dst="10.0.0.3", size=5_000, age_s=0.01, group="job")
    for _ in range(SMALL_FLOWS_PER_S + 700):
        bench.say(sender, sent)
    bench.flush()
    bench.run(110)
    bench.say(sender, sent)
    bench.flush()
    single = ("h2", 5_000, 1, "job")
    records = [(flow.src, flow.size, flow.flows, flow.group) for flow in bench.ended]
    assert records == [*[single] * SMALL_FLOWS_PER_S, ("h2", 3_500_000, 700, None), single]


def test_small_flows_that_ask_for_bytes_are_granted_whole_one_after_another():
    bench = Bench(RACK)
    bench.declare(1, 3, 10**9, rates=False)
    small = [bench.declare(2, 3, 10_000, rates=False) for _ in range(3)]
    assert [flow.granted for flow in small] == [10_000, 0, 0]
    bench.run(2)
    assert small[2].ended


def test_a_waiting_flow_that_takes_byte_grants_is_kept_alive():
    grants = ByteGrants()
    grants.open(1, 10**6, 0.0)
    assert list(grants.take_rate(wire.Rate(1, 0), 0.0, 0.01)) == [wire.Grant(1, 0)]
    assert list(grants.keep_alive(0.1)) == []
    assert list(grants.keep_alive(0.7)) == [wire.Grant(1, wire.KEEP_ALIVE_BYTES)]


def test_a_burst_of_tiny_flows_is_not_granted_all_at_once():
    bench = Bench(RACK)
    flows = [bench.declare(1 + number % 3, 4, 1_000, rates=False) for number in range(200)]
    assert sum(flow.granted for flow in flows) <= 26_000
    bench.run(10)
    assert all(flow.ended for flow in flows)


def test_a_port_passes_from_one_byte_grant_to_the_next_with_no_gap():
    bench = Bench(RACK)
    flows = [bench.declare(1 + n % 2, 3, 30_000 + n, rates=False) for n in range(40)]
    bench.run(40)
    # Grants cover the round ahead, and may leave a short queue.
    assert sum(flow.granted for flow in flows) == pytest.approx(41 * ROUND_BYTES, rel=0.025)


@either_grant
def test_shares_smaller_than_a_segment_still_fill_the_port(rates):
    bench = Bench(replace(RACK, policy="fair"))
    flows = [bench.declare(1, 2, 10**6, rates=rates) for _ in range(40)]
    bench.run(20)
    assert sum(flow.sent for flow in flows) > 0.95 * 20 * ROUND_BYTES
    assert min(flow.sent for flow in flows) > 0.4 * ROUND_BYTES


def test_a_short_flow_never_gets_a_rule_and_a_waiting_one_gets_a_hold_meter():
    bench = Bench(RACK)
    before = bench.switches["s1"].changes
    bench.declare(1, 3, 100_000)
    bench.run(20)
    assert bench.switches["s1"].changes == before
    running, waiting = bench.declare(1, 3, 10**6), bench.declare(2, 3, 10**7)
    bench.run(16)
    assert bench.rule_of(running).meter is None
    assert bench.rule_of(waiting).meter is not None
    bench.end(running)
    assert (waiting.rate > 0, bench.rule_of(waiting).meter) == (True, None)


@either_grant
def test_a_stalled_flow_soon_gives_up_its_ports(rates):
    bench = Bench(RACK)
    stalled, other = (bench.declare(src, 3, 10 ** (4 + 2 * src), rates=rates) for src in (1, 2))
    stalled.pace = 0
    bench.run(100)
    # Byte grants run a window of seven rounds ahead before a stall shows.
    assert other.sent > (95 if rates else 87) * ROUND_BYTES


def test_a_stalled_flow_may_still_send_and_has_the_port_again_when_it_does():
    bench = Bench(RACK)
    stalled, other = bench.declare(1, 3, 10**7), bench.declare(2, 3, 10**8)
    stalled.pace = 0
    bench.run(5)
    assert bench.view_of(stalled).standing == "stalled"
    assert min(stalled.rate, other.rate) > 0.95 * 100 * ROUND_BYTES
    stalled.pace = 1
    bench.run(5)
    assert (bench.view_of(stalled).standing, other.rate) == ("good", 0)


def test_a_frozen_sender_gives_up_its_ports_within_a_second():
    bench = Bench(RACK)
    frozen, other = bench.declare(1, 3, 10**7), bench.declare(2, 3, 10**8)
    frozen.reports = False
    bench.run(60)
    assert other.rate > 0


@pytest.mark.parametrize("congested", [True, False])
def test_a_slow_flow_keeps_only_what_it_uses(congested):
    bench = Bench(RACK)
    slow, other = bench.declare(1, 3, 10**7), bench.declare(2, 3, 10**8)
    slow.pace, slow.reports, other.pace = 0.4, False, 0.3
    for _ in range(10):
        bench.run(2)
        progress = wire.Progress(id=slow.id, delivered=int(slow.sent), congested=congested)
        bench.say(slow.sender, progress)
    assert bench.view_of(slow).rate == pytest.approx(0.4 * 100 * ROUND_BYTES, rel=0.02)
    assert other.rate > 0


def test_an_event_shows_the_policy_only_the_flows_that_share_its_ports(monkeypatch):
    bench, shown, allocate = Bench(replace(RACK, policy="fifo")), [], Fifo.allocate
    for _ in range(50):
        bench.declare(1, 2, 10**9)
    monkeypatch.setattr(
        Fifo, "allocate", lambda self, flows: shown.append(len(flows)) or allocate(self, flows)
    )
    bench.declare(3, 4, 100_000)
    bench.run(20)
    assert shown == [1]
    bench.declare(3, 2, 100_000)
    assert shown == [1, 51]


def test_a_heavier_flow_goes_ahead_of_a_smaller_one():
    bench = Bench(RACK)
    light, heavy = bench.declare(1, 3, 10**6), bench.declare(2, 3, 4 * 10**6, weight=10)
    bench.solve()
    assert (light.rate, heavy.rate > 0) == (0, True)


def test_every_waiting_flow_of_a_port_has_a_hold_meter():
    bench = Bench(RACK)
    running, *waiting = (bench.declare(src, 8, src * 10**7) for src in range(1, 8))
    bench.run(16)
    assert bench.rule_of(running).meter is None
    assert len({bench.rule_of(flow).meter for flow in waiting} - {None}) == len(waiting)


def test_many_idle_flows_are_soon_seen_through():
    bench = Bench(RACK)
    sender = bench.open_sender("10.0.0.1", marks=True)
    for _ in range(100):
        bench.declare(1, 3, 10**6, sender).pace = 0
    other = bench.declare(2, 3, 10**8)
    bench.run(100)
    assert other.sent > 70 * ROUND_BYTES


@either_grant
def test_a_flow_that_ignores_its_rate_is_held_by_the_switch_while_another_wants_its_port(rates):
    bench = Bench(RACK)
    better, rogue = bench.declare(1, 3, 2 * 10**6), bench.declare(2, 3, 10**9, rates=rates)
    bench.run(16)
    bench.count(rogue, 100_000)
    assert bench.view_of(rogue).holder == "sender"
    bench.count(rogue, 2_000_000)
    assert (bench.view_of(rogue).holder, bench.view_of(rogue).standing) == ("switch", "overrunning")
    meter = bench.switches["s1"].meters[bench.rule_of(rogue).meter]
    assert meter.rate * 1000 < 0.05 * 20e6
    bench.end(better)
    assert bench.rule_of(rogue).meter is None


def test_a_smaller_flow_has_a_more_urgent_class():
    bench = Bench(replace(GIGABIT, priority=EIGHT_CLASSES))
    flows = [bench.declare(src, 5 - src, 500_000 * 10 ** (src - 1)) for src in (1, 2, 3)]
    marks = [flow.notices[0].dscp for flow in flows]
    assert 0 < marks[0] < marks[1] < marks[2]
    bench.run(16)
    assert bench.rule_of(flows[2]).actions == (Action("dscp", marks[2]),)


@pytest.mark.parametrize("before", [{}, {"priority": Priority("dscp", (46, 8))}])
def test_after_a_reload_a_flow_has_the_class_that_a_new_one_would_get(before):
    with_classes = replace(GIGABIT, priority=EIGHT_CLASSES)
    bench = Bench(replace(GIGABIT, **before))
    old = bench.declare(1, 2, 10**9)
    bench.run(16)
    bench.reconfigure(with_classes)
    new = bench.declare(3, 4, 10**9)
    bench.run(16)
    assert bench.rule_of(old).actions == bench.rule_of(new).actions != ()


@pytest.mark.parametrize(("gigabits", "lead_s"), [(1, 0.002), (5, 0.005), (40, 0.005)])
def test_a_faster_port_passes_on_sooner_before_the_last_bytes(tmp_path, gigabits, lead_s):
    ports = ", ".join(f"{n}: {{host: h{n}, ip: 10.0.0.{n}}}" for n in (1, 2, 3))
    file = tmp_path / "fabric.yaml"
    file.write_text(f"capacity: {gigabits}Gbit/s\nswitches: {{s1: {{ports: {{{ports}}}}}}}")
    bench = Bench(load_fabric(file))
    first, second = bench.declare(1, 3, 10**9), bench.declare(2, 3, 2 * 10**9)
    bench.end(first, "finished", unsent=int(first.rate * 0.008))
    assert not second.rate
    assert bench.wake_at - bench.now == pytest.approx(0.008 - lead_s, abs=1e-4)
    bench.run(0.7)
    assert second.rate


def marks_of(flow):
    return [notice.dscp for notice in flow.notices if notice.rate]


@pytest.mark.parametrize(("src", "dst"), [(1, 3), (3, 2)], ids=["same ingress", "same egress"])
def test_the_next_flow_does_not_pass_the_last_bytes_of_the_one_before(src, dst):
    bench = Bench(replace(GIGABIT, priority=EIGHT_CLASSES, policy="srpt"))
    long = bench.declare(1, 2, 30_000_000)
    bench.run(25)
    following = bench.declare(src, dst, 2_000_000)
    bench.run(5)
    later = bench.declare(src, dst, 2_000_000)
    assert long.ended
    assert marks_of(following) == marks_of(long)
    assert marks_of(later) < marks_of(long)


def test_a_flow_that_gets_its_turn_back_does_not_pass_its_own_bytes():
    bench = Bench(replace(GIGABIT, priority=EIGHT_CLASSES))
    long = bench.declare(1, 2, 30_000_000)
    bench.run(22)
    short = bench.declare(3, 2, 500_000)
    bench.run(2)
    first, again = marks_of(long)
    assert marks_of(short)[0] < first == again


@pytest.mark.parametrize(("kind", "rates"), [("queues", True), ("dscp", False)])
def test_a_flow_that_cannot_mark_itself_has_its_rule_at_once(kind, rates):
    bench = Bench(replace(RACK, priority=Priority(kind, (5, 6))))
    flow = bench.declare(1, 2, 10**6, rates=rates)
    assert [action.value for action in bench.rule_of(flow).actions] == [6]


def test_the_flows_of_a_group_go_together_under_the_group_objective():
    def first_served(objective):
        bench = Bench(replace(RACK, objective=objective))
        for _ in range(4):
            bench.declare(1, 3, 400_000, group="shuffle")
        bench.declare(2, 3, 600_000, group="checkpoint")
        bench.solve()
        flows = bench.engine.flows()
        assert [(each["group"], each["flows"]) for each in describe_groups(flows, bench.now)] == [
            ("shuffle", 4),
            ("checkpoint", 1),
        ]
        return {flow.group for flow in flows if flow.rate}

    assert first_served("average") == {"shuffle"}
    assert first_served("group") == {"checkpoint"}


def test_the_rounds_show_a_busy_port_full_and_never_past_its_capacity():
    bench = Bench(GIGABIT)
    for src in (1, 2, 3):
        bench.declare(src, 4, src * 3 * 10**6, rates=src < 3)
    bench.run(30)
    served = [sum(flow.size for flow in account.served) for account in bench.rounds]
    use = [
        n / each.round_s / (5_000 * ROUND_BYTES)
        for n, each in zip(served, bench.rounds, strict=True)
    ]
    assert 0.99 < min(use[:-1]) <= max(use) <= 1
    view = bench.engine.view()
    assert (view.granted_bytes, view.planned_bytes) == (pytest.approx(sum(served), abs=30), 0)
    bench.run(12)
    assert bench.wake_at is None


def test_limits_on_flows_refuse_the_next_and_free_up_again():
    bench = Bench(replace(RACK, limits=Limits(flows_per_client=2, flows=3)))
    first, _ = bench.declare(1, 2, 10**6), bench.declare(1, 2, 10**6)
    with pytest.raises(RefusedError, match=r"10\.0\.0\.1 has its limit of 2"):
        bench.declare(1, 2, 10**6)
    bench.declare(3, 4, 10**6)
    with pytest.raises(RefusedError, match="controller has its limit of 3"):
        bench.declare(5, 6, 10**6)
    bench.end(first)
    assert not bench.declare(1, 2, 10**6).ended


def test_past_the_limit_on_rules_flows_are_still_granted():
    bench = Bench(replace(RACK, limits=Limits(rules_per_switch=2)))
    flows = [bench.declare(1, 2, 500_000) for _ in range(5)]
    bench.run(16)
    assert sum(bench.rule_of(flow) is not None for flow in flows) == 2
    assert bench.engine.view().flows_without_a_rule == 3
    bench.run(100)
    assert bench.engine.view().flows_without_a_rule == 0
    assert [flow.sent for flow in flows] == [500_000] * 5


def test_a_policy_that_raises_is_stood_in_for(monkeypatch):
    monkeypatch.setattr(
        "flowround_scheduler.online.ordering_policies.Fifo.allocate", lambda *_: 1 / 0
    )
    bench = Bench(replace(RACK, policy="fifo"))
    flow = bench.declare(1, 2, 100_000)
    bench.run(10)
    assert flow.sent == 100_000
    assert bench.engine.planning.failures > 0


def test_a_flow_whose_port_leaves_the_fabric_is_turned_out():
    bench = Bench(RACK)
    flow = bench.declare(1, 8, 10**6)
    bench.run(16)
    switch = replace(RACK.switches[0], ports=RACK.switches[0].ports[:7])
    bench.reconfigure(replace(RACK, switches=(switch,)))
    bench.run(10)
    assert flow.notices[-1].status == 410
    assert bench.rule_of(flow) is None


def test_a_flow_follows_its_host_to_another_port():
    bench = Bench(RACK)
    flow, rival = bench.declare(1, 2, 10**7), bench.declare(3, 5, 10**8)
    fifth_port = bench.port_of(5)
    bench.port_of = lambda _: fifth_port
    bench.hear(2)
    bench.run(2)
    assert (bench.view_of(flow).dst, rival.rate) == ("h5", 0)


def observe(bench, src, dst, src_port, packets=10, payload=1448):
    for host in (src, dst):
        bench.hear(host)
    for _ in range(packets):
        bench.hear(src, dst, src_port, Table.FLOW, payload)
    return next(reversed(bench.engine.flows()), None)


def test_an_observed_flow_sinks_by_the_bytes_it_has_sent_and_holds_no_other_flow_back():
    bench = Bench(OBSERVING)
    observed, marks = observe(bench, 1, 3, 5000, payload=100), []
    for frame_bytes in (0, 16_000, 1_000_000):
        bench.count(observed, frame_bytes)
        marks += [action.value for action in bench.rule_of(observed).actions]
    assert (marks, bench.rule_of(observed).meter) == ([34, 18, 8], None)
    assert bench.declare(2, 3, 10**8).rate > 0.99 * 100 * ROUND_BYTES


def test_a_stream_of_acknowledgements_keeps_the_first_class_and_then_lapses():
    bench = Bench(OBSERVING)
    assert observe(bench, 3, 1, 80, payload=0) is None
    [tag] = [rule.tag for rule in bench.switches["s1"].rules.values() if rule.is_of_one_flow]
    acks = SimpleNamespace(key=tag)
    bench.count(acks, 66 * 5_000, packets=5_000)
    bench.run(8)
    assert bench.rule_of(acks).actions == (Action("dscp", 34),)
    bench.run(210)
    bench.count(acks, 66 * 5_000, packets=5_000)
    assert bench.rule_of(acks) is None


def test_short_connections_get_no_rule_and_bounded_memory():
    bench = Bench(OBSERVING)
    observe(bench, 1, 2, 1, packets=0)
    for port in range(1, MAX_PAIRS + 101):
        bench.hear(1, 2, port, Table.FLOW, 100)
    assert not any(rule.is_of_one_flow for rule in bench.switches["s1"].rules.values())
    assert [ended.size for ended in bench.ended] == [100] * 100
