"""The paper's algorithms, which buy a proven response with extra capacity.

| Module | Result in Jahanjou, Rajaraman and Stalfa (2020) |
|---|---|
| `pseudo_schedule` | Lemma 3.3: iterative rounding for the average response |
| `edge_colouring` | Theorem 1: from a pseudo-schedule to a schedule |
| `windows` | The maximum response and deadlines, with 2 d_max - 1 more capacity |

Each function here returns a schedule, and its promise as a sentence.
"""

from dataclasses import replace

import numpy as np

from flowround_scheduler.errors import InfeasibleError
from flowround_scheduler.model import NO_DEADLINE, IntArray, Schedule
from flowround_scheduler.offline.bounds import tighten_max_bound, tighten_total_bound
from flowround_scheduler.offline.bounds.relaxation import first_widths
from flowround_scheduler.offline.guaranteed.edge_colouring import colour_blocks
from flowround_scheduler.offline.guaranteed.pseudo_schedule import check_columns, pseudo_schedule
from flowround_scheduler.offline.guaranteed.windows import fit_windows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Timeline, whole_schedule


def plan_guaranteed(search: Search, extra: int) -> tuple[Schedule, str]:
    if search.objective == "max":
        return least_maximum(search)
    tighten_total_bound(search, search.seconds_left / 4)
    if search.objective == "deadline":
        return meet_deadlines(search)
    return least_average(search, extra)


def least_average(search: Search, extra: int) -> tuple[Schedule, str]:
    problem = search.problem
    search.announce("Rounding")
    pseudo = pseudo_schedule(problem, first_widths(problem, search.last), search.seconds_left)
    if not problem.uniform:
        return whole_schedule(problem, pseudo), (
            "The demands differ, so this is the pseudo-schedule, and --extra plays no part. Its "
            "average is at most the optimum, at up to 1 + O(log n) times the capacity."
        )
    # No port needs more slots than there are flows. That limit keeps the product within 64 bits.
    size, most = problem.demand[0], len(problem)
    slots = np.minimum(np.minimum(problem.capacity // size, most) * (1 + min(extra, most)), most)
    rounds, block_rounds = colour_blocks(problem, pseudo, slots)
    widened = replace(problem, capacity=slots * size)
    schedule = Timeline(widened).load(whole_schedule(problem, rounds)).pull_forward().schedule()
    return schedule, (
        f"Guaranteed: the average is at most {2 * block_rounds} rounds above the optimum, "
        f"at {1 + extra} times the capacity."
    )


def least_maximum(search: Search) -> tuple[Schedule, str]:
    tighten_max_bound(search, search.worst, search.seconds_left / 3)
    search.announce("Rounding")
    response = search.bound
    # The bound may stop short of the least feasible response if its share of the time ran out.
    while (rounds := round_windows(search.problem.within(response), search)) is None:
        response += 1
    return whole_schedule(search.problem, rounds), (
        f"Guaranteed: the maximum is at most the optimum, {headroom(search.problem)}."
    )


def meet_deadlines(search: Search) -> tuple[Schedule, str]:
    """Rounds the flows that have a deadline. The others take the room that is left."""
    problem = search.problem
    search.announce("Rounding")
    timed = np.flatnonzero(problem.due < NO_DEADLINE)
    urgent = problem.only(timed)
    rounds = round_windows(urgent, search)
    if rounds is None:
        raise InfeasibleError("No schedule meets the deadlines. Move some of them later.")
    timeline = Timeline(problem).load(replace(whole_schedule(urgent, rounds), flow=timed))
    order = np.lexsort((problem.release, problem.demand))
    timeline.fill(order[problem.due[order] >= NO_DEADLINE])
    return timeline.schedule(), f"Guaranteed: every deadline is met, {headroom(urgent)}."


def round_windows(problem: Problem, search: Search) -> IntArray | None:
    last = np.minimum(problem.due, problem.release + problem.longest_response - 1)
    check_columns(last + 1 - problem.release)
    return fit_windows(replace(problem, due=last), search.seconds_left)


def headroom(problem: Problem) -> str:
    return f"with no port more than {2 * int(problem.demand.max()) - 1:,} above its capacity"
