"""One switch's connection: what os-ken calls a datapath, carried by asyncio.

os-ken's own datapath has three threads, and a queue that blocks its caller when the switch stalls.
This one never blocks, and hands messages to the app on the thread that runs the rounds.
"""

import asyncio
import logging
import struct
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol, cast

from os_ken.controller import ofp_event
from os_ken.controller.handler import HANDSHAKE_DISPATCHER, MAIN_DISPATCHER
from os_ken.ofproto import ofproto_parser, ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from flowround_controller.engine.pipeline.difference import Change
from flowround_controller.openflow.encoding import encode, serialized
from flowround_controller.openflow.wording import cause_of

log = logging.getLogger(__name__)

HEADER = struct.Struct(of.OFP_HEADER_PACK_STR)
ECHO_EVERY_S = 2.0
SILENCE_LIMIT_S = 5.0
REMEMBERED_BATCHES = 512
XID_MASK = 0xFFFFFFFF


class RequestRefusedError(Exception):
    """The switch answered a request with an error."""


class SwitchEvents(Protocol):
    def wants_packet_in(self) -> bool: ...
    def packet_in(self, port: int, table: int, frame: bytes) -> None: ...
    def ports_changed(self) -> None: ...
    def rule_removed(self, table: int, priority: int, fields: dict[str, Any]) -> None: ...
    def refused(self, change: Change | None, cause: str) -> None: ...
    def can_write(self) -> None: ...


class Channel(ofproto_protocol.ProtocolDesc, asyncio.Protocol):  # type: ignore[misc]
    """`on_ready` is called after the handshake. `closed` resolves when the connection ends."""

    def __init__(self, app: Any, on_ready: Callable[["Channel"], None]) -> None:
        super().__init__(of.OFP_VERSION)
        self.id = 0
        self.address = ""
        self.versions: list[int] = []
        self.tables = 0
        self.ports: dict[int, Any] = {}
        self.state = HANDSHAKE_DISPATCHER
        self.events: SwitchEvents | None = None
        self.writable = True
        self.closed = asyncio.Event()
        self._app, self._on_ready = app, on_ready
        self._xid = 0
        self._unread = bytearray()
        self._heard_at = time.monotonic()
        self._batches: deque[tuple[int, list[Change]]] = deque(maxlen=REMEMBERED_BATCHES)
        self._asked: dict[int, tuple[asyncio.Future[list[bytes]], list[bytes]]] = {}

    def send_changes(self, changes: list[Change]) -> None:
        """All in one write, which the switch reads in one go."""
        first = self._xid + 1
        self._batches.append((first, changes))
        self._write(b"".join([encode(change, self._next_xid()) for change in changes]))

    async def ask(self, request: Any) -> list[bytes]:
        """Every part of the reply, undecoded."""
        xid = self._next_xid()
        reply: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()
        self._asked[xid] = reply, []
        try:
            self._write(serialized(request, xid))
            return await reply
        finally:
            del self._asked[xid]

    async def barrier(self) -> None:
        await self.ask(parser.OFPBarrierRequest(self))

    def decode(self, message: bytes) -> Any:
        return ofproto_parser.msg(self, *HEADER.unpack_from(message), message)

    def change_of(self, xid: int) -> Change | None:
        for first, changes in reversed(self._batches):
            if (place := (xid - first) & XID_MASK) < len(changes):
                return changes[place]
        return None

    def close(self) -> None:
        self._transport.abort()

    # What os-ken's handlers call on a datapath.

    def send_msg(self, message: Any, close_socket: bool = False) -> None:
        self._write(serialized(message, self._next_xid() if message.xid is None else message.xid))
        if close_socket:
            self._transport.close()

    def set_state(self, state: str) -> None:
        self.state = state
        if state == MAIN_DISPATCHER:
            self._on_ready(self)

    def acknowledge_echo_reply(self, xid: int) -> None:
        """Any message shows that the switch is alive, so a reply needs no more."""

    # What asyncio calls on a protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address = "{}:{}".format(*transport.get_extra_info("peername") or ("?", "?"))
        self._watchdog = asyncio.get_running_loop().call_later(ECHO_EVERY_S, self._check_alive)
        self.send_msg(parser.OFPHello(self))

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        self.closed.set()

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        if self.events:
            self.events.can_write()

    def data_received(self, data: bytes) -> None:
        if self.state == MAIN_DISPATCHER:
            self._heard_at = time.monotonic()
        unread = self._unread
        unread += data
        while len(unread) >= HEADER.size and not self._transport.is_closing():
            version, kind, length, xid = HEADER.unpack_from(unread)
            greeting = kind in (of.OFPT_HELLO, of.OFPT_ERROR)
            if length < HEADER.size or not (greeting or version == of.OFP_VERSION):
                log.warning("Hung up on %s, which does not speak OpenFlow 1.3.", self.address)
                self.close()
            if len(unread) < length or self._transport.is_closing():
                return
            message = bytes(unread[:length])
            del unread[:length]
            self._receive(kind, xid, message)

    def _receive(self, kind: int, xid: int, message: bytes) -> None:
        is_reply = kind in (of.OFPT_MULTIPART_REPLY, of.OFPT_BARRIER_REPLY, of.OFPT_ERROR)
        if is_reply and xid in self._asked:
            self._answer(kind, *self._asked[xid], message)
        elif kind != of.OFPT_PACKET_IN or (self.events and self.events.wants_packet_in()):
            # A hello is the same in every version, and a newer one may have no parser.
            known = bytes([min(message[0], of.OFP_VERSION)]) + message[1:]
            if decoded := self.decode(known):
                event = ofp_event.ofp_msg_to_ev(decoded)
                for handler in self._app.get_handlers(event, self.state):
                    handler(event)

    @staticmethod
    def _answer(
        kind: int, reply: asyncio.Future[list[bytes]], parts: list[bytes], message: bytes
    ) -> None:
        if reply.done():
            return
        first, second = struct.unpack("!HH", message[HEADER.size : HEADER.size + 4].ljust(4, b"\0"))
        parts.append(message)
        if kind == of.OFPT_ERROR:
            reply.set_exception(RequestRefusedError(cause_of(first, second)))
        elif not second & of.OFPMPF_REPLY_MORE:
            reply.set_result(parts)

    def _check_alive(self) -> None:
        if time.monotonic() - self._heard_at > SILENCE_LIMIT_S:
            log.warning("Hung up on %s, silent for %.0f s.", self.address, SILENCE_LIMIT_S)
            self.close()
            return
        self.send_msg(parser.OFPEchoRequest(self))
        self._watchdog = asyncio.get_running_loop().call_later(ECHO_EVERY_S, self._check_alive)

    def _next_xid(self) -> int:
        self._xid = (self._xid + 1) & XID_MASK
        return self._xid

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)
