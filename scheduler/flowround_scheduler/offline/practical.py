"""The default planner: an LP, a rounding of it, and local search, all within the capacities.

Promise: a valid schedule, and a certified bound beside it. No ratio is promised in advance.

Cost: its steps are sized by the instance, not by the clock, so a run that ends before its time
limit gives the same schedule each time.
"""

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline import sides
from flowround_scheduler.offline.bounds import MAX_LP_FLOWS
from flowround_scheduler.offline.feasibility import raise_max_bound
from flowround_scheduler.offline.matching import match_rounds
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.relaxation import Relaxed, relax, tail
from flowround_scheduler.offline.reorder import Reorder
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.swaps import Swaps
from flowround_scheduler.offline.timeline import Timeline, whole_schedule

SWAPS_A_FLOW = 400
REORDERS_A_FLOW = 10
MOST_PASSES = 4
# Annealing trades a late round for this many rounds of response.
LATE_COST = 3.0


def first_schedule(search: Search) -> None:
    """A greedy schedule and a bound from the sides alone, however little time there is."""
    problem = search.problem
    search.announce("First schedule")
    size = problem.demand / problem.rate
    if search.objective == "max":
        search.prove(sides.max_response_bound(problem))
        offer_order(search, problem.release, size)
    else:
        search.prove(sides.total_response_bound(problem))
    if search.objective == "deadline":
        offer_order(search, problem.due, size)
    if not search.total or not search.finished:
        offer_order(search, size, problem.release)


def offer_order(search: Search, key: IntArray | FloatArray, tie: IntArray | FloatArray) -> None:
    order = np.lexsort((tie, key)).tolist()
    search.offer(Timeline(search.problem).fill(order, search.seconds_left).schedule())


def plan_practical(search: Search) -> None:
    if search.objective == "max":
        least_maximum(search)
    elif not search.finished:
        follow_lp(search, search.problem, search.seconds_left * 0.8)
        improve(search, search.problem, search.seconds_left)


def tighten_max_bound(search: Search) -> None:
    search.announce("Bounding")
    if len(search.problem) <= MAX_LP_FLOWS:
        seconds = search.seconds_left / 3
        for bound in raise_max_bound(search.problem, search.bound, search.worst, seconds):
            search.prove(bound)


def least_maximum(search: Search) -> None:
    """Aims at the bound, then just below the best maximum, and last at the average."""
    problem = search.problem
    tighten_max_bound(search)
    if not search.finished:
        follow_lp(search, problem.within(search.bound), search.seconds_left * 0.6)
    while not search.finished:
        reached = search.worst
        improve(search, problem.within((search.bound + reached) // 2), search.seconds_left / 2)
        if search.worst == reached:
            break
    polish(
        search,
        problem.within(search.worst),
        search.seconds_left,
        effort=0.25,
        seed=0,
        late_cost=1e9,
    )


def tighten_total_bound(search: Search, aim: Problem, seconds: float) -> Relaxed | None:
    if len(aim) > MAX_LP_FLOWS:
        return None
    search.announce("Solving the LP")
    relaxed = None
    for relaxed in relax(aim, search.last, seconds):
        if search.objective != "max":
            search.learn(relaxed)
    return relaxed


def follow_lp(search: Search, aim: Problem, seconds: float) -> None:
    """Solves the LP for `aim`, which may have tighter due rounds than the problem, and rounds it."""
    keep_s = search.seconds_left - seconds
    relaxed = tighten_total_bound(search, aim, seconds * 0.6)
    if relaxed is None or search.finished:
        return
    search.announce("Rounding")
    first = relaxed.relaxation.round[relaxed.relaxation.program.flow_starts]
    offer_order(search, first - first.min() + relaxed.mean_wait + tail(aim), aim.demand)
    if aim.whole.all() and not search.finished:
        rounds = match_rounds(aim, relaxed, search.seconds_left - keep_s)
        if rounds is not None:
            search.offer(whole_schedule(aim, rounds))


def improve(search: Search, aim: Problem, seconds: float) -> None:
    keep_s = search.seconds_left - seconds
    for seed in range(MOST_PASSES):
        if search.optimal or not polish(
            search, aim, search.seconds_left - keep_s, 1, seed, LATE_COST
        ):
            return


def polish(
    search: Search, aim: Problem, seconds: float, effort: float, seed: int, late_cost: float
) -> bool:
    """One pass of local search. Says whether it found a better schedule."""
    if seconds <= 0:
        return False
    search.announce("Improving")
    keep_s, better = search.seconds_left - seconds, False
    if aim.whole.all():
        swaps = Swaps(aim, search.last, late_cost, seed)
        rounds = swaps.anneal(
            int(effort * SWAPS_A_FLOW * len(aim)), seconds / (1 if aim.uniform else 2)
        )
        better = search.offer(whole_schedule(aim, rounds))
    if not aim.uniform:
        reorder = Reorder(aim, search.schedule, seed)
        moves = int(effort * REORDERS_A_FLOW * max(len(aim), 20))
        better |= search.offer(reorder.improve(moves, search.seconds_left - keep_s))
    return better
