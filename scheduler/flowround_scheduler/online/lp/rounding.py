"""Rounds the LP's answer to a matching for now, and an order for everything else."""

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray
from flowround_scheduler.online.backlog import Backlog, crossings, full_rate, rounds_alone
from flowround_scheduler.online.heuristics import match
from flowround_scheduler.online.lp.costs import midpoints
from flowround_scheduler.online.lp.deadlines import rounds_left
from flowround_scheduler.online.lp.intervals import Solution
from flowround_scheduler.online.policy import FOREVER

# The prices often make several matchings worth the same. This picks the LP's own.
TIE_WEIGHT = 0.01
# A matching is kept for at least this share of its shortest flow, which bounds the solves.
LEAST_LIFE = 0.25


def round_solution(
    backlog: Backlog, edges: FloatArray, solution: Solution, kept: BoolArray
) -> tuple[FloatArray, int]:
    """Each flow's wait, and the rounds for which the matching holds. `kept` marks deadlines."""
    shares, alone = solution.shares, rounds_alone(backlog)
    ends = shares @ midpoints(edges) + alone / 2
    busy = shares * alone[:, None] / np.minimum(alone[:, None], np.diff(edges))
    weight = solution.worth * np.minimum(alone, 1) * (1 + TIE_WEIGHT * busy[:, 0])
    amounts = match(backlog, weight)
    matched = 2 * amounts > np.minimum(backlog.remaining, full_rate(backlog))
    ends = np.maximum(ends, np.maximum(_longest_neighbour(backlog, alone * matched), alone) + 1)

    life = float(FOREVER // 2)
    paused = ((busy < 0.5) & (shares.cumsum(axis=1) < 0.999))[matched].any(axis=0)
    if paused.any():
        shortest = alone[matched & (alone >= 1)].min(initial=edges[-1])
        life = max(edges[paused.argmax()], LEAST_LIFE * shortest)
    spare = (rounds_left(backlog) - alone)[kept & ~matched]
    life = min(life, spare.min(initial=np.inf) / 2)
    return np.where(matched, 0.0, ends - alone), max(1, int(life))


def _longest_neighbour(backlog: Backlog, rounds: FloatArray) -> FloatArray:
    """For each flow, the most `rounds` of any flow with which it shares a resource."""
    flow, resource = crossings(backlog)
    at_resource = np.zeros(len(backlog.capacity))
    np.maximum.at(at_resource, resource, rounds[flow])
    longest = np.zeros(len(backlog))
    np.maximum.at(longest, flow, at_resource[resource])
    return longest
