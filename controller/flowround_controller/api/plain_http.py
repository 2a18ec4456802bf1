"""Plain HTTP routes, for senders that have no WebSocket and for requests on behalf of unmodified
programs. The id of a flow or a request is a secret, and whoever knows it controls the flow."""

import asyncio
import itertools
import secrets
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Request, Response

from flowround import wire
from flowround_controller.api.byte_grants import ByteSender
from flowround_controller.api.guard import Quotas, client_of
from flowround_controller.controller import Controller
from flowround_controller.engine import events
from flowround_controller.engine.effects import LeftAloneError, RefusedError

# A dead sender's ports are free long before this, since grants stop when reports do.
LEASE_S = 10.0
LONGEST_WAIT_S = 5.0


@dataclass
class FlowState:
    """The flow may have sent `granted` of its `size` bytes in all."""

    id: str
    size: int
    granted: int
    delivered: int


@dataclass(frozen=True)
class Answer:
    """A flow that is not `scheduled` is left alone for the `reason`, and has no `id`."""

    scheduled: bool
    id: str | None = None
    reason: str | None = None


@dataclass
class Lease:
    state: FlowState
    id: int
    client: str
    expiry: asyncio.TimerHandle | None = None
    news: asyncio.Event = field(default_factory=asyncio.Event)


class Leases:
    """The flows of each address share one sender, as those of one stream do."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._ids = itertools.count(1)
        self._senders: dict[str, ByteSender] = {}
        self._per_client: Counter[str] = Counter()
        self._by_secret: dict[str, Lease] = {}
        self._by_id: dict[int | None, Lease] = {}

    def tell(self, notices: Sequence[wire.Notice]) -> None:
        for notice in notices:
            if isinstance(notice, wire.Grant) and (lease := self._by_id.get(notice.id)):
                lease.state.granted = notice.granted
                lease.news.set()
            elif isinstance(notice, wire.Refusal) and (lease := self._by_id.get(notice.id)):
                self._forget(lease)

    def hang_up(self) -> None:
        for lease in list(self._by_id.values()):
            self._forget(lease)

    async def open(self, client: str, asked: wire.Declaration) -> Lease:
        if client not in self._senders:
            self._controller.require_room_for_a_sender()
            self._senders[client] = ByteSender(self._controller, client, self)
        secret = secrets.token_urlsafe(16)
        lease = Lease(FlowState(secret, asked.size, 0, 0), next(self._ids), client)
        self._per_client[client] += 1
        declare = wire.Declare(id=lease.id, **msgspec.structs.asdict(asked))
        try:
            await self._senders[client].find_and_declare(declare)
        except BaseException:
            self._leave(client)
            raise
        self._by_secret[secret] = self._by_id[lease.id] = lease
        # The answer holds the first grant.
        self._controller.settle()
        return self.renew(secret)

    def renew(self, secret: str) -> Lease:
        lease = self._by_secret.get(secret)
        if lease is None:
            raise RefusedError(404, "there is no such flow: it has ended, or its lease ran out")
        if lease.expiry:
            lease.expiry.cancel()
        lease.expiry = asyncio.get_running_loop().call_later(LEASE_S, self._expire, lease)
        return lease

    def report(self, lease: Lease, delivered: int) -> None:
        lease.state.delivered = max(lease.state.delivered, min(delivered, lease.state.granted))
        self._senders[lease.client].say(wire.Progress(id=lease.id, delivered=delivered))

    def end(self, lease: Lease, how: type[wire.Finish]) -> None:
        self._senders[lease.client].say(how(id=lease.id))
        self._forget(lease)

    def _expire(self, lease: Lease) -> None:
        """A flow that the switch holds in its sender's place lasts until its traffic ends."""
        if self._controller.engine.is_metered(self._senders[lease.client].number, lease.id):
            self.renew(lease.state.id)
        else:
            self.end(lease, wire.Cancel)

    def _forget(self, lease: Lease) -> None:
        del self._by_secret[lease.state.id], self._by_id[lease.id]
        if lease.expiry:
            lease.expiry.cancel()
        lease.news.set()
        self._leave(lease.client)

    def _leave(self, client: str) -> None:
        self._per_client[client] -= 1
        if not self._per_client[client]:
            del self._per_client[client]
            self._senders.pop(client).close()


def body_schema(kind: type[wire.Message]) -> dict[str, Any]:
    """Describes, for OpenAPI, a body that the route reads by itself."""
    schema = msgspec.json.schema(kind)["$defs"][kind.__name__]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def flow_routes(controller: Controller, quotas: Quotas) -> APIRouter:
    routes, leases = APIRouter(prefix="/v1"), Leases(controller)

    @routes.post("/flows", status_code=201, openapi_extra=body_schema(wire.Declaration))
    async def declare(request: Request) -> FlowState:
        """Declare a flow. The answer holds its id and its first grant."""
        asked = await quotas.read_body(request, wire.Declaration)
        return (await leases.open(client_of(request.scope), asked)).state

    @routes.get("/flows/{flow_id}")
    async def grants(flow_id: str, after: Annotated[int | None, Query(ge=0)] = None) -> FlowState:
        """The flow's grants. With `after`, wait up to 5 s for `granted` to pass that."""
        lease = leases.renew(flow_id)
        if after is not None and lease.state.granted <= after < lease.state.size:
            lease.news.clear()
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(lease.news.wait(), LONGEST_WAIT_S)
        return leases.renew(flow_id).state

    @routes.post("/flows/{flow_id}/progress", openapi_extra=body_schema(wire.Report))
    async def report(flow_id: str, request: Request) -> FlowState:
        """Say how many bytes have been delivered. Grants run only a little ahead of this."""
        delivered = (await quotas.read_body(request, wire.Report)).delivered
        lease = leases.renew(flow_id)
        leases.report(lease, delivered)
        return lease.state

    @routes.post("/flows/{flow_id}/finish", status_code=204)
    async def finish(flow_id: str) -> None:
        """End a flow whose bytes are all sent."""
        leases.end(leases.renew(flow_id), wire.Finish)

    @routes.delete("/flows/{flow_id}", status_code=204)
    async def cancel(flow_id: str) -> None:
        """Give up a flow."""
        leases.end(leases.renew(flow_id), wire.Cancel)

    @routes.post("/requests", status_code=201, openapi_extra=body_schema(wire.Request))
    async def ask(request: Request, response: Response) -> Answer:
        """Have the switch give turns to a flow. The status is 200 if it is left alone."""
        asked = await quotas.read_body(request, wire.Request)
        controller.require_room_for_a_sender()
        event = events.Requested(secrets.token_urlsafe(16), client_of(request.scope), asked)
        try:
            await controller.find_hosts_for(asked, lambda: controller.handle(event))
        except LeftAloneError as reason:
            response.status_code = 200
            return Answer(scheduled=False, reason=str(reason))
        # The flow's rule is on its way before the answer, and so before its traffic.
        controller.settle()
        return Answer(scheduled=True, id=event.id)

    @routes.delete("/requests/{request_id}", status_code=204)
    async def withdraw(request_id: str) -> None:
        """Withdraw a request. Its traffic goes on as plain TCP."""
        controller.handle(events.Withdrawn(request_id))

    return routes
