"""The running agent: it keeps the kernel's program alive, and joins it to the controller.

The kernel tells of a flow that has become large or is about to end, and the agent acts on that at
once. Timers do the rest: a review of the declared flows, and a slower sweep of all the others.
Whenever there is no controller, flows go as plain TCP.
"""

import asyncio
import signal
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any, NamedTuple

from flowround import wire
from flowround.agent import containers, host, kernel
from flowround.agent.attachment import Attachment
from flowround.agent.containers import Ends
from flowround.agent.flows import Flows, has_ended
from flowround.agent.jobs import Jobs
from flowround.agent.kernel import Program, Reading, Subnet
from flowround.agent.services import Services
from flowround.connection import ControllerConnection
from flowround.errors import FlowroundError, RefusedError, warn_once
from flowround.open_files import raise_open_file_limit
from flowround.shaping import HostQueues

RENEW_S, HELLO_S, NETWORK_S = kernel.LEASE_S / 6, 1.0, 5.0
SWEEP_S, IDLE_SWEEP_S = 0.1, 0.5
# Reviews and sweeps may each take this share of a core. Past that they come later.
CORE_SHARE = 0.03
# Between two sweeps, the kernel keeps this many small flows one by one, and sums the rest.
REPORTS_A_SWEEP = 1_000
# With no controller: the largest flow of each of eight classes.
EDGES = (10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000, wire.MAX_FLOW_BYTES)


class Settings(NamedTuple):
    """The agent's options. With `dscps`, it uses no controller, and only marks flows by size."""

    cgroup: Path
    controller: str | None
    token: str | None
    subnets: Sequence[Subnet]
    dscps: Sequence[int]
    memory_bytes: int
    makes_queues: bool
    rate_bps: int | None


class Agent(ControllerConnection):
    """Runs the agent's timers and its connection. `say` is told of each change in its work."""

    def __init__(self, settings: Settings, program: Program, say: Callable[[str], None]) -> None:
        super().__init__(settings.controller, settings.token, None)
        self._settings, self._program, self._say = settings, program, say
        self._attachment, self._ceiling = Attachment(program, settings.cgroup), host.Ceiling()
        self._flows = Flows(program, self.post, self._describe)
        self._jobs = Jobs(self.post, self._locate)
        self._services, self._card = Services(program.object), ""
        self._queues, self._network = HostQueues(), host.read_network()
        # What the controller has said of this host. It is None while there is no controller.
        self._host: wire.Host | None = None
        self._peers: list[Subnet] = []
        self._own_addresses: set[str] = set()
        self._doing = self._said = ""
        self._knows_its_rate = False
        self._obstacle: str | None = None

    async def run(self, stop: asyncio.Event) -> None:
        """Works until `stop` is set, and then undoes all that it can."""
        try:
            await self._attachment.refuse_rival()
            await self._work_until(stop)
        finally:
            if self._attachment.close():
                self._ceiling.restore()

    async def _work_until(self, stop: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._program.events.fd, self._take_events)
        self._obstacle = self._attachment.keep()
        with_controller = self._find_controller(), self._report_use()
        on_host = self._keep_attached(), self._watch_network(), self._review(), self._sweep()
        tasks = [asyncio.create_task(each) for each in (*with_controller, *on_host, stop.wait())]
        try:
            await next(asyncio.as_completed(tasks))  # Only `stop` or a failure ends one.
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            loop.remove_reader(self._program.events.fd)
            self._stop_acting()
            await self.close()

    async def _find_controller(self) -> None:
        if self._settings.dscps:
            self._configure(self._host_without_controller())
        while not self._settings.dscps and self._task is None:
            try:
                await self.open()
            except RefusedError as refusal:
                self.lost(str(refusal))
                await asyncio.sleep(HELLO_S)
        while True:
            await asyncio.sleep(HELLO_S)
            self._greet()

    def _host_without_controller(self) -> wire.Host:
        subnets, dscps = self._settings.subnets, self._settings.dscps
        own = (each.ip for each in self._network.addresses if any(each.ip in n for n in subnets))
        edges = (EDGES[round(len(EDGES) * (n + 1) / len(dscps)) - 1] for n in range(len(dscps)))
        marks = tuple(zip(edges, dscps, strict=True))
        terms = wire.Terms(EDGES[2], marks, rate=(self._settings.rate_bps or 0) // 8)
        return wire.Host((), terms, tuple(dscps), next(map(str, own), None))

    # The controller

    def connected(self, terms: wire.Terms) -> None:
        self._greet()
        self._jobs.report_all()

    def lost(self, cause: str | None) -> None:
        self._stop_acting()
        cause = cause or "it hung up or fell silent"
        self._announce(f"Flows go as plain TCP: no controller at {self.address} ({cause})")

    def take(self, notice: wire.Notice) -> None:
        if isinstance(notice, wire.Rate):
            self._flows.take_rate(notice)
        elif isinstance(notice, wire.Refusal):
            self._flows.take_refusal(notice.id)
        elif isinstance(notice, wire.Host):
            self._configure(notice)

    def _greet(self) -> None:
        if self.stream is None:
            return
        toward_controller = self.stream.transport.get_extra_info("sockname")[0]
        addresses, network = self._network.addresses, self._network
        chosen = (str(own.ip) for own in addresses for n in self._settings.subnets if own.ip in n)
        address = (self._host and self._host.address) or next(chosen, toward_controller)
        self._card = card = network.interface_of(address) or next(iter(addresses.values()), "")
        in_order = sorted(addresses, key=lambda address: addresses[address] != card)
        hello = wire.Hello(
            addresses=tuple(map(str, in_order[: wire.MAX_ADDRESSES])),
            on_card=max(1, sum(each == card for each in addresses.values())),
            name=socket.gethostname(),
            rate_bps=self._settings.rate_bps or (host.card_rate_bps(card) if card else 0),
            holds=self._program.shared.holds,
        )
        self.post(hello)
        self.stream.measure_distance()
        self._knows_its_rate = bool(hello.rate_bps)

    async def _report_use(self) -> None:
        while True:
            if self._host and self.stream and (use := self._services.measure(self._card)):
                self.post(use)
            await asyncio.sleep(wire.USE_INTERVAL_S)

    def _configure(self, told: wire.Host) -> None:
        self._host, shared, terms = told, self._program.shared, told.terms
        self._peers = [*self._settings.subnets] or [ip_network(peer) for peer in told.peers]
        self._follow_network()
        self._program.set_marks(terms.marks)
        self._services.configure(told.services)
        shared.small_bytes, shared.port_rate = terms.small_bytes, terms.rate
        acts = not terms.free and (shared.holds or bool(terms.marks))
        if acts:
            shared.largest_buffer_bytes = self._ceiling.make_room(terms.rate)
        shared.acts = acts
        self._keep_queues()
        self._announce(self._describe_work(told))

    def _stop_acting(self) -> None:
        self._host, self._program.shared.acts = None, False
        self._flows.set_all_free()
        self._keep_queues()

    def _describe_work(self, told: wire.Host) -> str:
        if self._settings.dscps:
            return "Marking flows by size, with no controller"
        if told.is_joining:
            cure = "" if self._knows_its_rate else ". The card does not tell its speed: see --rate"
            return f"Joining {self.address}{cure}"
        if not self._peers:
            return f"Waiting: {self.address} knows no host of the fabric yet. See --subnet"
        if told.terms.free and not told.in_trial:
            return f"Watching for {self.address}: flows are reported, and nothing is changed"
        if not self._program.shared.holds:
            work = "Marking" if told.dscps else "Only reporting"
            return f"{work} flows for {self.address}, since this kernel cannot hold a socket"
        return f"Scheduling flows for {self.address}"

    # Flows

    def _describe(self, flow: Reading) -> dict[str, Any]:
        """The fields that name a flow in a declaration."""
        ends = self._locate(flow.packed_ends)
        origin = {"label": flow.program, "cgroup": self._services.path_of(flow.cgroup)}
        return {**ends._asdict(), "accepted": flow.accepted, **origin}

    def _locate(self, packed: bytes) -> Ends:
        """A connection's ends on the fabric. A container's flows belong to its host's port."""
        ends = kernel.unpack_ends(packed)
        if ends.src not in self._own_addresses:
            ends = containers.translated(ends)
        own = self._host and self._host.address
        if ends.src in self._own_addresses or not own or (":" in own) != (":" in ends.src):
            return ends
        src = ip_address(ends.src)
        is_routed = any(peer.prefixlen and src in peer for peer in self._peers)
        return ends if is_routed else ends._replace(src=own)

    def _take_events(self) -> None:
        news: dict[bytes, None] = {}
        for event in self._program.events.take():
            if len(event) == kernel.JOB.size:
                self._jobs.admit(*kernel.JOB.unpack(event))
            elif len(event) == kernel.MEMBERSHIP.size:
                self._jobs.follow(*kernel.MEMBERSHIP.unpack(event))
            else:
                news[event] = None
        self._review_flows(news)

    def _review_flows(self, keys: Iterable[bytes]) -> None:
        if self._host and self.stream:
            self._flows.round_trip_s = self.stream.round_trip_s
            for key in keys:
                self._flows.review(key)

    async def _review(self) -> None:
        while await self._flows.has_declared.wait():
            began_s = time.thread_time()
            self._review_flows(list(self._flows.declared))
            rest_s = (time.thread_time() - began_s) / CORE_SHARE
            if not self._flows.declared:
                self._flows.has_declared.clear()
            await asyncio.sleep(min(max(wire.REPORT_INTERVAL_S, rest_s), wire.LONGEST_SILENCE_S))

    async def _sweep(self) -> None:
        while True:
            self._program.shared.reports_left, seen = REPORTS_A_SWEEP, 0
            now_ns, began_s = time.monotonic_ns(), time.thread_time()
            for batch in self._program.read_all():
                for key, flow in batch:
                    if self.stream and self._host:
                        self._flows.sweep(key, flow, now_ns)
                    elif has_ended(flow, now_ns):  # There is no controller to tell.
                        self._program.read(key, remove=True)
                seen += len(batch)
                await asyncio.sleep((time.thread_time() - began_s) / CORE_SHARE)
                now_ns, began_s = time.monotonic_ns(), time.thread_time()
            await asyncio.sleep(SWEEP_S if seen else IDLE_SWEEP_S)

    # The host

    async def _keep_attached(self) -> None:
        shared = self._program.shared
        while True:
            self._obstacle = self._attachment.keep()
            self._announce(self._doing)
            self.give_up_if_silent(time.monotonic())
            self._jobs.report_departures()
            if not shared.acts and not shared.sized_sockets:
                self._ceiling.restore()
            await asyncio.sleep(RENEW_S)

    async def _watch_network(self) -> None:
        while True:
            self._follow_network()
            self._keep_queues()
            if self._program.shared.unmarkable_flows and not self._program.shared.holds:
                warn_once(
                    "this kernel cannot mark IPv4 flows of IPv6 sockets, so they go unmarked: "
                    "have servers listen on 0.0.0.0 and on :: separately"
                )
            if self._program.shared.unlisted_flows:
                warn_once("too many flows are under way to list, so some go as plain TCP")
            await asyncio.sleep(NETWORK_S)
            self._network = await asyncio.to_thread(host.read_network)

    def _follow_network(self) -> None:
        self._own_addresses = {str(address.ip) for address in self._network.addresses}
        self._program.set_peers(self._peers, self._network.local)

    def _keep_queues(self) -> None:
        told = self._host
        # Making queues drops the packets in the old ones, so a trial keeps them throughout.
        if not (self._settings.makes_queues and told and told.dscps) or (
            told.terms.free and not told.in_trial
        ):
            self._queues.remove()
            return
        interface = self._network.interface_of(told.address)
        if interface is None or not (rate_bps := self._settings.rate_bps or told.rate_bps):
            warn_once("no queues were made, since this host's port or its rate is not known")
            return
        try:
            self._queues.make(interface, rate_bps, told.dscps)
        except FlowroundError as error:
            warn_once(str(error))

    def _announce(self, doing: str) -> None:
        self._doing = doing
        sentence = f"Waiting: {self._obstacle}" if self._obstacle else doing
        if sentence and sentence != self._said:
            self._said = sentence
            self._say(sentence)


async def serve(settings: Settings, say: Callable[[str], None]) -> None:
    """Runs an agent until a signal stops it."""
    raise_open_file_limit()  # Each held flow takes a descriptor.
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with closing(kernel.load()) as program:
        program.shared.holds = not settings.dscps and program.can_wake()
        program.shared.linux_buffer_bytes = host.linux_buffer_bytes()
        program.shared.memory_limit_bytes = settings.memory_bytes
        await Agent(settings, program, say).run(stop)
