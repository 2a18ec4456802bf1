"""Plain TCP, priority with no controller, and flowround, on the same flows in the lab.

    python -m benchmarks.lab_comparison --fabric gigabit --seeds 1,2 --runs cubic,sized,lp,lp+queues

A run is one of these:

    cubic, bbr     plain TCP
    sized, aged    8 priority queues, chosen by the flow's size or by the bytes that it has sent
    marks          the same queues, chosen by `flowround agent` with no controller
    ideal          the simulator's `lp`, with headers counted, in 0.5 ms rounds; takes +OBJECTIVE,
                   or +POLICY for another policy
    POLICY         flowround, followed by any of +queues, +observed, +requested, +agent,
                   +OBJECTIVE and +PIPELINE

It prints a line as each run ends, and then a Markdown table of medians over the seeds.
"""

import argparse
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.table import SHARED_RUNS
from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.fabric.hosts import instance_on
from flowround_controller.fabric.load import load_fabric
from flowround_lab import isolation
from flowround_lab.experiment import BASELINES, Setup, run_flows
from flowround_lab.layout import Layout, lay_out
from flowround_lab.processor import TOLERABLE_STOLEN_SHARE
from flowround_lab.traffic.outcomes import Outcome, summarise
from flowround_lab.traffic.workloads import make_flows
from flowround_scheduler import summary
from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import OBJECTIVES
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.workloads import Flow, FlowTable

EVERY_RUN = "cubic,bbr,sized,lp,srpt,lp+queues,srpt+queues,ideal"
IDEAL_ROUND_S = 0.0005
# Key: (its heading in the table, or None to leave it out; its word in a run's line; its format).
FIGURES = {
    "mean_ms": ("Mean (ms)", "mean", ",.1f"),
    "declared_mean_ms": ("Declared (ms)", "declared", ",.1f"),
    "undeclared_mean_ms": ("Undeclared (ms)", "undeclared", ",.1f"),
    "group_mean_ms": ("Mean of a group (ms)", "group mean", ",.1f"),
    "small_p99_ms": (None, "p99<20kB", ",.1f"),
    "p99_to_100kb_ms": ("p99 up to 100 kB (ms)", "p99<=100kB", ",.1f"),
    "p99_ms": ("p99 (ms)", "p99", ",.0f"),
    "max_ms": ("Maximum (ms)", "max", ",.0f"),
    "busy_share": ("Machine busy", "busy", ".0%"),
    "stolen_share": (None, "stolen", ".0%"),
    "queue_drops": (None, "queue drops", ","),
    "controller_cores": ("Controller (cores)", "controller", ".2f"),
    "agent_cores": (None, "agent", ".3f"),
    "late_share": (None, "late rounds", ".1%"),
    "meter_drops": (None, "meter drops", ","),
    "planned_share": (None, "planned", ".2f"),
    "unscheduled": (None, "unscheduled", ","),
}
PEERS = {"cubic": "Mean to CUBIC's", "sized": "Mean to `sized`"}

Figures = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    fabric: str
    workload: str = "websearch"
    load: float | None = None
    duration_s: float | None = None
    already_open: bool = True
    run: str = "cubic"
    seed: int = 1
    undeclared: float = 0.0
    behind_nat: bool = False
    shard_s: float | None = None


def setup_named(name: str) -> Setup:
    if name in BASELINES:
        return BASELINES[name]
    policy, *extras = name.split("+")
    setup = Setup("declared", policy=policy)
    for extra in extras:
        if extra == "queues":
            setup = replace(setup, queues=True)
        elif extra in ("observed", "requested", "agent"):
            setup = replace(setup, mode=extra)
        elif extra in OBJECTIVES:
            setup = replace(setup, objective=extra)
        else:
            setup = replace(setup, pipeline=extra)
    return setup


def simulated(layout: Layout, flows: Sequence[Flow], policy: str = "lp") -> list[Outcome]:
    """What the policy would give if senders started and stopped at once, and needed no ACKs."""
    overhead = WIRE_BYTES - SEGMENT_BYTES
    framed = [replace(f, size=f.size + overhead * -(-f.size // SEGMENT_BYTES)) for f in flows]
    instance = instance_on(FlowTable.from_flows(framed), layout.named_fabric, IDEAL_ROUND_S)
    schedule = simulate(instance, make_policy(policy))
    responses = summary.summarise(instance, schedule).responses
    ends_s = (instance.release + responses) * IDEAL_ROUND_S
    return [Outcome(flow, end_s - flow.start) for flow, end_s in zip(flows, ends_s, strict=True)]


def run_trial(trial: Trial) -> Figures:
    layout = lay_out(load_fabric(trial.fabric))
    flows = make_flows(
        layout,
        trial.workload,
        load=trial.load,
        duration_s=trial.duration_s,
        seed=trial.seed,
        shard_s=trial.shard_s,
    )
    kind, _, extra = trial.run.partition("+")
    if kind == "ideal":
        policy = f"lp:{extra}" if extra in OBJECTIVES else extra or "lp"
        return summarise(simulated(layout, flows, policy))
    setup = replace(
        setup_named(trial.run), already_open=trial.already_open, undeclared=trial.undeclared
    )
    return run_flows(trial.fabric, flows, replace(setup, behind_nat=trial.behind_nat)).figures()


def run_aloud(trial: Trial) -> Figures:
    figures = run_trial(trial)
    if figures.get("rounds"):
        figures["late_share"] = figures["late_rounds"] / figures["rounds"]
    cells = [
        f"{word} {figures[key]:{form}}"
        for key, (_, word, form) in FIGURES.items()
        if figures.get(key) is not None
    ]
    name = f"{Path(trial.fabric).stem} seed {trial.seed} {trial.run:12}"
    print(name, f"{figures['completed']}/{figures['flows']}", *cells, sep="  ", flush=True)
    return figures


def stolen_share(figures: Figures) -> float:
    return float(figures.get("stolen_share", 0))


class Results(dict[Trial, Figures]):
    """The figures of each trial, kept in a JSON Lines file if there is one. The newest count."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        saved = path.read_text() if path is not None and path.exists() else ""
        for record in map(json.loads, saved.splitlines()):
            self[Trial(**record["trial"])] = record["figures"]

    def measure(self, trials: Iterable[Trial], *, resume: bool) -> None:
        """A run that a hypervisor disturbed is tried once more, and the less disturbed one counts.

        Its response times have no say in that.
        """
        for trial in trials:
            tries = [self[trial] if resume and trial in self else run_aloud(trial)]
            if stolen_share(tries[0]) > TOLERABLE_STOLEN_SHARE:
                tries.append(run_aloud(trial))
            if (figures := min(tries, key=stolen_share)) is not self.get(trial):
                self._keep(trial, figures)

    def _keep(self, trial: Trial, figures: Figures) -> None:
        self[trial] = figures
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                print(json.dumps({"trial": asdict(trial), "figures": figures}), file=file)


def table_rows(trials: Sequence[Trial], results: Results) -> Iterator[dict[str, str]]:
    """A ratio is the median of each seed's own, so it need not be the ratio of two medians."""
    for kind in dict.fromkeys(replace(trial, seed=0) for trial in trials):
        seeds = [trial for trial in trials if replace(trial, seed=0) == kind]
        runs = [results[trial] for trial in seeds]
        row = {"Fabric": Path(kind.fabric).stem, "Sent by": f"`{kind.run}`"}
        row["Queues"] = str(runs[0].get("queues", ""))
        for peer, heading in PEERS.items():
            pairs = [(results[trial], results.get(replace(trial, run=peer))) for trial in seeds]
            ratios = [ours["mean_ms"] / theirs["mean_ms"] for ours, theirs in pairs if theirs]
            row[heading] = f"{median(ratios):.2f}" if ratios else ""
        for key, (heading, _, form) in FIGURES.items():
            values = [run[key] for run in runs if run.get(key) is not None]
            if heading:
                row[heading] = f"{median(values):{form}}" if values else ""
        row["Unfinished"] = str(sum(run["flows"] - run["completed"] for run in runs) or "")
        yield row


def markdown(rows: Sequence[dict[str, str]]) -> str:
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    lines = [headings, ["---"] * 2 + ["--:"] * (len(headings) - 2)]
    lines += [[row[heading] for heading in headings] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def words(text: str) -> list[str]:
    return text.split(",")


def numbers(text: str) -> list[int]:
    return [int(word) for word in words(text)]


def add_results_options(parser: argparse.ArgumentParser) -> None:
    shared = os.environ.get(SHARED_RUNS)
    add = parser.add_argument
    add("--results", type=Path, default=shared, help="a JSON Lines file that each run is added to")
    add("--resume", action="store_true", default=bool(shared), help="skip the runs that it holds")


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--fabric", type=words, default="gigabit", help="one, or several with commas")
    add("--workload", default="websearch", help="a name, or a flow file")
    add("--load", type=float, help="the demo's by default")
    add("--duration", type=float, help="in seconds; the demo's by default")
    add("--connections", choices=["new", "open"], default="open")
    add("--undeclared", type=float, default=0.0, help="the share of flows that stay plain TCP")
    add("--runs", type=words, default=EVERY_RUN)
    add("--seeds", type=numbers, default="1,2,3,4,5")
    add_results_options(parser)
    options = parser.parse_args()
    isolation.enter()
    for name in options.runs:
        if name.partition("+")[0] != "ideal":
            setup_named(name).check()  # A wrong name is refused now, and not after the other runs.
    traffic = (options.workload, options.load, options.duration, options.connections == "open")
    # Seed by seed, so that a drift in the machine's speed touches every kind of run alike.
    trials = [
        Trial(fabric, *traffic, run, seed, options.undeclared)
        for fabric, seed, run in product(options.fabric, options.seeds, options.runs)
    ]
    results = Results(options.results)
    results.measure(trials, resume=options.resume)
    print(f"\n{markdown(list(table_rows(trials, results)))}")


if __name__ == "__main__":
    try:
        main()
    except FlowroundError as error:
        sys.exit(f"error: {error}")
