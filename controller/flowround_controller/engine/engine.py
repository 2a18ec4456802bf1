"""The engine's one door. Events go in through `handle`, and `advance` gives their effects."""

import math
from collections.abc import Iterator, Mapping

from flowround import wire
from flowround_controller.engine import events, tuning
from flowround_controller.engine.effects import (
    ChosenBy,
    Effects,
    EngineView,
    Origin,
    PortUse,
    RefusedError,
    RoundAccount,
    Served,
    UnknownHostError,
)
from flowround_controller.engine.flows.live import LiveFlows, holder_of
from flowround_controller.engine.flows.metered import MeteredFlows
from flowround_controller.engine.flows.model import Flow, Sender
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.flows.reported import ReportedFlows
from flowround_controller.engine.flows.requested import RequestedFlows
from flowround_controller.engine.flows.terms import Briefing
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.pipeline import Pipeline, SwitchEvent
from flowround_controller.engine.rounds.allocator import Allocator
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.topology.joining import Joining
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import Fabric, PortRef
from flowround_scheduler.online.promise import REVIEW_S

MAX_UNKNOWN_HOSTS = 256


class Engine:
    """Schedules a fabric's flows. It does no I/O, and one thread owns it.

    The owner calls `advance` after any event, or after several that came together, and again at
    the effects' `wake_at`. If the flows are `recorded`, senders are asked to time them in any mode.
    """

    def __init__(self, fabric: Fabric, *, recorded: bool = False) -> None:
        self._pipeline = pipeline = Pipeline(fabric)
        self._clock = RoundClock(fabric.round_s)
        self._capacities = capacities = Capacities(pipeline.network, fabric.round_s)
        planning = Planning(fabric.policy, fabric.objective)
        self._allocator = allocator = Allocator(planning, capacities, self._clock)
        self._briefing = Briefing(pipeline, capacities, recorded=recorded)
        self._flows = flows = LiveFlows(pipeline, capacities, allocator)
        self._observed = ObservedFlows(flows)
        self._joining = Joining(fabric)
        self._unknown_hosts: dict[str, float] = {}
        self._metered = MeteredFlows(flows)
        self._requested = RequestedFlows(flows, self._metered, self._observed)
        self._reported = ReportedFlows(
            flows, self._briefing, self._observed, self._metered, self._requested
        )
        self._hosts_moved = False
        self._now = self._round_began_at = self._review_at = 0.0
        self._follow_ports(0.0)

    def handle(self, event: events.Event, now: float) -> None:
        self._now, senders = now, self._reported.senders
        match event:
            case events.SenderSaid():
                self._hear_sender(senders[event.sender], event.message, now)
            case events.PlanSolved(plan, asked_at):
                self._allocator.adopt(plan, asked_at)
            case events.AllGranted(sender, flow_id, unsent):
                self._reported.stop_granting(senders[sender], flow_id, unsent, now)
            case events.Requested():
                self._requested.request(event, now)
            case events.Withdrawn(request_id):
                self._requested.withdraw(request_id, now)
            case events.SenderOpened(sender, client, marks):
                self._reported.open(Sender(sender, client, marks))
            case events.SenderClosed(sender):
                if port := self._port_of_agent(senders[sender]):
                    self._flows.reserves.forget(port)
                self._reported.close(senders[sender], now)
                self._joining.hear(sender, None, now)
            case events.Reconfigured(fabric):
                self._reconfigure(fabric, now)
            case events.StoodDown(leaving):
                self._drop_flows(now)
                if leaving:
                    self._pipeline.stand_down()
            case _:
                self._hear_switch(event, now)

    def advance(self, now: float, *, traced: bool = False) -> Effects:
        """Begins a round if one is due, allocates, and returns all that has changed. If `traced`,
        that includes the account of each round."""
        self._now, clock, allocator, flows = now, self._clock, self._allocator, self._flows
        account = None
        if self._joining.due_at <= now + tuning.EARLY_S:
            self._pipeline.configure(self._joining.fabric(now))
            self._follow_ports(now)
        if clock.is_due(now):
            account = self._close_round(now, traced)
            clock.advance(now)
            self._begin_round(now)
        for flow in allocator.allocate(now):
            flows.enforce(flow, now)
        has_work = flows.rules.has_work or self._reported.has_work or allocator.this_round
        clock.running = bool(allocator.is_busy or has_work or self._hosts_moved)
        wake_at = min(clock.ends_at, allocator.due_at) if clock.running else math.inf
        wake_at = min(wake_at, self._joining.due_at)
        effects = Effects(
            self._pipeline.take_updates(),
            dict(flows.notices),
            tuple(flows.ended),
            account,
            wake_at if wake_at < math.inf else None,
        )
        flows.notices.clear()
        flows.ended.clear()
        return effects

    # Questions

    @property
    def fabric(self) -> Fabric:
        return self._pipeline.fabric

    @property
    def network(self) -> Network:
        """The ports as they are now. A change makes a new `Network`."""
        return self._pipeline.network

    @property
    def wants_fresh_counts(self) -> bool:
        """Whether the switch holds a flow, or may soon have to. A sender that leaves its byte
        grants unused may know nothing of them."""
        if self._metered.progress or self._now < self._reported.watch_closely_until:
            return True
        return any(
            flow.sender and not flow.sender.marks and not flow.demand.share
            for flow in self._allocator.running
        )

    def is_metered(self, sender: int, flow_id: int) -> bool:
        """Whether the switch holds this flow in its sender's place."""
        flow = self._reported.senders[sender].flows.get(flow_id)
        return flow is not None and flow.is_metered

    @property
    def counted_by_agents(self) -> Mapping[str, int]:
        """The bytes that each service has sent from the hosts that have an agent."""
        return self._flows.reserves.sent

    def use_of(self, port: PortRef) -> PortUse | None:
        """None unless an agent measures the port."""
        return self._flows.reserves.use_of(port, self._now)

    def knows_host(self, ip: str) -> bool:
        return self._pipeline.port_of(ip) is not None

    def owes_heartbeats(self, sender: int) -> bool:
        return bool((known := self._reported.senders[sender]).flows or known.hello)

    @property
    def planning(self) -> Planning:
        """It has the questions for the solver. A reload that changes the policy replaces it."""
        return self._allocator.planning

    def view(self) -> EngineView:
        allocator, services = self._allocator, self._flows.services
        since = self._now - tuning.UNKNOWN_FOR_S
        recent = (host for host, at in self._unknown_hosts.items() if at > since)
        return EngineView(
            rounds=self._clock.rounds_run,
            late_rounds=self._clock.late_rounds,
            granted_bytes=round(allocator.granted_bytes),
            planned_bytes=round(allocator.planned_bytes),
            flows_without_a_rule=len(self._flows.rules.without_a_rule),
            unknown_hosts=[host for host in recent if not self.knows_host(host)],
            hosts_without_a_rate=self._joining.without_a_rate,
            unmatched_services=[each.name for each in services.all if each not in services.matched],
        )

    def flows(self) -> list[Flow]:
        """The flows under way, only to be read. Connections that just acknowledge are left out."""
        unlisted = self._observed.unlisted()
        return [flow for flow in self._flows.by_key.values() if flow not in unlisted]

    def running(self) -> list[Flow]:
        return list(self._allocator.running)

    def waiting(self) -> Iterator[Flow]:
        """The flows that wait for a rate, oldest first."""
        return (f for f in self._flows.by_key.values() if not f.pace and f in self._allocator)

    def chosen_by(self, flow: Flow) -> ChosenBy | None:
        """Why the flow has its rate, if it has one."""
        if not flow.rate:
            return None
        if self._allocator.is_alone(flow):
            return "alone"
        if flow.has_only_its_floor:
            return "floor"
        if self._allocator.planning.plans:
            return "lp" if flow.planned else "shortcut"
        return "policy"

    def take_progress(self, now: float) -> Iterator[tuple[Origin, int]]:
        """The bytes that each flow under way has sent since this was last asked."""
        for flow in self.flows():
            may_have_moved = flow.rate or flow.sent >= flow.tallied + 1
            if may_have_moved and flow.progress(now) > flow.tallied:
                before, flow.tallied = flow.tallied, flow.progress(now)
                labels, path = flow.placement.labels, flow.placement.paths[flow.path]
                yield (labels, path, flow.service_name, flow.is_scheduled), flow.tallied - before

    # Rounds

    def _close_round(self, now: float, traced: bool) -> RoundAccount | None:
        """A round lasts until the next begins, so one that ran late is longer."""
        allocator = self._allocator
        for flow in allocator.running if traced else ():
            allocator.count(flow, now)
        amounts, allocator.this_round = allocator.this_round or {}, {} if traced else None
        began_at, self._round_began_at = self._round_began_at, now
        served = [Served(*f.placement.labels, round(size), f.key) for f, size in amounts.items()]
        return RoundAccount(began_at, now - began_at, tuple(served)) if served else None

    def _begin_round(self, now: float) -> None:
        if self._hosts_moved:
            self._place_again(now)
        if now + tuning.EARLY_S >= self._review_at:
            self._review_at = now + max(
                REVIEW_S, 5 * tuning.REST_S_PER_FLOW * len(self._flows.by_key)
            )
            self._flows.services.review(now)
            self._allocator.review(now)
            self._flows.rules.review(now)
            self._reported.record_small_flows(now)
        self._allocator.begin_round()

    # Changes

    def _hear_sender(self, sender: Sender, message: wire.SenderMessage, now: float) -> None:
        try:
            self._reported.hear(sender, message, now)
        except UnknownHostError as unknown:
            self._unknown_hosts.pop(unknown.name, None)
            self._unknown_hosts[unknown.name] = now
            if len(self._unknown_hosts) > MAX_UNKNOWN_HOSTS:
                del self._unknown_hosts[next(iter(self._unknown_hosts))]
            raise
        if isinstance(message, wire.Hello):
            self._joining.hear(sender.number, message, now)
        elif isinstance(message, wire.Use) and (port := self._port_of_agent(sender)):
            self._flows.services.note_use(port, message, now)

    def _port_of_agent(self, sender: Sender) -> PortRef | None:
        address = sender.host and sender.host.address
        return self._pipeline.port_of(address) if address else None

    def _hear_switch(self, event: SwitchEvent, now: float) -> None:
        news = self._pipeline.handle(event, now)
        self._hosts_moved |= news.hosts_moved
        if news.ports_changed:
            self._follow_ports(now)
        if news.packet is not None:
            self._observed.see(news.packet, now)
        if news.counts is not None:
            self._read_counters(news.counts, now)

    def _read_counters(self, counts: tuple[RuleCount, ...], now: float) -> None:
        for count in counts:
            if (flow := self._flows.rules.by_tag.get(count.tag)) is None:
                continue
            if flow.sender:
                self._reported.police(flow, count, now)
            elif flow.is_metered:
                self._requested.count(flow, count, now)
            else:
                self._observed.count(flow, count, now)
        self._observed.expire(now)
        for flow in self._metered.gone_quiet(now):
            if flow.sender:
                self._flows.record(self._metered.close(flow))
                self._reported.evict(flow, RefusedError(410, "the switch saw the flow end"), now)
            else:
                self._requested.end(flow, "finished", now)

    def _reconfigure(self, fabric: Fabric, now: float) -> None:
        before, flows, planning = self.fabric, self._flows, None
        if any(
            getattr(fabric, k) != getattr(before, k) for k in ("policy", "objective", "round_s")
        ):
            planning = Planning(fabric.policy, fabric.objective)
        if fabric.observe is None:
            self._observed.expire(now, everything=True)
        self._joining.written = fabric
        self._pipeline.configure(self._joining.fabric(now))
        flows.rules.remove_lingering()
        self._follow_ports(now)
        new_classes = (fabric.classes, fabric.observe) != (before.classes, before.observe)
        changed = [
            flow
            for flow in flows.by_key.values()
            if planning
            or new_classes
            or holder_of(flow, fabric) != flow.holder
            or flows.services.find(flow) != flow.service
        ]
        with flows.changing(changed, now):
            for flow in changed:
                flow.rank = 0
            if planning:
                self._clock.change_length(fabric.round_s, now)
                self._allocator.start_afresh(planning)

    def _follow_ports(self, now: float) -> None:
        self._capacities.configure(self.network, self.fabric.round_s, self.fabric.services)
        self._flows.services.configure(self.fabric.services)
        self._allocator.follow_capacities()
        self._briefing.follow_fabric()
        for sender in self._reported.senders.values():
            self._reported.brief(sender)
        self._flows.places.forget()
        self._place_again(now)

    def _place_again(self, now: float) -> None:
        self._hosts_moved, flows = False, self._flows
        for flow in list(flows.by_key.values()):
            placement = flows.places.again(flow)
            if placement is None and flow.sender:
                flows.record(flow.record("cancelled", now))
                gone = RefusedError(410, "a port of this flow is no longer in the fabric")
                self._reported.evict(flow, gone, now)
            elif placement is None and flow.is_metered:
                self._requested.drop(flow.connection, now)
            elif placement is None:
                self._observed.end(flow, "cancelled", now)
            elif placement != flow.placement:
                with flows.changing([flow], now):
                    flow.placement, flow.rank = placement, 0

    def _drop_flows(self, now: float) -> None:
        self._observed.expire(now, everything=True)
        self._requested.drop_all(now)
        self._reported.record_small_flows(now, everything=True)
        for sender in self._reported.senders.values():
            self._reported.drop_flows(sender, now)
        self._flows.rules.remove_lingering()
