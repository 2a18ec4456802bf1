"""The running controller: it gives the engine the time, and carries out what the engine decides."""

import asyncio
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from flowround import wire
from flowround_controller.engine import events
from flowround_controller.engine.effects import (
    EndedFlow,
    OverloadedError,
    RefusedError,
    RoundAccount,
    UnknownHostError,
)
from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline.pipeline import HostSought
from flowround_controller.engine.pipeline.wanted import SwitchUpdate
from flowround_controller.fabric.model import Fabric
from flowround_controller.host_search import HostSearch, Search
from flowround_controller.openflow.roles import Roles
from flowround_controller.openflow.switchboard import Switchboard
from flowround_controller.solver.process import Solver

MAX_SENDERS = 8_192
# Decisions may take this share of the time, and this much more in a burst. Past that, events gather
# and are decided together, so that the sockets are still read and rounds start on time.
DECIDING_SHARE = 0.3
DECIDING_BURST_S = 0.003
# The controller lags when the events that it handles are older than LAG_S. It sheds load only after
# lagging for SHED_AFTER_S, so that one burst or stall turns no flow away.
LAG_S, SHED_AFTER_S = 0.01, 0.15


class Outlet(Protocol):
    """Where a sender's notices go. Neither call may block."""

    def tell(self, notices: Sequence[wire.Notice]) -> None: ...
    def hang_up(self) -> None: ...


class Sender:
    """One client's or agent's way to the engine. One that `marks` sets its own classes."""

    def __init__(
        self, controller: "Controller", client: str, outlet: Outlet, *, marks: bool = False
    ) -> None:
        self.controller, self.number = controller, next(controller.sender_numbers)
        controller.outlets[self.number] = outlet
        controller.handle(events.SenderOpened(self.number, client, marks))

    def say(self, message: wire.SenderMessage) -> None:
        """Raises `RefusedError`, and then nothing has changed."""
        self.controller.handle(events.SenderSaid(self.number, message))

    def close(self) -> None:
        """Cancels the sender's flows."""
        self.controller.handle(events.SenderClosed(self.number))
        del self.controller.outlets[self.number]

    async def find_and_declare(self, asked: wire.Declare) -> None:
        """Like `say`, but first looks for a host that has not been seen."""
        await self.controller.find_hosts_for(asked, lambda: self.say(asked))


class Controller:
    """Runs the engine on the event loop, for the API, the switches and the solver.

    Listeners in `on_ended` get each flow that ends, and those in `on_round_end` each round that
    served a flow. Those in `on_decided` get each decision's updates before the switches do.
    """

    def __init__(self, fabric: Fabric, *, recorded: bool = False) -> None:
        self.engine = Engine(fabric, recorded=recorded)
        self.roles = Roles(self._stand_by, has_election=fabric.election is not None)
        self.switchboard = Switchboard(self.engine, self.settle_soon, self.roles)
        self.solver = Solver(self.engine)
        self.solver.on_solved.append(lambda _: self.settle_soon())
        self.on_ended: list[Callable[[EndedFlow], None]] = []
        self.on_round_end: list[Callable[[RoundAccount], None]] = []
        self.on_decided: list[Callable[[Sequence[SwitchUpdate]], None]] = []
        self.started_at = time.monotonic()
        self.turned_away_flows = 0
        self._loop = asyncio.get_running_loop()
        self.outlets: dict[int, Outlet] = {}
        self.sender_numbers = itertools.count(1)
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at: float | None = None
        self._rested_at = 0.0
        self._unsettled_since = self._lagging_since = self._lagged_at = 0.0
        self.hosts = HostSearch(lambda ip: self.handle(HostSought(ip)), self.engine.knows_host)
        self.settle()

    def handle(self, event: events.Event) -> None:
        self.engine.handle(event, time.monotonic())
        self.settle_soon()

    async def find_hosts_for(self, asked: wire.Declaration, begin: Callable[[], None]) -> None:
        """Calls `begin`, and again once a host that it did not know has been found."""
        for _ in (asked.src, asked.dst):
            try:
                return begin()
            except UnknownHostError as unknown:
                search = self.search_for(unknown.name, asked)
                if search is None or not await self.hosts.find(search):
                    raise
        return begin()

    def require_room_for_a_sender(self) -> None:
        if self.roles.role != "active":
            raise RefusedError(503, "this controller is a standby: ask the active one")
        if len(self.outlets) >= MAX_SENDERS:
            raise RefusedError(429, f"the controller has its limit of {MAX_SENDERS} senders")

    def require_time_for_a_flow(self, arrived_at: float) -> None:
        """Under overload, existing flows come first, and a new one goes as plain TCP."""
        now = time.monotonic()
        if now - (min(arrived_at, self._unsettled_since) if self._soon else arrived_at) > LAG_S:
            if now - self._lagged_at > SHED_AFTER_S:
                self._lagging_since = now
            self._lagged_at = now
            if now - self._lagging_since > SHED_AFTER_S:
                raise OverloadedError

    def search_for(self, name: str, asked: wire.Declaration) -> Search | None:
        """Only a switch can find a host."""
        return self.hosts.search_for(name, asked) if self.switchboard.sessions else None

    def reconfigure(self, fabric: Fabric) -> None:
        self.handle(events.Reconfigured(fabric))
        self.solver.wake()
        self.settle()

    def _stand_by(self) -> None:
        """A standby has no flows. It hangs up on the senders, which then find the active one."""
        self.handle(events.StoodDown(leaving=False))
        for outlet in set(self.outlets.values()):
            outlet.hang_up()

    def stand_down(self) -> None:
        self.handle(events.StoodDown(leaving=True))
        self.settle()

    def settle_soon(self) -> None:
        """Events that arrive together are carried out together."""
        if self._soon is None:
            self._unsettled_since = now = time.monotonic()
            self._soon = self._loop.call_later(max(0.0, self._rested_at - now), self.settle)

    def settle(self) -> None:
        """Brings the engine up to the present, and carries out its effects."""
        if self._soon is not None:
            self._soon.cancel()
            self._soon = None
        began_at = time.monotonic()
        effects = self.engine.advance(began_at, traced=bool(self.on_round_end))
        self._wake(effects.wake_at)
        for on_decided in self.on_decided:
            on_decided(effects.switch_updates)
        self.switchboard.apply(effects.switch_updates)
        for sender, notices in effects.notices.items():
            if outlet := self.outlets.get(sender):
                outlet.tell(notices)
        if self.engine.planning.may_ask:
            self.solver.wake()
        if effects.round:
            for on_round_end in self.on_round_end:
                on_round_end(effects.round)
        for flow in effects.ended:
            for on_ended in self.on_ended:
                on_ended(flow)
        earned_s = (time.monotonic() - began_at) / DECIDING_SHARE
        rested_at = max(self._rested_at, began_at - DECIDING_BURST_S / DECIDING_SHARE) + earned_s
        self._rested_at = min(rested_at, time.monotonic() + self.engine.fabric.round_s / 2)

    def _wake(self, at: float | None) -> None:
        if at != self._wake_at and self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if at is not None and self._timer is None:
            self._timer = self._loop.call_later(max(0.0, at - time.monotonic()), self._on_timer)
        self._wake_at = at

    def _on_timer(self) -> None:
        self._timer = None
        self.settle()
