"""Lower bounds that hold whatever the horizon, the solver's tolerance or the time limit."""

import time

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import Instance
from flowround_scheduler.offline.bounds import single_port
from flowround_scheduler.offline.bounds.deadlines import raise_max_bound
from flowround_scheduler.offline.bounds.relaxation import relax
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.timeline import Timeline, last_rounds

OBJECTIVES = ("average", "max", "deadline")
# Past this many flows an LP cannot pay for its time, and the ports alone give the bound.
MAX_LP_FLOWS = 50_000


def lower_bound(
    instance: Instance, objective: str = "average", *, whole: bool = True, time_limit_s: float = 10
) -> float:
    """A response, in rounds, that no schedule within the capacities can beat.

    It is the maximum response for the objective "max", and otherwise the average, whether or not
    deadlines are met. With `whole`, it is for schedules that keep each flow whole if it fits in
    one round, as `plan` does. Without, it is for all schedules. Less time gives a weaker bound.
    """
    check_objective(objective)
    if not len(instance):
        return 0.0
    stop_s = time.monotonic() + time_limit_s
    problem = Problem.of(instance, whole=whole).tightened()
    if objective == "max":
        return float(max_bound(problem, stop_s))
    return total_bound(problem, stop_s) / len(problem)


def check_objective(objective: str) -> None:
    if objective not in OBJECTIVES:
        raise InputError(f"There is no objective {objective!r}. Use {', '.join(OBJECTIVES)}.")


def max_bound(problem: Problem, stop_s: float) -> int:
    low = single_port.max_response_bound(problem)
    if len(problem) > MAX_LP_FLOWS:
        return low
    high = int(problem.longest_response.max())
    return max([low, *raise_max_bound(problem, low, high, stop_s - time.monotonic())])


def total_bound(problem: Problem, stop_s: float) -> int:
    low = single_port.total_response_bound(problem)
    if len(problem) > MAX_LP_FLOWS:
        return low
    order = np.lexsort((problem.release, problem.demand)).tolist()
    guess = Timeline(problem).fill(order, (stop_s - time.monotonic()) / 2).schedule()
    solutions = relax(problem, last_rounds(problem, guess), stop_s - time.monotonic())
    return max([low, *(solved.total_bound for solved in solutions)])
