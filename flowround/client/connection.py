"""The lasting connection to the controller. It comes back by itself after the controller does."""

import asyncio
import itertools
import json
import logging
import os
import ssl
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from flowround import wire
from flowround.client.errors import RefusedError
from flowround.client.ledger import Ledger

log = logging.getLogger("flowround.client")

CONNECT_TIMEOUT_S = 1.0
RETRY_S = 0.25
REPORT_AFTER_S = 0.9 * wire.REPORT_INTERVAL_S
SILENCE_LIMIT_S = 3 * wire.HEARTBEAT_S
# Keeps a frame well under the controller's limit on a body.
FRAME_CHARACTERS = 4_000
UNREACHABLE = (OSError, asyncio.TimeoutError, WebSocketException)


def stream_url(controller: str) -> str:
    parts = urlsplit(controller if "://" in controller else f"http://{controller}")
    scheme = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}.get(parts.scheme)
    if scheme is None or not parts.hostname or parts.port == 0:
        raise ValueError(
            f"{controller!r} is no controller address: write {wire.DEFAULT_CONTROLLER}"
        )
    return f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}{wire.STREAM_PATH}"


def frames(messages: list[wire.Message]) -> list[str]:
    groups = [""]
    for message in messages:
        if len(groups[-1]) > FRAME_CHARACTERS:
            groups.append("")
        groups[-1] += json.dumps(vars(message)) + ","
    return [f"[{group[:-1]}]" for group in groups if group]


class Connection:
    def __init__(
        self, controller: str | None, token: str | None, tls: ssl.SSLContext | None
    ) -> None:
        self._address = (
            controller or os.environ.get("FLOWROUND_CONTROLLER") or wire.DEFAULT_CONTROLLER
        )
        self._url = stream_url(self._address)
        self._token = token or wire.find_token()
        self._tls = tls
        self._socket: ClientConnection | None = None
        self._task: asyncio.Task[None] | None = None
        self._ids = itertools.count(1)
        self._ledgers: dict[int, Ledger] = {}
        self._outbox: list[wire.Message] = []
        self._wake = asyncio.Event()
        self._busy = asyncio.Event()
        self._sending = asyncio.Lock()
        self._heard_at = 0.0
        self._reported_at = 0.0
        self._alarm: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Raises only if a controller answers and refuses. Without one, flows go as plain TCP."""
        try:
            self._socket = await self._connect()
        except UNREACHABLE as error:
            number = getattr(error, "errno", None) if isinstance(error, ConnectionError) else None
            cause = os.strerror(number) if number else str(error) or "no answer"
            log.warning("No controller at %s (%s): sending as plain TCP.", self._address, cause)
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        socket = self._socket
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        if socket is not None:
            with suppress(*UNREACHABLE):
                await asyncio.wait_for(self._flush(socket), CONNECT_TIMEOUT_S)
            await socket.close()
        self._go_plain()

    async def begin(self, ledger: Ledger) -> int:
        if self._task is None or self._task.done():
            raise RuntimeError("the client is not open: use it in a `with` block")
        flow_id = next(self._ids)
        if not self._ledgers:
            self._heard_at = time.monotonic()
        self._ledgers[flow_id] = ledger
        if self._socket is not None:
            self._outbox.append(ledger.declare(flow_id))
        self._wake.set()
        self._busy.set()
        if len(self._ledgers) == 1:
            self._set_alarm()
        return flow_id

    async def end(self, flow_id: int) -> None:
        ledger = self._ledgers.pop(flow_id)
        if ledger.state != "plain":
            self._outbox.append(
                wire.End(id=flow_id, type="cancel" if ledger.unwritten else "finish")
            )
            self._wake.set()
        if not self._ledgers:
            self._set_alarm()

    async def _connect(self) -> ClientConnection:
        options: dict[str, Any] = {}
        if self._url.startswith("wss:"):
            authority = os.environ.get("FLOWROUND_CA_FILE")
            options["ssl"] = self._tls or ssl.create_default_context(cafile=authority)
        try:
            return await connect(
                self._url,
                additional_headers={"Authorization": f"Bearer {self._token}"}
                if self._token
                else {},
                open_timeout=CONNECT_TIMEOUT_S,
                close_timeout=CONNECT_TIMEOUT_S,
                ping_interval=None,
                compression=None,
                proxy=None,
                **options,
            )
        except InvalidStatus as error:
            status = error.response.status_code
            if status not in (401, 403):
                raise
            cure = "give its token in FLOWROUND_TOKEN, and the address that it listens on"
            raise RefusedError(status, f"{self._address} did not let us in: {cure}") from error

    async def _stay_connected(self) -> None:
        while True:
            if self._socket is not None:
                await self._serve(self._socket)
                self._socket.transport.abort()
                if self._ledgers:
                    log.warning("Lost the controller at %s: going on as plain TCP.", self._address)
                self._go_plain()
            while not self._ledgers:
                self._busy.clear()
                await self._busy.wait()
            try:
                self._socket = await self._connect()
            except (*UNREACHABLE, RefusedError):
                await asyncio.sleep(RETRY_S)
                continue
            self._heard_at = time.monotonic()
            self._outbox = [
                ledger.declare(flow_id)
                for flow_id, ledger in self._ledgers.items()
                if ledger.unwritten
            ]
            self._wake.set()

    def _go_plain(self) -> None:
        self._socket = None
        self._outbox = []
        self._set_alarm()
        for ledger in self._ledgers.values():
            ledger.go_plain()

    async def _serve(self, socket: ClientConnection) -> None:
        """Returns when the controller hangs up, falls silent or talks nonsense."""
        tasks = [asyncio.create_task(job(socket)) for job in (self._listen, self._speak)]
        self._set_alarm()
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, socket: ClientConnection) -> None:
        async for frame in socket:
            self._heard_at = time.monotonic()
            for message in json.loads(frame):
                ledger = self._ledgers.get(message.get("id"))
                if ledger is not None and message["type"] == "grant":
                    ledger.grant(message["granted"])
                elif ledger is not None and message["type"] == "refusal":
                    if ledger.state == "scheduled":
                        log.warning("Going on as plain TCP: %s.", message["reason"])
                    ledger.go_plain(RefusedError(message["status"], message["reason"]))
            # Reporting on the heels of a grant saves waking up a second time.
            if self._heard_at - self._reported_at >= REPORT_AFTER_S:
                self._report()
                await self._flush(socket)
            self._set_alarm()

    async def _speak(self, socket: ClientConnection) -> None:
        while await self._wake.wait():
            self._wake.clear()
            await self._flush(socket)

    def _set_alarm(self) -> None:
        """For when nothing comes: to report all the same, or to give the controller up."""
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm = None
        if self._ledgers and self._socket is not None:
            owing = any(ledger.owes_a_report for ledger in self._ledgers.values())
            wait_s = wire.REPORT_INTERVAL_S if owing else wire.HEARTBEAT_S
            self._alarm = asyncio.get_running_loop().call_later(wait_s, self._on_alarm)

    def _on_alarm(self) -> None:
        if self._ledgers and self._socket and time.monotonic() - self._heard_at > SILENCE_LIMIT_S:
            self._socket.transport.abort()
            return
        self._report()
        self._wake.set()
        self._set_alarm()

    def _report(self) -> None:
        self._reported_at = time.monotonic()
        reports = (ledger.progress(key) for key, ledger in self._ledgers.items())
        self._outbox.extend(report for report in reports if report is not None)

    async def _flush(self, socket: ClientConnection) -> None:
        if self._outbox:
            # In turn, so that a flow's end cannot overtake its declaration.
            async with self._sending:
                messages, self._outbox = self._outbox, []
                for frame in frames(messages):
                    await socket.send(frame)
