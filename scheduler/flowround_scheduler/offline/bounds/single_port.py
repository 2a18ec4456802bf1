"""What each port proves when it is looked at alone. These bounds need no LP, so they are quick.

A port alone is one machine that may switch between flows at any moment. For it, shortest
remaining first gives the least total response, and oldest first the least maximum.
"""

import heapq

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.offline.problem import Problem, split_by

MOST_LAYERS = 8


def weighted_total_bound(problem: Problem) -> float:
    """A bound on the weighted total response of the jobs.

    A weighted total is a sum of plain ones: all the jobs count for the lowest weight, those that
    weigh more count again for the step up to the next weight, and so on. Each layer is bounded as
    if the lighter jobs were not there. Weight above a job's last layer counts its least response.
    """
    plain_bound = total_response_bound if problem.group is None else group_response_bound
    if problem.weight is None:
        return plain_bound(problem)
    weight, ascending = problem.job_weight, np.sort(problem.job_weight)
    levels = np.unique(weight)
    if len(levels) > MOST_LAYERS:
        equal_shares = np.arange(MOST_LAYERS) * weight.sum() / MOST_LAYERS
        levels = np.unique(ascending[ascending.cumsum().searchsorted(equal_shares)])
    above = weight - levels[levels.searchsorted(weight, side="right") - 1]
    total = float(above @ (problem.job_soonest - problem.job_release))
    for level, step in zip(levels, np.diff(levels, prepend=0), strict=True):
        total += step * plain_bound(problem.only(np.flatnonzero(problem.weight >= level)))
    return total


def total_response_bound(problem: Problem) -> int:
    """The ingress ports share no flow, so their bounds add up. So do those of the egress ports."""
    totals = [0, 0]
    for port, flows in problem.queues():
        total = least_total(problem.capacity[port], problem.release[flows], problem.demand[flows])
        is_egress = 2 * port >= len(problem.capacity)
        totals[is_egress] += max(total, int(problem.least_response[flows].sum()))
    return max(totals)


def group_response_bound(problem: Problem) -> int:
    """Counts each group only at its busiest port, so that the ports' bounds add up."""
    tasks, total = problem.tasks, 0
    order = np.lexsort((tasks.work, tasks.job))
    busiest = order[np.diff(tasks.job[order], append=-1) != 0]
    for port, places in split_by(tasks.src[busiest], tasks.release[busiest]):
        queue = busiest[places]
        release, jobs = tasks.release[queue], tasks.job[queue]
        queued = least_total(problem.capacity[port], release, tasks.demand[queue])
        alone = sum((problem.job_soonest[jobs] - release).tolist())
        total += max(queued, alone) + sum((release - problem.job_release[jobs]).tolist())
    return total


def least_total(port_capacity: np.int64, release: IntArray, volume: IntArray) -> int:
    """The total response under shortest remaining first. The releases ascend."""
    capacity, releases = int(port_capacity), release.tolist()
    waiting: list[int] = []
    # The clock counts units sent, so that it stays a whole number.
    clock = total = 0
    for start, demand in zip(releases, volume.tolist(), strict=True):
        arrival = start * capacity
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
    return total - int(sum(releases))


def max_response_bound(problem: Problem) -> int:
    worst = int(problem.least_response.max(initial=0))
    for port, flows in problem.queues():
        capacity, clock = int(problem.capacity[port]), 0
        releases, demands = problem.release[flows].tolist(), problem.demand[flows].tolist()
        for release, demand in zip(releases, demands, strict=True):
            clock = max(clock, release * capacity) + demand
            worst = max(worst, -(-clock // capacity) - release)
    return worst
