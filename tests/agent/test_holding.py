"""The real agent on real sockets, with a controller that each test speaks for."""

import signal
import socket
import threading
import time
from statistics import median

import pytest

from flowround import wire
from flowround.agent import service
from flowround.programs import run, wait_until
from tests.agent.rig import (
    FULL_RATE,
    SO_MAX_PACING_RATE,
    connect,
    held_flow,
    pacing_of,
    retransmissions_of,
    send_meanwhile,
)

pytestmark = pytest.mark.switch
# Seven keep-alives a second, at most.
HELD_RATE = 10_000


def test_a_flow_is_held_paced_and_let_go_and_loses_no_packet(start_puppet, start_agent, peer):
    start_agent(controller=(puppet := start_puppet()))
    sock, port = connect()
    with sock:
        flow_id = held_flow(puppet, peer, sock, port)
        assert 0 < peer.rate(port, 0.9) < HELD_RATE
        for rate in (FULL_RATE // 100, FULL_RATE // 10, FULL_RATE // 3):
            puppet.say(wire.Rate(flow_id, rate))
            time.sleep(0.1)
            assert peer.rate(port, 1) == pytest.approx(rate, rel=0.25)
        assert retransmissions_of(sock) == 0
        puppet.say(wire.Rate(flow_id, wire.UNLIMITED_RATE, free=True))
        wait_until(lambda: pacing_of(sock) is None, "the pacing to end")
        assert not sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    declared = puppet.wait_for(wire.Declare)
    assert (declared.src, declared.dst, declared.accepted) == ("127.0.0.1", "127.0.0.2", False)
    assert declared.label.startswith(("python", "pytest"))


def test_a_flow_into_a_slower_port_never_bursts_at_the_speed_of_its_own(
    start_puppet, start_agent, peer
):
    start_agent(controller=(puppet := start_puppet(rate=100 * FULL_RATE)))
    sock, port = connect()
    with sock:
        flow_id = held_flow(puppet, peer, sock, port)
        for rate in (FULL_RATE, FULL_RATE // 10):
            puppet.say(wire.Rate(flow_id, rate, full_rate=FULL_RATE))
            peer.wait_for(port, peer.received[port] + 200_000)
            assert pacing_of(sock) <= FULL_RATE


def test_any_socket_is_held_and_starts_at_once_when_its_turn_comes(start_puppet, start_agent, peer):
    run("ip", "address", "add", "fd00::1/64", "dev", "lo", "nodad")
    run("ip", "route", "add", "local", "fd00::2", "dev", "lo")
    sockets = {"older than the agent": connect()}
    start_agent(controller=(puppet := start_puppet(peers=("127.0.0.0/24", "fd00::/64"))))
    sockets |= {
        "IPv6": connect("fd00::2", "fd00::1", family=socket.AF_INET6),
        "IPv4 on IPv6": connect("::ffff:127.0.0.2", "::ffff:127.0.0.1", family=socket.AF_INET6),
        "own buffer": connect(options=[(socket.SOL_SOCKET, socket.SO_SNDBUF, 50_000)]),
        "own rate": connect(options=[(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 10**8)]),
    }
    for name, (sock, port) in sockets.items():
        with sock:
            flow_id, waits_s = held_flow(puppet, peer, sock, port), []
            for _turn in range(3):
                # Just after a keep-alive, TCP would not try again by itself for 0.2 s.
                peer.wait_for(port, peer.received[port] + 1)
                began_at, before = time.monotonic(), peer.received[port]
                puppet.say(wire.Rate(flow_id, FULL_RATE))
                peer.wait_for(port, before + 50_000)
                waits_s.append(time.monotonic() - began_at)
                puppet.say(wire.Rate(flow_id, 0))
                wait_until(lambda port=port: peer.rate(port, 0.03) == 0, name)
            assert median(waits_s) < 0.15, name
            assert name != "own rate" or pacing_of(sock) == 10**8
            sock.shutdown(socket.SHUT_RDWR)


def test_a_flow_says_that_it_has_finished_and_then_when_it_arrived(start_puppet, start_agent, peer):
    start_agent(controller=(puppet := start_puppet(FULL_RATE)))
    sock, port = connect()
    began_at = time.monotonic()
    with sock:
        sock.sendall(bytes(3_000_000))
    peer.wait_for(port, 3_000_000)
    timed = puppet.wait_for(wire.Timed)
    assert timed.size == 3_000_000
    assert 0.95 * 3_000_000 / FULL_RATE < timed.took_s < time.monotonic() - began_at
    last_growth = puppet.of_kind(wire.Grow)[-1]
    assert (last_growth.size, last_growth.open_ended) == (3_000_000, False)
    assert puppet.of_kind(wire.Finish)[-1].unsent < 100_000

    sock, port = connect(options=[(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, *[0] * 7]))])
    with sock:
        sock.sendall(bytes(3_000_000))
    puppet.wait_for(wire.Cancel, id=puppet.wait_for(wire.Declare, src_port=port).id)


def test_a_held_flow_does_not_slow_the_one_that_comes_the_other_way(
    start_puppet, start_agent, peer
):
    start_agent(controller=(puppet := start_puppet(peers=("127.0.0.2/32",))))
    sock, port = connect()
    with sock:
        held_flow(puppet, peer, sock, port)
        back, received = peer.accepted[port], 0
        back.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, FULL_RATE)
        send_meanwhile(back, 8_000_000)
        sock.settimeout(5)
        while received < 8_000_000:
            received += len(sock.recv(1 << 20))
        # A lost acknowledgement would have made it send something again.
        assert retransmissions_of(back) <= 1
        assert peer.received[port] < received / 2


def test_a_stream_of_messages_is_never_declared_however_the_network_delays_it(
    start_puppet, start_agent, peer
):
    start_agent(controller=(puppet := start_puppet()))
    sock, port = connect(options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)])
    queue = "tc", "qdisc", "change", "dev", "lo", "parent", "1:1", "bfifo", "limit"
    with sock:
        for number in range(500):
            if number == 50:  # Every packet is lost for 0.3 s.
                run(*queue, 1)
                threading.Timer(0.3, run, [*queue, "100k"]).start()
            sock.sendall(bytes(500))
            time.sleep(0.002)
        peer.wait_for(port, 250_000)
        wait_until(lambda: sum(m.size for m in puppet.of_kind(wire.Sent)) == 250_000, "its report")
    assert not puppet.of_kind(wire.Declare)


def test_small_flows_that_come_too_fast_are_summed_and_none_is_lost(
    start_puppet, start_agent, peer
):
    agent = start_agent(controller=(puppet := start_puppet(peers=("127.0.0.2/32",))))
    count = service.REPORTS_A_SWEEP + 500
    with socket.create_server(("127.0.0.2", 0)) as server:
        client = socket.create_connection(server.getsockname(), source_address=("127.0.0.1", 0))
        with client, server.accept()[0] as accepted:
            agent.process.send_signal(signal.SIGSTOP)  # So that no sweep comes between them.
            threading.Timer(1, agent.process.send_signal, [signal.SIGCONT]).start()
            for _ in range(count):
                client.sendall(bytes(100))
                accepted.sendall(accepted.recv(100))
                client.recv(100)
    wait_until(lambda: sum(m.flows for m in puppet.of_kind(wire.Sent)) == count, "all reports")
    assert sum(sent.size for sent in puppet.of_kind(wire.Sent)) == 100 * count
    assert max(sent.flows for sent in puppet.of_kind(wire.Sent)) > 1


@pytest.mark.parametrize("fault", ["refusal", "silence", "SIGKILL", "SIGSTOP", "SIGTERM"])
def test_every_hold_lapses_by_itself_also_on_a_closed_socket(
    start_puppet, start_agent, peer, fault
):
    agent = start_agent(controller=(puppet := start_puppet()))
    (kept, kept_port), (closed, closed_port) = connect(), connect()
    with kept:
        held_flow(puppet, peer, kept, kept_port)
        with closed:
            closed.setblocking(False)
            size = closed.send(bytes(3_000_000))
        puppet.wait_for(wire.Declare, src_port=closed_port)
        assert pacing_of(kept)
        began_at = time.monotonic()
        if fault == "refusal":
            puppet.say(*(wire.Refusal(each.id, 503, "") for each in puppet.of_kind(wire.Declare)))
            puppet.first_rate = FULL_RATE
        elif fault == "silence":
            puppet.is_silent = True
        else:
            agent.process.send_signal(getattr(signal, fault))
        peer.wait_for(kept_port, peer.received[kept_port] + 200_000)
        assert time.monotonic() - began_at < 3
        peer.wait_for(closed_port, size)
        if fault != "refusal":
            wait_until(lambda: pacing_of(kept) is None, "the pacing to end")
