"""Judges a schedule against its flows. It shares no code with the algorithms that it judges.

Runs are never expanded into rounds, and are read a slice at a time, so the memory used does not
grow with the length of the schedule.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, Instance, IntArray, Schedule

SLICE_RUNS = 1_000_000
EXAMPLES = 5
# Below this, sums of amounts are exact in 64 bits.
MAX_VOLUME = 2.0**62


@dataclass(frozen=True, eq=False)
class Service:
    """What each flow got: the total, and its first and last round. `last` is -1 if it got none."""

    sent: IntArray
    first: IntArray
    last: IntArray


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest load of each port in one direction, and the first round that has it."""

    direction: str
    capacity: IntArray
    load: IntArray
    round: IntArray


def check_schedule(
    instance: Instance,
    schedule: Schedule,
    *,
    whole: bool = False,
    extra_capacity: int = 0,
    capacity_factor: int = 1,
    deadlines: bool = False,
) -> list[str]:
    """The schedule's violations, as sentences. An empty list means that it is valid.

    Args:
        whole: A flow that fits in one round of its ports must be sent in one round.
        extra_capacity: A port may carry `capacity_factor * capacity + extra_capacity` a round.
        deadlines: Every flow must end by its deadline.
    """
    if malformed := malformed_runs(instance, schedule):
        return malformed
    violations = flow_violations(instance, service(instance, schedule), whole, deadlines)
    for peaks in peak_loads(instance, schedule):
        violations += overloads(instance, peaks, extra_capacity, capacity_factor)
    return violations


def slices(schedule: Schedule) -> Iterator[Schedule]:
    for start in range(0, len(schedule.flow), SLICE_RUNS):
        part = slice(start, start + SLICE_RUNS)
        yield Schedule(
            schedule.flow[part], schedule.first[part], schedule.rounds[part], schedule.amount[part]
        )


def malformed_runs(instance: Instance, schedule: Schedule) -> list[str]:
    columns = (schedule.flow, schedule.first, schedule.rounds, schedule.amount)
    if len({column.shape for column in columns}) > 1:
        return ["The schedule's four arrays differ in length."]
    if any(column.size and column.dtype.kind != "i" for column in columns):
        return ["The schedule's arrays must hold whole numbers."]
    volume = 0.0
    for runs in slices(schedule):
        faults = {
            "names no flow of the instance": (runs.flow < 0) | (runs.flow >= len(instance)),
            "has an amount below 1": runs.amount < 1,
            "lasts less than a round": runs.rounds < 1,
            "starts before round 0": runs.first < 0,
            "ends too far in the future": np.maximum(runs.first, runs.rounds) >= NO_DEADLINE,
        }
        if found := [f"A run {fault}." for fault, where in faults.items() if where.any()]:
            return found
        volume += float((runs.amount.astype(np.float64) * runs.rounds).sum())
    if volume >= MAX_VOLUME:
        return ["The schedule's amounts add up to more than any set of flows can hold."]
    return []


def service(instance: Instance, schedule: Schedule) -> Service:
    sent = np.zeros(len(instance), np.int64)
    first = np.full(len(instance), NO_DEADLINE, np.int64)
    last = np.full(len(instance), -1, np.int64)
    for runs in slices(schedule):
        np.add.at(sent, runs.flow, runs.amount * runs.rounds)
        np.minimum.at(first, runs.flow, runs.first)
        np.maximum.at(last, runs.flow, runs.first + runs.rounds - 1)
    return Service(sent, first, last)


def flow_violations(instance: Instance, got: Service, whole: bool, deadlines: bool) -> list[str]:
    ids, demand = instance.ids, instance.demand
    fits = demand <= np.minimum(instance.ingress[instance.src], instance.egress[instance.dst])
    return [
        *examples(got.sent == 0, lambda e: f"Flow {ids[e]!r} is never sent."),
        *examples(
            (got.sent > 0) & (got.sent != demand),
            lambda e: f"Flow {ids[e]!r} sends {got.sent[e]:,}, but its demand is {demand[e]:,}.",
        ),
        *examples(
            got.first < instance.release,
            lambda e: (
                f"Flow {ids[e]!r} is sent in round {got.first[e]}, "
                f"before its release in round {instance.release[e]}."
            ),
        ),
        *examples(
            whole & fits & (got.first < got.last),
            lambda e: (
                f"Flow {ids[e]!r} fits in one round, "
                f"but is split over rounds {got.first[e]} to {got.last[e]}."
            ),
        ),
        *examples(
            deadlines & (got.last > instance.deadline),
            lambda e: (
                f"Flow {ids[e]!r} ends in round {got.last[e]}, "
                f"after its deadline in round {instance.deadline[e]}."
            ),
        ),
    ]


def overloads(instance: Instance, peaks: Peaks, extra: int, factor: int) -> list[str]:
    allowed = [factor * capacity + extra for capacity in peaks.capacity.tolist()]
    over = [load > most for load, most in zip(peaks.load.tolist(), allowed, strict=True)]
    return examples(
        np.array(over, np.bool_),
        lambda p: (
            f"The {peaks.direction} of port {instance.ports[p]!r} carries {peaks.load[p]:,} "
            f"in round {peaks.round[p]}, but may carry {allowed[p]:,}."
        ),
    )


def examples(wrong: BoolArray, describe: Callable[[int], str]) -> list[str]:
    found = np.flatnonzero(wrong)
    sentences = [describe(int(index)) for index in found[:EXAMPLES]]
    if len(found) > EXAMPLES:
        sentences.append(f"The same goes for {len(found) - EXAMPLES:,} more.")
    return sentences


def peak_loads(instance: Instance, schedule: Schedule) -> Iterator[Peaks]:
    """Sweeps through time, a span at a go, carrying each port's load from span to span."""
    directions = (
        ("ingress", instance.src, instance.ingress),
        ("egress", instance.dst, instance.egress),
    )
    for direction, port_of, capacity in directions:
        carried, load, when = np.zeros((3, len(capacity)), np.int64)
        peaks = Peaks(direction, capacity, load, when)
        for start, stop in spans(schedule):
            flow, time, change = load_changes(schedule, start, stop)
            if len(flow):
                sweep(port_of[flow], time, change, carried, peaks)
        yield peaks


def spans(schedule: Schedule) -> list[tuple[int, int]]:
    """Spans of rounds that each hold about one slice's worth of starts and ends of runs."""
    step = max(1, SLICE_RUNS // 1000)
    starts = schedule.first[::step]
    sample = np.sort(np.concatenate([starts, starts + schedule.rounds[::step]]))
    every = 2 * SLICE_RUNS // step
    cuts = np.unique([0, *sample[every::every].tolist(), 2 * NO_DEADLINE]).tolist()
    return [(cuts[i], cuts[i + 1]) for i in range(len(cuts) - 1)]


def load_changes(schedule: Schedule, start: int, stop: int) -> tuple[IntArray, IntArray, IntArray]:
    """The flow, round and size of each rise and fall in load from `start` up to `stop`."""
    found = [np.empty((3, 0), np.int64)]
    for runs in slices(schedule):
        for time, sign in ((runs.first, 1), (runs.first + runs.rounds, -1)):
            inside = (start <= time) & (time < stop)
            found.append(np.stack([runs.flow[inside], time[inside], sign * runs.amount[inside]]))
    flow, time, change = np.concatenate(found, axis=1)
    return flow, time, change


def sweep(
    port: IntArray, time: IntArray, change: IntArray, carried: IntArray, peaks: Peaks
) -> None:
    origin, width = time.min(), int(time.max() - time.min()) + 1
    net = np.zeros_like(carried)
    np.add.at(net, port, change)
    if width * len(carried) * len(port) < 2**62:
        # Sorting one array that holds all three keys is several times quicker.
        packed = np.sort((port * width + (time - origin)) * len(port) + np.arange(len(port)))
        moment = packed // len(port)
        order, port = packed - moment * len(port), moment // width
        time = moment - port * width + origin
    else:
        order = np.lexsort((time, port))
        port, time = port[order], time[order]
    settled = np.flatnonzero(np.append((port[1:] != port[:-1]) | (time[1:] != time[:-1]), True))
    port, time = port[settled], time[settled]
    load = np.cumsum(change[order])[settled] + (carried + net - np.cumsum(net))[port]
    carried += net

    before = peaks.load.copy()
    np.maximum.at(peaks.load, port, load)
    records = np.flatnonzero((load == peaks.load[port]) & (load > before[port]))
    ports, earliest = np.unique(port[records], return_index=True)
    peaks.round[ports] = time[records[earliest]]
