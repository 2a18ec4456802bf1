"""One switch while it is ours: read it, keep it as wanted, and pass on what it says."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline.difference import Change, PutMeter, PutRule, SwitchSync
from flowround_controller.engine.pipeline.pipeline import (
    PacketIn,
    PortsReported,
    RulesCounted,
    RulesFound,
)
from flowround_controller.engine.pipeline.rules import Table, match
from flowround_controller.engine.pipeline.wanted import GATE, WantedSwitch
from flowround_controller.openflow import reading
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.encoding import packet_out
from flowround_controller.openflow.gauges import SwitchGauges
from flowround_controller.openflow.shortfalls import meter_shortfalls, port_shortfalls
from flowround_controller.openflow.wording import describe
from flowround_controller.throttle import Throttle

log = logging.getLogger(__name__)

# Counters catch a declared sender that overruns, and are all that is known of an observed flow.
COUNT_EVERY_S = 0.1
OBSERVED_COUNT_EVERY_S = 0.04
COUNT_S_PER_RULE = 0.0005
GATE_REFRESH_S = 0.5
GAUGES_EVERY_S = 1.0
RETRY_REFUSED_S = 10.0
LOG_SAME_ERROR_EVERY_S = 10.0


class Session:
    """`settle` tells the controller that the engine has had an event."""

    def __init__(
        self,
        name: str,
        channel: Channel,
        engine: Engine,
        wanted: WantedSwitch,
        gauges: SwitchGauges,
        settle: Callable[[], None],
    ) -> None:
        self.name, self.channel = name, channel
        self.ready = False
        self.warnings: list[str] = []
        self.sync: SwitchSync | None = None
        self._engine, self._gauges, self._settle = engine, gauges, settle
        self._wanted = wanted
        self._queues: dict[int, set[int]] = {}
        self._reread_at = 0.0
        self._packet_ins = Throttle()
        self._logged_at: dict[str, float] = {}
        self._changed_at = 0.0

    async def serve(self) -> None:
        self.channel.events = self
        # On its own, so that a slow reading of counters cannot let the gate lapse.
        gatekeeper = asyncio.create_task(self._keep_gate_open())
        try:
            await self._keep_counting()
        finally:
            gatekeeper.cancel()
            self.channel.events = None
            self._wanted.changed = None

    def flush(self) -> None:
        """While the switch is not reading, changes wait in the wanted state, where they merge."""
        touched = self._wanted.changed
        if self.sync is None or not self.channel.writable or touched == set():
            return
        if changes := self.sync.changes(self._wanted):
            self._changed_at = time.monotonic()
            self.channel.send_changes(changes)
        if touched is None:
            self._warn_of_shortfalls(self.sync)

    def send_to_hosts(self, frame: bytes) -> None:
        network = self._engine.network
        ports = [ref for ref in network.on(self.name) if network.faces_hosts(ref)]
        if self.channel.writable:
            self.channel.send_msg(packet_out(frame, [network.numbers[ref] for ref in ports]))

    def stop_sparing(self) -> None:
        if self.sync is not None:
            self.sync.stop_sparing(self._wanted)

    def wants_packet_in(self) -> bool:
        """The switch's own meter does this better, where there is one."""
        return self._packet_ins.allows(self._engine.fabric.limits.packet_ins_per_s)

    def packet_in(self, port: int, table: int, frame: bytes) -> None:
        self._gauges.packet_ins += 1
        self._engine.handle(PacketIn(self.name, port, table, frame), time.monotonic())
        self._settle()

    def ports_changed(self) -> None:
        self._engine.handle(
            PortsReported(self.name, reading.ports_of(self.channel)), time.monotonic()
        )
        self._settle()

    def rule_removed(self, table: int, priority: int, fields: dict[str, Any]) -> None:
        if self.sync and (table, priority, match(**fields)) in self.sync.held.rules:
            self._reread_at = 0.0

    def refused(self, change: Change | None, cause: str) -> None:
        self._gauges.errors += 1
        now = self._gauges.last_error_at = time.monotonic()
        if now >= self._logged_at.get(cause, 0) + LOG_SAME_ERROR_EVERY_S:
            self._logged_at[cause] = now
            self._gauges.last_error = f"refused {describe(change)}: {cause}"
            log.error("Switch %s %s.%s", self.name, self._gauges.last_error, outcome_of(change))
        if self.sync is None:
            return
        if isinstance(change, PutMeter):
            self.sync.meter_refused(change.id, self._wanted)
            self._settle()
        elif isinstance(change, PutRule) and change.rule.table != Table.FLOW:
            # A rule that fell with its meter has been sent again already, without it.
            still_missing = self.sync.held.rules.get(change.rule.key) == change.rule
            if still_missing:
                self._reread_at = min(self._reread_at, now + RETRY_REFUSED_S)

    def can_write(self) -> None:
        self._settle()

    async def _read_switch(self) -> None:
        """Keeps what is right, and sends the difference."""
        self.sync, self._wanted.changed, self._reread_at = None, None, float("inf")
        found = await reading.read_holdings(self.channel)
        self.ports_changed()
        self._engine.handle(RulesFound(self.name, tuple(found.rules.values())), time.monotonic())
        self._settle()
        self._queues = await reading.read_queues(self.channel)
        self.sync, self._wanted.changed = SwitchSync(found), None
        self.flush()
        await self.channel.barrier()
        if not self.ready:
            self.ready = True
            log.info("Switch %s is ready, from %s.", self.name, self.channel.address)
        self._settle()

    async def _keep_counting(self) -> None:
        gauged_at = 0.0
        while True:
            if time.monotonic() >= self._reread_at:
                await self._read_switch()
            flows = any(rule.tag for rule in self._wanted.rules.values())
            if self._wanted.flow_rules:
                # On Open vSwitch any rule change also brings the counters up to date.
                if flows and time.monotonic() - self._changed_at > self._count_every_s():
                    self._refresh_gate()
                counts = await reading.read_rule_counts(self.channel) if flows else []
                self._engine.handle(RulesCounted(tuple(counts)), time.monotonic())
                self._settle()
            if self.sync and time.monotonic() - gauged_at >= GAUGES_EVERY_S:
                gauged_at = time.monotonic()
                await self._gauges.read(self.channel, self.sync.meter_ids)
            await asyncio.sleep(self._count_every_s())

    def _count_every_s(self) -> float:
        every_s = OBSERVED_COUNT_EVERY_S if self._engine.fabric.observe else COUNT_EVERY_S
        return max(every_s, self._wanted.flow_rules * COUNT_S_PER_RULE)

    async def _keep_gate_open(self) -> None:
        while True:
            await asyncio.sleep(GATE_REFRESH_S)
            self._refresh_gate()

    def _refresh_gate(self) -> None:
        if self.sync and GATE.key in self.sync.held.rules and self.channel.writable:
            self.channel.send_changes([PutRule(GATE)])

    def _warn_of_shortfalls(self, sync: SwitchSync) -> None:
        fabric, network = self._engine.fabric, self._engine.network
        warnings = [
            *meter_shortfalls(sync, self._wanted),
            *port_shortfalls(self.name, fabric, network, self._queues),
        ]
        for warning in warnings:
            if warning not in self.warnings:
                log.warning("Switch %s %s", self.name, warning)
        self.warnings = warnings


def outcome_of(change: Change | None) -> str:
    if not isinstance(change, PutRule):
        return ""
    if change.rule.table == Table.FLOW:
        return " Such flows keep their grants, but the switch does not enforce them."
    return " The rule will be tried again, and its traffic falls to a more general one meanwhile."
