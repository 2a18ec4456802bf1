"""The lasting connection of a client or an agent. When it closes, its flows are cancelled."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import msgspec

from flowround import wire
from flowround_controller.api.byte_grants import ByteSender
from flowround_controller.api.guard import Quotas, parse
from flowround_controller.controller import Controller, Sender
from flowround_controller.engine.effects import (
    OverloadedError,
    RefusedError,
    UnknownHostError,
    UnscheduledError,
)

MAX_SEARCHING = 256
MAX_UNSCHEDULED = 65_536
FRAME = msgspec.json.Decoder(list[wire.SenderMessage])


class Stream:
    """Reads one sender's messages into the controller, and writes the answers."""

    def __init__(
        self,
        client: str,
        takes_rates: bool,
        send: Callable[[bytes], None],
        hang_up: Callable[[], None],
        controller: Controller,
        quotas: Quotas,
    ) -> None:
        self.hang_up = hang_up
        self._client, self._send, self._controller, self._quotas = client, send, controller, quotas
        self._spoke = False
        self._answers: list[wire.Notice] = []
        # Flows that the engine does not have: a host is still sought, or they were granted whole.
        self._searching: dict[int, asyncio.Task[None]] = {}
        self._unscheduled: set[int] = set()
        self._sender = (
            Sender(controller, client, self, marks=True)
            if takes_rates
            else ByteSender(controller, client, self)
        )

    def tell(self, notices: Sequence[wire.Notice]) -> None:
        self._spoke = True
        self._send(msgspec.json.encode(notices))

    def beat(self) -> None:
        """An empty frame tells a waiting sender that the controller is alive."""
        is_owed = self._controller.engine.owes_heartbeats(self._sender.number)
        if not self._spoke and (is_owed or self._searching or self._unscheduled):
            self.tell(())
        self._spoke = False

    def close(self) -> None:
        for task in self._searching.values():
            task.cancel()
        self._sender.close()

    def read(self, frame: bytes, arrived_at: float) -> bool:
        """Returns False if the sender is over its rate limit. Reports and ends still apply."""
        for message in self._messages(frame):
            flow_id = getattr(message, "id", None)
            try:
                if isinstance(message, wire.Declare):
                    self._declare(message, arrived_at)
                elif flow_id not in self._searching and flow_id not in self._unscheduled:
                    self._sender.say(message)
                elif isinstance(message, wire.Finish):
                    self._unscheduled.discard(message.id)
                    if search := self._searching.pop(message.id, None):
                        search.cancel()
            except RefusedError as refusal:
                self._answers.append(refusal.as_notice(flow_id))
        self._answer()
        try:
            self._quotas.charge(self._client)
        except RefusedError:
            return False
        return True

    def _answer(self) -> None:
        """Sends all the answers to one frame together, which matters under overload."""
        if self._answers:
            self.tell(self._answers)
            self._answers = []

    def _messages(self, frame: bytes) -> list[wire.SenderMessage]:
        """The frame's valid messages. Each invalid one is refused by itself."""
        try:
            self._quotas.check_size(len(frame))
            with suppress(ValueError, RecursionError):
                return FRAME.decode(frame)
            items = parse(object, frame)
        except RefusedError as refusal:
            self._answers.append(refusal.as_notice(None))
            return []
        valid = []
        for item in items if isinstance(items, list) else [items]:
            try:
                valid.append(msgspec.convert(item, cast(Any, wire.SenderMessage)))
            except msgspec.ValidationError as error:
                fields = item if isinstance(item, dict) else {}
                flow_id = fields["id"] if isinstance(fields.get("id"), int) else None
                # A small flow has no id, and a refusal with none ends all of a client's flows.
                if fields.get("type") != "sent":
                    self._answers.append(wire.Refusal(flow_id, 422, wire.in_words(error)))
        return valid

    def _declare(self, asked: wire.Declare, arrived_at: float) -> None:
        try:
            self._quotas.charge(self._client)
            self._controller.require_time_for_a_flow(arrived_at)
            self._sender.say(asked)
        except UnknownHostError as unknown:
            is_free = asked.id not in self._searching and len(self._searching) < MAX_SEARCHING
            if is_free and self._controller.search_for(unknown.name, asked):
                self._searching[asked.id] = asyncio.create_task(self._search(asked))
            else:
                self._turn_away(asked, unknown)
        except RefusedError as refusal:
            self._turn_away(asked, refusal)

    async def _search(self, asked: wire.Declare) -> None:
        try:
            await self._sender.find_and_declare(asked)
        except RefusedError as refusal:
            self._turn_away(asked, refusal)
        del self._searching[asked.id]
        self._answer()

    def _turn_away(self, asked: wire.Declare, refusal: RefusedError) -> None:
        """A sender that waits for its answer takes a refusal for an error. If its flow is valid,
        and only cannot be scheduled, it is granted the whole flow instead."""
        self._controller.turned_away_flows += isinstance(refusal, OverloadedError)
        is_valid = isinstance(refusal, UnscheduledError) and (
            refusal.status != 404 or asked.src_port is not None
        )
        if asked.round_trip_s is None and is_valid and len(self._unscheduled) < MAX_UNSCHEDULED:
            self._unscheduled.add(asked.id)
            self._answers.append(wire.Grant(asked.id, asked.size))
        else:
            self._answers.append(refusal.as_notice(asked.id))
