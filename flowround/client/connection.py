"""The lasting connection to the controller. It comes back by itself after the controller does."""

import asyncio
import itertools
import logging
import os
import ssl
import time
from typing import Any

from flowround import wire
from flowround.client.errors import RefusedError
from flowround.client.ledger import Ledger
from flowround.client.line import Line, stream_uri

log = logging.getLogger("flowround.client")

CONNECT_TIMEOUT_S = 1.0
RETRY_S = 0.25
REPORT_AFTER_S = 0.9 * wire.REPORT_INTERVAL_S
SILENCE_LIMIT_S = 3 * wire.HEARTBEAT_S
UNREACHABLE = (OSError, asyncio.TimeoutError)


class Connection:
    def __init__(
        self, controller: str | None, token: str | None, tls: ssl.SSLContext | None
    ) -> None:
        self._address = wire.find_controller(controller)
        self._uri = stream_uri(self._address)
        self._token = token or wire.find_token()
        self._tls = tls
        self._line: Line | None = None
        self._task: asyncio.Task[None] | None = None
        self._ids = itertools.count(1)
        self._ledgers: dict[int, Ledger] = {}
        # The flows with granted bytes that have not been reported as delivered.
        self._owing: dict[int, Ledger] = {}
        self._busy = asyncio.Event()
        self._heard_at = 0.0
        self._reported_at = 0.0
        self._alarm: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Raises only if a controller answers and refuses. Without one, flows go as plain TCP."""
        try:
            await self._connect()
        except UNREACHABLE as error:
            number = error.errno if isinstance(error, ConnectionError) else None
            cause = os.strerror(number) if number else str(error) or "no answer"
            log.warning("No controller at %s (%s): sending as plain TCP.", self._address, cause)
        self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])
        line = self._line
        self._go_plain()
        if line is not None:
            await line.close()

    def begin(self, ledger: Ledger) -> int:
        if self._task is None or self._task.done():
            raise RuntimeError("the client is not open: use it in a `with` block")
        flow_id = next(self._ids)
        self._ledgers[flow_id] = ledger
        self._busy.set()
        if self._line is not None:
            self._line.post(ledger.declare(flow_id))
        if len(self._ledgers) == 1:
            self._heard_at = time.monotonic()
            self._set_alarm()
        return flow_id

    def end(self, flow_id: int) -> None:
        ledger = self._ledgers.pop(flow_id)
        self._owing.pop(flow_id, None)
        if self._line is not None and ledger.state != "plain":
            self._line.post(wire.End(id=flow_id, type="cancel" if ledger.unwritten else "finish"))
        if not self._ledgers:
            self._set_alarm()

    async def _connect(self) -> None:
        """Declares what is left of every flow."""
        line = Line(self._uri, self._hear)
        await asyncio.wait_for(line.open(self._token, self._tls), CONNECT_TIMEOUT_S)
        self._line, self._heard_at = line, time.monotonic()
        for flow_id, ledger in self._ledgers.items():
            if ledger.unwritten:
                line.post(ledger.declare(flow_id))
        self._set_alarm()

    async def _stay_connected(self) -> None:
        while True:
            if self._line is not None:
                await self._line.closed.wait()
                if self._ledgers:
                    log.warning("Lost the controller at %s: going on as plain TCP.", self._address)
                self._go_plain()
            await asyncio.sleep(RETRY_S)
            while not self._ledgers:
                self._busy.clear()
                await self._busy.wait()
            try:
                await self._connect()
            except (*UNREACHABLE, RefusedError):
                continue

    def _go_plain(self) -> None:
        self._line = None
        self._owing = {}
        self._set_alarm()
        for ledger in self._ledgers.values():
            ledger.go_plain()

    def _hear(self, messages: list[dict[str, Any]]) -> None:
        if self._line is None:
            return
        self._heard_at = time.monotonic()
        # Reporting as a grant comes in saves waking up a second time.
        if self._heard_at - self._reported_at >= REPORT_AFTER_S:
            self._report(self._line)
        for message in messages:
            if message["type"] == "grant" and (ledger := self._ledgers.get(message["id"])):
                ledger.grant(message["granted"])
                self._owing[message["id"]] = ledger
            elif message["type"] == "refusal":
                self._refused(message["id"], RefusedError(message["status"], message["reason"]))
        self._set_alarm()

    def _refused(self, flow_id: int | None, refusal: RefusedError) -> None:
        if flow_id is None:
            raise ValueError("a whole frame was refused, so its flows would never be answered")
        if ledger := self._ledgers.get(flow_id):
            if ledger.state == "scheduled":
                log.warning("Going on as plain TCP: %s.", refusal.reason)
            ledger.go_plain(refusal)

    def _set_alarm(self) -> None:
        """For when nothing comes: to report all the same, or to give the controller up."""
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm = None
        if self._ledgers and self._line is not None:
            wait_s = wire.REPORT_INTERVAL_S if self._owing else wire.HEARTBEAT_S
            self._alarm = asyncio.get_running_loop().call_later(wait_s, self._on_alarm, self._line)

    def _on_alarm(self, line: Line) -> None:
        if time.monotonic() - self._heard_at > SILENCE_LIMIT_S:
            line.transport.abort()
            return
        self._report(line)
        self._set_alarm()

    def _report(self, line: Line) -> None:
        for flow_id, ledger in self._owing.items():
            if report := ledger.progress(flow_id):
                line.post(report)
                self._reported_at = time.monotonic()
        self._owing = {key: ledger for key, ledger in self._owing.items() if ledger.owes_a_report}
