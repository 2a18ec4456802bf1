"""The default planner: the best of some quick schedules, then local search, within the capacities.

| Module | Step |
|---|---|
| `replay` | Starts from the schedule of an online policy |
| `lp_rounding` | Starts from the LP, rounded into matchings, if all flows are whole and equal |
| `reorder` | Improves flows of any size, and groups, by serving a few in another order |
| `time_windows` | Runs `reorder` on the windows of a long schedule, on all cores |

Promise: a valid schedule, and a certified bound beside it. No ratio is promised in advance.

Cost: its steps are sized by the instance, not by the clock, so a run that ends well before its
time limit gives the same schedule each time.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from flowround_scheduler.offline import bounds
from flowround_scheduler.offline.practical.lp_rounding import match_rounds
from flowround_scheduler.offline.practical.replay import offer_replay
from flowround_scheduler.offline.practical.time_windows import improve_windows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import whole_schedule

REORDERS_A_JOB, UNCOMPILED_REORDERS_A_JOB = 400, 12
# Most moves of equal flows change nothing, so they get this many times more moves.
UNIFORM_EFFORT = 4
TIDYING_EFFORT = 0.25
WORTHWHILE_GAIN = 0.003
MOST_PASSES = 4
# With more flows, the LP may not be rounded in time, so a better start than greedy is worth having.
QUICK_LP_FLOWS = 1_000


def first_schedule(search: Search) -> None:
    """A greedy schedule and a bound from each port alone, however little time there is."""
    problem = search.problem
    search.announce("First schedule")
    bounds.bound_quickly(search)
    length = problem.job_length / problem.job_weight
    if search.objective == "max":
        search.offer_order(np.lexsort((length, problem.release)))
    if search.objective == "deadline":
        search.offer_order(np.lexsort((length, problem.due)))
    if not search.total or not search.finished:
        search.offer_order(problem.flows_by(np.lexsort((problem.job_release, length))))


def plan_practical(search: Search) -> None:
    problem = search.problem
    if problem.group is None and problem.uniform and len(problem) > QUICK_LP_FLOWS:
        policy = {"average": "max-weight", "max": "min-rtime"}.get(search.objective, "lp")
        policy = policy if problem.weight is None else "lp"
        offer_replay(search, policy, search.seconds_left * 0.7)
    if search.finished:
        return
    if search.objective == "max":
        least_maximum(search)
    elif problem.group is not None:
        least_group_average(search)
    elif problem.in_parts:
        least_average_in_parts(search)
    else:
        round_lp(search, problem, search.seconds_left * 0.45)
        improve(search)


def least_average_in_parts(search: Search) -> None:
    """A replay keeps one core busy, so the bound of a large problem is found beside it."""
    seconds = search.seconds_left * 0.45
    with ThreadPoolExecutor(1) as beside:
        try:
            bounding = beside.submit(bounds.tighten_total_bound, search, seconds)
            if not search.problem.large:
                bounding.result()
            offer_replay(search, "srpt", search.seconds_left * 0.65)
            offer_replay(search, "lp", search.seconds_left * 0.5)
            improve(search)
            bounding.result()
        except BaseException:
            search.stop()
            raise


def least_group_average(search: Search) -> None:
    problem = search.problem
    bounds.tighten_group_bound(search, search.seconds_left * 0.25)
    if problem.large and not search.finished:
        order_groups(search, search.seconds_left * 0.4)
    for policy in ("sebf", "lp"):
        offer_replay(search, policy, search.seconds_left * 0.4)
    improve(search)


def order_groups(search: Search, seconds: float) -> None:
    """Offers the groups in the order in which they end when each port works alone.

    There a group has one task at each port, in place of up to one flow for each pair of ports, so
    even the largest groups are cheap to reorder. A group of many flows can usually keep its busiest
    port full, so the real schedule in the same order ends the groups at nearly the same times.
    """
    search.announce("Ordering the groups")
    tasks = search.problem.tasks
    alone, length = Search(tasks, "group", seconds), tasks.job_length / tasks.job_weight
    alone.offer_order(tasks.flows_by(np.argsort(length, kind="stable")))
    for seed, share in enumerate((0.5, 1)):
        improve_windows(alone, tasks, REORDERS_A_JOB // 4, alone.seconds_left * share, seed)
    search.offer_order(search.problem.flows_by(np.lexsort((length, tasks.job_max(alone.last)))))


def least_maximum(search: Search) -> None:
    """Aims at the bound, then just below the best maximum, and last at the average."""
    problem = search.problem
    bounds.tighten_max_bound(search, search.worst, search.seconds_left / 3)
    if problem.in_parts:
        offer_replay(search, "lp", search.seconds_left / 2)
    elif not search.finished:
        round_lp(search, problem.within(search.bound), search.seconds_left * 0.4)
    for seed in range(MOST_PASSES):
        reached = search.worst
        if not search.finished:
            aim = problem.within((search.bound + reached) // 2)
            polish(search, aim, search.seconds_left / 2, seed)
        if search.worst == reached:
            break
    polish(search, problem.within(search.worst), search.seconds_left, 0, effort=TIDYING_EFFORT)


def round_lp(search: Search, aim: Problem, solve_s: float) -> None:
    """Offers a schedule for `aim`, which may have tighter due rounds than the problem."""
    relaxed = bounds.solve_lp(search, aim, solve_s)
    if relaxed is None or search.finished:
        return
    search.announce("Rounding")
    if not aim.uniform:
        when = aim.release - aim.release.min() + relaxed.mean_wait(aim)
        # Small flows first is best for the average, but large ones first pack more tightly.
        for keys in ((aim.demand, when), (-aim.demand, np.rint(when)), (-aim.demand, aim.due)):
            search.offer_order(np.lexsort(keys))
    elif (rounds := match_rounds(aim, relaxed, search.seconds_left * 0.7)) is not None:
        search.offer(whole_schedule(aim, rounds))


def improve(search: Search) -> None:
    problem = search.problem
    effort = UNIFORM_EFFORT if problem.uniform and problem.group is None else 1
    for seed in range(MOST_PASSES):
        total = search.total
        if not search.optimal:
            polish(search, problem, search.seconds_left, seed, effort)
        if not search.late and search.total > total * (1 - WORTHWHILE_GAIN):
            return


def polish(search: Search, aim: Problem, seconds: float, seed: int, effort: float = 1) -> None:
    """One pass of local search, which lowers lateness for `aim` first."""
    if min(seconds, search.seconds_left) > 0:
        search.announce("Improving")
        moves = REORDERS_A_JOB if aim.large_to_reorder else UNCOMPILED_REORDERS_A_JOB
        improve_windows(search, aim, int(moves * effort), seconds, seed)
