"""Improves a long schedule window by window, with the windows shared out among the cores.

What each flow sends inside a window of rounds is a smaller problem of the same kind. As long as
it all stays inside, no other window is touched, so windows can be improved at the same time.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, IntArray, Schedule
from flowround_scheduler.offline.practical.reorder import Reorder
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import FOREVER, Timeline, joined, whole_schedule

# Flows that cross a window's edge cannot move freely, so windows are as few as the cores allow.
LEAST_FLOWS, MOST_FLOWS = 1_000, 20_000


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def improve_windows(
    search: Search, aim: Problem, moves_a_job: int, seconds: float, seed: int
) -> None:
    """Offers a better schedule, with what was gained so far even if Ctrl-C ends the work."""
    stop_s, cores = time.monotonic() + seconds, usable_cores()
    if fast := aim.large_to_reorder:
        # Ctrl-C reaches only the main thread, so it compiles before the others need to.
        one = aim.only(np.arange(1))
        timeline = Timeline(one, fast=True).load(whole_schedule(one, one.release))
        Reorder(one, timeline, one.whole, FOREVER, seed).try_moves(np.arange(0), 0.0)
    schedule, job_last = search.schedule, aim.job_max(search.last)
    windows = list(pairwise(edges(search.last, cores, shifted=seed % 2 == 1)))
    parts = [inside(schedule, *window) for window in windows]

    def improve(number: int) -> None:
        (start, stop), part = windows[number], parts[number]
        turns_left = -(-(len(windows) - number) // cores)
        share_s = (stop_s - time.monotonic()) / turns_left
        if search.seconds_left <= 0 or share_s <= 0 or not len(part.flow):
            return
        flows, place = np.unique(part.flow, return_inverse=True)
        volume = np.zeros_like(flows)
        np.add.at(volume, place, part.rounds * part.amount)
        # A job that goes on in a later window gains nothing by ending its part here early.
        ends_here = job_last[aim.job[flows]] < stop
        piece = replace(
            aim.only(flows),
            demand=volume,
            release=np.maximum(aim.release[flows], start),
            due=np.where(ends_here, aim.due[flows], NO_DEADLINE),
        )
        timeline = Timeline(piece, fast=fast).load(replace(part, flow=place))
        timeline.reserve(len(place) + 1_000)
        reorder = Reorder(piece, timeline, ends_here, stop, seed)
        if better := reorder.anneal(search, moves_a_job, share_s):
            parts[number] = replace(better, flow=flows[better.flow])

    pool = ThreadPoolExecutor(cores)
    try:
        list(pool.map(improve, range(len(windows))))
    except BaseException:
        search.stop()
        raise
    finally:
        pool.shutdown()
        search.offer(joined(parts))


def edges(last: IntArray, cores: int, *, shifted: bool) -> list[int]:
    """The windows' edges, with as many flows ending in each. `shifted` moves the inner ones."""
    per_core = -(-len(last) // (cores * MOST_FLOWS))
    count = min(cores * per_core, max(len(last) // LEAST_FLOWS, 1))
    shares = (np.arange(1, count) + 0.3 * shifted) / count
    inner = np.sort(last)[(shares * len(last)).astype(np.int64)]
    return sorted({0, *inner.tolist(), FOREVER - 1})


def inside(schedule: Schedule, start: int, stop: int) -> Schedule:
    first = np.maximum(schedule.first, start)
    rounds = np.minimum(schedule.first + schedule.rounds, stop) - first
    kept = rounds > 0
    return Schedule(schedule.flow[kept], first[kept], rounds[kept], schedule.amount[kept])
