"""Lower bounds that hold whatever the horizon, the solver's tolerance or the time limit.

| Module | Bounds | By |
|---|---|---|
| `single_port` | The average and the maximum | Looking at each port alone |
| `relaxation` | The average of whole flows | The paper's LP (Lemma 3.1) |
| `completion` | The average of flows in parts | Prices for the ports' rounds |
| `groups` | The average of groups | An LP over the groups' ends |
| `deadlines` | The maximum | Proving that deadlines cannot be met |
"""

import time

import numpy as np

from flowround_scheduler.model import Instance
from flowround_scheduler.offline.bounds import single_port
from flowround_scheduler.offline.bounds.completion import raise_completion_bound
from flowround_scheduler.offline.bounds.deadlines import refute
from flowround_scheduler.offline.bounds.groups import tighten_group_bound as tighten_group_bound
from flowround_scheduler.offline.bounds.relaxation import Relaxed, relax
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search

# With more flows than this, an LP with columns for each takes too long to be useful.
MAX_LP_FLOWS = 50_000


def lower_bound(
    instance: Instance, objective: str = "average", *, whole: bool = True, time_limit_s: float = 10
) -> float:
    """A response, in rounds, that no schedule within the capacities can beat.

    It is the maximum response for the objective "max", the average over the groups for "group",
    and otherwise the average, whether or not deadlines are met. Averages are weighted if the flows
    have weights. With `whole`, it is for schedules that keep each flow whole if it fits in one
    round, as `plan` does. Without, it is for all schedules. Less time gives a weaker bound.
    """
    objective = "average" if objective == "deadline" else objective
    problem = Problem.of(instance, objective, whole=whole).tightened()
    if not len(problem):
        return 0.0
    search = Search(problem, objective, time_limit_s)
    bound_quickly(search)
    if objective == "max":
        tighten_max_bound(search, int(problem.longest_response.max()), search.seconds_left)
    elif problem.group is not None:
        tighten_group_bound(search, search.seconds_left)
    elif search.seconds_left > 0 and (len(problem) <= MAX_LP_FLOWS or problem.in_parts):
        search.offer_order(np.lexsort((problem.release, problem.demand / problem.job_weight)))
        tighten_total_bound(search, search.seconds_left)
    return search.in_unit(search.bound)


def bound_quickly(search: Search) -> None:
    problem = search.problem
    if search.objective == "max":
        search.prove(single_port.max_response_bound(problem))
    else:
        search.prove(single_port.weighted_total_bound(problem))


def tighten_max_bound(search: Search, high: int, seconds: float) -> None:
    """`high` is a maximum response that some schedule is known to reach."""
    search.announce("Bounding")
    stop_s, step = time.monotonic() + seconds, 1
    while search.bound < high and time.monotonic() < stop_s and len(search.problem) <= MAX_LP_FLOWS:
        # The answer is most often at the bound or just above it, so the steps start small.
        trial = min(search.bound + step - 1, (search.bound + high) // 2)
        if refute(search.problem.within(trial), stop_s - time.monotonic()) is None:
            high = trial
        else:
            search.prove(trial + 1)
            step *= 2


def tighten_total_bound(search: Search, seconds: float) -> None:
    problem = search.problem
    # A small problem gets few steps of prices, as they are not compiled, but its LP is quick.
    if not (problem.in_parts and problem.large):
        solve_lp(search, problem, seconds)
    if problem.in_parts:
        raise_completion_bound(search, seconds)


def solve_lp(search: Search, aim: Problem, seconds: float) -> Relaxed | None:
    """Solves the LP of `aim`, which may have tighter due rounds than the problem."""
    if len(aim) > MAX_LP_FLOWS or (search.optimal and search.objective != "max"):
        return None
    search.announce("Solving the LP")
    relaxed = None
    for relaxed in relax(aim, search.last, seconds):
        if search.objective != "max":
            program, prices = relaxed.program, relaxed.prices
            search.learn(program.certify(prices), program.cheapest(prices))
    return relaxed
