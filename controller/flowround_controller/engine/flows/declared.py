"""Declared flows: their senders' requests, and what happens to senders that misbehave."""

import itertools
import logging
from collections import Counter
from functools import lru_cache
from ipaddress import ip_address

from flowround import wire
from flowround_controller.engine.effects import Outcome, RefusedError
from flowround_controller.engine.flows.live_backlog import LiveFlows
from flowround_controller.engine.flows.model import (
    Change,
    DeclaredFlow,
    Placement,
    Sender,
    State,
)
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.flows.policing import Reading, Verdict
from flowround_controller.engine.flows.progress import ByteWindow, RateTracker
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.rounds.classes import SMALL_FLOW_S
from flowround_controller.engine.rounds.grants import Grants
from flowround_controller.engine.rounds.rule_timing import RuleTiming
from flowround_controller.engine.topology.packets import Connection

log = logging.getLogger(__name__)

# A sender that takes byte grants must ask for every flow. Up to this share of a round, the answer
# is the whole flow.
WHOLE_GRANT_SHARE = 0.75
MAX_PAIRS_TOLD = 4_096
# One flow may stall through no fault of its sender. This many, with no progress on any, is a stall.
STALLED_FLOWS = 3
STALL_AFTER_S = 0.2
STALL_S = 3.0


@lru_cache(maxsize=4096)
def canonical_ip(name: str) -> str | None:
    try:
        return str(ip_address(name.partition("%")[0]))
    except ValueError:
        return None


def connection_of(declaration: wire.Declaration) -> Connection | None:
    """None if the declaration does not tell the flow's packets from all others."""
    src, dst = canonical_ip(declaration.src), canonical_ip(declaration.dst)
    if src and dst and (":" in src) != (":" in dst):
        raise RefusedError(422, "src and dst are an IPv4 and an IPv6 address: give two of a kind")
    if src and dst and declaration.src_port and declaration.dst_port:
        return Connection(
            src, dst, declaration.protocol, declaration.src_port, declaration.dst_port
        )
    return None


class DeclaredFlows:
    def __init__(
        self,
        flows: LiveFlows,
        observed: ObservedFlows,
        grants: Grants,
        rules: RuleTiming,
        pipeline: Pipeline,
    ) -> None:
        self.senders: dict[int, Sender] = {}
        self._flows, self._observed, self._grants = flows, observed, grants
        self._rules, self._pipeline = rules, pipeline
        self._numbers = itertools.count(1)
        self._per_client: Counter[str] = Counter()
        self._suspects: set[Sender] = set()

    def open_sender(self, client: str, takes_rates: bool) -> Sender:
        sender = Sender(next(self._numbers), client, takes_rates)
        self.senders[sender.number] = sender
        self._send_terms(sender)
        return sender

    def close_sender(self, sender: Sender, now: float) -> None:
        for flow in list(sender.flows.values()):
            self.end(flow, "cancelled", now)
        del self.senders[sender.number]
        self._suspects.discard(sender)

    def follow_fabric(self, slowest_rate: float) -> None:
        """Tells every sender its terms anew."""
        self._slowest_rate = slowest_rate
        for sender in self.senders.values():
            self._send_terms(sender)

    def declare(self, sender: Sender, flow_id: int, asked: wire.Declaration, now: float) -> None:
        """Changes nothing if the declaration is refused."""
        if flow_id in sender.flows:
            raise RefusedError(409, f"id {flow_id} is in use: give each flow its own")
        self._check_room(sender.client)
        connection = connection_of(asked)
        if connection and isinstance(self._flows.by_connection.get(connection), DeclaredFlow):
            raise RefusedError(409, "a flow with these addresses and ports is declared already")
        flow = self._flow(sender, flow_id, asked, connection, now)
        if connection is not None:
            self._observed.give_way(connection, now)
        sender.flows[flow_id] = flow
        self._per_client[sender.client] += 1
        self._flows.add(flow)
        self._rules.add(flow, now)
        whole_bytes = flow.placement.full_rate * self._pipeline.fabric.round_s * WHOLE_GRANT_SHARE
        self._grants.admit(flow, flow.size <= whole_bytes and not flow.leftovers_only)

    def count_small(self, sender: Sender, sent: wire.Sent, now: float) -> None:
        """Accounts for a small flow that went without asking."""
        flow = self._flow(sender, 0, sent, None, now - sent.age_s)
        self._grants.count_unscheduled(flow, sent.age_s)
        took_s = max(sent.took_s, flow.size / flow.placement.full_rate)
        outcome: Outcome = "cancelled" if sent.cancelled else "finished"
        self._flows.record(flow, outcome, flow.began_at + took_s)

    def report(self, flow: DeclaredFlow, delivered: int, congested: bool, now: float) -> None:
        self._grants.count_turn(flow, now)
        progress, usable_rate = flow.progress, flow.usable_rate
        if isinstance(progress, ByteWindow):
            has_moved = progress.report(delivered, flow.placement.full_rate, now)
        else:
            has_moved = progress.report(delivered, flow.placement.full_rate, congested)
            if progress.stalled:
                self._stall(flow)
        if has_moved:
            self._progressed(flow.sender)
        self._flows.changed |= flow.usable_rate != usable_rate and flow not in self._grants.turns
        self._flows.update(flow)

    def ready(self, flow: DeclaredFlow) -> None:
        """The sender of a stalled flow has bytes to write again."""
        if isinstance(flow.progress, RateTracker) and flow.state is State.STALLED:
            flow.progress.resume()
            self._flows.change(flow, Change.IS_READY)

    def end(self, flow: DeclaredFlow, outcome: Outcome, now: float, unsent: int = 0) -> None:
        sender, ended_at = flow.sender, now
        if outcome == "finished":
            self._progressed(sender)
            ended_at = self._grants.finish(flow, unsent, now)
        del sender.flows[flow.id]
        sender.unanswered.discard(flow.key)
        self._per_client[sender.client] -= 1
        if not self._per_client[sender.client]:
            del self._per_client[sender.client]
        self._rules.remove(flow, ended_at)
        self._flows.end(flow, outcome, ended_at, keeps_its_turn=ended_at > now)

    def evict(self, flow: DeclaredFlow, now: float) -> None:
        self.end(flow, "cancelled", now)
        refusal = RefusedError(410, "a port of this flow is no longer in the fabric")
        self._grants.notices[flow.sender].append(refusal.as_notice(flow.id))

    def police(self, flow: DeclaredFlow, frame_bytes: int, now: float) -> None:
        before, progress = flow.audit.verdict, flow.progress
        reading = Reading(now, frame_bytes, progress.allowed, progress.delivered)
        verdict = flow.audit.read(reading, flow.placement.full_rate, self._pipeline.fabric.round_s)
        if verdict is before:
            return
        if verdict is Verdict.OVERRUNNING:
            log.warning(
                "The flow from %s to %s sends more than it was granted, and is kept in the lane.",
                flow.src_name,
                flow.dst_name,
            )
        change = Change.OVERRUNS if verdict is Verdict.OVERRUNNING else Change.IS_PARDONED
        if self._flows.change(flow, change):
            self._rules.rewrite(flow)
        self._flows.update(flow)

    def note_turns(self, now: float) -> None:
        """Remembers the turns just begun, until their senders show progress."""
        for flow in self._grants.begun:
            sender = flow.sender
            if not sender.unanswered:
                sender.unanswered_since = now
            sender.unanswered.add(flow.key)
            if len(sender.unanswered) >= STALLED_FLOWS:
                self._suspects.add(sender)
        self._grants.begun.clear()

    def check_stalls(self, now: float) -> None:
        for sender in list(self._suspects):
            if sender.stalled_until is not None:
                if now > sender.stalled_until:
                    self._progressed(sender)
            elif len(sender.unanswered) < STALLED_FLOWS:
                self._suspects.discard(sender)
            elif now - sender.unanswered_since > STALL_AFTER_S:
                self._set_stalled(sender, now + STALL_S)

    def _stall(self, flow: DeclaredFlow) -> None:
        """A flow that has its turn is told when the turn ends. One that has none is told now."""
        if self._flows.change(flow, Change.STALLS) and flow not in self._grants.turns:
            self._grants.notices[flow.sender].append(wire.Rate(flow.id, 0, stalled=True))

    def _check_room(self, client: str) -> None:
        limits = self._pipeline.fabric.limits
        if len(self._flows.by_key) >= limits.flows:
            raise RefusedError(429, f"the controller has its limit of {limits.flows} flows")
        if self._per_client[client] >= limits.flows_per_client:
            raise RefusedError(429, f"{client} has its limit of {limits.flows_per_client} flows")

    def _flow(
        self,
        sender: Sender,
        flow_id: int,
        asked: wire.Declaration,
        connection: Connection | None,
        began_at: float,
    ) -> DeclaredFlow:
        src_name = canonical_ip(asked.src) or asked.src
        dst_name = canonical_ip(asked.dst) or asked.dst
        placement = self._flows.locate(src_name, dst_name)
        self._send_terms_of_pair(sender, asked, placement)
        progress: ByteWindow | RateTracker
        # A small flow would be over before a rate could be changed, so it is granted in bytes.
        if sender.takes_rates and asked.size > placement.full_rate * SMALL_FLOW_S:
            progress = RateTracker(asked.size)
        else:
            progress = ByteWindow(asked.size, self._pipeline.fabric.round_s, began_at)
        return DeclaredFlow(
            key=next(self._flows.keys),
            src_name=src_name,
            dst_name=dst_name,
            connection=connection,
            began_at=began_at,
            size=asked.size,
            deadline_at=None if asked.deadline_s is None else began_at + asked.deadline_s,
            label=asked.label,
            group=asked.group,
            placement=placement,
            sender=sender,
            id=flow_id,
            progress=progress,
        )

    def _send_terms(self, sender: Sender) -> None:
        if sender.takes_rates:
            sender.pairs_told.clear()
            self._grants.notices[sender].append(self._rules.classes.terms(self._slowest_rate))

    def _send_terms_of_pair(self, sender: Sender, asked: wire.Declaration, at: Placement) -> None:
        if sender.takes_rates and (asked.src, asked.dst) not in sender.pairs_told:
            if len(sender.pairs_told) >= MAX_PAIRS_TOLD:
                self._send_terms(sender)
            sender.pairs_told.add((asked.src, asked.dst))
            terms = self._rules.classes.terms(at.full_rate)._replace(src=asked.src, dst=asked.dst)
            self._grants.notices[sender].append(terms)

    def _progressed(self, sender: Sender) -> None:
        sender.unanswered.clear()
        if sender.stalled_until is not None:
            self._set_stalled(sender, None)

    def _set_stalled(self, sender: Sender, until: float | None) -> None:
        sender.stalled_until = until
        for flow in sender.flows.values():
            self._flows.update(flow)
