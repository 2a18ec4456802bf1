"""Declared flows: their senders' requests, and what happens to senders that misbehave."""

import logging
from functools import lru_cache
from ipaddress import ip_address

from flowround.wire import REPORT_INTERVAL_S, Declaration
from flowround_controller.engine.audit import judge
from flowround_controller.engine.book import FlowBook
from flowround_controller.engine.budget import Budget
from flowround_controller.engine.flows import LiveFlow, RefusedError, Sender, Standing
from flowround_controller.engine.meters import PENALTY_SHARE
from flowround_controller.engine.packets import Connection
from flowround_controller.engine.roster import Roster
from flowround_controller.engine.steering import Steering

log = logging.getLogger(__name__)

# One flow may stall through no fault of its sender. This many, with no progress on any, is a stall.
STALLED_FLOWS = 3
STALL_AFTER_S = 0.2
STALL_S = 3.0
# A flow that delivers at this share of its ports' rate counts as moving, until a few reports later.
BRISK_SHARE = 0.2
BRISK_FOR_S = 3 * REPORT_INTERVAL_S


@lru_cache(maxsize=4096)
def canonical_ip(name: str) -> str | None:
    try:
        return str(ip_address(name.partition("%")[0]))
    except ValueError:
        return None


def connection_of(declaration: Declaration) -> Connection | None:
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
    def __init__(self, roster: Roster, book: FlowBook, steering: Steering) -> None:
        self._roster, self._book, self._steering = roster, book, steering
        self._senders: set[Sender] = set()
        self._overrunning: set[LiveFlow] = set()

    def prepare(self, sender: Sender, flow_id: int, asked: Declaration, now: float) -> LiveFlow:
        """Checks a declaration, and changes nothing if it is refused."""
        if flow_id in sender.flows:
            raise RefusedError(409, f"id {flow_id} is in use: give each flow its own")
        self._roster.check_room(sender.client, self._steering.fabric.limits)
        connection = connection_of(asked)
        rival = self._steering.by_connection.get(connection) if connection else None
        if rival is not None and rival.sender is not None and not rival.ended:
            raise RefusedError(409, "a flow with these addresses and ports is declared already")
        src_name = canonical_ip(asked.src) or asked.src
        dst_name = canonical_ip(asked.dst) or asked.dst
        src, dst = self._roster.port_of(src_name), self._roster.port_of(dst_name)
        if rival is not None:
            self._roster.end(rival, "finished", now)
        self._senders.add(sender)
        return LiveFlow(
            next(self._roster.keys),
            src_name,
            dst_name,
            src,
            dst,
            connection,
            asked.size,
            began_at=now,
            deadline_at=None if asked.deadline_s is None else now + asked.deadline_s,
            label=asked.label,
            sender=sender,
            id=flow_id,
            reported_at=now,
        )

    def report(self, flow: LiveFlow, delivered: int, now: float) -> None:
        """A report can only reopen the flow's window. It never moves the flow up the order."""
        delivered = min(delivered, flow.granted)
        if delivered > flow.delivered and not flow.ended:
            rounds = (now - flow.reported_at) / self._steering.fabric.round_s
            if delivered - flow.delivered >= BRISK_SHARE * flow.round_bytes * rounds:
                flow.keeping_up_until = now + BRISK_FOR_S
            flow.delivered, flow.reported_at = delivered, now
            self._book.update(flow)
            self._progressed(flow.sender)

    def end(self, flow: LiveFlow, outcome: str, now: float) -> None:
        finished = outcome == "finished"
        if finished:
            self._progressed(flow.sender)
        self._roster.end(flow, outcome, max(now, flow.busy_until) if finished else now)
        self._overrunning.discard(flow)
        if flow.sender is not None and not flow.sender.flows:
            self._senders.discard(flow.sender)

    def count(self, flow: LiveFlow, frame_bytes: int, now: float) -> None:
        standing = judge(flow, frame_bytes, now, self._steering.fabric.round_s)
        if standing is flow.standing:
            return
        flow.standing = standing
        self._overrunning.discard(flow)
        if standing is Standing.OVERRUNNING:
            self._overrunning.add(flow)
            log.warning(
                "The flow from %s to %s sends more than it was granted, and is kept in the lane.",
                flow.src_name,
                flow.dst_name,
            )
        self._book.update(flow)
        self._steering.write(flow)

    def charge_penalty_lanes(self, budget: Budget) -> None:
        """What leaks through a penalty lane is not there to be granted."""
        self._overrunning = {flow for flow in self._overrunning if not flow.ended}
        for side in {flow.sides[1] for flow in self._overrunning}:
            budget.owe([side], int(budget.capacity.item(side) * PENALTY_SHARE))

    def check_stalls(self, now: float) -> None:
        self._senders = {sender for sender in self._senders if sender.flows}
        for sender in self._senders:
            if sender.stalled_until is not None:
                if now > sender.stalled_until:
                    self._progressed(sender)
            elif (
                len(sender.unanswered) >= STALLED_FLOWS
                and now - sender.unanswered_since > STALL_AFTER_S
            ):
                self._set_stalled(sender, now + STALL_S)

    def _progressed(self, sender: Sender | None) -> None:
        if sender is not None:
            sender.unanswered.clear()
            if sender.stalled_until is not None:
                self._set_stalled(sender, None)

    def _set_stalled(self, sender: Sender, until: float | None) -> None:
        sender.stalled_until = until
        for flow in sender.flows.values():
            self._book.update(flow)
