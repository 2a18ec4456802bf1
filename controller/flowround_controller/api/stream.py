"""A sender's lasting connection. When it closes, the sender's flows are cancelled."""

import asyncio
import json
from contextlib import suppress
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from flowround import wire
from flowround_controller.api.guard import Quotas, client_of
from flowround_controller.api.parsing import FRAME, MESSAGE, parse
from flowround_controller.controller import Controller
from flowround_controller.engine.flows import LiveFlow, RefusedError, Sender, UnknownHostError

# A sender that does not read keeps one waiting grant a flow, and at most this many refusals.
MAX_UNREAD_REFUSALS = 4_096
MAX_SEARCHING = 256
PAUSE_PAST_LIMIT_S = 0.01


class Stream:
    def __init__(self, socket: WebSocket, controller: Controller, quotas: Quotas) -> None:
        self._socket, self._controller, self._quotas = socket, controller, quotas
        self._sender = Sender(client_of(socket.scope))
        self._grants: dict[int, int] = {}
        self._refusals: list[wire.Refusal] = []
        self._searching: dict[int, asyncio.Task[None]] = {}
        self._news = asyncio.Event()
        self._spoke = False

    def grant(self, flow: LiveFlow) -> None:
        self._grants[flow.id] = flow.granted
        self._news.set()

    def refuse(self, flow_id: int | None, refusal: RefusedError) -> None:
        if len(self._refusals) < MAX_UNREAD_REFUSALS:
            self._refusals.append(wire.Refusal(flow_id, refusal.status, str(refusal)))
            self._news.set()

    async def serve(self) -> None:
        await self._socket.accept()
        self._controller.outlets[self._sender] = self
        jobs = [asyncio.create_task(job()) for job in (self._speak, self._beat)]
        try:
            while (event := await self._socket.receive())["type"] == "websocket.receive":
                await self._read(event.get("text") or event.get("bytes") or "")
        finally:
            for task in (*jobs, *self._searching.values()):
                task.cancel()
            del self._controller.outlets[self._sender]
            for flow in list(self._sender.flows.values()):
                self._controller.end(flow, "cancelled")

    async def _read(self, frame: str | bytes) -> None:
        for message in self._messages(frame):
            if isinstance(message, wire.Declare):
                self._declare(message)
            else:
                self._update(message)
        try:
            self._quotas.charge(self._sender.client)
        except RefusedError:
            # Reports and ends are never dropped. Their sender is read more slowly instead.
            await asyncio.sleep(PAUSE_PAST_LIMIT_S)

    def _messages(self, frame: str | bytes) -> list[Any]:
        with suppress(RefusedError):
            self._quotas.check_size(len(frame))
            return parse(FRAME, frame)
        return self._sound_messages(frame)

    def _sound_messages(self, frame: str | bytes) -> list[Any]:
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
            self._grants.pop(flow.id, None)
            self._controller.end(flow, "finished" if message.type == "finish" else "cancelled")

    async def _speak(self) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            while await self._news.wait():
                self._news.clear()
                grants = [vars(wire.Grant(*grant)) for grant in self._grants.items()]
                frame = json.dumps(grants + [vars(refusal) for refusal in self._refusals])
                self._grants, self._refusals, self._spoke = {}, [], True
                await self._socket.send_text(frame)

    async def _beat(self) -> None:
        """An empty frame tells a waiting sender that the controller is alive."""
        while True:
            await asyncio.sleep(wire.HEARTBEAT_S / 2)
            if not self._spoke and (self._sender.flows or self._searching):
                self._news.set()
            self._spoke = False
