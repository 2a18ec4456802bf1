"""Runs cases of real programs at once, each with flowround and as plain TCP, on hosts of its own.

A run has three hosts on one switch. The program under test sends from `a` to `b`, and its rivals
send shorter flows from `c` to `b`. All runs share one lab and one controller.
"""

import argparse
import csv
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from benchmarks.lab_relay import nginx
from benchmarks.table import Row, add_cases
from flowround.errors import FlowroundError
from flowround.programs import find_program, run, wait_until
from flowround_lab import isolation
from flowround_lab.agents import AgentProcess, own_cgroup, running_agents
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import favour
from flowround_lab.setups import Setup

PROGRAMS = Path(__file__).with_name("programs")
ROLES = "abc"
LONGEST_RUN_S, RIVALRY_S = 420, 30
# The last flow of a connection that stays open is reported once it has been idle for a while.
REPORTING_S = 1
HEADER_BYTES, SEGMENT_BYTES = 66, 1448
COUNTED_FROM_BYTES = 1_000_000


@dataclass(frozen=True)
class Limit:
    """A figure may be `times` plain TCP's, and `plus` more."""

    times: float
    plus: float

    def most(self, plain: float) -> float:
        return self.times * plain + self.plus


KNOWN_SIZE, NO_SIZE = Limit(1.25, 1), Limit(1, 2)


@dataclass(frozen=True)
class Case:
    """`measure` runs the programs and returns a figure, of which less is better. It raises
    `FlowroundError` if they fail.

    Attributes:
        size: If the figure is the time of one transfer, its bytes.
        needs: A program that the set-up does not install, and where to get it.
        rivals: How many downloads of `rival_bytes` are always under way, for the first 30 s.
        senders: The hosts that get an agent, beside that of the rivals.
        ways: How flowround is tried: through the `agent`, the `client`, or both in turn.
        flows: How many flows of a megabyte or more `a` sends, if that is known.
        recorded_share: The least and most of the bytes that `a` sent that the recording may have.
    """

    work: str
    measure: Callable[["Hosts"], float]
    unit: str = "s"
    limit: Limit = KNOWN_SIZE
    size: int = 0
    needs: tuple[str, str] | None = None
    rate_bps: int = 20_000_000
    rivals: int = 2
    rival_bytes: int = 500_000
    rivals_on: str = "c"
    senders: str = "a"
    ways: Sequence[str] = ("agent",)
    agent_flags: Sequence[str] = ()
    flows: int | None = None
    recorded_share: tuple[float, float] = (0.95, 1.05)

    @property
    def fair_s(self) -> float:
        """The transfer's time on an equal share. CUBIC's own is up to a fifth more or less."""
        payload_rate = self.rate_bps / 8 * SEGMENT_BYTES / (SEGMENT_BYTES + HEADER_BYTES)
        return self.size * (1 + self.rivals) / payload_rate


@dataclass
class Hosts:
    """The hosts of one run. Whatever is started on them ends with `stack`."""

    lab: Lab
    number: int
    way: str
    stack: ExitStack
    folder: Path
    agents: dict[str, AgentProcess]

    def ip(self, role: str) -> str:
        return address(self.number, role)

    def proc(self, role: str) -> Path:
        return Path(f"/proc/{self.lab.net[name(self.number, role)].pid}")

    def on(self, role: str, *words: object) -> list[str]:
        if agent := self.agents.get(name(self.number, role)):
            return agent.command(*words)
        return ["nsenter", f"--net={self.proc(role)}/ns/net", *map(str, words)]

    def start(self, role: str, *words: object, port: int = 0) -> "subprocess.Popen[str]":
        """With a `port`, it waits until the program listens there."""
        with tempfile.NamedTemporaryFile(dir=self.folder, suffix=".log", delete=False) as log:
            process = subprocess.Popen(
                self.on(role, *words),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=self.folder,
                start_new_session=True,
            )
        process.log = Path(log.name)
        self.stack.enter_context(process)
        self.stack.callback(kill_with_children, process)
        if port:
            wait_until(lambda: self._listens(role, port), f"{words[0]} to listen", every_s=0.1)
        return process

    def run(self, role: str, *words: object) -> str:
        return output_of(self.start(role, *words))

    def time(self, role: str, *words: object) -> float:
        began_at = time.monotonic()
        self.run(role, *words)
        return time.monotonic() - began_at

    def python(self, program: str, *arguments: object) -> list[object]:
        """The command for one of programs/hosts.py."""
        declare = ["--declare"] * (self.way == "client")
        return [sys.executable, PROGRAMS / "hosts.py", *declare, program, json.dumps(arguments)]

    def file(self, size: int, name: str = "file") -> Path:
        (self.folder / name).write_bytes(os.urandom(size))
        return self.folder / name

    def nginx(self, role: str, more: str = "", listen: str = "80") -> str:
        """Serves the folder, and returns its URL."""
        self.stack.enter_context(nginx(self.folder, listen, more, on=self.on(role)))
        return f"http://{self.ip(role)}:{listen.split()[0]}"

    def relay(self, role: str) -> str:
        """Stands before the host's nginx, and returns its URL."""
        relay = ["relay", "--listen", f"{self.ip(role)}:81", "--to", "127.0.0.1:80"]
        self.start(role, *self.lab.controller.program, *relay, "--hide-clients", port=81)
        return f"http://{self.ip(role)}:81"

    def sockets(self, role: str) -> list[list[str]]:
        tables = [(self.proc(role) / "net" / table).read_text() for table in ("tcp", "tcp6")]
        return [line.split() for table in tables for line in table.splitlines()[1:]]

    def sent_bytes(self, role: str) -> int:
        """The TCP payload that the host has put on the fabric, by the kernel's own counters."""
        net = self.proc(role) / "net"
        counts = (net / "dev").read_text().partition("eth0:")[2].split()
        keys, values = (
            line.split() for line in (net / "snmp").read_text().splitlines() if "Tcp:" in line
        )
        repeated = int(values[keys.index("RetransSegs")])
        return int(counts[8]) - HEADER_BYTES * int(counts[9]) - SEGMENT_BYTES * repeated

    def _listens(self, role: str, port: int) -> bool:
        return any(s[1].endswith(f":{port:04X}") and s[3] == "0A" for s in self.sockets(role))


def name(number: int, role: str) -> str:
    return f"{role}{number}"


def address(number: int, role: str) -> str:
    return f"10.0.{number}.{ROLES.index(role) + 1}"


def kill_with_children(process: "subprocess.Popen[str]") -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def output_of(process: "subprocess.Popen[str]") -> str:
    """Waits for a program of `Hosts.start`. Its failure is an error, with its last words."""
    try:
        output, _ = process.communicate(timeout=LONGEST_RUN_S)
    except subprocess.TimeoutExpired:
        raise FlowroundError(f"not done after {LONGEST_RUN_S} s") from None
    if process.returncode:
        last_words = process.log.read_text().strip().splitlines()[-1:]
        raise FlowroundError("".join(last_words)[:200] or f"exit status {process.returncode}")
    return output


@dataclass
class Run:
    """One case, sent in one way, and what came of it."""

    number: int
    key: str
    case: Case
    way: str
    figure: float | None = None
    failure: str = ""
    sent_bytes: int = 0
    recorded: list[int] = field(default_factory=list)
    # For each look at the controller that found a flow of `a`: whether one was held.
    looks: list[bool] = field(default_factory=list)

    def __str__(self) -> str:
        return self.failure or f"{self.figure:.2f} {self.case.unit}"

    def play(self, lab: Lab) -> None:
        case = self.case
        roles = {*case.senders, *case.rivals_on * bool(case.rivals)} if self.way == "agent" else ()
        with ExitStack() as stack:
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(dir=isolation.scratch_folder())
            )
            names = [name(self.number, role) for role in sorted(roles)]
            agents = stack.enter_context(running_agents(lab, names, case.agent_flags))
            hosts = Hosts(lab, self.number, self.way, stack, Path(folder), agents)
            for role in ROLES:
                route = f"route add 10.0.{self.number}.0/24 dev eth0 congctl cubic"
                run(*hosts.on(role, "ip", *route.split()))
            try:
                with ExitStack() as hosts.stack:
                    if case.rivals:
                        start_rivals(hosts, case)
                    self.figure = case.measure(hosts)
            except FlowroundError as error:
                self.failure = f"FAILED: {error}"
            time.sleep(REPORTING_S)
            self.sent_bytes = hosts.sent_bytes("a")
        print(f"{self.key}, {self.way}: {self}", file=sys.stderr, flush=True)

    @property
    def large_flows(self) -> int:
        return sum(size >= COUNTED_FROM_BYTES for size in self.recorded)

    @property
    def recorded_share(self) -> float:
        return sum(self.recorded) / max(self.sent_bytes, 1)

    @property
    def is_recorded_once(self) -> bool:
        least, most = self.case.recorded_share
        return least <= self.recorded_share <= most and self.case.flows in (None, self.large_flows)


def start_rivals(hosts: Hosts, case: Case) -> None:
    hosts.start(case.rivals_on, *hosts.python("serve", 5000), port=5000)
    fetch = hosts.python(
        "fetch_again", hosts.ip(case.rivals_on), 5000, case.rival_bytes, case.rivals, RIVALRY_S
    )
    hosts.start("b", *fetch).stdout.readline()


def fabric_for(runs: Sequence[Run], *, openflow: bool) -> Path:
    ports = [
        {
            "host": name(each.number, role),
            "ip": address(each.number, role),
            "capacity": f"{each.case.rate_bps}bit/s",
        }
        for each in runs
        for role in ROLES
    ]
    switch = {"openflow": openflow, "ports": dict(enumerate(ports, start=1))}
    file = isolation.scratch_folder() / "side-by-side.yaml"
    file.write_text(json.dumps({"switches": {"s1": switch}}))
    return file


def look(status: dict[str, Any], runs: Sequence[Run]) -> None:
    """A flow is `waiting` while it is held to its floor, at less than half of its port."""
    for each in runs:
        flows = [flow for flow in status["flows"] if flow["src"] == name(each.number, "a")]
        if states := [flow.get("state") for flow in flows if not flow["observed"]]:
            each.looks.append("waiting" in states)


def play_all(
    cases: Mapping[str, Case],
    *,
    queues: bool,
    at_once: int,
    with_plain: bool = True,
    openflow: bool = False,
    program: str | None = None,
) -> list[Run]:
    """The runs of each case, with plain TCP's first. `program` is another `flowround` command."""
    peer = ["plain"] * with_plain
    pairs = [(key, way) for key, case in cases.items() for way in (*peer, *case.ways)]
    runs = [Run(n, key, cases[key], way) for n, (key, way) in enumerate(pairs, start=1)]
    with tempfile.TemporaryDirectory(dir=isolation.scratch_folder()) as folder:
        recording = Path(folder, "flows.csv")
        flags = [*Setup("agent", queues=queues).flags(), "--record", recording]
        with open_lab(str(fabric_for(runs, openflow=openflow)), control="none", flags=flags) as lab:
            if program:
                lab.controller.program = [program]
            lab.start_controller()
            lab.controller.wait_for_solver()
            favour(lab.controller.process.pid)
            own_cgroup()  # It mounts the cgroups, which two threads must not do at once.
            with ThreadPoolExecutor(at_once) as pool:
                futures = [pool.submit(each.play, lab) for each in runs]
                while wait(futures, timeout=0.7).not_done:
                    look(lab.controller.status(), runs)
            for future in futures:
                future.result()
            lab.controller.stop()
        by_sender = {name(each.number, "a"): each for each in runs}
        for flow in csv.DictReader(recording.read_text().splitlines()):
            if flow["src"] in by_sender:
                by_sender[flow["src"]].recorded.append(int(flow["size"]))
    return runs


def rows_of(runs: Sequence[Run], *, queues: bool) -> Iterator[Row]:
    plain_runs = {each.key: each for each in runs if each.way == "plain"}
    for ours in runs:
        case, plain = ours.case, plain_runs[ours.key]
        if ours is plain:
            continue
        work = f"{ours.key}, {ours.way}, {'eight queues' if queues else 'one queue'}: {case.work}"
        figure = f"{ours}\nheld in {sum(ours.looks)} of {len(ours.looks)} looks"
        is_recorded_once = True
        if ours.way == "agent":
            figure += f"\nrecorded {ours.recorded_share:.2f} of its bytes"
            figure += f", in {ours.large_flows} of {case.flows} flows" * bool(case.flows)
            is_recorded_once = ours.is_recorded_once
        if plain.figure is None:
            yield Row(work, figure, str(plain), "", False)
            continue
        most = case.limit.most(max(plain.figure, case.fair_s))
        baseline = str(plain) + f"\nfair: {case.fair_s:.2f} s" * bool(case.size)
        is_met = ours.figure is not None and ours.figure <= most and is_recorded_once
        yield Row(work, figure, baseline, f"{most:.2f}", is_met)


def read_options(description: str, cases: Mapping[str, Case], at_once: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    add_cases(parser, cases)
    parser.add_argument("--queues", type=int, choices=(1, 8), help="a port; both by default")
    parser.add_argument("--way", choices=("client", "agent"), help="both by default")
    parser.add_argument("--at-once", type=int, default=at_once, help="runs, of three hosts each")
    parser.add_argument("--program", help="the `flowround` command of another release")
    options = parser.parse_args()
    options.cases = {key: cases[key] for key in options.cases or cases}
    options.not_run = []
    for key, case in list(options.cases.items()):
        if case.needs and not find_program(case.needs[0]):
            options.not_run.append(Row(key, f"not run: it needs {case.needs[1]}", "", ""))
            del options.cases[key]
    if options.way:
        chosen = {key: case for key, case in options.cases.items() if options.way in case.ways}
        options.cases = {key: replace(case, ways=[options.way]) for key, case in chosen.items()}
    options.queues = [options.queues == 8] if options.queues else [False, True]
    return options
