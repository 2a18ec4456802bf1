"""What it costs to send all of a flow in each interval: one row a flow, one column an interval.

The constants were chosen on Poisson arrivals of web-search and unit flows.
"""

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray
from flowround_scheduler.online.backlog import Backlog, crossings, queue_lengths
from flowround_scheduler.online.lp.deadlines import rounds_left

# Work that is left for later will be in the way of flows that have not come yet. So a large flow,
# and one in a long queue, counts for more than its own response.
SIZE_WEIGHT = 4.0
QUEUE_WEIGHT = 0.6
# A change of matching costs rule changes and may reorder packets, so a near tie changes nothing.
RUNNING_WEIGHT = 0.1
# The weight of a concern that may only settle ties.
TIE_BREAK = 1e-4

# A time limit is a cost that is next to nothing while there is slack, and then outweighs all else.
BARRIER_WEIGHT = 1000.0
BARRIER_POWER = 6
# Costs stop rising at this multiple of a limit, or their range would defeat the solver.
BARRIER_REACH = 3.0


def response_cost(
    backlog: Backlog, alone: FloatArray, edges: FloatArray, running: BoolArray
) -> FloatArray:
    """The time of sending, in units of the first interval, times the flow's weight."""
    queue = queue_lengths(backlog)
    weight = (
        (1 + SIZE_WEIGHT * alone / (alone + 2 * alone.mean()))
        * (1 + QUEUE_WEIGHT * queue / queue.mean())
        * (1 + RUNNING_WEIGHT * running)
        * (1 + TIE_BREAK * np.arange(len(alone), 0, -1) / len(alone))
    )
    return np.outer(weight, midpoints(edges) / edges[1])


def max_response_cost(backlog: Backlog, alone: FloatArray, edges: FloatArray) -> FloatArray:
    """A barrier at the least response that all the waiting flows could share."""
    least = max(least_max_response(backlog), 1.0)
    age = backlog.round - backlog.release
    used = (age[:, None] + midpoints(edges)) / least
    return _barrier(used) * _scale(alone, least / edges[1])


def deadline_cost(
    backlog: Backlog, alone: FloatArray, edges: FloatArray, kept: BoolArray, *, eager: bool
) -> FloatArray:
    """A barrier at each `kept` deadline. With `eager`, slack is not spent on other flows."""
    used = midpoints(edges) / np.where(kept, rounds_left(backlog), np.inf)[:, None]
    cost = _barrier(used) + eager * BARRIER_WEIGHT * np.minimum(used, BARRIER_REACH)
    return cost * _scale(alone, edges[-2] / edges[1])


def least_max_response(backlog: Backlog) -> float:
    """The largest response if each resource could serve its own flows oldest first."""
    flow, resource = crossings(backlog)
    order = np.argsort(resource, kind="stable")
    flow, resource = flow[order], resource[order]
    work = backlog.remaining[flow] / np.maximum(backlog.capacity[resource], 1)
    total = np.cumsum(work)
    at_other_resources = (total - work)[np.searchsorted(resource, resource)]
    return float((backlog.round - backlog.release[flow] + total - at_other_resources).max())


def midpoints(edges: FloatArray) -> FloatArray:
    return (edges[:-1] + edges[1:]) / 2


def _scale(alone: FloatArray, horizon: float) -> FloatArray:
    """A late byte costs the same in any flow, and on the scale of the response costs."""
    scale: FloatArray = alone[:, None] * (horizon / alone.mean())
    return scale


def _barrier(used: FloatArray) -> FloatArray:
    """Convex in the share of its time that a flow has used, so the tighter flow goes first."""
    used = np.minimum(used, BARRIER_REACH)
    beyond = BARRIER_POWER * np.maximum(used - 1, 0) * used
    cost: FloatArray = BARRIER_WEIGHT * (np.minimum(used, 1) ** BARRIER_POWER + beyond)
    return cost
