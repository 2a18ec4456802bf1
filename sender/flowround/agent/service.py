"""The running agent: it keeps the kernel's program alive, and joins it to the controller.

The kernel gives every burst its class by itself, so nothing here is on a flow's path. A review
reads the kernel's list of bursts and reports what has changed. Whenever there is no controller the
program is switched off, and flows go as plain TCP.
"""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any

from websockets.uri import WebSocketURI

from flowround.addresses import Address
from flowround.agent import host, kernel, messages
from flowround.agent.bursts import Bursts
from flowround.agent.cgroups import Cgroup
from flowround.agent.jobs import Jobs
from flowround.agent.kernel import Mode, Program
from flowround.agent.link import Link, LostError, open_link
from flowround.agent.messages import Rank, Steering
from flowround.errors import FlowroundError
from flowround.shaping import HostQueues

log = logging.getLogger(__name__)

# Reviews come this often while large flows run, while small ones do, and otherwise. The kernel
# also asks for one when a flow becomes large or ends.
REVIEW_LARGE_S, REVIEW_SMALL_S, REVIEW_IDLE_S = 0.02, 0.1, 0.5
# Reviews may take this share of a core. Past that they come later, and see more at once.
REVIEWING_SHARE = 0.05
RENEW_S = kernel.LEASE_S / 3
RETRY_S = 0.5
# The host's addresses are read again this often, and programs of earlier agents looked for.
SURVEY_S = 5.0
# With no controller: the largest flow of each of eight classes but the last.
EDGES = (10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000)


@dataclass(frozen=True)
class Settings:
    """With no `controllers`, the agent marks by size alone, in the classes of `dscps`."""

    cgroup: Cgroup
    controllers: Sequence[WebSocketURI]
    token: str | None
    subnets: Sequence[IPv4Network | IPv6Network]
    dscps: Sequence[int]
    buffer_bytes: int
    memory_bytes: int
    makes_queues: bool
    rate_bps: int | None


class Agent:
    """`say` is given a sentence whenever what the agent does has changed."""

    def __init__(
        self,
        settings: Settings,
        program: Program,
        cgroup_fd: int,
        ceiling: host.Ceiling,
        say: Callable[[str], None],
    ) -> None:
        self._settings, self._program, self._cgroup_fd = settings, program, cgroup_fd
        self._ceiling, self._say, self._said = ceiling, say, ""
        self._warned: set[str] = set()
        self._jobs = Jobs(program, settings.cgroup)
        self._queues = HostQueues()
        self._queued_for: Steering | None = None
        self._bursts = Bursts()
        self._addresses = host.addresses()

    async def run(self) -> None:
        """Works until it is cancelled."""
        await self._jobs.open()
        try:
            work = self._serve_controllers() if self._settings.controllers else self._mark_alone()
            await until_one_ends(self._keep_lease(), self._survey(), work)
        finally:
            self._program.shared.mode = Mode.OFF
            self._jobs.close()
            self._queues.remove()

    async def _keep_lease(self) -> None:
        while True:
            self._program.renew()
            self._jobs.sweep()
            if self._program.shared.mode != Mode.STEERING and not self._program.shared.buffer_bytes:
                self._ceiling.restore()
            await asyncio.sleep(RENEW_S)

    async def _survey(self) -> None:
        while True:
            await asyncio.sleep(SURVEY_S)
            self._addresses = await asyncio.to_thread(host.addresses)
            self._program.renew()  # After a freeze, this agent's own program would look lapsed.
            if not kernel.detach_lapsed(self._cgroup_fd).leased:
                raise FlowroundError("the agent's program was detached, or its cgroup removed")
            if self._queued_for:
                self._make_queues(self._queued_for)
            if self._program.shared.unmarkable_bursts:
                self._warn_once(
                    "this kernel cannot mark IPv4 flows of IPv6 sockets, so they go unmarked: "
                    "have servers listen on 0.0.0.0 and on :: separately"
                )
            if self._program.shared.unlisted_bursts or self._bursts.uncounted:
                self._warn_once("flows come too fast to report them all, but each gets its class")

    async def _mark_alone(self) -> None:
        subnets, dscps = self._settings.subnets, self._settings.dscps
        own = (each.ip for each in self._addresses if any(each.ip in net for net in subnets))
        places = (round(messages.MAX_CLASSES * n / len(dscps)) - 1 for n in range(1, len(dscps)))
        edges = [EDGES[place] for place in places]
        self._obey(Steering((), dscps, edges, 2**63, next(map(str, own), None)))
        self._announce("Marking flows by size, with no controller")
        await self._review_for_ever(None)

    async def _serve_controllers(self) -> None:
        while True:
            reasons = []
            for controller in self._settings.controllers:
                where = str(Address(controller.host, controller.port))
                try:
                    async with open_link(controller, self._settings.token) as link:
                        await until_one_ends(self._listen(link, where), self._review_for_ever(link))
                except LostError as lost:
                    reasons.append(f"{where} ({lost})")
                self._program.shared.mode = Mode.OFF
                for key in self._bursts.keys.values():
                    self._program.set_rank(key, None)
                self._bursts = Bursts()
            self._announce(f"Flows go as plain TCP: no controller at {' or '.join(reasons)}")
            self._queued_for = None
            self._queues.remove()
            self._review()
            self._bursts = Bursts()
            await asyncio.sleep(RETRY_S)

    async def _listen(self, link: Link, where: str) -> None:
        greeted_with = None
        while True:
            if greeted_with != self._addresses:
                greeted_with = self._addresses
                addresses = tuple(map(str, greeted_with))[: messages.MAX_ADDRESSES]
                await link.send([messages.Hello(addresses=addresses), *self._jobs.members()])
            for order in await link.receive():
                if not isinstance(order, Rank):
                    self._obey(order)
                    self._announce(self._describe(order, where))
                elif key := self._bursts.keys.get(order.id):
                    self._program.set_rank(key, order.rank)

    def _obey(self, steering: Steering) -> None:
        program = self._program
        program.set_peers(self._settings.subnets or map(ip_network, steering.peers))
        program.shared.large_bytes = steering.large_bytes
        if steering.dscps:
            program.set_classes(steering.dscps, steering.edges)
        steers = bool(steering.dscps) and not steering.watching
        if steers:
            program.shared.largest_buffer_bytes = self._ceiling.make_room()
        program.shared.mode = Mode.STEERING if steers else Mode.WATCHING
        # Making queues drops the packets in the old ones, so a trial keeps them throughout.
        if self._settings.makes_queues and steering.dscps and (steers or steering.in_trial):
            self._queued_for = steering
            self._make_queues(steering)
        else:
            self._queued_for = None
            self._queues.remove()

    def _make_queues(self, steering: Steering) -> None:
        names = (name for own, name in self._addresses.items() if str(own.ip) == steering.address)
        interface, rate_bps = next(names, None), self._settings.rate_bps or steering.rate_bps
        if interface is None or not rate_bps:
            self._warn_once("no queues were made, since this host's port has not been found")
            return
        try:
            self._queues.make(interface, rate_bps, steering.dscps)
        except FlowroundError as error:
            self._warn_once(str(error))

    def _describe(self, steering: Steering, where: str) -> str:
        if not steering.peers and not self._settings.subnets:
            return f"Waiting: {where} knows no host of the fabric yet. See --subnet"
        if steering.watching and not steering.in_trial:
            return f"Watching for {where}: flows are reported, and nothing is changed"
        if not steering.dscps:
            return (
                f"Only reporting flows to {where}, since its fabric has no queues to steer by: add "
                "`priority: {dscp: [...]}` to the fabric file, and see `flowround queues`"
            )
        return f"Steering flows in {len(steering.dscps)} classes for {where}"

    async def _review_for_ever(self, link: Link | None) -> None:
        loop, due = asyncio.get_running_loop(), asyncio.Event()
        while True:
            began_s = time.thread_time()
            outgoing, ended = self._review()
            if link:
                await link.send(outgoing)
            await asyncio.sleep(
                min((time.thread_time() - began_s) / REVIEWING_SHARE, REVIEW_IDLE_S)
            )
            small_s = REVIEW_SMALL_S if ended else REVIEW_IDLE_S
            timer = loop.call_later(REVIEW_LARGE_S if self._bursts.keys else small_s, due.set)
            loop.add_reader(self._program.events_fd, due.set)
            try:
                await due.wait()
            finally:
                loop.remove_reader(self._program.events_fd)
                timer.cancel()
                due.clear()

    def _review(self) -> tuple[list[messages.AgentMessage], int]:
        """The messages for the controller, and the number of bursts that have ended."""
        program = self._program
        members = list(self._jobs.follow(program.take_events()))
        large = set(self._bursts.keys.values())
        # The time is read first, so that no burst looks idle because this process was held up.
        now_ns = time.monotonic_ns()
        review = self._bursts.review(program.bursts(), program.shared.large_bytes, now_ns)
        for key in review.ended:
            program.forget(key)
            if key in large:
                program.set_rank(key, None)
        return [*members, *review.messages], len(review.ended)

    def _announce(self, sentence: str) -> None:
        if sentence != self._said:
            self._said = sentence
            self._say(sentence)

    def _warn_once(self, sentence: str) -> None:
        if sentence not in self._warned:
            self._warned.add(sentence)
            log.warning("%s", sentence)


async def until_one_ends(*work: Coroutine[Any, Any, Any]) -> None:
    """Runs them together. When one ends, cancels the others, and raises what that one raised."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def serve(settings: Settings, say: Callable[[str], None]) -> None:
    """Runs an agent until a signal stops it, and then undoes all that it can."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with ExitStack() as undo:
        cgroup_fd = os.open(settings.cgroup.folder, os.O_RDONLY | os.O_DIRECTORY)
        undo.callback(os.close, cgroup_fd)
        program = kernel.load()
        with ExitStack() as unless_alone:
            unless_alone.callback(program.close)
            await _require_no_other_agent(cgroup_fd, settings.cgroup)
            unless_alone.pop_all()
        ceiling = host.Ceiling(settings.buffer_bytes)
        undo.callback(_wait_for_sockets, cgroup_fd, ceiling)
        undo.callback(program.close)
        program.shared.resting_buffer_bytes = ceiling.resting_bytes
        program.shared.memory_limit_bytes = settings.memory_bytes
        program.attach(cgroup_fd)
        await until_one_ends(Agent(settings, program, cgroup_fd, ceiling, say).run(), stop.wait())


async def _require_no_other_agent(cgroup_fd: int, cgroup: Cgroup) -> None:
    if kernel.detach_lapsed(cgroup_fd).leased:
        await asyncio.sleep(kernel.LEASE_S)  # It may have been killed a moment ago.
        if kernel.detach_lapsed(cgroup_fd).leased:
            raise FlowroundError(f"another agent already watches {cgroup.folder}: stop it first")


def _wait_for_sockets(cgroup_fd: int, ceiling: host.Ceiling) -> None:
    """A socket is given back at its next packet, which for most comes at once."""
    with suppress(OSError):  # The cgroup may have been removed.
        for _ in range(20):
            if not kernel.detach_lapsed(cgroup_fd).lapsing:
                break
            time.sleep(0.05)
        else:
            log.warning(
                "some idle sockets still have a class or a large buffer, so the kernel keeps the "
                "agent's program to give them back at their next packets. It does nothing else, "
                "and the next agent removes it"
            )
            return
    ceiling.restore()
