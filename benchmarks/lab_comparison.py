"""Plain CUBIC and BBR against flowround, on the same flows in the lab.

Each run is added to a results file as it ends, and is not run again: to resume, repeat the command.
That also repeats the runs in which a hypervisor stole more than 5% of the processor.
It prints a Markdown table of medians over the seeds.
"""

import argparse
import json
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.table import Row
from flowround_controller.fabric.load import load_fabric
from flowround_lab import isolation
from flowround_lab.experiment import Setup, run_flows
from flowround_lab.layout import lay_out
from flowround_lab.stolen_time import TOLERABLE_SHARE
from flowround_lab.traffic.workloads import (
    DEFAULT_DURATION_S,
    DEFAULT_LOAD,
    SIZE_SCALES,
    WORKLOADS,
    make_flows,
)
from flowround_scheduler.errors import FlowroundError

RESULTS = Path(__file__).parents[1] / "results" / "lab-comparison.jsonl"
BASELINE = "cubic"
CONTENDERS = {
    "cubic": Setup("tcp"),
    "bbr": Setup("tcp", congestion="bbr"),
    "lp": Setup("declared", policy="lp"),
    "srpt": Setup("declared", policy="srpt"),
    "lp-observed": Setup("observed", policy="lp"),
    "srpt-observed": Setup("observed", policy="srpt"),
}
COLUMNS = {
    "mean_ms": "Mean (ms)",
    "p99_ms": "p99 (ms)",
    "max_ms": "Maximum (ms)",
    "small_p99_ms": "p99 under 20 kB (ms)",
    "throughput_bps": "Throughput (Mbit/s)",
}

Figures = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    fabric: str
    duration_s: float
    workload: str
    load: float
    already_open: bool
    contender: str
    seed: int

    @property
    def traffic(self) -> str:
        return f"{self.workload}, load {self.load:g}" + (", open" if self.already_open else "")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--fabric", default="rack")
    add("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    add("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    add("--loads", nargs="+", type=float, default=[0.3, 0.6, 0.8], help="of websearch and hadoop")
    add("--connections", nargs="+", choices=["new", "open"], default=["new", "open"])
    add("--seeds", nargs="+", type=int, default=[1, 2, 3])
    add("--duration", type=float, default=DEFAULT_DURATION_S, help="of a run, in seconds")
    add("--results", type=Path, default=RESULTS, help="delete it to measure afresh")
    add("--stop-after", type=float, default=float("inf"), help="start no run after these seconds")
    return parser.parse_args(arguments)


def trials(options: argparse.Namespace) -> Iterator[Trial]:
    """Seed by seed, so that a comparison that is cut short still covers every kind of traffic."""
    traffic = []
    if "new" in options.connections:
        for workload in options.workloads:
            loads = options.loads if workload in SIZE_SCALES else [DEFAULT_LOAD]
            traffic += [(workload, load, False) for load in loads]
    if "open" in options.connections:
        traffic.append((options.workloads[0], DEFAULT_LOAD, True))
    for seed, kind, contender in product(options.seeds, traffic, options.contenders):
        yield Trial(options.fabric, options.duration, *kind, contender, seed)


def read_results(path: Path) -> dict[Trial, Figures]:
    text = path.read_text() if path.exists() else ""
    # Of several runs of one trial, the one that a hypervisor disturbed least counts.
    records = sorted(
        map(json.loads, text.splitlines()), key=lambda r: -r["figures"]["stolen_share"]
    )
    return {Trial(**record["trial"]): record["figures"] for record in records}


def run_trial(trial: Trial) -> Figures:
    layout = lay_out(load_fabric(trial.fabric))
    pace = {"load": trial.load, "duration_s": trial.duration_s}
    flows = make_flows(layout, trial.workload, seed=trial.seed, **pace)
    setup = replace(CONTENDERS[trial.contender], already_open=trial.already_open)
    return run_flows(trial.fabric, flows, setup).figures()


def run_missing(options: argparse.Namespace) -> int:
    """Returns the number of runs that are still missing."""
    done = read_results(options.results)
    missing = [trial for trial in trials(options) if trial not in done]
    missing += [
        trial
        for trial in trials(options)
        if trial in done and done[trial]["stolen_share"] > TOLERABLE_SHARE
    ]
    options.results.parent.mkdir(parents=True, exist_ok=True)
    began_s, left = time.monotonic(), len(missing)
    for number, trial in enumerate(missing, start=1):
        if time.monotonic() - began_s >= options.stop_after:
            break
        name = f"{trial.traffic}, {trial.contender}, seed {trial.seed}"
        print(f"[{number}/{len(missing)}] {name}", file=sys.stderr)
        try:
            record = {"trial": asdict(trial), "figures": run_trial(trial)}
        except FlowroundError as error:
            print(f"error: {error}", file=sys.stderr)
            continue
        with options.results.open("a") as results:
            results.write(json.dumps(record) + "\n")
        left -= 1
    return left


def summaries(options: argparse.Namespace) -> Iterator[tuple[Trial, Figures]]:
    """Medians over the seeds. `ratio` is the median of each seed's mean against plain CUBIC's."""
    results = read_results(options.results)
    groups = defaultdict(list)
    for trial in filter(results.__contains__, trials(options)):
        baseline = results.get(replace(trial, contender=BASELINE))
        ratio = results[trial]["mean_ms"] / baseline["mean_ms"] if baseline else None
        groups[replace(trial, seed=0)].append({**results[trial], "ratio": ratio})
    for trial, runs in groups.items():
        known = {key: [r[key] for r in runs if r[key] is not None] for key in (*COLUMNS, "ratio")}
        medians = {key: median(values) if values else None for key, values in known.items()}
        unfinished = sum(run["flows"] - run["completed"] for run in runs)
        yield trial, {**medians, "seeds": len(runs), "unfinished": unfinished}


def cell(figures: Figures, key: str) -> str:
    if figures[key] is None:
        return ""
    if key == "throughput_bps":
        return f"{figures[key] / 1e6:.1f}"
    return f"{figures[key]:.2f}" if key == "ratio" else f"{figures[key]:,.0f}"


def print_markdown(options: argparse.Namespace) -> None:
    headings = ["Traffic", "Sent by", "Mean to CUBIC's", *COLUMNS.values(), "Unfinished", "Seeds"]
    lines = [headings, ["---"] * 2 + ["--:"] * (len(headings) - 2)]
    for trial, figures in summaries(options):
        cells = [cell(figures, key) for key in ("ratio", *COLUMNS)]
        counts = [str(figures["unfinished"]), str(figures["seeds"])]
        lines.append([trial.traffic, trial.contender, *cells, *counts])
    print("\n".join(f"| {' | '.join(line)} |" for line in lines))


def measure() -> list[Row]:
    """A short, fresh cut of the comparison. All of it takes over an hour."""
    results = RESULTS.with_name("lab-comparison-short.jsonl")
    results.unlink(missing_ok=True)
    arguments = ["--workloads", "websearch", "--loads", "0.6", "--connections", "new"]
    arguments += ["--seeds", "1", "--duration", "10", "--results", str(results)]
    # In a process of its own, since entering the lab starts a program again from its beginning.
    command = [sys.executable, "-m", "benchmarks.lab_comparison", *arguments]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    texts = {
        trial.contender: f"mean {cell(figures, 'mean_ms')} ms, p99 {cell(figures, 'p99_ms')} ms"
        + (f", {figures['unfinished']} unfinished" if figures["unfinished"] else "")
        for trial, figures in summaries(parse(arguments))
    }
    plain = f"CUBIC: {texts.pop('cubic')}\nBBR: {texts.pop('bbr')}"
    return [Row(f"Web search in the lab: {name}", text, plain, "") for name, text in texts.items()]


if __name__ == "__main__":
    chosen = parse(sys.argv[1:])
    isolation.enter()
    still_missing = run_missing(chosen)
    print_markdown(chosen)
    if still_missing:
        sys.exit(f"{still_missing} runs are missing: repeat the command to resume")
