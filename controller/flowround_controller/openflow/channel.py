"""A switch's connection, as the round loop uses it: no call here ever waits for the switch.

os-ken's `Datapath` carries the messages, on threads of its own. Its `send` blocks when the switch
stalls, so each channel sends from one more thread, and the loop only hands that thread bytes.
"""

import asyncio
import logging
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from os_ken.controller.handler import MAIN_DISPATCHER
from os_ken.ofproto import ofproto_parser, ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser

from flowround.addresses import Address, address_on_the_wire
from flowround.threads import call_from_thread
from flowround_controller.engine.pipeline.difference import Change
from flowround_controller.engine.pipeline.rules import COOKIE, COOKIE_MASK, RuleKey
from flowround_controller.fabric.matching import ReportedPort
from flowround_controller.openflow.encoding import encode, serialized
from flowround_controller.openflow.error_text import Cause

log = logging.getLogger(__name__)

HEADER = struct.Struct(of.OFP_HEADER_PACK_STR)
# After the header: an error's type and code, or a multipart reply's type and flags.
REPLY_HEAD = struct.Struct("!8xHH")
# Of a packet-in: the table, the cookie, and the length of the match, which begins at byte 24.
PACKET_IN = struct.Struct("!15xBQ2xH")
MATCH_AT = 24
# A field of a match begins with a word whose last byte is the field's length.
WORD = struct.Struct("!I")
REPLIES = {
    of.OFPT_MULTIPART_REPLY,
    of.OFPT_BARRIER_REPLY,
    of.OFPT_ROLE_REPLY,
    of.OFPT_ECHO_REPLY,
    of.OFPT_ERROR,
}
ECHO_EVERY_S = 1.0
SILENCE_LIMIT_S = 5.0
MAX_UNSENT_BYTES = 64 * 1024
REMEMBERED_BATCHES = 512
XID_MASK = 0xFFFFFFFF
RECENT_XIDS = 1 << 20


class RequestRefusedError(Exception):
    """The switch answered a request with an error."""


class SwitchEvents:
    """What a channel reports of its switch. This base class ignores it all.

    `wants_packet_in` is asked on os-ken's reading thread. The rest are called on the loop.
    """

    def wants_packet_in(self) -> bool:
        return True

    def packet_in(self, port: int, table: int, frame: bytes) -> None: ...
    def ports_changed(self) -> None: ...
    def rule_removed(self, key: RuleKey) -> None: ...
    def refused(self, change: Change | None, cause: Cause) -> None: ...
    def can_write(self) -> None: ...


class Channel(ofproto_protocol.ProtocolDesc):  # type: ignore[misc]
    """When the connection ends, `closed` is set and the task that is `serving` it is cancelled.

    `writable` is false while the switch lags. `role_problem` says why the switch has no master, if
    it turns out to have no working roles.
    """

    def __init__(self, datapath: Any) -> None:
        super().__init__(of.OFP_VERSION)
        self.id = 0
        self.address = address_of_peer(datapath.address)
        self.versions: list[int] = []
        self.tables = 0
        self.events = SwitchEvents()
        self.serving: asyncio.Task[None] | None = None
        self.role_problem: str | None = None
        self.writable = True
        self.closed = asyncio.Event()
        self._datapath = datapath
        self._loop = asyncio.get_running_loop()
        # Other apps number their messages from `datapath.xid`. Ours are as far away as can be.
        self._xid: int = (datapath.xid + (1 << 31)) & XID_MASK
        self._batches: deque[tuple[int, list[Change]]] = deque(maxlen=REMEMBERED_BATCHES)
        self._asked: dict[int, tuple[asyncio.Future[list[bytes]], list[bytes]]] = {}
        self._outbox: SimpleQueue[bytes | Callable[[], None] | None] = SimpleQueue()
        self._gathered: list[bytes] = []
        self._queued_bytes = self._sent_bytes = 0
        self._heard_at = time.monotonic()
        self._watchdog = self._loop.call_later(ECHO_EVERY_S, self._check_alive)
        threading.Thread(target=self._keep_sending, name="flowround-send", daemon=True).start()

    @property
    def ports(self) -> dict[int, ReportedPort]:
        return {
            number: ReportedPort(
                port.name.decode(errors="replace"),
                not (port.config & of.OFPPC_PORT_DOWN or port.state & of.OFPPS_LINK_DOWN),
                port.hw_addr,
            )
            # A copy, since os-ken's thread keeps them up to date.
            for number, port in self._datapath.ports.copy().items()
        }

    def send_changes(self, changes: list[Change]) -> None:
        """All in one write, which the switch reads in one go."""
        first = self._xid + 1
        self._batches.append((first, changes))
        self._write(b"".join([encode(change, self._next_xid()) for change in changes]))

    def send_msg(self, message: Any) -> None:
        self._write(serialized(message, self._next_xid()))

    async def ask(self, request: Any) -> list[bytes]:
        """Every part of the reply, undecoded."""
        xid = self._next_xid()
        reply: asyncio.Future[list[bytes]] = self._loop.create_future()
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

    def close(self) -> None:
        if self.closed.is_set():
            return
        self.closed.set()
        self._watchdog.cancel()
        if self.serving:
            self.serving.cancel()
        with suppress(OSError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)
        self._outbox.put(None)

    def takes(self, kind: int, xid: int, message: bytearray, *, listening: bool = False) -> bool:
        """Handles a message on os-ken's reading thread. Returns whether os-ken should skip it.

        It skips the replies to our requests, and the packet-ins from our rules. If other apps are
        `listening`, they also get those packet-ins that are within the rate limit.
        """
        if kind in REPLIES and (self._xid - xid) & XID_MASK < RECENT_XIDS:
            call_from_thread(self._loop, self._on_reply, kind, xid, bytes(message))
            return True
        if kind == of.OFPT_PACKET_IN and (packet := our_packet_in(message)):
            if not self.events.wants_packet_in():
                return True
            call_from_thread(self._loop, lambda: self.events.packet_in(*packet))
            return not listening
        return False

    def _on_reply(self, kind: int, xid: int, message: bytes) -> None:
        if self._datapath.state == MAIN_DISPATCHER:
            self._heard_at = time.monotonic()
        first, second = REPLY_HEAD.unpack_from(message.ljust(REPLY_HEAD.size, b"\0"))
        if xid not in self._asked:
            if kind == of.OFPT_ERROR:
                self.events.refused(self._change_of(xid), Cause(first, second))
            return
        reply, parts = self._asked[xid]
        if reply.done():
            return
        parts.append(message)
        if kind == of.OFPT_ERROR:
            reply.set_exception(RequestRefusedError(Cause(first, second)))
        elif kind != of.OFPT_MULTIPART_REPLY or not second & of.OFPMPF_REPLY_MORE:
            reply.set_result(parts)

    def _change_of(self, xid: int) -> Change | None:
        for first, changes in reversed(self._batches):
            if (place := (xid - first) & XID_MASK) < len(changes):
                return changes[place]
        return None

    def _check_alive(self) -> None:
        """os-ken notices that a connection has ended only when it next sends something."""
        silent_s = time.monotonic() - self._heard_at
        if silent_s > SILENCE_LIMIT_S:
            log.warning("Hung up on %s, silent for %.0f s.", self.address, SILENCE_LIMIT_S)
            self.close()
            return
        if silent_s > ECHO_EVERY_S / 2:
            self.send_msg(parser.OFPEchoRequest(self))
        self._watchdog = self._loop.call_later(ECHO_EVERY_S, self._check_alive)

    def _next_xid(self) -> int:
        self._xid = (self._xid + 1) & XID_MASK
        return self._xid

    def _write(self, data: bytes) -> None:
        if self.closed.is_set():
            return
        if not self._gathered:
            # Waking the other threads now would hold up the grants that are about to be written.
            self._loop.call_soon(self._hand_over)
        self._gathered.append(data)
        self._queued_bytes += len(data)
        if self.writable and self._queued_bytes - self._sent_bytes > MAX_UNSENT_BYTES:
            self.writable = False
            self._loop.call_soon(self._outbox.put, self._resume_writing)

    def _hand_over(self) -> None:
        self._outbox.put(b"".join(self._gathered))
        self._gathered.clear()

    def _resume_writing(self) -> None:
        self.writable = True
        self.events.can_write()

    def _keep_sending(self) -> None:
        while (item := self._outbox.get()) is not None:
            if isinstance(item, bytes):
                self._datapath.send(item)
                self._sent_bytes += len(item)
            else:
                call_from_thread(self._loop, item)
        # os-ken's sending thread would otherwise wait for its next message for ever.
        self._datapath.send(b"", close_socket=True)


def our_packet_in(message: bytearray) -> tuple[int, int, bytes] | None:
    """The port, the table and the frame, if one of our rules sent this packet-in.

    A thousand may come each second, and os-ken's decoding of them would make the rounds late.
    """
    with suppress(struct.error):
        table, cookie, match_length = PACKET_IN.unpack_from(message)
        at = PACKET_IN.size
        while cookie & COOKIE_MASK == COOKIE and at < MATCH_AT + match_length:
            (field,) = WORD.unpack_from(message, at)
            if field == of.OXM_OF_IN_PORT:
                (port,) = WORD.unpack_from(message, at + WORD.size)
                # The match is padded to whole eights, and two more bytes come before the frame.
                return port, table, bytes(message[MATCH_AT + -(-match_length // 8) * 8 + 2 :])
            at += WORD.size + (field & 0xFF)
    return None


def address_of_peer(address: Any) -> str:
    """os-ken can also listen on a Unix socket, whose peers have no address."""
    if isinstance(address, tuple):
        return str(Address(address_on_the_wire(address[0]), address[1]))
    return "a Unix socket"
