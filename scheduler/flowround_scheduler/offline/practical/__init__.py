"""The default planner: an LP, a rounding of it, and local search, all within the capacities.

Promise: a valid schedule, and a certified bound beside it. No ratio is promised in advance.

Cost: its steps are sized by the instance, not by the clock, so a run that ends well before its
time limit gives the same schedule each time.
"""

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.bounds import MAX_LP_FLOWS, single_port
from flowround_scheduler.offline.bounds.deadlines import raise_max_bound
from flowround_scheduler.offline.bounds.relaxation import Relaxed, relax
from flowround_scheduler.offline.practical.lp_rounding import match_rounds
from flowround_scheduler.offline.practical.reorder import Reorder
from flowround_scheduler.offline.practical.replay import replay_online
from flowround_scheduler.offline.practical.swaps import Swaps
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Timeline, whole_schedule

SWAPS_A_FLOW = 400
REORDERS_A_FLOW = 15
WORTHWHILE_GAIN = 0.003
MOST_PASSES = 4
# With more flows, the LP may not be rounded in time, so a better start than greedy is worth having.
QUICK_LP_FLOWS = 1_000
# Annealing trades a late round for this many rounds of response.
LATE_COST = 3.0


def first_schedule(search: Search) -> None:
    """A greedy schedule and a bound from the ports alone, however little time there is."""
    problem = search.problem
    search.announce("First schedule")
    size = problem.demand / problem.rate
    if search.objective == "max":
        search.prove(single_port.max_response_bound(problem))
        offer_order(search, problem.release, size)
    else:
        search.prove(single_port.total_response_bound(problem))
    if search.objective == "deadline":
        offer_order(search, problem.due, size)
    if not search.total or not search.finished:
        offer_order(search, size, problem.release)


def offer_order(search: Search, key: IntArray | FloatArray, tie: IntArray | FloatArray) -> None:
    order = np.lexsort((tie, key)).tolist()
    search.offer(Timeline(search.problem).fill(order, search.seconds_left).schedule())


def offer_replay(search: Search, seconds: float) -> None:
    if schedule := replay_online(search.problem, search.objective, seconds):
        search.offer(schedule)


def plan_practical(search: Search) -> None:
    if search.problem.uniform and len(search.problem) > QUICK_LP_FLOWS and not search.finished:
        offer_replay(search, search.seconds_left * 0.7)
    if search.objective == "max":
        least_maximum(search)
    elif not search.finished:
        relaxed = tighten_total_bound(search, search.problem, search.seconds_left * 0.45)
        round_lp(search, search.problem, relaxed)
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
        aim, seconds = problem.within(search.bound), search.seconds_left * 0.4
        relaxed = tighten_total_bound(search, aim, seconds) if problem.whole.all() else None
        round_lp(search, aim, relaxed)
    for seed in range(MOST_PASSES):
        reached = search.worst
        if not search.finished:
            aim = problem.within((search.bound + reached) // 2)
            polish(search, aim, search.seconds_left / 2, seed)
        if search.worst == reached:
            break
    polish(search, problem.within(search.worst), search.seconds_left, 0, tidying=True)


def tighten_total_bound(search: Search, aim: Problem, seconds: float) -> Relaxed | None:
    if len(aim) > MAX_LP_FLOWS:
        return None
    search.announce("Solving the LP")
    relaxed = None
    for relaxed in relax(aim, search.last, seconds):
        if search.objective != "max":
            program, prices = relaxed.relaxation.program, relaxed.solution.prices
            search.learn(program.certify(prices), program.cheapest(prices))
    return relaxed


def round_lp(search: Search, aim: Problem, relaxed: Relaxed | None) -> None:
    """Offers a schedule for `aim`, which may have tighter due rounds than the problem."""
    if search.finished:
        return
    search.announce("Rounding")
    if not aim.whole.all():
        offer_replay(search, search.seconds_left / 2)
    elif relaxed is not None:
        rounds = match_rounds(aim, relaxed, search.seconds_left * 0.7)
        if rounds is not None:
            search.offer(whole_schedule(aim, rounds))


def improve(search: Search, aim: Problem, seconds: float) -> None:
    keep_s = search.seconds_left - seconds
    for seed in range(MOST_PASSES):
        total = search.total
        if not search.optimal:
            polish(search, aim, search.seconds_left - keep_s, seed)
        if not search.late and search.total > total * (1 - WORTHWHILE_GAIN):
            return


def polish(
    search: Search, aim: Problem, seconds: float, seed: int, *, tidying: bool = False
) -> None:
    """One pass of local search. A tidying pass is short, and lets no flow become late."""
    if seconds <= 0:
        return
    search.announce("Improving")
    keep_s = search.seconds_left - seconds
    effort = max(len(aim), 10) // (4 if tidying else 1)
    if aim.whole.all():
        swaps = Swaps(aim, search.last, 1e9 if tidying else LATE_COST, seed)
        rounds = swaps.anneal(SWAPS_A_FLOW * effort, seconds / (1 if aim.uniform else 2))
        search.offer(whole_schedule(aim, rounds))
    if not aim.uniform:
        reorder = Reorder(aim, search.schedule, seed)
        search.offer(reorder.anneal(REORDERS_A_FLOW * effort, search.seconds_left - keep_s))
