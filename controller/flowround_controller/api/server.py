"""uvicorn, as one task among the controller's."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, cast

import h11
import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from flowround.addresses import address_on_the_wire, is_loopback
from flowround.trust import TLS_HANDSHAKE
from flowround_controller.api.guard import Guard
from flowround_controller.api.upgrade import StreamSocket
from flowround_controller.controller import Controller
from flowround_controller.credentials import token_for
from flowround_controller.fabric.model import Fabric
from flowround_controller.listening import Certificates, bind

MAX_CONNECTIONS = 8_192
MAX_HEAD_BYTES = 65_536
GRACE_S = 0.3
FIRST_BYTE_S = 10.0


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """uvicorn answers a malformed body with 400 even if the app answers too, and h11 refuses the
    second answer. That is the client's fault, and uvicorn has already logged it in one line."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, h11.LocalProtocolError) and "event type Response" in str(error))


class TlsOrPlain(asyncio.Protocol):
    """Serves a connection with TLS or without, as its first byte asks.

    A script that sends the operator's token to an `http://` address has given it away before it
    could be refused. With `plain_only_here`, other machines are not served that way all the same.
    """

    def __init__(self, tls: ssl.SSLContext, plain_only_here: bool, **of_uvicorn: Any) -> None:
        self._tls, self._plain_only_here = tls, plain_only_here
        self._http = partial(H11Protocol, **of_uvicorn)
        self._tasks = of_uvicorn["server_state"].tasks

    def connection_made(self, transport: Any) -> None:
        # A transport would consume the byte, so the connection goes on under a new descriptor.
        with suppress(OSError):
            task = asyncio.create_task(self._serve(transport.get_extra_info("socket").dup()))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        transport.abort()

    async def _serve(self, sock: socket.socket) -> None:
        loop, has_spoken = asyncio.get_running_loop(), asyncio.Event()
        try:
            loop.add_reader(sock.fileno(), has_spoken.set)
            try:
                await asyncio.wait_for(has_spoken.wait(), FIRST_BYTE_S)
            finally:
                loop.remove_reader(sock.fileno())
            is_here = is_loopback(address_on_the_wire(sock.getpeername()[0]))
            is_plain = sock.recv(1, socket.MSG_PEEK) != TLS_HANDSHAKE
            tls = None if is_plain and (is_here or not self._plain_only_here) else self._tls
            await loop.connect_accepted_socket(self._http, sock, ssl=tls)
        except (OSError, asyncio.TimeoutError):
            sock.close()


class ApiServer(uvicorn.Server):
    def __init__(self, controller: Controller, app: Guard, fabric: Fabric) -> None:
        self._guard, self.certificates = app, Certificates(fabric.api)
        app.certificate, tls = lambda: self.certificates.shown, self.certificates.context
        # uvicorn's other parser collects a request's head without limit.
        http: Any = H11Protocol
        if tls and fabric.has_own_certificate:
            http, tls = partial(TlsOrPlain, tls, fabric.has_own_token), None
        config = uvicorn.Config(
            app,
            http=http,
            h11_max_incomplete_event_size=MAX_HEAD_BYTES,
            ws=cast(type[asyncio.Protocol], partial(StreamSocket, controller, app)),
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            limit_concurrency=MAX_CONNECTIONS,
        )
        config.load()
        for name in ("uvicorn.error", "asyncio"):
            logging.getLogger(name).addFilter(_is_worth_logging)
        config.ssl = tls
        super().__init__(config)
        self._socket = bind(fabric.api, "api")

    def token_renewal(self, fabric: Fabric) -> Callable[[], None] | None:
        """Reads the token again. If it has changed, returns the call that puts it to use."""
        token = token_for(fabric)

        def renew() -> None:
            self._guard.token = token

        return None if token == self._guard.token else renew

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The controller handles signals itself."""
        yield

    def start(self) -> None:
        self._task = asyncio.create_task(self.serve([self._socket]))

    async def stop(self) -> None:
        self.should_exit = self.force_exit = True
        await asyncio.wait([self._task], timeout=GRACE_S)
