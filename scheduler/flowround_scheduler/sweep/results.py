"""A sweep's runs, averaged over the seeds."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from statistics import fmean, stdev

from flowround_scheduler.sweep.experiment import BOUND, Job, Outcome, Sweep


@dataclass(frozen=True)
class Row:
    """One policy, or the bound, at one load: means over the seeds, with responses in rounds.

    An `_error` is the standard error of that mean. A `_ratio` is to the bound on the same flows.
    `extra_capacity` is the most that any seed used.
    """

    load: float
    policy: str
    seeds: int
    flows: float
    average_response: float
    average_error: float
    average_ratio: float
    p99_response: float | None
    max_response: float
    max_error: float
    max_ratio: float
    extra_capacity: int


def tabulate(sweep: Sweep, outcomes: Mapping[Job, Outcome]) -> list[Row]:
    def runs(policy: str, load: float) -> list[Outcome]:
        return [outcomes[sweep.job(policy, load, seed)] for seed in sweep.seeds]

    return [
        _row(load, policy, runs(policy, load), runs(BOUND, load))
        for load in sorted(sweep.loads)
        for policy in (BOUND, *sweep.policies)
    ]


def write_table(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in fields(Row))
        writer.writerows(map(astuple, rows))


def _row(load: float, policy: str, runs: list[Outcome], bounds: list[Outcome]) -> Row:
    pairs = list(zip(runs, bounds, strict=True))
    averages, longest = [run.average_response for run in runs], [run.max_response for run in runs]
    return Row(
        load=load,
        policy=policy,
        seeds=len(runs),
        flows=fmean(run.flows for run in runs),
        average_response=fmean(averages),
        average_error=_standard_error(averages),
        average_ratio=fmean(run.average_response / low.average_response for run, low in pairs),
        p99_response=None if policy == BOUND else fmean(run.p99_response or 0 for run in runs),
        max_response=fmean(longest),
        max_error=_standard_error(longest),
        max_ratio=fmean(run.max_response / low.max_response for run, low in pairs),
        extra_capacity=max(run.extra_capacity for run in runs),
    )


def _standard_error(values: list[float]) -> float:
    return float(stdev(values) / len(values) ** 0.5) if len(values) > 1 else 0.0
