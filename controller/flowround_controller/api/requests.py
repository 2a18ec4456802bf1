"""Requests for flows whose senders know nothing of us. A request's id is its secret."""

import secrets
from dataclasses import dataclass

from fastapi import APIRouter, Request, Response

from flowround import wire
from flowround_controller.api.guard import Quotas, client_of
from flowround_controller.api.parsing import body_schema, parse
from flowround_controller.controller import Controller
from flowround_controller.engine import events
from flowround_controller.engine.effects import LeftAloneError


@dataclass(frozen=True)
class Answer:
    """A flow that is not `scheduled` is left alone for the `reason`, and has no `id`."""

    scheduled: bool
    id: str | None = None
    reason: str | None = None


def request_routes(controller: Controller, quotas: Quotas) -> APIRouter:
    routes = APIRouter(prefix="/v1/requests")

    @routes.post("", status_code=201, openapi_extra=body_schema(wire.Request))
    async def ask(request: Request, response: Response) -> Answer:
        """Have the switch give turns to a flow. The status is 200 if it is left alone."""
        asked = parse(wire.Request, await quotas.read_body(request))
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

    @routes.delete("/{request_id}", status_code=204)
    async def withdraw(request_id: str) -> None:
        """Withdraw a request. Its traffic goes on as plain TCP."""
        controller.handle(events.Withdrawn(request_id))

    return routes
