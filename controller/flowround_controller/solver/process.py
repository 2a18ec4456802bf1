"""Keeps a solver process running, and brings its plans to the engine."""

import asyncio
import logging
import os
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowround.programs import python_module
from flowround_controller.engine.engine import Engine
from flowround_controller.engine.events import PlanSolved
from flowround_controller.solver import worker

log = logging.getLogger(__name__)

SLOW_AFTER_S = 1.0
GIVE_UP_AFTER_S = 30.0
RETRY_AFTER_S = 1.0


class Solver:
    """`on_solved` are called with the seconds that each plan took."""

    def __init__(self, engine: Engine) -> None:
        self.solves = 0
        self.failures = 0
        self.last_solve_s: float | None = None
        self.last_error: str | None = None
        self.pid: int | None = None
        self.on_solved: list[Callable[[float], None]] = []
        self._engine = engine
        self._wake = asyncio.Event()
        self._phase = "starting"
        self._asked_at: float | None = None

    @property
    def state(self) -> str:
        """One of unused, starting, ok, slow and failing."""
        waited_s = 0.0 if self._asked_at is None else time.monotonic() - self._asked_at
        if self._phase == "ok" and max(waited_s, self.last_solve_s or 0) > SLOW_AFTER_S:
            return "slow"
        return self._phase

    def wake(self) -> None:
        """There may be a new question, or a new policy."""
        self._wake.set()

    async def run(self) -> None:
        while True:
            try:
                await self._serve()
            except (asyncio.IncompleteReadError, ConnectionError, RuntimeError):
                cause = f"its process ended, or was ended after {GIVE_UP_AFTER_S:.0f} s"
                await self._back_off(cause)
            except Exception as error:
                await self._back_off(f"{type(error).__name__}: {error}")

    async def _serve(self) -> None:
        """Serves the present policy, until a reload replaces it."""
        planning = self._engine.planning
        if (planner := planning.planner()) is None:
            self._phase = "unused"
            while self._engine.planning is planning:
                await self._woken()
            return
        self._phase = "failing" if self._phase == "failing" else "starting"
        # In a session of its own, Ctrl-C does not reach it. It ends when its input does.
        process = await asyncio.create_subprocess_exec(
            *python_module(worker.__name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,
        )
        self.pid = process.pid
        try:
            await self._ask(process, planner)
            self._phase = "failing" if self._phase == "failing" else "ok"
            while self._engine.planning is planning:
                asked_at = time.monotonic()
                question = planning.request()
                if question is None:
                    await self._woken()
                    continue
                plan, error = await self._ask(process, question)
                if self._engine.planning is not planning:
                    return
                if error is None:
                    self._engine.handle(PlanSolved(plan, asked_at), time.monotonic())
                    self._solved(time.monotonic() - asked_at)
                else:
                    await self._back_off(error)
        finally:
            self.pid = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    async def _woken(self) -> None:
        self._wake.clear()
        await self._wake.wait()

    async def _ask(self, process: asyncio.subprocess.Process, question: Any) -> Any:
        assert process.stdin is not None
        assert process.stdout is not None
        self._asked_at = time.monotonic()
        alarm = asyncio.create_task(_end_when_stuck(process))
        try:
            process.stdin.write(worker.framed(question))
            (length,) = worker.LENGTH.unpack(await process.stdout.readexactly(worker.LENGTH.size))
            return pickle.loads(await process.stdout.readexactly(length))
        finally:
            alarm.cancel()
            self._asked_at = None

    def _solved(self, took_s: float) -> None:
        if self._phase == "failing":
            log.info("The solver works again.")
        if took_s > SLOW_AFTER_S >= (self.last_solve_s or 0):
            log.warning("A plan took %.1f s. Newer flows go by a shortcut meanwhile.", took_s)
        self._phase, self.last_solve_s = "ok", took_s
        self.solves += 1
        for listener in self.on_solved:
            listener(took_s)

    async def _back_off(self, cause: str) -> None:
        if self._phase != "failing":
            log.error("The solver failed (%s). Rounds go on by a shortcut, without the LP.", cause)
        self._phase, self.last_error = "failing", cause
        self.failures += 1
        await asyncio.sleep(RETRY_AFTER_S)


async def _end_when_stuck(process: asyncio.subprocess.Process) -> None:
    """A solver that only waits for a core is not stuck, and a new one would wait as long."""
    _, began_with_s = _processor_use(process.pid)
    while True:
        await asyncio.sleep(GIVE_UP_AFTER_S)
        wants_a_core, used_s = _processor_use(process.pid)
        if not wants_a_core or used_s - began_with_s > GIVE_UP_AFTER_S / 2:
            break
    with suppress(ProcessLookupError):
        process.kill()


def _processor_use(pid: int) -> tuple[bool, float]:
    """Whether the process is ready to run, and the processor seconds that it has had."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return False, 0.0
    state, user_ticks, system_ticks = fields[0], int(fields[11]), int(fields[12])
    return state == "R", (user_ticks + system_ticks) / os.sysconf("SC_CLK_TCK")
