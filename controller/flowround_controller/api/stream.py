"""A sender's lasting connection. When it closes, the sender's flows are cancelled."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from flowround import wire
from flowround_controller.api.guard import Quotas
from flowround_controller.api.parsing import FRAME, MESSAGE, parse
from flowround_controller.controller import Controller
from flowround_controller.engine.flows import LiveFlow, RefusedError, Sender, UnknownHostError

MAX_SEARCHING = 256


class Stream:
    def __init__(
        self, client: str, send: Callable[[str], None], controller: Controller, quotas: Quotas
    ) -> None:
        self._send, self._controller, self._quotas = send, controller, quotas
        self._sender = Sender(client)
        self._searching: dict[int, asyncio.Task[None]] = {}
        self._spoke = False
        controller.outlets[self._sender] = self

    def grant(self, flows: list[LiveFlow]) -> None:
        self._spoke = True
        self._send(wire.grant_frame((flow.id, flow.granted) for flow in flows))

    def refuse(self, flow_id: int | None, refusal: RefusedError) -> None:
        self._send(wire.refusal_frame(flow_id, refusal.status, str(refusal)))

    def beat(self) -> None:
        """An empty frame tells a waiting sender that the controller is alive."""
        if not self._spoke and (self._sender.flows or self._searching):
            self._send(wire.grant_frame(()))
        self._spoke = False

    def close(self) -> None:
        for task in self._searching.values():
            task.cancel()
        del self._controller.outlets[self._sender]
        for flow in list(self._sender.flows.values()):
            self._controller.end(flow, "cancelled")

    def read(self, frame: bytes) -> bool:
        """Returns False if the sender is past its rate. Reports and ends count all the same."""
        for message in self._messages(frame):
            if isinstance(message, wire.Declare):
                self._declare(message)
            else:
                self._update(message)
        try:
            self._quotas.charge(self._sender.client)
        except RefusedError:
            return False
        return True

    def _messages(self, frame: bytes) -> list[Any]:
        with suppress(RefusedError):
            self._quotas.check_size(len(frame))
            return parse(FRAME, frame)
        return self._sound_messages(frame)

    def _sound_messages(self, frame: bytes) -> list[Any]:
        """One bad message costs only itself."""
        try:
            self._quotas.check_size(len(frame))
            items = json.loads(frame)
        except RefusedError as refusal:
            self.refuse(None, refusal)
            return []
        except (ValueError, RecursionError):
            self.refuse(None, RefusedError(400, "the frame is not JSON"))
            return []
        sound = []
        for item in items if isinstance(items, list) else [items]:
            try:
                sound.append(parse(MESSAGE, json.dumps(item)))
            except RefusedError as refusal:
                flow_id = item.get("id") if isinstance(item, dict) else None
                self.refuse(flow_id if isinstance(flow_id, int) else None, refusal)
        return sound

    def _declare(self, message: wire.Declare) -> None:
        try:
            self._quotas.charge(self._sender.client)
            self._controller.declare(self._sender, message.id, message)
        except UnknownHostError as refusal:
            if message.id in self._searching or len(self._searching) >= MAX_SEARCHING:
                self.refuse(message.id, refusal)
            else:
                self._searching[message.id] = asyncio.create_task(self._search(message))
        except RefusedError as refusal:
            self.refuse(message.id, refusal)

    async def _search(self, message: wire.Declare) -> None:
        try:
            await self._controller.find_and_declare(self._sender, message.id, message)
        except RefusedError as refusal:
            self.refuse(message.id, refusal)
        del self._searching[message.id]

    def _update(self, message: wire.Progress | wire.End) -> None:
        flow = self._sender.flows.get(message.id)
        if flow is None:
            if isinstance(message, wire.End) and message.id in self._searching:
                self._searching.pop(message.id).cancel()
            else:
                self.refuse(message.id, RefusedError(404, "this connection has no such flow"))
        elif isinstance(message, wire.Progress):
            self._controller.report(flow, message.delivered)
        else:
            self._controller.end(flow, "finished" if message.type == "finish" else "cancelled")
