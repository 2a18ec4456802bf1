"""Plans a schedule for flows that are all known in advance."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE, Instance, Schedule
from flowround_scheduler.offline import exact
from flowround_scheduler.offline.bounds.deadlines import refuse_impossible_deadlines
from flowround_scheduler.offline.guaranteed import plan_guaranteed
from flowround_scheduler.offline.practical import first_schedule, plan_practical
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Progress, Search
from flowround_scheduler.simplex import OutOfTimeError

MAX_FLOWS = {"practical": 1_000_000, "guaranteed": 20_000, "exact": 20_000}
DEFAULT_TIME_LIMIT_S = {"practical": 25.0, "guaranteed": 60.0, "exact": 60.0}
OUT_OF_TIME = "The time limit ended the search. A longer one may narrow the gap."


@dataclass(frozen=True, eq=False)
class Plan:
    """A schedule, and what is known of its quality.

    Attributes:
        lower_bound: What no schedule within the capacities can beat, in rounds: the maximum
            response for the objective "max", the groups' average for "group", and else the
            average. For "deadline" it is for the schedules that meet the deadlines. Averages are
            weighted if the flows have weights.
        optimal: The schedule is within the capacities, and proven the best.
        timed_out: The time limit or Ctrl-C ended the work, so this is the best schedule so far.
        notes: Sentences on the promise that was kept, or on why there is none.
    """

    schedule: Schedule
    lower_bound: float
    optimal: bool
    timed_out: bool
    notes: tuple[str, ...]


def plan(
    instance: Instance,
    objective: str = "average",
    algorithm: str = "practical",
    *,
    extra: int | None = None,
    time_limit_s: float | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    interruptible: bool = False,
) -> Plan:
    """A schedule that keeps each flow whole if it fits in one round, and its lower bound.

    Args:
        objective: "average", "max", "deadline" for the least average that meets the deadlines,
            or "group" for the least average response of the groups.
        algorithm: "practical", "guaranteed" or "exact". Only "guaranteed" exceeds a capacity.
        extra: For "guaranteed" and "average", ports carry 1 + extra times their capacity.
            The default is 1.
        time_limit_s: When it runs out, the best schedule so far is returned. That one may miss
            deadlines, which `summarise` lists.
        on_progress: Called at each new stage, better schedule and better bound, from any thread.
        interruptible: Ctrl-C returns the best schedule so far, if there is one yet, instead of
            raising `KeyboardInterrupt`.

    Raises:
        InfeasibleError: It is proven that no schedule meets the deadlines.
        InputError: An argument is wrong, or the instance is too large for the algorithm.
    """
    check_options(objective, algorithm, extra, time_limit_s)
    problem = Problem.of(instance, objective, whole=True).tightened()
    seconds = DEFAULT_TIME_LIMIT_S[algorithm] if time_limit_s is None else time_limit_s
    search = Search(problem, objective, seconds, on_progress)
    if not len(problem):
        return Plan(search.schedule, 0.0, optimal=True, timed_out=False, notes=())
    check_suitable(instance, problem, objective, algorithm)
    try:
        with stopping_at_ctrl_c(search) if interruptible else nullcontext():
            return run(instance, search, algorithm, extra or 1)
    except KeyboardInterrupt:
        if not (interruptible and search.total):
            raise
        return best_so_far(search, algorithm, "Ctrl-C ended the search.")


@contextmanager
def stopping_at_ctrl_c(search: Search) -> Iterator[None]:
    """Makes Ctrl-C stop the search's clock too, as a library's callback swallows the exception."""

    def stop(*_: object) -> None:
        search.stop()
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def run(instance: Instance, search: Search, algorithm: str, extra: int) -> Plan:
    first_schedule(search)
    if search.late:
        search.announce("Checking the deadlines")
        refuse_impossible_deadlines(instance, search.seconds_left / 3)
    if algorithm == "guaranteed":
        try:
            schedule, promise = plan_guaranteed(search, extra)
        except OutOfTimeError:
            return best_so_far(search, algorithm, OUT_OF_TIME)
        caveat = "The bound is for schedules with no extra capacity, so the gap can be negative."
        return Plan(schedule, search.in_unit(search.bound), False, False, (promise, caveat))
    plan_practical(search)
    if algorithm == "exact" or search.late:
        exact.search_exactly(search)
    # Each step is given a share of the time, so a run that was cut short ends a little early.
    hurried = search.seconds_left < search.time_limit_s / 20
    return best_so_far(search, algorithm, OUT_OF_TIME if hurried and not search.optimal else "")


def best_so_far(search: Search, algorithm: str, cut_short: str) -> Plan:
    """`cut_short` is a sentence on what ended the search early, if anything did."""
    notes = []
    if search.optimal:
        notes.append("This schedule is optimal.")
    elif algorithm == "guaranteed":
        notes.append("This is a greedy schedule within the capacities, and has no guarantee.")
    elif algorithm == "exact" and exact.is_too_large(search):
        notes.append(
            f"An exact search needs more than {exact.MAX_CELLS:,} pairs of a flow and a round, "
            "which is its limit, so this is the practical schedule."
        )
    if cut_short and not search.optimal:
        notes.append(cut_short)
    bound = search.in_unit(search.bound)
    return Plan(search.schedule, bound, search.optimal, bool(cut_short), tuple(notes))


def check_options(
    objective: str, algorithm: str, extra: int | None, time_limit_s: float | None
) -> None:
    if algorithm not in MAX_FLOWS:
        raise InputError(f"There is no algorithm {algorithm!r}. Use {', '.join(MAX_FLOWS)}.")
    if (algorithm, objective) == ("guaranteed", "group"):
        raise InputError(
            "The paper gives no guarantee for groups. Use --algorithm practical or exact with "
            "--objective group."
        )
    if extra is not None and (algorithm, objective) != ("guaranteed", "average"):
        raise InputError(
            "--extra is only for --algorithm guaranteed with --objective average. Leave it out."
        )
    if extra is not None and extra < 1:
        raise InputError("--extra must be a whole number from 1 up.")
    if time_limit_s is not None and not time_limit_s >= 0:
        raise InputError("The time limit must be a number of seconds from 0 up.")


def check_suitable(instance: Instance, problem: Problem, objective: str, algorithm: str) -> None:
    if len(problem) > MAX_FLOWS[algorithm]:
        fits_practical = len(problem) <= MAX_FLOWS["practical"]
        raise InputError(
            f"There are {len(problem):,} flows, and the {algorithm} algorithm takes at most "
            f"{MAX_FLOWS[algorithm]:,}. Plan fewer at a time, or use "
            f"{'--algorithm practical' if fits_practical else '`flowround simulate`'}."
        )
    if objective == "deadline" and (problem.due >= NO_DEADLINE).all():
        raise InputError(
            "No flow has a deadline. Add a `deadline` column, or choose another objective."
        )
    if algorithm == "guaranteed" and not problem.whole.all():
        flow = int(np.argmin(problem.whole))
        raise InputError(
            f"Flow {instance.ids[flow]!r} does not fit in one round: it sends "
            f"{problem.demand[flow]:,}, and its ports carry {problem.rate[flow]:,}. The guarantees "
            "are for whole flows only, so use --algorithm practical."
        )
