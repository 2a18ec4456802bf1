"""Starts a traffic process on each host, gives them one clock, and gathers their reports."""

import json
import math
import os
import selectors
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any

from flowround.shaping import offloaded_segments
from flowround.wire import time_left
from flowround_lab import containers
from flowround_lab.agents import AgentProcess
from flowround_lab.network import Network
from flowround_lab.programs import end, python_module, run
from flowround_lab.traffic.marking import Marking
from flowround_lab.traffic.outcomes import Outcome, is_undeclared
from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.workloads import Flow

RECEIVER_PORT = 5001
# A flow is known at the receiver by its source port, so no byte is added to it.
FIRST_SOURCE_PORT = 10_000
LEAD_S = 0.1
SET_UP_S = 120
# Longer than the gaps between TCP's first five tries at a connection.
STALL_S = 35
# A receiver wakes for 2 ms of its port's bytes. That much unread data is small beside TCP's window.
WAKE_S, LEAST_WAKE_BYTES = 0.002, 16_384


class Conductor:
    """`prepare`, `play`, then `close`. All hosts share the machine's monotonic clock.

    The senders on a host that has one of the `agents` run under it.
    """

    def __init__(
        self, network: Network, flows: Sequence[Flow], agents: dict[str, AgentProcess] | None = None
    ) -> None:
        self.network, self.flows, self.agents = network, flows, agents or {}
        self.zero_s = 0.0
        self.unscheduled = 0
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._selector, self._containers = selectors.DefaultSelector(), ExitStack()
        self._source_ports: dict[int, int] = {}
        self._arrived_s: dict[int, float] = {}
        self._failures: dict[int, str] = {}
        self._bytes_at: dict[str, int] = {}

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._processes.values()]

    def prepare(
        self,
        *,
        congestion: str,
        declare: bool,
        already_open: bool,
        marking: Marking | None = None,
        undeclared: float = 0.0,
        behind_nat: bool = False,
    ) -> None:
        observe = self.network.layout.fabric.observe
        port = observe.ports[0] if observe and observe.ports else RECEIVER_PORT
        shared = {"congestion": congestion, "declare": declare, "already_open": already_open}
        wake_bytes = max(LEAST_WAKE_BYTES, round(self.network.layout.slowest_bps / 8 * WAKE_S))
        by_host = self._flows_by_host(port, marking, undeclared)
        for host in by_host:
            command = python_module(f"{__package__}.host")
            process = self.network[host].popen(command, stdin=subprocess.PIPE, stderr=None)
            self._processes[host] = process
            if host in self.agents:
                self.agents[host].cgroup.adopt(process.pid)
            self._selector.register(process.stdout, selectors.EVENT_READ, (host, bytearray()))
        incoming = defaultdict(list)
        for index, flow in enumerate(self.flows):
            sender = self.network[flow.src].IP(), self._source_ports[index]
            incoming[flow.dst].append([*sender, index, flow.size])
        for host, flows in by_host.items():
            own = {"ip": self.network[host].IP(), "port": port, "flows": flows}
            own["has_agent"] = host in self.agents
            if behind_nat:
                on_host = ["nsenter", f"--net=/proc/{self.network[host].pid}/ns/net"]
                namespace = self._containers.enter_context(containers.container(on_host))
                # As on the lab's hosts, an offloaded packet takes no more than a millisecond.
                segments = offloaded_segments(self.network.layout.slowest_bps)
                limit = f"ip link set eth0 gso_max_segs {segments}".split()
                run("nsenter", f"--net={namespace}", *limit)
                own["container"] = str(namespace), containers.ADDRESS
            self._tell(host, shared | own | {"incoming": incoming[host], "wake_bytes": wake_bytes})
        self._warm_arp()
        self._wait_for_all("listening")
        for host in by_host:
            self._tell(host, "go on")
        self._wait_for_all("ready")

    def play(
        self, watch: Callable[[int], None] = lambda _: None, limit_s: float = math.inf
    ) -> list[Outcome]:
        """Sends the flows. `watch` is called now and then with the number that have ended."""
        self.zero_s = time.monotonic() + LEAD_S
        for host in self._processes:
            self._tell(host, self.zero_s)
        last_news_s = self.zero_s + max(flow.start for flow in self.flows)
        while (ended := len(self._arrived_s) + len(self._failures)) < len(self.flows):
            watch(ended)
            if time.monotonic() > min(last_news_s + STALL_S, self.zero_s + limit_s):
                break
            time.sleep(0.1)  # Reports carry their own times, so reading them in batches is free.
            for host, report in self._reports(timeout_s=0):
                if self._note(host, report):
                    last_news_s = max(last_news_s, time.monotonic())
        watch(ended)
        end_s = time.monotonic()
        return [self._outcome(index, end_s) for index in range(len(self.flows))]

    def request_for(self, index: int) -> dict[str, object]:
        """The body of a request for a flow that is about to start."""
        flow, elapsed_s = self.flows[index], time.monotonic() - self.zero_s if self.zero_s else 0.0
        ends = {"src": self.network[flow.src].IP(), "dst": self.network[flow.dst].IP()}
        terms = {"group": flow.group, "deadline_s": time_left(flow.deadline, elapsed_s)}
        return {"size": flow.size, "src_port": self._source_ports[index], **ends, **terms}

    def close(self) -> None:
        self._selector.close()
        self._containers.close()
        for process in self._processes.values():
            with process:
                end(process)

    def _flows_by_host(
        self, receiver_port: int, marking: Marking | None, undeclared: float
    ) -> dict[str, list[dict[str, object]]]:
        by_host: dict[str, list[dict[str, object]]] = {
            host: [] for flow in self.flows for host in (flow.src, flow.dst)
        }
        ports: dict[str, Iterator[int]] = defaultdict(
            lambda: (port for port in count(FIRST_SOURCE_PORT) if port != receiver_port)
        )
        for index, flow in sorted(enumerate(self.flows), key=lambda pair: pair[1].start):
            port = self._source_ports[index] = next(ports[flow.src])
            ends = {"from_port": port, "to_ip": self.network[flow.dst].IP()}
            times = {"start_s": flow.start, "deadline_s": flow.deadline}
            parts = marking.parts(flow.size) if marking else [(flow.size, 0)]
            sizes = {"size": flow.size, "parts": parts, "group": flow.group}
            plain = is_undeclared(flow, undeclared)
            by_host[flow.src].append({"index": index, "plain": plain, **sizes, **ends, **times})
        return by_host

    def _warm_arp(self) -> None:
        pairs = {(min(flow.src, flow.dst), max(flow.src, flow.dst)) for flow in self.flows}
        if silent := self.network.unreachable(sorted(pairs)):
            raise FlowroundError(
                f"{silent[0][0]!r} cannot ping {silent[0][1]!r} in the lab: "
                "see whether `flowround check` finds a path between them"
            )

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

    def _note(self, host: str, report: dict[str, Any]) -> bool:
        """Takes in a report, and says whether it shows that anything moved."""
        if report["event"] == "pulse":
            before, self._bytes_at[host] = self._bytes_at.get(host, 0), report["size"]
            return bool(report["size"] > before)
        if report["event"] == "unscheduled":
            self.unscheduled += 1
        elif report["event"] == "failed" and report["index"] not in self._arrived_s:
            self._failures[report["index"]] = report["why"]
        elif report["event"] == "cut short":
            self._failures.setdefault(report["index"], report["why"])
        elif report["event"] == "received":
            self._arrived_s[report["index"]] = report["at_s"]
            self._failures.pop(report["index"], None)
        return True

    def _outcome(self, index: int, end_s: float) -> Outcome:
        flow = self.flows[index]
        response_s = self._arrived_s.get(index, end_s) - self.zero_s - flow.start
        if index in self._arrived_s:
            return Outcome(flow, response_s)
        return Outcome(flow, response_s, self._failures.get(index, f"stalled for {STALL_S} s"))
