"""From the flows of a trial: the change for all of them, for each kind, and for jobs."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowround_controller.recorded_flows import RecordedFlow
from flowround_controller.trial.comparison import Change, Sample, change_in_mean, change_in_tail
from flowround_scheduler.model import BoolArray
from flowround_scheduler.units import format_size

SIZE_EDGES = (100_000, 1_000_000, 10_000_000, 100_000_000)
# The highest of these that there are enough flows for.
TAILS = (0.99, 0.9)
# Among many intervals some would exclude the truth by chance. So all but the overall mean's are
# widened, until they hold together with this chance.
JOINT_CONFIDENCE = 0.99


class Cohort(NamedTuple):
    """Some of the flows, or the jobs. A change is None if there is too little data for it."""

    name: str
    watched: int
    scheduled: int
    mean: Change | None
    quantile: float | None
    tail: Change | None


class TrialResult(NamedTuple):
    """`cohorts` begins with all flows.

    Attributes:
        left_out: The counts of flows by the reason: `mixed`, `cancelled` or `estimated`.
        mixed_time_share: The share of all response time that was in flows that span a change.
        cancelled: How many flows were cancelled while watched, and while scheduled.
    """

    pairs: int
    cohorts: list[Cohort]
    left_out: Counter[str]
    mixed_time_share: float
    cancelled: tuple[int, int]


def judge_trial(recordings: Sequence[Sequence[RecordedFlow]]) -> TrialResult:
    """Each recording has its own clock, and its flows have a period and a response."""
    flows = [flow for recording in recordings for flow in recording]
    kept = list(filter(_counts_in_the_mix, flows))
    everything = _sample(kept)
    samples = {"All flows": everything}
    samples |= {name: everything.only(chosen) for name, chosen in _kinds(kept, everything)}
    if jobs := [job for recording in recordings for job in _jobs(recording)]:
        samples["Jobs"] = _sample(list(filter(_counts_in_the_mix, jobs)))
    confidence = 1 - (1 - JOINT_CONFIDENCE) / (2 * len(samples) - 1)
    cohorts = [_cohort(name, sample, confidence) for name, sample in samples.items()]
    cohorts[0] = cohorts[0]._replace(mean=change_in_mean(everything))
    total_s = sum(flow.response or 0 for flow in flows)
    mixed_s = sum(flow.response or 0 for flow in flows if flow.treated == "mixed")
    cancelled = Counter(flow.treated for flow in flows if flow.outcome == "cancelled")
    return TrialResult(
        everything.compared.pairs,
        cohorts,
        Counter(filter(None, map(_reason_to_leave_out, flows))),
        mixed_s / total_s if total_s else 0.0,
        (cancelled["watched"], cancelled["scheduled"] + cancelled["plain"]),
    )


def _reason_to_leave_out(flow: RecordedFlow) -> str | None:
    if flow.outcome == "cancelled":
        return "cancelled"
    if flow.timed == "estimated":
        return "estimated"
    return "mixed" if flow.treated == "mixed" else None


def _counts_in_the_mix(flow: RecordedFlow) -> bool:
    return _reason_to_leave_out(flow) in (None, "mixed")


def _sample(flows: Sequence[RecordedFlow]) -> Sample:
    return Sample(
        np.array([flow.period for flow in flows], dtype=np.int64),
        np.array([flow.treated != "watched" for flow in flows], dtype=np.bool_),
        np.array([flow.size for flow in flows], dtype=np.int64),
        np.array([flow.response for flow in flows], dtype=np.float64),
        np.array([flow.treated == "mixed" for flow in flows], dtype=np.bool_),
    )


def _kinds(flows: Sequence[RecordedFlow], sample: Sample) -> Iterator[tuple[str, BoolArray]]:
    """Those that have some of the flows, and not all."""
    edges = list(map(format_size, SIZE_EDGES))
    between = (f"Flows of {low} to {high}" for low, high in pairwise(edges))
    names = [f"Flows under {edges[0]}", *between, f"Flows of {edges[-1]} or more"]
    size_class = np.searchsorted(SIZE_EDGES, sample.size, side="right")
    steered = np.array([flow.means != "none" for flow in flows], dtype=np.bool_)
    kinds = {name: size_class == place for place, name in enumerate(names)}
    kinds |= {"Flows that can be scheduled": steered, "Flows that cannot be scheduled": ~steered}
    return ((name, chosen) for name, chosen in kinds.items() if 0 < chosen.sum() < len(chosen))


def _jobs(flows: Sequence[RecordedFlow]) -> Iterator[RecordedFlow]:
    """Each group as one flow, from its first start to its last end."""
    groups = defaultdict(list)
    for flow in flows:
        if flow.group:
            groups[flow.group].append(flow)
    for members in groups.values():
        first = min(members, key=lambda flow: flow.start)
        job = next(filter(_reason_to_leave_out, members), first)
        if len({flow.treated == "watched" for flow in members}) > 1:
            job = job._replace(treated="mixed")
        end_s = max(flow.start + (flow.response or 0) for flow in members)
        yield job._replace(size=sum(flow.size for flow in members), response=end_s - first.start)


def _cohort(name: str, sample: Sample, confidence: float) -> Cohort:
    tails = ((quantile, change_in_tail(sample, quantile, confidence)) for quantile in TAILS)
    quantile, tail = next((found for found in tails if found[1]), (None, None))
    watched, scheduled = np.bincount(sample.compared.scheduled, minlength=2).tolist()
    mean = change_in_mean(sample, confidence)
    return Cohort(name, watched, scheduled, mean, quantile, tail)
