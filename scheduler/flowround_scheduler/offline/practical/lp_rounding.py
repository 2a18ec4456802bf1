"""Rounds the LP into one matching after another, solving it again as rounds are fixed."""

import time

import numpy as np

from flowround_scheduler.matching import heaviest_matching
from flowround_scheduler.model import FloatArray, IntArray, ranges
from flowround_scheduler.offline.bounds.relaxation import Relaxed, build_program, every_round
from flowround_scheduler.offline.linear_program import NO_ROW
from flowround_scheduler.offline.problem import Problem

# The columns that all the solves of one pass may hold together. It sets how often they happen.
COLUMN_BUDGET = 200_000
LOOKAHEAD_ROUNDS = 30
TOLERANCE = 1e-3
# A column that costs this many rounds more than its flow's cheapest is left out of later solves.
HOPELESS = 1.5
# A spill column uses no capacity, so it is made costly: here it only keeps the LP feasible.
SPILL_COST = 30
MARGIN_ROUNDS = 6


def match_rounds(problem: Problem, relaxed: Relaxed, seconds: float) -> IntArray | None:
    """A round for each flow of a `uniform` problem, or None if time runs out."""
    start_s = time.monotonic()
    width = useful_widths(problem, relaxed)
    stride = 1 + int(width.sum()) * LOOKAHEAD_ROUNDS // 2 // COLUMN_BUDGET
    by_release = np.argsort(problem.release, kind="stable")
    releases = problem.release[by_release]
    chosen = np.full(len(problem), -1, np.int64)
    waiting, planned = by_release[:0], np.arange(len(problem))
    guide, now, arrived = relaxed, int(releases[0]), 0
    solved_at, slots = now, np.minimum(problem.capacity // problem.demand[0], len(problem))
    while arrived < len(problem) or len(waiting):
        seconds_left = start_s + seconds - time.monotonic()
        if seconds_left <= 0:
            return None
        if not len(waiting):
            now = max(now, int(releases[arrived]))
        known = int(np.searchsorted(releases, now, side="right"))
        waiting, arrived = np.append(waiting, by_release[arrived:known]), known
        if now - solved_at >= stride:
            solved_at = now
            if seconds_left > seconds / 5 and stride < LOOKAHEAD_ROUNDS // 2:
                ahead = np.searchsorted(releases, now + LOOKAHEAD_ROUNDS)
                planned = np.sort(np.append(waiting, by_release[arrived:ahead]))
                guide = solve_again(problem.only(planned), now, width[planned], seconds_left / 10)
            else:
                guide, planned = relaxed, np.arange(len(problem))
        weight = weights(guide, np.searchsorted(planned, waiting), now)
        src, dst = problem.src[waiting], problem.dst[waiting]
        sent = np.flatnonzero(heaviest_matching(src, dst, np.ones_like(src), weight, slots))
        chosen[waiting[sent]] = now
        waiting, now = np.delete(waiting, sent), now + 1
    return chosen


def useful_widths(problem: Problem, relaxed: Relaxed) -> IntArray:
    """For each flow, the number of rounds from its release in which the LP might send it."""
    program, starts = relaxed.program, relaxed.program.flow_starts
    wait = relaxed.round - problem.release[program.flow]
    near = relaxed.priced <= program.cheapest(relaxed.prices)[program.flow] + HOPELESS
    mean_wait = relaxed.mean_wait(problem).astype(np.int64)
    longest = np.maximum.reduceat(wait * near, starts)
    widths: IntArray = np.minimum(longest + 2, mean_wait + MARGIN_ROUNDS)
    return widths


def solve_again(rest: Problem, now: int, width: IntArray, seconds: float) -> Relaxed:
    start = np.maximum(rest.release, now)
    stop = np.maximum(rest.release + width, now + MARGIN_ROUNDS)
    program, when = build_program(rest, start, stop, every_round(start, stop))
    program.cost[program.rows[0] == NO_ROW] += SPILL_COST * np.maximum(rest.job_weight, 1)
    return Relaxed(program, when, *program.solve_roughly(seconds, TOLERANCE))


def weights(guide: Relaxed, flows: IntArray, now: int) -> FloatArray:
    """Each flow's LP mass so far, plus what the prices say that it would lose by waiting."""
    program, when = guide.program, guide.round
    first, stop = np.searchsorted(program.flow, [flows, flows + 1])
    owner, column = ranges(first, stop)
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    past = when[column] <= now
    mass = np.add.reduceat(guide.shares[column] * past, starts)
    priced = guide.priced[column]
    later = np.minimum.reduceat(np.where(past, np.inf, priced), starts)
    present = np.maximum.reduceat(np.where(past, program.cost[column], 0), starts)
    regret = np.where(np.isfinite(later), later - present, 3.0)
    return mass + np.maximum(regret, 0) / 2 + 0.01
