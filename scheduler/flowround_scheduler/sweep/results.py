"""A sweep's runs, averaged over the seeds."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean, stdev

from flowround_scheduler.sweep.experiment import BOUND, Job, Outcome, Sweep


@dataclass(frozen=True)
class Row:
    """One policy, or the bound, at one load: means over the seeds, with responses in rounds.

    An `_error` is the standard error of that mean. A `_ratio` is to the bound on the same flows.
    `extra_capacity` is the most that any seed used. The last three fields are None without groups.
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
    average_group_response: float | None = None
    average_group_error: float | None = None
    average_group_ratio: float | None = None

    def columns(self) -> dict[str, object]:
        """The fields by name. Those about groups are left out of a sweep that has none."""
        grouped = self.average_group_response is not None
        return {name: cell for name, cell in asdict(self).items() if grouped or "group" not in name}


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
        writer.writerow(rows[0].columns())
        writer.writerows(row.columns().values() for row in rows)


def _row(load: float, policy: str, runs: list[Outcome], bounds: list[Outcome]) -> Row:
    pairs = list(zip(runs, bounds, strict=True))
    averages, longest = [run.average_response for run in runs], [run.max_response for run in runs]
    row = Row(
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
    if runs[0].average_group_response is None:
        return row
    ours, least = ([run.average_group_response or 0.0 for run in each] for each in (runs, bounds))
    return replace(
        row,
        average_group_response=fmean(ours),
        average_group_error=_standard_error(ours),
        average_group_ratio=fmean(one / low for one, low in zip(ours, least, strict=True)),
    )


def _standard_error(values: list[float]) -> float:
    return float(stdev(values) / len(values) ** 0.5) if len(values) > 1 else 0.0
