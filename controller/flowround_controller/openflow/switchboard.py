"""Matches each connection to one of the fabric's switches, and runs a session for it."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline.wanted import SwitchUpdate, WantedSwitch
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.roles import Roles
from flowround_controller.openflow.session import Session
from flowround_controller.openflow.statistics import SwitchGauges

log = logging.getLogger(__name__)

CHECK_EVERY_S = 0.2
# Open vSwitch waits up to 8 s between attempts to reconnect.
WAIT_FOR_ALL_SWITCHES_S = 10.0
MAX_BYSTANDERS = 64


class Switchboard:
    """A switch of the fabric is in `connected`, and has a session while we are its master.

    A switch that cannot be ours stays connected and untouched, as a bystander. It is taken on once
    a reload names it, or once the connection that has its datapath id ends.
    """

    def __init__(self, engine: Engine, settle: Callable[[], None], roles: Roles) -> None:
        self.roles = roles
        self.connected: dict[str, Channel] = {}
        self.sessions: dict[str, Session] = {}
        self.gauges: defaultdict[str, SwitchGauges] = defaultdict(SwitchGauges)
        self.bystanders: dict[Channel, str] = {}
        self.wanted: defaultdict[str, WantedSwitch] = defaultdict(WantedSwitch)
        self._engine, self._settle = engine, settle

    def apply(self, updates: Iterable[SwitchUpdate]) -> None:
        """Applies the engine's changes to the wanted state, and sends each switch its own."""
        for update in updates:
            self.wanted[update.switch].apply(update)
        for session in self.sessions.values():
            session.flush()

    async def serve(self, channel: Channel) -> None:
        while (name := await self._wait_for_a_name(channel)) is not None:
            self.connected[name] = channel
            as_master = partial(self._run_session, name, channel)
            try:
                await self.roles.attend(channel, as_master, partial(self._review, name, channel))
            finally:
                del self.connected[name]
                if channel.closed.is_set():
                    log.warning("Switch %s has disconnected.", name)
            log.warning("Switch %s is no longer in the fabric. It keeps its rules.", name)

    async def _run_session(self, name: str, channel: Channel) -> None:
        wanted, gauges = self.wanted[name], self.gauges[name]
        self.sessions[name] = Session(name, channel, self._engine, wanted, gauges, self._settle)
        try:
            await self.sessions[name].serve()
        finally:
            del self.sessions[name]
            gauges.used_bps = {}

    def _name_of(self, channel: Channel) -> str | None:
        switches = self._engine.fabric.openflow_switches
        return next((switch.name for switch in switches if switch.dpid == channel.id), None)

    def _objection(self, channel: Channel) -> str | None:
        name = self._name_of(channel)
        if name is None:
            return "the fabric file names no such switch. Add it there, and reload"
        if name in self.connected:
            rival = self.connected[name].address
            return f"switch {name}, at {rival}, has the same datapath id. Give each its own"
        return None

    async def _wait_for_a_name(self, channel: Channel) -> str | None:
        try:
            while objection := self._objection(channel):
                if self.bystanders.get(channel) != objection:
                    which = f"at {channel.address} with datapath id {channel.id:016x}"
                    log.warning("Left alone the switch %s: %s.", which, objection)
                self.bystanders[channel] = objection
                if len(self.bystanders) > MAX_BYSTANDERS:
                    return None
                await asyncio.sleep(CHECK_EVERY_S)
            return self._name_of(channel)
        finally:
            self.bystanders.pop(channel, None)

    def _review(self, name: str, channel: Channel) -> bool:
        """Follows the fabric before each heartbeat. Returns whether it still names the switch."""
        in_fabric = len(self._engine.fabric.openflow_switches)
        self.roles.leadership.switches_in_fabric = in_fabric
        if session := self.sessions.get(name):
            all_are_read = sum(each.ready for each in self.sessions.values()) == in_fabric
            if all_are_read or time.monotonic() > session.began_at + WAIT_FOR_ALL_SWITCHES_S:
                session.stop_sparing()
        return self._name_of(channel) == name
