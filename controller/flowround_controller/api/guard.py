"""Who may use the API, and how much: checks of a request's token, origin, rate and body."""

import hmac
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import msgspec
from starlette.datastructures import URL, Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from flowround import wire
from flowround.addresses import address_on_the_wire, host_of, is_loopback
from flowround.trust import PROOF_HEADER, proofs
from flowround_controller.engine.effects import RefusedError
from flowround_controller.fabric.model import Limits
from flowround_controller.token_bucket import Throttle

# These hold nothing about the fabric. The page asks for its data with the token.
OPEN_PATHS = ("/", "/healthz")
OPEN_PREFIX = "/static/"
MAX_CLIENTS = 4_096

Parsed = TypeVar("Parsed")


def client_of(scope: Scope) -> str:
    return address_on_the_wire(scope["client"][0]) if scope.get("client") else ""


def answer(refusal: RefusedError) -> JSONResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(refusal.status)
    return JSONResponse({"detail": str(refusal)}, refusal.status, headers)


def parse(kind: type[Parsed], text: bytes) -> Parsed:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.ValidationError as error:
        raise RefusedError(422, wire.in_words(error)) from error
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise RefusedError(400, "that is not JSON") from error


def _bears(scope: Scope, secret: str) -> bool:
    scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
    matches = hmac.compare_digest(given.strip().encode("latin-1"), secret.encode())
    return matches and scheme.lower() == "bearer"


class Quotas:
    """A client is an IP address. `limits` is asked each time, so a reload takes effect."""

    def __init__(self, limits: Callable[[], Limits]) -> None:
        self._limits = limits
        self._throttle_of = lru_cache(MAX_CLIENTS)(lambda client: Throttle())

    def charge(self, client: str) -> None:
        limit = self._limits().requests_per_s
        if not self._throttle_of(client).allows(limit):
            raise RefusedError(429, f"{client} is past its limit of {limit} requests a second")

    def check_size(self, size: int) -> None:
        if size > (limit := self._limits().body_bytes):
            raise RefusedError(413, f"the body is past the limit of {limit} bytes")

    async def read_body(self, request: Request, kind: type[Parsed]) -> Parsed:
        body = b""
        async for piece in request.stream():
            body += piece
            self.check_size(len(body))
        return parse(kind, body)


class Guard:
    def __init__(self, app: ASGIApp, token: str | None, quotas: Quotas) -> None:
        self._app, self.token, self.quotas = app, token, quotas
        self.certificate: Callable[[], bytes] = bytes  # Empty without TLS.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_proof(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(proof)
            await send(message)

        # A reload may replace the token before the answer, which must prove the one that was used.
        app, proof = self._app, self.proof_for(scope)
        try:
            self.check(scope, has_proof=bool(proof))
        except RefusedError as refusal:
            app = answer(refusal)
        in_the_clear = self.token and self.certificate() and scope["scheme"] == "http"
        if in_the_clear and scope["path"] == "/" and not is_loopback(client_of(scope)):
            # Otherwise the page would ask for the token, and send it unencrypted.
            app = RedirectResponse(URL(scope=scope).replace(scheme="https"))
        await app(scope, receive, send_with_proof)

    def check(self, scope: Scope, *, has_proof: bool) -> None:
        headers = Headers(scope=scope)
        self._check_origin(headers)
        self.quotas.charge(client_of(scope))
        is_open = scope["path"] in OPEN_PATHS or scope["path"].startswith(OPEN_PREFIX)
        if self.token and not (is_open or has_proof or _bears(scope, self.token)):
            raise RefusedError(401, "send the controller's token as `Authorization: Bearer`")
        if (length := headers.get("content-length", "")).isdecimal():
            self.quotas.check_size(int(length))

    def proof_for(self, scope: Scope) -> dict[str, str]:
        """The header that answers a client's proof of the token, if the request has one."""
        if not (self.token and self.certificate()):
            return {}
        expected = proofs(self.token, self.certificate())
        return {PROOF_HEADER: expected.server} if _bears(scope, expected.client) else {}

    def _check_origin(self, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            raise RefusedError(403, "a page from another origin may not use this API")
        # Without a token, a page could come in under a name of its own that points to loopback.
        if self.token is None and host and not is_loopback(host_of(host)):
            raise RefusedError(403, "without a token, the API answers only to a loopback address")
