"""Judges a schedule against its flows. It shares no code with the algorithms that it judges.

Runs are never expanded into rounds, so the cost depends only on the number of runs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, Instance, IntArray, Schedule

EXAMPLES = 5
# Loads are added up for this many runs at a time, which limits the memory that a busy port needs.
BATCH = 50_000
# Below this, sums of amounts are exact in 64 bits.
MAX_VOLUME = 2.0**62


@dataclass(frozen=True)
class Peak:
    """The highest load of a port's ingress or egress, and the first round that has it."""

    direction: str
    port: int
    capacity: int
    load: int
    round: int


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
    violations = flow_violations(instance, schedule, whole, deadlines)
    overloads: dict[str, list[str]] = {"ingress": [], "egress": []}
    for peak in peak_loads(instance, schedule):
        if peak.load > (allowed := capacity_factor * peak.capacity + extra_capacity):
            overloads[peak.direction].append(
                f"The {peak.direction} of port {instance.ports[peak.port]!r} carries "
                f"{peak.load:,} in round {peak.round}, but may carry {allowed:,}."
            )
    for sentences in overloads.values():
        violations += sentences[:EXAMPLES] + left_out(len(sentences))
    return violations


def malformed_runs(instance: Instance, runs: Schedule) -> list[str]:
    columns = (runs.flow, runs.first, runs.rounds, runs.amount)
    if len({column.shape for column in columns}) > 1:
        return ["The schedule's four arrays differ in length."]
    if any(column.size and column.dtype.kind != "i" for column in columns):
        return ["The schedule's arrays must hold whole numbers."]
    faults = {
        "names no flow of the instance": (runs.flow < 0) | (runs.flow >= len(instance)),
        "has an amount below 1": runs.amount < 1,
        "lasts less than a round": runs.rounds < 1,
        "starts before round 0": runs.first < 0,
        "ends too far in the future": np.maximum(runs.first, runs.rounds) >= NO_DEADLINE,
    }
    if found := [f"A run {fault}." for fault, where in faults.items() if where.any()]:
        return found
    if np.multiply(runs.amount, runs.rounds, dtype=np.float64).sum() >= MAX_VOLUME:
        return ["The schedule's amounts add up to more than any set of flows can hold."]
    return []


def service(instance: Instance, runs: Schedule) -> tuple[IntArray, IntArray, IntArray]:
    """What each flow sent, its first round and its last, which is -1 if it sent nothing."""
    sent = np.zeros(len(instance), np.int64)
    first, last = np.full_like(sent, NO_DEADLINE), np.full_like(sent, -1)
    if len(runs.flow):
        np.add.at(sent, runs.flow, runs.amount * runs.rounds)
        np.minimum.at(first, runs.flow, runs.first)
        np.maximum.at(last, runs.flow, runs.first + runs.rounds - 1)
    return sent, first, last


def flow_violations(instance: Instance, runs: Schedule, whole: bool, deadlines: bool) -> list[str]:
    sent, first, last = service(instance, runs)
    demand, release, deadline = instance.demand, instance.release, instance.deadline
    fits = demand <= np.minimum(instance.ingress[instance.src], instance.egress[instance.dst])
    split, late = whole & fits & (first < last), deadlines & (last > deadline)
    # Each fault: its words, the flows that have it, and the figures that the words quote.
    faults = [
        ("is never sent", sent == 0, []),
        ("sends {:,}, but its demand is {:,}", (sent > 0) & (sent != demand), [sent, demand]),
        ("is sent in round {}, before its release in round {}", first < release, [first, release]),
        ("fits in one round, but is split over rounds {} to {}", split, [first, last]),
        ("ends in round {}, after its deadline in round {}", late, [last, deadline]),
    ]
    violations = []
    for words, wrong, figures in faults:
        for flow in np.flatnonzero(wrong)[:EXAMPLES].tolist():
            fault = words.format(*(figure[flow] for figure in figures))
            violations.append(f"Flow {instance.ids[flow]!r} {fault}.")
        violations += left_out(int(wrong.sum()))
    return violations


def left_out(faults: int) -> list[str]:
    """A sentence for the faults of one kind that come after the examples, if any do."""
    return [f"The same goes for {faults - EXAMPLES:,} more."] if faults > EXAMPLES else []


def peak_loads(instance: Instance, runs: Schedule) -> Iterator[Peak]:
    """The peak of each ingress and egress that carries anything."""
    if not len(runs.flow):
        return
    for direction, port_of, capacity in (
        ("ingress", instance.src, instance.ingress),
        ("egress", instance.dst, instance.egress),
    ):
        # NumPy sorts small integers several times faster.
        ports = port_of.astype(np.min_scalar_type(len(capacity)))[runs.flow]
        by_port = ports.argsort(kind="stable")
        for own in np.split(by_port, np.flatnonzero(np.diff(ports[by_port])) + 1):
            port = int(ports[own[0]])
            yield Peak(direction, port, int(capacity[port]), *highest_load(runs, own))


def highest_load(runs: Schedule, chosen: IntArray) -> tuple[int, int]:
    """The most that the chosen runs send in one round, and the first round in which they do."""
    # A load rises only where a run starts, so no other round needs to be looked at.
    chosen = chosen[runs.first[chosen].argsort(kind="stable")]
    change, starts = np.append(runs.amount[chosen], 0), runs.first[chosen]
    for batch in np.array_split(chosen, 1 + len(chosen) // BATCH):
        # A run stops counting at the first start that comes after its last round.
        ends = starts.searchsorted(runs.first[batch] + runs.rounds[batch])
        np.subtract.at(change, ends, runs.amount[batch])
    load = change.cumsum(out=change)
    return int(load.max()), int(starts[load.argmax()])
