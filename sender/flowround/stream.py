"""One open WebSocket to the controller."""

import asyncio
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from urllib.parse import urlsplit

import msgspec
from websockets.client import ClientProtocol
from websockets.exceptions import InvalidURI
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI, parse_uri

from flowround import trust, wire
from flowround.connecting import keep_from_agent
from flowround.errors import RefusedError
from flowround.frames import FrameSocket

HANG_UP_S = 1.0
# Keeps a frame well under the controller's limit on a body.
FRAME_BYTES = 4_000
# The round trip to the controller is the least of this many pings. Answers to flows are not used:
# they include the time that it spends on a burst, which would make the sender begin flows too soon.
ROUND_TRIPS_KEPT = 5


def stream_uri(controller: str) -> WebSocketURI:
    parts = urlsplit(controller if "://" in controller else f"http://{controller}")
    scheme = {"http": "ws", "https": "wss"}.get(parts.scheme, parts.scheme)
    with suppress(InvalidURI):
        if parts.port != 0:
            return parse_uri(f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}{wire.STREAM_PATH}")
    raise ValueError(f"{controller!r} is no controller address: write {wire.DEFAULT_CONTROLLER}")


class Stream(FrameSocket):
    """Carries messages to the controller, and gives each frame of notices to `hear`.

    If that raises, the stream is dropped. `round_trip_s` is how far away the controller is.
    """

    def __init__(
        self, uri: WebSocketURI, hear: Callable[["Stream", Iterable[wire.Notice]], None]
    ) -> None:
        self._client = ClientProtocol(uri, subprotocols=[Subprotocol(wire.RATES_PROTOCOL)])
        super().__init__(self._client)
        self.closed = asyncio.Event()
        self.terms: wire.Terms | None = None
        self.round_trip_s = 0.0
        self._round_trips: deque[float] = deque(maxlen=ROUND_TRIPS_KEPT)
        self._pinged_at: float | None = None
        self._is_measuring = False
        self._uri, self._hear = uri, hear
        self._answered = asyncio.Event()
        self._status: int | None = None
        self._proof: list[str] = []
        self._outbox: list[wire.Message] = []

    async def open(self, token: str | None, tls: ssl.SSLContext | None) -> None:
        """Connects, and waits for the controller's terms.

        Raises `RefusedError` if a controller says no, and `OSError` if there is none.
        """
        uri = self._uri
        if not (uri.secure and tls):
            tls = trust.controller_tls(uri.host, token, https=uri.secure)
        loop = asyncio.get_running_loop()
        try:
            await loop.create_connection(lambda: self, uri.host, uri.port, ssl=tls)
        except ssl.SSLError as error:
            raise OSError(trust.tls_failure(error)) from error
        keep_from_agent(self.transport.get_extra_info("socket"))
        try:
            headers, proof = trust.authorize(self.transport.get_extra_info("ssl_object"), token)
            request = self._client.connect()
            request.headers.update(headers)
            self._client.send_request(request)
            self.write_out()
            asked_at = time.monotonic()
            await self._answered.wait()
            self._note_round_trip(time.monotonic() - asked_at)
            self._require_welcome()
            if proof and self._proof != [proof]:
                raise RefusedError(403, trust.wrong_peer(uri.host))
        except BaseException:
            self.transport.abort()
            raise
        self.measure_distance()

    async def close(self) -> None:
        """Closes the stream, and waits until the controller has read the last messages."""
        self._flush()
        if self.websocket.state is State.OPEN:
            self.websocket.send_close()
            self.write_out()
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self.closed.wait(), HANG_UP_S)
        self.transport.abort()

    def post(self, message: wire.Message) -> None:
        """Queues a message. Those that are posted together go in one frame."""
        if not self._outbox:
            asyncio.get_running_loop().call_soon(self._flush)
        self._outbox.append(message)

    def measure_distance(self) -> None:
        """Schedules a ping. It is delayed, since many senders often connect or begin at once."""
        if not self._is_measuring:
            self._is_measuring, is_known = True, len(self._round_trips) == ROUND_TRIPS_KEPT
            wait_s = wire.LONGEST_SILENCE_S if is_known else wire.REPORT_INTERVAL_S
            asyncio.get_running_loop().call_later(wait_s, self._ping)

    def pong_received(self) -> None:
        if self._pinged_at is not None:
            self._note_round_trip(time.monotonic() - self._pinged_at)
            self._pinged_at, self._is_measuring = None, False
            if len(self._round_trips) < ROUND_TRIPS_KEPT:
                self.measure_distance()

    def handshake_received(self, event: Request | Response) -> None:
        self._status = getattr(event, "status_code", None)
        self._proof = event.headers.get_all(trust.PROOF_HEADER)
        if self.websocket.subprotocol is None:
            self._answered.set()

    def text_received(self, text: bytes) -> None:
        """Hands a frame's notices on. The first is the terms, which complete the opening."""
        try:
            notices = wire.read_notices(text)
            if self.terms is None:
                self.terms = next((n for n in notices if isinstance(n, wire.Terms)), None)
                self._answered.set()
            self._hear(self, notices)
        except (ValueError, LookupError, TypeError, AttributeError):
            self.transport.abort()

    def eof_received(self) -> None:
        # A refusal's body may end only with the connection.
        self.websocket.receive_eof()
        for event in self.websocket.events_received():
            if isinstance(event, Response):
                self.handshake_received(event)

    def connection_lost(self, exc: Exception | None) -> None:
        self._answered.set()
        self.closed.set()

    def _note_round_trip(self, took_s: float) -> None:
        self._round_trips.append(min(took_s, wire.MAX_ROUND_TRIP_S))
        self.round_trip_s = min(self._round_trips)

    def _ping(self) -> None:
        if self.websocket.state is State.OPEN:
            self._pinged_at = time.monotonic()
            self.websocket.send_ping(b"")
            self.write_out()

    def _require_welcome(self) -> None:
        if self._status in (401, 403):
            cure = "give its token in FLOWROUND_TOKEN, and the address that it listens on"
            raise RefusedError(self._status, f"{self._uri.host} did not let us in: {cure}")
        if self._status == 503:
            raise OSError("it is a standby")
        if self.websocket.state is not State.OPEN:
            raise OSError(f"HTTP status {self._status}" if self._status else "it hung up")
        if self.terms is None or not self.terms.rate:
            raise OSError("it is older than this sender, so upgrade it")

    def _flush(self) -> None:
        messages, self._outbox, frame = self._outbox, [], b""
        for message in messages:
            frame += b"," + msgspec.json.encode(message)
            if len(frame) > FRAME_BYTES or message is messages[-1]:
                self.send_text(b"[%s]" % frame[1:])
                frame = b""
