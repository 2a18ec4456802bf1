"""The real eBPF program on real sockets, with no controller."""

import signal
import socket
import time

import pytest

from flowround.programs import run, wait_until
from flowround.shaping import AGENT_HANDLE
from tests.agent.rig import DSCPS, connect, programs_on, send_meanwhile

pytestmark = pytest.mark.switch
SO_SNDBUFFORCE = 32


def test_a_flow_takes_its_class_from_its_size_long_before_it_has_sent_that_much(
    start_agent, peer, capture
):
    start_agent()
    for size, rank in ((900, 0), (20_000, 1), (250_000, 3), (2_000_000, 5)):
        sock, port = connect(options=[(socket.SOL_SOCKET, SO_SNDBUFFORCE, 4_000_000)])
        with sock:
            sock.sendall(bytes(size))
        peer.wait_for(port, size)
        marks = capture.marks(port)
        assert marks[-1] == DSCPS[rank]
        assert marks[0] in DSCPS
        assert marks == sorted(marks)
    assert marks.count(DSCPS[rank]) > len(marks) * 0.6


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

        time.sleep(0.3)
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
    run("ip", "address", "add", "fd00::1/64", "dev", "lo", "nodad")
    run("ip", "route", "add", "local", "fd00::2", "dev", "lo")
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
    }
    for name, (how, dscp) in cases.items():
        sock, port = connect(**how)
        with sock:
            sock.sendall(bytes(90_000))
            peer.wait_for(port, 90_000)
            assert capture.marks(port)[-1] == dscp, name
            priority = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY)
            assert name != "plain" or priority == 0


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


def test_marks_lapse_when_the_agent_is_killed_and_the_next_agent_takes_over(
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

        first.process.send_signal(signal.SIGKILL)
        capture.wait_for(port, 0)
        start_agent()
        wait_until(lambda: capture.marks(port)[-1] in DSCPS[1:], "marks again")
        wait_until(lambda: programs_on(cgroup) == 1, "the first agent's program to go")
        sock.shutdown(socket.SHUT_RDWR)


def root_queue():
    return run("tc", "qdisc", "show", "dev", "own0", "root")


def test_the_hosts_queues_are_made_and_taken_away_but_never_in_place_of_its_own(start_agent):
    setting_up = ["link add own0 up type veth peer name own1", "address add 10.9.0.1/24 dev own0"]
    run("ip", "-batch", "-", lines=setting_up)
    before, flags = root_queue(), ["--subnet", "10.9.0.0/24", "--queues", "--rate", "100Mbit/s"]
    start_agent(*flags).process.kill()
    assert f"htb {AGENT_HANDLE}" in root_queue()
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


def test_doctor_finds_all_that_the_agent_needs(cgroup, flowround):
    done = flowround("doctor", "--agent")
    assert done.returncode == 0, done.stdout
    assert "ok       a kernel that can hold and wake a socket" in done.stdout
