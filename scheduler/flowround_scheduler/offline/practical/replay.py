"""A starting schedule from a replay of an online policy, so that a plan is no worse than one.

A flow in parts should gain priority as it nears its end, which no fixed order can express. For
unit flows, a matching heuristic is far better than any fixed order, and far quicker than the LP.
"""

import time
from contextlib import suppress

import numpy as np

from flowround_scheduler.model import Instance, Schedule
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Timeline, last_rounds
from flowround_scheduler.online import make_policy, simulate
from flowround_scheduler.simplex import OutOfTimeError

# A replay is given up once it is behind an even pace by this share of its time.
SLACK = 0.12


def offer_replay(search: Search, policy: str, seconds: float) -> None:
    """Offers the policy's schedule with no whole flow split, unless that takes too long."""
    if search.finished:
        return
    search.announce(f"Replaying {policy}")
    problem, start_s = search.problem, time.monotonic()

    def keep_pace(done: int) -> None:
        spent = (time.monotonic() - start_s) / max(seconds, 1e-9)
        if spent > 1 or spent > SLACK + 1.5 * done / len(problem):
            raise OutOfTimeError

    with suppress(OutOfTimeError):
        replayed = make_policy(policy, search.objective)
        online = simulate(as_instance(problem), replayed, progress=keep_pace)
        search.offer(made_whole(problem, online))


def as_instance(problem: Problem) -> Instance:
    ingress, egress = np.split(problem.capacity, 2)
    flows = (problem.src, problem.dst - len(ingress), problem.demand, problem.release, problem.due)
    ports = ([""] * len(ingress), ingress, egress)
    groups = [] if problem.group is None else [""] * len(problem.job_release)
    ids = [""] * len(problem)
    return Instance(ids, *flows, *ports, group=problem.group, groups=groups, weight=problem.weight)


def made_whole(problem: Problem, online: Schedule) -> Schedule:
    """Places the whole flows first. The runs of the others follow, as early as they fit."""
    last = last_rounds(online)
    whole = np.lexsort((problem.demand, last))
    whole = whole[problem.whole[whole]]
    runs = np.lexsort((last[online.flow], online.first))
    runs = runs[~problem.whole[online.flow[runs]]]
    timeline = Timeline(problem).fill(whole)
    volumes = (online.rounds * online.amount)[runs]
    timeline.send(online.flow[runs], volumes, afresh=False)
    return timeline.pull_forward().schedule()
