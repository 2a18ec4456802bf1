"""The state that every algorithm shares: the clock, the best schedule and the best bound."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import mul

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray, Schedule
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.timeline import greedy_schedule, last_rounds

# A run is hurried once it is behind an even pace by this share of its time.
ALLOWED_LAG = 0.15
# Weighted bounds are lowered by this share, so that no rounding error lifts one past the optimum.
ROUNDING_ERROR = 1e-12


@dataclass(frozen=True)
class Progress:
    """What `plan` is doing now. `best` and `lower_bound` are in the objective's unit."""

    stage: str
    best: float | None
    lower_bound: float


@dataclass(eq=False)
class Search:
    """Keeps the best of the schedules offered to it, all of which are within the capacities.

    Attributes:
        bound: A bound on the maximum response for the objective "max", and else on the total.
        worst: The best schedule's maximum response for "max", and else its total lateness.
        total: The total response of the best schedule's jobs, which breaks ties in `worst`.
            With weights, it and a `bound` on it are weighted, and count in the problem's
            `weight_step`, so that they stay whole numbers.
        others: For each job, a bound on the weighted total response of all the other jobs.
    """

    problem: Problem
    objective: str
    time_limit_s: float
    on_progress: Callable[[Progress], None] | None = None

    def __post_init__(self) -> None:
        problem, self.stop_s = self.problem, time.monotonic() + self.time_limit_s
        self.stage = ""
        self.announcing = threading.Lock()
        self.schedule = Schedule(*np.empty((4, 0), np.int64))
        self.last = problem.release
        least = (problem.job_soonest - problem.job_release) * problem.job_weight
        self.others = least.sum() - least
        self.bound = self.worst = self.total = 0

    @property
    def seconds_left(self) -> float:
        return self.stop_s - time.monotonic()

    @property
    def late(self) -> bool:
        return self.objective == "deadline" and self.worst > 0

    @property
    def value(self) -> int:
        """What `bound` is a bound on."""
        return self.worst if self.objective == "max" else self.total

    @property
    def optimal(self) -> bool:
        return not self.late and self.value <= self.bound

    @property
    def finished(self) -> bool:
        return self.optimal or self.seconds_left <= 0

    def in_unit(self, value: int) -> float:
        if self.problem.weight is not None:
            return value * self.problem.weight_step / len(self.others) * (1 - ROUNDING_ERROR)
        return value / (1 if self.objective == "max" else max(len(self.others), 1))

    def stop(self) -> None:
        """Ends the work of every thread, as the time limit would."""
        self.stop_s = -math.inf

    def pace(self, steps: int, seconds: float) -> Iterator[float]:
        """A run's progress at each step, from 0 to 1: by its steps, or by its time if it lags.

        A run that keeps up does not depend on the clock, so it gives the same result each time.
        """
        start_s = time.monotonic()
        for step in range(steps):
            spent = (time.monotonic() - start_s) / max(seconds, 1e-9)
            if spent >= 1 or self.seconds_left <= 0:
                return
            yield max(step / steps, (spent - ALLOWED_LAG) / (1 - ALLOWED_LAG))

    def offer_order(self, order: IntArray) -> None:
        self.offer(greedy_schedule(self.problem, order, self.seconds_left))

    def offer(self, schedule: Schedule) -> None:
        """Keeps the schedule if it is better than the best so far."""
        last = last_rounds(schedule)
        response = self.problem.job_max(last) + 1 - self.problem.job_release
        total = sum(map(mul, response.tolist(), self.problem.job_steps.tolist()))
        if self.objective == "max":
            worst = int(response.max())
        else:
            worst = sum(np.maximum(last - self.problem.due, 0).tolist())
        if not self.total or (worst, total) < (self.worst, self.total):
            self.schedule, self.last, self.worst, self.total = schedule, last, worst, total
            self.announce(self.stage)

    def prove(self, bound: float) -> None:
        """Takes a bound on the maximum response, or on the weighted total."""
        if self.problem.weight is not None:
            bound *= (1 - ROUNDING_ERROR) / self.problem.weight_step
        self.raise_bound(bound)

    def raise_bound(self, bound: float) -> None:
        """Takes a bound in the unit of `value`."""
        if bound > self.bound:
            self.bound = math.ceil(bound)
            self.announce(self.stage)

    def learn(self, total: float, shares: FloatArray) -> None:
        """Takes a bound on the total that prices certify, and each flow's priced share of it."""
        self.prove(total)
        self.others = np.maximum(self.others, total - shares)

    def announce(self, stage: str) -> None:
        self.stage = stage
        if self.on_progress is not None:
            with self.announcing:
                best = self.in_unit(self.value) if self.total else None
                self.on_progress(Progress(stage, best, self.in_unit(self.bound)))
