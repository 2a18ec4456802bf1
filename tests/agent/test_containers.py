"""Containers behind NAT, and whatever else comes and goes on an ordinary host."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing

import pytest

from flowround import wire
from flowround.agent import kernel, kernel_types, libbpf
from flowround.programs import run, wait_until
from flowround_lab import containers
from tests.agent.rig import FULL_RATE, PORT, connect, held_flow, pacing_of

pytestmark = pytest.mark.switch
# The container's port 80 is published as 8080, and its connections leave from another port.
PORTS = """
table ip ports {
  chain leaving { type nat hook postrouting priority 90; oif card0 ip protocol tcp masquerade to :40000; }
  chain arriving { type nat hook prerouting priority -100; tcp dport 8080 dnat to 172.17.0.2:80; }
}
"""  # noqa: E501
FETCH_AND_SERVE = f"""
import socket
server = socket.create_server(("", 80))
for address in ("172.17.0.1", "10.9.0.2"):
    with socket.create_connection((address, {PORT})) as sock:
        sock.sendall(bytes(500_000))
server.accept()[0].sendall(bytes(700))
"""
RECEIVE_AND_ASK = f"""
import socket
server = socket.create_server(("", {PORT}))
print(flush=True)
server.accept()[0].makefile("rb").read()
print(len(socket.create_connection(("10.9.0.1", 8080)).makefile("rb").read()), flush=True)
"""
# It asks for a callback of its own, and so drops those that others have asked for.
RUDE_PROGRAM = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
SEC("sockops") int rude(struct bpf_sock_ops *ops) {
    if (ops->op == BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB)
        bpf_sock_ops_cb_flags_set(ops, BPF_SOCK_OPS_RTO_CB_FLAG);
    return 1;
}
"""


def test_a_container_behind_nat_is_held_joins_a_job_and_has_its_hosts_address_and_ports(
    start_puppet, start_agent, peer
):
    with ExitStack() as stack:
        container = ["nsenter", f"--net={stack.enter_context(containers.container())}"]
        far = stack.enter_context(containers.neighbour([], "card0", "10.9.0.2/24", "10.9.0.1"))
        run("ip", "address", "add", "10.9.0.1/24", "dev", "card0")
        run("nft", "-f", "-", lines=[PORTS])
        # A router on the fabric makes every address a peer.
        puppet = start_puppet(peers=("10.9.0.0/24", "0.0.0.0/0"), address="10.9.0.1")
        start_agent(controller=puppet)
        assert puppet.wait_for(wire.Hello).addresses == ("10.9.0.1/24",)

        command = ["nsenter", f"--net={far}", sys.executable, "-S", "-c", RECEIVE_AND_ASK]
        receiver = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(receiver.kill)
        receiver.stdout.readline()
        job = [sys.executable, "-m", "flowround", "exec", "--group", "restore", "--"]
        sender = subprocess.Popen([*container, *job, sys.executable, "-S", "-c", FETCH_AND_SERVE])
        stack.enter_context(sender)
        stack.callback(sender.kill)
        flow = puppet.wait_for(wire.Declare)
        assert (flow.src, flow.src_port, flow.dst) == ("10.9.0.1", 40_000, "10.9.0.2")
        assert puppet.wait_for(wire.Member, src="10.9.0.1", src_port=40_000).group == "restore"
        time.sleep(0.3)
        assert not puppet.of_kind(wire.Finish)
        puppet.say(wire.Rate(flow.id, FULL_RATE))
        assert receiver.stdout.readline() == b"700\n"
        answer = puppet.wait_for(wire.Sent, size=700)
        assert (answer.src, answer.src_port, answer.accepted) == ("10.9.0.1", 8080, True)
        assert puppet.wait_for(wire.Member, src_port=8080).group == "restore"
    assert len(puppet.of_kind(wire.Declare)) == 1


def test_the_agent_waits_for_its_cgroup_and_gives_way_to_an_agent_above(
    cgroup, start_puppet, start_agent, peer
):
    service = cgroup.below(cgroup.name / "service")
    inner = start_agent(controller=(puppet := start_puppet()), on=service, wait=False)

    def send(size):
        service.adopt(os.getpid())
        with connect()[0] as sock:
            sock.sendall(bytes(size))
        cgroup.adopt(os.getpid())

    for size in (100, 200):
        inner.wait_until_it_says("Waiting: the cgroup")
        service.folder.mkdir()
        inner.wait_until_it_says()
        send(size)
        puppet.wait_for(wire.Sent, size=size)
        service.folder.rmdir()

    service.folder.mkdir()
    outer = start_agent(controller=(outer_puppet := start_puppet()))
    inner.wait_until_it_says("Waiting: another agent")
    send(300)
    outer_puppet.wait_for(wire.Sent, size=300)
    outer.process.terminate()
    inner.wait_until_it_says()
    send(400)
    puppet.wait_for(wire.Sent, size=400)
    assert [sent.size for sent in puppet.of_kind(wire.Sent)] == [100, 200, 400]


@pytest.mark.parametrize("where", ["beside", "above"])
def test_another_sockops_program_does_not_blind_the_agent(
    cgroup, start_puppet, start_agent, peer, tmp_path, where
):
    headers = f"-I/usr/include/{os.uname().machine}-linux-gnu"
    clang = "clang", "-target", "bpf", "-O2", headers, "-c", "-xc", "-", "-o", tmp_path / "rude.o"
    run(*clang, lines=[RUDE_PROGRAM])
    (service := cgroup.below(cgroup.name / "service")).folder.mkdir()
    service.adopt(os.getpid())
    agent = start_agent(controller=(puppet := start_puppet()), on=service)
    with ExitStack() as stack:
        folder = os.open((service if where == "beside" else cgroup).folder, os.O_RDONLY)
        stack.callback(os.close, folder)
        stack.callback((rude := libbpf.Object(tmp_path / "rude.o")).close)
        rude.link("rude", folder)

        def is_held_and_paced():
            sock, port = connect()
            with sock:
                held_flow(puppet, peer, sock, port)
                is_paced = bool(pacing_of(sock))
                sock.shutdown(socket.SHUT_RDWR)
            return is_paced

        assert not is_held_and_paced()
        if where == "beside":
            wait_until(is_held_and_paced, "the agent's program to run last")
        else:
            wait_until(lambda: "takes its callbacks away" in agent.log(), "the warning")


def test_the_program_loads_with_the_kernels_types_in_the_kinds_that_an_old_libbpf_knows(cgroup):
    def load():
        return kernel_types.FILE.read_bytes(), kernel.Program()

    seen, program = kernel_types.with_older_kinds(load)
    with closing(program):
        assert program.can_wake()
    assert seen == kernel_types.in_older_kinds(seen) != kernel_types.FILE.read_bytes()
