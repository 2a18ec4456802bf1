"""Unmodified programs in the lab: `curl` fetches a small file while `iperf3` fills its port."""

import os
import re
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

from benchmarks.lab_relay import curl
from benchmarks.table import Row, show
from flowround.programs import wait_until
from flowround_lab import isolation
from flowround_lab.lab import Lab, open_lab

FABRIC = """
capacity: 20Mbit/s
observe: true
switches:
  s1: {dpid: 1, ports: {1: {host: h1}, 2: {host: h2}, 3: {host: h3}}}
"""
PAGE_BYTES = 10_000
FETCHES = 15
FETCH_EVERY_S = 0.2
MOST_FETCH_RATIO = 0.5
LEAST_BULK_RATIO = 0.9


def bulk_bytes(lab: Lab) -> int:
    sockets = lab.net.run_on("h3", "ss", "-Htin", "sport = 5201")
    return sum(map(int, re.findall(r"bytes_received:(\d+)", sockets)))


def fetch_s(lab: Lab) -> float:
    url = f"{lab.net['h1'].IP()}/page"
    took_s = float(lab.net.run_on("h3", *curl(url, os.devnull)))
    time.sleep(max(0, FETCH_EVERY_S - took_s))
    return took_s


def fetch_beside_a_full_port(folder: Path, *, observed: bool) -> tuple[float, float]:
    """The mean seconds that curl takes, and the bits a second that iperf3 gets meanwhile."""
    with open_lab(folder / "fabric.yaml", control="flowround" if observed else "plain") as lab:
        if unreachable := lab.net.unreachable():
            raise RuntimeError(f"These hosts cannot reach each other: {unreachable}")
        web_server = [sys.executable, "-m", "http.server", "-d", str(folder)]
        lab.net["h1"].popen([*web_server, "-b", lab.net["h1"].IP(), "80"])
        lab.net["h3"].popen(["iperf3", "-s", "-1"])
        wait_until(lambda: lab.net.run_on("h1", "ss", "-Hltn"), "the web server")
        wait_until(lambda: lab.net.run_on("h3", "ss", "-Hltn"), "the iperf3 server")
        lab.net["h2"].popen(["iperf3", "-c", lab.net["h3"].IP(), "-t20", "-C", "cubic"])
        wait_until(lambda: bulk_bytes(lab) > 2_000_000, "iperf3 to fill the port")
        began, before = time.monotonic(), bulk_bytes(lab)
        mean_s = mean(fetch_s(lab) for _ in range(FETCHES))
        return mean_s, (bulk_bytes(lab) - before) * 8 / (time.monotonic() - began)


def measure() -> list[Row]:
    isolation.enter()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "fabric.yaml").write_text(FABRIC)
        (folder / "page").write_bytes(bytes(PAGE_BYTES))
        plain_s, plain_bps = fetch_beside_a_full_port(folder, observed=False)
        ours_s, ours_bps = fetch_beside_a_full_port(folder, observed=True)
    return [
        Row(
            f"curl fetches {PAGE_BYTES // 1000} kB through a full port, mean of {FETCHES}",
            f"{ours_s * 1000:.1f} ms, with priority queues",
            f"plain CUBIC with one queue, {plain_s * 1000:.1f} ms",
            f"{MOST_FETCH_RATIO} of the baseline",
            ours_s <= MOST_FETCH_RATIO * plain_s,
        ),
        Row(
            "The rate of iperf3 meanwhile",
            f"{ours_bps / 1e6:.1f} Mbit/s",
            f"plain CUBIC, {plain_bps / 1e6:.1f} Mbit/s",
            f"at least {LEAST_BULK_RATIO} of the baseline",
            ours_bps >= LEAST_BULK_RATIO * plain_bps,
        ),
    ]


if __name__ == "__main__":
    show(measure())
