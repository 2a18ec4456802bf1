"""What rule each flow has in the switch, and when it gets one.

A flow with no rule passes freely. Most flows end before they need one, which spares the switch. A
flow that lasts gets a rule, whose counter shows whether its sender obeys. While it waits, that rule
leads through a thin *hold meter* of its own, which holds it if its sender does not. A flow that the
switch alone can hold has a rule from its start, and a meter whenever it may not fill its ports.
"""

import math
from itertools import islice, takewhile

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Audit, Flow
from flowround_controller.engine.pipeline.forwarding import FlowRule
from flowround_controller.engine.pipeline.meters import Hold
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.pipeline.rules import TAG_MASK
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import Fabric


def rule_of(flow: Flow, connection: Connection, fabric: Fabric, now: float) -> FlowRule:
    """What the switch should do with the flow's packets now."""
    placement, hold = flow.placement, None
    frame_rate = placement.full_rate * FRAME_BYTES / SEGMENT_BYTES
    if flow.holder == "switch":
        hold = _hold_for_pace(flow, frame_rate) if now >= flow.open_until else None
    elif flow.holder == "sender" and not flow.was_free and _has_waited(flow, now):
        # When its rate comes, its first bytes still meet the meter, until the switch acts on the
        # new rule. The bucket covers those, so an obedient sender loses no packet.
        hold = Hold(frame_rate * tuning.HOLD_SHARE, frame_rate * tuning.STOPPING_S)
    is_marked = flow.is_scheduled or (flow.known == "observed" and fabric.steers_observed)
    path, rank = placement.paths[flow.path], flow.rank if is_marked else None
    return FlowRule(connection, flow.key & TAG_MASK, placement.src, placement.dst, path, hold, rank)


def _hold_for_pace(flow: Flow, frame_rate: float) -> Hold | None:
    """TCP gets much less than a meter's rate. So a requested TCP flow that may have half of its
    ports passes freely, for it will leave the other half to any flow that wants it."""
    share = flow.pace / flow.placement.full_rate
    yields = flow.sender is None and flow.protocol == "tcp"
    if flow.placement.cap is None and share >= (0.5 if yields else 1):
        return None
    steps = round(share / tuning.HOLD_STEP) if yields else share // tuning.HOLD_STEP
    keep_alive = min(tuning.KEEP_ALIVE_FRAMES_PER_S * FRAME_BYTES, frame_rate * tuning.HOLD_SHARE)
    rate = max(keep_alive, frame_rate * max(tuning.LEAST_HOLD_SHARE, steps * tuning.HOLD_STEP))
    # The bucket keeps what a flow earns while it waits for TCP's timer.
    return Hold(rate, rate * tuning.WAKE_S)


def _has_waited(flow: Flow, now: float) -> bool:
    return flow.waiting_since is not None and flow.waiting_since + tuning.RULE_AFTER_S <= now


def _needs_a_rule_at_once(flow: Flow, fabric: Fabric) -> bool:
    """Only a rule can choose a queue or a path, or mark for a sender that does not. And where flows
    are observed, each packet of a flow with no rule is copied to the controller."""
    if fabric.observe or flow.sender is None or flow.holder == "switch" or flow.path:
        return True
    classes = fabric.classes
    return classes is not None and (classes.kind == "queues" or not flow.sender.marks)


class Rules:
    """Keeps the flows' rules in step with their rates.

    `by_tag` finds a flow by its rule. `without_a_rule` are the flows past the switch's limit, and
    `held` those that have a hold meter.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.by_tag: dict[int, Flow] = {}
        self.without_a_rule: dict[Flow, None] = {}
        self._pipeline = pipeline
        self.held: set[Flow] = set()
        # When each flow's rule is to be written, soonest first, and until when an ended one stays.
        self._due: dict[Flow, float] = {}
        self._lingering: dict[Connection, float] = {}

    @property
    def has_work(self) -> bool:
        return bool(self._due or self._lingering)

    def follow(self, flow: Flow, now: float) -> None:
        """The flow is new, or its pace, class, path or holder has changed."""
        if (connection := flow.connection) is None:
            return
        if self._lingering and self._lingering.pop(connection, None) is not None:
            self._pipeline.remove_flow_rule(connection)
        has_rule = flow.key & TAG_MASK in self.by_tag
        if has_rule or _needs_a_rule_at_once(flow, self._pipeline.fabric):
            self._write(flow, now)
        if flow.holder == "sender" and not (flow.pace if has_rule else flow in self.held):
            self._due.setdefault(flow, now + tuning.RULE_AFTER_S)

    def remove(self, flow: Flow, ended_at: float) -> None:
        """An open rule stays for the flow's last bytes. A hold goes at once, since the connection
        may carry a small flow next."""
        self._due.pop(flow, None)
        self.without_a_rule.pop(flow, None)
        if self.by_tag.pop(flow.key & TAG_MASK, None) and flow.connection:
            if flow in self.held or flow.sender is None:
                self._pipeline.remove_flow_rule(flow.connection)
            else:
                self._lingering[flow.connection] = ended_at + tuning.RULE_DELAY_S
        self.held.discard(flow)

    def review(self, now: float) -> None:
        """Makes the changes that can wait. Made together, they cost the switch one revalidation."""
        self.remove_lingering(now)
        due = takewhile(lambda flow: self._due[flow] <= now, self._due)
        for flow in [*islice(due, tuning.RULES_PER_REVIEW), *islice(self.without_a_rule, 1)]:
            self._due.pop(flow, None)
            self._write(flow, now)
            if flow.waiting_since is not None and not _has_waited(flow, now):
                self._due[flow] = now + tuning.RULE_AFTER_S

    def remove_lingering(self, now: float = math.inf) -> None:
        for connection in [key for key, until in self._lingering.items() if until <= now]:
            del self._lingering[connection]
            self._pipeline.remove_flow_rule(connection)

    def _write(self, flow: Flow, now: float) -> None:
        assert flow.connection is not None
        rule = rule_of(flow, flow.connection, self._pipeline.fabric, now)
        if self._pipeline.put_flow_rule(rule):
            self.by_tag[rule.tag] = flow
            if flow.sender and flow.audit is None:
                flow.audit = Audit(flow.report.delivered, now, flow.report.delivered)
            self.without_a_rule.pop(flow, None)
            if flow in self.held and not rule.hold and flow.sender is None:
                flow.open_until = now + tuning.WAKE_S
            (self.held.add if rule.hold else self.held.discard)(flow)
        else:
            self.without_a_rule[flow] = None
