"""The engine's one door. Each event is a call with the time, and `advance` gives the effects."""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

from flowround import wire
from flowround.agent.messages import AgentMessage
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
from flowround_controller.engine.flows.agents import AgentFlows
from flowround_controller.engine.flows.declared import DeclaredFlows, connection_of
from flowround_controller.engine.flows.live import LiveFlows
from flowround_controller.engine.flows.model import AgentFlow, DeclaredFlow, Flow, ObservedFlow
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.pipeline import Pipeline, SwitchEvent
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.rounds.rule_timing import RuleTiming
from flowround_controller.engine.rounds.turns import Turns
from flowround_controller.engine.topology.ports import Network
from flowround_controller.engine.tuning import EARLY_S, REVIEW_EVERY_S
from flowround_controller.fabric.model import Fabric


class Engine:
    """Schedules a fabric's flows. It does no I/O, and one thread owns it.

    The owner calls `advance` after any event, or after several that came together, and again at
    the effects' `wake_at`. Senders are known by the numbers that `open_sender` gives them. If
    the flows are `recorded`, senders are asked to time them in any mode.
    """

    def __init__(self, fabric: Fabric, *, recorded: bool = False) -> None:
        self._pipeline = pipeline = Pipeline(fabric)
        self._clock = RoundClock(fabric.round_s)
        self._capacities = capacities = Capacities(pipeline.network, fabric.round_s)
        self._flows = flows = LiveFlows(pipeline, capacities)
        self._rules = rules = RuleTiming(pipeline)
        planning = Planning(fabric.policy, fabric.objective)
        self._turns = turns = Turns(planning, capacities, self._clock, rules)
        turns.follow_mode(fabric, 0.0)
        self._observed = ObservedFlows(flows, turns, rules)
        self._declared = DeclaredFlows(
            flows, self._observed, turns, rules, pipeline, capacities, recorded
        )
        self._agents = AgentFlows(flows, self._observed, turns, rules, pipeline, capacities)
        turns.on_decided = self._agents.follow_turns
        self._rounds: list[RoundAccount] = []
        self._hosts_moved = False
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
        clock, turns = self._clock, self._turns
        if not clock.running and (turns.is_busy or self._rules.has_work):
            self._start_clock(now)
        if clock.running and clock.is_due(now):
            self._begin_round(now)
            turns.decide(now)
            clock.running = turns.is_busy or self._rules.has_work
        else:
            turns.decide(now)
        return self._take_effects()

    # Senders

    def open_sender(self, client: str, *, marks: bool = False) -> int:
        """A sender that `marks` gives its own sockets their classes."""
        return self._declared.open_sender(client, marks).number

    def close_sender(self, sender: int, now: float) -> None:
        """Cancels the sender's flows."""
        self._declared.close_sender(self._declared.senders[sender], now)

    def has_flows(self, sender: int) -> bool:
        return bool(self._declared.senders[sender].flows)

    def declare(self, sender: int, asked: wire.Declare, now: float) -> None:
        """Raises `RefusedError`, as do the next four, and then changes nothing."""
        self._start_clock(now)
        if connection := connection_of(asked):
            self._agents.give_way(connection, now)
        self._declared.declare(self._declared.senders[sender], asked, now)

    def count_small(self, sender: int, sent: wire.Sent, now: float) -> None:
        self._start_clock(now)
        self._declared.count_small(self._declared.senders[sender], sent, now)

    def report(self, sender: int, progress: wire.Progress, now: float) -> None:
        self._declared.report(self._flow_of(sender, progress.id), progress, now)

    def grow(self, sender: int, growth: wire.Grow) -> None:
        """Takes a flow's larger size. It can never be made smaller, which would move it ahead."""
        flow = self._flow_of(sender, growth.id)
        flow.size = max(flow.size, growth.size)
        self._turns.reconsider(flow)

    def release(self, sender: int, flow_id: int, unsent: int, now: float) -> None:
        """The flow needs no more turns, though its sender has not ended it yet."""
        self._turns.finish(self._flow_of(sender, flow_id), unsent, now)

    def end(
        self,
        sender: int,
        flow_id: int,
        outcome: Outcome,
        now: float,
        unsent: int = 0,
        *,
        timed: bool = False,
    ) -> None:
        self._declared.end(self._flow_of(sender, flow_id), outcome, now, unsent, timed=timed)

    def take_time(self, sender: int, timed: wire.Timed, now: float) -> None:
        self._declared.take_time(self._declared.senders[sender], timed, now)

    # Agents

    def open_agent(self) -> int:
        return self._agents.open()

    def close_agent(self, agent: int, now: float) -> None:
        self._agents.close(agent, now)

    def agent_has_flows(self, agent: int) -> bool:
        return bool(self._agents.agents[agent].flows)

    def hear_agent(self, agent: int, message: AgentMessage, now: float) -> None:
        self._start_clock(now)
        self._agents.hear(agent, message, now)

    def brief_agent(self, agent: int) -> bool:
        """Looks whether the agent's host has been found. Returns whether there is news for it."""
        self._agents.brief(agent)
        return agent in self._agents.orders

    # Switches

    def handle(self, event: SwitchEvent, now: float) -> None:
        news = self._pipeline.handle(event, now)
        self._hosts_moved |= news.hosts_moved
        if news.ports_changed:
            self._follow_ports(now)
        if news.packet is not None:
            self._start_clock(now)
            self._observed.see(news.packet, self.fabric.limits, now)
        if news.counts is not None:
            self._read_counters(news.counts, now)

    @property
    def wants_fresh_counts(self) -> bool:
        """Whether a sender may be ignoring its grants right now, to another flow's cost."""
        return bool(self._declared.long_congested())

    def knows_host(self, ip: str) -> bool:
        return self._pipeline.port_of(ip) is not None

    # The solver

    @property
    def policy_version(self) -> object:
        """It changes when a reload replaces the policy. Plans for the old one are then void."""
        return self._turns.planning

    def planner(self) -> tuple[Callable[[Any], Any], Any] | None:
        """The policy's solver and a question to warm it up on, or None if it needs none."""
        return self._turns.planning.planner()

    def plan_request(self) -> Any | None:
        return self._turns.planning.request()

    def adopt_plan(self, plan: Any, asked_at: float) -> None:
        """Takes the answer to the last `plan_request`."""
        self._turns.adopt(plan, asked_at)

    # The operator

    def reconfigure(self, fabric: Fabric, now: float) -> None:
        """Raises, with nothing changed, if the new policy cannot be loaded."""
        planning, before = self._turns.planning, self.fabric
        if (fabric.policy, fabric.objective) != (planning.name, planning.objective):
            planning = Planning(fabric.policy, fabric.objective)
        self._turns.follow_fabric(planning)
        if fabric.observe is None:
            self._observed.expire(now, everything=True)
        self._clock.round_s = fabric.round_s
        self._clock.ends_at = min(self._clock.ends_at, now + fabric.round_s)
        self._pipeline.configure(fabric)
        self._rules.follow_fabric()
        self._follow_ports(now)
        self._turns.follow_mode(fabric, now)
        if (fabric.classes, fabric.observe) != (before.classes, before.observe):
            for flow in self._flows.by_key.values():
                self._rules.moved(flow, now)

    def drop_flows(self, now: float) -> None:
        """Ends every flow, and takes out their rules."""
        self._observed.expire(now, everything=True)
        for flow in list(self._flows.by_key.values()):
            if isinstance(flow, AgentFlow):
                self._agents.end(flow, "cancelled", now, now)
            elif isinstance(flow, DeclaredFlow):
                self._declared.end(flow, "cancelled", now)
        for sender in self._declared.senders.values():
            self._declared.stop_timing(sender)
        self._rules.remove_lingering(math.inf)

    def stand_down(self, now: float) -> None:
        """Closes the accounts, and takes out every rule that needs a controller."""
        self._close_round(now)
        self.drop_flows(now)
        self._pipeline.stand_down()

    def view(self, listed: int = 0) -> EngineView:
        """The totals, with the matching and the oldest `listed` flows and groups if any are."""
        flows, turns, round_s = self._flows, self._turns, self._clock.round_s
        shares = [(flow, flow.turn.share) for flow in turns.running if listed and flow.turn]
        unlisted = self._observed.unlisted()
        transfers = (flow for flow in flows.by_key.values() if flow not in unlisted)
        return EngineView(
            rounds=self._clock.rounds_run,
            late_rounds=self._clock.late_rounds,
            granted_bytes=round(turns.granted_bytes),
            planned_bytes=round(turns.planned_bytes),
            waiting_flows=len(flows.by_key) - len(unlisted),
            flows_without_a_rule=len(self._rules.without_a_rule),
            policy_failures=turns.planning.failures,
            planned_at=turns.planning.planned_at,
            matching=tuple(
                self._served(flow, min(share * round_s, flow.size)) for flow, share in shares
            ),
            flows=tuple(map(self._flow_view, islice(transfers, listed))),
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
        if self._hosts_moved:
            self._relocate(now, ports_changed=False)
        if now - self._reviewed_at >= REVIEW_EVERY_S - EARLY_S:
            self._reviewed_at = now
            self._rules.review(now)
            for flow in self._turns.running:
                if isinstance(flow, DeclaredFlow):
                    self._declared.notice_silence(flow, now)
        self._turns.begin_round()

    def _close_round(self, now: float) -> None:
        if served := self._turns.close_round(now):
            flows = tuple(self._served(flow, amount) for flow, amount in served.items())
            self._rounds.append(RoundAccount(self._clock.began_at, self._clock.round_s, flows))

    def _read_counters(self, counts: tuple[RuleCount, ...], now: float) -> None:
        for count in counts:
            flow = self._rules.by_tag.get(count.tag)
            if isinstance(flow, DeclaredFlow):
                self._declared.police(flow, count.frame_bytes, now)
            elif isinstance(flow, ObservedFlow):
                self._observed.count(flow, count, now, self._clock.round_s)
        self._observed.expire(now)

    def _follow_ports(self, now: float) -> None:
        self._capacities.configure(self.network, self.fabric.round_s)
        for sender in self._declared.senders.values():
            self._declared.send_terms(sender)
        self._agents.follow_fabric()
        self._relocate(now, ports_changed=True)

    def _relocate(self, now: float, *, ports_changed: bool) -> None:
        self._hosts_moved = False
        for flow, placement in self._flows.relocate(ports_changed=ports_changed).items():
            if placement is not None:
                self._turns.move(flow, placement, now)
                self._rules.moved(flow, now)
            elif isinstance(flow, DeclaredFlow):
                self._declared.evict(flow, now)
            elif isinstance(flow, ObservedFlow):
                self._observed.end(flow, "cancelled", now)
            elif isinstance(flow, AgentFlow):
                self._agents.end(flow, "cancelled", now, now)

    def _take_effects(self) -> Effects:
        notices, ended = self._turns.notices, self._flows.ended
        effects = Effects(
            self._pipeline.take_updates(),
            tuple((sender.number, tuple(messages)) for sender, messages in notices.items()),
            tuple(ended),
            tuple(self._rounds),
            self._turns.planning.may_ask,
            min(self._clock.ends_at, self._turns.decide_at) if self._clock.running else None,
            tuple((agent, tuple(orders)) for agent, orders in self._agents.orders.items()),
        )
        for handed_out in (notices, ended, self._rounds, self._agents.orders):
            handed_out.clear()
        return effects

    def _served(self, flow: Flow, amount: float) -> Served:
        return Served(flow.key, *flow.placement.labels, round(amount))

    def _flow_view(self, flow: Flow) -> FlowView:
        placement, turn = flow.placement, flow.turn
        conduct = "good"
        if self._turns.only_watches(flow):
            conduct = "watched"
        elif isinstance(flow, DeclaredFlow):
            stalled = not (flow.ceiling or flow.audit.overrunning)
            conduct = "stalled" if stalled else flow.audit.verdict.value
        return FlowView(
            flow.key,
            flow.label,
            flow.group,
            *placement.labels,
            flow.known,
            flow.size,
            flow.remaining,
            min(turn.share, turn.rate) if turn else 0.0,
            flow.began_at,
            flow.deadline_at,
            conduct,
            tuple(map(str, placement.paths[flow.path])),
        )
