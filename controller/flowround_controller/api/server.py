"""uvicorn, as one task among the controller's."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

import h11
import uvicorn

from flowround_controller.api.guard import Guard
from flowround_controller.api.upgrade import StreamSocket
from flowround_controller.controller import Controller
from flowround_controller.credentials import token_for
from flowround_controller.fabric.model import Fabric, Listener
from flowround_controller.listening import Certificates, bind

MAX_CONNECTIONS = 8_192
MAX_HEAD_BYTES = 65_536
GRACE_S = 0.3


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """uvicorn answers a malformed body with 400 even if the app answers too, and h11 refuses the
    second answer. That is the client's fault, and uvicorn has already logged it in one line."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, h11.LocalProtocolError) and "event type Response" in str(error))


class ApiServer(uvicorn.Server):
    def __init__(self, controller: Controller, app: Guard, listener: Listener) -> None:
        config = uvicorn.Config(
            app,
            http="h11",  # uvicorn's other parser collects a request's head without limit.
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
        self.certificates = Certificates(listener)
        config.ssl = self.certificates.context
        super().__init__(config)
        self._guard = app
        self._socket = bind(listener, "api")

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
