import socket
import struct
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from flowround import wire
from flowround.client import pacing
from flowround.client.flows import Flow
from flowround.client.sockets import SO_MAX_PACING_RATE, SocketOptions
from flowround.programs import wait_until

FAST, SLOW = 600_000_000, 120_000_000


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.fixture
def pacer(clock, monkeypatch):
    monkeypatch.setattr(pacing.Pacer, "unsent", 1)  # Its writer is never late.
    with socket.socket() as sock:
        declaration = wire.Declaration(src="10.0.0.1", dst="10.0.0.2", size=10**12)
        yield pacing.Pacer(declaration, sock, lambda: None)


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


def flow_with_a_rate(sock, size):
    """A blocking flow at a gigabit, its pacer, and the mock that stands for its connection."""
    connection = Mock(wants_times=False)
    declaration = wire.Declaration(src="10.0.0.1", dst="10.0.0.2", size=size)
    flow = Flow(declaration, sock, connection, lambda method, *arguments: method(*arguments))
    (pacer,) = connection.begin.call_args.args
    pacer.take_rate(wire.Rate(1, SLOW))
    return flow, pacer, connection


def test_a_flow_says_that_it_has_finished_a_few_milliseconds_before_its_last_write(clock):
    with socket.socket() as sock:
        flow, pacer, connection = flow_with_a_rate(sock, 5_000_000)
        while not connection.end.called:
            last = flow.take(pacer.unwritten)
    connection.end.assert_called_once_with(pacer, last, False)
    assert pacer.unwritten == 0
    assert 0.002 < last / SLOW <= 0.004


def test_a_hold_that_crosses_the_finish_does_not_strand_the_last_bytes():
    with socket.socket() as sock:
        _, pacer, _ = flow_with_a_rate(sock, 400_000)
        pacer.written += pacer.allowance(400_000, 1) // 2
        pacer.take_rate(wire.Rate(1, 0))
        assert pacer.allowance(200_000, 1) == 200_000


def test_a_flow_has_not_finished_while_its_program_holds_bytes_back():
    with socket.socket() as sock:
        flow, _, connection = flow_with_a_rate(sock, 400_000)
        flow.take(399_999)
    assert not connection.end.called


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


def asking(size, round_trip_s):
    pacer = pacing.Pacer(wire.Declaration(src="a", dst="b", size=size), None, lambda: None)
    pacer.begin(wire.Terms(small_bytes=300_000, rate=SLOW), round_trip_s)
    return pacer


def take_all(pacer):
    while pacer.unwritten and (allowed := pacer.allowance(pacer.unwritten, 1)):
        pacer.written += allowed
    return pacer.written


def test_a_watched_flow_is_declared_whole_even_if_it_has_been_written_by_then():
    pacer = pacing.Pacer(wire.Declaration(src="a", dst="b", size=10**6), None, lambda: None)
    pacer.begin(wire.Terms(small_bytes=300_000, rate=SLOW, free=True), 0.001)
    assert take_all(pacer) == pacer.declare(1, 0.001).size == 10**6


def test_a_long_flow_has_a_head_start_and_then_waits_for_its_answer_but_not_for_long(clock):
    pacer = asking(10**9, 0.001)
    assert take_all(pacer) == wire.UNSCHEDULED_BYTES
    assert pacer.wait_s == pytest.approx(pacing.LONGEST_ANSWER_S)
    clock.now += pacer.wait_s + 1e-9
    take_all(pacer)
    assert pacer.rate == SLOW


def test_a_flow_of_a_few_round_trips_begins_at_its_ports_rate(clock):
    pacer = asking(10**7, 0.02)
    take_all(pacer)
    assert pacer.rate == SLOW


def test_a_held_flow_is_kept_alive(clock):
    pacer = asking(10**9, 0.001)
    pacer.take_rate(wire.Rate(1, 0))
    written = [take_all(pacer)]
    for _ in range(3):
        assert pacer.wait_s < 1
        clock.now += pacer.wait_s + 1e-9
        written.append(take_all(pacer))
    assert written == [wire.UNSCHEDULED_BYTES + n * wire.KEEP_ALIVE_BYTES for n in range(4)]
