"""When the controller schedules and when it only watches, and what that meant for one flow.

A trial cuts time into periods, and takes them in pairs. One period of each pair schedules and the
other watches, and a coin decides which is first. So both kinds meet the same slow changes of load,
and no job that runs by the clock can fall on one kind alone.
"""

import math
import random
import secrets
from bisect import bisect_right
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from flowround_controller.fabric.model import Fabric, Observe

# A flow that outlasts this many periods counts as having begun in the first that is remembered.
REMEMBERED_STRETCHES = 1_000


def is_scheduled(period: int, seed: int) -> bool:
    pair, place = divmod(period, 2)
    return place == random.Random(f"{seed}:{pair}").getrandbits(1)


class Stretch(NamedTuple):
    """A time in which flows are treated alike. It has a `period` only in a trial."""

    since: float
    scheduled: bool
    period: int | None


class Timeline:
    """It reads no clock: its owner calls `follow` on a reload, and at `next_change_at`.

    Periods are numbered from 1970, so that the recordings of several runs can be read as one trial.
    `unix_s` is the date at the time `now`.
    """

    def __init__(self, fabric: Fabric, now: float, unix_s: float = 0.0) -> None:
        self._to_unix_s = unix_s - now
        self._own_seed = secrets.randbits(63)
        self._stretches: list[Stretch] = []
        self.follow(fabric, now)

    @property
    def present(self) -> Stretch:
        return self._stretches[-1]

    @property
    def in_force(self) -> Fabric:
        """The fabric for the engine. In a trial's watching periods too, its mode is `watch`.

        Outside the mode `schedule`, the flows that nobody declares are measured, as they are both
        the other traffic of a prediction and those that a trial could harm.
        """
        fabric = self.fabric
        if fabric.mode == "schedule":
            return fabric
        unsteered = replace(fabric.observe or Observe(), classes=())
        scheduling = replace(fabric, observe=fabric.observe or unsteered)
        if self.present.scheduled:
            return scheduling
        later = scheduling if fabric.mode == "trial" else None
        return replace(
            fabric, mode="watch", priority=None, observe=unsteered, when_scheduling=later
        )

    def follow(self, fabric: Fabric, now: float) -> None:
        self.fabric, self.next_change_at = fabric, math.inf
        scheduled, period = fabric.mode == "schedule", None
        if fabric.mode == "trial":
            period_s, seed = fabric.trial.period_s, fabric.trial.seed
            period = math.floor((now + self._to_unix_s) / period_s)
            scheduled = is_scheduled(period, self._own_seed if seed is None else seed)
            self.next_change_at = (period + 1) * period_s - self._to_unix_s
        last = self._stretches[-1] if self._stretches else None
        if last is None or (last.scheduled, last.period) != (scheduled, period):
            self._stretches.append(Stretch(now, scheduled, period))
            del self._stretches[:-REMEMBERED_STRETCHES]

    def at(self, time: float) -> Stretch:
        """The stretch that holds this time. For a time before them all, it is the oldest."""
        return self._stretches[self._index_at(time)]

    def first_change(self, began_at: float, ended_at: float) -> float | None:
        """When the first change between scheduling and watching fell in this time, if any did."""
        spanned = self._stretches[self._index_at(began_at) : self._index_at(ended_at) + 1]
        return next((one.since for one in spanned if one.scheduled != spanned[0].scheduled), None)

    def _index_at(self, time: float) -> int:
        return max(0, bisect_right(self._stretches, time, key=attrgetter("since")) - 1)
