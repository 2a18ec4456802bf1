"""The demo's targets: `flowround demo` over several seeds, as median ratios to plain TCP.

python -m benchmarks.lab_targets [declared incast observed leaf-spine] [--seeds 1 2 3]
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.table import Row, show
from flowround_controller.engine.budget import HEADER_BYTES, SEGMENT_BYTES
from flowround_controller.fabric.hosts import instance_on
from flowround_controller.fabric.load import load_fabric
from flowround_lab.layout import lay_out
from flowround_lab.stolen_time import TOLERABLE_SHARE
from flowround_lab.traffic.workloads import DEFAULT_DURATION_S, make_flows
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.summary import summarise
from flowround_scheduler.workloads import FlowTable

SEEDS = (1, 2, 3)
MOST_TRIES = 2
RESULTS = Path(__file__).parents[1] / "results"
LEAST_PLANNED_SHARE = 0.80
MOST_OVER_SIMULATOR = 1.15
FIGURES = {
    "mean_ms": "mean response",
    "small_mean_ms": "mean of small flows",
    "small_p99_ms": "p99 of small flows",
}

Runs = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Case:
    most_ratios: dict[str, float]
    fabric: str = "rack"
    workload: str = "websearch"
    mode: str = "declared"


CASES = {
    "declared": Case({"mean_ms": 0.60, "small_p99_ms": 0.10}),
    "incast": Case({"mean_ms": 0.75}, workload="incast"),
    "observed": Case(
        {"mean_ms": 0.95, "small_mean_ms": 0.50, "small_p99_ms": 0.35}, mode="observed"
    ),
    "leaf-spine": Case({"mean_ms": 0.75}, fabric="leaf-spine"),
}


def run_demo(name: str, seed: int, duration_s: float) -> Runs:
    case = CASES[name]
    RESULTS.mkdir(exist_ok=True)
    stem = RESULTS / f"demo-{name}-{seed}"
    command = [sys.executable, "-m", "flowround", "demo", case.fabric, "--json"]
    command += ["--workload", case.workload, "--mode", case.mode, "--seed", str(seed)]
    command += ["--duration", str(duration_s), "--picture", f"{stem}.png"]
    # With flows unfinished the demo fails and still gives its figures, which are then shown.
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False).stdout
    if not output:
        sys.exit(f"the {name} demo failed with seed {seed}")
    stem.with_suffix(".json").write_text(output)
    return dict(json.loads(output)["runs"])


def stolen_share(runs: Runs) -> float:
    return max(run["stolen_share"] for run in runs.values())


def run_undisturbed(name: str, seed: int, duration_s: float) -> Runs:
    """Repeats a demo that a hypervisor spoilt. Its response times have no say in that."""
    tries = [run_demo(name, seed, duration_s)]
    while stolen_share(tries[-1]) > TOLERABLE_SHARE and len(tries) < MOST_TRIES:
        tries.append(run_demo(name, seed, duration_s))
    return min(tries, key=stolen_share)


def listed(values: Sequence[float], digits: int) -> str:
    return ", ".join(f"{value:,.{digits}f}" for value in values)


def ratio_row(work: str, ours: list[float], theirs: list[float], peer: str, most: float) -> Row:
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    figure = f"{listed(ours, 1)} ms\nratios {listed(ratios, 3)}\nmedian {median(ratios):.3f}"
    baseline = f"{peer}: {listed(theirs, 1)} ms"
    return Row(work, figure, baseline, f"at most {most:.2f}", median(ratios) <= most)


def case_rows(name: str, results: list[Runs]) -> Iterator[Row]:
    ours, tcp = ([runs[side] for runs in results] for side in ("flowround", "tcp"))
    counts = [
        f"{sum(run['completed'] for run in side):,} of {sum(run['flows'] for run in side):,}"
        for side in (ours, tcp)
    ]
    whole = all(run["completed"] == run["flows"] for run in ours + tcp)
    yield Row(f"{name}: flows completed", counts[0], f"plain TCP: {counts[1]}", "all", whole)
    stolen = ", ".join(f"{stolen_share(runs):.1%}" for runs in results)
    yield Row(f"{name}: processor time stolen by a hypervisor", stolen, "", "")
    for key, most in CASES[name].most_ratios.items():
        figures = ([run[key] for run in side] for side in (ours, tcp))
        yield ratio_row(f"{name}: {FIGURES[key]}", *figures, "plain TCP", most)


def simulated_mean_ms(seed: int, duration_s: float, *, headers: bool) -> float:
    layout = lay_out(load_fabric(CASES["declared"].fabric))
    flows = make_flows(layout, CASES["declared"].workload, duration_s=duration_s, seed=seed)
    if headers:
        flows = [
            replace(f, size=f.size + HEADER_BYTES * -(-f.size // SEGMENT_BYTES)) for f in flows
        ]
    fabric = layout.named_fabric
    instance = instance_on(FlowTable.from_flows(flows), fabric)
    schedule = simulate(instance, make_policy(fabric.policy, fabric.objective))
    return summarise(instance, schedule).average_response * fabric.round_s * 1000


def default_demo_rows(
    results: list[Runs], seeds: Sequence[int], duration_s: float
) -> Iterator[Row]:
    shares = [runs["flowround"]["planned_share"] for runs in results]
    target, met = f"at least {LEAST_PLANNED_SHARE:.2f}", min(shares) >= LEAST_PLANNED_SHARE
    yield Row("declared: share of bytes granted by an LP plan", listed(shares, 3), "", target, met)
    ours = [runs["flowround"]["mean_ms"] for runs in results]
    for headers, peer in ((False, "simulator"), (True, "simulator, headers added to sizes")):
        simulated = [simulated_mean_ms(seed, duration_s, headers=headers) for seed in seeds]
        row = ratio_row("declared: mean response", ours, simulated, peer, MOST_OVER_SIMULATOR)
        yield replace(row, target="", met=None) if headers else row


def measure(
    cases: Sequence[str] = tuple(CASES),
    seeds: Sequence[int] = SEEDS,
    duration_s: float = DEFAULT_DURATION_S,
) -> list[Row]:
    rows: list[Row] = []
    for name in cases:
        results = [run_undisturbed(name, seed, duration_s) for seed in seeds]
        rows += case_rows(name, results)
        if name == "declared":
            rows += default_demo_rows(results, seeds, duration_s)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--duration", type=float, default=DEFAULT_DURATION_S, help="in seconds")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}: choose from {', '.join(CASES)}")
    show(measure(options.cases or tuple(CASES), options.seeds, options.duration))
