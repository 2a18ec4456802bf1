import socket
import struct
from types import SimpleNamespace

import pytest

from flowround import wire
from flowround.client import pacing
from flowround.client.sockets import SO_MAX_PACING_RATE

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
