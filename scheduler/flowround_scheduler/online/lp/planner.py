"""The slow half of `lp`: builds the interval LP over the waiting flows, and solves it."""

from dataclasses import replace

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.lp import costs
from flowround_scheduler.online.lp.deadlines import keepable_deadlines, rounds_left
from flowround_scheduler.online.lp.intervals import IntervalProgram, interval_edges
from flowround_scheduler.online.lp.plan import Plan, Request
from flowround_scheduler.online.lp.rounding import round_solution
from flowround_scheduler.online.policy import FOREVER
from flowround_scheduler.online.sides import crossings, rounds_alone

# Past both of these, the flows at the back of their queues are merged into stand-ins.
NEAR_FLOWS = 64
NEAR_FLOWS_PER_SIDE = 2
# The simplex method takes minutes on thousands of flows, by when the plan would be of no use.
MAX_NEAR_FLOWS = 600


def make_plan(request: Request, objective: str) -> Plan:
    backlog = request.backlog
    # A plan outlives this round's debts and its slow senders.
    backlog = replace(backlog, limit=backlog.remaining, room=backlog.capacity)
    _, side = crossings(backlog)
    if np.bincount(side).max() == 1:
        return Plan(backlog.key, np.zeros(len(backlog)), FOREVER)
    kept = keepable_deadlines(backlog)
    program = build_program(backlog, objective, kept, request.running)
    solution = program.solve(near=nearest_flows(program))
    return round_solution(backlog, program.edges, solution, kept)


def build_program(
    backlog: Backlog, objective: str, kept: BoolArray, running: BoolArray
) -> IntervalProgram:
    """The LP over every waiting flow. `kept` marks the deadlines to pursue."""
    flow, side = crossings(backlog)
    alone = rounds_alone(backlog)
    work = backlog.remaining[flow] / np.maximum(backlog.capacity[side], 1)
    edges = interval_edges(_first_interval(backlog, alone, kept), np.bincount(side, work).max())
    cost = costs.response_cost(backlog, alone, edges, running)
    if objective == "max":
        cost += costs.max_response_cost(backlog, alone, edges)
    if objective == "deadline":
        cost[kept] *= costs.TIE_BREAK
    if kept.any():
        cost += costs.deadline_cost(backlog, alone, edges, kept, eager=objective == "deadline")
    return IntervalProgram(edges, cost, flow, side, work)


def nearest_flows(program: IntervalProgram) -> IntArray:
    """The flows that are nearest the front of a queue, ascending."""
    count = len(program.cost)
    most = max(NEAR_FLOWS, NEAR_FLOWS_PER_SIDE * len(np.unique(program.side)))
    most = min(most, MAX_NEAR_FLOWS)
    if count <= most:
        return np.arange(count)
    haste = (program.cost[:, 1] - program.cost[:, 0]) / program.sizes
    order = np.lexsort((-haste[program.flow], program.side))
    flow, side = program.flow[order], program.side[order]
    place = np.full(count, count)
    np.minimum.at(place, flow, np.arange(len(side)) - np.searchsorted(side, side))
    return np.sort(np.lexsort((-haste, place))[:most])


def _first_interval(backlog: Backlog, alone: FloatArray, kept: BoolArray) -> float:
    """A round, or longer while no flow is near its end or its deadline."""
    spare = (rounds_left(backlog) - alone)[kept]
    return max(1.0, float(min(alone.min(), spare.min(initial=np.inf)) // 4))
