"""Flows over plain HTTP, for senders without a WebSocket. A flow's id is its secret."""

import asyncio
import itertools
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import APIRouter, Query, Request

from flowround.wire import Declaration
from flowround_controller.api.guard import Quotas, client_of
from flowround_controller.api.parsing import DECLARATION, REPORT, body_schema, parse
from flowround_controller.controller import Controller
from flowround_controller.engine.flows import LiveFlow, RefusedError, Sender

# A dead sender's ports are free long before this, since grants stop when reports do.
LEASE_S = 10.0
LONGEST_WAIT_S = 5.0


@dataclass(frozen=True)
class FlowState:
    """The flow may have sent `granted` of its `size` bytes in all."""

    id: str
    size: int
    granted: int
    delivered: int


@dataclass
class Lease:
    secret: str
    flow: LiveFlow
    expiry: asyncio.TimerHandle | None = None
    news: asyncio.Event = field(default_factory=asyncio.Event)

    def state(self) -> FlowState:
        return FlowState(self.secret, self.flow.size, self.flow.granted, self.flow.delivered)


class Leases:
    """The flows of each address share one sender, as those of one stream do."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._ids = itertools.count(1)
        self._senders: dict[str, Sender] = {}
        self._by_secret: dict[str, Lease] = {}
        self._by_id: dict[int | None, Lease] = {}

    def grant(self, flows: list[LiveFlow]) -> None:
        for flow in flows:
            if lease := self._by_id.get(flow.id):
                lease.news.set()

    def refuse(self, flow_id: int | None, refusal: RefusedError) -> None:
        if lease := self._by_id.get(flow_id):
            self.end(lease, "cancelled")

    async def open(self, client: str, asked: Declaration) -> Lease:
        sender = self._senders.get(client) or Sender(client)
        flow = await self._controller.find_and_declare(sender, next(self._ids), asked)
        self._senders[client] = sender
        self._controller.outlets[sender] = self
        lease = Lease(secrets.token_urlsafe(16), flow)
        self._by_secret[lease.secret] = self._by_id[flow.id] = lease
        return self.renew(lease.secret)

    def renew(self, secret: str) -> Lease:
        lease = self._by_secret.get(secret)
        if lease is None:
            raise RefusedError(404, "there is no such flow: it has ended, or its lease ran out")
        if lease.expiry:
            lease.expiry.cancel()
        lease.expiry = asyncio.get_running_loop().call_later(LEASE_S, self.end, lease, "cancelled")
        return lease

    def end(self, lease: Lease, outcome: str) -> None:
        flow = lease.flow
        del self._by_secret[lease.secret], self._by_id[flow.id]
        if lease.expiry:
            lease.expiry.cancel()
        lease.news.set()
        self._controller.end(flow, outcome)
        if flow.sender and not flow.sender.flows:
            self._senders.pop(flow.sender.client, None)
            self._controller.outlets.pop(flow.sender, None)


def flow_routes(controller: Controller, quotas: Quotas) -> APIRouter:
    routes = APIRouter(prefix="/v1/flows")
    leases = Leases(controller)

    @routes.post("", status_code=201, openapi_extra=body_schema(DECLARATION))
    async def declare(request: Request) -> FlowState:
        """Declare a flow. The answer holds its id and its first grant."""
        asked = parse(DECLARATION, await quotas.read_body(request))
        return (await leases.open(client_of(request.scope), asked)).state()

    @routes.get("/{flow_id}")
    async def grants(flow_id: str, after: Annotated[int | None, Query(ge=0)] = None) -> FlowState:
        """The flow's grants. With `after`, wait up to 5 s for `granted` to pass that."""
        lease = leases.renew(flow_id)
        if after is not None and lease.flow.granted <= after < lease.flow.size:
            lease.news.clear()
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(lease.news.wait(), LONGEST_WAIT_S)
        return leases.renew(flow_id).state()

    @routes.post("/{flow_id}/progress", openapi_extra=body_schema(REPORT))
    async def report(flow_id: str, request: Request) -> FlowState:
        """Say how many bytes have been delivered. Grants run only a little ahead of this."""
        delivered = parse(REPORT, await quotas.read_body(request)).delivered
        lease = leases.renew(flow_id)
        controller.report(lease.flow, delivered)
        return lease.state()

    @routes.post("/{flow_id}/finish", status_code=204)
    async def finish(flow_id: str) -> None:
        """End a flow whose bytes are all sent."""
        leases.end(leases.renew(flow_id), "finished")

    @routes.delete("/{flow_id}", status_code=204)
    async def cancel(flow_id: str) -> None:
        """Give up a flow."""
        leases.end(leases.renew(flow_id), "cancelled")

    return routes
