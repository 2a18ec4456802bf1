"""From six bare hosts under a Linux bridge to a gain, by the README's two commands."""

import json
import os
import re
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from flowround.programs import end, wait_until
from flowround_controller.fabric.load import load_fabric
from flowround_lab import agents
from tests.agent.rig import ETH_P_ALL, SO_RCVBUFFORCE

README = (Path(__file__).parents[2] / "README.md").read_text()
RUN, JOIN = re.search(r"\$ (flowround run --api .*)\n\$ (.*)\n", README).groups()
HOSTS = [f"h{number}" for number in range(1, 7)]
# Only the lab reads this, to lay its wires.
WIRES = "capacity: 50Mbit/s\nswitches:\n  s1:\n    openflow: false\n    ports:\n" + "".join(
    f"      {host[1]}: {{host: {host}, ip: 10.0.0.{host[1]}}}\n" for host in HOSTS
)
SIZE = 10**6


class Servers:
    """Each has a name and a cgroup. They are root already, so `sudo` only runs its command."""

    def __init__(self, lab, folder, stack):
        self.lab, self._folder, self._stack = lab, folder, stack
        self.cgroups = {host: stack.enter_context(agents.new_cgroup()) for host in HOSTS}
        (folder / "sudo").write_text('#!/bin/sh\nshift; exec "$@"\n')
        (folder / "sudo").chmod(0o755)
        self._environment = {
            **{name: value for name, value in os.environ.items() if "FLOWROUND" not in name},
            "PATH": f"{folder}:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "XDG_STATE_HOME": str(folder),
        }

    def start(self, host, line):
        there = ["nsenter", f"--net=/proc/{self.lab.net[host].pid}/ns/net", "unshare", "--uts"]
        shell = ["sh", "-c", f"hostname {host}; exec env {line}"]
        process = subprocess.Popen(
            [*there, *shell], env=self._environment, stdout=subprocess.PIPE, text=True
        )
        self._stack.callback(end, process)
        self._stack.callback(process.stdout.close)
        return process

    def output(self, host, line):
        return self.start(host, line).communicate(timeout=60)[0]

    def start_controller(self):
        """The process, and the command that it prints."""
        controller = self.start("h1", RUN)
        return controller, next(line.strip() for line in controller.stdout if "agent" in line)

    def mean_finish(self):
        """Five equal transfers into one port. Time is counted in the bytes that have crossed it, so
        a busy machine changes nothing. A fair share gives 1, and taking turns gives 0.6."""
        arrived, lock, home = [0], threading.Lock(), agents.own_cgroup()

        def receive(sock):
            with sock:
                while data := sock.recv(1 << 20):
                    with lock:
                        arrived[0] += len(data)
            return arrived[0]

        def send(sock):
            with sock:
                sock.sendall(bytes(SIZE))

        with self.lab.net.socket_on("h6") as listener, ThreadPoolExecutor(10) as threads:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("", 5001))
            listener.listen()
            senders = []
            for host in HOSTS[:5]:
                self.cgroups[host].adopt(os.getpid())
                senders.append(sock := self.lab.net.socket_on(host))
                home.adopt(os.getpid())
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
                sock.connect(("10.0.0.6", 5001))
            ends = [threads.submit(receive, listener.accept()[0]) for _ in senders]
            list(threads.map(send, senders))
            return sum(each.result() for each in ends) / (5 * 5 * SIZE)


def all_packets(capture):
    with suppress(BlockingIOError):
        while True:
            yield capture.recv(1 << 16, socket.MSG_DONTWAIT)


def test_the_readmes_two_commands_bring_a_gain_and_show_no_token(needs_root, start_lab, tmp_path):
    with ExitStack() as stack:
        servers = Servers(start_lab(WIRES, control="none"), tmp_path, stack)
        plain = servers.mean_finish()

        capture = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        stack.enter_context(capture).setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 27)
        controller, command = servers.start_controller()
        token = (tmp_path / "flowround/token").read_text().strip()
        assert command == JOIN.replace("...", token)
        for host, cgroup in servers.cgroups.items():
            # The hosts share a kernel, and a veth claims 10 Gbit/s whatever its wire carries.
            servers.start(host, f"{command} --cgroup {cgroup.folder} --rate 50Mbit/s")

        def ask(words):
            return servers.output("h2", re.sub("sudo .* agent", f"flowround {words}", command))

        def are_all_measured():
            ports = json.loads(ask("status --json"))["ports"]
            return sorted(port["label"] for port in ports if port["measured"]) == HOSTS

        wait_until(are_all_measured, "the hosts to join", timeout_s=90, every_s=0.5)
        (tmp_path / "printed.yaml").write_text(ask("fabric"))
        ports = load_fabric(tmp_path / "printed.yaml").ports
        assert [(port.host, *map(str, port.ips), port.capacity.egress_bps) for port in ports] == [
            (host, f"10.0.0.{host[1]}", 50 * 10**6) for host in HOSTS
        ]
        packets = list(all_packets(capture))
        capture.close()
        assert sum(b"\x16\x03\x01" in packet for packet in packets) >= 7, "TLS handshakes"
        assert not any(token.encode() in packet for packet in packets)

        servers.mean_finish()  # The controller learns how large these transfers are.
        scheduled = servers.mean_finish()
        print(f"plain TCP {plain:.2f}, flowround {scheduled:.2f}")
        assert scheduled < min(0.75, plain)

        controller.terminate()
        controller.wait()
        assert servers.start_controller()[1] == command
