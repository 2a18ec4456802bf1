"""What reaches the other end of a relay with no controller: bytes, ends of streams and resets."""

import select
import signal
import socket
from pathlib import Path

import pytest

from flowround.programs import wait_until
from tests.flowround.relay_rig import (
    BODY,
    CHUNKED,
    GET,
    LENGTH,
    OK,
    SMALL,
    both_ends,
    passes,
    receive,
    relay_to_us,
    relaying,
    reset,
)
from tests.flowround.transfer_rig import dead_address


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with relay_to_us(tmp_path_factory.mktemp("relay")) as relay_and_server:
        yield relay_and_server


@pytest.fixture
def ends(rig):
    with both_ends(*rig) as pair:
        yield pair


def fill(sock):
    """Writes until the far end has stopped taking bytes, and returns how many it took."""
    sent = 0
    sock.setblocking(False)
    while sent < 10**9 and select.select([], [sock], [], 0.2)[1]:
        sent += sock.send(BODY)
    return sent


@pytest.mark.parametrize(
    "turns",
    [
        [GET * 3, OK + LENGTH + BODY + SMALL + OK + CHUNKED, GET, SMALL],
        [b"PUT / HTTP/1.1\r\n" + LENGTH + BODY + b"PUT / HTTP/1.1\r\n" + CHUNKED, SMALL * 2],
        [b"PUT / HTTP/1.1\r\n" + LENGTH, b"HTTP/1.1 100 Continue\r\n\r\n", BODY, SMALL],
        [GET, b"HTTP/1.1 101 X\r\n\r\n" + BODY, BODY, b"x"],
        [b"", b"220 the server speaks first\n", BODY, BODY],
        [b"GET / HT", b"HTTP/1.1 4", b"TP/1.1\r\nX: " + b"x" * 200_000, SMALL],
    ],
    ids=["pipelined", "uploads", "100-continue", "upgrade", "not HTTP", "unfinished heads"],
)
def test_every_byte_passes_without_waiting_for_more(ends, turns):
    for number, data in enumerate(turns):
        assert passes(data, ends[number % 2], ends[1 - number % 2])


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
def test_a_half_close_arrives_and_the_other_direction_goes_on(ends, first):
    one, other = ends[first], ends[1 - first]
    assert passes(GET, *ends)
    one.shutdown(socket.SHUT_WR)
    assert other.recv(1) == b""
    assert passes(OK + LENGTH + BODY, other, one)
    other.close()
    assert one.recv(1) == b""


def test_a_body_cut_short_ends_as_it_did_at_the_server(ends):
    near, far = ends
    assert passes(GET, near, far)
    assert passes(OK + LENGTH + BODY[:100_000], far, near)
    far.close()
    assert near.recv(1) == b""


@pytest.mark.parametrize("first", [0, 1], ids=["client", "server"])
def test_a_reset_arrives_as_a_reset(ends, first):
    assert passes(GET, *ends)
    assert passes(OK + LENGTH + b"some", *reversed(ends))
    reset(ends[first])
    with pytest.raises(ConnectionResetError):
        ends[1 - first].recv(1)


def test_a_reset_arrives_after_a_half_close(ends):
    near, far = ends
    near.shutdown(socket.SHUT_WR)
    assert far.recv(1) == b""
    reset(near)
    wait_until(lambda: far.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), "the reset")


def test_a_server_that_refuses_an_upload_and_resets_is_still_heard(ends):
    near, far = ends
    assert passes(b"PUT / HTTP/1.1\r\nContent-Length: 9999999999\r\n\r\n", near, far)
    fill(near)
    far.sendall(SMALL)
    reset(far)
    near.settimeout(20)
    assert receive(near, len(SMALL)) == SMALL
    with pytest.raises(ConnectionResetError):
        near.recv(1)


def test_a_client_that_does_not_read_holds_back_its_server_alone(rig, ends):
    near, far = ends
    assert passes(GET, near, far)
    far.sendall(OK + b"Content-Length: 9999999999\r\n\r\n")
    assert fill(far) < 10**8
    with both_ends(*rig) as other:
        assert passes(BODY, *other)


def test_ended_connections_leave_no_socket_behind(rig):
    def sockets():
        folder = Path(f"/proc/{rig[0].process.pid}/net")
        ports = {f":{port:04X}" for port in (rig[0].address[1], rig[1].getsockname()[1])}
        rows = (line.split() for line in (folder / "tcp").read_text().splitlines()[1:])
        owned = (
            row for row in rows if row[3] != "0A" and row[9] != "0"
        )  # Not listening or closed.
        return [row for row in owned if {row[1][-5:], row[2][-5:]} & ports]

    for number in range(40):
        with both_ends(*rig) as pair:
            assert passes(GET, *pair)
            pair[1].sendall(OK + LENGTH + BODY[:50_000])
            assert sockets()
            (reset if number % 4 < 2 else socket.socket.close)(pair[number % 2])
    wait_until(lambda: not sockets(), "the relay to close its sockets")


def test_an_idle_connection_is_ended_and_a_waiting_client_gets_its_place(tmp_path):
    with relay_to_us(tmp_path, "--idle-timeout", "500ms", "--max-connections", 1) as (
        relay,
        server,
    ):
        resting, near = (socket.create_connection(relay.address, timeout=20) for _ in range(2))
        near.sendall(GET)  # It waits in the kernel, so this client is never idle.
        with resting, near, server.accept()[0], server.accept()[0] as far:
            resting.setblocking(False)
            assert resting.recv(1) == b""
            assert receive(far, len(GET)) == GET
            with pytest.raises(ConnectionResetError):  # A close would look like an empty answer.
                near.recv(1)


def test_stopping_closes_resting_connections_and_lets_a_fetch_finish(tmp_path):
    with (
        relay_to_us(tmp_path) as (relay, server),
        both_ends(relay, server) as (resting, _),
        both_ends(relay, server) as (near, far),
    ):
        assert passes(GET, near, far)
        relay.process.send_signal(signal.SIGTERM)
        assert resting.recv(1) == b""
        assert passes(OK + LENGTH + BODY, far, near)
        assert near.recv(1) == b""
        assert relay.process.wait(20) == 0


def test_a_client_is_reset_while_the_server_is_down(tmp_path):
    with dead_address() as nobody, relaying(tmp_path / "log", nobody, nobody) as relay:
        for _ in range(3):
            with pytest.raises(ConnectionResetError):
                socket.create_connection(relay.address, timeout=20).recv(1)
        assert relay.log().count(f"Cannot reach {nobody} (Connection refused)") == 1


def test_a_relay_that_strangers_can_reach_starts_only_once_its_operator_has_chosen(
    flowround, tmp_path
):
    with dead_address() as nobody:
        done = flowround("relay", "--listen", "0.0.0.0:0", "--to", nobody, timeout=20)
        assert (done.returncode, "--proxy-protocol" in done.stderr) == (2, True)
        for choice in ("--proxy-protocol", "--hide-clients"):
            with relaying(tmp_path / "log", nobody, nobody, choice, host="0.0.0.0") as relay:
                assert relay.process.poll() is None


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--to localhost:PORT", "is the relay itself"), ("--to h --group-header a:", "name alone")],
)
def test_bad_options_are_named(flowround, flags, words):
    with dead_address() as address:
        port = address.partition(":")[2]
    done = flowround("relay", "--listen", address, *flags.replace("PORT", port).split(), timeout=20)
    assert done.returncode == 2
    assert words in done.stderr
