"""How large the agent lets a send buffer become, and what it leaves behind."""

import json
import os
import socket
import subprocess
import sys

import pytest

from flowround import wire
from flowround.agent import cgroups, host
from flowround.programs import wait_until
from flowround_lab import agents
from tests.agent.rig import (
    FULL_RATE,
    PORT,
    buffer_of,
    connect,
    is_set_by_agent,
    pacing_of,
    programs_on,
    send_meanwhile,
)

pytestmark = pytest.mark.switch
LINUX_BYTES = 150_000
# For each line that it reads, it begins another endless flow, and gives the sizes of all buffers.
SENDER = f"""
import socket, sys, threading
socks = []
for _ in sys.stdin:
    print([sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) for sock in socks], flush=True)
    socks.append(socket.create_connection(("127.0.0.2", {PORT}), source_address=("127.0.0.1", 0)))
    threading.Thread(target=socks[-1].sendall, args=[bytes(10**8)], daemon=True).start()
"""


@pytest.fixture(autouse=True)
def _small_buffers(cgroup):
    """Linux's own sizing stops early in this namespace, so that ours stands out."""
    if host.ceiling_bytes() < 4_000_000:
        pytest.skip("net.core.wmem_max is below 2 MB, and only the machine's owner may raise it")
    host.AUTOTUNING_FILE.write_text(f"4096 16384 {LINUX_BYTES}")


def test_a_buffer_holds_a_tenth_of_a_second_of_its_flow_and_then_goes_back(
    cgroup, start_puppet, start_agent, peer
):
    # The port is said to be ten times as fast as the queue lets the flow go.
    agent = start_agent(controller=start_puppet(10 * FULL_RATE, rate=10 * FULL_RATE))
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 6_000_000)
        peer.wait_for(port, 3_000_000)
        assert 2 * LINUX_BYTES < buffer_of(sock) < 0.2 * FULL_RATE
        peer.wait_for(port, 6_000_000)
        wait_until(lambda: buffer_of(sock) <= LINUX_BYTES + 1024, "the buffer to shrink")
        wait_until(lambda: pacing_of(sock) is None, "the pacing to end")
        agent.process.terminate()
        assert agent.process.wait() == 0
        assert "to size those as Linux would" in agent.log()
        send_meanwhile(sock, 2_000_000)
        peer.wait_for(port, 7_000_000)
        assert buffer_of(sock) <= LINUX_BYTES + 1024

        agent = start_agent(controller=start_puppet(FULL_RATE))
        send_meanwhile(sock, 200_000_000)
        wait_until(lambda: buffer_of(sock) > 2 * LINUX_BYTES, "the next agent to enlarge it")
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 20_000)
        peer.wait_for(port, peer.received[port] + 2_000_000)
        assert buffer_of(sock) == 40_000
        sock.shutdown(socket.SHUT_RDWR)
    agent.process.terminate()
    assert (agent.process.wait(), programs_on(cgroup)) == (0, 0)


def test_a_receiver_that_does_not_read_earns_no_large_buffer(start_puppet, start_agent, peer):
    start_agent(controller=(puppet := start_puppet(10**9, rate=10**9)))
    peer.reading.clear()
    sock, _ = connect()
    with sock:
        send_meanwhile(sock, 200_000_000)
        puppet.wait_for(wire.Progress, rate=0, congested=False)
        assert buffer_of(sock) < 1_500_000


def test_a_service_whose_flows_outgrow_any_buffer_gets_none_until_one_fits(
    start_puppet, start_agent, peer
):
    start_agent(controller=(puppet := start_puppet(FULL_RATE)))
    enlarged = []
    for size in (1_500_000, 1_500_000, 500_000, 500_000):
        sock, port = connect()
        with sock:
            sock.sendall(bytes(size))
            enlarged.append(is_set_by_agent(sock))
        puppet.wait_for(wire.Timed, id=puppet.wait_for(wire.Declare, src_port=port).id)
    assert enlarged == [True, False, False, True]


def test_on_a_slow_port_no_buffer_is_touched(start_puppet, start_agent, peer):
    start_agent(controller=start_puppet(250_000, rate=250_000))
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 200_000_000)
        peer.wait_for(port, 100_000)
        assert not is_set_by_agent(sock)


@pytest.mark.parametrize("limit", ["none", "host", "cgroup"])
def test_what_is_added_to_all_buffers_stays_within_each_limit(
    cgroup, start_puppet, start_agent, peer, limit
):
    flags = ["--memory", "1MB"] if limit == "host" else []
    # Below a cgroup that has processes, none has a memory controller.
    cgroups.whole_host().below(cgroup.name.parent).adopt(os.getpid())
    with agents.new_cgroup() as apart:
        if limit == "cgroup" and not (apart.folder / "memory.max").exists():
            pytest.skip("this cgroup has no memory controller: see `make test-kernel`")
        agent = start_agent(
            *flags, controller=(puppet := start_puppet(FULL_RATE, rate=10**9)), on=apart
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen(agent.command(sys.executable, "-S", "-c", SENDER), **pipes) as sender:
            for count in range(1, 6):
                print(file=sender.stdin)
                buffers = json.loads(sender.stdout.readline())
                if limit == "cgroup" and count == 1:
                    used = int((apart.folder / "memory.current").read_text())
                    (apart.folder / "memory.max").write_text(str(used + 4_000_000))
                flow = wait_until(lambda n=count: puppet.of_kind(wire.Declare)[n - 1 :], "a flow")[
                    0
                ]
                peer.wait_for(flow.src_port, 1_000_000)
                puppet.say(wire.Rate(flow.id, 0))
            assert sender.poll() is None
            sender.kill()
    added = sum(max(0, size - LINUX_BYTES - 1024) for size in buffers)
    assert added > 1_200_000 if limit == "none" else 0 < added <= 1_000_000
