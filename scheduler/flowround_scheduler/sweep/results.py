"""A sweep's runs, averaged over the seeds and compared with the bound and the baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import truediv
from statistics import fmean
from typing import Any

import numpy as np

from flowround_scheduler.summary import SizeClass, in_milliseconds
from flowround_scheduler.sweep.experiment import BATCHES, BOUND, Job, Outcome, Sweep
from flowround_scheduler.sweep.intervals import Estimate, margin_of, paired_ratio, standard_error

# Each measure that policies are compared on, and the field of an outcome that holds it.
MEASURES = {
    "average": "average_response",
    "max": "max_response",
    "average_group": "average_group_response",
    "slowdown": "average_slowdown",
    "missed": "missed_share",
}
# A run drifts if its response rises from each quarter to the next, and by this factor in all.
DRIFT = 1.5


@dataclass(frozen=True)
class SizeRow(SizeClass):
    """A class of size, as means over the seeds that had such flows. `flows` is their total.

    The margins make 95% intervals. `versus` is the slowdown's ratio to the baseline's.
    """

    slowdown_margin: float | None = None
    p99_margin: float | None = None
    versus: Estimate | None = None

    def columns(self, round_s: float | None = None) -> dict[str, object]:
        cells = {name: cell for name, cell in vars(self).items() if name != "versus"}
        return cells | in_milliseconds(cells, round_s) | _ratio_columns("slowdown", self.versus)


@dataclass(frozen=True)
class Row:
    """One policy, or the bound, at one load and number of ports.

    Attributes:
        figures: The columns of `table.csv` that are not derived from others, as docs/policies.md
            describes them. Those about groups or deadlines are left out of a row that has none.
        means: Each of the `MEASURES` that applies, with its interval.
        versus: Their ratios to the baseline's, with paired intervals.
    """

    ports: int
    load: float
    policy: str
    figures: Mapping[str, Any]
    means: Mapping[str, Estimate]
    versus: Mapping[str, Estimate]
    by_size: Sequence[SizeRow]

    def columns(self, round_s: float | None = None) -> dict[str, object]:
        """The figures by name, and with `round_s` the responses in milliseconds too."""
        cells: dict[str, object] = {"load": self.load, "policy": self.policy, **self.figures}
        cells |= in_milliseconds(cells, round_s)
        for measure, ratio in self.versus.items():
            cells |= _ratio_columns(measure, ratio)
        return cells


def tabulate(sweep: Sweep, outcomes: Mapping[Job, Outcome]) -> list[Row]:
    rows = []
    for ports, load in sweep.points:
        runs = {
            policy: [outcomes[job] for job in sweep.jobs[ports, load, policy]]
            for policy in sweep.contenders
        }
        for policy, own in runs.items():
            baseline = [] if policy == BOUND else runs[sweep.compared_with]
            figures = _figures(own, runs.get(BOUND, []), ports)
            means, versus = _estimates(own, baseline, sweep.by_batches)
            classes = sorted({size.up_to for run in own for size in run.by_size})
            sizes = [_size_row(up_to, own, baseline, not sweep.by_batches) for up_to in classes]
            rows.append(Row(ports, load, policy, figures, means, versus, sizes))
    return rows


def _figures(runs: list[Outcome], bounds: list[Outcome], ports: int) -> dict[str, Any]:
    """Means over the seeds, but `extra_capacity` is the most that any seed used."""

    def mean(name: str) -> dict[str, float | None]:
        values = _values(runs, name)
        return {name: fmean(values) if values else None}

    def against_bound(measure: str) -> dict[str, float | None]:
        values, least = _values(runs, MEASURES[measure]), _values(bounds, MEASURES[measure])
        if not values:
            return {}
        return mean(MEASURES[measure]) | {
            f"{measure}_error": standard_error(values),
            f"{measure}_ratio": fmean(map(truediv, values, least)) if least else None,
        }

    return {
        "seeds": len(runs),
        **mean("flows"),
        **against_bound("average"),
        **mean("p99_response"),
        **against_bound("max"),
        "extra_capacity": max(run.extra_capacity for run in runs),
        **against_bound("average_group"),
        "ports": ports,
        **mean("average_slowdown"),
        **mean("p99_slowdown"),
        **(mean("missed_share") if _values(runs, "missed_share") else {}),
        "drifts": _drifts(_batch_means(runs, "average")),
    }


def _estimates(
    runs: list[Outcome], baseline: list[Outcome], by_batches: bool
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """Each measure's mean and its ratio to the baseline's. `by_batches` changes only margins."""
    means, versus = {}, {}
    for measure, name in MEASURES.items():
        ours, theirs = _values(runs, name), _values(baseline, name)
        if not ours:
            continue
        our_samples = _batch_means(runs, measure) if by_batches else ours
        their_samples = _batch_means(baseline, measure) if by_batches else theirs
        means[measure] = Estimate(fmean(ours), margin_of(our_samples))
        if ratio := paired_ratio(ours, theirs):
            sampled = paired_ratio(our_samples, their_samples)
            versus[measure] = Estimate(ratio.value, sampled.margin if sampled else None)
    return means, versus


def _size_row(up_to: int, runs: list[Outcome], baseline: list[Outcome], margins: bool) -> SizeRow:
    ours = [size for run in runs for size in run.by_size if size.up_to == up_to]
    theirs = [size for run in baseline for size in run.by_size if size.up_to == up_to]
    slowdowns, tails = _values(ours, "average_slowdown"), _values(ours, "p99_slowdown")
    means = fmean(_values(ours, "average_response")), fmean(slowdowns), fmean(tails)
    figures = ours[0].above, up_to, sum(size.flows for size in ours), *means
    versus = paired_ratio(slowdowns, _values(theirs, "average_slowdown"))
    if margins:
        return SizeRow(*figures, margin_of(slowdowns), margin_of(tails), versus)
    return SizeRow(*figures, versus=versus and Estimate(versus.value))


def _values(runs: Sequence[Outcome | SizeClass], name: str) -> list[float]:
    """One field of each run, or nothing if any lacks it, as a run from an older release may."""
    values = [getattr(run, name) for run in runs]
    return [] if None in values else values


def _batch_means(runs: list[Outcome], measure: str) -> list[float]:
    """Each batch's mean over the runs, or nothing if a run has too few flows for batches."""
    batches = [run.batches.get(measure, []) for run in runs]
    if min(map(len, batches), default=0) < BATCHES:
        return []
    means: list[float] = np.mean(batches, axis=0).tolist()
    return means


def _drifts(batches: list[float]) -> bool:
    if not batches:
        return False
    quarters = [fmean(quarter) for quarter in np.array_split(batches, 4)]
    rises = all(earlier < later for earlier, later in pairwise(quarters))
    return rises and quarters[-1] > DRIFT * quarters[0]


def _ratio_columns(measure: str, ratio: Estimate | None) -> dict[str, object]:
    if ratio is None:
        return {}
    name = f"{measure}_vs_baseline"
    return {name: ratio.value, f"{name}_low": ratio.low, f"{name}_high": ratio.high}
