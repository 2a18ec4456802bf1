"""What each side proves when it is looked at alone. These bounds need no LP, so they are quick.

A side alone is one machine that may switch between flows at any moment. For it, shortest
remaining first gives the least total response, and earliest due first the least lateness.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, IntArray
from flowround_scheduler.offline.problem import Problem


@dataclass(frozen=True)
class Overload:
    """The `flows` must all cross `side` in rounds `first` to `last`, and do not fit."""

    side: int
    first: int
    last: int
    flows: IntArray


def queues(problem: Problem, side_of: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each side in use, with its flows in order of release."""
    order = np.lexsort((problem.release, side_of))
    for flows in np.split(order, np.flatnonzero(np.diff(side_of[order])) + 1):
        if len(flows):
            yield int(side_of[flows[0]]), flows


def total_response_bound(problem: Problem) -> int:
    """The ingress sides share no flow, so their bounds add up. So do those of the egress sides."""
    return max(
        sum(side_total(problem, side, flows) for side, flows in queues(problem, side_of))
        for side_of in (problem.src, problem.dst)
    )


def side_total(problem: Problem, side: int, flows: IntArray) -> int:
    capacity = int(problem.capacity[side])
    releases, demands = problem.release[flows].tolist(), problem.demand[flows].tolist()
    waiting: list[int] = []
    # The clock counts units sent, so that it stays a whole number.
    clock = total = 0
    for release, demand in zip(releases, demands, strict=True):
        arrival = release * capacity
        while waiting and clock + waiting[0] <= arrival:
            clock += heapq.heappop(waiting)
            total += -(-clock // capacity)
        if waiting:
            waiting[0] -= arrival - clock
        clock = arrival
        heapq.heappush(waiting, demand)
    for remaining in sorted(waiting):
        clock += remaining
        total += -(-clock // capacity)
    return max(total - sum(releases), int(problem.least_response[flows].sum()))


def max_response_bound(problem: Problem) -> int:
    worst = int(problem.least_response.max(initial=0))
    for side_of in (problem.src, problem.dst):
        for side, flows in queues(problem, side_of):
            capacity, clock = int(problem.capacity[side]), 0
            releases, demands = problem.release[flows].tolist(), problem.demand[flows].tolist()
            for release, demand in zip(releases, demands, strict=True):
                clock = max(clock, release * capacity) + demand
                worst = max(worst, -(-clock // capacity) - release)
    return worst


def find_overload(problem: Problem) -> Overload | None:
    """A side and a span of rounds that hold more than they can carry, if there are any."""
    timed = np.flatnonzero(problem.due < NO_DEADLINE)
    urgent = problem.only(timed)
    for side_of in (urgent.src, urgent.dst):
        for side, queue in queues(urgent, side_of):
            last = first_missed_due(urgent, side, queue)
            if last is not None:
                return shortest_overload(problem, side, timed[queue], last)
    return None


def first_missed_due(problem: Problem, side: int, flows: IntArray) -> int | None:
    capacity = int(problem.capacity[side])
    arrivals = [release * capacity for release in problem.release[flows].tolist()]
    dues, demands = problem.due[flows].tolist(), problem.demand[flows].tolist()
    ends = [*arrivals[1:], arrivals[-1] + sum(demands)]
    waiting: list[tuple[int, int]] = []
    for clock, end, due, demand in zip(arrivals, ends, dues, demands, strict=True):
        heapq.heappush(waiting, (due, demand))
        while waiting and clock < end:
            soonest, remaining = heapq.heappop(waiting)
            if clock + remaining > (soonest + 1) * capacity:
                return soonest
            if clock + remaining > end:
                heapq.heappush(waiting, (soonest, clock + remaining - end))
            clock += remaining
    return None


def shortest_overload(problem: Problem, side: int, queue: IntArray, last: int) -> Overload:
    flows = queue[problem.due[queue] <= last]
    volume = 0
    for flow in flows[::-1].tolist():
        volume += int(problem.demand[flow])
        first = int(problem.release[flow])
        if volume > int(problem.capacity[side]) * (last + 1 - first):
            break
    return Overload(side, first, last, flows[problem.release[flows] >= first])
