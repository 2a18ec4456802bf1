"""When a flow gets a rule of its own, and when that rule puts it in a lane.

A flow with no rule passes freely. Most flows end before they need one, which spares the switch.
A flow that stays gets a rule, whose counter shows whether its sender obeys. One that has waited a
while is also put in its port's *lane*, a thin meter that holds back a sender that does not.

When a flow in the lane gets its turn, its first bytes still meet the meter, until the switch acts
on the new rule. So a flow enters the lane only while the meter's bucket can spare those bytes, and
they stay reserved for it. That is why an obedient sender loses nothing, whatever the plan does.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from flowround_controller.engine.flows.model import DeclaredFlow, Flow, ObservedFlow, State
from flowround_controller.engine.flows.progress import ByteWindow
from flowround_controller.engine.pipeline.forwarding import FlowRule
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.pipeline.rules import TAG_MASK, Purpose
from flowround_controller.engine.rounds.classes import (
    LAST_RANK,
    NEW_RANK,
    TURN_RANK,
    Classes,
    rank_of_waiting_observed,
)
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import PortRef

RULE_AFTER_S = 0.1
LANE_AFTER_S = 0.1
# The longest that a busy switch takes to act on a rule. A barrier's reply comes sooner than that.
RULE_DELAY_S = 0.05
# A meter counts headers too, and retransmissions.
METERED_PER_PAYLOAD = 1.1
# A rule outlives its turn: packets are still on their way, and a flow that a small one pushed aside
# is soon back.
OVERLAP_S = 0.05


@dataclass(slots=True)
class Bucket:
    """What a lane's meter holds, at the least, beyond the bytes that are reserved."""

    spare: float
    reserved: float
    filled_at: float


class RuleTiming:
    """`by_tag` finds a flow by its rule. `without_a_rule` are the flows past the switch's limit."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.by_tag: dict[int, Flow] = {}
        self.without_a_rule: set[Flow] = set()
        self.classes = Classes(pipeline.fabric)
        self._pipeline = pipeline
        self._young: dict[Flow, None] = {}
        # For each lane, the flows that could enter it, and since when they have waited.
        self._waiting: defaultdict[PortRef, dict[Flow, float]] = defaultdict(dict)
        self._lane_of: dict[Flow, PortRef] = {}
        self._reserved: dict[Flow, float] = {}
        self._buckets: dict[PortRef, Bucket] = {}
        self._favoured_until: dict[Flow, float] = {}
        self._lingering: dict[Connection, float] = {}

    @property
    def has_work(self) -> bool:
        return bool(self._young or self._waiting or self._favoured_until or self._lingering)

    def follow_fabric(self) -> None:
        self.classes = Classes(self._pipeline.fabric)
        self.remove_lingering(math.inf)

    def add(self, flow: Flow, now: float) -> None:
        self._classify(flow)
        if flow.connection is None:
            return
        if self._lingering.pop(flow.connection, None) is not None:
            self._pipeline.remove_flow_rule(flow.connection)
        self._young[flow] = None
        if isinstance(flow, DeclaredFlow):
            self.turn_ended(flow, now)
        else:
            self.rewrite(flow)

    def turn_given(self, flow: Flow, share: float, now: float) -> None:
        if isinstance(flow, ObservedFlow):
            if 2 * share >= flow.offered_rate:
                is_news = flow not in self._favoured_until
                self._favoured_until[flow] = now + max(OVERLAP_S, 3 * self._pipeline.fabric.round_s)
                if is_news:
                    self.rewrite(flow)
            return
        if flow.state is State.SENDING and flow not in self._lane_of:
            return
        before = flow.rank
        flow.rank = max(before, self.classes.rank_behind_tails(flow.placement.resources, now))
        is_due = self._needs_a_rule_at_once(flow) if flow in self._young else flow.rank != before
        if self._leave_lane(flow, now) or is_due:
            self.rewrite(flow)

    def turn_ended(self, flow: Flow, now: float) -> None:
        if isinstance(flow, DeclaredFlow) and flow.connection and flow not in self._lane_of:
            placement = flow.placement
            port = self._lane_of[flow] = (*placement.paths[flow.path], placement.dst)[0]
            self._waiting[port][flow] = now

    def moved(self, flow: Flow, now: float) -> None:
        """The flow has other ports, or the fabric other settings."""
        self._classify(flow)
        waited = flow in self._lane_of
        self._leave_lane(flow, now)
        if waited:
            self.turn_ended(flow, now)
        if flow not in self._young:
            self.rewrite(flow)

    def remove(self, flow: Flow, ended_at: float) -> None:
        """An open rule stays for the flow's last bytes. A lane goes at once, since the connection
        may carry a small flow next."""
        if isinstance(flow, DeclaredFlow) and flow.state is State.SENDING:
            self.classes.note_tail(flow.placement.resources, flow.rank, ended_at)
        if flow.connection is None:
            return
        metered = self._leave_lane(flow, ended_at) or flow.state is State.PENALISED
        self._young.pop(flow, None)
        self._favoured_until.pop(flow, None)
        self.without_a_rule.discard(flow)
        if self.by_tag.pop(flow.key & TAG_MASK, None) is None:
            return
        if metered or isinstance(flow, ObservedFlow):
            self._pipeline.remove_flow_rule(flow.connection)
        else:
            self._lingering[flow.connection] = ended_at + OVERLAP_S

    def review(self, now: float) -> None:
        """Makes the changes that can wait. Made together, they cost the switch one revalidation."""
        self.remove_lingering(now)
        for flow in [flow for flow, until in self._favoured_until.items() if until <= now]:
            del self._favoured_until[flow]
            self.rewrite(flow)
        for port in list(self._waiting):
            self._fill_lane(port, now)
        for flow in [flow for flow in self._young if now - flow.began_at >= RULE_AFTER_S]:
            self.rewrite(flow)
        while self.without_a_rule:
            self.rewrite(flow := next(iter(self.without_a_rule)))
            if flow in self.without_a_rule:
                break

    def remove_lingering(self, now: float) -> None:
        for connection in [key for key, until in self._lingering.items() if until <= now]:
            del self._lingering[connection]
            self._pipeline.remove_flow_rule(connection)

    def rewrite(self, flow: Flow) -> None:
        if flow.connection is None:
            return
        self._young.pop(flow, None)
        placement, tag = flow.placement, flow.key & TAG_MASK
        lane = Purpose.LANE if flow in self._reserved else None
        rule = FlowRule(
            flow.connection,
            tag,
            placement.src,
            placement.dst,
            placement.paths[flow.path],
            Purpose.PENALTY if flow.state is State.PENALISED else lane,
            self._rank(flow),
        )
        if self._pipeline.put_flow_rule(rule):
            self.by_tag[tag] = flow
            self.without_a_rule.discard(flow)
        else:
            self.without_a_rule.add(flow)

    def _classify(self, flow: Flow) -> None:
        if isinstance(flow, DeclaredFlow):
            flow.rank = self.classes.rank_by_size(flow.size, flow.placement.full_rate)

    def _needs_a_rule_at_once(self, flow: Flow) -> bool:
        """Only a rule can choose a queue, or mark for a sender that does not mark its socket. And
        where flows are observed, each packet of a flow with no rule is copied to the controller."""
        fabric = self._pipeline.fabric
        if fabric.classes is None or not isinstance(flow, DeclaredFlow):
            return False
        sender_marks = fabric.classes.kind == "dscp" and flow.sender.takes_rates
        return fabric.observe is not None or not sender_marks

    def _rank(self, flow: Flow) -> int:
        if not isinstance(flow, ObservedFlow):
            return LAST_RANK if flow.state is State.PENALISED else flow.rank
        if not flow.estimate:
            return NEW_RANK
        return (
            TURN_RANK if flow in self._favoured_until else rank_of_waiting_observed(flow.estimate)
        )

    def _fill_lane(self, port: PortRef, now: float) -> None:
        waiting, bucket = self._waiting[port], self._refilled(port, now)
        while waiting:
            flow, since = next(iter(waiting.items()))
            needed = _bytes_before_a_rule_acts(flow)
            if now - since < LANE_AFTER_S or needed > bucket.spare:
                return
            bucket.spare -= needed
            bucket.reserved += needed
            self._reserved[flow] = needed
            del waiting[flow]
            self.rewrite(flow)
        del self._waiting[port]

    def _leave_lane(self, flow: Flow, now: float) -> bool:
        """Returns whether the flow was in it. Its bytes count as spent, and are earned back."""
        port = self._lane_of.pop(flow, None)
        if port is None:
            return False
        if flow in self._reserved:
            self._refilled(port, now).reserved -= self._reserved.pop(flow)
            return True
        del self._waiting[port][flow]
        if not self._waiting[port]:
            del self._waiting[port]
        return False

    def _refilled(self, port: PortRef, now: float) -> Bucket:
        rate, depth = self._pipeline.lane_meter(port)
        bucket = self._buckets.setdefault(port, Bucket(depth, 0.0, now))
        bucket.spare = min(depth - bucket.reserved, bucket.spare + rate * (now - bucket.filled_at))
        bucket.filled_at = now
        return bucket


def _bytes_before_a_rule_acts(flow: Flow) -> float:
    """The most that an obedient sender can put through the lane: what it was granted and has not
    delivered, and the start of its next turn."""
    assert isinstance(flow, DeclaredFlow)
    progress = flow.progress
    on_their_way = progress.granted - progress.delivered if isinstance(progress, ByteWindow) else 0
    payload = min(flow.size, on_their_way + flow.placement.full_rate * RULE_DELAY_S)
    return payload * METERED_PER_PAYLOAD
