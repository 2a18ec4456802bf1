"""Who may use the API, and how much: token, origin, request rate and body size."""

import hmac
from collections.abc import Callable

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from flowround.addresses import address_on_the_wire, host_of, is_loopback
from flowround_controller.engine.effects import RefusedError
from flowround_controller.fabric.model import Limits
from flowround_controller.token_bucket import Throttle

# These hold nothing about the fabric. The page asks for its data with the token.
OPEN_PATHS = ("/", "/healthz")
OPEN_PREFIX = "/static/"
MAX_CLIENTS = 4_096


def client_of(scope: Scope) -> str:
    return address_on_the_wire(scope["client"][0]) if scope.get("client") else ""


def answer(refusal: RefusedError) -> JSONResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(refusal.status)
    return JSONResponse({"detail": str(refusal)}, refusal.status, headers)


class Quotas:
    """A client is an IP address. `limits` is asked each time, so a reload takes effect."""

    def __init__(self, limits: Callable[[], Limits]) -> None:
        self._limits = limits
        self._throttles: dict[str, Throttle] = {}

    def charge(self, client: str) -> None:
        throttle = self._throttles.get(client)
        if throttle is None:
            if len(self._throttles) >= MAX_CLIENTS:
                del self._throttles[next(iter(self._throttles))]
            throttle = self._throttles[client] = Throttle()
        limit = self._limits().requests_per_s
        if not throttle.allows(limit):
            raise RefusedError(429, f"{client} is past its limit of {limit} requests a second")

    def check_size(self, size: int) -> None:
        if size > (limit := self._limits().body_bytes):
            raise RefusedError(413, f"the body is past the limit of {limit} bytes")

    async def read_body(self, request: Request) -> bytes:
        body = b""
        async for piece in request.stream():
            body += piece
            self.check_size(len(body))
        return body


class Guard:
    def __init__(self, app: ASGIApp, token: str | None, quotas: Quotas) -> None:
        self._app, self.token, self.quotas = app, token, quotas

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            self.check(scope)
        except RefusedError as refusal:
            await answer(refusal)(scope, receive, send)
            return
        await self._app(scope, receive, send)

    def check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        self._check_origin(headers)
        self.quotas.charge(client_of(scope))
        is_open = scope["path"] in OPEN_PATHS or scope["path"].startswith(OPEN_PREFIX)
        if self.token and not is_open:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.strip().encode("latin-1"), self.token.encode())
            if not matches or scheme.lower() != "bearer":
                raise RefusedError(401, "send the controller's token as `Authorization: Bearer`")
        if (length := headers.get("content-length", "")).isdecimal():
            self.quotas.check_size(int(length))

    def _check_origin(self, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            raise RefusedError(403, "a page from another origin may not use this API")
        # Without a token, a page could come in under a name of its own that points to loopback.
        if self.token is None and host and not is_loopback(host_of(host)):
            raise RefusedError(403, "without a token, the API answers only to a loopback address")
