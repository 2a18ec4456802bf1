"""`flowround simulate` on long traces: generated web-search flows, and the public coflow trace.

That trace is FB2010-1Hr-150-0.txt from github.com/coflow/coflow-benchmark. Put it in the folder
`coflow` under the one that FLOWROUND_DATA names.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.table import Row, show

FLOWROUND = [sys.executable, "-m", "flowround"]
COFLOW_TRACE = Path(os.environ.get("FLOWROUND_DATA", ""), "coflow", "FB2010-1Hr-150-0.txt")
COFLOW_ROUND_S = 0.1
BY_GROUP = ["--objective", "group", "--round", f"{COFLOW_ROUND_S}s"]
GIGABIT = ["--capacity", "1Gbit/s"]


@dataclass(frozen=True)
class Replay:
    result: dict[str, Any]
    seconds: float
    peak_mb: float

    @property
    def cost(self) -> str:
        return f"{self.seconds:.1f} s and {self.peak_mb:.0f} MB"

    @property
    def group_s(self) -> float:
        return float(self.result["average_group_response"]) * COFLOW_ROUND_S


def replay(trace: Path, policy: str, *options: str) -> Replay:
    """The whole command: start-up, reading, the replay, the checker and the lower bound."""
    command = [*FLOWROUND, "simulate", str(trace), "--policy", policy, "--json", *options]
    start_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        result = json.load(process.stdout)
        peak_mb = os.wait4(process.pid, 0)[2].ru_maxrss / 1024
    return Replay(result, time.perf_counter() - start_s, peak_mb)


def write_web_search(file: Path, duration: str) -> Path:
    """32 gigabit ports at load 0.7."""
    workload = ["poisson", "--ports", "32", "--load", "0.7", "--duration", duration, *GIGABIT]
    file.write_bytes(subprocess.check_output([*FLOWROUND, "generate", *workload]))
    return file


def web_search_rows(folder: Path) -> list[Row]:
    short, long = (write_web_search(folder / f"{span}.csv", span) for span in ("10s", "100s"))
    options = [*GIGABIT, "--round", "1ms"]
    replay(short, "srpt", *options)  # The first run on a machine compiles the inner loops.
    srpt, lp = (replay(short, policy, *options) for policy in ("srpt", "lp"))
    tenfold = replay(long, "srpt", *options)
    lp_ms, srpt_ms = (run.result["average_response"] for run in (lp, srpt))
    return [
        Row(
            f"lp on {lp.result['flows']:,} web-search flows",
            f"{lp.cost}; average {lp_ms:.2f} ms, {lp_ms / srpt_ms:.3f} of the baseline",
            f"srpt: {srpt.cost}; {srpt_ms:.2f} ms",
            "0.96 of the average",
            lp_ms <= 0.96 * srpt_ms,
        ),
        Row(
            f"srpt on {tenfold.result['flows']:,} web-search flows",
            tenfold.cost,
            f"on a tenth of them: {srpt.cost}",
            "12 times the baseline's time and memory",
            tenfold.seconds <= 12 * srpt.seconds and tenfold.peak_mb <= 12 * srpt.peak_mb,
        ),
    ]


def write_denser_coflows(file: Path, times: int) -> Path:
    """Each line after the first starts with a coflow's number and its arrival in milliseconds."""
    heading, *lines = COFLOW_TRACE.read_text().splitlines()
    coflows = (line.split(maxsplit=2) for line in lines)
    sooner = [f"{number} {int(arrival) // times} {rest}" for number, arrival, rest in coflows]
    file.write_text("\n".join([heading, *sooner]) + "\n")
    return file


def denser_row(folder: Path, times: int, most_ratio: float) -> Row:
    denser = write_denser_coflows(folder / "denser.txt", times)
    # Only the responses count here, so the two may run side by side.
    with ThreadPoolExecutor() as pool:
        sebf, lp = pool.map(
            lambda policy: replay(denser, policy, *BY_GROUP, "--no-bound"), ("sebf", "lp")
        )
    return Row(
        f"The same with arrivals {times} times as dense, lp",
        f"{lp.group_s:.2f} s",
        f"sebf {sebf.group_s:.2f} s",
        f"{most_ratio} of the baseline",
        lp.group_s <= most_ratio * sebf.group_s,
    )


def coflow_rows(folder: Path) -> list[Row]:
    work = "The coflow trace: average group response"
    if not COFLOW_TRACE.is_file():
        return [Row(work, "not run: set FLOWROUND_DATA", "", "")]
    srpt, *by_group = (replay(COFLOW_TRACE, name, *BY_GROUP) for name in ("srpt", "sebf", "lp"))
    rows = [
        Row(
            f"{work}, {policy}",
            f"{run.group_s:.2f} s, in {run.cost}",
            f"srpt {srpt.group_s:.2f} s, in {srpt.cost}",
            "0.70 of the baseline's response",
            run.group_s <= 0.70 * srpt.group_s,
        )
        for policy, run in zip(("sebf", "lp"), by_group, strict=True)
    ]
    # The two tie until enough groups wait together for their order to matter.
    return [*rows, denser_row(folder, 2, 1.005), denser_row(folder, 4, 0.99)]


def measure() -> list[Row]:
    with TemporaryDirectory() as folder:
        return web_search_rows(Path(folder)) + coflow_rows(Path(folder))


if __name__ == "__main__":
    show(measure())
