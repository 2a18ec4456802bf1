"""A sender's lasting connection. When it closes, the sender's flows are cancelled."""

import asyncio
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from flowround import wire
from flowround_controller.api.guard import Quotas
from flowround_controller.api.parsing import FRAME, MESSAGE, parse
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import RefusedError, UnknownHostError

MAX_SEARCHING = 256


class Stream:
    def __init__(
        self,
        client: str,
        takes_rates: bool,
        send: Callable[[str], None],
        hang_up: Callable[[], None],
        controller: Controller,
        quotas: Quotas,
    ) -> None:
        self.hang_up = hang_up
        self._client, self._send, self._controller, self._quotas = client, send, controller, quotas
        self._searching: dict[int, asyncio.Task[None]] = {}
        self._spoke = False
        self._sender = controller.open_sender(client, self, takes_rates=takes_rates)

    def tell(self, notices: Sequence[wire.Notice]) -> None:
        self._spoke = True
        self._send(wire.notices_frame(notices))

    def refuse(self, flow_id: int | None, refusal: RefusedError) -> None:
        self.tell([refusal.as_notice(flow_id)])

    def beat(self) -> None:
        """An empty frame tells a waiting sender that the controller is alive."""
        if not self._spoke and (self._searching or self._controller.engine.has_flows(self._sender)):
            self.tell(())
        self._spoke = False

    def close(self) -> None:
        for task in self._searching.values():
            task.cancel()
        self._controller.close_sender(self._sender)

    def read(self, frame: bytes) -> bool:
        """Returns False if the sender is past its rate. Reports and ends count all the same."""
        for message in self._messages(frame):
            if isinstance(message, wire.Declare):
                self._declare(message)
            elif isinstance(message, wire.Sent):
                # Its bytes have gone, so a refusal could change nothing.
                with suppress(RefusedError):
                    self._controller.count_small(self._sender, message)
            else:
                self._update(message)
        try:
            self._quotas.charge(self._client)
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
            self._quotas.charge(self._client)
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

    def _update(self, message: wire.Progress | wire.Ready | wire.End) -> None:
        controller, sender = self._controller, self._sender
        try:
            if isinstance(message, wire.Progress):
                controller.report(
                    sender, message.id, message.delivered, congested=message.congested
                )
            elif isinstance(message, wire.Ready):
                controller.ready(sender, message.id)
            elif message.id in self._searching:
                self._searching.pop(message.id).cancel()
            elif message.type == "finish":
                controller.end(sender, message.id, "finished", message.unsent)
            else:
                controller.end(sender, message.id, "cancelled")
        except RefusedError as refusal:
            self.refuse(message.id, refusal)
