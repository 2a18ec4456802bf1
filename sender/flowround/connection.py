"""The lasting connection to the active controller, for the client and the agent alike."""

import asyncio
import ssl
import time
from collections.abc import Iterable

from flowround import wire
from flowround.addresses import cause_of
from flowround.errors import RefusedError
from flowround.stream import Stream, stream_uri

CONNECT_TIMEOUT_S = 1.0
RETRY_S = 0.25
SILENCE_LIMIT_S = 3 * wire.HEARTBEAT_S
UNREACHABLE = (OSError, asyncio.TimeoutError)


class ControllerConnection:
    """Finds the active one among the controllers, and finds one again whenever it is lost.

    A subclass is told what happens through the four methods at the end.

    Attributes:
        stream: The open stream, or None while there is no controller.
        address: The controller's address. Until one has answered, it lists all of them.
        heard_at: When the controller last spoke.
    """

    def __init__(
        self, controller: str | None, token: str | None, tls: ssl.SSLContext | None
    ) -> None:
        self._token, self._tls = token or wire.find_token(), tls
        addresses = wire.find_controllers(controller)
        self._uris = {address: stream_uri(address) for address in addresses}
        self._task: asyncio.Task[None] | None = None
        self.stream: Stream | None = None
        self.address = ", ".join(self._uris)
        self.heard_at = 0.0

    async def open(self) -> None:
        """Raises `RefusedError` if a controller answers and refuses. With none, it keeps trying."""
        try:
            await self._connect(keep_trying=False)
        except UNREACHABLE as error:
            cause = cause_of(error) if isinstance(error, OSError) else None
            self.lost(cause or "no answer")
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        """Waits until the controller has read what was posted."""
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        stream, self.stream = self.stream, None
        if stream is not None:
            await stream.close()

    def post(self, message: wire.Message) -> None:
        if self.stream is not None:
            self.stream.post(message)

    def give_up_if_silent(self, now: float) -> None:
        """Drops a silent controller. Call it regularly while heartbeats are expected."""
        if self.stream is not None and now - self.heard_at > SILENCE_LIMIT_S:
            self.stream.transport.abort()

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
            await self.before_retry()

    def _adopt(self, stream: Stream, address: str) -> None:
        if self.stream is not None or stream.terms is None:
            stream.transport.abort()
            return
        self.stream, self.address, self.heard_at = stream, address, time.monotonic()
        self.connected(stream.terms)

    async def _stay_connected(self) -> None:
        while True:
            if self.stream is not None:
                await self.stream.closed.wait()
                self.stream = None
                self.lost(None)
            await self.before_retry()
            await self._connect(keep_trying=True)

    def _hear(self, stream: Stream, notices: Iterable[wire.Notice]) -> None:
        if stream is self.stream:
            self.heard_at = time.monotonic()
            for notice in notices:
                if isinstance(notice, wire.Refusal) and notice.id is None:
                    raise ValueError("a whole frame was refused, so its flows would get no answer")
                self.take(notice)

    def connected(self, terms: wire.Terms) -> None:
        """A controller has answered. It knows none of this sender's flows."""

    def lost(self, cause: str | None) -> None:
        """There is no controller. `cause` says why none answered, or is None if one has gone."""

    def take(self, notice: wire.Notice) -> None:
        """The controller has said something."""

    async def before_retry(self) -> None:
        """Returns when it is time to look for a controller again."""
        await asyncio.sleep(RETRY_S)
