"""Judges a schedule against its flows. It shares no code with the algorithms that it judges.

Runs are never expanded into rounds, so the cost follows the number of runs alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, Instance, IntArray, Schedule

EXAMPLES = 5
# Below this, sums of amounts are exact in 64 bits.
MAX_VOLUME = 2.0**62


@dataclass(frozen=True, eq=False)
class Service:
    """What each flow got: the total, and its first and last round. `last` is -1 if it got none."""

    sent: IntArray
    first: IntArray
    last: IntArray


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
    violations = flow_violations(instance, service(instance, schedule), whole, deadlines)
    for _, peaks in groupby(peak_loads(instance, schedule), lambda peak: peak.direction):
        violations += overloads(instance, list(peaks), extra_capacity, capacity_factor)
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


def service(instance: Instance, runs: Schedule) -> Service:
    sent = np.zeros(len(instance), np.int64)
    first = np.full(len(instance), NO_DEADLINE, np.int64)
    last = np.full(len(instance), -1, np.int64)
    if len(runs.flow):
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


def overloads(instance: Instance, peaks: list[Peak], extra: int, factor: int) -> list[str]:
    allowed = [factor * peak.capacity + extra for peak in peaks]
    return examples(
        np.array([peak.load > most for peak, most in zip(peaks, allowed, strict=True)]),
        lambda p: (
            f"The {peaks[p].direction} of port {instance.ports[peaks[p].port]!r} carries "
            f"{peaks[p].load:,} in round {peaks[p].round}, but may carry {allowed[p]:,}."
        ),
    )


def examples(wrong: BoolArray, describe: Callable[[int], str]) -> list[str]:
    found = np.flatnonzero(wrong)
    sentences = [describe(int(index)) for index in found[:EXAMPLES]]
    if len(found) > EXAMPLES:
        sentences.append(f"The same goes for {len(found) - EXAMPLES:,} more.")
    return sentences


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
            port, first, amount = int(ports[own[0]]), runs.first[own], runs.amount[own]
            # Ends are listed first, so that a run never overlaps one that starts as it ends.
            time = np.concatenate([first + runs.rounds[own], first])
            order = time.argsort(kind="stable")
            load = np.concatenate([-amount, amount])[order]
            load.cumsum(out=load)
            when = int(time[order[load.argmax()]])
            yield Peak(direction, port, int(capacity[port]), int(load.max()), when)
