"""The lasting connection to the active controller. It finds one again by itself."""

import asyncio
import itertools
import logging
import os
import ssl
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache, partial
from ipaddress import ip_address
from pathlib import Path

from flowround import wire
from flowround.client.errors import RefusedError
from flowround.client.pacing import PLAIN_PIECE_BYTES, Pacer
from flowround.client.stopwatch import Stopwatch, Written
from flowround.client.stream import Stream, stream_uri

log = logging.getLogger("flowround.client")

CONNECT_TIMEOUT_S = 1.0
RETRY_S = 0.25
# The controller hears of small flows in batches, which gather for this long.
BATCH_S = 0.08
SILENCE_LIMIT_S = 3 * wire.HEARTBEAT_S
UNREACHABLE = (OSError, asyncio.TimeoutError)
DRAINED_BYTES = PLAIN_PIECE_BYTES // 16
# A client that closes waits this long for its last flows to arrive, if they are timed.
LAST_ARRIVALS_S = 1.0
OVERLOADED = 503

# The parent's connections, in a forked child. They are kept so that no finaliser closes them.
_inherited: list["Connection"] = []


@lru_cache(maxsize=1024)
def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


class Connection:
    """Declares a client's flows, passes on their grants, and reports on them.

    Whatever goes wrong, a flow goes on as plain TCP, and is declared again later. All but
    `begin_early` and `require_open` run on the event loop's thread.
    """

    def __init__(
        self, controller: str | None, token: str | None, tls: ssl.SSLContext | None
    ) -> None:
        self._uris = {address: stream_uri(address) for address in wire.find_controllers(controller)}
        self._token = token or wire.find_token()
        self._tls = tls
        self._address = ", ".join(self._uris)
        self._stream: Stream | None = None
        # By pair of hosts. Those for any pair are under (None, None).
        self._terms: dict[tuple[str | None, str | None], wire.Terms] = {}
        self._overloaded_until = 0.0
        self._refusals_told: set[int] = set()
        self._task: asyncio.Task[None] | None = None
        self._ids = itertools.count(1)
        self._pacers: dict[int, Pacer] = {}
        self._reporting: dict[int, Pacer] = {}
        # Flows that go as plain TCP, and when each is to be declared again, once it has drained.
        self._undeclared: dict[Pacer, float] = {}
        # Small flows to tell of: when each ended, and whether that is when its last byte arrived.
        self._small: list[tuple[Pacer, float, bool]] = []
        self._stopwatch = Stopwatch()
        self._ended: list[Pacer] = []
        self._wanted = asyncio.Event()
        # Silence counts only while there are flows, and adds up from one flow to the next.
        self._heard_at = self._silent_s = 0.0
        self._timer: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Raises only if a controller answers and refuses. Without one, flows go as plain TCP."""
        try:
            await self._connect(keep_trying=False)
        except UNREACHABLE as error:
            number = error.errno if isinstance(error, ConnectionError) else None
            cause = os.strerror(number) if number else str(error) or "no answer"
            log.warning("No controller at %s (%s): sending as plain TCP.", self._address, cause)
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        give_up_at = time.monotonic() + LAST_ARRIVALS_S
        while self._stopwatch and self._stream and time.monotonic() < give_up_at:
            await asyncio.sleep(wire.REPORT_INTERVAL_S / 4)
        self._stopwatch.stop()
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        while self._ended:
            self._ended.pop().unmark(at_once=True)
        if (stream := self._stream) is not None:
            self._tell_of_small_flows(stream)
            self._go_plain()
            await stream.close()

    def left_to_parent(self) -> "Connection":
        """In the child of a `fork`, gives this connection up, and returns one to use instead.

        The event loop's epoll set is shared with the parent, so no transport may be closed. Only
        the socket is let go, so that the controller still sees the parent's end when it comes.
        """
        _inherited.append(self)
        with suppress(OSError, AttributeError), Path(os.devnull).open("rb") as nothing:
            sock = self._stream and self._stream.transport.get_extra_info("socket")
            if sock and sock.fileno() >= 0:
                os.dup2(nothing.fileno(), sock.fileno(), inheritable=False)
        return Connection(",".join(self._uris), self._token, self._tls)

    def require_open(self) -> None:
        if self._task is None or self._task.done():
            raise RuntimeError("the client is not open: use it in a `with` block")

    @property
    def wants_times(self) -> bool:
        """Whether the controller wants to know when each flow's last byte arrives."""
        return bool((terms := self._terms.get((None, None))) and terms.timed)

    def begin_early(self, pacer: Pacer) -> None:
        """Lets a flow begin with no answer, if there are terms for it.

        A host that is named by hand may be misspelt, so the first flow to it waits to be refused.
        """
        flow, terms = pacer.declaration, self._terms
        if not (found := terms.get((flow.src, flow.dst))) and (
            pacer.sock or (_is_address(flow.src) and _is_address(flow.dst))
        ):
            found = terms.get((None, None))
        if found and (stream := self._stream):
            pacer.begin(found, stream.round_trip_s)

    def begin(self, pacer: Pacer) -> None:
        now, pacer.id = time.monotonic(), next(self._ids)
        if not self._pacers:
            self._heard_at = now - self._silent_s
        self._pacers[pacer.id] = pacer
        if self._stream is None:
            pacer.go_plain()
            self._wanted.set()
        elif now < self._overloaded_until:
            self._put_off(pacer, None, now)
        else:
            self._stream.post(pacer.declare(pacer.id, self._stream.round_trip_s))
            self._stream.measure_distance()
        self._keep_time()

    def grow(self, pacer: Pacer) -> None:
        """Tells the controller that a flow has become larger, if it has the flow."""
        if self._stream is not None and pacer.id in self._pacers and pacer not in self._undeclared:
            self._stream.post(wire.Grow(id=pacer.id, size=pacer.declared_size))

    def end(self, pacer: Pacer, unsent: int, timed: bool) -> None:
        """If the flow is `timed`, a call of `time_arrival` follows."""
        self._ended.append(pacer)
        self._keep_time()
        if pacer.state == "small":
            if not timed:
                self._small.append((pacer, time.monotonic(), False))
            return
        self._silent_s = time.monotonic() - self._heard_at
        self._pacers.pop(pacer.id, None)
        self._reporting.pop(pacer.id, None)
        undeclared = self._undeclared.pop(pacer, None) is not None or pacer.state == "plain"
        if self._stream is None or undeclared:
            return
        if pacer.unwritten and not pacer.finishing:
            self._stream.post(wire.End(id=pacer.id, type="cancel"))
        else:
            self._stream.post(wire.End(id=pacer.id, type="finish", unsent=unsent, timed=timed))

    def time_arrival(self, pacer: Pacer, written: Written | None) -> None:
        """Tells the controller when a finished flow's last byte arrives, or that nobody knows."""
        if written is None:
            self._tell_of_arrival(pacer, None)
        else:
            self._stopwatch.follow(written, pacer.began_at, partial(self._tell_of_arrival, pacer))

    def _tell_of_arrival(self, pacer: Pacer, arrived_at: float | None) -> None:
        now, began_at = time.monotonic(), pacer.began_at
        if pacer.state == "small":
            self._small.append((pacer, arrived_at or now, arrived_at is not None))
            self._keep_time()
        elif self._stream is not None:
            size, age_s = pacer.declaration.size, round(now - began_at, 6)
            took_s = arrived_at and round(arrived_at - began_at, 6)
            self._stream.post(wire.Timed(id=pacer.id, size=size, age_s=age_s, took_s=took_s))

    async def _connect(self, *, keep_trying: bool) -> None:
        """Tries every controller at once, so that a frozen one does not delay finding the next."""
        attempts = [asyncio.create_task(self._try(address, keep_trying)) for address in self._uris]
        failures: list[Exception] = []
        try:
            for attempt in asyncio.as_completed(attempts):
                try:
                    return await attempt
                except (*UNREACHABLE, RefusedError) as failure:
                    failures.append(failure)
        finally:
            for task in attempts:
                task.cancel()
        raise max(failures, key=lambda failure: isinstance(failure, RefusedError))

    async def _try(self, address: str, keep_trying: bool) -> None:
        while True:
            stream = Stream(self._uris[address], self._hear)
            try:
                await asyncio.wait_for(stream.open(self._token, self._tls), CONNECT_TIMEOUT_S)
                return self._adopt(stream, address)
            except (*UNREACHABLE, RefusedError):
                if not keep_trying:
                    raise
            await self._until_wanted()

    def _adopt(self, stream: Stream, address: str) -> None:
        if self._stream is not None or stream.terms is None:
            stream.transport.abort()
            return
        self._stream, self._address, self._heard_at = stream, address, time.monotonic()
        self._terms = {(None, None): stream.terms}
        self._silent_s = 0.0
        self._undeclared = dict.fromkeys(self._pacers.values(), 0.0)
        self._keep_time()

    async def _stay_connected(self) -> None:
        while True:
            if self._stream is not None:
                await self._stream.closed.wait()
                if self._pacers:
                    log.warning("Lost the controller at %s: going on as plain TCP.", self._address)
                self._go_plain()
            await self._until_wanted()
            await self._connect(keep_trying=True)

    async def _until_wanted(self) -> None:
        """An idle client leaves the controllers alone."""
        self._wanted.clear()
        await asyncio.sleep(RETRY_S)
        if not self._pacers:
            await self._wanted.wait()

    def _go_plain(self) -> None:
        self._stream, self._terms = None, {}
        self._reporting, self._undeclared, self._small = {}, {}, []
        for pacer in self._pacers.values():
            pacer.go_plain()

    def _hear(self, stream: Stream, notices: Iterable[wire.Notice]) -> None:
        if stream is not self._stream:
            return
        self._heard_at = now = time.monotonic()
        self._silent_s = 0.0
        for notice in notices:
            if isinstance(notice, wire.Terms):
                # The program's threads read the table, so it is never left without terms.
                self._terms = self._terms if notice.src else {(None, None): notice}
                self._terms[notice.src, notice.dst] = notice
            elif notice.id is None:
                raise ValueError("a whole frame was refused, so its flows would never be answered")
            elif isinstance(notice, wire.Refusal):
                self._take_refusal(notice.id, RefusedError(notice.status, notice.reason), now)
            elif (pacer := self._pacers.get(notice.id)) is None or pacer in self._undeclared:
                continue
            elif isinstance(notice, wire.Rate):
                pacer.take_rate(notice)
                self._reporting[pacer.id] = pacer

    def _take_refusal(self, flow_id: int, refusal: RefusedError, now: float) -> None:
        """Lets the flow go as plain TCP. Each kind of refusal is logged once.

        An overloaded controller gets a moment's peace, even if the flow has ended meanwhile.
        """
        if refusal.status == OVERLOADED:
            self._overloaded_until = now + wire.REPORT_INTERVAL_S
        if (pacer := self._pacers.get(flow_id)) is None or pacer in self._undeclared:
            return
        if refusal.status not in self._refusals_told and pacer.began_early:
            self._refusals_told.add(refusal.status)
            log.warning("Sending as plain TCP, because %s.", str(refusal).rstrip("."))
        self._put_off(pacer, None if refusal.status == OVERLOADED else refusal, now)

    def _put_off(self, pacer: Pacer, refusal: RefusedError | None, now: float) -> None:
        """The flow tries again when it is twice as old, so that trying costs it next to nothing."""
        pacer.go_plain(refusal)
        self._reporting.pop(pacer.id, None)
        self._undeclared[pacer] = now + max(RETRY_S, now - pacer.began_at)

    def _keep_time(self) -> None:
        if self._timer is None and (self._pacers or self._small or self._ended):
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(wire.REPORT_INTERVAL_S, self._on_timer)

    def _on_timer(self) -> None:
        """Says all that can wait, in one frame, and gives up a controller that has gone silent."""
        self._timer, stream, now = None, self._stream, time.monotonic()
        self._ended = [pacer for pacer in self._ended if not pacer.unmark()]
        if self._ended:
            self._keep_time()
        if stream is None:
            self._small = []
            return
        if self._pacers and now - self._heard_at > SILENCE_LIMIT_S:
            stream.transport.abort()
            return
        if self._small and now - self._small[0][1] >= BATCH_S:
            self._tell_of_small_flows(stream)
        self._reporting = {key: p for key, p in self._reporting.items() if p.gauge.is_watching}
        for pacer in self._reporting.values():
            if report := pacer.report(now):
                stream.post(report)
        if len(self._undeclared) == len(self._pacers):
            # The controller speaks only to a sender that has declared something.
            self._heard_at = now
        for pacer in [pacer for pacer, due_at in self._undeclared.items() if due_at <= now]:
            self._declare_again(pacer, stream)
        self._keep_time()

    def _declare_again(self, pacer: Pacer, stream: Stream) -> None:
        """Its bytes in the socket could not be held back, so they must leave first. Its id is new,
        so that no late answer to the old one is taken for its own."""
        pacer.pause()
        if pacer.unsent <= DRAINED_BYTES:
            del self._undeclared[pacer], self._pacers[pacer.id]
            stream.post(pacer.declare(next(self._ids), stream.round_trip_s))
            self._pacers[pacer.id] = pacer

    def _tell_of_small_flows(self, stream: Stream) -> None:
        now = time.monotonic()
        for pacer, ended_at, timed in self._small:
            stream.post(
                wire.Sent(
                    **vars(pacer.declaration),
                    age_s=round(now - pacer.began_at, 6),
                    took_s=round(ended_at - pacer.began_at, 6),
                    cancelled=pacer.unwritten > 0,
                    timed=timed,
                )
            )
        self._small = []
