"""Fits the pipeline to a switch: by what it says of itself, then by what it refuses.

A switch that refuses a burst is offered a smaller one, and one that refuses a meter goes without.
One that refuses a rule that forwarding needs is offered a simpler pipeline, and one whose NORMAL
action drops packets is given our own forwarding.
"""

import asyncio
import math
from collections.abc import Iterator

from os_ken.ofproto import ofproto_v1_3 as of

from flowround_controller.engine.pipeline import difference
from flowround_controller.engine.pipeline.difference import Holdings, SwitchSync
from flowround_controller.engine.pipeline.features import Features, Layout, lack_for_multi_table
from flowround_controller.engine.pipeline.meters import LARGEST_BURST_KBIT, smaller_burst
from flowround_controller.engine.pipeline.rules import NORMAL_PORT, Action, MeterName
from flowround_controller.engine.pipeline.wanted import WantedSwitch
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import Fabric, PipelineName
from flowround_controller.openflow import error_text, reading
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.encoding import packet_out
from flowround_controller.openflow.packets import probe_for

# An ARP request for an address that is reserved for documentation, so no host answers it.
TEST_FRAME = probe_for("192.0.2.1")
# Enough for that frame with its padding, a tag and a checksum, and too little for two.
ONE_FRAME_BYTES = 80
COUNTED_AFTER_S = 0.1
MAX_TRIED_PORTS = 8
GIVEN_UP: dict[PipelineName, str] = {
    "one-table": "It runs the one-table pipeline, whose ingress caps cover only floods",
    "grants": "It is scheduled by grants alone: no port is capped, and no sender is held back",
}


class Fitting:
    """What one switch has refused so far.

    Attributes:
        normal_forwards: Whether its NORMAL action was seen to work, or None if that is unknown.
        must_restart: A refusal has changed what the switch should be offered.
        must_clear: Our rules must go first, as they may fill the very table that is needed next.
    """

    def __init__(self, fabric: Fabric, features: Features, description: str) -> None:
        self.fabric, self.features, self.description = fabric, features, description
        self._is_open_vswitch = "Open vSwitch" in description
        # Open vSwitch needs no test, and would fail one if each port had a VLAN of its own.
        self.normal_forwards: bool | None = self._is_open_vswitch or None
        self._has_tried_normal = self._is_open_vswitch
        self.refusals: dict[PipelineName, str] = {}
        self.must_restart = self.must_clear = False
        self._refused_meters: set[MeterName | int] = set()
        self._max_holds = math.inf
        self._has_fitted: Layout | None = None

    @classmethod
    async def begin(cls, channel: Channel, fabric: Fabric) -> "Fitting":
        features = await reading.read_features(channel, fabric)
        return cls(fabric, features, await reading.read_description(channel))

    def sync_for(self, found: Holdings) -> SwitchSync:
        return SwitchSync(found, self._refused_meters, self._max_holds)

    def suits(self, fabric: Fabric) -> bool:
        """Whether what was learned still holds after a reload."""
        was = self.fabric
        asked = (fabric.pipeline, fabric.forwarding, fabric.first_table)
        return asked == (was.pipeline, was.forwarding, was.first_table)

    async def install(
        self, channel: Channel, changes: list[difference.Change], layout: Layout
    ) -> bool:
        """Lets packets in only once the later tables are in. Returns whether all went well."""
        self.must_restart = self.must_clear = False
        live = (n for n, change in enumerate(changes) if _affects_traffic(change, layout))
        entry = next(live, len(changes))
        for stage in (changes[:entry], changes[entry:]):
            if stage and not self.must_restart:
                channel.send_changes(stage)
                await channel.barrier()
        if not self.must_restart and (ports := self.ports_to_try_normal_on(channel, layout)):
            self._has_tried_normal = True
            self.normal_forwards = await _normal_forwards(channel, ports)
            if self.normal_forwards is False and self.fabric.forwarding is None:
                self.features, self.must_restart = self.features._replace(has_normal=False), True
        self._has_fitted = None if self.must_restart else layout
        return not self.must_restart

    def ports_to_try_normal_on(self, channel: Channel, layout: Layout) -> list[int]:
        """Empty unless that test is due. It takes two ports that are up to forward anything."""
        if self._has_tried_normal or not layout.uses_normal:
            return []
        up = [n for n, port in channel.ports.items() if port.up and n <= of.OFPP_MAX]
        return up[:MAX_TRIED_PORTS] if len(up) > 1 else []

    def learn(
        self, change: difference.Change | None, cause: error_text.Cause, sync: SwitchSync
    ) -> None:
        """Adapts to a refusal. A rule that fails after an earlier refusal teaches nothing."""
        features, setup = self.features, sync.setup
        assert setup is not None
        match change:
            case difference.PutMeter(number, meter):
                if cause.may_be_the_burst() and (burst := smaller_burst(meter)):
                    burst = min(burst, features.max_burst_kbit)
                    self.features = features._replace(max_burst_kbit=burst)
                elif number in sync.hold_ids.values():
                    self._max_holds = max(0, min(self._max_holds, len(sync.hold_ids)) - 1)
                else:
                    names = {cap_id: name for name, cap_id in sync.meter_ids.items()}
                    self._refused_meters.add(names.get(number, number))
                self.must_restart = True
            case difference.PutRule(rule) if rule.key in setup.base and not self.must_restart:
                names_normal = Action("output", NORMAL_PORT) in rule.actions
                if names_normal and cause.is_about_a_port() and not self.fabric.forwarding:
                    self.features = features._replace(has_normal=False)
                else:
                    self.must_clear = True
                    # If it has fitted before, the rules of hosts and flows may have taken the room.
                    if setup.layout != self._has_fitted:
                        refusal = f"{error_text.describe(change)}: {cause}"
                        self.refusals[setup.layout.pipeline] = refusal
                        self.features = features._replace(refused=frozenset(self.refusals))
                self.must_restart = True

    def can_forward(self, layout: Layout, held: Holdings) -> bool:
        """With none of our rules, a switch needs rules of its own. Where the file asks for grants
        alone, a switch other than Open vSwitch is trusted to forward outside OpenFlow."""
        if layout.has_rules:
            return not (layout.uses_normal and self.normal_forwards is False)
        has_own_rules = any(key[0] == 0 for key in held.foreign_rules)
        if self.fabric.pipeline == "grants":
            return has_own_rules or not self._is_open_vswitch
        return has_own_rules and self.fabric.pipeline is None

    def shortfalls(self, sync: SwitchSync, wanted: WantedSwitch) -> Iterator[str]:
        """What the switch cannot do of what the fabric asks, and what follows from that."""
        assert wanted.setup is not None
        layout, meters = wanted.setup.layout, wanted.setup.meters
        yield from self._pipeline_shortfalls(layout, sync.held)
        if meters.keys() - sync.meter_ids.keys():
            has = f"only {len(sync.meter_ids)}" if sync.meter_ids else "no"
            yield f"has {has} meters for the {len(meters)} caps of its ports: some are not capped."
        if layout.has_rules and self.fabric.mode != "watch" and not sync.can_hold:
            yield (
                "has no meter to spare for flows, so it holds none back. Grants still schedule "
                "the senders that obey them."
            )
        if sync.meter_ids and self.features.max_burst_kbit < LARGEST_BURST_KBIT:
            yield (
                f"takes bursts of only about {self.features.max_burst_kbit:,} kbit. The caps hold, "
                "but plain TCP may get much less than a cap that is below the wire's speed."
            )
        if clashes := wanted.rules.keys() & sync.held.foreign_rules:
            yield (
                f"has {len(clashes)} foreign rules with the table, priority and match of ours. "
                "They are left alone, so some traffic may bypass flowround."
            )

    def _pipeline_shortfalls(self, layout: Layout, held: Holdings) -> Iterator[str]:
        fabric, pipeline = self.fabric, layout.pipeline
        reasons = [f"refused {what}" for what in self.refusals.values()]
        if fabric.pipeline is None and (lack := lack_for_multi_table(fabric, self.features)):
            reasons.insert(0, f"cannot hold the multi-table pipeline, as {lack}")
        if fabric.pipeline == "grants" and not self.can_forward(layout, held):
            yield (
                "has no rule in table 0, and with `pipeline: grants` flowround writes none, so "
                "nothing is forwarded. Choose another pipeline, or run: "
                "ovs-ofctl -O OpenFlow13 add-flow BRIDGE priority=0,actions=NORMAL"
            )
        elif pipeline == "grants" and not self.can_forward(layout, held):
            yield (
                f"{', and '.join(reasons)}. It holds none of our rules. Make room for them, or let "
                "it forward by itself and set `pipeline: grants`."
            )
        elif reasons:
            yield f"{', and '.join(reasons)}. {GIVEN_UP[pipeline]}."
        if pipeline == "grants":
            return
        if fabric.observe and pipeline != "multi-table":
            yield "observes no flows, since only the multi-table pipeline can."
        if self.normal_forwards is False:
            cure = "Set `forwarding: own`" if layout.uses_normal else "flowround forwards instead"
            yield f"accepts the NORMAL action, but drops the packets. {cure}."
        elif fabric.forwarding is None and not self.features.has_normal:
            yield "has no NORMAL action, so flowround forwards by its own rules."
        if layout.first_table and not any(key[0] == 0 for key in held.foreign_rules):
            yield (
                f"has no rule in table 0, so no packet reaches our table {layout.first_table} "
                "until another application sends it there."
            )


def port_shortfalls(
    switch: str, fabric: Fabric, network: Network, layout: Layout, queues: dict[int, set[int]]
) -> Iterator[str]:
    if absent := [ref.key for ref in network.absent if ref.switch == switch]:
        yield f"has no port {', '.join(absent)}, which the fabric file lists."
    if not layout.has_rules:
        return
    up = (ref for ref in network.on(switch) if ref not in network.down)
    if keys := ", ".join(ref.key for ref in up if ref not in network.ports):
        could_loop = fabric.is_openflow_mesh and layout.forwarding.kind == "own"
        fate = "carry nothing, as they could close a loop" if could_loop else "are not capped"
        yield f"has ports that the fabric file leaves out, which {fate}: {keys}"
    if (classes := fabric.classes) and classes.kind == "queues":
        needed = set(classes.classes)
        bare = [
            ref.key
            for ref in network.on(switch)
            if ref in network.ports
            and any(needed - queues.get(number, set()) for number in network.members[ref])
        ]
        if bare:
            yield (
                f"lacks the queues {sorted(needed)} on port {', '.join(bare)}, so no flow can be "
                "given priority there. Make them with `flowround queues`, or use DSCP marks."
            )


def _affects_traffic(change: difference.Change, layout: Layout) -> bool:
    if isinstance(change, difference.PutRule):
        return change.rule.table == layout.first_table
    return isinstance(change, difference.DeleteRule | difference.DeleteMeter)


async def _normal_forwards(channel: Channel, ports: list[int]) -> bool | None:
    """Hands NORMAL a broadcast from each port, and looks whether any port sends something.

    If none does, a frame is sent straight out of one port. The answer is False only if that frame
    alone is counted, and None if the counters are too slow to tell.
    """
    if await _bytes_sent(channel, [(port, of.OFPP_NORMAL) for port in ports]):
        return True
    sent = await _bytes_sent(channel, [(of.OFPP_CONTROLLER, ports[0])])
    return False if 0 < sent <= ONE_FRAME_BYTES else None


async def _bytes_sent(channel: Channel, ways: list[tuple[int, int]]) -> int:
    before = await reading.read_port_bytes(channel)
    for in_port, out_port in ways:
        channel.send_msg(packet_out(TEST_FRAME, [out_port], in_port))
    await asyncio.sleep(COUNTED_AFTER_S)
    after = await reading.read_port_bytes(channel)
    return sum(after[port][1] - before[port][1] for port in after.keys() & before.keys())
