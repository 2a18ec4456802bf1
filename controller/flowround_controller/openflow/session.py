"""One switch while we are its master: installs its rules, and tells the engine its events."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from itertools import islice
from typing import Any

from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline import difference, pipeline
from flowround_controller.engine.pipeline.features import Layout
from flowround_controller.engine.pipeline.rules import LEASE_S, RuleKey
from flowround_controller.engine.pipeline.wanted import Setup, WantedSwitch
from flowround_controller.openflow import reading
from flowround_controller.openflow.channel import Channel, SwitchEvents
from flowround_controller.openflow.encoding import packet_out
from flowround_controller.openflow.error_text import Cause, describe
from flowround_controller.openflow.packets import probe_for, read_frame
from flowround_controller.openflow.pipeline_fitting import Fitting, port_shortfalls
from flowround_controller.openflow.statistics import SwitchGauges
from flowround_controller.token_bucket import Throttle

log = logging.getLogger(__name__)

# Counters show a sender that ignores its rate, and are all that is known of a flow with no sender.
COUNT_EVERY_S = 0.1
FRESH_COUNT_EVERY_S = 0.035
COUNT_S_PER_RULE = 0.0005
# Open vSwitch brings its rules' counters up to date within this long of any rule change.
REFRESH_S = 0.006
# Each rule change makes Open vSwitch check its whole cache, so leases are renewed seldom.
RENEW_EVERY_S = 0.4 * LEASE_S
GAUGES_EVERY_S = 1.0
# The engine mutes ports and remembers connections for less than this after a packet-in.
PACKET_IN_TIMERS_S = 10.0
RETRY_REFUSED_S = 10.0
AWAIT_OWN_RULES_S = 1.0
LOG_SAME_ERROR_EVERY_S = 60.0
# `flowround attach` needs a fraction of this. Past it, nobody is coming, and traffic must flow.
AWAIT_GUARD_RULES_S = 5.0
LOOK_EVERY_S = 0.1
# What `status` shows in place of `Session.describe`, while a switch has no session.
NOT_OURS: dict[str, Any] = {
    "ready": False,
    "pipeline": None,
    "forwarding": None,
    "rules": 0,
    "refused_rules": 0,
    "meters": 0,
    "warnings": [],
}


class Session(SwitchEvents):
    """Keeps one switch as the engine wants it. `settle` is called after each event for it.

    The switch is `ready` while it holds every rule that forwarding needs.
    """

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
        self.ready, self.began_at = False, time.monotonic()
        self._engine, self._wanted, self._gauges, self._settle = engine, wanted, gauges, settle
        self._fitting: Fitting  # It is set before the first rule is sent.
        self._sync = difference.SwitchSync(difference.Holdings(0))
        # A new layout counts only once the switch has confirmed all its rules.
        self._installed: Layout | None = None
        self._in_sync = False
        self._warnings: list[str] = []
        self._queues: dict[int, set[int]] = {}
        self._reread_at = 0.0
        self._wanted_is_known = asyncio.Event()
        self._packet_ins = Throttle()
        self._logged_at: dict[Cause, float] = {}
        self._packet_in_at = -math.inf

    def describe(self) -> dict[str, Any]:
        """What the switch holds, for `status`."""
        sync, in_use = self._sync, self._installed if self.ready else None
        return {
            "ready": self.ready,
            "pipeline": in_use.pipeline if in_use else None,
            "forwarding": in_use.forwarding.kind if in_use and in_use.has_rules else None,
            "rules": len(sync.held.rules) - len(sync.refused),
            "refused_rules": len(sync.refused),
            "meters": len(sync.meter_ids),
            "warnings": self._warnings,
        }

    async def serve(self) -> None:
        self.channel.events = self
        # On its own, so that a slow reading of counters cannot let a lease lapse.
        renewing = asyncio.create_task(self._keep_renewing())
        try:
            if self._engine.fabric.first_table == 0:
                await self._wait_for_guard_rules()
            await self._keep_counting()
        finally:
            renewing.cancel()
            self.channel.events = SwitchEvents()
            self._wanted.changed = None

    def flush(self) -> None:
        """Sends what has changed. While the switch lags, changes merge in the wanted state."""
        wanted, sync = self._wanted, self._sync
        if wanted.setup is None:
            return
        self._wanted_is_known.set()
        if not self.channel.writable:
            return
        while wanted.probes:
            ip, vlan, ports = wanted.probes.pop()
            self.channel.send_msg(packet_out(probe_for(ip, vlan), ports))
        is_complete, has_new_setup = wanted.changed is None, wanted.setup is not sync.setup
        if not self._in_sync or not (is_complete or has_new_setup or wanted.changed):
            return
        same_layout = wanted.setup.layout == self._installed
        if is_complete and not (same_layout and self._fitting.suits(self._engine.fabric)):
            self._start_over()
            return
        if changes := sync.changes(wanted):
            self.channel.send_changes(changes)
        if is_complete or has_new_setup:
            self._warn_of_shortfalls()

    def stop_sparing(self) -> None:
        self._sync.stop_sparing(self._wanted)
        self.flush()

    # What the channel reports.

    def wants_packet_in(self) -> bool:
        """Limits their rate, for a switch that has no meter to do so."""
        return self._packet_ins.allows(self._engine.fabric.limits.packet_ins_per_s)

    def packet_in(self, port: int, table: int, frame: bytes) -> None:
        self._gauges.packet_ins += 1
        self._packet_in_at = time.monotonic()
        if headers := read_frame(frame):
            self._tell(pipeline.PacketIn(self.name, port, table, headers))

    def ports_changed(self) -> None:
        self._tell(pipeline.PortsReported(self.name, self.channel.ports))
        layout = self._installed
        if self._in_sync and layout and self._fitting.ports_to_try_normal_on(self.channel, layout):
            self._reread_at = 0.0

    def rule_removed(self, key: RuleKey) -> None:
        if key in self._sync.held.rules:
            self._reread_at = 0.0

    def refused(self, change: difference.Change | None, cause: Cause) -> None:
        self._gauges.errors += 1
        now = self._gauges.last_error_at = time.monotonic()
        if not self._sync.setup:
            return
        follows_another = self._fitting.must_restart and isinstance(change, difference.PutRule)
        if not follows_another and now >= self._logged_at.get(cause, -math.inf):
            self._logged_at[cause] = now + LOG_SAME_ERROR_EVERY_S
            self._gauges.last_error = f"refused {describe(change)}: {cause}"
            outcome = _outcome_of(change, self._sync.setup)
            log.error("Switch %s %s.%s", self.name, self._gauges.last_error, outcome)
        self._fitting.learn(change, cause, self._sync)
        if isinstance(change, difference.PutRule):
            self._sync.rule_refused(change.rule)
            if not change.rule.is_of_one_flow:
                self._reread_at = min(self._reread_at, now + RETRY_REFUSED_S)
        if self._fitting.must_restart:
            self._start_over()

    def can_write(self) -> None:
        self._settle()

    def _tell(self, event: pipeline.SwitchEvent) -> None:
        self._engine.handle(event, time.monotonic())
        self._settle()

    def _start_over(self) -> None:
        self._in_sync, self._reread_at = False, 0.0

    async def _take_over(self) -> None:
        """Keeps what is right, and sends the difference, until the switch refuses nothing vital."""
        self._in_sync = False
        fabric, before = self._engine.fabric, self._installed
        if before is None or not before.has_rules or not self._fitting.suits(fabric):
            self._fitting = await Fitting.begin(self.channel, fabric)
        self._queues = await reading.read_queues(self.channel)
        while (layout := await self._install(self._fitting)) is None:
            pass
        self._installed, was_ready = layout, self.ready
        self.ready, self._in_sync = self._fitting.can_forward(layout, self._sync.held), True
        if not layout.has_rules and fabric.pipeline != "grants":
            self._reread_at = time.monotonic() + RETRY_REFUSED_S
        elif not layout.has_rules and not self.ready:
            self._reread_at = time.monotonic() + AWAIT_OWN_RULES_S
        self._warn_of_shortfalls()
        if self.ready and not was_ready:
            log.info("Switch %s is ready, from %s.", self.name, self.channel.address)
        self._settle()

    async def _install(self, fitting: Fitting) -> Layout | None:
        """Returns the layout that went in, or None if the switch must be offered another."""
        found = await reading.read_holdings(self.channel)
        if fitting.must_clear:
            # Forget the rules first, or their removal would look like somebody else's doing.
            self._sync = difference.SwitchSync(difference.Holdings(0))
            self.channel.send_changes([difference.DeleteRule(key) for key in found.rules])
            found.rules.clear()
            await self.channel.barrier()
        self._reread_at, self._wanted.setup = math.inf, None
        self._wanted_is_known.clear()
        self.ports_changed()
        self._tell(pipeline.SwitchRead(self.name, fitting.features, tuple(found.rules.values())))
        await self._wanted_is_known.wait()
        setup: Setup | None = self._wanted.setup
        assert setup is not None
        self._sync, self._wanted.changed = fitting.sync_for(found), None
        fits = await fitting.install(self.channel, self._sync.changes(self._wanted), setup.layout)
        return setup.layout if fits else None

    async def _wait_for_guard_rules(self) -> None:
        """Keeps our forwarding out of a switch that has lost the operator's rules, for a while.

        An operator's drop rules work by outranking ours in table 0. A restart of Open vSwitch takes
        both away. If ours came back first, they would forward what the operator blocks.
        """
        before = 0
        while self._gauges.had_guard_rules:
            total, ours, _ = await reading.count_rules_in_table_0(self.channel)
            if ours or 0 < total == before:
                return
            if time.monotonic() > self.began_at + AWAIT_GUARD_RULES_S:
                log.warning(
                    "Switch %s has lost the rules that stood ahead of flowround's, so what they "
                    "blocked now passes. Load them again, or run `flowround attach`.",
                    self.name,
                )
                return
            before = total
            await asyncio.sleep(LOOK_EVERY_S)

    async def _keep_counting(self) -> None:
        gauged_at = 0.0
        while True:
            if time.monotonic() >= self._reread_at:
                await self._take_over()
            if self._wanted.flow_rules and self._installed:
                await self._read_counts(self._installed.flow_table)
            elif time.monotonic() < self._packet_in_at + PACKET_IN_TIMERS_S:
                self._tell(pipeline.RulesCounted(()))
            if time.monotonic() - gauged_at >= GAUGES_EVERY_S:
                gauged_at = time.monotonic()
                network = self._engine.network
                ports = [network.members[ref] for ref in network.on(self.name)]
                await self._gauges.read(self.channel, self._sync.meter_ids, ports)
            every_s = FRESH_COUNT_EVERY_S if self._needs_fresh_counts() else COUNT_EVERY_S
            await asyncio.sleep(max(every_s, self._wanted.flow_rules * COUNT_S_PER_RULE))

    async def _read_counts(self, table: int) -> None:
        """Tells the engine the flows' counters, and deletes the hold meters that are unused."""
        sync, unused = self._sync, self._sync.unused_holds()
        if self._needs_fresh_counts() and self._in_sync and self.channel.writable:
            # Writing a rule again changes nothing, but makes the switch refresh its counters.
            held = reversed(sync.held.rules.values())
            taken = (rule for rule in held if rule.is_of_one_flow and rule.key not in sync.refused)
            self.channel.send_changes([difference.PutRule(rule) for rule in islice(taken, 1)])
            await asyncio.sleep(REFRESH_S)
        matched, holds = await reading.read_rule_counts(self.channel, table), dict(sync.hold_ids)
        meters = await reading.read_meter_counts(self.channel) if holds else {}
        if self._in_sync and (deletes := sync.free_holds(unused, self._wanted)):
            self.channel.send_changes(deletes)
        metered = {hold: meters[number] for hold, number in holds.items() if number in meters}
        counts = self._gauges.flows.update(matched, metered)
        self._gauges.flows.forget(holds.keys() - sync.hold_ids.keys())
        self._tell(pipeline.RulesCounted(counts))

    def _needs_fresh_counts(self) -> bool:
        """Flows that are observed, or held by the switch, are planned by their counters."""
        in_full = self._installed is not None and self._installed.pipeline == "multi-table"
        observes = in_full and self._engine.fabric.observe is not None
        return observes or self._engine.wants_fresh_counts

    async def _keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(RENEW_EVERY_S)
            if self._in_sync and self._sync.leases and self.channel.writable:
                self.channel.send_changes(
                    [difference.PutRule(rule) for rule in self._sync.leases.values()]
                )

    def _warn_of_shortfalls(self) -> None:
        if not self._wanted.setup:
            return
        fabric, network = self._engine.fabric, self._engine.network
        self._fitting.fabric = fabric
        warnings = [
            *self._fitting.shortfalls(self._sync, self._wanted),
            *port_shortfalls(self.name, fabric, network, self._wanted.setup.layout, self._queues),
        ]
        if problem := self.channel.role_problem:
            warnings.append(
                f"{problem}. flowround goes on as an equal, so the switch cannot keep a second "
                "controller out."
            )
        for warning in warnings:
            if warning not in self._warnings:
                log.warning("Switch %s %s", self.name, warning)
        self._warnings = warnings


def _outcome_of(change: difference.Change | None, setup: Setup) -> str:
    if isinstance(change, difference.PutMeter):
        return " A smaller burst is tried, or else the switch goes without that meter."
    if not isinstance(change, difference.PutRule) or change.rule.key in setup.base:
        return ""
    if change.rule.is_of_one_flow:
        return " Such flows keep their grants, but the switch does not enforce them."
    return " The rule will be tried again, and its traffic falls to a more general one meanwhile."
