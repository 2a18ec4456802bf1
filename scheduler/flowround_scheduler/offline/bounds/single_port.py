"""What each port proves when it is looked at alone. These bounds need no LP, so they are quick.

A port alone is one machine that may switch between flows at any moment. For it, shortest
remaining first gives the least total response, and oldest first the least maximum.
"""

import heapq

from flowround_scheduler.model import IntArray
from flowround_scheduler.offline.problem import Problem, queues


def total_response_bound(problem: Problem) -> int:
    """The ingress ports share no flow, so their bounds add up. So do those of the egress ports."""
    return max(
        sum(port_total(problem, port, flows) for port, flows in queues(problem, port_of))
        for port_of in (problem.src, problem.dst)
    )


def port_total(problem: Problem, port: int, flows: IntArray) -> int:
    capacity = int(problem.capacity[port])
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
    for port_of in (problem.src, problem.dst):
        for port, flows in queues(problem, port_of):
            capacity, clock = int(problem.capacity[port]), 0
            releases, demands = problem.release[flows].tolist(), problem.demand[flows].tolist()
            for release, demand in zip(releases, demands, strict=True):
                clock = max(clock, release * capacity) + demand
                worst = max(worst, -(-clock // capacity) - release)
    return worst
