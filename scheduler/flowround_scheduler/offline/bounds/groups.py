"""A bound on the total response of groups, from an LP with one variable for each group's end.

What a group sends through one port is a *task*, which needs w rounds of that port. However a port
serves a set of tasks that needs W rounds and starts no sooner than r, their ends C satisfy

    sum of w C  >=  W (r + W / 2) + sum of w w / 2        (Queyranne's inequality)

There is such a row for every set, so the LP is solved again and again, each time with the rows
that its last solution breaks most. Its size depends on the groups, and not on the flows or rounds.
"""

import time
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.problem import Problem, split_by
from flowround_scheduler.offline.search import Search
from flowround_scheduler.simplex import minimise

# Broken rows are looked for among this many tasks at a time, which are neighbours by release.
BLOCK = 200
ROWS_A_BLOCK = 6
MOST_SOLVES = 40
# A row counts as broken if its tasks must end this many rounds later on average.
LEAST_DELAY = 0.01


class Row(NamedTuple):
    """The `groups`, averaged by `weights`, end at least `delay` rounds later than if alone."""

    groups: IntArray
    weights: FloatArray
    delay: float


def tighten_group_bound(search: Search, seconds: float) -> None:
    """Proves a bound on the groups' weighted total response with each solve."""
    search.announce("Solving the LP")
    problem, stop_s = search.problem, time.monotonic() + seconds
    alone = (problem.job_soonest - problem.job_release).astype(np.float64)
    delay, rows = np.zeros(len(alone)), list[Row]()
    for _ in range(MOST_SOLVES):
        kept = len(rows)
        for block in blocks(problem):
            if time.monotonic() > stop_s:
                return
            rows += broken_rows(problem, block, delay)
        if len(rows) == kept:
            return
        groups, weights, delays = zip(*rows, strict=True)
        starts = np.cumsum([0, *map(len, groups)])
        entries = (np.concatenate(weights), np.concatenate(groups), starts)
        matrix = sparse.csr_matrix(entries, shape=(len(rows), len(alone)))
        least, most = np.array(delays), np.full(len(rows), np.inf)
        try:
            vertex = minimise(
                problem.job_weight, matrix, least, most, seconds=stop_s - time.monotonic()
            )
        except FlowroundError:
            return
        delay, prices = vertex.values, np.maximum(vertex.duals, 0)
        # Any prices are a proof, once scaled so that no delay counts for more than its weight.
        proven = least @ prices / max((prices @ matrix / problem.job_weight).max(), 1.0)
        search.prove((alone @ problem.job_weight + proven) * (1 - 1e-9))
        # Rows with much slack are dropped, to keep the LP small.
        rows = list(compress(rows, matrix @ delay < 1.02 * least))


def blocks(problem: Problem) -> Iterator[IntArray]:
    """The tasks of each port in order of release, in blocks that overlap by half."""
    tasks = problem.tasks
    for _, queue in split_by(tasks.src, tasks.release):
        for first in range(0, max(len(queue) - BLOCK // 2, 1), BLOCK // 2):
            yield queue[first : first + BLOCK]


def broken_rows(problem: Problem, block: IntArray, delay: FloatArray) -> Iterator[Row]:
    """The most violated rows. Each has tasks released from one round, and half sent by another."""
    tasks = problem.tasks
    group, release, work = tasks.job[block], tasks.release[block], tasks.work[block]
    middle = (problem.job_soonest[group] - release[0]) + delay[group] - work / 2
    order = np.argsort(middle, kind="stable")
    opens = np.unique(release)[:, None]
    # One line for each round in `opens`, and one column for each set of the first tasks in `order`.
    member = work[order] * (release[order] >= opens)
    total = np.cumsum(member, axis=1)
    soonest = problem.job_soonest[group[order]] - opens - work[order] / 2
    needed = total * total / 2 - np.cumsum(member * soonest, axis=1)
    broken = (needed - np.cumsum(member * delay[group[order]], axis=1)) / np.maximum(total, 1e-300)
    for line in np.argsort(-broken.max(axis=1), kind="stable")[:ROWS_A_BLOCK]:
        column = int(broken[line].argmax())
        if broken[line, column] > LEAST_DELAY:
            chosen, scale = order[np.flatnonzero(member[line, : column + 1])], total[line, column]
            yield Row(group[chosen], work[chosen] / scale, needed[line, column] / scale)
