"""Who may use the API, and how much: token, origin, request rate and body size."""

import hmac
from collections.abc import Callable

from starlette.datastructures import URL, Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from flowround.addresses import address_on_the_wire, host_of, is_loopback
from flowround.trust import PROOF_HEADER, Proofs, proofs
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


def _bears(scope: Scope, secret: str) -> bool:
    scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
    matches = hmac.compare_digest(given.strip().encode("latin-1"), secret.encode())
    return matches and scheme.lower() == "bearer"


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
        self.certificate: Callable[[], bytes] = bytes  # Empty without TLS.

    @property
    def proofs(self) -> Proofs | None:
        shown = self.certificate()
        return proofs(self.token, shown) if self.token and shown else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_proof(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self.proof_for(scope))
            await send(message)

        app = self._app
        try:
            self.check(scope)
        except RefusedError as refusal:
            app = answer(refusal)
        in_the_clear = self.proofs and scope["scheme"] == "http"
        if in_the_clear and scope["path"] == "/" and not is_loopback(client_of(scope)):
            # The page would ask for the token, and send it as it came itself.
            app = RedirectResponse(URL(scope=scope).replace(scheme="https"))
        await app(scope, receive, send_with_proof)

    def check(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        self._check_origin(headers)
        self.quotas.charge(client_of(scope))
        is_open = scope["path"] in OPEN_PATHS or scope["path"].startswith(OPEN_PREFIX)
        if self.token and not (is_open or _bears(scope, self.token) or self.proof_for(scope)):
            raise RefusedError(401, "send the controller's token as `Authorization: Bearer`")
        if (length := headers.get("content-length", "")).isdecimal():
            self.quotas.check_size(int(length))

    def proof_for(self, scope: Scope) -> dict[str, str]:
        """The header that answers a client's proof of the token, if the request has one."""
        if self.proofs and _bears(scope, self.proofs.client):
            return {PROOF_HEADER: self.proofs.server}
        return {}

    def _check_origin(self, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            raise RefusedError(403, "a page from another origin may not use this API")
        # Without a token, a page could come in under a name of its own that points to loopback.
        if self.token is None and host and not is_loopback(host_of(host)):
            raise RefusedError(403, "without a token, the API answers only to a loopback address")
