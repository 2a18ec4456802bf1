"""`flowround probe`: what each switch can do, and how fast. It leaves the switch as it was."""

import asyncio
import statistics
import time
from dataclasses import dataclass

from flowround_controller.engine.pipeline.difference import Change, DeleteRule, PutRule
from flowround_controller.engine.pipeline.meters import meters_of
from flowround_controller.engine.pipeline.rules import Rule, Table
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import Fabric
from flowround_controller.listening import address_of
from flowround_controller.openflow import reading
from flowround_controller.openflow.channel import Channel
from flowround_controller.openflow.manager import OpenFlowServer
from flowround_scheduler.errors import FlowroundError

REPEATS = 15
# The trial rules match addresses reserved for documentation, and lapse if the probe is killed.
TRIAL_HOSTS = ("192.0.2.1", "192.0.2.2")
TRIAL_TIMEOUT_S = 5
ROUND_CHOICES_MS = (5, 10, 20, 50, 100, 200, 500, 1000)
# A switch should spend at most this share of a round on the round's rules.
BUSY_SHARE = 0.5


@dataclass(frozen=True)
class Findings:
    """`round_of_rules_ms` is the time to install one rule for each port, all at once.

    The times are medians, up to the barrier's reply. They are None if the switch refused the rules.
    """

    dpid: int
    description: str
    versions: list[str]
    tables: int
    tables_needed: int
    meters: int
    meters_needed: int
    queues: dict[str, list[int]]
    ports: int
    rule_install_ms: float | None
    round_of_rules_ms: float | None
    advised_round_ms: float | None
    refusal: str | None


class Refusals:
    """Of all that a switch may say, the probe listens only for errors."""

    cause: str | None = None

    def refused(self, change: Change | None, cause: str) -> None:
        self.cause = cause

    def wants_packet_in(self) -> bool:
        return False

    def _ignore(self, *_: object, **__: object) -> None:
        pass

    packet_in = ports_changed = rule_removed = can_write = _ignore


async def probe_switches(fabric: Fabric, wait_s: float) -> dict[str, Findings]:
    """Waits for the fabric's switches to connect. Returns those that did, or raises if none."""
    names = {switch.dpid: switch.name for switch in fabric.switches}
    found: dict[str, Findings] = {}
    strangers: set[int] = set()
    one_at_a_time, complete = asyncio.Lock(), asyncio.Event()

    async def examine(channel: Channel) -> None:
        if (name := names.get(channel.id)) is None:
            strangers.add(channel.id)
        elif name not in found:
            async with one_at_a_time:
                found[name] = await _examine(channel, name, fabric)
            if len(found) == len(names):
                complete.set()
        await channel.closed.wait()

    server = OpenFlowServer(examine)
    await server.start(fabric.openflow)
    waiting = asyncio.create_task(complete.wait())
    await asyncio.wait([waiting], timeout=wait_s)
    async with one_at_a_time:
        waiting.cancel()
        await server.stop()
    if not found:
        others = ", ".join(f"{dpid:016x}" for dpid in sorted(strangers))
        cure = f"These datapath ids did: {others}" if others else "Set it as their controller"
        raise FlowroundError(
            f"No switch of the fabric connected to {address_of(fabric.openflow)} "
            f"in {wait_s:g} s. {cure}."
        )
    return found


async def _examine(channel: Channel, name: str, fabric: Fabric) -> Findings:
    refusals = channel.events = Refusals()
    network = Network(fabric, {name: reading.ports_of(channel)})
    ports = sum(ref in network.ports for ref in network.on(name))
    one_ms, all_ms = await _install_ms(channel, 1), await _install_ms(channel, max(1, ports))
    fitting = (choice for choice in ROUND_CHOICES_MS if all_ms <= choice * BUSY_SHARE)
    queues = await reading.read_queues(channel)
    return Findings(
        dpid=channel.id,
        description=await reading.read_description(channel),
        versions=[f"1.{version - 1}" for version in sorted(channel.versions)],
        tables=channel.tables,
        tables_needed=len(Table),
        meters=await reading.read_max_meters(channel),
        meters_needed=len(meters_of(name, network, fabric.round_s)),
        queues={str(port): sorted(ids) for port, ids in sorted(queues.items())},
        ports=ports,
        rule_install_ms=None if refusals.cause else one_ms,
        round_of_rules_ms=None if refusals.cause else all_ms,
        advised_round_ms=None if refusals.cause else next(fitting, all_ms / BUSY_SHARE),
        refusal=refusals.cause,
    )


async def _install_ms(channel: Channel, count: int) -> float:
    table = min(Table.FLOW, channel.tables - 1)
    rules = [
        Rule(table, 1, Connection(*TRIAL_HOSTS, "udp", 9, port).match(), timeout_s=TRIAL_TIMEOUT_S)
        for port in range(1, count + 1)
    ]
    times_s = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        try:
            channel.send_changes([PutRule(rule) for rule in rules])
            await channel.barrier()
            times_s.append(time.perf_counter() - began)
        finally:
            channel.send_changes([DeleteRule(rule.key) for rule in rules])
        await channel.barrier()
    return statistics.median(times_s) * 1000
