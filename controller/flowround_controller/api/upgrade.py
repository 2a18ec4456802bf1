"""The controller's end of a stream's WebSocket: the handshake, pings and back-pressure."""

import asyncio
import time
from collections.abc import Sequence
from http import HTTPStatus

from starlette.types import Scope
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from flowround import wire
from flowround.frames import FrameSocket
from flowround_controller.api.guard import Guard
from flowround_controller.api.stream import Stream
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import RefusedError

# A frame over the body limit gets an error message. A frame over this closes the connection.
LARGEST_FRAME_BYTES = 2**20
# No more of one sender's input is handled at a time, so that none can hold up a round.
SLICE_BYTES = 4_096
PAUSE_PAST_LIMIT_S = 0.01
MAX_UNREAD_BYTES = 2**20
PING_AFTER_S = 2.0
SILENCE_LIMIT_S = 10.0


def _rates_if_offered(_: ServerProtocol, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    return next((name for name in offered if name == wire.RATES_PROTOCOL), None)


class StreamSocket(FrameSocket):
    """uvicorn hands over each connection that asks for a WebSocket."""

    def __init__(self, controller: Controller, guard: Guard, **_: object) -> None:
        self._server = ServerProtocol(
            select_subprotocol=_rates_if_offered, max_size=LARGEST_FRAME_BYTES
        )
        super().__init__(self._server)
        self._controller, self._guard = controller, guard
        self._loop = asyncio.get_running_loop()
        self._stream: Stream | None = None
        self._past_limit = False
        self._arrived_at = self._heard_at = self._pinged_at = time.monotonic()
        self._beat = self._loop.call_later(wire.HEARTBEAT_S / 2, self._keep_alive)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.transport.set_write_buffer_limits(high=MAX_UNREAD_BYTES)

    def handshake_received(self, event: Request | Response) -> None:
        assert isinstance(event, Request)
        scope = self._scope(event)
        proof = self._guard.proof_for(scope)
        try:
            self._guard.check(scope, has_proof=bool(proof))
            if scope["path"] != wire.STREAM_PATH:
                cure = "upgrade the sender, or else its flows go as plain TCP"
                raise RefusedError(426, f"the only stream is at {wire.STREAM_PATH}: {cure}")
            self._controller.require_room_for_a_sender()
            response = self._server.accept(event)
        except RefusedError as refusal:
            response = self._server.reject(HTTPStatus(refusal.status), f"{refusal}\n")
        response.headers.update(proof)
        self._server.send_response(response)
        if self._server.state is State.OPEN:
            self._stream = Stream(
                scope["client"][0],
                self._server.subprotocol == wire.RATES_PROTOCOL,
                self.send_text,
                self.transport.abort,
                self._controller,
                self._guard.quotas,
            )

    def text_received(self, text: bytes) -> None:
        if self._stream is not None and not self._stream.read(text, self._arrived_at):
            self._past_limit = True

    def data_received(self, data: bytes) -> None:
        self._arrived_at = time.monotonic()
        self._read_a_slice(data)

    def _read_a_slice(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._past_limit = False
        super().data_received(data[:SLICE_BYTES])
        if (len(data) > SLICE_BYTES or self._past_limit) and not self.transport.is_closing():
            self.transport.pause_reading()
            pause_s = PAUSE_PAST_LIMIT_S if self._past_limit else 0
            self._loop.call_later(pause_s, self._go_on, data[SLICE_BYTES:])

    def pause_writing(self) -> None:
        """A sender that does not read is hung up on before its grants can pile up."""
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._beat.cancel()
        if self._stream is not None:
            self._stream.close()
        self._stream = None

    def _go_on(self, rest: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.resume_reading()
            self._read_a_slice(rest)

    def _keep_alive(self) -> None:
        now = time.monotonic()
        if now - self._heard_at > SILENCE_LIMIT_S:
            self.transport.abort()
            return
        if self._stream is not None and self._server.state is State.OPEN:
            self._stream.beat()
            if now - max(self._heard_at, self._pinged_at) > PING_AFTER_S:
                self._pinged_at = now
                self._server.send_ping(b"")
                self.write_out()
        self._beat = self._loop.call_later(wire.HEARTBEAT_S / 2, self._keep_alive)

    def _scope(self, request: Request) -> Scope:
        headers = [
            (name.lower().encode(), value.encode(errors="surrogateescape"))
            for name, value in request.headers.raw_items()
        ]
        client = self.transport.get_extra_info("peername") or ("", 0)
        return {"path": request.path.partition("?")[0], "headers": headers, "client": client}
