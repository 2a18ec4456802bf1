"""Rounds for flows that each have a window, by iterative LP rounding.

Promise: if the windows can be met at all, even by splitting flows, then every flow is sent whole
inside its window, and no port carries more than its capacity + 2 d_max - 1 in a round.

Cost: a simplex solve over one column for each flow and round of its window, then a few much
smaller solves. The result is Jahanjou, Rajaraman and Stalfa's (2020), and the method is
reconstructed from their abstract.
"""

import math
import time

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import IntArray, ranges
from flowround_scheduler.offline.linear_program import NO_ROW, SHARE_TOLERANCE, Program, number_rows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.simplex import NoSolutionError


def fit_windows(problem: Problem, seconds: float = math.inf) -> IntArray | None:
    """A round from release to due for each flow, or None if not even split flows would fit.

    Earlier rounds are preferred.
    """
    first, last, demand = problem.release, problem.due, problem.demand
    if (last < first).any():
        return None
    stop_s = time.monotonic() + seconds
    flow, when = ranges(first, last + 1)
    rows, port, _ = number_rows(np.stack([problem.src, problem.dst])[:, flow], when)
    room = problem.capacity[port]
    headroom = 2 * int(demand.max(initial=1)) - 1
    chosen = np.full(len(problem), -1, np.int64)
    while len(flow):
        cost, limit = (when - first[flow]).astype(np.float64), np.maximum(room, 0.0)
        program = Program(flow, cost, rows, demand[flow], limit)
        try:
            shares, _ = program.solve_exactly(stop_s - time.monotonic())
        except NoSolutionError:
            return None
        size_before = len(flow) + int((rows != NO_ROW).sum())

        fixed = shares > 1 - SHARE_TOLERANCE
        chosen[flow[fixed]] = when[fixed]
        room -= row_loads(rows[:, fixed], demand[flow[fixed]], len(room))
        fractional = (shares > 0) & (chosen[flow] < 0)
        flow, when, rows = flow[fractional], when[fractional], rows[:, fractional]

        # A row may go once it would keep the promise even if all of its columns were chosen.
        harmless = row_loads(rows, demand[flow], len(room)) <= room + headroom
        rows[np.append(harmless, True)[rows]] = NO_ROW
        if len(flow) + int((rows != NO_ROW).sum()) == size_before:
            raise FlowroundError("Rounding stalled, because the LP solver lost precision.")
    return chosen


def row_loads(rows: IntArray, demand: IntArray, count: int) -> IntArray:
    loads = np.zeros(count + 1, np.int64)
    for end in rows:
        np.add.at(loads, end, demand)
    return loads[:count]
