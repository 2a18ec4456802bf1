"""Proves, through prices, that flows cannot all be on time."""

import time
from collections.abc import Iterator

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, IntArray
from flowround_scheduler.offline.problem import Problem, ranges
from flowround_scheduler.offline.program import NO_ROW, Program, number_rows, solve_roughly
from flowround_scheduler.offline.resources import Resources

MAX_COLUMNS = 300_000
MAX_COLUMNS_IN_PARTS = 40_000
TOLERANCE = 1e-6


def intervals(problem: Problem) -> tuple[IntArray, IntArray, IntArray]:
    """The rounds at which a window opens or closes, and each flow's window as places among them."""
    cuts = np.union1d(problem.release, problem.due + 1)
    return cuts, np.searchsorted(cuts, problem.release), np.searchsorted(cuts, problem.due + 1)


def largest_timed_flows(problem: Problem) -> IntArray:
    """As many of the flows with a due round as the LP can hold. Leaving some out is safe."""
    most = MAX_COLUMNS if problem.whole.all() else MAX_COLUMNS_IN_PARTS
    flows = np.flatnonzero(problem.due < NO_DEADLINE)
    flows = flows[np.argsort(-problem.demand[flows], kind="stable")]
    while True:
        _, opens, closes = intervals(problem.only(flows))
        if (closes - opens).sum() <= most:
            return np.sort(flows)
        flows = flows[: len(flows) * 4 // 5]


def shortfall_program(problem: Problem) -> tuple[Program, IntArray]:
    """Minimises what cannot be sent on time. Also returns the side of each capacity row."""
    cuts, opens, closes = intervals(problem)
    flow, slot = ranges(opens, closes + 1)
    unsent = slot == closes[flow]
    slot[unsent] = NO_ROW
    resources = Resources.of(problem)
    rows, resource, row_slot = number_rows(resources.used[:, flow], slot)
    limit = resources.capacity[resource] * np.diff(cuts)[row_slot]
    cost = unsent * (problem.demand / problem.rate)[flow]
    program = Program(flow, cost, rows, resources.load[:, flow], limit)
    return program, resource % len(problem.capacity)


def refute(problem: Problem, seconds: float) -> IntArray | None:
    """Sides whose capacities together rule out every schedule, or None if none were found."""
    timed = problem.only(largest_timed_flows(problem))
    if not len(timed):
        return None
    program, side = shortfall_program(timed)
    prices = solve_roughly(program, seconds, TOLERANCE).prices
    if program.certify(prices) <= 0:
        return None
    worth = prices * program.limit
    return np.unique(side[worth > worth.max() / 1000])


def raise_max_bound(problem: Problem, low: int, high: int, seconds: float) -> Iterator[int]:
    """Ever higher bounds on the maximum response, from the bound `low` up to at most `high`."""
    stop_s = time.monotonic() + seconds
    step = 1
    while low < high and time.monotonic() < stop_s:
        # The answer is most often at `low` or just above it, so the steps start small.
        trial = min(low + step - 1, (low + high) // 2)
        if refute(problem.within(trial), stop_s - time.monotonic()) is None:
            high = trial
        else:
            low, step = trial + 1, 2 * step
            yield low
