"""A trial's result: how the response changed for all flows, for jobs, and for each cohort."""

import re
from collections import Counter
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from flowround.units import format_size
from flowround_controller.recorded_flows import Rows
from flowround_controller.trial import comparison
from flowround_controller.trial.comparison import Comparison, Sample
from flowround_tools.reports.jobs import NO_JOB

ALL_FLOWS, JOBS = "All flows", "Jobs"
SIZE_EDGES = (100_000, 1_000_000, 10_000_000, 100_000_000)
# A tail is the highest of these quantiles that there are enough flows for.
TAILS = (0.99, 0.9)
# Among many intervals some would exclude the truth by chance. So all but the overall mean's are
# widened, until they hold together with this chance.
JOINT_CONFIDENCE = 0.99
# The kinds of cohort, and how many of each are followed. The busiest come first.
MOST_COHORTS = {"overall": 100, "service": 100, "group": 400, "host": 2_000}
WITH_TAILS = ("overall", "service")
# How rows are divided: the kind of cohort, a pattern for its name, and the column that fills it.
FLOW_COHORTS = [
    ("overall", ALL_FLOWS, "all"),
    ("overall", "Flows {}", "size_class"),
    ("overall", "Flows that {} be scheduled", "can"),
    ("service", "Flows of service {}", "service"),
    ("group", "Flows of group {}", "group"),
    ("host", "Flows from {}", "src"),
    ("host", "Flows to {}", "dst"),
]
JOB_COHORTS = [
    ("overall", JOBS, "all"),
    ("service", "Jobs of service {}", "service"),
    ("group", "Jobs of group {}", "group"),
]
# A number, or a hexadecimal id, in a group's name.
SERIAL = re.compile(r"\b[0-9a-f-]{8,}\b|\d+")


class Cohort:
    """Some of the flows, or of the jobs. A change is None if there is too little data for it.

    The intervals of `mean` and `tail` have the given `confidence`, so that those of all cohorts
    hold together. That of `mean_alone` is narrower: it has the usual confidence by itself.
    """

    def __init__(self, name: str, kind: str, sums: Comparison, confidence: float) -> None:
        self.name, self.kind = name, kind
        self.watched, self.scheduled = sums.counts
        least = comparison.LEAST_FLOWS if name == ALL_FLOWS else comparison.LEAST_PAIRS
        self.mean_alone = sums.mean(least_flows=least)
        self.mean = self.mean_alone if name == ALL_FLOWS else sums.mean(confidence, least)
        tails = {quantile: sums.tail(quantile, confidence) for quantile in TAILS}
        self.quantile = next((quantile for quantile in TAILS if tails[quantile]), None)
        self.tail = tails[self.quantile] if self.quantile else None
        self.tail_name = f"p{100 * (self.quantile or 0):g}"

    @property
    def is_slower(self) -> bool:
        return any(change and change.verdict == "slower" for change in (self.mean, self.tail))

    @property
    def may_be_slower(self) -> bool:
        return not self.is_slower and self.mean_alone is not None and self.mean_alone.low > 1


class Trial:
    """Takes a trial's flows in batches, and keeps only sums. Read it after the last batch.

    Attributes:
        left_out: The counts of flows by the reason: `cancelled`, `estimated`, `summed`, or `mixed`
            if the flow spans a change and nothing tells how it began.
        cancelled: How many flows were cancelled while watched (0), and while scheduled (1).
        unfollowed: The kinds of cohort of which there were too many to follow all.
    """

    def __init__(self) -> None:
        self.left_out: Counter[str] = Counter()
        self.cancelled: Counter[float] = Counter()
        self.unfollowed: set[str] = set()
        self._comparisons: dict[str, dict[str, Comparison]] = {kind: {} for kind in MOST_COHORTS}
        self._comparisons["overall"][ALL_FLOWS] = Comparison(with_tail=True)
        self._was_scheduled: dict[float, bool] = {}
        self._periods: set[int] = set()
        self._recurring_groups: set[str] = set()
        self._sums: Counter[str] = Counter()

    def add(self, rows: Rows) -> None:
        """The rows are on one clock, have periods, and are marked by `find_jobs`."""
        scheduled = self._began_scheduled(rows)
        reasons = {
            "summed": rows.flows > 1,
            "cancelled": rows.outcome == "cancelled",
            "estimated": (rows.timed == "estimated") | rows.response.isna(),
            "mixed": scheduled.isna(),
        }
        is_left_out = pd.Series(False, rows.index)
        for reason, holds in reasons.items():
            self.left_out[reason] += int(rows.flows[holds & ~is_left_out].sum())
            is_left_out |= holds
        self.cancelled.update(scheduled[reasons["cancelled"]].dropna())
        rows = rows.assign(scheduled=scheduled, group=self._comparable_groups(rows), all=True)
        flows = rows[~is_left_out]
        in_jobs = flows[(flows.job != NO_JOB) & ~flows.job.isin(rows.job[is_left_out].unique())]
        self._periods.update(flows.period.unique().astype(np.int64).tolist())
        self._sums["bytes"] += flows["size"].sum()
        self._sums["bytes in jobs"] += in_jobs["size"].sum()
        self._sums["time"] += flows.response.sum()
        self._sums["mixed time"] += flows.response[flows.treated == "mixed"].sum()

        edges = list(map(format_size, SIZE_EDGES))
        between = (f"of {low} to {high}" for low, high in pairwise(edges))
        names = [f"under {edges[0]}", *between, f"of {edges[-1]} or more"]
        sizes = pd.cut(flows["size"], [0, *SIZE_EDGES, np.inf], right=False, labels=names)
        can = np.where(flows.means.isin(["none", "protected"]), "cannot", "can")
        self._add_to_cohorts(flows.assign(size_class=sizes, can=can), FLOW_COHORTS)
        self._add_to_cohorts(_one_row_per_job(in_jobs), JOB_COHORTS)

    @cached_property
    def cohorts(self) -> list[Cohort]:
        """All flows come first. A host or a kind of flow that has all of them is not repeated."""
        of_all = self._comparisons["overall"][ALL_FLOWS].counts
        kept = [
            (name, kind, sums)
            for kind, by_name in self._comparisons.items()
            for name, sums in by_name.items()
            if name in (ALL_FLOWS, JOBS) or kind in ("service", "group") or sums.counts != of_all
        ]
        intervals = sum(1 + (kind in WITH_TAILS) for _, kind, _ in kept)
        return [Cohort(*one, 1 - (1 - JOINT_CONFIDENCE) / intervals) for one in kept]

    @property
    def decisive(self) -> Cohort:
        """The cohort that the verdict rests on: the jobs if they hold most of the bytes."""
        jobs = [one for one in self.cohorts if one.name == JOBS and one.mean_alone]
        is_mostly_jobs = 2 * self._sums["bytes in jobs"] > self._sums["bytes"]
        return jobs[0] if jobs and is_mostly_jobs else self.cohorts[0]

    @property
    def of(self) -> str:
        return "jobs" if self.decisive.name == JOBS else "flows"

    @property
    def pairs(self) -> int:
        return comparison.whole_pairs(self._periods)

    @property
    def mixed_time_share(self) -> float:
        """The share of all response time that was in flows that span a change."""
        return self._sums["mixed time"] / (self._sums["time"] or 1)

    def _began_scheduled(self, rows: Rows) -> Rows:
        """1, 0, or NaN if unknown. Where a row does not say, other rows of its pair may tell."""
        is_watched = (rows.treated == "watched") | (rows.began_as == "watched")
        is_told = (rows.treated != "mixed") | (rows.began_as != "")
        scheduled = (~is_watched).astype(float).where(is_told)
        for period, kind in scheduled.groupby(rows.period).first().dropna().items():
            self._was_scheduled |= {period: kind, int(period) ^ 1: 1 - kind}
        return scheduled.fillna(rows.period.map(self._was_scheduled))

    def _comparable_groups(self, rows: Rows) -> Rows:
        """A name that does not recur cannot be compared, so `step-17` counts as `step-*`."""
        periods = rows.period.groupby(rows.group, observed=True).nunique()
        recurring = self._recurring_groups
        recurring.update(periods.index[periods > 2][: MOST_COHORTS["group"] - len(recurring)])
        names = [n if n in recurring else SERIAL.sub("*", n) for n in rows.group.cat.categories]
        merged, distinct = pd.factorize(np.array(names, dtype=object))
        return pd.Categorical.from_codes(merged[rows.group.cat.codes], distinct)

    def _add_to_cohorts(self, rows: Rows, divisions: list[tuple[str, str, str]]) -> None:
        figures = (rows[n].to_numpy() for n in ("size", "response", "changed_after", "period_s"))
        sample = Sample(rows.period.to_numpy(np.int64), rows.scheduled.to_numpy() > 0, *figures)
        for kind, pattern, column in divisions:
            cohorts, members = self._comparisons[kind], rows.groupby(column, observed=True).indices
            labels = [label for label in members if label and len(members[label])]
            if kind != "overall":
                labels.sort(key=lambda label: -len(members[label]))
            for label in labels:
                if (name := pattern.format(label)) not in cohorts:
                    if len(cohorts) >= MOST_COHORTS[kind]:
                        self.unfollowed.add(kind)
                        continue
                    cohorts[name] = Comparison(with_tail=kind in WITH_TAILS)
                cohorts[name].add(sample.only(members[label]))


def _one_row_per_job(rows: Rows) -> Rows:
    """A job counts as one flow, from its first start to its last end."""
    rows = rows.assign(end=rows.start + rows.response, change=rows.start + rows.changed_after)
    whole = rows.groupby("job").agg({"size": "sum", "end": "max", "change": "min"})
    jobs = rows.loc[rows.groupby("job").start.idxmin()].set_index("job")
    times = {"response": whole.end - jobs.start, "changed_after": whole.change - jobs.start}
    return jobs.assign(size=whole["size"], **times)
