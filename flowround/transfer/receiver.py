"""Serves senders, each connection on a thread of its own, so that none can hold up another."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from flowround.addresses import Address, cause_of, listen_on
from flowround.open_files import raise_open_file_limit
from flowround.printable import printable
from flowround.transfer import protocol
from flowround.transfer.inbox import Inbox, RejectedError
from flowround.transfer.protocol import Kind, Offer, ProtocolError
from flowround_scheduler.errors import FlowroundError

log = logging.getLogger("flowround.transfer")

MAX_CONNECTIONS = 2048
DESCRIPTORS_PER_CONNECTION = 4
ACCEPT_PAUSE_S = 0.1

# Told of each offer's end: the sender's host, and why the file was not stored, or None.
Listener = Callable[[Offer, str, str | None], None]


class Conversation:
    def __init__(self, sock: socket.socket, host: str, inbox: Inbox, tell: Listener) -> None:
        self._sock = sock
        self._host = host
        self._inbox = inbox
        self._tell = tell
        self._stream = sock.makefile("rb")
        self._inside_a_file = False

    def run(self) -> None:
        offer = None
        try:
            with self._stream:
                self._sock.sendall(protocol.GREETING)
                protocol.check_greeting(self._read(len(protocol.GREETING)), "send")
                while True:
                    offer = Offer.decode(self._next(Kind.OFFER)[1])
                    refusal = self._store(offer)
                    self._tell(offer, self._host, refusal)
                    offer = None
                    self._answer(refusal)
        except OSError as error:
            silent = isinstance(error, TimeoutError)
            cause = "it fell silent" if silent else cause_of(error)
            if offer is not None:
                self._tell(offer, self._host, f"lost the sender ({cause})")
            elif silent or isinstance(error, ProtocolError):
                log.warning("Hung up on %s: %s.", self._host, cause)

    def _store(self, offer: Offer) -> str | None:
        self._inside_a_file = True
        try:
            with self._inbox.admit(offer) as arrival:
                while (frame := self._next_of_file())[0] == Kind.DATA:
                    arrival.write(frame[1])
                if frame[0] == Kind.WITHDRAW:
                    return "the sender withdrew it"
                arrival.publish(frame[1])
        except RejectedError as rejection:
            return printable(str(rejection))
        return None

    def _answer(self, refusal: str | None) -> None:
        kind = Kind.STORED if refusal is None else Kind.REFUSED
        self._sock.sendall(protocol.frame(kind, (refusal or "").encode()))
        while self._inside_a_file:  # What was on its way before the sender heard the refusal.
            self._next_of_file()

    def _next_of_file(self) -> tuple[int, bytes]:
        kind, body = self._next(Kind.DATA, Kind.CHECKSUM, Kind.WITHDRAW)
        self._inside_a_file = kind == Kind.DATA
        return kind, body

    def _next(self, *expected: Kind) -> tuple[int, bytes]:
        while True:
            kind, length = protocol.read_header(self._read(protocol.HEADER.size))
            if kind not in expected and kind != Kind.ALIVE:
                raise ProtocolError("it sent a frame out of turn")
            body = self._read(length)
            if kind != Kind.ALIVE:
                return kind, body

    def _read(self, count: int) -> bytes:
        data = self._stream.read(count)
        if len(data) < count:
            raise ConnectionError("it hung up")
        return data


class Receiver:
    def __init__(self, inbox: Inbox, listen: Address, timeout_s: float, tell: Listener) -> None:
        self._inbox = inbox
        self._timeout_s = timeout_s
        self._tell = tell
        try:
            self._listener = listen_on(listen, MAX_CONNECTIONS)
        except OSError as error:
            raise FlowroundError(
                f"cannot listen on {listen} ({cause_of(error)}): give --listen an address "
                "of this machine, and a free port"
            ) from None
        self.address = Address(*self._listener.getsockname()[:2])
        self._room = threading.Semaphore(connection_limit())
        self._threads: dict[socket.socket, threading.Thread] = {}

    def serve(self) -> None:
        """Runs until it is interrupted, and then discards the files that are not whole."""
        try:
            while self._room.acquire():
                self._accept()
        finally:
            self._listener.close()
            for sock, thread in self._threads.copy().items():
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
                if thread.is_alive():
                    thread.join()

    def _accept(self) -> None:
        sock = None
        try:
            sock, peer = self._listener.accept()
            thread = threading.Thread(target=self._converse, args=(sock, peer[0]), daemon=True)
            self._threads[sock] = thread
            thread.start()
        except (OSError, RuntimeError) as error:  # Out of descriptors or of threads, for now.
            log.warning("Could not take a connection: %s.", error)
            self._release(sock)
            time.sleep(ACCEPT_PAUSE_S)

    def _converse(self, sock: socket.socket, host: str) -> None:
        try:
            sock.settimeout(self._timeout_s)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            Conversation(sock, host, self._inbox, self._tell).run()
        finally:
            self._release(sock)

    def _release(self, sock: socket.socket | None) -> None:
        if sock is not None:
            self._threads.pop(sock)
            sock.close()
        self._room.release()


def connection_limit() -> int:
    """As many as there are descriptors for. Further senders wait in the kernel's queue."""
    allowed = raise_open_file_limit((MAX_CONNECTIONS + 4) * DESCRIPTORS_PER_CONNECTION)
    return max(1, allowed // DESCRIPTORS_PER_CONNECTION - 4)
