"""Where the scanners find bodies, however the streams are cut into reads."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowround.relay import messages
from flowround.relay.messages import OPAQUE, Exchanges, RequestScanner, ResponseScanner

GET = b"GET /a HTTP/1.1\r\nHost: h\r\n\r\n"
PUT = b"PUT /b HTTP/1.1\r\ncontent-length: 6 \r\n\r\nupload"
# A body that looks like a message shows a scanner that has lost its place.
DECOY = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nx"
CHUNKS = b"%x;note=1\r\n%b\r\n1\r\n\n\r\n0\r\n" % (len(DECOY), DECOY)
CHUNKED = b"Transfer-Encoding: gzip, Chunked\r\n\r\n" + CHUNKS


def stated(status, body=DECOY, *, sent=True):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n" % (status, len(body)) + body * sent


# A request, its response, and the bodies to declare in each.
EXCHANGES = [
    (GET, stated(200), [], [DECOY]),
    (b"\r\n\r\n" + GET, stated(206, b"part"), [], [b"part"]),
    (GET, stated(200, b""), [], []),
    (GET, stated(304, sent=False), [], []),
    (GET, b"HTTP/1.1 204 No Content\r\n\r\n", [], []),
    (GET.replace(b"GET", b"HEAD"), stated(200, sent=False), [], []),
    (
        GET.replace(b"GET", b"HEAD"),
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
        [],
        [],
    ),
    (PUT, b"HTTP/1.1 100 Continue\r\n\r\n" + stated(201), [b"upload"], [DECOY]),
    (GET, b"HTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\n" + stated(200), [], [DECOY]),
    (GET, b"HTTP/1.1 200 OK\r\n" + CHUNKED + b"\r\n", [], []),
    (b"PUT / HTTP/1.1\r\n" + CHUNKED + b"Sum: 1\r\n\r\n", stated(200), [], [DECOY]),
    (
        PUT.replace(b"content", b"Connection: Upgrade\r\nUpgrade: h2c\r\ncontent"),
        stated(200),
        [b"upload"],
        [DECOY],
    ),
    (b"CONNECT h:443 HTTP/1.1\r\n\r\n", stated(403), [], [DECOY]),
]


def bodies(scanner, stream, read_bytes=1000):
    """The declared bodies, and then OPAQUE if the scanner gave up."""
    found, position = [], 0
    while position < len(stream):
        first = position - position % read_bytes
        end, stretch = scanner.scan(stream[first : first + read_bytes], position - first)
        position = first + end + (stretch.size if stretch else 0)
        if stretch == OPAQUE:
            found.append(OPAQUE)
        elif stretch and stretch.request:
            found.append(stream[first + end : position])
    return found


def scanners():
    exchanges = Exchanges(b"flowround-group")
    return RequestScanner(exchanges), ResponseScanner(exchanges), exchanges


@given(st.lists(st.sampled_from(EXCHANGES), min_size=1, max_size=20), st.integers(1, 300))
def test_pipelined_exchanges_give_their_stated_bodies(chosen, read_bytes):
    requests, responses, exchanges = scanners()
    asked, answered, uploads, downloads = zip(*chosen, strict=True)
    assert bodies(requests, b"".join(asked), read_bytes) == [b for each in uploads for b in each]
    assert bodies(responses, b"".join(answered), read_bytes) == [b for e in downloads for b in e]
    assert requests.between_messages
    assert responses.between_messages
    assert not exchanges.unanswered


@pytest.mark.parametrize(
    "stream",
    [
        b"\x16\x03\x01\x02\x00",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"GET / HTTP/1.1\n\n",
        b"PUT / HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"PUT / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"PUT / HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
        b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
        b"GET / HTTP/1.1\r\nCookie: " + b"x" * messages.MAX_HEAD_BYTES + b"\r\n\r\n",
        GET * messages.MAX_UNANSWERED_REQUESTS,
    ],
    ids=lambda stream: repr(stream[:60]),
)
def test_requests_that_are_not_understood_or_past_a_limit_are_opaque(stream):
    assert bodies(scanners()[0], stream + PUT) == [OPAQUE]


@pytest.mark.parametrize(
    ("asked", "answered", "leaves_http"),
    [
        (b"", stated(408), False),
        (GET, b"HTTP/1.0 200 OK\r\n\r\n", False),
        (GET, b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n", False),
        (GET, b"HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n", True),
        (b"CONNECT h:443 HTTP/1.1\r\n\r\n", stated(200), True),
    ],
)
def test_a_response_with_no_end_of_its_own_is_opaque(asked, answered, leaves_http):
    requests, responses, _ = scanners()
    bodies(requests, asked)
    assert bodies(responses, answered + DECOY) == [OPAQUE]
    assert bodies(requests, PUT) == [OPAQUE if leaves_http else b"upload"]


@pytest.mark.parametrize(
    ("value", "group"), [(b" job 7 ", "job 7"), (b"\xff\t.", "\\xff\\t."), (b"x" * 201, None)]
)
def test_a_request_gives_its_group_and_a_label_without_its_query(value, group):
    requests, _, exchanges = scanners()
    bodies(requests, b"GET /a?signature=secret HTTP/1.1\r\nFLOWROUND-Group:%b\r\n\r\n" % value)
    assert [(each.label, each.group) for each in exchanges.unanswered] == [("GET /a", group)]
