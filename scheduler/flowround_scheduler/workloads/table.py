"""Flows as a file or a generator gives them, before capacities and a round length apply."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowround.units import NS_PER_S, format_duration, format_rate
from flowround_scheduler import model
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import MAX_WEIGHT, MIN_WEIGHT, NO_DEADLINE, FloatArray, IntArray
from flowround_scheduler.textfile import quoted

MAX_FLOWS = 2_000_000
MAX_PORTS = 65_536
# Totals and rounds stay this far below 2^63, so that sums of them cannot overflow.
MAX_TOTAL = 10**18
UNSET = -1

PerPort = int | Sequence[int]


@dataclass(frozen=True)
class Flow:
    """In real units, `size` is bytes, and `start` and `deadline` are seconds on one clock.

    In the paper's units they are the demand, the release round and the last round allowed.
    Flows that name the same `group` are one job, which ends with its last flow. `weight` is how
    much the flow's response counts. A flow without one has its group's, or else 1.
    """

    id: str
    src: str
    dst: str
    size: int
    start: float = 0
    deadline: float | None = None
    group: str | None = None
    weight: float | None = None


@dataclass(frozen=True, eq=False)
class FlowTable:
    """Flows as arrays, with one entry for each flow. `src` and `dst` index `ports`.

    Attributes:
        real_units: Whether sizes are bytes and times nanoseconds, or else demands and rounds.
            Nanoseconds are whole, so that a time on the edge of a round falls on the right side.
        deadline: -1 for a flow that has none.
        rate_bps: The port rate, for a trace that states one.
        by_position: Whether `ports` are a simulator's node numbers, which count a fabric's hosts.
        group: Indexes `groups`, with -1 for a flow in no group. None if no flow has one.
        notes: Sentences on what the reader assumed or left out.
        weight: 0 for a flow that gives none. None if no flow gives one.
    """

    ids: Sequence[str]
    src: IntArray
    dst: IntArray
    size: IntArray
    start: IntArray
    deadline: IntArray
    ports: Sequence[str]
    real_units: bool
    rate_bps: int | None = None
    by_position: bool = False
    group: IntArray | None = None
    groups: Sequence[str] = ()
    notes: Sequence[str] = ()
    weight: FloatArray | None = None

    def __post_init__(self) -> None:
        if len(self.ports) > MAX_PORTS:
            raise InputError(f"the flows use more than the limit of {MAX_PORTS:,} ports")
        if self.size.sum(dtype=np.float64) > MAX_TOTAL:
            raise InputError("the flows' sizes add up to more than the limit of 10^18")

    @classmethod
    def from_flows(cls, flows: Iterable[Flow], *, real_units: bool = True) -> "FlowTable":
        rows = list(flows)
        for flow in rows:
            if flow.size < 1 or flow.start < 0 or (flow.deadline or 0) < 0:
                raise InputError(f"flow {quoted(flow.id)} needs a size from 1 and times from 0")
        tick = NS_PER_S if real_units else 1
        ports, src, dst = index_ports([flow.src for flow in rows], [flow.dst for flow in rows])
        size = int_array(flow.size for flow in rows)
        start = int_array(round(flow.start * tick) for flow in rows)
        times = (flow.deadline for flow in rows)
        due = int_array(UNSET if time is None else round(time * tick) for time in times)
        table = cls([flow.id for flow in rows], src, dst, size, start, due, ports, real_units)
        weights = [None if flow.weight is None else check_weight(flow.weight) for flow in rows]
        return table.with_groups([flow.group or "" for flow in rows]).with_weights(weights)

    def with_groups(self, names: Sequence[str]) -> "FlowTable":
        """The same flows, each in the named group. An empty name is no group."""
        groups = [name for name in dict.fromkeys(names) if name]
        if not groups:
            return replace(self, group=None, groups=())
        index = {name: place for place, name in enumerate(groups)} | {"": UNSET}
        return replace(self, group=int_array(map(index.__getitem__, names)), groups=groups)

    def with_weights(self, weights: Iterable[float | None]) -> "FlowTable":
        array = np.fromiter((weight or 0.0 for weight in weights), dtype=np.float64)
        return replace(self, weight=array if array.any() else None)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Flow]:
        columns = (self.src, self.dst, self.size, self.start, self.deadline)
        labels = (self.ids, self.group_names(), self.given_weights())
        rows = zip(*labels, *(column.tolist() for column in columns), strict=True)
        for name, group, weight, src, dst, size, start, deadline in rows:
            due = None if deadline == UNSET else self._time(deadline)
            ends = self.ports[src], self.ports[dst]
            yield Flow(name, *ends, size, self._time(start), due, group or None, weight)

    def given_weights(self) -> list[float | None]:
        """Each flow's own weight, which is None for a flow that gives none."""
        if self.weight is None:
            return [None] * len(self)
        return [weight or None for weight in self.weight.tolist()]

    def group_names(self) -> list[str]:
        """Each flow's group, which is empty for a flow in none."""
        if self.group is None:
            return [""] * len(self)
        return ["" if group == UNSET else self.groups[group] for group in self.group.tolist()]

    def renamed(self, names: Mapping[str, str]) -> "FlowTable":
        """The same flows with each port under its new name. Ports given one name become one."""
        old = [names[port] for port in self.ports]
        ports, new_index, _ = index_ports(old, [])
        src, dst = new_index[self.src], new_index[self.dst]
        return replace(self, ports=ports, src=src, dst=dst, by_position=False)

    def to_instance(
        self,
        capacity: PerPort | None = None,
        round_s: float | None = None,
        *,
        egress: PerPort | None = None,
    ) -> model.Instance:
        """These flows on a switch. `capacity` is one number, or one for each of `ports`.

        In real units it is bit/s, and `round_s` is needed. In the paper's units it is the demand
        that a port carries in a round, 1 by default. `egress` is `capacity` unless it is given.
        """
        if capacity is None:
            capacity = self.rate_bps if self.real_units else 1
        if capacity is None or (self.real_units and not round_s):
            raise InputError("flows in real units need a port rate and a round length")
        round_ns = max(1, round(round_s * NS_PER_S)) if self.real_units and round_s else None
        release, last = self.start, self.deadline
        if round_ns:
            release, last = -(-self.start // round_ns), self.deadline // round_ns - 1
        if release.max(initial=0) > MAX_TOTAL:
            raise InputError("a flow starts past the limit of 10^18 rounds: use longer rounds")
        groups, group = self._every_flow_in_a_group()
        return model.Instance(
            ids=self.ids,
            src=self.src,
            dst=self.dst,
            demand=self.size,
            release=release,
            deadline=np.where(self.deadline == UNSET, NO_DEADLINE, np.minimum(last, NO_DEADLINE)),
            ports=self.ports,
            ingress=self._per_round(capacity, round_ns),
            egress=self._per_round(capacity if egress is None else egress, round_ns),
            round_s=round_s if self.real_units else None,
            group=group,
            groups=groups,
            weight=self._every_weight(group),
        )

    def _every_weight(self, group: IntArray | None) -> FloatArray | None:
        """A flow that gives no weight has the largest that its group gives, or else 1."""
        if (weight := self.weight) is None:
            return None
        if group is not None:
            weight = np.where(weight > 0, weight, model.largest_by(group, weight)[group])
        weight = np.where(weight > 0, weight, 1.0)
        return None if (weight == 1).all() else weight

    def _every_flow_in_a_group(self) -> tuple[Sequence[str], IntArray | None]:
        """A flow in no group becomes a group of one, under its own id."""
        if self.group is None:
            return (), None
        alone = np.flatnonzero(self.group == UNSET)
        group = self.group.copy()
        group[alone] = len(self.groups) + np.arange(len(alone))
        return [*self.groups, *(self.ids[flow] for flow in alone.tolist())], group

    def _time(self, ticks: int) -> float:
        return ticks / NS_PER_S if self.real_units else ticks

    def _per_round(self, capacity: PerPort, round_ns: int | None) -> IntArray:
        """What each port carries in a round. With `round_ns`, the capacity is in bit/s."""
        rates: list[int] = np.broadcast_to(capacity, len(self.ports)).tolist()
        if min(rates, default=1) < 1:
            raise InputError("a port's capacity must be at least 1")
        carried = [rate * round_ns // (8 * NS_PER_S) for rate in rates] if round_ns else rates
        if round_ns and 0 in carried:
            raise InputError(
                f"at {format_rate(min(rates))}, a round of {format_duration(round_ns / NS_PER_S)} "
                "carries less than a byte: use longer rounds"
            )
        return int_array(carried)


def int_array(values: Iterable[int]) -> IntArray:
    return np.fromiter(values, dtype=np.int64)


def check_weight(weight: float) -> float:
    if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise InputError(f"a weight must be from {MIN_WEIGHT:g} to {MAX_WEIGHT:g}, not {weight:g}")
    return weight


def index_ports(src: Sequence[str], dst: Sequence[str]) -> tuple[list[str], IntArray, IntArray]:
    """The labels in natural order, h2 before h10, and both columns as indexes of them."""
    ports = sorted({*src, *dst}, key=_natural_order)
    index = {port: place for place, port in enumerate(ports)}.__getitem__
    return ports, int_array(map(index, src)), int_array(map(index, dst))


def _natural_order(label: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), label), label
