"""When a flow gets a rule of its own, and when that rule puts it in a lane.

A flow with no rule passes freely. Most flows end before they need one, which spares the switch.
A flow that stays gets a rule, whose counter shows whether its sender obeys. One that has waited a
while is also put in its port's *lane*, a thin meter that holds back a sender that does not.

When a flow in the lane gets its turn, its first bytes still meet the meter, until the switch acts
on the new rule. The meter's bucket can spare that for a few flows in a row. Before it could run
dry, all flows leave the lane, and they return once it has filled again. That is why an obedient
sender loses nothing, whatever the plan does.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile

from flowround_controller.engine.flows.model import DeclaredFlow, Flow, ObservedFlow
from flowround_controller.engine.pipeline.forwarding import FlowRule
from flowround_controller.engine.pipeline.meters import Hold
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.pipeline.rules import TAG_MASK
from flowround_controller.engine.rounds.classes import (
    FIRST_RANK,
    LAST_RANK,
    TURN_RANK,
    Classes,
    rank_of_waiting,
)
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.tuning import (
    RULE_AFTER_S,
    RULE_DELAY_S,
    RULES_PER_REVIEW,
)
from flowround_controller.fabric.model import PortRef


@dataclass(slots=True)
class Lane:
    """One port's lane.

    Attributes:
        queueing: The flows that are to enter it, and since when they have waited.
        inside: The flows whose rules lead through its meter.
        spare: The bytes that the meter's bucket holds at the least, as of `filled_at`.
    """

    queueing: dict[Flow, float] = field(default_factory=dict)
    inside: dict[Flow, None] = field(default_factory=dict)
    spare: float = math.inf
    filled_at: float = 0.0


class RuleTiming:
    """Keeps the flows' rules in step with their turns.

    `by_tag` finds a flow by its rule. `without_a_rule` are the flows past the switch's limit.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.by_tag: dict[int, Flow] = {}
        self.without_a_rule: dict[Flow, None] = {}
        self.classes = Classes(pipeline.fabric)
        self._pipeline = pipeline
        self._young: dict[Flow, None] = {}
        self._lanes: defaultdict[PortRef, Lane] = defaultdict(Lane)
        self._waits_for: dict[Flow, PortRef] = {}
        self._favoured_until: dict[Flow, float] = {}
        self._lingering: dict[Connection, float] = {}

    @property
    def has_work(self) -> bool:
        queueing = any(lane.queueing for lane in self._lanes.values())
        return bool(queueing or self._young or self._favoured_until or self._lingering)

    def follow_fabric(self) -> None:
        self.classes = Classes(self._pipeline.fabric)
        self.remove_lingering(math.inf)

    def add(self, flow: Flow) -> None:
        flow.rank = self.classes.rank_by_size(flow.size, flow.placement.full_rate)
        if flow.connection is None:
            return
        if self._lingering.pop(flow.connection, None) is not None:
            self._pipeline.remove_flow_rule(flow.connection)
        self._young[flow] = None
        if flow.steered:
            self.rewrite(flow)

    def turn_given(self, flow: Flow, share: float, now: float) -> None:
        """Called before the flow has the turn, and again with each decision that lets it stay."""
        if isinstance(flow, ObservedFlow):
            if 2 * share >= flow.claim > 1:
                is_news = flow not in self._favoured_until
                # A flow that a small one pushes aside is soon back, so it keeps its class a while.
                lasts_s = max(RULE_DELAY_S, 3 * self._pipeline.fabric.round_s)
                self._favoured_until[flow] = now + lasts_s
                if is_news:
                    self.rewrite(flow)
        elif flow.turn is None and not flow.steered:
            before, behind = (
                flow.rank,
                self.classes.rank_behind_tails(flow.placement.resources, now),
            )
            flow.rank = before if before == FIRST_RANK else max(before, behind)
            is_due = self._needs_a_rule(flow) if flow in self._young else flow.rank != before
            if self._leave_lane(flow, now) or is_due:
                self.rewrite(flow)

    def turn_ended(self, flow: Flow, now: float) -> None:
        if flow.connection and flow not in self._waits_for and not flow.was_free:
            port = (*flow.placement.paths[flow.path], flow.placement.dst)[0]
            self._waits_for[flow], self._lanes[port].queueing[flow] = port, now

    def set_free(self, flow: Flow, now: float) -> None:
        """A flow that is only watched has a rule at once, so that its packets are not copied."""
        self._leave_lane(flow, now)
        self.rewrite(flow)

    def lift(self, flow: Flow) -> None:
        """Puts a flow that its class may starve in the first class."""
        flow.rank = FIRST_RANK
        if flow not in self._young:
            self.rewrite(flow)

    def moved(self, flow: Flow, now: float) -> None:
        """The flow has other ports, or the fabric other settings."""
        flow.rank = self.classes.rank_by_size(flow.size, flow.placement.full_rate)
        if flow in self._waits_for:
            self._leave_lane(flow, now)
            self.turn_ended(flow, now)
        if flow not in self._young:
            self.rewrite(flow)

    def remove(self, flow: Flow, now: float, ended_at: float) -> None:
        """An open rule stays for the flow's last bytes. A lane goes at once, since the connection
        may carry a small flow next."""
        if flow.turn is not None and not flow.steered:
            self.classes.note_tail(flow.placement.resources, flow.rank, ended_at)
        if flow.connection is None:
            return
        metered = self._leave_lane(flow, now) or _is_penalised(flow)
        for flows in (self._young, self._favoured_until, self.without_a_rule):
            flows.pop(flow, None)
        if self.by_tag.pop(flow.key & TAG_MASK, None) is None:
            return
        if metered or flow.steered:
            self._pipeline.remove_flow_rule(flow.connection)
        else:
            self._lingering[flow.connection] = ended_at + RULE_DELAY_S

    def review(self, now: float) -> None:
        """Makes the changes that can wait. Made together, they cost the switch one revalidation."""
        self.remove_lingering(now)
        for flow in [flow for flow, until in self._favoured_until.items() if until <= now]:
            if flow.turn is None or 2 * flow.turn.share < flow.claim or flow.claim <= 1:
                del self._favoured_until[flow]
                self.rewrite(flow)
        grown = takewhile(lambda flow: now - flow.began_at >= RULE_AFTER_S, self._young)
        due = chain(self._enter_lanes(now), grown, islice(self.without_a_rule, 1))
        for flow in dict.fromkeys(islice(due, RULES_PER_REVIEW)):
            self.rewrite(flow)

    def remove_lingering(self, now: float) -> None:
        for connection in [key for key, until in self._lingering.items() if until <= now]:
            del self._lingering[connection]
            self._pipeline.remove_flow_rule(connection)

    def rewrite(self, flow: Flow) -> None:
        if flow.connection is None:
            return
        self._young.pop(flow, None)
        placement, tag, port = flow.placement, flow.key & TAG_MASK, self._waits_for.get(flow)
        is_held = _is_penalised(flow) or (port and flow in self._lanes[port].inside)
        rule = FlowRule(
            flow.connection,
            tag,
            placement.src,
            placement.dst,
            placement.paths[flow.path],
            Hold(0.05 * placement.full_rate, 0.15 * placement.full_rate) if is_held else None,
            self._rank(flow),
        )
        if self._pipeline.put_flow_rule(rule):
            self.by_tag[tag] = flow
            self.without_a_rule.pop(flow, None)
        else:
            self.without_a_rule[flow] = None

    def _needs_a_rule(self, flow: Flow) -> bool:
        """Only a rule can choose a queue, or mark for a sender that does not mark its socket. And
        where flows are observed, each packet of a flow with no rule is copied to the controller."""
        fabric = self._pipeline.fabric
        if fabric.classes is None or not isinstance(flow, DeclaredFlow):
            return fabric.observe is not None
        sender_marks = fabric.classes.kind == "dscp" and flow.sender.marks
        return fabric.observe is not None or not sender_marks

    def _rank(self, flow: Flow) -> int | None:
        if not isinstance(flow, ObservedFlow):
            return LAST_RANK if _is_penalised(flow) else flow.rank
        if not self._pipeline.fabric.steers_observed:
            return None
        if not flow.remaining:
            return FIRST_RANK
        return TURN_RANK if flow in self._favoured_until else rank_of_waiting(flow.remaining)

    def _enter_lanes(self, now: float) -> Iterator[Flow]:
        """Moves into the lanes the flows that have waited long enough, one for each that is taken.

        A lane opens when its bucket is full, or can spare the start of two turns.
        """
        for lane in self._lanes.values():
            while lane.queueing:
                flow, since = next(iter(lane.queueing.items()))
                if now - since < RULE_AFTER_S:
                    break
                del lane.queueing[flow]
                lane.inside[flow] = None
                yield flow

    def _leave_lane(self, flow: Flow, now: float) -> bool:
        """Returns whether the flow was inside. Its next bytes count as spent from the bucket."""
        if (port := self._waits_for.pop(flow, None)) is None:
            return False
        lane = self._lanes[port]
        if lane.queueing.pop(flow, None) is not None:
            return False
        del lane.inside[flow]
        return True


def _is_penalised(flow: Flow) -> bool:
    return isinstance(flow, DeclaredFlow) and flow.audit.overrunning and not flow.was_free
