"""All that `flowround report` finds in some recordings, as data and as JSON.

The rows are read once, in batches, and only sums and samples of them are kept.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flowround.errors import InputError
from flowround.printable import quoted
from flowround_controller.fabric.model import Fabric
from flowround_controller.recorded_flows import Rows, read_rows
from flowround_controller.recording import files_set_aside
from flowround_tools.reports.jobs import in_batches
from flowround_tools.reports.port_use import Overload, Paths, Resource
from flowround_tools.reports.prediction import LEAST_GAIN, Gain, Prediction, Watching
from flowround_tools.reports.trial_result import Trial

# The ports' counters are read once a second, and include headers and acknowledgements of unknown
# size. A smaller gap between them and the flows means nothing.
LEAST_UNSEEN_SHARE = 0.05
# No verdict is given if more of the bytes than this are in flows too fast for their ports.
MOST_OVERLOADED_SHARE = 0.01
# If more of the bytes than this waited in their programs' queues, only a trial can say yes.
MUCH_QUEUED = 0.25
SCHEDULABLE = ("declared", "agent", "agent_without_queues", "requested")
KINDS = (*SCHEDULABLE, "protected", "guessed", "tcp", "udp", "unknown", "unseen")


@dataclass
class Findings:
    """What some recordings hold, and what scheduling would gain or did gain.

    Attributes:
        counts: Of all `flows`, and of those that were `watched` outside a trial, `in_trial`,
            `cancelled`, `partial`, `summed`, `overloaded` or `lost`.
        cut_files: The files whose last line was cut.
        other_runs: How many files beside those that were read are from other runs.
        size_bytes: By the kind of flow, one of `KINDS`. `unseen` bytes were in no recorded flow.
        agentless_senders: For each host, the bytes that could be scheduled if it ran the agent.
        is_unsound: Whether too many flows seem faster than their ports for any verdict.
        prediction: None if no flow was watched, or the capacities are unknown.
    """

    files: list[Path] = field(default_factory=list)
    cut_files: list[Path] = field(default_factory=list)
    other_runs: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    span_s: float = 0.0
    watched_s: float = 0.0
    size_bytes: Counter[str] = field(default_factory=Counter)
    agentless_senders: Counter[str] = field(default_factory=Counter)
    overloads: dict[Resource, Overload] = field(default_factory=dict)
    is_unsound: bool = False
    prediction: Prediction | None = None
    trial: Trial | None = None

    def share(self, *kinds: str) -> float:
        return sum(self.size_bytes[kind] for kind in kinds) / max(1, self.size_bytes.total())

    @property
    def gain(self) -> Gain | None:
        """The predicted gain. It may be 0 if the recording does not say what was declared."""
        gain = self.prediction and self.prediction.gain()
        if gain and self.size_bytes["unknown"]:
            return gain._replace(low=min(0.0, gain.low))
        return gain

    @property
    def answer(self) -> str:
        """Whether it is worth switching on. What a trial measured outweighs any prediction."""
        if self.trial and (change := self.trial.decisive.mean_alone):
            if any(cohort.is_slower for cohort in self.trial.cohorts):
                return "partly" if change.verdict == "faster" else "no"
            return {"faster": "yes", "slower": "no", "unclear": "unknown"}[change.verdict]
        if (model := self.prediction) is None or (gain := self.gain) is None:
            return "unknown"
        if gain.is_nothing:
            return "no"
        if self.size_bytes["unknown"]:
            return "unknown"
        is_covered = model.queued_share <= MUCH_QUEUED and not model.unreplayed_policy
        return "yes" if gain.low >= LEAST_GAIN and is_covered else "perhaps"


def find(paths: Sequence[Path], fabric: Fabric | None = None) -> Findings:
    """`fabric` gives the policy, and the capacities of the rows that have none."""
    found, watching, trial = Findings(), Watching(), Trial()
    _find_files(found, paths)
    runs, unusable_bytes = [], Counter[str]()
    for rows in in_batches(_blocks(found, fabric)):
        is_finished = rows.outcome == "finished"
        is_watched = rows.period.isna() & rows.treated.isin(["watched", ""])
        is_usable = is_finished & (rows.flows == 1) & (rows.ingress_bps * rows.egress_bps > 0)
        runs.append(_count(found, rows, is_finished, is_watched))
        unusable_bytes["summed"] += rows["size"][rows.flows > 1].sum()
        if len(timed := rows[is_usable & (rows.timed == "measured") & rows.response.notna()]):
            is_wrong, overloads = Paths(timed).overloads(timed.response.to_numpy())
            found.overloads = overloads | found.overloads
            found.counts["overloaded"] += int(is_wrong.sum())
            unusable_bytes["overloaded"] += timed["size"][is_wrong].sum()
            is_usable[timed.index[is_wrong]] = False
        if (is_usable & is_watched).any():
            watching.add(rows[is_usable & is_watched])
        if rows.period.notna().any():
            trial.add(rows[rows.period.notna()])
    if not runs:
        return found
    by_run = pd.DataFrame(runs).groupby("run_at")
    least, most, size_bytes = by_run.min(), by_run.max(), by_run["size"].sum()
    found.span_s = float((most.end - least.start).sum())
    found.watched_s = float((most.watched_end - least.watched_start).sum())
    found.counts["lost"] = int(most.lost.sum())
    unseen = int((most.last_carried - least.first_carried - size_bytes).clip(0).sum())
    total = max(1, size_bytes.sum())
    found.size_bytes["unseen"] = unseen if unseen >= LEAST_UNSEEN_SHARE * (total + unseen) else 0
    found.is_unsound = bool(unusable_bytes["overloaded"] > MOST_OVERLOADED_SHARE * total)
    if not found.is_unsound:
        untimed_share = (unseen + unusable_bytes["summed"]) / (total + unseen)
        policy = (fabric.policy, fabric.objective) if fabric else None
        found.prediction = watching.predict(untimed_share, policy)
        found.trial = trial if found.counts["in_trial"] else None
    return found


def _find_files(found: Findings, paths: Sequence[Path]) -> None:
    """Lists each file once, after the earlier files that rotation left from the same run."""

    def run_of(path: Path) -> float:
        rows = next(read_rows(path, block_bytes=10_000), None)
        return np.nan if rows is None else float(rows.run_at.iloc[0])

    files: dict[Path, Path] = {}
    beside: set[Path] = set()
    for path in paths:
        if path.is_file() and (earlier := files_set_aside(path.resolve())):
            run = run_of(path)
            files |= {one: one for one in earlier if run_of(one) == run}
            beside.update(earlier)
        files[path.resolve()] = path
    found.files, found.other_runs = list(files.values()), len(beside - files.keys())


def _blocks(found: Findings, fabric: Fabric | None) -> Iterator[Rows]:
    for number, path in enumerate(found.files):
        for rows in read_rows(path, found.cut_files.append):
            # Earlier releases did not name their run, so each of their files has its own clock.
            rows["run_at"] = rows.run_at.fillna(-number)
            if fabric:
                _add_capacities(rows, fabric)
            yield rows


def _add_capacities(rows: Rows, fabric: Fabric) -> None:
    for end, column in (("src", "ingress_bps"), ("dst", "egress_bps")):
        of_port = {port.label: getattr(port.capacity, column) for port in fabric.host_ports}
        rows[column] = rows[column].fillna(rows[end].map(of_port).astype(np.float64))
        if len(unknown := rows[end][rows[column].isna()]):
            port = quoted(unknown.iloc[0])
            raise InputError(f"--fabric has no port {port}: give the recording's fabric")


def _count(found: Findings, rows: Rows, is_finished: Rows, is_watched: Rows) -> dict[str, float]:
    """Adds a batch to the totals, and returns the figures that are combined for each run."""
    for name, holds in {
        "flows": rows.flows > 0,
        "watched": is_watched,
        "in_trial": rows.period.notna(),
        "cancelled": ~is_finished,
        "partial": rows.counted == "partial",
        "summed": rows.flows > 1,
    }.items():
        found.counts[name] += int(rows.flows[holds].sum())
    size = rows["size"] * is_finished
    ways = [rows[name] for name in ("known", "means", "protocol", "src")]
    for (known, means, protocol, src), total in size.groupby(ways, observed=True).sum().items():
        found.size_bytes[kind := _kind(known, means, protocol)] += int(total)
        if kind in ("tcp", "guessed") and protocol == "tcp":
            found.agentless_senders[src] += int(total)
    end_s = rows.start + rows.response.fillna(0)
    return {
        "run_at": rows.run_at.max(),
        "size": size.sum(),
        "start": rows.start.min(),
        "end": end_s.max(),
        "watched_start": rows.start[is_watched].min(),
        "watched_end": end_s[is_watched].max(),
        "first_carried": rows.carried.min(),
        "last_carried": rows.carried.max(),
        "lost": rows.lost.max(),
    }


def _kind(known: str, means: str, protocol: str) -> str:
    if means == "protected":
        return means
    if known == "observed":
        return "guessed" if means == "guess" else protocol
    return "agent_without_queues" if (known, means) == ("agent", "none") else known or "unknown"


def as_json(found: Findings) -> dict[str, Any]:
    return {
        "answer": found.answer,
        "files": list(map(str, found.files)),
        "cut_files": list(map(str, found.cut_files)),
        "flows": found.counts["flows"],
        "span_s": found.span_s,
        **{f"{how}_flows": found.counts[how] for how in ("cancelled", "partial", "summed")},
        "lost_rows": found.counts["lost"],
        "overloads": [port._asdict() | one._asdict() for port, one in found.overloads.items()],
        "bytes": {kind: found.size_bytes[kind] for kind in KINDS},
        "schedulable_share": None if found.size_bytes["unknown"] else found.share(*SCHEDULABLE),
        "watch": _prediction_json(found),
        "trial": found.trial and _trial_json(found.trial),
    }


def _prediction_json(found: Findings) -> dict[str, Any] | None:
    if (prediction := found.prediction) is None or found.gain is None:
        return None
    return {
        "flows": found.counts["watched"],
        "span_s": found.watched_s,
        "of": prediction.of,
        **found.gain.as_json(),
        "nothing_to_gain": found.gain.is_nothing,
        **{later: prediction.gain(later).as_json() for later in ("with_agents", "with_jobs")},
        "parts": [
            {"of": of, "service": service} | gain.as_json()
            for (scenario, of, service), gain in prediction.gains.items()
            if scenario == "now"
        ],
        "flows_past_the_cap": found.counts["overloaded"],
        "replayed_share": prediction.replayed_share,
        "queued_share": prediction.queued_share,
        "contended": [port._asdict() | one._asdict() for port, one in prediction.contended.items()],
    }


def _trial_json(trial: Trial) -> dict[str, Any]:
    mean = trial.decisive.mean_alone
    return {
        "pairs": trial.pairs,
        "enough_data": mean is not None,
        "of": trial.of,
        "mean": mean and mean.as_json(),
        "slower": [cohort.name for cohort in trial.cohorts if cohort.is_slower],
        "perhaps_slower": [cohort.name for cohort in trial.cohorts if cohort.may_be_slower],
        "left_out": dict(trial.left_out),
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
