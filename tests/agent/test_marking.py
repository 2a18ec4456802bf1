"""The real eBPF program on real sockets, with no controller."""

import os
import signal
import socket
import time

import pytest

from flowround import shaping
from flowround.agent import host, kernel
from flowround_lab.programs import run, wait_until
from tests.agent.rig import DSCPS, SO_MAX_PACING_RATE, buffer_of, connect, send_meanwhile

pytestmark = pytest.mark.switch
IDLE_S = 3 * kernel.IDLE_S


@pytest.fixture
def large_buffers(cgroup):
    """Whatever the machine's limit is, Linux's own sizing in this namespace stops well below it."""
    if host.ceiling_bytes() < 8_000_000:
        pytest.skip("net.core.wmem_max is below 4 MB, and only the machine's owner may raise it")
    host.AUTOTUNING_FILE.write_text("4096 16384 500000")


def attached(cgroup):
    fd = os.open(cgroup.folder, os.O_RDONLY)
    try:
        return kernel.detach_lapsed(fd)
    finally:
        os.close(fd)


def test_a_burst_takes_its_class_from_its_size_long_before_it_has_sent_that_much(
    large_buffers, start_agent, peer, capture
):
    start_agent()
    for size, rank in ((900, 0), (20_000, 1), (250_000, 3), (2_000_000, 5), (3_500_000, 6)):
        sock, port = connect()
        with sock:
            sock.sendall(bytes(size))
        peer.wait_for(port, size)
        marks = capture.marks(port)
        assert marks[-1] == DSCPS[rank]
        assert marks[0] in DSCPS
        assert marks == sorted(marks)
        if size > 1_000_000:
            assert marks.count(DSCPS[rank]) > len(marks) / 2


def test_a_program_that_hides_its_size_sinks_and_starts_afresh_once_idle_or_answered(
    start_agent, peer, capture
):
    start_agent()
    sock, port = connect(options=[(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 8_000)])
    with sock:
        sock.sendall(bytes(1_200_000))
        peer.wait_for(port, 1_200_000)
        marks = list(capture.marks(port))
        assert marks == sorted(marks)
        assert {DSCPS[3], DSCPS[4], DSCPS[5]} <= set(marks)
        assert marks.count(DSCPS[5]) < len(marks) / 2

        time.sleep(IDLE_S + 0.05)  # The last acknowledgement may be delayed by 40 ms.
        sock.sendall(bytes(500))
        peer.wait_for(port, 1_200_500)
        assert capture.marks(port)[-1] == DSCPS[0]

        for exchange in range(1, 21):
            peer.accepted[port].send(b"?")
            sock.recv(1)
            sock.sendall(bytes(5_000))
            peer.wait_for(port, 1_200_500 + 5_000 * exchange)
        assert set(capture.marks(port)[-20:]) == {DSCPS[0]}


def test_only_sockets_to_the_fabric_whose_programs_chose_nothing_are_touched(
    start_agent, peer, capture
):
    run("ip", "-batch", "-", lines=[f"address add fd00::{n}/64 dev lo nodad" for n in (1, 2)])
    start_agent()
    ours = DSCPS[2]
    cases = {
        "plain": ({}, ours),
        "IPv6": ({"to": "fd00::2", "source": "fd00::1", "family": socket.AF_INET6}, ours),
        "the hint that ssh sets": ({"options": [(socket.IPPROTO_IP, socket.IP_TOS, 0x08)]}, ours),
        "off the fabric": ({"to": "127.0.1.2"}, 0),
        "to this very host": ({"to": "127.0.0.1"}, 0),
        "own mark": ({"options": [(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)]}, 46),
        "own priority": ({"options": [(socket.SOL_SOCKET, socket.SO_PRIORITY, 3)]}, 0),
        "own buffer": ({"options": [(socket.SOL_SOCKET, socket.SO_SNDBUF, 20_000)]}, 0),
        "own rate": ({"options": [(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 10**8)]}, 0),
    }
    for name, (how, dscp) in cases.items():
        sock, port = connect(**how)
        with sock:
            sock.sendall(bytes(90_000))
            peer.wait_for(port, 90_000)
            assert capture.marks(port)[-1] == dscp, name
            assert dscp == ours or buffer_of(sock) != host.resting_bytes(), name


def test_an_ipv4_flow_of_an_ipv6_socket_is_marked_or_else_the_agent_says_so(
    start_agent, peer, capture
):
    agent = start_agent()
    sock, port = connect("::ffff:127.0.0.2", "::ffff:127.0.0.1", family=socket.AF_INET6)
    with sock:
        sock.sendall(bytes(90_000))
    peer.wait_for(port, 90_000)
    if capture.marks(port)[-1] != DSCPS[2]:
        assert set(capture.marks(port)) == {0}
        wait_until(lambda: "cannot mark IPv4 flows of IPv6" in agent.log(), "the warning")


def test_a_mark_that_the_program_sets_in_mid_burst_stands(start_agent, peer, capture):
    start_agent()
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 3_500_000)
        peer.wait_for(port, 500_000)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)
        peer.wait_for(port, 3_500_000)
        assert capture.marks(port)[-1] == 46
        assert sock.getsockopt(socket.IPPROTO_IP, socket.IP_TOS) == 46 << 2


def test_buffers_grow_only_within_the_limits_and_are_given_back(large_buffers, start_agent, peer):
    start_agent("--buffer", "2MB", "--memory", "4.6MB")
    for _ in range(2):
        senders = [connect() for _ in range(4)]
        for sock, port in senders:
            send_meanwhile(sock, 100_000_000)
            peer.wait_for(port, 100_000)
        sizes = [buffer_of(sock) for sock, _ in senders]
        assert sizes[:3] == [2_000_000, 2_000_000, host.resting_bytes()]
        assert sizes[3] <= 500_000
        for sock, port in senders:
            # A reset, which gives the memory back for the next four.
            peer.accepted[port].shutdown(socket.SHUT_RDWR)
            wait_until(lambda sock=sock: buffer_of(sock) < 1_000_000, "the buffer to shrink")
            sock.close()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM])
def test_marks_lapse_without_the_agent_also_on_a_closed_socket(
    large_buffers, cgroup, start_agent, peer, capture, fault
):
    agent = start_agent()
    run("tc", "-batch", "-", lines=["class change dev lo parent 1: classid 1:1 htb rate 16mbit"])
    (closed, closed_port), (kept, kept_port) = connect(), connect()
    with kept:
        with closed:
            closed.sendall(bytes(6_000_000))
        kept.sendall(bytes(6_000_000))
        for port in (closed_port, kept_port):
            capture.wait_for(port, DSCPS[6])
        agent.process.send_signal(fault)
        for port in (closed_port, kept_port):
            capture.wait_for(port, 0)
        assert buffer_of(kept) == host.resting_bytes()
        if fault == signal.SIGTERM:
            assert agent.process.wait() == 0
            assert "warning: some idle" not in agent.log()
        assert attached(cgroup) == (0, 0)


def test_a_new_agent_takes_over_a_killed_ones_sockets_but_refuses_beside_a_live_one(
    cgroup, start_agent, peer, capture
):
    first = start_agent()
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 200_000_000)
        second = start_agent(wait=False)
        assert second.process.wait() == 1
        assert "another agent already watches" in second.log()
        assert capture.marks(port)[-1] in DSCPS[1:]

        first.process.kill()
        capture.wait_for(port, 0)
        start_agent()
        wait_until(lambda: capture.marks(port)[-1] in DSCPS[1:], "marks again")
        assert attached(cgroup) == (1, 0)
        sock.shutdown(socket.SHUT_RDWR)


def root_queue():
    return run("tc", "qdisc", "show", "dev", "own0", "root")


def test_the_hosts_queues_are_made_and_taken_away_but_never_in_place_of_its_own(start_agent):
    setting_up = ["link add own0 up type veth peer name own1", "address add 10.9.0.1/24 dev own0"]
    run("ip", "-batch", "-", lines=setting_up)
    before, flags = root_queue(), ["--subnet", "10.9.0.0/24", "--queues", "--rate", "100Mbit/s"]
    start_agent(*flags).process.kill()
    assert f"htb {shaping.AGENT_HANDLE}" in root_queue()
    agent = start_agent()
    assert root_queue() == before
    agent.process.terminate()
    assert agent.process.wait() == 0

    agent = start_agent(*flags)
    assert run("tc", "class", "show", "dev", "own0").count("leaf") == len(DSCPS) + 1
    agent.process.terminate()
    assert agent.process.wait() == 0
    assert root_queue() == before

    run("tc", "qdisc", "add", "dev", "own0", "root", "handle", "5:", "pfifo")
    agent = start_agent(*flags)
    assert "own0 already has queues" in agent.log()
    agent.process.terminate()
    assert agent.process.wait() == 0
    assert "pfifo 5:" in root_queue()


def test_doctor_finds_all_that_the_agent_needs(large_buffers, flowround):
    done = flowround("doctor", "--agent")
    assert done.returncode == 0, done.stdout
    assert "ok       a kernel that accepts the eBPF program" in done.stdout
