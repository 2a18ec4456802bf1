"""Finds where the bodies are in the two byte streams of an HTTP/1.1 connection. It does no I/O.

Nothing here changes or holds back a byte, so a stream that is misread only loses its scheduling.
Whatever llhttp will not parse is opaque: the rest of that stream is passed on without parsing.
"""

import re
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import httptools

from flowround.errors import warn_once
from flowround.printable import printable
from flowround.trust import TLS_HANDSHAKE
from flowround.wire import MAX_FLOW_BYTES, MAX_LABEL_LENGTH, MAX_WEIGHT, MIN_WEIGHT

MAX_HEAD_BYTES = 65_536
MAX_UNANSWERED_REQUESTS = 1024
END_OF_LINE = b"\r\n"
END_OF_HEAD = b"\r\n\r\n"
CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;.*)?\r\n")


@dataclass(frozen=True)
class Request:
    """What a request's head says about its own body, and about that of its response."""

    method: bytes
    label: str
    group: str | None
    keeps_alive: bool = True
    weight: float | None = None


@dataclass(frozen=True)
class Stretch:
    """The next `size` bytes need no parsing. With a `request`, they are a body to declare."""

    size: int
    request: Request | None = None


OPAQUE = Stretch(2**63)


@dataclass
class Exchanges:
    """What the two directions share, since a response's length can depend on its request.

    `keeps_alive` is whether the last response let the client expect to use the connection again.
    """

    group_header: bytes
    weight_header: bytes = b""
    unanswered: deque[Request] = field(default_factory=deque)
    left_http: bool = False
    keeps_alive: bool = False


class Head:
    """Collects what httptools reports of one head, through the `on_` methods."""

    def __init__(self) -> None:
        self.target = b""
        self.fields: dict[bytes, bytes] = {}
        self.complete = False

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self.fields[name.lower()] = value

    def on_headers_complete(self) -> None:
        self.complete = True

    def keeps_alive(self, version: str) -> bool:
        """Whether the connection outlasts this message, by RFC 9112, section 9.3."""
        options = self.fields.get(b"connection", b"").lower()
        return b"close" not in options and (version == "1.1" or b"keep-alive" in options)


class MessageScanner:
    """Follows one direction through its heads, and through the size lines of chunked bodies."""

    _parser_type: Callable[[Head], Any]

    def __init__(self, exchanges: Exchanges) -> None:
        self.exchanges = exchanges
        self._expect_head()

    @property
    def between_messages(self) -> bool:
        return self._expecting == "head" and not self._seen

    def scan(self, data: bytes, start: int) -> tuple[int, Stretch | None]:
        """Reads on from `start`. Returns where it stopped, and the stretch that begins there.

        The caller passes a stretch by itself, and scans again from the byte after it.
        """
        try:
            end, stretch = self._parse(data, start)
        except (httptools.HttpParserError, ValueError):
            end, stretch = start, OPAQUE
        if stretch is OPAQUE:
            self.exchanges.keeps_alive = False
        return end, stretch

    def _after_head(self, head: Head) -> Stretch | None:
        raise NotImplementedError

    def _expect_head(self) -> None:
        # A parser for each head, since it would otherwise wait for a body that it is never shown.
        self._head = Head()
        self._parser = self._parser_type(self._head)
        self._seen = bytearray()
        self._expecting: Literal["head", "chunk size", "trailers"] = "head"

    def _parse(self, data: bytes, start: int) -> tuple[int, Stretch | None]:
        if self.exchanges.left_http:
            return start, OPAQUE
        ending = END_OF_LINE if self._expecting == "chunk size" else END_OF_HEAD
        end, whole = self._collect(data, start, ending)
        if self._expecting == "head":
            return end, self._parse_head(data[start:end], whole)
        if whole and self._expecting == "chunk size":
            return end, self._after_chunk_size()
        if whole:
            self._expect_head()
        return end, None

    def _parse_head(self, piece: bytes, whole: bool) -> Stretch | None:
        if self._seen.startswith(TLS_HANDSHAKE):
            warn_once(
                "A client speaks TLS, which passes unscheduled: to schedule HTTPS, give --tls-cert "
                "and --tls-key, and point --to at a port of the server that speaks plain HTTP."
            )
        with suppress(httptools.HttpParserUpgrade):  # Only the response makes it one.
            self._parser.feed_data(piece)
        # Empty lines may come before a request.
        if whole != self._head.complete and self._seen.strip(END_OF_LINE):
            raise ValueError("the head does not end in an empty line")
        return self._after_head(self._head) if self._head.complete else None

    def _body_of(self, head: Head, request: Request) -> Stretch | None:
        """The body that the head announces, or OPAQUE if only the stream's end will end it."""
        self._expect_head()
        if (codings := head.fields.get(b"transfer-encoding")) is not None:
            self._expecting = "chunk size"
            return None if codings.rpartition(b",")[2].strip().lower() == b"chunked" else OPAQUE
        size = int(head.fields.get(b"content-length", 0))
        return Stretch(size, request if size <= MAX_FLOW_BYTES else None) if size else None

    def _after_chunk_size(self) -> Stretch | None:
        if not (line := CHUNK_SIZE.fullmatch(bytes(self._seen))):
            raise ValueError("no chunk size")
        self._seen.clear()
        if size := int(line[1], 16):
            return Stretch(size + len(END_OF_LINE))
        self._seen += END_OF_LINE  # The trailers then end as a head does, even if there are none.
        self._expecting = "trailers"
        return None

    def _collect(self, data: bytes, start: int, ending: bytes) -> tuple[int, bool]:
        """Takes bytes up to `ending`, which may have begun in an earlier read."""
        tail = bytes(self._seen[1 - len(ending) :])
        across = (tail + data[start : start + len(ending) - 1]).find(ending)
        at = data.find(ending, start) if across < 0 else start - len(tail) + across
        is_found = across >= 0 or at >= 0
        end = at + len(ending) if is_found else len(data)
        self._seen += data[start:end]
        if len(self._seen) > MAX_HEAD_BYTES:
            raise ValueError("the head is too long")
        return end, is_found


class RequestScanner(MessageScanner):
    """Follows what the client sends."""

    _parser_type = httptools.HttpRequestParser

    def _after_head(self, head: Head) -> Stretch | None:
        if len(self.exchanges.unanswered) >= MAX_UNANSWERED_REQUESTS:
            return OPAQUE
        method = self._parser.get_method()
        # The query stays out of the label, which others can read: it often holds a signature.
        path = head.target.partition(b"?")[0][:MAX_LABEL_LENGTH]
        label = as_text(method + b" " + path)[:MAX_LABEL_LENGTH]
        group = as_text(head.fields.get(self.exchanges.group_header, b"").strip())
        usable = 0 < len(group) <= MAX_LABEL_LENGTH
        keeps_alive = head.keeps_alive(self._parser.get_http_version())
        weight = as_weight(head.fields.get(self.exchanges.weight_header))
        request = Request(method, label, group if usable else None, keeps_alive, weight)
        self.exchanges.unanswered.append(request)
        return self._body_of(head, request)


class ResponseScanner(MessageScanner):
    """Follows what the server sends, and pairs each response with its request."""

    _parser_type = httptools.HttpResponseParser

    def _after_head(self, head: Head) -> Stretch | None:
        """The body that follows a response's head, by the rules of RFC 9112, section 6.3."""
        status, unanswered = self._parser.get_status_code(), self.exchanges.unanswered
        if not unanswered:
            return OPAQUE
        request = unanswered[0] if status < 200 else unanswered.popleft()
        version = self._parser.get_http_version()
        self.exchanges.keeps_alive = request.keeps_alive and head.keeps_alive(version)
        if status == 101 or (request.method == b"CONNECT" and status // 100 == 2):
            self.exchanges.left_http = True
            return OPAQUE
        if status < 200 or status in (204, 304) or request.method == b"HEAD":
            self._expect_head()
            return None
        if not head.fields.keys() & {b"content-length", b"transfer-encoding"}:
            return OPAQUE
        return self._body_of(head, request)


def as_text(raw: bytes) -> str:
    """Bytes from a head as printable text, whatever their encoding."""
    return printable(raw.decode(errors="backslashreplace"))


def as_weight(raw: bytes | None) -> float | None:
    """The weight that a header gives. An invalid one is ignored, and the request goes on."""
    with suppress(ValueError):
        if raw and MIN_WEIGHT <= (weight := float(raw)) <= MAX_WEIGHT:
            return weight
    return None
