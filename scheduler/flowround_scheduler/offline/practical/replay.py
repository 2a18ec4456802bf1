"""A starting schedule from a replay of an online policy.

A flow in parts should gain priority as it nears its end, which no fixed order can express. For
unit flows, a matching heuristic is far better than any fixed order, and far quicker than the LP.
"""

import time

import numpy as np

from flowround_scheduler.model import Instance, Schedule
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.timeline import Timeline, last_rounds
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.simplex import OutOfTimeError

# The pace of a replay is judged once this share of its time has gone.
TRIAL_SHARE = 0.2
MATCHING_POLICIES = {"average": "max-weight", "max": "min-rtime"}


def replay_online(problem: Problem, objective: str, seconds: float) -> Schedule | None:
    """The policy's schedule with no whole flow split, or None if it would take too long."""
    start_s = time.monotonic()

    def keep_pace(done: int) -> None:
        spent = (time.monotonic() - start_s) / max(seconds, 1e-9)
        if spent > 1 or spent > TRIAL_SHARE + 2 * done / len(problem):
            raise OutOfTimeError

    name = MATCHING_POLICIES.get(objective, "lp") if problem.uniform else "lp"
    try:
        online = simulate(as_instance(problem), make_policy(name, objective), progress=keep_pace)
    except OutOfTimeError:
        return None
    return made_whole(problem, online)


def as_instance(problem: Problem) -> Instance:
    ingress, egress = np.split(problem.capacity, 2)
    flows = (problem.src, problem.dst - len(ingress), problem.demand, problem.release, problem.due)
    return Instance([""] * len(problem), *flows, [""] * len(ingress), ingress, egress)


def made_whole(problem: Problem, online: Schedule) -> Schedule:
    """Places the whole flows first. The runs of the others follow in turn, as early as they fit."""
    order = np.lexsort((problem.demand, last_rounds(problem, online)))
    timeline = Timeline(problem).fill(order[problem.whole[order]].tolist())
    table = np.stack([online.flow, online.rounds * online.amount], axis=1)
    table = table[np.argsort(online.first, kind="stable")]
    for flow, volume in table[~problem.whole[table[:, 0]]].tolist():
        timeline.extend(flow, volume)
    return timeline.pull_forward().schedule()
