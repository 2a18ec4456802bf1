"""`flowround probe`: what each switch can do, and how fast. It leaves the switch as it was."""

import asyncio
import statistics
import time
from dataclasses import dataclass

from flowround_controller.engine.pipeline import difference, pipeline
from flowround_controller.engine.pipeline.forwarding import FlowRule
from flowround_controller.engine.pipeline.meters import Hold, caps_of
from flowround_controller.engine.pipeline.rules import Rule, match
from flowround_controller.engine.pipeline.wanted import Setup, WantedSwitch
from flowround_controller.engine.topology.packets import Connection, Frame
from flowround_controller.fabric.model import TABLES_USED, Fabric
from flowround_controller.openflow import reading
from flowround_controller.openflow.app_manager import OpenFlowServer
from flowround_controller.openflow.channel import Channel, SwitchEvents
from flowround_controller.openflow.error_text import Cause, describe
from flowround_controller.openflow.pipeline_fitting import Fitting, port_shortfalls
from flowround_controller.openflow.roles import become_an_equal, wait_at_most
from flowround_scheduler.errors import FlowroundError

REPEATS = 15
# The trial rules match addresses reserved for documentation, and lapse if the probe is killed.
TRIAL_HOSTS = ("192.0.2.1", "192.0.2.2")
TRIAL_MAC = "00:00:5e:00:53:01"
TRIAL_TIMEOUT_S = 5
ROUND_CHOICES_MS = (5, 10, 20, 50, 100, 200, 500, 1000)
# A switch should spend at most this share of a round on the round's rules.
BUSY_SHARE = 0.5


@dataclass(frozen=True)
class Findings:
    """`round_of_rules_ms` is the time to install one rule for each port, all at once.

    The times are medians, up to the barrier's reply. They are None if the switch refused the rules.
    `pipeline` is the one that `run` would use, or None if the switch cannot forward with any.
    `unverified` is what the probe had to take on trust.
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
    pipeline: str | None
    forwarding: str | None
    warnings: list[str]
    unverified: list[str]


class Trial(SwitchEvents):
    """Offers a switch the real pipeline, as `run` would, and takes it out again.

    It only adds: a rule or meter that the switch holds already has shown that it fits.
    `model` stands in for the engine, and works out what the switch should hold.
    """

    def __init__(self, channel: Channel, name: str, fitting: Fitting) -> None:
        self.model = pipeline.Pipeline(fitting.fabric)
        self.wanted = WantedSwitch()
        self.refusal: str | None = None
        self._channel, self._name, self._fitting = channel, name, fitting
        self._offer: difference.SwitchSync | None = None

    async def run(self) -> tuple[difference.SwitchSync, Setup]:
        channel, fitting = self._channel, self._fitting
        self.model.handle(pipeline.PortsReported(self._name, channel.ports), 0)
        while True:
            found = await reading.read_holdings(channel)
            held, setup = set(found.rules), self._want()
            self._offer = offer = fitting.sync_for(found)
            self.refusal = None
            added: list[difference.Change] = []
            removals: list[difference.Change] = []
            for change in offer.changes(self.wanted):
                match change:
                    case difference.PutRule(rule) if rule.key not in held:
                        added.append(difference.PutRule(rule._replace(timeout_s=TRIAL_TIMEOUT_S)))
                        removals.append(difference.DeleteRule(rule.key))
                    case difference.PutMeter(difference.PACKET_IN_METER_ID):
                        continue
                    case difference.PutMeter(number, is_new=True):
                        added.append(change)
                        removals.append(difference.DeleteMeter(number))
                    case difference.Barrier():
                        added.append(change)
            try:
                fits = await fitting.install(channel, added, setup.layout)
            finally:
                self._offer = None
                channel.send_changes(removals[::-1])
            await channel.barrier()
            if fits:
                return offer, setup

    def _want(self) -> Setup:
        """The switch's rules with one host learned, and one flow held."""
        model, name = self.model, self._name
        model.handle(pipeline.SwitchRead(name, self._fitting.features, ()), 0)
        network = model.network
        for port in [ref for ref in network.on(name) if network.faces_hosts(ref)][:1]:
            claim = Frame(TRIAL_MAC, TRIAL_MAC, src_ip=TRIAL_HOSTS[1])
            table = model.fabric.first_table
            model.handle(pipeline.PacketIn(name, network.active[port], table, claim), 0)
            connection = Connection(*TRIAL_HOSTS, "tcp", 9, 9)
            model.put_flow_rule(FlowRule(connection, 1, port, port, (), Hold(10_000, 0), 1))
        for update in model.take_updates():
            if update.switch == name:
                self.wanted.apply(update)
        assert self.wanted.setup is not None
        return self.wanted.setup

    def refused(self, change: difference.Change | None, cause: Cause) -> None:
        if self._offer:
            self._fitting.learn(change, cause, self._offer)
        if isinstance(change, difference.PutRule):
            self.refusal = self.refusal or f"{describe(change)}: {cause}"

    def wants_packet_in(self) -> bool:
        return False


async def probe_switches(fabric: Fabric, wait_s: float) -> dict[str, Findings]:
    """Waits for the fabric's switches to connect. Returns those that did, or raises if none."""
    names = {switch.dpid: switch.name for switch in fabric.openflow_switches}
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
    await wait_at_most(complete, wait_s)
    async with one_at_a_time:
        await server.stop()
    if not found:
        others = ", ".join(f"{dpid:016x}" for dpid in sorted(strangers))
        cure = f"These datapath ids did: {others}" if others else "Set it as their controller"
        raise FlowroundError(
            f"No switch of the fabric connected to {fabric.openflow.address} "
            f"in {wait_s:g} s. {cure}."
        )
    return found


async def _examine(channel: Channel, name: str, fabric: Fabric) -> Findings:
    await become_an_equal(channel)
    fitting = await Fitting.begin(channel, fabric)
    trial = channel.events = Trial(channel, name, fitting)
    sync, setup = await trial.run()
    layout, network = setup.layout, trial.model.network
    ports = sum(ref in network.ports for ref in network.on(name))
    one_ms = all_ms = advised_ms = None
    if layout.has_rules and trial.refusal is None:
        times_ms = [await _install_ms(channel, layout.flow_table, n) for n in (1, max(1, ports))]
        if trial.refusal is None:
            one_ms, all_ms = times_ms
            long_enough = (ms for ms in ROUND_CHOICES_MS if times_ms[1] <= ms * BUSY_SHARE)
            advised_ms = next(long_enough, all_ms / BUSY_SHARE)
    queues = await reading.read_queues(channel)
    if layout.has_rules:
        unverified = ["that packets follow the rules, and that meters drop at their rates"]
    else:
        unverified = ["that the switch forwards by itself"]
        trial.refusal = trial.refusal or next(iter(fitting.refusals.values()), None)
    if layout.uses_normal and fitting.normal_forwards is None:
        unverified.append("that the NORMAL action forwards packets")
    return Findings(
        dpid=channel.id,
        description=fitting.description,
        versions=[f"1.{version - 1}" for version in sorted(channel.versions)],
        tables=channel.tables,
        tables_needed=fabric.first_table + TABLES_USED[fabric.pipeline or "multi-table"],
        meters=sync.held.max_meters,
        meters_needed=len(caps_of(name, network)),
        queues={str(port): sorted(ids) for port, ids in sorted(queues.items())},
        ports=ports,
        rule_install_ms=one_ms,
        round_of_rules_ms=all_ms,
        advised_round_ms=advised_ms,
        refusal=trial.refusal,
        pipeline=layout.pipeline if fitting.can_forward(layout, sync.held) else None,
        forwarding=layout.forwarding.kind if layout.has_rules else None,
        unverified=unverified,
        warnings=[
            *fitting.shortfalls(sync, trial.wanted),
            *port_shortfalls(name, fabric, network, layout, queues),
        ],
    )


async def _install_ms(channel: Channel, table: int, count: int) -> float:
    connections = (Connection(*TRIAL_HOSTS, "udp", 9, port) for port in range(1, count + 1))
    rules = [Rule(table, 1, match(**c.fields()), timeout_s=TRIAL_TIMEOUT_S) for c in connections]
    times_s = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        try:
            channel.send_changes([difference.PutRule(rule) for rule in rules])
            await channel.barrier()
            times_s.append(time.perf_counter() - began)
        finally:
            channel.send_changes([difference.DeleteRule(rule.key) for rule in rules])
        await channel.barrier()
    return statistics.median(times_s) * 1000
