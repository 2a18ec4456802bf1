"""Which connection is which of the fabric's switches."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable

from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline.rules import Table
from flowround_controller.engine.pipeline.wanted import SwitchUpdate, WantedSwitch
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.gauges import SwitchGauges
from flowround_controller.openflow.session import Session

log = logging.getLogger(__name__)

CHECK_EVERY_S = 0.2
# Open vSwitch waits up to 8 s between attempts to reconnect.
WAIT_FOR_ALL_SWITCHES_S = 10.0
MAX_BYSTANDERS = 64


class Switchboard:
    """A switch that cannot be ours stays connected and untouched, as a bystander.

    It is taken on once a reload names it, or once the connection that has its datapath id ends.
    """

    def __init__(self, engine: Engine, settle: Callable[[], None]) -> None:
        self.sessions: dict[str, Session] = {}
        self.gauges: defaultdict[str, SwitchGauges] = defaultdict(SwitchGauges)
        self.bystanders: dict[Channel, str] = {}
        self._wanted: defaultdict[str, WantedSwitch] = defaultdict(WantedSwitch)
        self._engine, self._settle = engine, settle

    def apply(self, updates: Iterable[SwitchUpdate]) -> None:
        """Takes up the engine's changes, and sends each switch all that it is still owed."""
        for update in updates:
            self._wanted[update.switch].apply(update)
        for session in self.sessions.values():
            session.flush()

    def send_to_hosts(self, frame: bytes) -> None:
        for session in self.sessions.values():
            session.send_to_hosts(frame)

    async def serve(self, channel: Channel) -> None:
        while (name := await self._wait_for_a_name(channel)) is not None:
            session = Session(
                name, channel, self._engine, self._wanted[name], self.gauges[name], self._settle
            )
            self.sessions[name] = session
            serving = asyncio.create_task(session.serve())
            try:
                await self._while_named(session, serving)
            finally:
                serving.cancel()
                del self.sessions[name]
                self.gauges[name].used_bps = {}
                if channel.closed.is_set():
                    log.warning("Switch %s has disconnected.", name)
                await asyncio.wait([serving])

    def _name_of(self, channel: Channel) -> str | None:
        switches = self._engine.fabric.switches
        return next((switch.name for switch in switches if switch.dpid == channel.id), None)

    def _objection(self, channel: Channel) -> str | None:
        name = self._name_of(channel)
        if name is None:
            return "the fabric file names no such switch. Add it there, and reload"
        if name in self.sessions:
            rival = self.sessions[name].channel.address
            return f"switch {name}, at {rival}, has the same datapath id. Give each its own"
        if channel.tables < len(Table):
            return f"it has {channel.tables} tables, and flowround needs {len(Table)}"
        return None

    async def _wait_for_a_name(self, channel: Channel) -> str | None:
        try:
            while objection := self._objection(channel):
                if self.bystanders.get(channel) != objection:
                    log.warning(
                        "Left alone the switch at %s with datapath id %016x: %s.",
                        channel.address,
                        channel.id,
                        objection,
                    )
                self.bystanders[channel] = objection
                if len(self.bystanders) > MAX_BYSTANDERS:
                    return None
                await asyncio.sleep(CHECK_EVERY_S)
            return self._name_of(channel)
        finally:
            self.bystanders.pop(channel, None)

    async def _while_named(self, session: Session, serving: asyncio.Task[None]) -> None:
        give_up_at = time.monotonic() + WAIT_FOR_ALL_SWITCHES_S
        while self._name_of(session.channel) == session.name:
            await asyncio.wait([serving], timeout=CHECK_EVERY_S)
            if serving.done():
                serving.result()
            ready = sum(other.ready for other in self.sessions.values())
            if ready == len(self._engine.fabric.switches) or time.monotonic() > give_up_at:
                session.stop_sparing()
                session.flush()
        log.warning("Switch %s is no longer in the fabric. It keeps its rules.", session.name)
