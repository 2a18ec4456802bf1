"""Finds a good order for groups on a simpler problem, in which each port works alone.

There a group has one task at each port that it uses, in place of up to one flow for each pair of
ports, so even the largest groups are cheap to reorder. A group of many flows can usually keep its
busiest port full, so the real schedule in the same order ends the groups at nearly the same times.
"""

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, IntArray
from flowround_scheduler.offline.practical.time_windows import improve_windows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search

PASSES = 2


def order_groups(problem: Problem, moves_a_job: int, seconds: float) -> IntArray:
    """The groups in the order in which they end there."""
    tasks = problem.tasks
    # Each task goes to a copy of its port, which nothing else uses.
    alone = Problem(
        src=tasks.port,
        dst=tasks.port + len(problem.capacity),
        demand=tasks.volume,
        release=tasks.release,
        due=np.full_like(tasks.port, NO_DEADLINE),
        whole=tasks.volume == 1,
        capacity=np.tile(problem.capacity, 2),
        group=tasks.job,
        weight=None if problem.weight is None else problem.job_weight[tasks.job],
        weight_step=problem.weight_step,
    )
    search = Search(alone, "group", seconds)
    length = alone.job_length / alone.job_weight
    search.offer_order(alone.flows_by(np.argsort(length, kind="stable")))
    for seed in range(PASSES):
        improve_windows(search, alone, moves_a_job, search.seconds_left / (PASSES - seed), seed)
    return np.lexsort((length, alone.latest(search.last)))
