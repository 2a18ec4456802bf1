"""What became of each flow, and the figures of a run."""

import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.summary import p99
from flowround_scheduler.workloads import Flow

SMALL_BYTES = 20_000
SHORT_BYTES = 100_000


@dataclass(frozen=True)
class Outcome:
    """Response runs from the planned start to the last byte at the receiver.

    A flow with a `failure` did not complete, and its response runs to the end of the run.
    """

    flow: Flow
    response_s: float
    failure: str | None = None


def is_undeclared(flow: Flow, share: float) -> bool:
    """Picks `share` of the flows at random, the same ones in every run. A group stays together."""
    return share > 0 and random.Random(flow.group or flow.id).random() < share


def by_group(outcomes: Sequence[Outcome]) -> dict[str | int, list[Outcome]]:
    """The members of each group, by its name. A flow with no group is alone, under its index."""
    groups: dict[str | int, list[Outcome]] = defaultdict(list)
    for index, outcome in enumerate(outcomes):
        groups[outcome.flow.group or index].append(outcome)
    return groups


def span_s(outcomes: Sequence[Outcome]) -> float:
    """The time from the first start to the last byte."""
    last_end_s = max(outcome.flow.start + outcome.response_s for outcome in outcomes)
    return last_end_s - min(outcome.flow.start for outcome in outcomes)


def summarise(outcomes: Sequence[Outcome], undeclared: float = 0.0) -> dict[str, float | None]:
    """The figures of a run. Those of small flows, or of groups, are None if there are none.

    With an `undeclared` share, there is also a count and a mean for those flows and for the others.
    """
    flows = [outcome.flow for outcome in outcomes]
    response_ms = np.array([outcome.response_s for outcome in outcomes]) * 1000
    small_ms = response_ms[[flow.size < SMALL_BYTES for flow in flows]]
    short_ms = response_ms[[flow.size <= SHORT_BYTES for flow in flows]]
    completed = [outcome.flow for outcome in outcomes if outcome.failure is None]
    has_groups = any(flow.group is not None for flow in flows)
    groups_s = list(map(span_s, by_group(outcomes).values())) if has_groups else []
    figures = {
        "flows": len(flows),
        "completed": len(completed),
        "mean_ms": float(response_ms.mean()),
        "p50_ms": float(np.median(response_ms)),
        "p99_ms": p99(response_ms),
        "max_ms": float(response_ms.max()),
        "small_flows": len(small_ms),
        "small_mean_ms": float(small_ms.mean()) if len(small_ms) else None,
        "small_p99_ms": p99(small_ms) if len(small_ms) else None,
        "p99_to_100kb_ms": p99(short_ms) if len(short_ms) else None,
        "groups": len(groups_s),
        "group_mean_ms": 1000 * float(np.mean(groups_s)) if groups_s else None,
        "throughput_bps": 8 * sum(flow.size for flow in completed) / span_s(outcomes),
    }
    picked = np.array([is_undeclared(flow, undeclared) for flow in flows])
    parts = {"declared": response_ms[~picked], "undeclared": response_ms[picked]}
    for part, times_ms in parts.items() if undeclared else ():
        figures[f"{part}_flows"] = len(times_ms)
        figures[f"{part}_mean_ms"] = float(times_ms.mean()) if len(times_ms) else None
    return figures
