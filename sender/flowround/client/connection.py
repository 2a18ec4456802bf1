"""The client's side of the connection: it declares flows, and passes on their rates."""

import asyncio
import itertools
import logging
import os
import ssl
import time
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

from msgspec.structs import asdict

from flowround import wire
from flowround.addresses import ip_or_none
from flowround.client.pacing import PLAIN_PIECE_BYTES, Pacer
from flowround.client.stopwatch import Stopwatch, Written
from flowround.connection import RETRY_S, ControllerConnection
from flowround.errors import RefusedError
from flowround.stream import Stream

log = logging.getLogger("flowround.client")

# The controller hears of small flows in batches, which gather for this long.
BATCH_S = 0.08
DRAINED_BYTES = PLAIN_PIECE_BYTES // 16
# A client that closes waits this long for its last flows to arrive, if they are timed.
LAST_ARRIVALS_S = 1.0
OVERLOADED = 503

# The parent's connections, in a forked child. They are kept so that no finaliser closes them.
_inherited: list["Connection"] = []
_is_address = lru_cache(maxsize=1024)(ip_or_none)


class Connection(ControllerConnection):
    """Declares a client's flows, passes on their grants, and reports on them.

    Whatever goes wrong, a flow goes on as plain TCP, and is declared again later. All but
    `begin_early` run on the event loop's thread.
    """

    def __init__(
        self, controller: str | None, token: str | None, tls: ssl.SSLContext | None
    ) -> None:
        super().__init__(controller, token, tls)
        # By pair of hosts. Those for any pair are under (None, None).
        self._terms: dict[tuple[str | None, str | None], wire.Terms] = {}
        self._overloaded_until = 0.0
        self._refusals_logged: set[int] = set()
        self._ids = itertools.count(1)
        self._pacers: dict[int, Pacer] = {}
        self._reporting: dict[int, Pacer] = {}
        # Flows that go as plain TCP for now, each with the time to declare it again.
        self._undeclared: dict[Pacer, float] = {}
        # Small flows to tell of: when each ended, and whether that is when its last byte arrived.
        self._small: list[tuple[Pacer, float, bool]] = []
        self._stopwatch = Stopwatch()
        self._ended: list[Pacer] = []
        self._wanted = asyncio.Event()
        # How long the controller has been silent. Only time with flows under way counts.
        self._silent_s = 0.0
        self._timer: asyncio.TimerHandle | None = None

    async def close(self) -> None:
        give_up_at = time.monotonic() + LAST_ARRIVALS_S
        while self._stopwatch and self.stream and time.monotonic() < give_up_at:
            await asyncio.sleep(wire.REPORT_INTERVAL_S / 4)
        self._stopwatch.stop()
        while self._ended:
            self._ended.pop().options.unmark(at_once=True)
        self._report_small_flows()
        self._go_plain()
        await super().close()

    def left_to_parent(self) -> "Connection":
        """In the child of a `fork`, gives this connection up, and returns one to use instead.

        The event loop's epoll set is shared with the parent, so no transport may be closed. Only
        the socket is let go, so that the controller still sees the parent's end when it comes.
        """
        _inherited.append(self)
        with suppress(OSError, AttributeError), Path(os.devnull).open("rb") as nothing:
            sock = self.stream and self.stream.transport.get_extra_info("socket")
            if sock and sock.fileno() >= 0:
                os.dup2(nothing.fileno(), sock.fileno(), inheritable=False)
        return Connection(",".join(self._uris), self._token, self._tls)

    @property
    def wants_times(self) -> bool:
        """Whether the controller wants to know when each flow's last byte arrives."""
        return bool((terms := self._terms.get((None, None))) and terms.timed)

    def begin_early(self, pacer: Pacer) -> None:
        """Lets a flow begin with no answer, if there are terms for it.

        A host's name may be misspelt, so the first flow that uses it waits for an answer.
        """
        flow, terms = pacer.declaration, self._terms
        if not (found := terms.get((flow.src, flow.dst))) and (
            pacer.sock or (_is_address(flow.src) and _is_address(flow.dst))
        ):
            found = terms.get((None, None))
        if found and (stream := self.stream):
            pacer.begin(found, stream.round_trip_s)

    def begin(self, pacer: Pacer) -> None:
        now, pacer.id = time.monotonic(), next(self._ids)
        if not self._pacers:
            self.heard_at = now - self._silent_s
        self._pacers[pacer.id] = pacer
        if self.stream is None:
            pacer.go_plain()
            self._wanted.set()
        elif now < self._overloaded_until:
            self._declare_later(pacer, None, now)
        else:
            self.stream.post(pacer.declare(pacer.id, self.stream.round_trip_s))
            self.stream.measure_distance()
        self._start_timer()

    def grow(self, pacer: Pacer) -> None:
        """Tells the controller that a flow has become larger, if it has the flow."""
        if pacer.id in self._pacers and pacer not in self._undeclared:
            self.post(wire.Grow(id=pacer.id, size=pacer.declared_size))

    def end(self, pacer: Pacer, unsent: int, timed: bool) -> None:
        """If the flow is `timed`, a call of `time_arrival` follows."""
        self._ended.append(pacer)
        self._start_timer()
        if pacer.state == "small":
            if not timed:
                self._small.append((pacer, time.monotonic(), False))
            return
        self._silent_s = time.monotonic() - self.heard_at
        self._pacers.pop(pacer.id, None)
        self._reporting.pop(pacer.id, None)
        if self._undeclared.pop(pacer, None) is not None or pacer.state == "plain":
            return
        if pacer.unwritten and not pacer.finishing:
            self.post(wire.Cancel(id=pacer.id))
        else:
            self.post(wire.Finish(id=pacer.id, unsent=unsent, timed=timed))

    def time_arrival(self, pacer: Pacer, written: Written | None) -> None:
        """Tells the controller when a finished flow's last byte arrives, or that nobody knows."""
        if written is None:
            self._report_arrival(pacer, None)
        else:
            self._stopwatch.follow(written, pacer.began_at, partial(self._report_arrival, pacer))

    def _report_arrival(self, pacer: Pacer, arrived_at: float | None) -> None:
        now, began_at = time.monotonic(), pacer.began_at
        if pacer.state == "small":
            self._small.append((pacer, arrived_at or now, arrived_at is not None))
            self._start_timer()
        else:
            size, age_s = pacer.declaration.size, round(now - began_at, 6)
            took_s = arrived_at and round(arrived_at - began_at, 6)
            self.post(wire.Timed(id=pacer.id, size=size, age_s=age_s, took_s=took_s))

    def connected(self, terms: wire.Terms) -> None:
        self._terms, self._silent_s = {(None, None): terms}, 0.0
        self._undeclared = dict.fromkeys(self._pacers.values(), 0.0)
        self._start_timer()

    def lost(self, cause: str | None) -> None:
        if cause:
            log.warning("No controller at %s (%s): sending as plain TCP.", self.address, cause)
        elif self._pacers:
            log.warning("Lost the controller at %s: going on as plain TCP.", self.address)
        self._go_plain()

    def take(self, notice: wire.Notice) -> None:
        self._silent_s = 0.0
        if isinstance(notice, wire.Rate):
            if (pacer := self._pacers.get(notice.id)) and pacer not in self._undeclared:
                pacer.take_rate(notice)
                self._reporting[pacer.id] = pacer
        elif isinstance(notice, wire.Terms):
            # The program's threads read the table, so it is never left without terms.
            self._terms = self._terms if notice.src else {(None, None): notice}
            self._terms[notice.src, notice.dst] = notice
        elif isinstance(notice, wire.Refusal) and notice.id is not None:
            self._take_refusal(notice.id, RefusedError(notice.status, notice.reason), self.heard_at)

    async def before_retry(self) -> None:
        """An idle client leaves the controllers alone."""
        self._wanted.clear()
        await super().before_retry()
        if not self._pacers:
            await self._wanted.wait()

    def _go_plain(self) -> None:
        self._terms, self._reporting, self._undeclared, self._small = {}, {}, {}, []
        for pacer in self._pacers.values():
            pacer.go_plain()

    def _take_refusal(self, flow_id: int, refusal: RefusedError, now: float) -> None:
        """Lets the flow go as plain TCP. Each kind of refusal is logged once.

        Nothing is declared to an overloaded controller for a moment, even if this flow has ended.
        """
        if refusal.status == OVERLOADED:
            self._overloaded_until = now + wire.REPORT_INTERVAL_S
        if (pacer := self._pacers.get(flow_id)) is None or pacer in self._undeclared:
            return
        if refusal.status not in self._refusals_logged and pacer.began_early:
            self._refusals_logged.add(refusal.status)
            log.warning("Sending as plain TCP, because %s.", str(refusal).rstrip("."))
        self._declare_later(pacer, None if refusal.status == OVERLOADED else refusal, now)

    def _declare_later(self, pacer: Pacer, refusal: RefusedError | None, now: float) -> None:
        """Lets the flow go as plain TCP until it is twice as old, so retries cost it little."""
        pacer.go_plain(refusal)
        self._reporting.pop(pacer.id, None)
        self._undeclared[pacer] = now + max(RETRY_S, now - pacer.began_at)

    def _start_timer(self) -> None:
        if self._timer is None and (self._pacers or self._small or self._ended):
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(wire.REPORT_INTERVAL_S, self._on_timer)

    def _on_timer(self) -> None:
        """Sends the reports that are due, in one frame, and drops a controller that is silent."""
        self._timer, stream, now = None, self.stream, time.monotonic()
        self._ended = [pacer for pacer in self._ended if not pacer.options.unmark(at_once=False)]
        if self._ended:
            self._start_timer()
        if stream is None:
            self._small = []
            return
        if self._pacers:
            self.give_up_if_silent(now)
        if self._small and now - self._small[0][1] >= BATCH_S:
            self._report_small_flows()
        self._reporting = {key: p for key, p in self._reporting.items() if p.gauge.is_watching}
        for pacer in self._reporting.values():
            if report := pacer.report(now):
                stream.post(report)
        if len(self._undeclared) == len(self._pacers):
            # The controller speaks only to a sender that has declared something.
            self.heard_at = now
        for pacer in [pacer for pacer, due_at in self._undeclared.items() if due_at <= now]:
            self._declare_again(pacer, stream)
        self._start_timer()

    def _declare_again(self, pacer: Pacer, stream: Stream) -> None:
        """Waits for the socket to drain, since the bytes in it could not be held back. The flow
        gets a new id, so that a late answer to the old one is ignored."""
        pacer.pause()
        if pacer.unsent <= DRAINED_BYTES:
            del self._undeclared[pacer], self._pacers[pacer.id]
            stream.post(pacer.declare(next(self._ids), stream.round_trip_s))
            self._pacers[pacer.id] = pacer

    def _report_small_flows(self) -> None:
        now = time.monotonic()
        for pacer, ended_at, timed in self._small:
            self.post(
                wire.Sent(
                    **asdict(pacer.declaration),
                    age_s=round(now - pacer.began_at, 6),
                    took_s=round(ended_at - pacer.began_at, 6),
                    cancelled=pacer.unwritten > 0,
                    timed=timed,
                )
            )
        self._small = []
