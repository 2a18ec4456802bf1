"""The slow half of `lp`: builds the interval LP over the waiting flows, and solves it."""

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, carried_over, crossings, rounds_alone
from flowround_scheduler.online.lp import costs
from flowround_scheduler.online.lp.deadlines import keepable_deadlines, rounds_left
from flowround_scheduler.online.lp.intervals import IntervalProgram, interval_edges
from flowround_scheduler.online.lp.ranking import Ranking, RankingRequest
from flowround_scheduler.online.lp.rounding import round_solution

# Each interval ends this many times later than the one before. A few long intervals are enough to
# order the flows, but a time limit needs an edge close to it.
COARSE_GROWTH = 2.5
FINE_GROWTH = 1.6
# Past both of these, the flows at the back of their queues are merged into stand-ins.
NEAR_FLOWS = 64
NEAR_FLOWS_PER_RESOURCE = 2
# The simplex method takes minutes on thousands of flows, by when the plan would be of no use.
MAX_NEAR_FLOWS = 600


def rank_flows(request: RankingRequest, objective: str) -> Ranking:
    backlog = request.rivals
    kept = keepable_deadlines(backlog)
    program = build_program(backlog, objective, kept, request.running)
    solution = program.solve(near=nearest_flows(program))
    wait, life = round_solution(backlog, program.edges, solution, kept)
    everyone = carried_over(backlog.key, wait, request.seen)
    return Ranking(request.seen, everyone, backlog.key[wait == 0], backlog.round + life)


def build_program(
    backlog: Backlog, objective: str, kept: BoolArray, running: BoolArray
) -> IntervalProgram:
    """The LP over every waiting flow. `kept` marks the deadlines to pursue."""
    flow, resource = crossings(backlog)
    alone = rounds_alone(backlog)
    work = backlog.remaining[flow] / np.maximum(backlog.capacity[resource], 1)
    spare = (rounds_left(backlog) - alone)[kept]
    edges = _edges(alone, np.bincount(resource, work).max(), spare, objective)
    cost = costs.response_cost(backlog, alone, edges, running)
    if objective == "max":
        cost += costs.max_response_cost(backlog, alone, edges)
    if objective == "deadline":
        cost[kept] *= costs.TIE_BREAK
    if kept.any():
        cost += costs.deadline_cost(backlog, alone, edges, kept, eager=objective == "deadline")
    return IntervalProgram(edges, cost, flow, resource, work)


def nearest_flows(program: IntervalProgram) -> IntArray:
    """The flows that are nearest the front of a queue, ascending."""
    count = len(program.cost)
    if count <= NEAR_FLOWS:
        return np.arange(count)
    most = max(NEAR_FLOWS, NEAR_FLOWS_PER_RESOURCE * len(np.unique(program.resource)))
    most = min(most, MAX_NEAR_FLOWS)
    if count <= most:
        return np.arange(count)
    haste = (program.cost[:, 1] - program.cost[:, 0]) / program.sizes
    order = np.lexsort((-haste[program.flow], program.resource))
    flow, resource = program.flow[order], program.resource[order]
    place = np.full(count, count)
    np.minimum.at(place, flow, np.arange(len(resource)) - np.searchsorted(resource, resource))
    return np.sort(np.lexsort((-haste, place))[:most])


def _edges(alone: FloatArray, horizon: float, spare: FloatArray, objective: str) -> FloatArray:
    """The first interval is a round, or longer while no flow is near its end or its deadline."""
    if objective != "max" and not len(spare):
        return interval_edges(max(1.0, float(alone.min() // 1)), horizon, COARSE_GROWTH)
    first = min(alone.min(), spare.min(initial=np.inf)) // 4
    return interval_edges(max(1.0, float(first)), horizon, FINE_GROWTH)
