"""The LP relaxation of average response, and the bound that its prices certify.

Two devices keep the LP small and still a true relaxation:

- Each flow has columns for a window of rounds only, and one *spill* column that costs as much as
  the round after the window and uses no capacity.
- On a long horizon, columns stand at a *grid* of rounds. What is sent between two grid rounds
  counts at both, in shares that keep its mean time, and so does the capacity of those rounds.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, FloatArray, IntArray, ranges
from flowround_scheduler.offline.linear_program import NO_ROW, Program, slotted_program
from flowround_scheduler.offline.problem import Problem

MAX_COLUMNS = 400_000
# Flows in parts have long windows, and lose little on a coarse grid.
MAX_COLUMNS_IN_PARTS = 30_000
# A late round costs this many rounds of response.
LATE_COST = 20
TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The solved LP, with the round of each of its columns."""

    program: Program
    round: IntArray
    shares: FloatArray
    prices: FloatArray

    @cached_property
    def priced(self) -> FloatArray:
        return self.program.priced(self.prices)

    def mean_wait(self, problem: Problem) -> FloatArray:
        wait = self.round - problem.release[self.program.flow]
        return np.add.reduceat(self.shares * wait, self.program.flow_starts)


def build_program(
    problem: Problem, start: IntArray, stop: IntArray, grid: IntArray
) -> tuple[Program, IntArray]:
    """The LP, with columns from round `start` up to the spill at `stop`, and each column's round.

    A flow whose window is empty is left out: it costs its least response, and loads nothing.
    """
    first_slot, spill_slot = np.searchsorted(grid, start), np.searchsorted(grid, stop)
    flow, slot = ranges(first_slot, spill_slot + 1)
    empty = (start == stop)[flow]
    when = np.where(empty, start[flow], grid[slot])
    slot[slot == spill_slot[flow]] = NO_ROW
    cost = (when - problem.release[flow]) + tail(problem)[flow]
    cost += LATE_COST * np.maximum(when - problem.due[flow], 0)
    cost[empty] = problem.least_response[flow[empty]]
    cost *= problem.job_weight[flow]
    rounds = np.append(0, (grid[2:] - grid[:-2]) / 2)
    return slotted_program(problem, flow, cost, slot, rounds)[0], when


def tail(problem: Problem) -> FloatArray:
    """The shortest time from the mean round of a flow's units to the end of its last round."""
    full, rest = np.divmod(problem.demand, problem.rate)
    return 1.0 + full * (problem.rate * (full - 1.0) / 2 + rest) / problem.demand


def every_round(start: IntArray, stop: IntArray) -> IntArray:
    """The finest grid: each round of each window, and a round more at both ends."""
    return np.unique(ranges(start - 1, stop + 2)[1])


def choose_grid(problem: Problem, stop: IntArray) -> tuple[IntArray, IntArray]:
    """A grid that keeps the LP small, and the stops, with an empty window for each flow left out.

    The smallest flows are left out first: they delay the others least, and seldom wait.
    """
    start = problem.release
    most = MAX_COLUMNS if problem.whole.all() else MAX_COLUMNS_IN_PARTS
    if (stop - start).sum(dtype=np.float64) <= most:
        return every_round(start, stop), stop
    kept = np.lexsort((start, -problem.demand))
    while True:
        opens, closes = start[kept], stop[kept]
        step = max(int(np.median(problem.least_response[kept])) // 2, 1)
        # Each window needs a few grid rounds of its own, in case no other flow comes near it.
        inside = opens + (closes - opens) * np.arange(1, 9)[:, None] // 8
        # Costs bend at a due round, and are only interpolated safely if it is on the grid.
        bends = problem.due[kept][problem.due[kept] < NO_DEADLINE]
        marks = [opens - 1, opens, -(-inside.ravel() // step) * step, bends]
        grid = np.unique(np.concatenate([*marks, [stop.max() + step]]))
        if (np.searchsorted(grid, closes) - np.searchsorted(grid, opens)).sum() <= most:
            stop = start.copy()
            stop[kept] = closes
            return grid, stop
        kept = kept[: max(len(kept) * 9 // 10, 1)]


def first_widths(problem: Problem, last: IntArray) -> IntArray:
    """Windows that few flows will spill from, given the last round of each in some schedule.

    Prices fall to zero when a port's queue empties, and until then the LP does not much care
    which flow waits. A flow far smaller than the rest pays little, so it never waits long.
    """
    emptied = last.copy()
    for _, flows in problem.queues():
        reach = np.maximum.accumulate(last[flows])
        ends = reach[np.append(problem.release[flows[1:]] > reach[:-1], True)]
        emptied[flows] = np.maximum(emptied[flows], ends[np.searchsorted(ends, last[flows])])
    size = problem.demand / problem.demand.mean() / problem.job_weight
    patience = np.minimum(size, 1) * (np.minimum(emptied, np.maximum(problem.due, last)) - last)
    widths: IntArray = last - problem.release + 4 + patience.astype(np.int64)
    return widths


def relax(problem: Problem, last: IntArray, seconds: float) -> Iterator[Relaxed]:
    """Solves the LP with wider and wider windows. `last` is each flow's end in some schedule."""
    stop_s = time.monotonic() + seconds
    width = first_widths(problem, last)
    while time.monotonic() < stop_s:
        grid, stop = choose_grid(problem, problem.release + width)
        program, when = build_program(problem, problem.release, stop, grid)
        shares, prices = program.solve_roughly(stop_s - time.monotonic(), TOLERANCE)
        yield Relaxed(program, when, shares, prices)
        spilled = shares[program.rows[0] == NO_ROW] * (stop > problem.release)
        if spilled.sum() < 0.001 * len(problem):
            return
        width = np.where(spilled > 0.001, 2 * width, width + 2 + width // 8)
