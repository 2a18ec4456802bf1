import socket
import struct
from types import SimpleNamespace

import pytest

from flowround import wire
from flowround.client import pacing
from flowround.client.sockets import SO_MAX_PACING_RATE, SocketOptions
from flowround_lab.programs import wait_until

FAST, SLOW = 600_000_000, 120_000_000


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.fixture
def pacer(clock):
    with socket.socket() as sock:
        declaration = wire.Declaration(src="10.0.0.1", dst="10.0.0.2", size=10**12)
        yield pacing.Pacer(declaration, sock, lambda: None, lambda _: None)


def kernel_rate(pacer):
    return struct.unpack("L", pacer.sock.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 8))[0]


def send_for_a_second(pacer, clock, kept_share):
    """Plays a kernel that keeps up only `kept_share` of its pacing rate."""
    until, before = clock.now + 1, pacer.written
    while clock.now < until:
        piece = pacer.allowance(pacer.unwritten, 1)
        pacer.written += piece
        clock.now += piece / (kernel_rate(pacer) * kept_share)
    return pacer.written - before


@pytest.mark.parametrize("kept_share", [0.75, 0.9, 1])
def test_a_fast_flow_gets_its_grant_from_a_late_pacer_and_no_more(pacer, clock, kept_share):
    pacer.take_rate(wire.Rate(1, FAST))
    assert send_for_a_second(pacer, clock, kept_share) == pytest.approx(FAST, rel=0.005)


def test_a_pause_earns_a_flow_no_long_burst(pacer, clock):
    pacer.take_rate(wire.Rate(1, FAST))
    clock.now += 10
    assert send_for_a_second(pacer, clock, 1) == pytest.approx(FAST, rel=0.01)


def test_a_lower_grant_ends_the_catching_up(pacer, clock):
    pacer.take_rate(wire.Rate(1, FAST))
    send_for_a_second(pacer, clock, 0.5)
    assert kernel_rate(pacer) > FAST
    pacer.take_rate(wire.Rate(1, SLOW))
    send_for_a_second(pacer, clock, 0.5)
    assert kernel_rate(pacer) == SLOW


@pytest.fixture
def stuck():
    """A socket with the mark 10 of its own, whose peer does not read what it has been sent."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        sending = socket.create_connection(listener.getsockname())
        with sending, listener.accept()[0] as receiving:
            sending.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 10 << 2)
            sending.setblocking(False)
            yield sending, receiving, sending.send(bytes(50_000_000))


def dscp(sock):
    return sock.getsockopt(socket.IPPROTO_IP, socket.IP_TOS) >> 2


def ended_flow(sock, mark):
    options = SocketOptions(sock)
    options.mark(mark)
    options.release()
    return options


def test_a_mark_stays_until_the_last_flow_on_the_socket_has_arrived(stuck):
    sending, receiving, size = stuck
    first = ended_flow(sending, 24)
    assert (first.unmark(at_once=False), dscp(sending)) == (False, 24)
    second = ended_flow(sending, 32)
    assert (first.unmark(at_once=False), dscp(sending)) == (True, 32)
    receiving.recv(size, socket.MSG_WAITALL)
    wait_until(lambda: second.unmark(at_once=False), "the last acknowledgement")
    assert dscp(sending) == 10


def test_a_client_that_closes_leaves_no_mark(stuck):
    assert ended_flow(stuck[0], 24).unmark(at_once=True)
    assert dscp(stuck[0]) == 10
