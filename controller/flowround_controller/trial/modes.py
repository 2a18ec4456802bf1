"""Keeps the engine in the mode that the fabric file asks for, period by period in a trial."""

import asyncio
import logging
import math
import time

from flowround.units import format_duration
from flowround_controller.controller import Controller
from flowround_controller.fabric.model import Fabric
from flowround_controller.trial.periods import Timeline

log = logging.getLogger(__name__)


class Modes:
    """`fabric` is as the file has it. The engine gets a copy that says `watch` while it watches."""

    def __init__(self, controller: Controller) -> None:
        self.timeline = Timeline(controller.engine.fabric, time.monotonic(), time.time())
        self._controller = controller
        self._timer: asyncio.TimerHandle | None = None
        self._follow(self.fabric)
        if self.fabric.mode != "schedule":
            log.info(_purpose(self.fabric))

    @property
    def fabric(self) -> Fabric:
        return self.timeline.fabric

    def reconfigure(self, fabric: Fabric) -> None:
        """Raises, with nothing changed, if the engine refuses the fabric."""
        before = self.fabric
        try:
            self._follow(fabric)
        except Exception:
            self._follow(before)
            raise
        if (fabric.mode, fabric.trial) != (before.mode, before.trial):
            log.info(_purpose(fabric))

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _follow(self, fabric: Fabric) -> None:
        self.stop()
        timeline = self.timeline
        timeline.follow(fabric, time.monotonic())
        if timeline.next_change_at < math.inf:
            wait_s = max(0.001, timeline.next_change_at - time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._follow, fabric)
        if timeline.in_force != self._controller.engine.fabric:
            self._controller.reconfigure(timeline.in_force)


def _purpose(fabric: Fabric) -> str:
    if fabric.mode == "trial":
        period = format_duration(fabric.trial.period_s)
        return f"A trial: scheduling and watching take turns, in random periods of {period}."
    if fabric.mode == "watch":
        return "Watching only: no flow is capped, held, marked or paced."
    return "Scheduling."
