"""Services with real programs, under a Linux bridge with one queue a port.

It needs root, PostgreSQL, and rclone 1.65 or newer, which conda-forge has.
"""

import argparse
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import mean, median

from benchmarks.table import Row, add_cases, show
from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES, WIRE_OVERHEAD_BYTES
from flowround.programs import end, python_module, run, wait_until
from flowround_lab import isolation
from flowround_lab.agents import running_agents
from flowround_lab.lab import open_lab

MB = 10**6
MODEL_SIZES = (140 * MB, 170 * MB, 200 * MB, 240 * MB)
CAP_BPS, DATABASE_BPS, WINDOW_S = 200 * MB, 250 * MB, 4

# For each line of its input, it waits, loads a model, and prints how long that took.
LOADER = """
import sys, time, boto3, botocore.config
class Discard:
    seekable = lambda self: True
    seek = write = lambda self, *_: None
s3 = boto3.client(
    "s3", endpoint_url="http://10.0.0.1:8333", aws_access_key_id="lab", aws_secret_access_key="lab",
    region_name="lab", config=botocore.config.Config(proxies={}))
for line in sys.stdin:
    wait_s, name = line.split()
    time.sleep(float(wait_s))
    began = time.monotonic()
    s3.download_fileobj("models", name, Discard())
    print(time.monotonic() - began, flush=True)
"""
# For each line of its input, it prints how much it has received.
SINK = """
import socket, sys, threading
totals, listener = [], socket.create_server(("", 9000))
def serve(place):
    space = bytearray(1 << 20)
    while True:
        with listener.accept()[0] as sock:
            while size := sock.recv_into(space, 0, socket.MSG_TRUNC):
                totals[place] += size
for place in range(8):
    totals.append(0)
    threading.Thread(target=serve, args=(place,), daemon=True).start()
for _ in sys.stdin:
    print(sum(totals), flush=True)
"""
# It sends one transfer after another, each on a new connection, at most at the given pace.
SOURCE = """
import random, socket, sys, time
to, (least, most, pace, seed) = sys.argv[1], map(float, sys.argv[2:])
draw, piece, due = random.Random(seed), bytes(32_768 if pace else 100_000), time.monotonic()
while True:
    with socket.create_connection((to, 9000)) as sock:
        for _ in range(round(draw.uniform(least, most) / len(piece))):
            sock.sendall(piece)
            if pace:
                due = max(due + len(piece) / pace, time.monotonic() - 0.01)
                time.sleep(max(0, due - time.monotonic()))
        sock.shutdown(socket.SHUT_WR)
        sock.recv(1)
"""


class Rack:
    """Six hosts with CUBIC. They have agents and a controller only within `scheduled`."""

    def __init__(self, stack: ExitStack, rate_bps: int) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        self.folder.chmod(0o777)
        self._file, self._agents = self.folder / "fabric.yaml", {}
        ports = ", ".join(f"{n}: {{host: h{n}, ip: 10.0.0.{n}}}" for n in range(1, 7))
        switch = f"{{openflow: false, ports: {{{ports}}}}}"
        self._layout = f"capacity: {rate_bps}bit/s\nswitches:\n  s1: {switch}\n"
        self._file.write_text(self._layout)
        self.lab = stack.enter_context(open_lab(str(self._file), control="none"))
        self.hosts = [host.name for host in self.lab.net.hosts]
        for host in self.hosts:
            route = "route add 10.0.0.0/28 dev eth0 congctl cubic"
            self.lab.net.run_on(host, "ip", "-batch", "-", lines=[route])

    @contextmanager
    def scheduled(self, service: str, *flags: object) -> Iterator[None]:
        self._file.write_text(f"{self._layout}services:\n  {service}\n")
        self.lab.controller.flags = list(flags)
        self.lab.start_controller()
        with running_agents(self.lab, self.hosts) as self._agents:
            self.lab.controller.wait_for_solver()
            yield
            time.sleep(0.7)  # The agents report the last flows.
            self.lab.controller.stop()
        self._agents = {}

    def command(self, host: str, *words: object) -> list[str]:
        if self._agents:
            return self._agents[host].command(*words)
        return ["nsenter", f"--net=/proc/{self.lab.net[host].pid}/ns/net", *map(str, words)]

    def start(self, stack: ExitStack, host: str, *words: object) -> subprocess.Popen:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        environment = {**os.environ, "AWS_EC2_METADATA_DISABLED": "true"}
        process = subprocess.Popen(self.command(host, *words), env=environment, **pipes)
        stack.callback(end, process)
        return process

    def wait_for(self, host: str, port: int) -> None:
        def listens() -> str:
            return self.lab.net.run_on(host, "ss", "-Hltn", f"sport = {port}")

        wait_until(listens, f"port {port} of {host}", every_s=0.1)

    def sent_bytes(self, host: str) -> int:
        """As the wire counts them."""
        shown = self.lab.net.run_on(host, "ip", "-json", "-stats", "link", "show", "eth0")
        sent = json.loads(shown)[0]["stats64"]["tx"]
        return sent["bytes"] + WIRE_OVERHEAD_BYTES * sent["packets"]

    @contextmanager
    def bulk(self, pairs: Sequence[tuple[str, str]], *how: float) -> Iterator[Callable[[], int]]:
        """Transfers between these hosts. It gives a way to read how many bytes have arrived."""
        with ExitStack() as stack:
            sinks = [
                self.start(stack, dst, sys.executable, "-c", SINK)
                for dst in {*dict(pairs).values()}
            ]
            for place, (src, dst) in enumerate(pairs):
                self.wait_for(dst, 9000)
                words = self.lab.net[dst].IP(), *how[:-1], 10 * how[-1] + place
                self.start(stack, src, sys.executable, "-c", SOURCE, *words)
            time.sleep(1)
            yield lambda: sum(int(ask(sink, "")) for sink in sinks)


def ask(process: subprocess.Popen, line: str) -> str:
    print(line, file=process.stdin)
    return process.stdout.readline()


def listed(values: Sequence[float], digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def load_models(rack: Rack, seeds: Sequence[int]) -> list[float]:
    """For each seed, the mean time of four loads that begin within a second."""
    (bucket := rack.folder / "s3/models").mkdir(parents=True, exist_ok=True)
    for size in (*MODEL_SIZES, 1):
        with (bucket / str(size)).open("wb") as model:
            model.truncate(size)
    means = []
    with ExitStack() as stack:
        serve = "serve s3 --addr 10.0.0.1:8333 --auth-key lab,lab --etag-hash= --config= -q"
        rack.start(stack, "h1", "rclone", *serve.split(), bucket.parent)
        clients = [rack.start(stack, h, sys.executable, "-c", LOADER) for h in rack.hosts[1:5]]
        rack.wait_for("h1", 8333)
        for client in clients:
            ask(client, "0 1")
        for seed in seeds:
            draw = random.Random(seed)
            for client in clients:
                print(draw.random(), draw.choice(MODEL_SIZES), file=client.stdin)
            means.append(mean(float(client.stdout.readline()) for client in clients))
            time.sleep(0.5)
    return means


def models(seeds: Sequence[int], *, jobs: bool = True) -> Iterator[Row]:
    if not shutil.which("rclone") or "--auth-key" not in subprocess.getoutput("rclone serve s3 -h"):
        yield Row("Model loads", "not run: it needs rclone 1.65 or newer", "", "")
        return
    service = f"models: {{ports: [8333], jobs: {jobs}}}"
    with ExitStack() as stack:
        rack = Rack(stack, 10**9)
        plain, recording = load_models(rack, seeds), rack.folder / "flows.csv"
        with rack.scheduled(service, "--watch-only", "--record", recording):
            load_models(rack, seeds)
        report = json.loads(run(*python_module("flowround"), "report", recording, "--json"))
        with rack.scheduled(service):
            first, *ours = load_models(rack, [seeds[0], *seeds])
    ratios = [one / other for one, other in zip(ours, plain, strict=True)]
    yield Row(
        f"Four overlapping model loads, boto3 from rclone at 1 Gbit/s, `jobs: {jobs}`: mean time",
        f"{listed(ours)} s: {listed(ratios)} of CUBIC's. With no history {first / plain[0]:.2f}",
        f"CUBIC, {listed(plain)} s",
        "0.80" if jobs else "",
        median(ratios) <= 0.8 if jobs else None,
    )
    gain, low, high = (
        1 - sum(ours) / sum(plain),
        report["watch"]["gain_low"],
        report["watch"]["gain_high"],
    )
    yield Row(
        "The same: the measured gain, beside what `report` predicted from watching",
        f"{gain:.0%}",
        f"{low:.0%} to {high:.0%}",
        "within it",
        low <= gain <= high,
    )


@contextmanager
def postgres(rack: Rack) -> Iterator[Callable[..., list[str]]]:
    """A primary on h2 with a synchronous standby on h3. It gives a way to run pgbench on h1."""
    programs, top = (
        Path(run("pg_config", "--bindir").strip()),
        Path(tempfile.mkdtemp(dir=rack.folder)),
    )
    shutil.chown(top, "nobody")

    def words(program: str, *arguments: object) -> list[object]:
        return ["setpriv", "--reuid=nobody", "env", "-C", top, programs / program, *arguments]

    def serve(host: str, name: str, *settings: str) -> None:
        flags = "-h", "*", "-k", "", "--fsync=off", "--log_min_messages=panic", *settings
        server = rack.start(stack, host, *words("postgres", "-D", name, *flags))
        stack.callback(server.wait)
        stack.callback(server.send_signal, signal.SIGQUIT)
        ready = rack.command(host, *words("pg_isready", "-qh", "127.0.0.1"))
        wait_until(lambda: not subprocess.call(ready), f"the {name}", every_s=0.1)

    def pgbench(*arguments: object) -> list[str]:
        return rack.command("h1", *words("pgbench", "-h", "10.0.0.2", *arguments, "postgres"))

    with ExitStack() as stack:
        run(*words("initdb", "--no-sync", "--auth=trust", "primary"))
        with (top / "primary/pg_hba.conf").open("a") as admitted:
            admitted.write(
                "host all all 10.0.0.0/28 trust\nhost replication all 10.0.0.0/28 trust\n"
            )
        serve("h2", "primary", "--synchronous_standby_names=*")
        run(
            *rack.command(
                "h3", *words("pg_basebackup", "-h", "10.0.0.2", "-NRD", "standby", "-cfast")
            )
        )
        serve("h3", "standby")
        run(*pgbench("--initialize", "--init-steps=dtGp", "--scale=2"))
        yield pgbench


def query_beside_bulk(rack: Rack, seeds: Sequence[int]) -> list[tuple[float, float]]:
    """For each seed, pgbench's median latency in ms, and the bulk's share of what it leaves."""
    results = []
    with postgres(rack) as pgbench:
        for seed in seeds:
            with rack.bulk(
                [("h4", "h2"), ("h5", "h2"), ("h6", "h2")], 2 * MB, 20 * MB, 0, seed
            ) as arrived:

                def totals() -> tuple[float, int, int]:
                    return (
                        time.monotonic(),
                        arrived(),
                        rack.sent_bytes("h1") + rack.sent_bytes("h3"),
                    )

                before, log = totals(), rack.folder / f"pgbench-{time.time_ns()}"
                run(
                    *pgbench(
                        "-nlc2", f"-T{WINDOW_S}", f"--log-prefix={log}", f"--random-seed={seed}"
                    )
                )
                span_s, bulk, database = (b - a for a, b in zip(before, totals(), strict=True))
            lines = next(rack.folder.glob(f"{log.name}.*")).read_text().splitlines()
            left = (DATABASE_BPS / 8 * span_s - database) * SEGMENT_BYTES / WIRE_BYTES
            results.append((median(int(line.split()[2]) for line in lines) / 1000, bulk / left))
    return results


def database(seeds: Sequence[int]) -> Iterator[Row]:
    if not shutil.which("pg_config"):
        yield Row("A protected database", "not run: it needs PostgreSQL", "", "")
        return
    with ExitStack() as stack:
        rack = Rack(stack, DATABASE_BPS)
        plain_ms, plain_shares = zip(*query_beside_bulk(rack, seeds), strict=True)
        with rack.scheduled("database: {ports: [5432], protect: true}"):
            ours_ms, shares = zip(*query_beside_bulk(rack, seeds), strict=True)
    ratios = [one / other for one, other in zip(ours_ms, plain_ms, strict=True)]
    yield Row(
        "PostgreSQL with a synchronous standby, protected, as three senders fill the primary's "
        "port of 250 Mbit/s: pgbench's median latency",
        f"{listed(ours_ms, 1)} ms: {listed(ratios)} of the baseline",
        f"CUBIC, {listed(plain_ms, 1)} ms",
        "0.30",
        median(ratios) <= 0.3,
    )
    yield Row(
        "The same: the senders' share of what the database leaves",
        listed(shares),
        f"CUBIC, {listed(plain_shares)}",
        "0.85",
        median(shares) >= 0.85,
    )


def cap(seeds: Sequence[int]) -> Iterator[Row]:
    three = [("h1", "h4"), ("h2", "h5"), ("h3", "h6")]
    kinds = {
        "three hosts with transfers of 5 to 50 MB": (three, 5 * MB, 50 * MB, 0),
        "one such host": (three[:1], 5 * MB, 50 * MB, 0),
        "three hosts with transfers of 100 to 300 kB": (three, 100_000, 300_000, 0),
        "three hosts that each stream 120 Mbit/s": (three, 10**10, 10**10, 15 * MB),
    }
    with ExitStack() as stack:
        rack = Rack(stack, 10**9)
        stack.enter_context(rack.scheduled(f"backup: {{ports: [9000], cap: {CAP_BPS}bit/s}}"))
        for kind, how in kinds.items():
            shares = []
            for seed in seeds:
                with rack.bulk(*how, seed) as arrived:
                    began_at, before = time.monotonic(), arrived()
                    time.sleep(WINDOW_S)
                    shares.append(
                        8 * (arrived() - before) / (time.monotonic() - began_at) / CAP_BPS
                    )
            work = f"A cap of 200 Mbit/s on ports of 1 Gbit/s, {kind}: the total over the cap"
            yield Row(work, listed(shares, 3), "", "0.95 to 1.05", abs(median(shares) - 1) <= 0.05)


CASES = {"models": models, "ranges": partial(models, jobs=False), "database": database, "cap": cap}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_cases(parser, CASES)
    parser.add_argument("--seeds", default="1,2,3")
    options = parser.parse_args()
    isolation.enter()
    seeds = list(map(int, options.seeds.split(",")))
    show(row for case in options.cases or CASES for row in CASES[case](seeds))


if __name__ == "__main__":
    main()
