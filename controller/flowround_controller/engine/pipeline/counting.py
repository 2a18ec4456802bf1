"""What a switch has let through of each flow, worked out from its rules' and meters' counters.

A rule counts every packet that it matches, even one that its meter then drops, and its counter may
be half a second old. A meter's counters are fresh, but a flow has a meter only while it is held.
Each gives a total that is never too high, so the larger of the two is taken.
"""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

from flowround_controller.engine.pipeline.rules import HoldMeter


class Count(NamedTuple):
    packets: int = 0
    frame_bytes: int = 0

    def plus(self, other: "Count") -> "Count":
        return Count(self.packets + other.packets, self.frame_bytes + other.frame_bytes)

    def minus(self, other: "Count") -> "Count":
        return Count(self.packets - other.packets, self.frame_bytes - other.frame_bytes)

    def since(self, before: "Count") -> "Count":
        """A counter that has fallen has started again from zero."""
        return self.minus(before) if self.packets >= before.packets else self


NOTHING = Count()


class MeterCount(NamedTuple):
    passed: Count = NOTHING
    dropped: Count = NOTHING


class RuleCount(NamedTuple):
    """One flow's running totals: what the switch has let through, and what its holds dropped."""

    tag: int
    packets: int
    frame_bytes: int
    dropped_packets: int = 0
    dropped_bytes: int = 0


@dataclass(slots=True)
class Totals:
    last_reading: Count = NOTHING
    matched: Count = NOTHING
    passed: Count = NOTHING
    dropped: Count = NOTHING


class FlowCounters:
    """One switch's totals. `dropped_packets` has the drops of all holds, by the port ahead."""

    def __init__(self) -> None:
        self.dropped_packets: Counter[int] = Counter()
        self._flows: dict[int, Totals] = {}
        self._meters: Mapping[HoldMeter, MeterCount] = {}

    def forget(self, deleted: Set[HoldMeter]) -> None:
        """A meter that is made again counts from zero."""
        self._meters = {hold: read for hold, read in self._meters.items() if hold not in deleted}

    def update(
        self, rules: Mapping[int, Count], meters: Mapping[HoldMeter, MeterCount]
    ) -> tuple[RuleCount, ...]:
        """Takes the rules' counters by tag, and those of the meters as read just afterwards."""
        self._flows = flows = {tag: self._flows.get(tag) or Totals() for tag in rules}
        for hold, reading in meters.items():
            before = self._meters.get(hold, MeterCount())
            dropped = reading.dropped.since(before.dropped)
            self.dropped_packets[hold.port] += dropped.packets
            if flow := flows.get(hold.tag):
                flow.passed = flow.passed.plus(reading.passed.since(before.passed))
                flow.dropped = flow.dropped.plus(dropped)
        self._meters = meters
        for tag, flow in flows.items():
            flow.matched = flow.matched.plus(rules[tag].since(flow.last_reading))
            flow.last_reading = rules[tag]
            flow.passed = Count(*map(max, flow.passed, flow.matched.minus(flow.dropped)))
        return tuple(RuleCount(tag, *flow.passed, *flow.dropped) for tag, flow in flows.items())
