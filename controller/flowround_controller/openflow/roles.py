"""Which of several controllers may write to the switches.

A switch takes changes from one master only, and refuses a claim to be master whose generation id
is older than the last that it accepted. It also tells any controller that last id. So the id is
both the fence and the heartbeat, and no rule or other server is needed:

    | term: 32 bits | beat: 31 bits | a standby is watching: 1 bit |

The active controller raises the beat five times a second. A standby that finds it unchanged five
times in a row claims a later term, and from then on the switch refuses the old controller.
"""

import asyncio
import enum
import logging
import random
import time
from collections.abc import Callable, Coroutine, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from flowround_controller.openflow.channel import Channel, RequestRefusedError

log = logging.getLogger(__name__)

Role = Literal["active", "standby"]
Work = Callable[[], Coroutine[Any, Any, None]]

BEAT_EVERY_S = 0.2
# Readings are counted, and not seconds, so that a switch which stalls causes no takeover.
MISSED_BEATS = 5
LEASE_S = MISSED_BEATS * BEAT_EVERY_S
STANDBY_REMEMBERED_S = 2.0
HALF = 0xFFFFFFFF
STANDBY_BIT = 1
# A switch that has never had a master reports all ones. A controller that stops leaves its own
# term with all ones below it.
NEVER_CLAIMED = (1 << 64) - 1
# Two controllers that claim at once should not pick the same term.
MOST_TERMS_SKIPPED = 4_096
# A rival's claim changes the generation id. Refusals with no such change are the switch's fault.
MAX_REFUSED_CLAIMS = 3


class Bid(enum.Enum):
    WAIT = "stay out of the election, and give up the key if we hold it"
    STAND = "take the key if it is free, and keep it"
    DEPOSE = "take the key from its holder, whose heartbeat has stopped on every switch"


class RoleMessage(NamedTuple):
    role: int
    generation: int

    @property
    def term(self) -> int:
        return self.generation >> 32

    @property
    def is_vacant(self) -> bool:
        return self.generation & HALF == HALF


def is_later(term: int, other: int) -> bool:
    """Terms wrap around, as generation ids do."""
    return 0 < (term - other) & HALF <= HALF // 2


@dataclass
class Heartbeat:
    """What one switch has shown of its master."""

    last: RoleMessage | None = None
    missed: int = 0
    rival_alive: bool = False
    ours: bool = False
    refused_claims: int = 0

    @property
    def is_free(self) -> bool:
        return self.missed >= MISSED_BEATS or (self.last is not None and self.last.is_vacant)


class Leadership:
    """Decides this controller's role from what the switches and the election say. It does no I/O.

    `term` is None unless this controller leads. `elected` is None while etcd is out of reach.
    """

    def __init__(self, *, has_election: bool) -> None:
        self.role: Role = "standby" if has_election else "active"
        self.term: int | None = None
        self.switches: dict[Hashable, Heartbeat] = {}
        self.switches_in_fabric = 0
        self.elected: bool | None = False
        self._has_election = has_election
        self._latest_term: int | None = None
        self._has_seen_a_switch = False
        self._confirmed_at = 0.0
        self._standby_seen_at = float("-inf")

    def read(self, switch: Hashable, reply: RoleMessage, now: float) -> RoleMessage | None:
        """Takes a switch's role reply. Returns the role request to send it next, if any."""
        beat = self.switches.setdefault(switch, Heartbeat())
        demoted = beat.ours and reply.role == of.OFPCR_ROLE_SLAVE
        self._note(beat, reply, demoted)
        if self.term is not None:
            if reply.term == self.term and reply.generation & STANDBY_BIT and not reply.is_vacant:
                self._standby_seen_at = now
            if demoted or (beat.rival_alive and is_later(reply.term, self.term)):
                self._step_down("another controller has taken over")
        elif beat.rival_alive and self.role == "active":
            self._step_down("another controller is active")
        self._consider_leading(now)
        return self._request(beat, reply)

    def confirm(self, switch: Hashable, now: float) -> None:
        """The switch has accepted us as its master."""
        if self.term is not None:
            beat = self.switches[switch]
            beat.ours, beat.rival_alive, self._confirmed_at = True, False, now

    def add_without_roles(self, switch: Hashable, now: float) -> None:
        """A switch that has no roles belongs to whoever leads."""
        self.switches[switch] = Heartbeat(RoleMessage(of.OFPCR_ROLE_EQUAL, NEVER_CLAIMED))
        self._consider_leading(now)
        self.confirm(switch, now)

    def tick(self, now: float) -> None:
        """Steps down if no switch answers. With no standby it stays, so senders get grants."""
        has_standby = self._standby_seen_at > self._confirmed_at - STANDBY_REMEMBERED_S
        if self.term is not None and has_standby and now - self._confirmed_at > LEASE_S:
            self._step_down(f"no switch has answered for {LEASE_S:g} s")
            for beat in self.switches.values():
                beat.last = None

    def hear_election(self, elected: bool | None, now: float) -> None:
        self.elected = elected
        if elected is False and self.term is not None:
            self._step_down("etcd names another controller")
        elif elected and self.term is None and self.bid != Bid.WAIT:
            self._lead(now, "etcd has elected it")

    @property
    def bid(self) -> Bid:
        """What to ask of etcd."""
        if self.term is not None:
            return Bid.STAND
        heard = [beat for beat in self.switches.values() if beat.last]
        if any(beat.rival_alive for beat in heard) or (self._has_seen_a_switch and not heard):
            return Bid.WAIT
        # With only some switches in sight, the leader may be alive on the others.
        silent = sum(beat.missed >= MISSED_BEATS for beat in heard)
        return Bid.DEPOSE if silent >= max(1, self.switches_in_fabric) else Bid.STAND

    def _note(self, beat: Heartbeat, reply: RoleMessage, demoted: bool) -> None:
        self._has_seen_a_switch = True
        if reply.generation != NEVER_CLAIMED and (
            self._latest_term is None or is_later(reply.term, self._latest_term)
        ):
            self._latest_term = reply.term
        moved = beat.last is not None and beat.last.generation >> 1 != reply.generation >> 1
        by_a_rival = demoted or (moved and reply.role != of.OFPCR_ROLE_MASTER)
        beat.missed = 0 if moved or beat.last is None else beat.missed + 1
        beat.last, beat.refused_claims = reply, 0 if moved else beat.refused_claims
        beat.rival_alive = (beat.rival_alive or by_a_rival) and not beat.is_free

    def _consider_leading(self, now: float) -> None:
        if self.term is not None:
            return
        if not self._has_election:
            if all(beat.is_free for beat in self.switches.values()):
                self._lead(now, "no other controller is")
        elif self.elected is None and self.bid == Bid.DEPOSE:
            self._lead(now, "no other controller is, and etcd is out of reach")

    def _request(self, beat: Heartbeat, reply: RoleMessage) -> RoleMessage | None:
        if self.term is None:
            watching = RoleMessage(of.OFPCR_ROLE_SLAVE, reply.generation | STANDBY_BIT)
            return watching if beat.rival_alive else None
        if reply.term == self.term and not reply.is_vacant:
            return RoleMessage(of.OFPCR_ROLE_MASTER, (reply.generation | STANDBY_BIT) + 1)
        if reply.generation != NEVER_CLAIMED and not is_later(self.term, reply.term):
            if not beat.is_free:
                return None
            self.term = self._next_term()
        return RoleMessage(of.OFPCR_ROLE_MASTER, self.term << 32)

    def _next_term(self) -> int:
        term = (self._latest_term or 0) + random.randint(1, MOST_TERMS_SKIPPED)
        self._latest_term = term & HALF
        return self._latest_term

    def _lead(self, now: float, reason: str) -> None:
        if self.role == "standby":
            log.warning("This controller is now active, since %s.", reason)
        self.role, self.term = "active", self._next_term()
        self._confirmed_at, self._standby_seen_at = now, float("-inf")

    def _step_down(self, reason: str) -> None:
        log.warning("This controller now stands by, since %s.", reason)
        self.role, self.term = "standby", None
        for beat in self.switches.values():
            beat.ours, beat.missed = False, 0


class Roles:
    """Exchanges role messages with each switch, and lets work run on those that we are master of.

    `on_standby` is called when `role` becomes that. `problem` says why etcd cannot be reached.
    """

    def __init__(self, on_standby: Callable[[], None], *, has_election: bool) -> None:
        self.leadership = Leadership(has_election=has_election)
        self.role, self._on_standby = self.leadership.role, on_standby
        self.problem: str | None = None
        self._work: dict[Channel, asyncio.Task[None]] = {}
        self._took_over = asyncio.Event()
        self._resigned = False

    def bid(self) -> Bid:
        return Bid.WAIT if self._resigned else self.leadership.bid

    def hear_election(self, elected: bool | None, problem: str | None) -> None:
        self.problem = problem
        if not self._resigned:
            self.leadership.hear_election(elected, time.monotonic())
            self._follow_role()

    async def watch_lease(self) -> None:
        while True:
            await asyncio.sleep(BEAT_EVERY_S / 2)
            self.leadership.tick(time.monotonic())
            self._follow_role()

    async def attend(self, channel: Channel, work: Work, goes_on: Callable[[], bool]) -> None:
        """Sends heartbeats while `goes_on()`, and runs `work` while we are the switch's master."""
        self.leadership.switches[channel] = Heartbeat()
        try:
            while goes_on():
                if channel.role_problem:
                    self.leadership.add_without_roles(channel, time.monotonic())
                elif not self._resigned:
                    await self._beat(channel)
                self._follow_role()
                self._run_if_ours(channel, work)
                await wait_at_most(self._took_over, BEAT_EVERY_S)
        finally:
            del self.leadership.switches[channel]
            if task := self._work.pop(channel, None):
                task.cancel()
                await asyncio.wait([task])

    async def resign(self) -> None:
        """Tells each switch that it is vacant, so that the next controller need not wait."""
        self._resigned, term = True, self.leadership.term
        for task in self._work.values():
            task.cancel()
        if term is not None:
            vacant = RoleMessage(of.OFPCR_ROLE_SLAVE, term << 32 | HALF)

            async def vacate(channel: Channel) -> None:
                await channel.barrier()
                await ask_for(channel, vacant)

            await asyncio.gather(*map(vacate, self._work), return_exceptions=True)

    async def _beat(self, channel: Channel) -> None:
        try:
            reply = await ask_for(channel, RoleMessage(of.OFPCR_ROLE_NOCHANGE, 0))
        except RequestRefusedError as refusal:
            await self._go_on_as_an_equal(channel, f"has no roles: {refusal}")
            return
        request = None if self._resigned else self.leadership.read(channel, reply, time.monotonic())
        if request is None:
            return
        try:
            granted = await ask_for(channel, request)
        except RequestRefusedError as refusal:
            # If another controller has come in since the reading, the next reading will show it.
            beat = self.leadership.switches[channel]
            beat.refused_claims += not beat.rival_alive
            if beat.refused_claims >= MAX_REFUSED_CLAIMS:
                await self._go_on_as_an_equal(channel, f"refuses to have a master: {refusal}")
            return
        if granted.role == of.OFPCR_ROLE_MASTER:
            self.leadership.confirm(channel, time.monotonic())

    async def _go_on_as_an_equal(self, channel: Channel, problem: str) -> None:
        await become_an_equal(channel)
        channel.role_problem = problem

    def _run_if_ours(self, channel: Channel, work: Work) -> None:
        task = self._work.get(channel)
        if task and task.done():
            del self._work[channel]
            if not task.cancelled():
                task.result()
        ours = self.leadership.switches[channel].ours and not self._resigned
        if ours and channel not in self._work:
            self._work[channel] = asyncio.create_task(work())

    def _follow_role(self) -> None:
        before, self.role = self.role, self.leadership.role
        if (before, self.role) == ("active", "standby"):
            for task in self._work.values():
                task.cancel()
            self._on_standby()
        elif before != self.role:
            self._took_over.set()
            self._took_over = asyncio.Event()


async def ask_for(channel: Channel, request: RoleMessage) -> RoleMessage:
    (answer,) = await channel.ask(parser.OFPRoleRequest(channel, *request))
    reply = channel.decode(answer)
    return RoleMessage(reply.role, reply.generation_id)


async def become_an_equal(channel: Channel) -> None:
    """Some switches keep the role in which the last controller left, which may not write."""
    with suppress(RequestRefusedError):
        await ask_for(channel, RoleMessage(of.OFPCR_ROLE_EQUAL, 0))


async def wait_at_most(event: asyncio.Event, timeout_s: float) -> None:
    """`asyncio.wait_for` can lose a cancellation before Python 3.12."""
    waiting = asyncio.create_task(event.wait())
    try:
        await asyncio.wait([waiting], timeout=timeout_s)
    finally:
        waiting.cancel()
