"""A small network in simulated time, for the real engine and the client's real pacer to run on.

Bytes go from a program into its socket, from there into the network as the pacing rate and TCP's
window allow, and out of the network at the max-min fair share that plain TCP would find. Messages
between senders and the engine take `distance_s` each way.
"""

import itertools
import math
import socket
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

from flowround import wire
from flowround.client import pacing, sockets
from flowround.client.sockets import SO_MAX_PACING_RATE, TCP_COUNTERS, TCP_INFO
from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.engine import events
from flowround_controller.engine.effects import UnscheduledError
from flowround_controller.engine.engine import Engine

STEP_S = 0.001
PLAIN_BUFFER_BYTES = 4_000_000


def payload(bits_per_s):
    return bits_per_s / 8 * SEGMENT_BYTES / WIRE_BYTES


class ModelSocket:
    """The options and counters of a TCP socket."""

    family, type = socket.AF_INET, socket.SOCK_STREAM

    def __init__(self):
        self.written = self.sent = self.arrived = 0.0
        self._options = {(socket.SOL_SOCKET, SO_MAX_PACING_RATE): b"\xff" * 8}

    @property
    def acknowledged(self):
        """One acknowledgement covers two segments, so a slow flow's rate is measured in jumps."""
        arrived = int(self.arrived)
        return arrived - arrived % (2 * SEGMENT_BYTES) * (arrived < int(self.sent))

    def unacknowledged(self):
        return int(self.written) - self.acknowledged

    def setsockopt(self, level, name, value):
        self._options[level, name] = value.to_bytes(4, "little") if type(value) is int else value

    def getsockopt(self, level, name, size=None):
        if (level, name) == (socket.IPPROTO_TCP, TCP_INFO):
            return TCP_COUNTERS.pack(0, 0, self.acknowledged, int(self.written) - int(self.sent))
        return self._options.get((level, name), bytes(size)) if size else self.option(level, name)

    def option(self, level, name):
        return int.from_bytes(self._options.get((level, name), b""), "little")


@dataclass(eq=False)
class Transfer:
    """One flow, and what holds it back beside its ports.

    `link_bps` is a slow link behind the receiver's port. `produces` is the bytes a second that the
    program makes, and `comes_back_s` how long a busy one takes from one write to the next.
    """

    src: int
    dst: int
    size: float
    start_s: float = 0.0
    declared: bool = True
    link_bps: float = math.inf
    produces: float = math.inf
    comes_back_s: float = 0.0
    after: "Transfer | None" = None
    fields: dict = field(default_factory=dict)

    sock: ModelSocket = field(default_factory=ModelSocket)
    pacer: pacing.Pacer | None = None
    has_told_its_end: bool = False
    writes_at: float = 0.0
    arrived_at: float = 0.0
    longest_silence_s: float = 0.0
    ended_s: float = math.inf
    speed: float = 0.0

    @property
    def took_s(self):
        return self.ended_s - self.start_s

    @property
    def is_held(self):
        return self.pacer is not None and self.pacer.state == "scheduled" and not self.pacer.rate


class Network:
    """Host N is at 10.0.0.N, on port N. A host with no port is reached by another network card.

    With `strict`, each port serves a lower DSCP first. `wire_bps` is by default the capacity.
    `far` has the hosts whose messages take another time than `distance_s`.
    """

    def __init__(self, fabric, *, scheduled=True, distance_s=0.0005, strict=False, wire_bps=None):
        self.now, self.live, self.messages = 0.0, [], Counter()
        self.engine = Engine(fabric) if scheduled else None
        self.rates = {
            port.ref.port: payload(wire_bps or port.capacity.egress_bps) for port in fabric.ports
        }
        self._distance_s, self._strict = distance_s, strict
        self._inbound, self._outbound, self.far = [], [], {}
        self._flows, self._ids = {}, itertools.count(1)
        self._terms, self._reports_at = {}, 0.0
        self._wake_at = None
        if self.engine:
            for host in range(1, 99):
                self.engine.handle(events.SenderOpened(host, str(host), marks=True), self.now)
            self._advance()
            self._hear(math.inf)

    def run(self, transfers, limit_s=60, each_step=lambda: None):
        """Until all transfers that have an end have ended."""
        waiting = sorted(transfers, key=lambda transfer: transfer.start_s)
        with (
            patch.object(pacing, "time", SimpleNamespace(monotonic=lambda: self.now)),
            patch.object(sockets, "unacknowledged_bytes", ModelSocket.unacknowledged),
        ):
            while self.now < limit_s and any(t.size < math.inf for t in (*self.live, *waiting)):
                for transfer in [t for t in waiting if self._is_due(t)]:
                    waiting.remove(transfer)
                    self._start(transfer)
                if self.engine:
                    self._exchange_messages()
                for transfer in self.live:
                    self._write(transfer)
                self.now += STEP_S
                self._carry()
                each_step()
        return transfers

    def _way_s(self, host):
        return self.far.get(host, self._distance_s)

    def _is_due(self, transfer):
        return transfer.start_s <= self.now + 1e-9 and (
            transfer.after is None or transfer.after.ended_s <= self.now
        )

    def _start(self, transfer):
        transfer.start_s = transfer.arrived_at = self.now
        self.live.append(transfer)
        if self.engine and transfer.declared:
            number = next(self._ids)
            ends = {"src": f"10.0.0.{transfer.src}", "dst": f"10.0.0.{transfer.dst}"}
            ports = {"src_port": number, "dst_port": 80}
            asked = wire.Declaration(size=transfer.size, **ends, **ports, **transfer.fields)
            transfer.pacer = pacer = pacing.Pacer(asked, transfer.sock, lambda: None)
            terms = self._terms.get((asked.src, asked.dst)) or self._terms[None, None]
            pacer.begin(terms, 2 * self._way_s(transfer.src))
            if pacer.state != "small":
                self._flows[number] = transfer
                self._post(transfer, pacer.declare(number, 2 * self._way_s(transfer.src)))

    def _write(self, transfer):
        sock, pacer = transfer.sock, transfer.pacer
        made = min(transfer.size, transfer.produces * (self.now - transfer.start_s + STEP_S))
        while self.now >= transfer.writes_at and (wanted := int(min(made - sock.written, 1e12))):
            limit = sock.option(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT) or PLAIN_BUFFER_BYTES
            if sock.written - sock.sent >= limit:
                return
            if not (allowed := pacer.allowance(wanted, 1) if pacer else min(wanted, limit)):
                return
            sock.written += allowed
            transfer.writes_at = self.now + transfer.comes_back_s
            if pacer:
                pacer.written += allowed
                self._tell_end(transfer)

    def _tell_end(self, transfer):
        pacer = transfer.pacer
        is_known = pacer.state in ("asking", "scheduled", "free") and not transfer.has_told_its_end
        if is_known and (pacer.finishing or not pacer.unwritten):
            transfer.has_told_its_end = True
            unsent = pacer.unsent + pacer.unwritten
            self._post(transfer, wire.Finish(id=pacer.id, unsent=unsent))

    def _carry(self):
        for transfer in self.live:
            sock, fastest = transfer.sock, self.rates.get(transfer.src, 1e10)
            paced = sock.sent + sock.option(socket.SOL_SOCKET, SO_MAX_PACING_RATE) * STEP_S
            window = max(wire.UNSCHEDULED_BYTES, 4 * STEP_S * fastest)
            # Linux does not pace a connection's first window.
            paced = max(paced, wire.UNSCHEDULED_BYTES)
            sock.sent = max(sock.sent, min(sock.written, paced, sock.arrived + window))
        room = {(side, n): rate * STEP_S for n, rate in self.rates.items() for side in "se"}
        by_class = {}
        for transfer in self.live:
            mark = transfer.sock.option(socket.IPPROTO_IP, socket.IP_TOS) * self._strict
            by_class.setdefault(mark, []).append(transfer)
        for mark in sorted(by_class):
            for transfer, amount in fair_shares(by_class[mark], room).items():
                self._arrive(transfer, amount)

    def _arrive(self, transfer, amount):
        transfer.sock.arrived += amount
        transfer.speed = amount / STEP_S
        silence_s = self.now - transfer.arrived_at
        transfer.longest_silence_s = max(transfer.longest_silence_s, silence_s)
        transfer.arrived_at = self.now if amount >= 1 else transfer.arrived_at
        if transfer.sock.arrived > transfer.size - 1:
            transfer.ended_s = self.now
            self.live.remove(transfer)

    def _post(self, transfer, message):
        self.messages[message.__struct_config__.tag] += 1
        self._inbound.append((self.now + self._way_s(transfer.src), transfer.src, message))

    def _exchange_messages(self):
        if self.now >= self._reports_at:
            self._reports_at = self.now + wire.REPORT_INTERVAL_S - 1e-9
            for transfer in self.live:
                pacer = transfer.pacer
                is_known = (
                    pacer and pacer.state in ("scheduled", "free") and not transfer.has_told_its_end
                )
                if is_known and pacer.gauge.is_watching and (report := pacer.report(self.now)):
                    self._post(transfer, report)
        # A message that is due within half a step is as near to now as to the next step.
        due_at, has_news = self.now + STEP_S / 2, False
        for _, sender, message in take_due(self._inbound, due_at):
            has_news = True
            self._take(sender, message)
        if has_news or (self._wake_at is not None and self._wake_at <= due_at):
            self._advance()
            if (question := self.engine.planning.request()) is not None:
                plan = self.engine.planning.planner()[0](question)
                self.engine.handle(events.PlanSolved(plan, self.now), self.now)
                self._advance()
        self._hear(due_at)

    def _take(self, sender, message):
        try:
            if self._flows[message.id].pacer.state != "plain":
                self.engine.handle(events.SenderSaid(sender, message), self.now)
        except UnscheduledError as refusal:
            self._outbound.append((self.now + self._way_s(sender), refusal.as_notice(message.id)))

    def _advance(self):
        effects = self.engine.advance(self.now)
        self._wake_at = effects.wake_at
        for host, notices in effects.notices.items():
            self._outbound.extend((self.now + self._way_s(host), notice) for notice in notices)

    def _hear(self, due_at):
        for _, notice in take_due(self._outbound, due_at):
            if isinstance(notice, wire.Terms):
                self._terms[notice.src, notice.dst] = notice
            elif isinstance(notice, wire.Refusal):
                self._flows[notice.id].pacer.go_plain()
            elif not (transfer := self._flows[notice.id]).has_told_its_end:
                self.messages["rate"] += 1
                transfer.pacer.take_rate(notice)


def take_due(messages, due_at):
    due = [message for message in messages if message[0] <= due_at]
    messages[:] = [message for message in messages if message[0] > due_at]
    return due


def fair_shares(transfers, room):
    """Water-filling for one step. It takes what it gives from `room`."""
    shares, wants = {}, {}
    for transfer in transfers:
        in_the_network = transfer.sock.sent - transfer.sock.arrived
        wants[transfer] = min(in_the_network, payload(transfer.link_bps) * STEP_S)
    ports = {t: [p for p in (("s", t.src), ("e", t.dst)) if p in room] for t in transfers}
    while wants:
        users = Counter(port for transfer in wants for port in ports[transfer])
        offers = {
            transfer: min([wanted, *(room[port] / users[port] for port in ports[transfer])])
            for transfer, wanted in wants.items()
        }
        level = min(offers.values())
        for transfer, offer in offers.items():
            if offer <= level + 1e-9:
                shares[transfer] = offer
                del wants[transfer]
                for port in ports[transfer]:
                    room[port] = max(0.0, room[port] - offer)
    return shares
