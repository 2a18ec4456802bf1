"""Requested flows, with a switch whose meters and counters are played by the test."""

import math
from dataclasses import dataclass, replace

import pytest

from flowround import wire
from flowround_controller.engine import events
from flowround_controller.engine.effects import LeftAloneError, RefusedError
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.pipeline import RulesCounted
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.load import load_fabric
from tests.controller.bench import Bench, mac_of

RACK = load_fabric("rack")
STEP_S = 0.04
PORT = 20e6 / 8 * 1448 / 1538


@dataclass
class Traffic:
    """An unmodified sender, whose program makes at most `most` bytes a second."""

    src: int
    dst: int
    left: float
    most: float = PORT
    ended_s: float | None = None
    # After a hold, its rate grows by this factor at each step.
    growth: float = math.inf
    rate: float = PORT


class Switch(Bench):
    def __init__(self, fabric=RACK):
        super().__init__(fabric)
        self.began_at, self._packets, self.requests = self.now, {}, 0

    def request(self, src, dst, size, **fields):
        self.requests += 1
        asked = wire.Request(src=f"h{src}", dst=f"10.0.0.{dst}", size=round(size), **fields)
        self.engine.handle(events.Requested(str(self.requests), "client", asked), self.now)
        self.flush()

    def flow_rules(self):
        return [rule for rule in self.switches["s1"].rules.values() if rule.is_of_one_flow]

    def carry(self, span_s, *traffic):
        """All of it goes to one port. Held flows get their meters' rates, and others the rest."""
        switch = self.switches["s1"]
        for _ in range(round(span_s / STEP_S)):
            wants = []
            for each in (each for each in traffic if each.left > 0):
                ends = Connection(f"10.0.0.{each.src}", f"10.0.0.{each.dst}", "tcp", 7, 80)
                met = switch.rules_met(ends.fields() | {"in_port": each.src, "eth_dst": mac_of(9)})
                rule = next((rule for rule in met if rule.is_of_one_flow), None)
                most = switch.meters[rule.meter].rate * 125 if rule and rule.meter else PORT
                each.rate = min(each.most, most, each.rate * each.growth)
                wants.append((each.rate, each, rule and rule.tag))
            room = PORT
            for place, (want, each, tag) in enumerate(sorted(wants, key=lambda want: want[0])):
                room -= (rate := min(want, room / (len(wants) - place)))
                self._packets[tag] = (
                    self._packets.get(tag, 0) + min(each.left, rate * STEP_S) / 1448
                )
                each.left -= rate * STEP_S
                each.ended_s = self.now + STEP_S - self.began_at if each.left <= 0 else None
            self.run(STEP_S / self.engine.fabric.round_s)
            packets = {
                rule.tag: int(self._packets.get(rule.tag, -1) + 1) for rule in self.flow_rules()
            }
            counts = tuple(RuleCount(tag, count, count * 1514) for tag, count in packets.items())
            self.engine.handle(RulesCounted(counts), self.now)
            self.flush()


@pytest.mark.parametrize("settings", [{}, {"policy": "srpt"}, {"pipeline": "one-table"}])
def test_equal_flows_take_turns_and_leave_no_rule_or_meter(settings):
    switch = Switch(replace(RACK, **settings))
    meters = dict(switch.switches["s1"].meters)
    traffic = [Traffic(src, 4, PORT) for src in (1, 2, 3)]
    for each in traffic:
        switch.request(each.src, 4, PORT)
    switch.carry(3.6, *traffic)
    assert sorted(each.ended_s for each in traffic) == pytest.approx([1.15, 2.1, 3], abs=0.15)
    assert [(flow.known, flow.size) for flow in switch.ended] == [("requested", round(PORT))] * 3
    assert (switch.flow_rules(), switch.switches["s1"].meters) == ([], meters)


def test_a_request_holds_nobody_until_its_traffic_begins_and_lapses_without_any():
    switch, other = Switch(), Traffic(2, 4, 2 * PORT)
    switch.request(1, 4, PORT, start_s=5)
    switch.request(2, 4, 2 * PORT)
    switch.carry(60, other)
    assert (other.ended_s < 2.1, len(switch.flow_rules())) == (True, 1)
    switch.carry(8)
    assert (switch.flow_rules(), [flow.src for flow in switch.ended]) == ([], ["h2"])


def test_a_flow_that_outlives_its_size_goes_behind_the_others_until_it_is_idle():
    switch, long, other = Switch(), Traffic(1, 4, 4 * PORT), Traffic(2, 4, PORT)
    switch.request(1, 4, PORT / 2)
    switch.request(2, 4, PORT)
    switch.carry(1.4, long, other)
    held = {dict(rule.match)["in_port"]: bool(rule.meter) for rule in switch.flow_rules()}
    assert held == {1: True, 2: False}
    switch.carry(6.2, long, other)
    assert [flow.size for flow in switch.ended] == pytest.approx([PORT, 4 * PORT], rel=0.01)


def test_a_slow_or_short_flow_leaves_the_port_to_the_next():
    for first in (Traffic(1, 4, PORT, most=PORT / 5), Traffic(1, 4, PORT / 4)):
        switch, other = Switch(), Traffic(2, 4, 3 * PORT)
        switch.request(1, 4, PORT)
        switch.request(2, 4, 3 * PORT)
        switch.carry(5.2, first, other)
        assert (first.ended_s < 5.1, other.ended_s < 4.3) == (True, True)


def test_a_flow_that_gathers_speed_slowly_after_its_hold_keeps_its_turn():
    switch, traffic = Switch(), [Traffic(src, 4, 2 * PORT, growth=1.3) for src in (1, 2, 3)]
    for each in traffic:
        switch.request(each.src, 4, 2 * PORT)
    switch.carry(2.2, *traffic)
    while traffic[1].left > PORT / 2:
        assert [bool(rule.meter) for rule in switch.flow_rules()].count(True) == 1
        switch.carry(STEP_S, *traffic)


def test_a_better_flow_keeps_asking_for_more_while_a_meters_bucket_lets_another_fill_the_port():
    switch, rates = Switch(), []
    switch.request(2, 4, 100 * PORT, protocol="udp")
    better = switch.declare(1, 4, round(10 * PORT))
    better.reports = False
    for step in range(1, 30):
        switch.run(STEP_S / RACK.round_s)
        packets = round(step * STEP_S * 0.9 * PORT / 1448)
        switch.engine.handle(RulesCounted((RuleCount(1, packets, packets * 1514),)), switch.now)
        crowded = wire.Progress(id=better.id, delivered=0, rate=round(PORT / 10), congested=True)
        switch.say(better.sender, crowded)
        switch.flush()
        rates.append(switch.view_of(better).rate)
    assert min(rates[15:]) > 0.95 * PORT


def test_requests_for_the_same_traffic_follow_one_another():
    switch = Switch()
    for label in "abc":
        switch.request(1, 4, PORT / 2, label=label)
    switch.engine.handle(events.Withdrawn("2"), switch.now)
    switch.carry(1.6, Traffic(1, 4, PORT))
    assert [flow.label for flow in switch.ended] == ["a", "c"]
    assert [flow.size for flow in switch.ended] == pytest.approx([PORT / 2] * 2, rel=0.01)


@pytest.mark.parametrize(
    ("fabric", "size", "reason"),
    [(RACK, 100_000, "too short"), (replace(RACK, pipeline="grants"), 10**7, "holds no rules")],
)
def test_a_flow_that_the_switch_cannot_act_on_is_left_alone(fabric, size, reason):
    switch = Switch(fabric)
    with pytest.raises(LeftAloneError, match=reason):
        switch.request(1, 4, size)
    assert switch.engine.flows() == []


def test_a_senders_own_word_replaces_a_request():
    switch = Switch()
    sender = switch.open_sender("10.0.0.1")
    switch.request(1, 4, 10**7, src_port=sender + 1, dst_port=80)
    switch.declare(1, 4, 10**8, sender)
    assert [flow.known for flow in switch.engine.flows()] == ["declared"]
    with pytest.raises(RefusedError, match="no such request"):
        switch.engine.handle(events.Withdrawn("1"), switch.now)
    with pytest.raises(LeftAloneError, match="declared it already"):
        switch.request(1, 4, 10**7, src_port=sender + 1, dst_port=80)


def test_in_watch_mode_a_requested_flow_is_measured_and_never_held():
    switch, traffic = Switch(replace(RACK, mode="watch")), [Traffic(n, 4, PORT) for n in (1, 2)]
    for each in traffic:
        switch.request(each.src, 4, PORT)
    switch.carry(2.6, *traffic)
    assert [f.ended_at - f.began_at for f in switch.ended] == pytest.approx([2, 2], abs=0.1)
