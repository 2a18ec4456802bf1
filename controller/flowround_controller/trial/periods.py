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

# A flow that outlasts this many phases counts as having begun in the oldest that is remembered.
REMEMBERED_PHASES = 1_000


def is_scheduled(period: int, seed: int) -> bool:
    pair, place = divmod(period, 2)
    return place == random.Random(f"{seed}:{pair}").getrandbits(1)


class Phase(NamedTuple):
    """A span of scheduling, or of only watching. `period` is None outside a trial."""

    since: float
    scheduled: bool
    period: int | None


class Timeline:
    """The phases so far. Its owner must call `follow` on a reload, and at `next_change_at`.

    Periods are numbered from 1970, so that the recordings of several runs can be read as one trial.
    It reads no clock: `unix_s` is the Unix time at `now`.
    """

    def __init__(self, fabric: Fabric, now: float, unix_s: float = 0.0) -> None:
        self._to_unix_s = unix_s - now
        self._own_seed = secrets.randbits(63)
        self._phases: list[Phase] = []
        self.follow(fabric, now)

    @property
    def present(self) -> Phase:
        return self._phases[-1]

    @property
    def in_force(self) -> Fabric:
        """The fabric for the engine. In a trial's watching periods too, its mode is `watch`.

        Watching and trials always measure the undeclared flows. A prediction needs them as
        background traffic, and a trial must show whether they are harmed.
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
        if not self._phases or (self.present.scheduled, self.present.period) != (scheduled, period):
            self._phases.append(Phase(now, scheduled, period))
            del self._phases[:-REMEMBERED_PHASES]

    def at(self, time: float) -> Phase:
        """The phase that holds this time. For a time before them all, it is the oldest."""
        return self._phases[self._index_at(time)]

    def first_change(self, began_at: float, ended_at: float) -> float | None:
        """When the first change between scheduling and watching fell in this time, if any did."""
        spanned = self._phases[self._index_at(began_at) : self._index_at(ended_at) + 1]
        return next((one.since for one in spanned if one.scheduled != spanned[0].scheduled), None)

    def _index_at(self, time: float) -> int:
        return max(0, bisect_right(self._phases, time, key=attrgetter("since")) - 1)
