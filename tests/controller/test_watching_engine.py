"""The engine while it only watches, across changes of mode, and what it records of each flow."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from flowround import wire
from flowround_controller.engine.events import Reconfigured, SenderClosed
from flowround_controller.engine.pipeline.features import Table
from flowround_controller.engine.pipeline.pipeline import PacketIn, RulesCounted
from flowround_controller.engine.topology.packets import Connection, Frame
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Priority, Trial
from flowround_controller.trial.periods import Timeline, is_scheduled
from tests.controller.bench import Bench, mac_of
from tests.controller.network_model import Network, Transfer

SCHEDULING = replace(load_fabric("small"), priority=Priority("dscp", (0, 8, 16)))
WATCHING = Timeline(replace(SCHEDULING, mode="watch"), 0.0).in_force
FIRST_SCHEDULED_S = 0.0 if is_scheduled(0, 0) else 1.0
TRYING = Timeline(
    replace(SCHEDULING, mode="trial", trial=Trial(1.0, 0)), 0.0, FIRST_SCHEDULED_S
).in_force


def three_into_one():
    return [Transfer(src, 4, size) for src, size in ((1, 5_000), (2, 500_000), (3, 1_000_000))]


def test_watched_flows_take_the_time_of_plain_tcp_and_their_sockets_are_left_alone():
    plain = Network(SCHEDULING, scheduled=False).run(three_into_one())
    watched = Network(WATCHING).run(three_into_one())
    assert [one.took_s for one in watched] == pytest.approx([one.took_s for one in plain])
    scheduled = Network(SCHEDULING).run(three_into_one())
    assert scheduled[1].took_s < 0.6 * watched[1].took_s
    for one in watched:
        assert not one.pacer.options.changed


def test_flows_under_way_follow_each_change_of_mode():
    network, shares = Network(SCHEDULING), []
    short, long = Transfer(1, 4, 10**8), Transfer(2, 4, 10**9)
    for second, fabric in enumerate([SCHEDULING, WATCHING, TRYING, WATCHING]):
        network.engine.handle(Reconfigured(fabric), network.now)
        network._advance()
        network.run([] if second else [short, long], limit_s=network.now + 0.5)
        shares.append(short.speed / (short.speed + long.speed))
    assert shares == pytest.approx([1, 0.5, 1, 0.5], abs=0.04)


def test_what_a_flow_sent_while_watched_does_not_make_its_port_look_free_later():
    bench = Bench(WATCHING)
    watched = bench.declare(1, 4, 10**9)
    full_rate = round(bench.view_of(watched).full_rate)
    bench.say(watched.sender, wire.Progress(id=watched.id, delivered=1, rate=full_rate))
    bench.reconfigure(SCHEDULING)
    bench.end(watched)
    better, worse = bench.declare(1, 4, 10**8), bench.declare(2, 4, 10**9)
    better.reports = worse.reports = False
    for _ in range(20):
        bench.run(2)
        for flow in (better, worse):
            if flow.rate:
                half = wire.Progress(id=flow.id, delivered=0, rate=full_rate // 2, congested=True)
                bench.say(flow.sender, half)
        bench.flush()
        if worse.rate and bench.view_of(better).rate > 0.6 * full_rate:
            return
    pytest.fail("two flows that fill a port were left to share it")


def test_a_switch_holds_no_meter_and_no_mark_while_watched_and_gets_them_back():
    def changes_traffic():
        switch = bench.switches["s1"]
        kinds = {action.kind for rule in switch.rules.values() for action in rule.actions}
        return any(rule.meter for rule in switch.rules.values()), "dscp" in kinds

    bench = Bench(SCHEDULING)
    bench.declare(1, 3, 10**8, rates=False)
    waiting = bench.declare(2, 3, 10**9)
    bench.run(30)
    assert (changes_traffic(), bool(bench.rule_of(waiting).meter)) == ((True, True), True)
    waiting.pace = 0
    bench.reconfigure(WATCHING)
    assert changes_traffic() == (False, False)
    assert waiting.notices[-1].free
    bench.reconfigure(SCHEDULING)
    assert changes_traffic() == (True, True)


def test_a_sender_of_byte_grants_is_granted_its_whole_flow_and_never_held_for_it():
    bench = Bench(WATCHING)
    flow = bench.declare(1, 3, 10**9, rates=False)
    assert flow.granted == flow.size
    flow.pace, flow.reports = 0, False
    bench.reconfigure(SCHEDULING)
    for step in range(1, 9):
        bench.run(10)
        bench.count(flow, step * 10**7)
    assert (bench.view_of(flow).holder, bench.rule_of(flow).meter) == ("sender", None)


def test_a_timed_flows_record_waits_for_its_time_or_else_for_its_sender_to_leave():
    bench = Bench(WATCHING)
    timed = bench.declare(1, 3, 10**6)
    untimed = bench.declare(1, 3, 10**6, sender=timed.sender)
    for flow in (timed, untimed):
        bench.say(flow.sender, wire.Finish(id=flow.id, unsent=10**6, timed=True))
    bench.flush()
    assert bench.ended == []
    report = wire.Timed(id=timed.id, size=10**6, age_s=3.0, took_s=2.5)
    bench.now += 3
    bench.say(timed.sender, report)
    bench.engine.handle(SenderClosed(timed.sender), bench.now)
    bench.flush()
    first, second = bench.ended
    assert (first.ended_at - first.began_at, first.estimated) == (pytest.approx(2.5), False)
    assert second.estimated


def observed(fabric, packets, unseen=0, counted=0, before=lambda bench: None):
    """The records and the rule of a connection whose first packets are copied to the controller."""
    bench = Bench(fabric)
    bench.hear(1)
    bench.hear(2)
    for packet in range(packets):
        bench.hear(1, 2, 5000, Table.FLOW, unseen=unseen * (packet == packets - 1))
    before(bench)
    rule = None
    if counted:
        flow = SimpleNamespace(key=bench.engine.flows()[0].key)
        bench.run(10)
        bench.count(flow, counted * 1514)
        rule = bench.rule_of(flow)
    bench.now += 3
    bench.engine.handle(RulesCounted(()), bench.now)
    bench.flush()
    return bench.ended, rule


@pytest.mark.parametrize("fabric", [WATCHING, TRYING], ids=["watch", "trial"])
def test_an_observed_flow_counts_the_packets_before_its_rule_acts_and_is_not_marked(fabric):
    [flow], rule = observed(fabric, packets=40, counted=1_000)
    assert (flow.size, flow.partial, flow.known) == (1_040 * 1448, False, "observed")
    assert flow.ended_at - flow.began_at == pytest.approx(0.1)
    assert rule.actions == ()


def test_lost_copies_are_made_up_for_by_sequence_numbers_and_mark_the_size_as_partial():
    [flow], _ = observed(WATCHING, packets=12, unseen=10**6, counted=10)
    assert (flow.size, flow.partial) == (22 * 1448 + 10**6, True)


def test_a_short_observed_flow_ends_when_it_is_acknowledged_and_not_when_it_is_closed():
    def answer(bench):
        port, back = bench.port_of(2), Connection("10.0.0.2", "10.0.0.1", "tcp", 80, 5000)
        for number in (1448, 3 * 1448, 3 * 1448 + 1):
            bench.now += 0.25
            frame = Frame(mac_of(2), mac_of(1), connection=back, sequence=0, acknowledged=number)
            bench.engine.handle(PacketIn(port.switch, port.port, Table.FLOW, frame), bench.now)

    [flow], _ = observed(WATCHING, packets=3, before=answer)
    assert (flow.size, flow.ended_at - flow.began_at) == (3 * 1448, pytest.approx(0.5))


def test_a_connection_that_only_acknowledges_is_not_listed_as_a_flow():
    bench = Bench(WATCHING)
    bench.hear(1)
    bench.hear(2)
    for _ in range(20):
        bench.hear(1, 2, 5000, Table.FLOW)
        bench.hear(2, 1, 5001, Table.FLOW, payload=0)
    assert [flow.placement.labels[0] for flow in bench.engine.flows()] == ["h1"]


def test_an_agent_keeps_its_classes_through_a_trials_watching_periods():
    def steering(fabric):
        bench.reconfigure(fabric)
        host = bench.terms[-1]
        return host.terms.free, host.in_trial, bool(host.dscps)

    bench = Bench(SCHEDULING)
    bench.open_agent(1)
    trial = replace(SCHEDULING, mode="trial", trial=Trial(1.0, 0))
    assert steering(TRYING) == (False, True, True)
    assert steering(Timeline(trial, 0.0, 1 - FIRST_SCHEDULED_S).in_force) == (True, True, True)
    assert steering(WATCHING) == (True, False, False)


@pytest.mark.parametrize("packets", [3, 30])
def test_a_small_flow_that_its_sender_reports_is_not_recorded_again_as_observed(packets):
    def report(bench):
        ends = {"src": "10.0.0.1", "dst": "10.0.0.2", "src_port": 5000, "dst_port": 80}
        sender = bench.open_sender("10.0.0.1", marks=True)
        bench.say(sender, wire.Sent(size=packets * 1448, **ends))

    ended, _ = observed(WATCHING, packets, before=report)
    assert [flow.known for flow in ended] == ["declared"]


@pytest.mark.parametrize(
    ("told", "is_the_same"),
    [
        ({"dst_port": 80}, True),
        ({"src": "h1", "dst": "h2"}, True),
        ({"dst_port": 81}, False),
        ({"size": 10 * 1448}, False),
    ],
)
def test_nor_is_one_that_fits_a_declaration_without_all_its_ports(told, is_the_same):
    def report(bench):
        fields = {"src": "10.0.0.1", "dst": "10.0.0.2", "size": 30 * 1448} | told
        bench.say(bench.open_sender("10.0.0.1"), wire.Sent(**fields))

    ended, _ = observed(WATCHING, 30, before=report)
    assert [flow.known for flow in ended] == ["declared", "observed"][: 2 - is_the_same]


@pytest.mark.parametrize(("later_s", "port", "rows"), [(0, 80, 1), (0, 81, 2), (1, 80, 2)])
def test_the_agents_view_of_a_flow_that_its_program_declared_is_no_second_row(later_s, port, rows):
    bench = Bench(WATCHING)
    agent, program = bench.open_agent(1), bench.open_sender("10.0.0.1")
    ends = {"src": "10.0.0.1", "dst": "10.0.0.2", "size": 10**6}
    bench.say(program, wire.Declare(id=1, dst_port=80, **ends))
    bench.say(program, wire.Finish(id=1))
    bench.now += later_s
    bench.say(agent, wire.Declare(id=1, src_port=5000, dst_port=port, **ends))
    bench.say(agent, wire.Finish(id=1))
    bench.flows[1] = Mock(takes_bytes=False)  # It hears the answers.
    bench.flush()
    assert [flow.known for flow in bench.ended] == ["declared", "agent"][:rows]
