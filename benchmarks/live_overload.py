"""A live controller that is offered more flows than it can schedule, or holds a large backlog.

    python -m benchmarks.live_overload [rates] [agents] [backlog] [--peer COMMAND]

No packet moves. The senders speak the API's stream directly, as cheaply as they can, since they
share the cores with the controller. Every flow asks for a grant, however small it is.
`--peer` names the `flowround` command of another installation, whose peak is then measured too.
"""

import argparse
import asyncio
import gc
import math
import os
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import count
from statistics import median

import msgspec
import uvloop
from websockets.client import ClientProtocol
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from benchmarks.senders import lab_of
from benchmarks.table import Row, add_cases, show
from flowround import wire
from flowround.frames import FrameSocket
from flowround_lab.controller_process import API_HOST, API_PORT
from flowround_scheduler.workloads import Hosts, load_distribution, poisson

PORTS, CAPACITY_BPS, LOAD = 64, 1_000_000_000, 0.6
FIRST_OFFER_PER_S, OFFER_STEP = 2_000, 1.4
OFFER_S, WARM_UP_S = 4.0, 1.0
LEAST_SHARE_OF_PEAK = 0.8
AGENTS, SMALL_FLOWS_PER_S, BATCH_S, AGENTS_S = 200, 100, 0.08, 12.0
BACKLOG, BACKLOG_PORTS, BACKLOG_BYTES = 19_000, 32, 10**10
PROBES, PROBE_BYTES, MOST_SLOWDOWN = 200, 590_000, 2.0
REPORT_EVERY_S = 0.02
GIVE_UP_S = 2.0
GO_AS_PLAIN_TCP = 503
# One for all senders: they share an address, and no two live flows may have the same ports.
FLOW_IDS = count(1)


@dataclass(slots=True)
class Transfer:
    """A flow whose bytes are taken to arrive at exactly the rate that it is given."""

    id: int
    size: int
    declared_at: float
    answered_at: float = math.inf
    ended_at: float = math.inf
    refusal: int | None = None
    rate: float = 0.0
    delivered: float = 0.0
    counted_at: float = 0.0
    alarm: asyncio.TimerHandle | None = None

    def count_until(self, now: float) -> None:
        self.delivered = min(self.size, self.delivered + self.rate * (now - self.counted_at))
        self.counted_at = now


class Sender(FrameSocket):
    """One host's connection. `live` holds its flows that have neither ended nor been refused."""

    def __init__(self, host: int) -> None:
        uri = parse_uri(f"ws://{API_HOST}:{API_PORT}{wire.STREAM_PATH}")
        self._client = ClientProtocol(uri, subprotocols=[Subprotocol(wire.RATES_PROTOCOL)])
        super().__init__(self._client)
        self.live: dict[int, Transfer] = {}
        self._host, self._loop = host, asyncio.get_running_loop()
        self._sending: dict[int, Transfer] = {}
        self._outbox: list[str] = []
        self._welcomed = asyncio.Event()

    async def open(self, stack: AsyncExitStack) -> None:
        await self._loop.create_connection(lambda: self, API_HOST, API_PORT)
        stack.callback(self.transport.abort)
        request = self._client.connect()
        request.headers["Authorization"] = f"Bearer {os.environ['FLOWROUND_TOKEN']}"
        self._client.send_request(request)
        self.write_out()
        await asyncio.wait_for(self._welcomed.wait(), 30)

    def declare(self, dst: int, size: int) -> Transfer:
        flow = Transfer(next(FLOW_IDS), size, time.monotonic())
        self.live[flow.id] = flow
        ends = f'"src":"10.0.0.{self._host}","dst":"10.0.0.{dst}"'
        ports = f'"src_port":{1 + flow.id % 65_000},"dst_port":5001,"round_trip_s":0'
        self._post(f'{{"type":"declare","id":{flow.id},{ends},{ports},"size":{size}}}')
        return flow

    def greet(self) -> None:
        self._post(f'{{"type":"hello","addresses":["10.0.0.{self._host}/24"]}}')

    def tell_of_small_flows(self, dst: int, flows: int) -> None:
        ends = f'"src":"10.0.0.{self._host}","dst":"10.0.0.{dst}","src_port":9,"dst_port":5001'
        for _ in range(flows):
            self._post(f'{{"type":"sent",{ends},"size":2000,"age_s":0.05,"took_s":0.001}}')

    def report(self, now: float) -> None:
        for flow in self._sending.values():
            flow.count_until(now)
            self._post(f'{{"type":"progress","id":{flow.id},"delivered":{int(flow.delivered)}}}')

    def handshake_received(self, event: object) -> None:
        """The first frame, which holds the terms, completes the opening."""

    def text_received(self, text: bytes) -> None:
        self._welcomed.set()
        now = time.monotonic()
        for notice in msgspec.json.decode(text):
            if (flow := self.live.get(notice.get("id"))) is None:
                continue
            flow.answered_at = min(flow.answered_at, now)
            if notice["type"] == "refusal":
                flow.refusal = notice["status"]
                self._set_rate(self.live.pop(flow.id), 0, now)
            elif notice["type"] == "rate":
                self._set_rate(flow, notice["rate"], now)

    def _set_rate(self, flow: Transfer, rate: float, now: float) -> None:
        flow.count_until(now)
        flow.rate = rate
        if self._sending.pop(flow.id, None):
            flow.alarm.cancel()
        if rate:
            self._sending[flow.id] = flow
            left_s = (flow.size - flow.delivered) / rate
            flow.alarm = self._loop.call_later(left_s, self._finish, flow)

    def _finish(self, flow: Transfer) -> None:
        flow.ended_at = time.monotonic()
        del self.live[flow.id], self._sending[flow.id]
        self._post(f'{{"type":"finish","id":{flow.id}}}')

    def _post(self, message: str) -> None:
        if not self._outbox:
            self._loop.call_soon(self._flush)
        self._outbox.append(message)

    def _flush(self) -> None:
        messages, self._outbox = self._outbox, []
        # So many fit in the controller's limit on a frame.
        for first in range(0, len(messages), 50):
            if not self.transport.is_closing():
                self.send_text(f"[{','.join(messages[first : first + 50])}]".encode())


async def open_senders(stack: AsyncExitStack) -> dict[int, Sender]:
    senders = {host: Sender(host) for host in range(1, PORTS + 1)}
    for sender in senders.values():
        await sender.open(stack)

    async def keep_reporting() -> None:
        while True:
            await asyncio.sleep(REPORT_EVERY_S)
            for sender in senders.values():
                sender.report(time.monotonic())

    stack.callback(asyncio.create_task(keep_reporting()).cancel)
    return senders


@dataclass(frozen=True)
class Offer:
    """What came of one rate of arrivals. A flow that got no answer has waited without end."""

    offered_per_s: float
    scheduled_per_s: float
    plain_share: float
    errors: int
    longest_wait_s: float


async def offer(flows_per_s: int) -> Offer:
    """Web-search sizes, scaled so that the ports' load is the same at every rate."""
    mean_bytes = LOAD * PORTS * CAPACITY_BPS / 8 / flows_per_s
    sizes = load_distribution("websearch", mean_bytes / load_distribution("websearch").mean)
    hosts = Hosts.numbered(PORTS, CAPACITY_BPS, real_units=True)
    arrivals = list(poisson(hosts, sizes, load=LOAD, duration=OFFER_S))
    async with AsyncExitStack() as stack:
        senders = await open_senders(stack)
        began, flows = time.monotonic(), []
        for flow in arrivals:
            if (wait_s := began + flow.start - time.monotonic()) > 0:
                await asyncio.sleep(max(wait_s, 0.001))
            flows.append(senders[int(flow.src[1:])].declare(int(flow.dst[1:]), flow.size))
        ended = time.monotonic()
        while time.monotonic() < ended + GIVE_UP_S and any(map(is_unanswered, flows)):
            await asyncio.sleep(0.1)
    steady = sum(began + WARM_UP_S <= flow.ended_at < ended for flow in flows)
    return Offer(
        len(flows) / (ended - began),
        steady / (ended - began - WARM_UP_S),
        sum(flow.refusal == GO_AS_PLAIN_TCP for flow in flows) / len(flows),
        sum(flow.refusal not in (None, GO_AS_PLAIN_TCP) for flow in flows),
        max(flow.answered_at - flow.declared_at for flow in flows),
    )


def is_unanswered(flow: Transfer) -> bool:
    return flow.answered_at == math.inf


def climb() -> list[Offer]:
    """Ever higher offers, until one is scheduled no better than the last."""
    offers = [uvloop.run(offer(FIRST_OFFER_PER_S))]
    while len(offers) < 2 or offers[-1].scheduled_per_s > 1.05 * offers[-2].scheduled_per_s:
        offers.append(uvloop.run(offer(round(FIRST_OFFER_PER_S * OFFER_STEP ** len(offers)))))
    return offers


def rate_rows(peer: str | None) -> Iterator[Row]:
    with lab_of(PORTS, f"{CAPACITY_BPS}bit/s"):
        offers = climb()
        peak = max(each.scheduled_per_s for each in offers)
        offers.append(last := uvloop.run(offer(round(2 * peak))))
    for each in offers:
        yield Row(
            f"{PORTS} ports, offered {each.offered_per_s:,.0f} flows a second",
            f"{each.scheduled_per_s:,.0f} scheduled a second, {each.plain_share:.0%} sent as plain "
            f"TCP\nslowest answer: {each.longest_wait_s * 1000:,.0f} ms, {each.errors:,} errors",
            "",
            "an answer for each, and no error",
            each.longest_wait_s < math.inf and not each.errors,
        )
    yield Row(
        "Scheduled when offered twice the peak",
        f"{last.scheduled_per_s:,.0f} a second, {last.scheduled_per_s / peak:.2f} of the peak",
        f"its peak: {peak:,.0f}",
        f"at least {LEAST_SHARE_OF_PEAK}",
        last.scheduled_per_s >= LEAST_SHARE_OF_PEAK * peak,
    )
    if peer:
        with lab_of(PORTS, f"{CAPACITY_BPS}bit/s", program=peer):
            theirs = max(each.scheduled_per_s for each in climb())
        yield Row("Peak", f"{peak:,.0f} a second, {peak / theirs:.2f} times", f"{theirs:,.0f}", "")


async def answers_beside_agents() -> tuple[list[float], int]:
    """How long each of some declarations waited for its rate, and how many agents were lost."""
    async with AsyncExitStack() as stack:
        agents, client = [Sender(1 + n % PORTS) for n in range(AGENTS)], Sender(1)
        for sender in (client, *agents):
            await sender.open(stack)
        for agent in agents:
            agent.greet()
        began, probes = time.monotonic(), []
        for tick in range(int(AGENTS_S / BATCH_S * AGENTS)):
            if (wait_s := began + tick * BATCH_S / AGENTS - time.monotonic()) > 0.001:
                await asyncio.sleep(wait_s)
            flows = round(SMALL_FLOWS_PER_S * BATCH_S)
            agents[tick % AGENTS].tell_of_small_flows(1 + (tick % AGENTS + 1) % PORTS, flows)
            if tick % (AGENTS // 2) == 0:
                probes.append(client.declare(2, PROBE_BYTES))
        await asyncio.sleep(0.1)
        waits_s = [flow.answered_at - flow.declared_at for flow in probes]
        return sorted(waits_s), sum(agent.transport.is_closing() for agent in agents)


def agent_rows(_: str | None) -> Iterator[Row]:
    with lab_of(PORTS, f"{CAPACITY_BPS}bit/s"):
        waits_s, lost = uvloop.run(answers_beside_agents())
    typical, slow, slowest = (1000 * waits_s[int(at * len(waits_s))] for at in (0.5, 0.99, 0.999))
    yield Row(
        f"{AGENTS} agents that each report {SMALL_FLOWS_PER_S} small flows a second",
        f"{lost} lost. A declaration is answered in {typical:.1f} ms, p99 {slow:.1f} ms, "
        f"at most {slowest:.1f} ms",
        "",
        "none lost, and an answer for each",
        not lost and slowest < math.inf,
    )


async def idle_response_s(senders: dict[int, Sender]) -> float:
    """The median response of flows of 5 ms, one at a time, on ports that nothing else uses."""
    responses_s, idle = [], range(BACKLOG_PORTS + 1, PORTS + 1)
    for number in range(PROBES):
        sender = senders[idle[number % len(idle)]]
        flow = sender.declare(idle[(number + 1) % len(idle)], PROBE_BYTES)
        while flow.id in sender.live and time.monotonic() < flow.declared_at + GIVE_UP_S:
            await asyncio.sleep(0.0083)
        responses_s.append(flow.ended_at - flow.declared_at)  # Endless, if it was not scheduled.
    return median(responses_s)


async def build_backlog(senders: dict[int, Sender]) -> None:
    """A flow that is told to go as plain TCP is replaced, so that the backlog is whole."""
    busy, give_up_at = range(1, BACKLOG_PORTS + 1), time.monotonic() + 60
    numbers = count()
    while missing := BACKLOG - sum(len(senders[host].live) for host in busy):
        batch = []
        for _, number in zip(range(min(missing, 200)), numbers, strict=False):
            src, step = number % len(busy), 1 + number // len(busy) % (len(busy) - 1)
            dst = busy[(src + step) % len(busy)]
            batch.append(senders[busy[src]].declare(dst, BACKLOG_BYTES + 1000 * number))
        while any(map(is_unanswered, batch)):
            if time.monotonic() > give_up_at:
                raise RuntimeError(f"after a minute, {missing:,} flows of the backlog were missing")
            await asyncio.sleep(0.005)


async def responses_without_and_with_backlog() -> tuple[float, float]:
    async with AsyncExitStack() as stack:
        senders = await open_senders(stack)
        alone_s = await idle_response_s(senders)
        await build_backlog(senders)
        await asyncio.sleep(WARM_UP_S)
        return alone_s, await idle_response_s(senders)


def backlog_rows(_: str | None) -> Iterator[Row]:
    with lab_of(PORTS, f"{CAPACITY_BPS}bit/s"):
        alone_s, beside_s = uvloop.run(responses_without_and_with_backlog())
    yield Row(
        f"A 5 ms flow on idle ports, while {BACKLOG:,} flows wait on others: median of {PROBES}",
        f"{beside_s * 1000:.1f} ms, {beside_s / alone_s:.2f} times",
        f"with no backlog: {alone_s * 1000:.1f} ms",
        f"{MOST_SLOWDOWN:g} times",
        beside_s <= MOST_SLOWDOWN * alone_s < math.inf,
    )


CASES = {"rates": rate_rows, "agents": agent_rows, "backlog": backlog_rows}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_cases(parser, CASES)
    parser.add_argument("--peer", metavar="COMMAND", help="another installation's flowround")
    options = parser.parse_args()
    gc.disable()  # Its pauses would count as the controller's.
    show(row for name in options.cases or CASES for row in CASES[name](options.peer))
