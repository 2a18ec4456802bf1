"""What the agent does for the fabric file's services, on the real kernel."""

import os
import socket
import time

import pytest

from flowround import wire
from flowround.programs import wait_until
from flowround.services import Service
from tests.agent.rig import PORT, SMALL_BYTES, connect, send_meanwhile

BY_PORT = ((PORT, PORT),)


@pytest.fixture
def serving(start_agent, start_puppet):
    """A controller that has these services, and holds every flow that asks."""

    def start(*services):
        puppet = start_puppet(services=services)
        start_agent(controller=puppet)
        puppet.wait_for(wire.Use)
        return puppet

    return start


def counted(puppet, name):
    uses = [use.services.get(name, (0, 0)) for use in puppet.of_kind(wire.Use)]
    return sum(sent for sent, _ in uses), sum(received for _, received in uses)


def test_a_protected_flow_is_never_held(serving, peer):
    serving(Service("database", BY_PORT, protect=True))
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 3 * 10**6)
        peer.wait_for(port, 3 * 10**6)


def test_the_udp_of_a_protected_service_is_counted_both_ways(serving):
    puppet = serving(Service("heartbeat", ((5405, 5405),), protect=True))
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:
        two.bind(("127.0.0.2", 5405))
        for port in (5405, 5406) * 10:
            one.sendto(bytes(72), ("127.0.0.2", port))
        wait_until(lambda: counted(puppet, "heartbeat") == (1000, 1000), "ten packets of 100 bytes")


def test_a_thin_stream_of_a_capped_service_is_held_and_its_payload_counted(serving, peer):
    puppet = serving(Service("backup", BY_PORT, cap_bps=10**6))
    sock, port = connect()
    with sock:
        for _ in range(SMALL_BYTES // 1000):
            sock.sendall(bytes(1000))
            time.sleep(0.003)
        declared = puppet.wait_for(wire.Declare, src_port=port)
        puppet.say(wire.Rate(declared.id, 10**7))
        peer.wait_for(port, SMALL_BYTES)
        wait_until(lambda: counted(puppet, "backup")[1] >= SMALL_BYTES, "the count")
    assert counted(puppet, "backup")[0] == pytest.approx(SMALL_BYTES, rel=0.1)


def test_a_unit_that_starts_later_is_known_by_its_cgroup(serving, peer, cgroup):
    puppet = serving(Service("backup", units=("restic.service",)))
    unit = cgroup.below(cgroup.name / "restic.service/worker")
    unit.folder.mkdir(parents=True)
    unit.adopt(os.getpid())
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 10**6)
        assert puppet.wait_for(wire.Declare, src_port=port).cgroup == str(unit.name)
        wait_until(lambda: counted(puppet, "backup")[0], "its keep-alives to be counted")
