"""The engine's one door. Each event is a call with the time, and `advance` gives the effects."""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

from flowround import wire
from flowround_controller.engine.effects import (
    Effects,
    EngineView,
    FlowView,
    GroupView,
    Outcome,
    RefusedError,
    RoundAccount,
    Served,
)
from flowround_controller.engine.flows.declared import DeclaredFlows
from flowround_controller.engine.flows.live_backlog import LiveFlows
from flowround_controller.engine.flows.model import DeclaredFlow, Flow, ObservedFlow, State
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.pipeline.pipeline import Pipeline, RuleCount, SwitchEvent
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import EARLY_S, RoundClock
from flowround_controller.engine.rounds.grants import Grants
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.rounds.rule_timing import RuleTiming
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import Fabric

# This often, a round looks at the rules that can wait and at senders that may have stalled, and
# asks the policy even if nothing has happened.
REVIEW_EVERY_S = 0.05


class Engine:
    """It does no I/O, and one thread owns it.

    The owner calls `advance` after any event, or after several that came together, and again at
    the effects' `wake_at`. Senders are known by the numbers that `open_sender` gives them.
    """

    def __init__(self, fabric: Fabric) -> None:
        self._pipeline = pipeline = Pipeline(fabric)
        self._clock = RoundClock(fabric.round_s)
        self._capacities = Capacities(pipeline.network, fabric.round_s)
        self._flows = flows = LiveFlows(pipeline, self._capacities, self._clock)
        self._rules = rules = RuleTiming(pipeline)
        self._grants = Grants(flows, self._capacities, self._clock, rules)
        self._observed = ObservedFlows(flows, rules)
        self._declared = DeclaredFlows(flows, self._observed, self._grants, rules, pipeline)
        self._declared.follow_fabric(self._capacities.slowest_rate)
        self._planning = Planning(fabric.policy, fabric.objective)
        self._rounds: list[RoundAccount] = []
        self._hosts_moved = self._flows_want_turns = False
        self._reviewed_at = 0.0

    @property
    def fabric(self) -> Fabric:
        return self._pipeline.fabric

    @property
    def network(self) -> Network:
        """The ports as they are now. A change makes a new `Network`."""
        return self._pipeline.network

    # Time

    def advance(self, now: float) -> Effects:
        """Begins a round if one is due, gives out the turns, and returns all that has changed."""
        clock, grants = self._clock, self._grants
        if self._flows.changed or grants.served:
            self._start_clock(now)
        if clock.running:
            due_at = min(now, grants.next_end_at)
            round_is_due = clock.is_due(now)
            if round_is_due:
                self._begin_round(now)
                due_at = clock.began_at
            if self._flows.changed or grants.next_end_at <= now + EARLY_S:
                since = max(due_at, clock.began_at)
                self._flows_want_turns = grants.decide(self._planning, since, now)
                self._declared.note_turns(now)
            if round_is_due:
                busy = self._flows_want_turns or grants.turns or grants.served
                clock.running = bool(busy or self._rules.has_work)
        return self._take_effects()

    # Senders

    def open_sender(self, client: str, *, takes_rates: bool = False) -> int:
        return self._declared.open_sender(client, takes_rates).number

    def close_sender(self, sender: int, now: float) -> None:
        """Cancels the sender's flows."""
        self._declared.close_sender(self._declared.senders[sender], now)

    def has_flows(self, sender: int) -> bool:
        return bool(self._declared.senders[sender].flows)

    def declare(self, sender: int, flow_id: int, asked: wire.Declaration, now: float) -> None:
        """Raises `RefusedError`, as do the next four, and then changes nothing."""
        self._start_clock(now)
        self._declared.declare(self._declared.senders[sender], flow_id, asked, now)

    def count_small(self, sender: int, sent: wire.Sent, now: float) -> None:
        self._start_clock(now)
        self._declared.count_small(self._declared.senders[sender], sent, now)

    def report(
        self, sender: int, flow_id: int, delivered: int, now: float, *, congested: bool = False
    ) -> None:
        self._declared.report(self._flow_of(sender, flow_id), delivered, congested, now)

    def ready(self, sender: int, flow_id: int) -> None:
        self._declared.ready(self._flow_of(sender, flow_id))

    def end(self, sender: int, flow_id: int, outcome: Outcome, now: float, unsent: int = 0) -> None:
        self._declared.end(self._flow_of(sender, flow_id), outcome, now, unsent)

    # Switches

    def handle(self, event: SwitchEvent, now: float) -> None:
        news = self._pipeline.handle(event, now)
        self._hosts_moved |= news.hosts_moved
        if news.ports_changed:
            self._follow_ports(now)
        if news.packet is not None:
            self._observed.see(news.packet, self.fabric.limits, now)
        if news.counts is not None:
            self._read_counters(news.counts, now)

    @property
    def wants_fresh_counts(self) -> bool:
        """Whether a sender may be ignoring its grants right now, to another flow's cost."""
        return self._grants.meet_congestion

    def knows_host(self, ip: str) -> bool:
        return self._pipeline.port_of(ip) is not None

    # The solver

    @property
    def policy_version(self) -> object:
        """It changes when a reload replaces the policy. Plans for the old one are then void."""
        return self._planning

    def planner(self) -> tuple[Callable[[Any], Any], Any] | None:
        """The policy's solver and a question to warm it up on, or None if it needs none."""
        planner = self._planning.planner()
        return None if planner is None else (planner, self._planning.rehearsal())

    def plan_request(self) -> Any | None:
        return self._planning.request()

    def adopt_plan(self, plan: Any, asked_at: float) -> None:
        self._planning.adopt(plan, asked_at)
        self._flows.changed |= self._flows_want_turns

    # The operator

    def reconfigure(self, fabric: Fabric, now: float) -> None:
        """Raises, with nothing changed, if the new policy cannot be loaded."""
        if (fabric.policy, fabric.objective) != (self._planning.name, self._planning.objective):
            self._planning = Planning(fabric.policy, fabric.objective)
        if fabric.observe is None:
            self._observed.expire(now, everything=True)
        self._clock.round_s = fabric.round_s
        self._clock.ends_at = min(self._clock.ends_at, now + fabric.round_s)
        self._pipeline.configure(fabric)
        self._follow_ports(now)

    def drop_flows(self, now: float) -> None:
        """Ends every flow, and takes out their rules."""
        self._observed.expire(now, everything=True)
        for flow in list(self._flows.by_key.values()):
            assert isinstance(flow, DeclaredFlow)
            self._declared.end(flow, "cancelled", now)
        self._rules.remove_lingering(math.inf)

    def stand_down(self, now: float) -> None:
        """Closes the accounts, and takes out every rule that needs a controller."""
        self._close_round(now)
        self.drop_flows(now)
        self._pipeline.stand_down()

    def view(self, listed: int = 0) -> EngineView:
        """The totals, with the matching and the oldest `listed` flows and groups if any are."""
        flows, grants = self._flows, self._grants
        round_s = self._clock.round_s
        turns = grants.turns.items() if listed else ()
        return EngineView(
            rounds=self._clock.rounds_run,
            late_rounds=self._clock.late_rounds,
            granted_bytes=round(grants.granted_bytes),
            planned_bytes=round(grants.planned_bytes),
            waiting_flows=len(flows.by_key),
            flows_without_a_rule=len(self._rules.without_a_rule),
            policy_failures=self._planning.failures,
            planned_at=self._planning.planned_at,
            matching=tuple(
                self._served(flow, min(turn.rate * round_s, flow.size)) for flow, turn in turns
            ),
            flows=tuple(map(self._flow_view, islice(flows.by_key.values(), listed))),
            groups=tuple(
                GroupView(
                    name,
                    len(members),
                    sum(flow.remaining for flow in members.values()),
                    next(iter(members.values())).began_at,
                )
                for name, members in islice(flows.groups.items(), listed)
            ),
        )

    def _flow_of(self, sender: int, flow_id: int) -> DeclaredFlow:
        flow = self._declared.senders[sender].flows.get(flow_id)
        if flow is None:
            raise RefusedError(404, "this connection has no such flow")
        return flow

    def _start_clock(self, now: float) -> None:
        if not self._clock.running and self._clock.is_due(now):
            self._close_round(now)
            self._clock.advance(now)
        self._clock.running = True

    def _begin_round(self, now: float) -> None:
        self._close_round(now)
        self._clock.advance(now)
        self._flows.changed |= self._planning.decides_every_round
        if self._hosts_moved:
            self._relocate(now, ports_changed=False)
        if now - self._reviewed_at >= REVIEW_EVERY_S - EARLY_S:
            self._reviewed_at = now
            self._flows.changed = True
            self._rules.review(now)
            self._declared.check_stalls(now)
            self._grants.rotate_leftovers()

    def _close_round(self, now: float) -> None:
        if served := self._grants.close_round(now):
            flows = tuple(self._served(flow, amount) for flow, amount in served.items())
            self._rounds.append(RoundAccount(self._clock.began_at, self._clock.round_s, flows))

    def _read_counters(self, counts: tuple[RuleCount, ...], now: float) -> None:
        self._grants.count_until(now)
        for count in counts:
            flow = self._rules.by_tag.get(count.tag)
            if isinstance(flow, DeclaredFlow):
                self._declared.police(flow, count.frame_bytes, now)
            elif isinstance(flow, ObservedFlow):
                self._observed.count(flow, count, now, self._clock.round_s)
        self._observed.expire(now)

    def _follow_ports(self, now: float) -> None:
        self._grants.count_until(now)
        self._capacities.configure(self.network, self.fabric.round_s)
        self._rules.follow_fabric()
        self._declared.follow_fabric(self._capacities.slowest_rate)
        self._relocate(now, ports_changed=True)

    def _relocate(self, now: float, *, ports_changed: bool) -> None:
        self._hosts_moved = False
        moved, stranded = self._flows.relocate(ports_changed=ports_changed)
        for flow in moved:
            self._rules.moved(flow, now)
        for flow in stranded:
            if isinstance(flow, DeclaredFlow):
                self._declared.evict(flow, now)
            elif isinstance(flow, ObservedFlow):
                self._observed.end(flow, "cancelled", now)

    def _take_effects(self) -> Effects:
        notices, ended = self._grants.notices, self._flows.ended
        effects = Effects(
            self._pipeline.take_updates(),
            tuple((sender.number, tuple(messages)) for sender, messages in notices.items()),
            tuple(ended),
            tuple(self._rounds),
            self._planning.may_ask,
            min(self._clock.ends_at, self._grants.next_end_at) if self._clock.running else None,
        )
        for handed_out in (notices, ended, self._rounds):
            handed_out.clear()
        return effects

    def _served(self, flow: Flow, amount: float) -> Served:
        return Served(flow.key, *flow.placement.labels, round(amount))

    def _flow_view(self, flow: Flow) -> FlowView:
        placement, turn = flow.placement, self._grants.turns.get(flow)
        conduct = "good"
        if isinstance(flow, DeclaredFlow):
            stalled = flow.state is State.STALLED or flow.sender.stalled_until is not None
            conduct = "stalled" if stalled else flow.audit.verdict.value
        return FlowView(
            flow.key,
            flow.label,
            flow.group,
            *placement.labels,
            isinstance(flow, ObservedFlow),
            flow.size,
            flow.remaining,
            turn.rate if turn else 0.0,
            flow.began_at,
            flow.deadline_at,
            conduct,
            tuple(map(str, placement.paths[flow.path])),
        )
