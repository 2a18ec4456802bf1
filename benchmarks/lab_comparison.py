"""Plain TCP, priority by size, and flowround, on the same flows in the lab.

    python -m benchmarks.lab_comparison --fabric gigabit --seeds 1,2 --runs cubic,sized,lp,lp+queues

A run is cubic, bbr, sized (priority by flow size), aged (priority by bytes sent), or a policy.
After a policy, +queues gives the ports 8 priority queues, and +observed leaves the flows
undeclared. sized and aged always have the queues.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from flowround_controller.fabric.load import load_fabric
from flowround_lab import isolation
from flowround_lab.experiment import Setup, run_flows
from flowround_lab.layout import lay_out
from flowround_lab.traffic.workloads import DEFAULT_LOAD, make_flows

BASELINES = {
    "cubic": Setup("tcp"),
    "bbr": Setup("tcp", congestion="bbr"),
    "sized": Setup("tcp", queues=True, mark_by="size"),
    "aged": Setup("tcp", queues=True, mark_by="sent"),
}
LINE = {
    "mean_ms": "mean {:.1f}",
    "p99_to_100kb_ms": "p99<=100kB {:.1f}",
    "p99_ms": "p99 {:.0f}",
    "max_ms": "max {:.0f}",
    "busy_share": "busy {:.0%}",
    "stolen_share": "stolen {:.0%}",
    "queue_drops": "queue drops {}",
    "controller_cores": "controller {:.2f}",
    "meter_drops": "meter drops {}",
    "planned_share": "planned {:.2f}",
    "unscheduled": "unscheduled {}",
}

Figures = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    fabric: str
    workload: str
    load: float
    duration_s: float | None
    already_open: bool
    run: str
    seed: int


def setup_named(name: str) -> Setup:
    first, *extras = name.split("+")
    if unknown := set(extras) - {"queues", "observed"}:
        raise argparse.ArgumentTypeError(f"there is no +{min(unknown)}")
    setup = BASELINES.get(first) or Setup(
        "observed" if "observed" in extras else "declared", policy=first
    )
    return replace(setup, queues=setup.queues or "queues" in extras)


def run_trial(trial: Trial) -> Figures:
    layout = lay_out(load_fabric(trial.fabric))
    flows = make_flows(
        layout, trial.workload, load=trial.load, duration_s=trial.duration_s, seed=trial.seed
    )
    setup = replace(setup_named(trial.run), already_open=trial.already_open)
    return run_flows(trial.fabric, flows, setup).figures()


def line(trial: Trial, figures: Figures) -> str:
    cells = [
        form.format(figures[key]) for key, form in LINE.items() if figures.get(key) is not None
    ]
    done = f"{figures['completed']}/{figures['flows']}"
    return f"seed {trial.seed} {trial.run:12} {done}  " + "  ".join(cells)


def read_results(path: Path | None) -> dict[Trial, Figures]:
    """Of several runs of one trial, the last counts."""
    records = map(json.loads, path.read_text().splitlines() if path and path.exists() else [])
    return {Trial(**record["trial"]): record["figures"] for record in records}


def print_ratios(trials: Sequence[Trial], results: dict[Trial, Figures]) -> None:
    for run, peer in product(dict.fromkeys(trial.run for trial in trials), ("cubic", "sized")):
        pairs = [
            (results[trial], results[replace(trial, run=peer)])
            for trial in trials
            if trial.run == run != peer and replace(trial, run=peer) in results
        ]
        cells = [
            f"{key} {median(ours[key] / theirs[key] for ours, theirs in pairs):.2f}"
            for key in ("mean_ms", "p99_to_100kb_ms", "p99_ms", "max_ms")
            if pairs and pairs[0][0][key]
        ]
        if cells:
            print(f"{run} / {peer}, median of {len(pairs)}: {'  '.join(cells)}")


def listed(read: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [read(word) for word in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--fabric", default="gigabit")
    add("--workload", default="websearch", help="a name, or a flow file")
    add("--load", type=float, default=DEFAULT_LOAD)
    add("--duration", type=float, help="in seconds")
    add("--connections", choices=["new", "open"], default="open")
    add("--runs", type=listed(str), default=["cubic", "sized", "lp"])
    add("--seeds", type=listed(int), default=[1])
    add("--results", type=Path, help="a JSON Lines file that each run is added to")
    options = parser.parse_args()
    isolation.enter()
    traffic = (options.workload, options.load, options.duration, options.connections == "open")
    trials = [
        Trial(options.fabric, *traffic, run, seed)
        for seed, run in product(options.seeds, options.runs)
    ]
    results = read_results(options.results)
    for trial in trials:
        results[trial] = run_trial(trial)
        print(line(trial, results[trial]), flush=True)
        if options.results:
            with options.results.open("a") as file:
                print(json.dumps({"trial": asdict(trial), "figures": results[trial]}), file=file)
    print_ratios(trials, results)


if __name__ == "__main__":
    main()
