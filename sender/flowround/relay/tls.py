"""Ends clients' TLS at the relay, so that it can read the sizes of HTTPS bodies."""

import logging
import socket
import ssl
from contextlib import suppress
from pathlib import Path

from flowround.errors import InputError
from flowround.relay.sockets import Peer, Poller
from flowround.trust import server_tls

log = logging.getLogger("flowround.relay")

RECEIVE_BYTES = 65_536


class Certificate:
    """The relay's certificate and key, read again whenever one of the files has changed."""

    def __init__(self, cert: Path, key: Path | None) -> None:
        self._cert, self._key = cert, key
        self._version = self._version_on_disk()
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        """The context for a new connection. Those that are open keep the one that they have."""
        if (version := self._version_on_disk()) != self._version:
            self._version = version
            try:
                self._context = self._load()
            except InputError as error:  # A renewal writes two files, and may be halfway.
                log.warning("Keeping the old certificate for now, because %s.", error)
        return self._context

    def _load(self) -> ssl.SSLContext:
        context = server_tls(self._cert, self._key)
        context.set_alpn_protocols(["http/1.1"])  # The relay finds no bodies in HTTP/2.
        context.options |= ssl.OP_NO_RENEGOTIATION
        return context

    def _version_on_disk(self) -> list[tuple[int, int, int]]:
        """Differs once a file is rewritten, replaced or made readable, or its link is moved."""
        version = []
        for path in filter(None, (self._cert, self._key)):
            with suppress(OSError):
                status = path.stat()
                version.append((status.st_ino, status.st_size, status.st_ctime_ns))
        return version


class TlsPeer(Peer):
    """A client whose bytes are decrypted as they are read, and encrypted as they are written.

    OpenSSL works on memory here, never on the socket. So reading never has to wait for room to
    write, and the socket stays a plain one, which the flow can pace and mark.
    """

    can_splice = False

    def __init__(self, sock: socket.socket, poller: Poller, context: ssl.SSLContext) -> None:
        super().__init__(sock, poller)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._decrypted = bytearray()
        self._ended = False

    async def handshake(self) -> None:
        """Agrees on keys with the client."""
        while True:
            try:
                with suppress(ssl.SSLWantReadError):
                    self._tls.do_handshake()
                    break
            finally:
                await super().write(self._outgoing.read())  # After a failure, an alert says why.
            if not (records := await super().read(RECEIVE_BYTES)):
                raise ConnectionError("the client has left, as a health check does")
            self._incoming.write(records)
        self._decrypt()

    async def has_more(self) -> bool:
        while not self._decrypted and not self._ended:
            # Many clients close without a close_notify. HTTP shows if a request is cut short.
            records = await super().read(RECEIVE_BYTES)
            self._ended = not records
            self._incoming.write(records)
            self._decrypt()
        return bool(self._decrypted)

    async def read(self, most: int) -> bytes:
        await self.has_more()
        data = bytes(self._decrypted[:most])
        del self._decrypted[:most]
        return data

    async def write(self, data: bytes | memoryview) -> None:
        if data:
            self._tls.write(data)
            await super().write(self._outgoing.read())

    async def end_stream(self) -> None:
        with suppress(OSError):
            await super().write(self._close_notify())
        await super().end_stream()

    def close(self, *, cleanly: bool) -> None:
        if cleanly:
            with suppress(OSError):
                self.sock.send(self._close_notify())
        super().close(cleanly=cleanly)

    def _decrypt(self) -> None:
        """Takes every whole record at once, since `unwrap` fails on one that is left unread."""
        try:
            while piece := self._tls.read(RECEIVE_BYTES):
                self._decrypted += piece
        except ssl.SSLWantReadError:
            return
        except ssl.SSLZeroReturnError:
            pass
        self._ended = True

    def _close_notify(self) -> bytes:
        with suppress(ssl.SSLWantReadError):  # We do not wait for the client's own.
            self._tls.unwrap()
        return self._outgoing.read()
