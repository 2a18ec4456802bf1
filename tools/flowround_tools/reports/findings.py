"""All that `flowround report` finds in some recordings, as data and as JSON."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from flowround_controller.recorded_flows import RecordedFlow
from flowround_tools.reports.prediction import Prediction, Range, predict
from flowround_tools.reports.trial_result import Cohort, TrialResult, judge_trial

Recordings = Sequence[Sequence[RecordedFlow]]
# The ports' counters are read once a second, and include headers and acknowledgements of unknown
# size. A smaller gap between them and the flows means nothing.
LEAST_UNSEEN_SHARE = 0.05
KINDS = ("declared", "agent", "agent_without_queues", "guessed", "tcp", "udp", "unknown", "unseen")
SCHEDULABLE = ("declared", "agent", "guessed")


class Findings(NamedTuple):
    """`watched` counts the flows that were watched outside a trial, over `watched_s`.

    Attributes:
        size_bytes: By the kind of flow, one of `KINDS`. `unseen` bytes were in no recorded flow.
        unsteered_senders: The bytes of each host that only the agent could schedule.
        prediction: None if no flow was watched, or the capacities are unknown.
    """

    flows: int
    span_s: float
    cancelled: int
    partial: int
    size_bytes: Counter[str]
    unsteered_senders: Counter[str]
    watched: int
    watched_s: float
    prediction: Prediction | None
    trial: TrialResult | None

    def share(self, *kinds: str) -> float:
        return sum(self.size_bytes[kind] for kind in kinds) / max(1, self.size_bytes.total())

    @property
    def gain(self) -> Range | None:
        """If a recording does not say which flows were declared, perhaps none were."""
        if self.prediction is None:
            return None
        gain = self.prediction.gain
        return Range(min(0.0, gain.low), gain.high) if self.size_bytes["unknown"] else gain


def find(recordings: Recordings) -> Findings:
    flows = [flow for recording in recordings for flow in recording]
    size_bytes: Counter[str] = Counter()
    senders: Counter[str] = Counter()
    for flow in flows:
        if flow.outcome == "finished":
            size_bytes[kind := _kind(flow)] += flow.size
            senders[flow.src] += flow.size * (kind == "tcp")
    unseen = sum(map(_unseen_bytes, recordings))
    unseen_share = unseen / max(1, unseen + size_bytes.total())
    size_bytes["unseen"] = unseen if unseen_share >= LEAST_UNSEEN_SHARE else 0
    watched = _only(recordings, lambda f: f.period is None and f.treated in ("watched", None))
    usable = _only(watched, lambda f: f.outcome == "finished" and f.ingress_bps and f.egress_bps)
    tried = _only(recordings, lambda flow: flow.period is not None and flow.response is not None)
    return Findings(
        flows=len(flows),
        span_s=sum(map(_span_s, recordings)),
        cancelled=sum(flow.outcome == "cancelled" for flow in flows),
        partial=sum(flow.counted == "partial" for flow in flows),
        size_bytes=size_bytes,
        unsteered_senders=+senders,
        watched=sum(map(len, watched)),
        watched_s=sum(map(_span_s, watched)),
        prediction=predict(usable, unseen_share) if usable else None,
        trial=judge_trial(tried) if tried else None,
    )


def _only(recordings: Recordings, wanted: Callable[[RecordedFlow], object]) -> Recordings:
    return [flows for recording in recordings if (flows := list(filter(wanted, recording)))]


def _kind(flow: RecordedFlow) -> str:
    if flow.known == "agent":
        return "agent" if flow.means == "class" else "agent_without_queues"
    if flow.known == "observed":
        return "guessed" if flow.means == "guess" else flow.protocol
    return flow.known or "unknown"


def _span_s(flows: Sequence[RecordedFlow]) -> float:
    ends = (flow.start + (flow.response or 0) for flow in flows)
    return max(ends, default=0) - min((flow.start for flow in flows), default=0)


def _unseen_bytes(flows: Sequence[RecordedFlow]) -> int:
    """What the ports carried between the first row and the last, beyond the rows' own bytes."""
    carried = [flow.carried for flow in flows if flow.carried is not None]
    grown = max(carried, default=0) - min(carried, default=0)
    return max(0, grown - sum(flow.size for flow in flows if flow.outcome == "finished"))


def as_json(found: Findings) -> dict[str, Any]:
    return {
        "flows": found.flows,
        "span_s": found.span_s,
        "cancelled_flows": found.cancelled,
        "partial_flows": found.partial,
        "bytes": {kind: found.size_bytes[kind] for kind in KINDS},
        "schedulable_share": None if found.size_bytes["unknown"] else found.share(*SCHEDULABLE),
        "watch": _prediction_json(found),
        "trial": found.trial and _trial_json(found.trial),
    }


def _prediction_json(found: Findings) -> dict[str, Any] | None:
    if (prediction := found.prediction) is None or found.gain is None:
        return None
    return {
        "flows": found.watched,
        "span_s": found.watched_s,
        "mean_ms": prediction.mean_s * 1000,
        "gain_low": found.gain.low,
        "gain_high": found.gain.high,
        "nothing_to_gain": found.gain.is_nothing,
        "with_agents": {f"gain_{end}": v for end, v in prediction.with_agents._asdict().items()},
        "flows_past_the_cap": prediction.past_the_cap,
        "replayed_share": prediction.replayed_share,
        "contended": [
            one.resource._asdict()
            | {"contended_s": one.contended_s, "flows": one.flows, "bytes": one.size_bytes}
            for one in prediction.contended
        ],
    }


def _trial_json(trial: TrialResult) -> dict[str, Any]:
    mean = trial.cohorts[0].mean
    return {
        "pairs": trial.pairs,
        "enough_data": mean is not None,
        "mean": mean and mean.as_json(),
        "slower": [cohort.name for cohort in trial.cohorts if is_slower(cohort)],
        "left_out": {why: trial.left_out[why] for why in ("mixed", "cancelled", "estimated")},
        "cohorts": [
            {
                "name": cohort.name,
                "watched": cohort.watched,
                "scheduled": cohort.scheduled,
                "mean": cohort.mean and cohort.mean.as_json(),
                "quantile": cohort.quantile,
                "tail": cohort.tail and cohort.tail.as_json(),
            }
            for cohort in trial.cohorts
        ],
    }


def is_slower(cohort: Cohort) -> bool:
    return any(change and change.verdict == "slower" for change in (cohort.mean, cohort.tail))
