"""Starts a traffic process on each host, gives them one clock, and gathers their reports."""

import json
import math
import os
import selectors
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from itertools import count
from typing import Any

from flowround.programs import end, python_module, run
from flowround.shaping import offloaded_segments
from flowround.wire import time_left
from flowround_lab import containers
from flowround_lab.agents import AgentProcess
from flowround_lab.network import Network
from flowround_lab.setups import Setup
from flowround_lab.traffic.marking import Marking
from flowround_lab.traffic.outcomes import Outcome, is_undeclared
from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.workloads import Flow

RECEIVER_PORT = 5001
# A flow is known at the receiver by its source port, so no byte is added to it.
FIRST_SOURCE_PORT = 10_000
LEAD_S = 0.1
REQUEST_AHEAD_S = 0.5
SET_UP_S = 120
# Longer than the gaps between TCP's first five tries at a connection.
STALL_S = 35
# A receiver wakes for 2 ms of its port's bytes. That much unread data is small beside TCP's window.
WAKE_S, LEAST_WAKE_BYTES = 0.002, 16_384


class Conductor(ExitStack):
    """Sends one run's flows: call `prepare` and then `play`, inside a `with` block.

    All hosts share the machine's clock. Senders run under their host's agent, if it has one.
    """

    def __init__(
        self, network: Network, flows: Sequence[Flow], agents: dict[str, AgentProcess] | None = None
    ) -> None:
        super().__init__()
        self.network, self.flows, self.agents = network, flows, agents or {}
        self.zero_s = 0.0
        self.unscheduled = 0
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._unrequested = deque[tuple[Flow, int]]()  # With each flow's source port.
        self._arrived_s: dict[int, float] = {}
        self._failures: dict[int, str] = {}

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._processes.values()]

    def prepare(self, setup: Setup, marking: Marking | None = None) -> None:
        """Starts the hosts' processes, tells them their flows, and waits until they are ready."""
        orders = self._orders(setup, marking)
        for host in orders:
            command = python_module(f"{__package__}.host")
            process = self.network[host].popen(command, stdin=subprocess.PIPE, stderr=None)
            self._processes[host] = self.enter_context(process)
            self.callback(end, process)
            if host in self.agents:
                self.agents[host].cgroup.adopt(process.pid)
            self._selector.register(process.stdout, selectors.EVENT_READ, (host, bytearray()))
        for host, own in orders.items():
            if setup.behind_nat:
                container = containers.container(self.network.enter_command(host))
                namespace = self.enter_context(container)
                # As on the lab's hosts, an offloaded packet takes no more than a millisecond.
                segments = offloaded_segments(self.network.layout.slowest_bps)
                limit = f"ip link set eth0 gso_max_segs {segments}".split()
                run("nsenter", f"--net={namespace}", *limit)
                own["container"] = str(namespace), containers.ADDRESS
            self._tell(host, own)
        # The pings also fill the ARP caches.
        pairs = {(min(flow.src, flow.dst), max(flow.src, flow.dst)) for flow in self.flows}
        if silent := self.network.unreachable(sorted(pairs)):
            raise FlowroundError(
                f"{silent[0][0]!r} cannot ping {silent[0][1]!r} in the lab: "
                "see whether `flowround check` finds a path between them"
            )
        self._wait_for_all("listening")
        for host in orders:
            self._tell(host, "go on")
        self._wait_for_all("ready")

    def play(
        self, watch: Callable[[int], None] = lambda _: None, limit_s: float = math.inf
    ) -> list[Outcome]:
        """Sends the flows. `watch` is called now and then with the number that have ended."""
        self.zero_s = time.monotonic() + LEAD_S
        for host in self._processes:
            self._tell(host, self.zero_s)
        last_progress_s = self.zero_s + max(flow.start for flow in self.flows)
        while (ended := len(self._arrived_s) + len(self._failures)) < len(self.flows):
            watch(ended)
            if time.monotonic() > min(last_progress_s + STALL_S, self.zero_s + limit_s):
                break
            time.sleep(0.1)  # Reports carry their own times, so reading them in batches is free.
            for _, report in self._reports(timeout_s=0):
                self._record(report)
                if report["event"] != "idle":
                    last_progress_s = max(last_progress_s, time.monotonic())
        watch(ended)
        end_s, outcomes = time.monotonic(), []
        for index, flow in enumerate(self.flows):
            response_s = self._arrived_s.get(index, end_s) - self.zero_s - flow.start
            why = self._failures.get(index, f"stalled for {STALL_S} s")
            outcomes.append(Outcome(flow, response_s, None if index in self._arrived_s else why))
        return outcomes

    def due_requests(self) -> Iterator[dict[str, object]]:
        """The body of a request for each flow that is about to start, and has had none yet."""
        while self._unrequested:
            elapsed_s = time.monotonic() - self.zero_s if self.zero_s else 0.0
            if self._unrequested[0][0].start > elapsed_s + REQUEST_AHEAD_S:
                return
            flow, src_port = self._unrequested.popleft()
            ends = {"src": self.network[flow.src].IP(), "dst": self.network[flow.dst].IP()}
            terms = {"group": flow.group, "deadline_s": time_left(flow.deadline, elapsed_s)}
            yield {"size": flow.size, "src_port": src_port, **ends, **terms}

    def _orders(self, setup: Setup, marking: Marking | None) -> dict[str, dict[str, Any]]:
        """What each host is to send and to receive, as `host.py` reads it."""
        observe = self.network.layout.fabric.observe
        port = observe.ports[0] if observe and observe.ports else RECEIVER_PORT
        wake_bytes = max(LEAST_WAKE_BYTES, round(self.network.layout.slowest_bps / 8 * WAKE_S))
        shared = asdict(setup) | {"port": port, "wake_bytes": wake_bytes}
        ips = {host: self.network[host].IP() for f in self.flows for host in (f.src, f.dst)}
        orders: dict[str, dict[str, Any]] = {
            host: shared | {"ip": ip, "has_agent": host in self.agents, "flows": [], "incoming": []}
            for host, ip in ips.items()
        }
        free_ports = {host: (n for n in count(FIRST_SOURCE_PORT) if n != port) for host in ips}
        for index, flow in sorted(enumerate(self.flows), key=lambda pair: pair[1].start):
            from_port = next(free_ports[flow.src])
            if setup.mode == "requested":
                self._unrequested.append((flow, from_port))
            sent = vars(flow) | {"index": index, "from_port": from_port, "to_ip": ips[flow.dst]}
            sent["parts"] = marking.parts(flow.size) if marking else [(flow.size, 0)]
            sent["plain"] = is_undeclared(flow, setup.undeclared)
            orders[flow.src]["flows"].append(sent)
            orders[flow.dst]["incoming"].append([ips[flow.src], from_port, index, flow.size])
        return orders

    def _tell(self, host: str, message: object) -> None:
        orders = self._processes[host].stdin
        assert orders is not None
        orders.write(json.dumps(message).encode() + b"\n")
        orders.flush()

    def _wait_for_all(self, event: str) -> None:
        awaited, deadline = set(self._processes), time.monotonic() + SET_UP_S
        while awaited:
            if time.monotonic() > deadline:
                raise FlowroundError(f"after {SET_UP_S} s, {min(awaited)!r} was still not {event}")
            awaited -= {host for host, report in self._reports(1) if report["event"] == event}

    def _reports(self, timeout_s: float) -> Iterator[tuple[str, dict[str, Any]]]:
        for key, _ in self._selector.select(timeout_s):
            host, unread = key.data
            if not (chunk := os.read(key.fd, 1 << 20)):
                raise FlowroundError(f"the traffic process of {host!r} ended early")
            *lines, unread[:] = (unread + chunk).split(b"\n")
            for report in map(json.loads, lines):
                if report["event"] == "broken":
                    raise FlowroundError(f"{host!r} cannot send or receive: {report['why']}")
                yield host, report

    def _record(self, report: dict[str, Any]) -> None:
        if report["event"] == "unscheduled":
            self.unscheduled += 1
        elif report["event"] == "failed" and report["index"] not in self._arrived_s:
            self._failures[report["index"]] = report["why"]
        elif report["event"] == "cut short":
            self._failures.setdefault(report["index"], report["why"])
        elif report["event"] == "received":
            self._arrived_s[report["index"]] = report["at_s"]
            self._failures.pop(report["index"], None)
