"""What became of each flow, and the figures of a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.summary import p99
from flowround_scheduler.workloads import Flow

__all__ = ["SMALL_BYTES", "Outcome", "summarise"]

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


def summarise(outcomes: Sequence[Outcome]) -> dict[str, float | None]:
    """The figures of a run. Those of small flows are None if there is no small flow."""
    flows = [outcome.flow for outcome in outcomes]
    response_ms = np.array([outcome.response_s for outcome in outcomes]) * 1000
    small_ms = response_ms[[flow.size < SMALL_BYTES for flow in flows]]
    short_ms = response_ms[[flow.size <= SHORT_BYTES for flow in flows]]
    completed = [outcome.flow for outcome in outcomes if outcome.failure is None]
    last_end_s = max(outcome.flow.start + outcome.response_s for outcome in outcomes)
    span_s = last_end_s - min(flow.start for flow in flows)
    return {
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
        "throughput_bps": 8 * sum(flow.size for flow in completed) / span_s,
    }
