"""Unmodified nginx, curl and wrk in the lab, through `flowround relay` and directly.

`lab_relay https` takes only the fetches over HTTPS.
"""

import hashlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

import numpy as np
import trustme

from benchmarks.table import Row, show
from flowround.programs import wait_until
from flowround_lab import isolation
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import ProcessorWatch, favour
from flowround_scheduler.workloads import load_distribution

SERVERS, CLIENTS = ("h1", "h2", "h3"), ("h4", "h5", "h6")
# Each fetch starts a curl, and with TLS that costs so much more that two cores carry fewer hosts.
PAIRS = {"http": 3, "https": 2}
RATE_BPS = 200_000_000
LOAD = 0.6
DURATION_S = 15
SEEDS = (1, 2, 3)
NGINX_PORT, RELAY_PORT, TLS_PORT = 8080, 8081, 8443
FAST_BPS = 10_000_000_000
LARGE_BYTES = 2 * 10**9
MOST_RATIO = {"http": 0.75, "https": 0.80}
LEAST_SHARE_OF_DIRECT, MOST_TIMES_DIRECT = 0.5, 5
NGINX_CONFIG = """\
daemon off;
master_process off;
user root;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    sendfile on;
    keepalive_requests 1000000;
    client_max_body_size 0;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server {{ listen {listen}; root {root}; {more} }}
}}
"""


@dataclass(frozen=True)
class Fetch:
    at_s: float
    server: str
    client: str
    file: Path


@contextmanager
def running(*command: object, **options: object) -> Iterator["subprocess.Popen[str]"]:
    words = list(map(str, command))
    with subprocess.Popen(words, text=True, **options) as process:  # type: ignore[call-overload]
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def nginx(root: Path, listen: str, more: str = "", on: Sequence[object] = ()) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "nginx.conf")
        config.write_text(NGINX_CONFIG.format(listen=listen, root=root, more=more))
        search_path = {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
        with running(*on, "nginx", "-p", folder, "-c", config, "-e", "stderr", env=search_path):
            wait_until(Path(folder, "nginx.pid").exists, "nginx to listen")
            yield


def on(lab: Lab, host: str) -> list[str]:
    return ["mnexec", "-a", str(lab.net[host].pid)]


@contextmanager
def relay(lab: Lab, host: str, *flags: object) -> Iterator["subprocess.Popen[str]"]:
    """Beside the host's nginx. Any warning is an error, since it means flows went undeclared."""
    ends = ["--listen", f"{lab.net[host].IP()}:{RELAY_PORT}", "--to", f"127.0.0.1:{NGINX_PORT}"]
    if "--proxy-protocol" not in flags:
        ends.append("--hide-clients")
    command = [*on(lab, host), sys.executable, "-m", "flowround", "relay", *ends, *flags]
    with running(*command, stderr=subprocess.PIPE) as process:
        assert process.stderr
        if not (line := process.stderr.readline()).startswith("Relaying"):
            raise RuntimeError(f"the relay on {host} said: {line}")
        yield process
        process.terminate()
        if warnings := process.stderr.read():
            raise RuntimeError(f"the relay on {host} said: {warnings}")


@contextmanager
def serving_lab(
    root: Path,
    servers: Sequence[str],
    clients: Sequence[str],
    rate_bps: int,
    *,
    relayed: bool,
    scheme: str = "http",
) -> Iterator[tuple[Lab, list[int]]]:
    """The lab, and its relays' process ids. Without relays it has no controller either."""
    hosts = enumerate((*servers, *clients), start=1)
    ports = ", ".join(f"{number}: {{host: {host}, ip: 10.0.0.{number}}}" for number, host in hosts)
    fabric = root / "fabric.yaml"
    fabric.write_text(
        f"capacity: {rate_bps}bit/s\nswitches: {{s1: {{dpid: 1, ports: {{{ports}}}}}}}"
    )
    with ExitStack() as stack:
        lab = stack.enter_context(
            open_lab(str(fabric), control="flowround" if relayed else "plain")
        )
        if lab.controller.process:
            lab.controller.wait_for_solver()
            favour(lab.controller.process.pid)
        listen, more, flags = str(NGINX_PORT), "", []
        if scheme == "https":
            listen, more, flags = https_settings(root, [lab.net[each].IP() for each in servers])
        for server in servers:
            routes = [f"route add {lab.net[each].IP()} dev eth0 congctl cubic" for each in clients]
            lab.net.run_on(server, "ip", "-batch", "-", lines=routes)
            stack.enter_context(nginx(root, listen, more, on=on(lab, server)))
        if silent := lab.net.unreachable((s, c) for s in servers for c in clients):
            raise RuntimeError(f"these hosts do not reach each other: {silent}")
        yield lab, [stack.enter_context(relay(lab, h, *flags)).pid for h in servers if relayed]


def https_settings(root: Path, addresses: Sequence[str]) -> tuple[str, str, list[str]]:
    """nginx's port and settings, and the relay's flags. Both offer TLS 1.3 with one certificate."""
    authority, cert = trustme.CA(), root / "cert.pem"
    authority.cert_pem.write_to_path(root / "ca.pem")
    authority.issue_cert(*addresses).private_key_and_cert_chain_pem.write_to_path(cert)
    (root / "access.log").write_text("")
    more = f"""listen {TLS_PORT} ssl; ssl_protocols TLSv1.3;
        ssl_certificate {cert}; ssl_certificate_key {cert}; access_log {root}/access.log;
        set_real_ip_from 127.0.0.1; real_ip_header proxy_protocol;"""
    return f"{NGINX_PORT} proxy_protocol", more, ["--tls-cert", str(cert), "--proxy-protocol"]


def url(lab: Lab, server: str, name: str, *, relayed: bool, scheme: str = "http") -> str:
    port = RELAY_PORT if relayed else TLS_PORT if scheme == "https" else NGINX_PORT
    return f"{scheme}://{lab.net[server].IP()}:{port}/{name}"


def curl(source: str, output: Path | str) -> list[str]:
    """It prints its own time in seconds, from before it connects until the last byte."""
    flags = ["-qsSf", "--noproxy", "*", "--max-time", "60", "-w", "%{time_total}"]
    return ["curl", *flags, "-o", str(output), source]


def make_fetches(
    root: Path, seed: int, servers: Sequence[str], clients: Sequence[str]
) -> list[Fetch]:
    """Poisson arrivals that load each server's and each client's port alike, a file for each."""
    random, sizes = np.random.default_rng(seed), load_distribution("websearch")
    count = round(LOAD * len(servers) * RATE_BPS / 8 * DURATION_S / sizes.mean)
    fetches = []
    times = np.sort(random.uniform(0, DURATION_S, count))
    for number, (at_s, size) in enumerate(zip(times, sizes.sample(random, count), strict=True)):
        (file := root / f"{seed}-{number}").write_bytes(random.bytes(int(size)))
        fetches.append(Fetch(at_s, str(random.choice(servers)), str(random.choice(clients)), file))
    return fetches


def fetch_times_ms(
    lab: Lab, fetches: Sequence[Fetch], *, relayed: bool, scheme: str
) -> list[float]:
    with (
        tempfile.TemporaryDirectory(dir=isolation.scratch_folder()) as folder,
        ExitStack() as stack,
    ):
        began_at, clients, watch = time.monotonic(), [], ProcessorWatch()
        for fetch in fetches:
            time.sleep(max(0, began_at + fetch.at_s - time.monotonic()))
            source = url(lab, fetch.server, fetch.file.name, relayed=relayed, scheme=scheme)
            command = [*on(lab, fetch.client), *curl(source, Path(folder, fetch.file.name))]
            command += ["--cacert", str(fetch.file.with_name("ca.pem"))] * (scheme == "https")
            clients.append(stack.enter_context(running(*command, stdout=subprocess.PIPE)))
        times_ms = [1000 * float(client.communicate()[0]) for client in clients]
        use = watch.use()
        print(
            f"{scheme} {'relayed' if relayed else 'direct'}: {mean(times_ms):.0f} ms, "
            f"machine {use.busy_share:.0%} busy and {use.stolen_share:.0%} stolen",
            flush=True,
        )
        for fetch, client in zip(fetches, clients, strict=True):
            if client.returncode or sha256(Path(folder, fetch.file.name)) != sha256(fetch.file):
                raise RuntimeError(f"{fetch} did not arrive intact")
    return times_ms


def sha256(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


def check_logged_addresses(lab: Lab, root: Path, fetches: Sequence[Fetch]) -> None:
    lines = (line.split() for line in (root / "access.log").read_text().splitlines())
    expected = [(lab.net[fetch.client].IP(), f"/{fetch.file.name}") for fetch in fetches]
    if sorted((words[0], words[6]) for words in lines) != sorted(expected):
        raise RuntimeError("nginx did not log each fetch with its client's own address")


def fetch_row(root: Path, scheme: str) -> Row:
    servers, clients = SERVERS[: PAIRS[scheme]], CLIENTS[: PAIRS[scheme]]
    workloads = [make_fetches(root, seed, servers, clients) for seed in SEEDS]
    fetches = [fetch for each in workloads for fetch in each]

    def means_ms(*, relayed: bool) -> list[float]:
        serving = serving_lab(root, servers, clients, RATE_BPS, relayed=relayed, scheme=scheme)
        with serving as (lab, _):
            times = [fetch_times_ms(lab, w, relayed=relayed, scheme=scheme) for w in workloads]
            if scheme == "https":
                check_logged_addresses(lab, root, fetches)
        return list(map(mean, times))

    direct, ours = means_ms(relayed=False), means_ms(relayed=True)
    ratios = [one / other for one, other in zip(ours, direct, strict=True)]
    return Row(
        f"{len(fetches):,} {scheme.upper()} fetches of web-search sizes from {len(servers)} nginx "
        f"servers, {RATE_BPS / 1e6:.0f} Mbit/s, load {LOAD}: mean time for each seed",
        f"{listed(ours, 0)} ms: {listed(ratios, 2)} of the baseline, median {median(ratios):.2f}",
        f"direct with CUBIC, {listed(direct, 0)} ms",
        f"{MOST_RATIO[scheme]:.2f}",
        median(ratios) <= MOST_RATIO[scheme],
    )


def listed(numbers: Sequence[float], decimals: int) -> str:
    return ", ".join(f"{number:.{decimals}f}" for number in numbers)


def bulk_gbps(lab: Lab, *, relayed: bool) -> float:
    command = curl(url(lab, "h1", "large", relayed=relayed), os.devnull)
    return 8 * LARGE_BYTES / float(lab.net.run_on("h2", *command)) / 1e9


def median_latency_ms(lab: Lab, connection: str, *, relayed: bool) -> float:
    flags = ["-t1", "-c1", "-d2s", "--latency", "-H", f"Connection: {connection}"]
    report = lab.net.run_on("h2", "wrk", *flags, url(lab, "h1", "small", relayed=relayed))
    found = re.search(r"50% +([0-9.]+)(us|ms)", report)
    if not found or "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"wrk met errors: {report}")
    return float(found[1]) / (1000 if found[2] == "us" else 1)


def cost_rows(root: Path) -> list[Row]:
    (root / "small").write_bytes(bytes(1000))
    (root / "large").write_bytes(b"")
    os.truncate(root / "large", LARGE_BYTES)
    with serving_lab(root, ["h1"], ["h2"], FAST_BPS, relayed=True) as (lab, [relay_pid]):
        bulk_gbps(lab, relayed=False)  # This brings the file into memory.
        direct_gbps = bulk_gbps(lab, relayed=False)
        watch = ProcessorWatch(relay_pid)
        gbps, cores = bulk_gbps(lab, relayed=True), watch.use().process_cores
        rows = [
            Row(
                f"One fetch of 2 GB, {FAST_BPS / 1e9:.0f} Gbit/s ports",
                f"{gbps:.1f} Gbit/s, with the relay on {cores:.2f} of a core",
                f"direct, {direct_gbps:.1f} Gbit/s",
                f"{LEAST_SHARE_OF_DIRECT} of the baseline",
                gbps >= LEAST_SHARE_OF_DIRECT * direct_gbps,
            )
        ]
        for connection, which in (("keep-alive", "an open"), ("close", "a new")):
            direct, ours = (median_latency_ms(lab, connection, relayed=r) for r in (False, True))
            rows.append(
                Row(
                    f"A fetch of 1 kB on {which} connection, median",
                    f"{ours:.2f} ms, which adds {ours - direct:.2f} ms",
                    f"direct, {direct:.2f} ms",
                    f"{MOST_TIMES_DIRECT} times the baseline",
                    ours <= MOST_TIMES_DIRECT * direct,
                )
            )
    return rows


def measure() -> list[Row]:
    isolation.enter()
    with tempfile.TemporaryDirectory(dir=isolation.scratch_folder()) as folder:
        root = Path(folder)
        plain = [] if sys.argv[1:] == ["https"] else [*cost_rows(root), fetch_row(root, "http")]
        return [*plain, fetch_row(root, "https")]


if __name__ == "__main__":
    show(measure())
