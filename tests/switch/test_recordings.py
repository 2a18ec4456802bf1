"""A recording says what the receivers saw, whoever sent the flows and in whatever mode."""

import csv
import json
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from statistics import fmean

import pytest

from flowround.client.sockets import SocketOptions
from flowround.client.stopwatch import note_written
from flowround.programs import wait_until
from flowround.transfer.inbox import Inbox
from flowround.transfer.receiver import Conversation, Settings
from flowround.transfer.security import Security
from flowround_lab.agents import running_agents
from tests.agent.conftest import needs_root  # noqa: F401
from tests.switch.responding import PORTS, STAMP
from tests.switch.traffic import connect, fabric, socket_on

pytestmark = pytest.mark.switch

DECLARING = ("client", "take", "relay", "send")
SENDERS = (*DECLARING, "agent")
SEND_PORT = 7000
# Longer than TCP delays an acknowledgement for which it has no data.
SLOW_DISK_S = 0.06
# Each connection carries two flows, so it is new for the first and kept for the second.
CONNECTIONS = ((100_000, 140_000), (180_000, 220_000))


def sizes_of(sender):
    """A row is matched to its sender by its size."""
    return [[size + 5_000 * SENDERS.index(sender) for size in each] for each in CONNECTIONS]


class Receivers(ExitStack):
    """h1 sends, and h2 notes each flow's time, from its start to having its last byte."""

    def __init__(self, lab, folder, has_agent):
        super().__init__()
        self.on_h1 = ["nsenter", f"--net=/proc/{lab.net['h1'].pid}/ns/net"]
        if has_agent:
            self.on_h1 = self.enter_context(running_agents(lab, ["h1"]))["h1"].command()
        self.lab, self.folder, self.times_s = lab, folder, {}
        self.offered = threading.Event()
        self.pool = self.enter_context(ThreadPoolExecutor(16))
        self.listener = self.enter_context(socket_on(lab, "h2"))
        self.listener.bind(("10.0.0.2", SEND_PORT))
        self.listener.listen()
        self.listener.settimeout(20)
        ends = "--listen", f"10.0.0.1:{PORTS['relay']}", "--to", f"127.0.0.1:{PORTS['origin']}"
        relay = self.start("flowround", "relay", *ends, "--hide-clients")
        assert self.start("tests.switch.responding").stdout.readline() == "ready\n"
        assert relay.stdout.readline().startswith("Relaying")

    def start(self, *words):
        command = [*self.on_h1, sys.executable, "-m"]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self.enter_context(subprocess.Popen([*command, *map(str, words)], **output))
        self.callback(process.kill)
        return process

    def fetch(self, sender, sizes):
        with socket_on(self.lab, "h2") as sock, sock.makefile("rb") as stream:
            sock.settimeout(20)
            sock.connect(("10.0.0.1", PORTS[sender]))
            for size in sizes:
                sock.sendall(b"GET /%d HTTP/1.1\r\n\r\n" % size)
                while sender == "relay" and stream.readline().strip():
                    pass
                body = stream.read(size)
                self.times_s[len(body)] = time.monotonic() - STAMP.unpack_from(body)[0]

    def receive_files(self, sizes):
        """Serves one `send` with the product's own receiver."""
        inbox = Inbox(self.folder / f"inbox-{time.monotonic_ns()}")
        admit = inbox.admit

        @contextmanager
        def timing(offer, check):
            with admit(offer, check) as arrival:
                began, publish = time.monotonic(), arrival.publish

                def note_the_time_and_publish(checksum):
                    """The wait for the disk is no part of the flow."""
                    self.times_s[offer.size] = time.monotonic() - began
                    time.sleep(SLOW_DISK_S)
                    return publish(checksum)

                arrival.publish = note_the_time_and_publish
                self.offered.set()
                yield arrival

        inbox.admit = timing
        files = [self.folder / str(size) for size in sizes]
        for file in files:
            file.write_bytes(b"x" * int(file.name))
        send = self.start(
            "flowround", "send", *files, "--to", f"10.0.0.2:{SEND_PORT}", "--parallel=1"
        )
        with self.listener.accept()[0] as sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            Conversation(sock, "h1", Settings(inbox, Security(), 20, lambda *_: None)).run()
        assert send.wait() == 0

    def play(self, senders):
        """Has all of these send at once. Returns each flow's time by its size."""
        self.times_s, jobs = {}, []
        if "send" in senders:  # It takes a moment to start, so the others wait for it.
            self.offered.clear()
            jobs += [self.pool.submit(self.receive_files, sizes) for sizes in sizes_of("send")]
            assert self.offered.wait(20)
        for sender in set(senders) - {"send"}:
            jobs += [self.pool.submit(self.fetch, sender, sizes) for sizes in sizes_of(sender)]
        for job in jobs:
            job.result()
        return self.times_s


def rows_of(recording):
    """Those from h1 to h2. The agent also sees greetings and HTTP heads, which are left out."""
    rows = csv.DictReader(recording.read_text().rpartition("\n")[0].splitlines())
    return [r for r in rows if (r["src"], r["dst"]) == ("h1", "h2") and int(r["size"]) > 500]


@pytest.mark.parametrize("mode", ["watch", "schedule", "trial"])
@pytest.mark.parametrize("has_agent", [False, True], ids=["no agent", "agent"])
def test_a_recording_agrees_with_the_receivers(request, start_lab, tmp_path, mode, has_agent):
    """With an agent, it sees every program of the host, including those that declare."""
    if has_agent:
        request.getfixturevalue("needs_root")
    plays = [("agent",), SENDERS] if has_agent else [*zip(DECLARING), DECLARING]
    recording, top = tmp_path / "flows.csv", f"capacity: 20Mbit/s\nmode: {mode}\n"
    top += "trial: {period: 1s}" * (mode == "trial")
    lab = start_lab(fabric("", "", top=top), flags=["--record", recording])
    recorded, received = defaultdict(list), defaultdict(list)
    with Receivers(lab, tmp_path, has_agent) as receivers:
        for senders in plays:
            before = len(rows_of(recording))
            times_s = receivers.play(senders)
            count = before + len(times_s)
            wait_until(lambda count=count: len(rows_of(recording)) >= count, "the rows", 10)
            rows = sorted(rows_of(recording)[before:], key=lambda row: int(row["size"]))
            assert [int(row["size"]) for row in rows] == pytest.approx(sorted(times_s), rel=0.01)
            assert {(row["outcome"], row["timed"]) for row in rows} == {("finished", "measured")}
            by_size = dict(zip(sorted(times_s), rows, strict=True))
            for sender in senders:
                for sizes in sizes_of(sender):
                    for connection, size in zip(("new", "kept"), sizes, strict=True):
                        case = sender, "alone" if len(senders) == 1 else "together", connection
                        recorded[case].append(float(by_size[size]["response"]))
                        received[case].append(times_s[size])
        lab.controller.stop()  # This also records the connections that only the switch has seen.
        assert len(rows_of(recording)) == count
    ratios = {case: round(fmean(recorded[case]) / fmean(received[case]), 3) for case in received}
    print(ratios)
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1), abs=0.1)


def test_packets_that_the_hosts_own_queue_drops_are_not_counted_twice(start_lab):
    lab, size = start_lab(fabric("", ""), control="plain"), 200_000
    lab.net.run_on(
        "h1", "tc", "-batch", "-", lines=["qdisc replace dev eth0 parent 1:10 pfifo limit 2"]
    )
    sending, receiving = connect(lab, "h1", "h2")
    with sending, receiving, ThreadPoolExecutor() as pool:
        options, before = SocketOptions(sending), note_written(sending).total
        pool.submit(sending.sendall, bytes(size))
        assert len(receiving.makefile("rb").read(size)) == size
        wait_until(lambda: options.counters().arrived >= size, "the last acknowledgement")
        queues = json.loads(lab.net.run_on("h1", "tc", "-s", "-j", "qdisc", "show", "dev", "eth0"))
        assert queues[0]["drops"] > 0
        assert options.counters()[:3] == (size, size, 0)
        assert note_written(sending).total - before == size
