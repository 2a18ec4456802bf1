"""The running controller: it gives the engine the time, and carries out what the engine decides."""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

from flowround.wire import Declaration
from flowround_controller.engine.declared import canonical_ip
from flowround_controller.engine.flows import (
    EndedFlow,
    LiveFlow,
    RefusedError,
    Sender,
    UnknownHostError,
)
from flowround_controller.engine.packets import probe_for
from flowround_controller.engine.rounds import RoundEngine
from flowround_controller.fabric.model import Fabric
from flowround_controller.openflow.switchboard import Switchboard
from flowround_controller.solver.process import Solver

PROBE_WAITS_S = (0.005, 0.02, 0.1, 0.375)
MAX_SEARCHES = 64


class Outlet(Protocol):
    """Where a sender's news goes. Neither call may block."""

    def grant(self, flows: list[LiveFlow]) -> None: ...
    def refuse(self, flow_id: int | None, refusal: RefusedError) -> None: ...


class Controller:
    """`on_ended` hear of each flow that ends. `on_round_end` see the engine before each round."""

    def __init__(self, fabric: Fabric) -> None:
        self.engine = RoundEngine(fabric)
        self.switchboard = Switchboard(self.engine, self.settle_soon)
        self.solver = Solver(self.engine)
        self.outlets: dict[Sender, Outlet] = {}
        self.on_ended: list[Callable[[EndedFlow], None]] = []
        self.on_round_end: list[Callable[[RoundEngine], None]] = []
        self.started_at = time.monotonic()
        self._loop = asyncio.get_running_loop()
        self._settling = self._rules_due = False
        self._timer: asyncio.TimerHandle | None = None
        self._searches: dict[str, asyncio.Task[None]] = {}

    def declare(self, sender: Sender, flow_id: int, asked: Declaration) -> LiveFlow:
        """Its rule can wait for the next round, since a flow with no rule passes freely."""
        flow = self.engine.declare(sender, flow_id, asked, time.monotonic())
        self.settle_soon(rules_can_wait=True)
        if flow.remaining:
            self.solver.wake()
        return flow

    async def find_and_declare(self, sender: Sender, flow_id: int, asked: Declaration) -> LiveFlow:
        """Like `declare`, but first probes for a host that has not been seen."""
        for _ in (asked.src, asked.dst):
            try:
                return self.declare(sender, flow_id, asked)
            except UnknownHostError as unknown:
                if not await self._find(unknown.name):
                    raise
        return self.declare(sender, flow_id, asked)

    def report(self, flow: LiveFlow, delivered: int) -> None:
        self.engine.declared.report(flow, delivered, time.monotonic())

    def end(self, flow: LiveFlow, outcome: str) -> None:
        self.engine.declared.end(flow, outcome, time.monotonic())
        self.settle_soon(rules_can_wait=True)

    def reconfigure(self, fabric: Fabric) -> None:
        self.engine.reconfigure(fabric, time.monotonic())
        self._stop_timer()
        self.solver.wake()
        self.settle()

    def stand_down(self) -> None:
        self._end_round()
        self.engine.stand_down(time.monotonic())
        self.settle()
        self._stop_timer()

    def settle_soon(self, *, rules_can_wait: bool = False) -> None:
        """Events that arrive together are carried out together."""
        self._rules_due |= not rules_can_wait
        if not self._settling:
            self._settling = True
            self._loop.call_soon(self._carry_out)

    def settle(self) -> None:
        self._rules_due = True
        self._carry_out()

    def _carry_out(self) -> None:
        """Rules go out before the grants that rely on them."""
        if self._rules_due or self.engine.next_round_at is None:
            self.switchboard.flush()
        self._settling = self._rules_due = False
        self._tell_senders()
        ended, self.engine.roster.ended = self.engine.roster.ended, []
        for flow in ended:
            for listener in self.on_ended:
                listener(flow)
        due_at = self.engine.next_round_at
        if due_at is not None and self._timer is None:
            self._timer = self._loop.call_later(max(0, due_at - time.monotonic()), self._tick)

    def _tick(self) -> None:
        self._timer = None
        try:
            if self.engine.clock.is_due(now := time.monotonic()):
                self._end_round()
                self.engine.tick(now)
                self.solver.wake()
        finally:
            self.settle()

    def _end_round(self) -> None:
        for listener in self.on_round_end:
            listener(self.engine)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _tell_senders(self) -> None:
        granting, roster = self.engine.granting, self.engine.roster
        news, granting.news = granting.news, {}
        by_sender: dict[Sender | None, list[LiveFlow]] = {}
        for flow in news.values():
            if not flow.ended:
                by_sender.setdefault(flow.sender, []).append(flow)
        for sender, flows in by_sender.items():
            if sender in self.outlets:
                self.outlets[sender].grant(flows)
        evicted, roster.evicted = roster.evicted, []
        for flow, refusal in evicted:
            if flow.sender in self.outlets:
                self.outlets[flow.sender].refuse(flow.id, refusal)

    async def _find(self, name: str) -> bool:
        ip = canonical_ip(name)
        if ip is None or not self.switchboard.sessions:
            return False
        if ip not in self._searches:
            if len(self._searches) >= MAX_SEARCHES:
                raise RefusedError(429, "too many hosts are being looked for: try again shortly")
            self._searches[ip] = asyncio.create_task(self._probe(ip))
        await asyncio.shield(self._searches[ip])
        return self.engine.topology.hosts.port_of(ip) is not None

    async def _probe(self, ip: str) -> None:
        try:
            for wait_s in PROBE_WAITS_S:
                self.switchboard.send_to_hosts(probe_for(ip))
                await asyncio.sleep(wait_s)
                if self.engine.topology.hosts.port_of(ip) is not None:
                    return
        finally:
            del self._searches[ip]
