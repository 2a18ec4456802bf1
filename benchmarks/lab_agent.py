"""Unmodified programs under `flowround agent`, beside plain TCP. It needs root.

python -m benchmarks.lab_agent [CASE ...] [--seeds 1,2] [--results FILE [--resume]]
"""

import argparse
import hashlib
import json
import math
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import trustme

from benchmarks.lab_comparison import Results, Trial, add_results_options, numbers, setup_named
from benchmarks.lab_relay import nginx, running
from benchmarks.lab_targets import CASES, HERE, Bound, Case, Ratio, case_rows
from benchmarks.table import Row, add_cases, show
from flowround.programs import find_program, run, wait_until
from flowround_lab import isolation
from flowround_lab.agents import AgentProcess, running_agents
from flowround_lab.experiment import run_flows
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import ProcessorWatch
from flowround_scheduler.workloads import Flow

SIZES = (8_000_000, 2_000_000, 12_000_000, 4_000_000, 10_000_000, 6_000_000)
REPEATS = 3
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
FAULT_FLOW_BYTES, FAULT_RATE_BPS, FAULT_AFTER_S = 7_000_000, 20_000_000, 0.35
FULL_PORT_PAIRS = 5
IDLE_CONNECTIONS, IDLE_S = 10_000, 5
# The agent takes its time to report so many small flows.
REPORTING_S = 12

# Each transfer's seconds and checksum, in the order of the files.
Transfers = Callable[[], list[tuple[float, str]]]


def spread(values: Sequence[float]) -> str:
    return f"{median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


# Generated flows

AGENT, QUEUED, JOBS = "lp+agent", "lp+agent+queues", "lp+agent+group"
WEB_SEARCH = [Ratio(AGENT, "cubic", "mean_ms", 0.75), Ratio(QUEUED, "cubic", "mean_ms", 0.70)]
RESTORES = [Ratio(JOBS, "cubic", "group_mean_ms", 0.60)]
GENERATED = {
    "websearch": Case(
        Trial("quarter-gigabit", duration_s=6), WEB_SEARCH, (1, 2, 3, 4, 5), every_seed=True
    ),
    "gigabit": Case(
        Trial("gigabit", duration_s=4),
        [*WEB_SEARCH, Bound(AGENT, "agent_cores", most=0.1, over_seeds="highest")],
        every_seed=True,
    ),
    "restores": Case(CASES["restores"].traffic, RESTORES, every_seed=True),
    "restores-nat": Case(
        replace(CASES["restores"].traffic, behind_nat=True), RESTORES, every_seed=True
    ),
}


def incast(name: str, gap_s: float, limit: float) -> list[Row]:
    """Ten flows of 32 MB go into one port twice. The first time, their service has no history."""
    flows = [
        Flow(f"{wave}-{n}", f"h{n}", "h11", 32_000_000, wave * gap_s)
        for wave in (0, 1)
        for n in range(1, 11)
    ]

    def means_s(kind: str) -> tuple[float, float]:
        setup = replace(setup_named(kind), already_open=True)
        outcomes = run_flows(str(HERE / f"{name}.yaml"), flows, setup).outcomes
        if any(outcome.failure for outcome in outcomes):
            raise RuntimeError(f"{name}: a flow of {kind} did not arrive")
        times_s = [outcome.response_s for outcome in outcomes]
        return mean(times_s[:10]), mean(times_s[10:])

    runs = [(means_s("cubic"), means_s(AGENT)) for _repeat in range(REPEATS)]
    rows = []
    for wave, (history, most) in enumerate((("no history", 1.05), ("a history", limit))):
        ratios = [ours[wave] / plain[wave] for plain, ours in runs]
        peer = f"CUBIC, {spread([plain[wave] for plain, _ in runs])} s"
        work = f"{name}: the mean of ten flows of 32 MB, with {history}"
        rows.append(Row(work, spread(ratios), peer, str(most), median(ratios) <= most))
    return rows


# Real programs


@dataclass
class Rack:
    """Senders, and one receiver, on a Linux bridge with one queue a port."""

    lab: Lab
    senders: list[str]
    agents: dict[str, AgentProcess]
    receiver = "sink"

    def on(self, host: str, *words: object) -> list[str]:
        if host in self.agents:
            return self.agents[host].command(*words)
        return ["nsenter", f"--net=/proc/{self.lab.net[host].pid}/ns/net", *map(str, words)]

    def ip(self, host: str) -> str:
        return str(self.lab.net[host].IP())

    @contextmanager
    def program(self, host: str, *words: object) -> Iterator["subprocess.Popen[str]"]:
        """One of `agent_hosts`."""
        command = self.on(host, sys.executable, "-m", "benchmarks.agent_hosts", *words)
        with running(*command, **PIPES) as process:
            yield process


@contextmanager
def open_rack(count: int, rate_bps: int, *, with_agents: bool) -> Iterator[Rack]:
    senders = [f"h{number}" for number in range(1, count + 1)]
    hosts = [*senders, Rack.receiver]
    ports = {n: {"host": host, "ip": f"10.0.0.{n}"} for n, host in enumerate(hosts, start=1)}
    fabric = isolation.scratch_folder() / "agents.yaml"
    switches = json.dumps({"s1": {"openflow": False, "ports": ports}})
    fabric.write_text(f"capacity: {rate_bps}bit/s\nswitches: {switches}\n")
    with (
        open_lab(str(fabric), control="flowround" if with_agents else "plain") as lab,
        running_agents(lab, hosts if with_agents else []) as agents,
    ):
        if with_agents:
            lab.controller.wait_for_solver()
        for host in hosts:
            route = "route add 10.0.0.0/28 dev eth0 congctl cubic"
            lab.net.run_on(host, "ip", "-batch", "-", lines=[route])
        if silent := lab.net.unreachable((sender, Rack.receiver) for sender in senders):
            raise RuntimeError(f"these hosts do not reach each other: {silent}")
        yield Rack(lab, senders, agents)


def ask(process: "subprocess.Popen[str]") -> None:
    print(file=process.stdin, flush=True)


def hear(process: "subprocess.Popen[str]") -> Any:
    assert process.stdout
    return json.loads(process.stdout.readline())


def checksum(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def fetch_together(
    rack: Rack, files: Sequence[Path], command: Callable[[str, Path, Path], list[object]]
) -> list[tuple[float, str]]:
    """`command` is given a sender's address, its file, and where the copy goes."""
    began_at = time.monotonic()

    def fetch(sender: str, file: Path) -> float:
        run(*rack.on(rack.receiver, *command(rack.ip(sender), file, file.with_suffix(".copy"))))
        return time.monotonic() - began_at

    with ThreadPoolExecutor(len(files)) as pool:
        times_s = list(pool.map(fetch, rack.senders, files))
    checksums = [checksum(file.with_suffix(".copy")) for file in files]
    for file in files:
        file.with_suffix(".copy").unlink()
    return list(zip(times_s, checksums, strict=True))


@contextmanager
def https(rack: Rack, files: Sequence[Path]) -> Iterator[Transfers]:
    folder, authority = files[0].parent, trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert(*map(rack.ip, rack.senders))
    certificate.private_key_and_cert_chain_pem.write_to_path(pem := folder / "server.pem")

    def curl(address: str, file: Path, copy: Path) -> list[object]:
        flags = ["-qsSf", "--noproxy", "*", "--max-time", 60, "--cacert", folder / "ca.pem"]
        return ["curl", *flags, "-o", copy, f"https://{address}/{file.name}"]

    with ExitStack() as stack:
        for sender in rack.senders:
            tls = f"ssl_certificate {pem}; ssl_certificate_key {pem};"
            stack.enter_context(nginx(folder, "443 ssl", tls, on=rack.on(sender)))
        yield lambda: fetch_together(rack, files, curl)


@contextmanager
def rsync(rack: Rack, files: Sequence[Path]) -> Iterator[Transfers]:
    folder = Path(tempfile.mkdtemp(dir=files[0].parent))
    key = folder / "key"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    Path("/run/sshd").mkdir(exist_ok=True)
    (folder / "known").write_text(f"* {key.with_suffix('.pub').read_text()}")
    # The default key exchange would take a third of a second of the cores that carry the packets.
    options = [f"UserKnownHostsFile={folder}/known", "KexAlgorithms=curve25519-sha256"]
    ssh = shlex.join(["ssh", "-F", "none", "-i", str(key), *(f"-o{each}" for each in options)])

    def pull(address: str, file: Path, copy: Path) -> list[object]:
        return ["rsync", "--timeout=60", "-e", ssh, f"{address}:{file}", copy]

    with ExitStack() as stack:
        for sender in rack.senders:
            options = [f"AuthorizedKeysFile={key}.pub", f"PidFile={folder / sender}"]
            options += ["StrictModes=no", "PasswordAuthentication=no", f"SetEnv=HOME={folder}"]
            sshd = [find_program("sshd"), "-D", "-f", os.devnull, "-h", key]
            stack.enter_context(running(*rack.on(sender, *sshd, *(f"-o{o}" for o in options))))
            wait_until((folder / sender).exists, "sshd to listen")
        yield lambda: fetch_together(rack, files, pull)


@contextmanager
def dask(job: str, rack: Rack, files: Sequence[Path]) -> Iterator[Transfers]:
    with ExitStack() as stack:
        address = rack.ip(rack.receiver)
        reducer = stack.enter_context(rack.program(rack.receiver, "dask", job, address, *files))
        hear(reducer)
        for sender in rack.senders:
            worker = [sys.executable, "-m", "distributed.cli.dask_worker", f"{address}:5001"]
            worker += ["--host", rack.ip(sender), "--no-nanny", "--no-dashboard", "--nthreads", "1"]
            worker += ["--local-directory", str(files[0].parent)]
            stack.enter_context(running(*rack.on(sender, *worker), stderr=subprocess.DEVNULL))

        def shuffle() -> list[tuple[float, str]]:
            ask(reducer)
            return [(seconds, digest) for seconds, digest in hear(reducer)]

        yield shuffle


def programs() -> list[Row]:
    cases = {
        "nginx and curl over HTTPS": (https, 0.85),
        "One reducer of a Dask shuffle": (partial(dask, "fetch_partitions"), 1.05),
        "A whole Dask shuffle, and its reverse": (partial(dask, "shuffle_twice"), 1.05),
    }
    rows = []
    if find_program("rsync") and find_program("sshd"):
        cases["rsync over ssh"] = rsync, 1.05
    else:
        rows.append(Row("rsync over ssh", "not run: it needs rsync and sshd", "", ""))
    means_s: dict[tuple[str, bool], list[float]] = {}
    with tempfile.TemporaryDirectory(dir=isolation.scratch_folder()) as folder:
        files = [Path(folder, f"file{size}") for size in SIZES]
        for file, size in zip(files, SIZES, strict=True):
            file.write_bytes(os.urandom(size))
        checksums = list(map(checksum, files))
        for with_agents in (False, True):
            with open_rack(len(files), 100_000_000, with_agents=with_agents) as rack:
                for name, (start, _limit) in cases.items():
                    with start(rack, files) as transfer:
                        results = [transfer() for _repeat in range(REPEATS)]
                    if any([digest for _s, digest in each] != checksums for each in results):
                        raise RuntimeError(f"{name}: a file did not arrive intact")
                    times_s = [[round(seconds, 2) for seconds, _sum in each] for each in results]
                    print(name, "with agents" if with_agents else "plain", times_s, flush=True)
                    means_s[name, with_agents] = list(map(mean, times_s))
    for name, (_start, limit) in cases.items():
        ours, plain = means_s[name, True], means_s[name, False]
        ratio = median(ours) / median(plain)
        work = f"{name}: six files of 2 to 12 MB at 100 Mbit/s, checksums right"
        figure = f"{spread(ours)} s: {ratio:.2f}"
        rows.append(Row(work, figure, f"CUBIC, {spread(plain)} s", str(limit), ratio <= limit))
    return rows


# Faults and cost


def fault_row(victim: str, fault: signal.Signals) -> Row:
    """Two equal flows share a port, so one is held."""
    with open_rack(2, FAULT_RATE_BPS, with_agents=True) as rack, ExitStack() as stack:
        receiver = stack.enter_context(rack.program(rack.receiver, "watch_arrivals", 2))
        hear(receiver)
        words = "send_and_close", rack.ip(rack.receiver), FAULT_FLOW_BYTES
        senders = [stack.enter_context(rack.program(host, *words)) for host in rack.senders]
        hear(receiver)
        for sender in senders:
            ask(sender)
        time.sleep(FAULT_AFTER_S)
        agents = [agent.process for agent in rack.agents.values()]
        for process in agents if victim == "agents" else [rack.lab.controller.process]:
            assert process
            process.send_signal(fault)
        fault_at, arrivals = time.monotonic(), hear(receiver)
    packets = [(at - fault_at, *rest) for at, *rest in arrivals["packets"]]

    def shares(begin_s: float, end_s: float) -> Counter[str]:
        found: Counter[str] = Counter()
        for at, source, size in packets:
            if begin_s <= at < end_s:
                found[source] += size * 8 / FAULT_RATE_BPS / (end_s - begin_s)
        return found

    before, after = shares(-0.15, 0), shares(2.5, 3)
    waiting = min(map(rack.ip, rack.senders), key=before.__getitem__)
    freed_s = next(
        (
            tenth / 10
            for tenth in range(1, 31)
            if shares(tenth / 10 - 0.1, tenth / 10)[waiting] > 0.1
        ),
        math.inf,
    )
    whole = arrivals["sizes"] == [FAULT_FLOW_BYTES] * 2
    # Two plain flows seldom share evenly, so the flow that waited is held to a quarter of the port.
    is_plain = before[waiting] < 0.1 and after.total() >= 0.9 and after[waiting] >= 0.25
    return Row(
        f"The {victim} {'killed' if fault == signal.SIGKILL else 'frozen'} while a flow waits",
        f"it sends again after {freed_s:.1f} s. By 3 s it has {after[waiting]:.0%} of the "
        f"port, and both {after.total():.0%}. {'Both complete' if whole else 'ONE FAILED'}",
        f"before: {before[waiting]:.0%}",
        "3 s",
        whole and is_plain,
    )


def faults() -> list[Row]:
    kinds = signal.SIGKILL, signal.SIGSTOP
    return [fault_row(victim, fault) for victim in ("agents", "controller") for fault in kinds]


def idle() -> list[Row]:
    with open_rack(1, 1_000_000_000, with_agents=True) as rack, ExitStack() as stack:
        process = Path(f"/proc/{rack.agents['h1'].process.pid}")

        def resident_mb() -> float:
            return (
                int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
            )

        def busy_s() -> float:
            threads = process.glob("task/*/schedstat")
            return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

        memory_mb = [resident_mb()]
        hear(stack.enter_context(rack.program(rack.receiver, "hold_connections")))
        words = "open_connections", rack.ip(rack.receiver), IDLE_CONNECTIONS
        sender = stack.enter_context(rack.program("h1", *words))
        for _round in range(3):
            ask(sender)
            hear(sender)
            time.sleep(1)
            memory_mb.append(resident_mb())
        time.sleep(REPORTING_S)
        began_s = busy_s()
        time.sleep(IDLE_S)
        cores = (busy_s() - began_s) / IDLE_S
    return [
        Row(
            f"{IDLE_CONNECTIONS:,} idle connections", f"{cores:.4f} cores", "", "0.01", cores < 0.01
        ),
        Row(
            "The agent's memory, each time that all of them have sent",
            f"{', '.join(f'{each:.1f}' for each in memory_mb[1:])} MB",
            f"with none, {memory_mb[0]:.1f} MB",
            "10 MB more",
            max(memory_mb) < memory_mb[0] + 10,
        ),
    ]


def full_port() -> list[Row]:
    """The agent's own process leaves out its program's work, which the kernel does for each
    packet. So this compares the whole machine's work, with the sender under the agent and not."""
    cores: dict[bool, list[float]] = {True: [], False: []}
    own_cores, rates_bps = [], []
    with open_rack(1, 1_000_000_000, with_agents=True) as rack:
        outside, controller = replace(rack, agents={}), rack.lab.controller.process
        assert controller
        server = outside.on(rack.receiver, "iperf3", "--server", "--forceflush")
        with running(*server, stdout=subprocess.PIPE) as listening:
            assert listening.stdout
            listening.stdout.readline()
            for watched in (False, True) * FULL_PORT_PAIRS:
                machine = ProcessorWatch(controller.pid)
                agent = ProcessorWatch(rack.agents["h1"].process.pid)
                words = "iperf3", "--json", "--time", 2, "--client", rack.ip(rack.receiver)
                result = json.loads(run(*(rack if watched else outside).on("h1", *words)))
                use = machine.use()
                cores[watched].append(use.busy_share * (os.cpu_count() or 1) - use.process_cores)
                if watched:
                    own_cores.append(agent.use().process_cores)
                    rates_bps.append(result["end"]["sum_received"]["bits_per_second"])
    added = [ours - plain for ours, plain in zip(cores[True], cores[False], strict=True)]
    return [
        Row(
            f"What the agent adds to the machine's work, at {median(rates_bps) / 1e6:.0f} Mbit/s",
            f"{spread(added)} cores, of which {median(own_cores):.3f} in its process",
            f"without it, {spread(cores[False])} cores",
            "0.1",
            median(added) <= 0.1,
        )
    ]


OTHERS: dict[str, Callable[[], list[Row]]] = {
    "incast-1g": partial(incast, "incast-1g", 3.5, 0.70),
    "incast-10g": partial(incast, "incast-10g", 1, 0.88),
    "programs": programs,
    "faults": faults,
    "full-port": full_port,
    "idle": idle,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_cases(parser, GENERATED | OTHERS)
    parser.add_argument("--seeds", type=numbers, help="with commas; each case has its own")
    add_results_options(parser)
    options = parser.parse_args()
    isolation.enter()
    results = Results(options.results)

    def rows() -> Iterator[Row]:
        for name in options.cases or GENERATED | OTHERS:
            if name in OTHERS:
                yield from OTHERS[name]()
                continue
            case = replace(GENERATED[name], seeds=options.seeds or GENERATED[name].seeds)
            for row in case_rows(case, results, resume=options.resume):
                yield replace(row, work=f"{name}: {row.work}")

    show(rows())


if __name__ == "__main__":
    main()
