"""Serves senders, each connection on a thread of its own, so that none can hold up another."""

import hmac
import logging
import secrets
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from flowround.addresses import address_on_the_wire, cause_of
from flowround.open_files import raise_open_file_limit
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.inbox import Arrival, Inbox
from flowround.transfer.protocol import FileError, Kind, Offer, ProtocolError
from flowround.transfer.security import Security, proof
from flowround.trust import TLS_HANDSHAKE

log = logging.getLogger("flowround.transfer")

MAX_CONNECTIONS = 2048
DESCRIPTORS_PER_CONNECTION = 5
ACCEPT_PAUSE_S = 0.1
# For the whole admission, so that a stranger cannot keep a connection by sending slowly.
ADMISSION_S = 10.0
CHALLENGE_BYTES = 32

OF_A_FILE = (Kind.DATA, Kind.HOLE, Kind.CHECKSUM, Kind.WITHDRAW)
NEEDS_TLS = "it takes only TLS: give `send` --tls or --ca-file"
NEEDS_TOKEN = "it needs its token: give `send` --receiver-token-file or FLOWROUND_RECEIVER_TOKEN"
WRONG_TOKEN = "the token is wrong: give `send` the receiver's with --receiver-token-file"


@dataclass(frozen=True)
class Settings:
    """What all conversations share.

    `tell` is called on any thread with each offer, its sender's host, the verdict and the reason.
    """

    inbox: Inbox
    security: Security
    timeout_s: float
    tell: Callable[[Offer, str, Kind, str], None]


class Conversation:
    """Serves one sender: admits it, and then answers each offer with a verdict."""

    def __init__(self, sock: socket.socket, host: str, settings: Settings) -> None:
        self._sock = sock
        self._host = host
        self._settings = settings
        self._buffer = memoryview(bytearray())
        self._admit_by: float | None = time.monotonic() + ADMISSION_S
        self._offer: Offer | None = None
        self._inside_a_file = False

    def run(self) -> None:
        try:
            with ExitStack() as stack:
                self._limit_the_wait()
                self._start_tls(stack)
                self._stream = stack.enter_context(self._sock.makefile("rb"))
                if objection := self._admit():
                    log.warning("Turned away %s, because %s.", self._host, objection)
                    self._say(Kind.REFUSED, objection.encode())
                    self._next()  # Closing on unread bytes could lose the reason.
                else:
                    self._take_files()
        except OSError as error:
            silent = isinstance(error, TimeoutError)
            cause = "it fell silent" if silent else cause_of(error)
            if self._offer is not None:
                reason = f"lost the sender ({cause})"
                self._settings.tell(self._offer, self._host, Kind.REFUSED, reason)
            elif silent or isinstance(error, ProtocolError):
                log.warning("Hung up on %s: %s.", self._host, cause)

    def _start_tls(self, stack: ExitStack) -> None:
        """Starts TLS if the sender does."""
        tls = self._settings.security.tls
        if tls and self._sock.recv(1, socket.MSG_PEEK) == TLS_HANDSHAKE:
            try:
                # Wrapping takes over a descriptor, and `serve` needs its own to stop us.
                self._sock = tls.wrap_socket(self._sock.dup(), server_side=True)
            except ssl.SSLError as error:
                raise ProtocolError(f"TLS failed ({cause_of(error)})") from None
            stack.enter_context(self._sock)

    def _admit(self) -> str | None:
        """Agrees on the checksum. Returns what is wrong with the sender, if anything."""
        security = self._settings.security
        self._sock.sendall(protocol.GREETING)
        protocol.read_version(bytes(self._read(len(protocol.GREETING))), "send")
        # A sender that is too old begins with an offer, and `agreed_check` says so.
        self._check = protocol.agreed_check(bytes(self._next(Kind.HELLO, Kind.OFFER)[1]))
        if security.tls_only and not isinstance(self._sock, ssl.SSLSocket):
            return NEEDS_TLS
        challenge = secrets.token_bytes(CHALLENGE_BYTES) if security.token else b""
        self._say(Kind.WELCOME, protocol.welcome(self._check, challenge))
        if security.token:
            given = self._next(Kind.PROOF)[1]
            if security.proofs and hmac.compare_digest(given, security.proofs.client.encode()):
                self._say(Kind.CONTINUE, security.proofs.server.encode())
            elif hmac.compare_digest(given, proof(security.token, challenge)):
                self._say(Kind.CONTINUE)
            else:
                return WRONG_TOKEN if given else NEEDS_TOKEN
        return None

    def _take_files(self) -> None:
        self._admit_by = None
        self._sock.settimeout(self._settings.timeout_s)
        while True:
            kind, body = self._next(Kind.OFFER, Kind.ENQUIRY)
            offer = self._offer = Offer.decode(bytes(body))
            try:
                with self._settings.inbox.admit(offer, self._check) as arrival:
                    needed = kind == Kind.OFFER or self._answer_enquiry(arrival)
                    stored = needed and self._store(arrival)
                verdict, reason = Kind.STORED if stored else Kind.ALREADY_THERE, ""
            except FileError as error:
                verdict, reason = Kind.REFUSED, printable(error)
            self._offer = None
            self._settings.tell(offer, self._host, verdict, reason)
            self._say(verdict, reason.encode())
            with suppress(FileError):  # Discards what was sent before a refusal was heard.
                while self._inside_a_file:
                    self._next(*OF_A_FILE)

    def _answer_enquiry(self, arrival: Arrival) -> bool:
        """Whether the file is needed. Our checksum is never sent: it would reveal a short file."""
        if arrival.may_be_there:
            self._say(Kind.COMPARE)
            ours = arrival.checksum_there()
            if bytes(self._next(Kind.CHECKSUM, Kind.WITHDRAW)[1]) == ours:
                return False
            arrival.rule_out_there()
        self._say(Kind.CONTINUE)
        self._inside_a_file = True
        return True

    def _store(self, arrival: Arrival) -> bool:
        while True:
            kind, body = self._next(*OF_A_FILE)
            if kind == Kind.DATA:
                arrival.write(body)
            elif kind == Kind.HOLE:
                arrival.leave_hole(protocol.read_hole(body))
            else:
                # TCP would keep its last acknowledgement for the verdict, which waits for the disk.
                if sys.platform == "linux":
                    self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                return arrival.publish(bytes(body))

    def _say(self, kind: Kind, body: bytes = b"") -> None:
        self._sock.sendall(protocol.frame(kind, body))

    def _next(self, *expected: Kind) -> tuple[int, memoryview]:
        """The sender's next frame, past any keep-alives. A WITHDRAW raises `FileError`."""
        while True:
            kind, length = protocol.read_header(self._read(protocol.HEADER.size))
            if kind not in expected and kind != Kind.ALIVE:
                raise ProtocolError("it sent a frame out of turn")
            body = self._read(length)
            if kind in expected:
                self._inside_a_file = kind in (Kind.OFFER, Kind.DATA, Kind.HOLE)
                if kind == Kind.WITHDRAW:
                    raise FileError("the sender withdrew it")
                return kind, body

    def _read(self, count: int) -> memoryview:
        """The sender's next `count` bytes, which are valid until the next read."""
        if len(self._buffer) < count:
            self._buffer = memoryview(bytearray(count))
        filled = 0
        while filled < count:
            self._limit_the_wait()
            if not (more := self._stream.readinto1(self._buffer[filled:count])):
                raise ConnectionError("it hung up")
            filled += more
        return self._buffer[:count]

    def _limit_the_wait(self) -> None:
        if self._admit_by is not None:
            if (left_s := self._admit_by - time.monotonic()) <= 0:
                raise ProtocolError(f"it was not admitted within {ADMISSION_S:g} s")
            self._sock.settimeout(min(left_s, self._settings.timeout_s))


def serve(listener: socket.socket, settings: Settings) -> None:
    """Takes senders until it is interrupted, and then discards the files that are not whole.

    It takes as many as there are descriptors for. Further ones wait in the kernel's queue.
    """
    allowed = raise_open_file_limit((MAX_CONNECTIONS + 4) * DESCRIPTORS_PER_CONNECTION)
    room = threading.Semaphore(max(1, allowed // DESCRIPTORS_PER_CONNECTION - 4))
    threads: dict[socket.socket, threading.Thread] = {}

    def converse(sock: socket.socket, host: str, undo: ExitStack) -> None:
        with undo:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            Conversation(sock, address_on_the_wire(host), settings).run()

    try:
        while True:
            undo = ExitStack()
            undo.enter_context(room)
            try:
                sock, peer = listener.accept()
                threads[sock] = threading.Thread(
                    target=converse, args=(sock, peer[0], undo), daemon=True
                )
                undo.callback(threads.pop, undo.enter_context(sock))
                threads[sock].start()
            except (OSError, RuntimeError) as error:  # Out of descriptors or of threads, for now.
                log.warning("Could not take a connection: %s.", error)
                undo.close()
                time.sleep(ACCEPT_PAUSE_S)
    finally:
        listener.close()
        for sock, thread in threads.copy().items():
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            if thread.is_alive():
                thread.join()
