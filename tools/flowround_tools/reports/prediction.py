"""Predicts from watched flows what scheduling would gain, and finds where they compete.

The flows are replayed as ideal TCP, and as the controller would schedule them (see `replay.py`).
The first replay never explains all of a measured response: there are round trips, queues, losses
and slow programs. The two ends of the range differ in what they assume of that unexplained time.

- At the low end it stays, and each flow or job saves only what the cautious replay saves.
- At the high end it was caused by the competition, and shrinks with it.

A flow that was slow while nothing competed with it, or far slower than its fair share, is slow for
reasons of its own. It is replayed at its measured rate, and gains nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowround_controller.recorded_flows import Rows
from flowround_controller.trial.comparison import SHORTEST_RESPONSE_S
from flowround_scheduler.model import MAX_WEIGHT, MIN_WEIGHT, OBJECTIVES, FloatArray
from flowround_scheduler.online import make_policy, policy_names
from flowround_scheduler.online.backlog import NO_LINK
from flowround_tools.reports.jobs import NO_JOB, find_jobs
from flowround_tools.reports.port_use import Paths, Resource
from flowround_tools.reports.replay import Replayed, Traffic, replay

# A flow met competition if the traffic beside it explains this many times its time alone.
COMPETED = 1.1
# TCP is unfair, and a lost packet can cost a timeout. A flow that took longer than this many times
# what the traffic explains, plus this long, was not waiting for the fabric.
UNFAIRNESS, TIMEOUTS_S = 3.0, 0.5
# A replay knows every size. The agent estimates them, so at the low end its flows get this share
# of the saving.
SAVED_BY_ESTIMATES = 0.75
# A job that the controller is not told of gains only if its flows happen to go together. At the
# low end they do not, and it loses this share of its time while ports pass from flow to flow.
UNDECLARED_JOB_LOSS = 0.05
# Two runs of the same flows can differ by this share of the mean.
MARGIN = 0.07
# Less than this is not worth switching on for.
LEAST_GAIN = 0.05
# A longer recording is sampled, in this many stretches of this many flows.
STRETCHES, STRETCH_FLOWS = 4, 1_500
# Flows under this share of the mean size hold less than this share of the bytes. They are not
# replayed, and count as unchanged.
TINY_SHARE = 0.01


class Contention(NamedTuple):
    contended_s: float
    flows: int
    bytes: int


class Gain(NamedTuple):
    """The share of the mean response, now `mean_s`, that scheduling would save."""

    low: float
    high: float
    mean_s: float

    @property
    def is_nothing(self) -> bool:
        return self.high < LEAST_GAIN + MARGIN

    def as_json(self) -> dict[str, float]:
        return {"mean_ms": self.mean_s * 1000, "gain_low": self.low, "gain_high": self.high}


class Prediction(NamedTuple):
    """`of` is `jobs` if most of the bytes are in jobs, and otherwise `flows`.

    Attributes:
        gains: By scenario, then `flows` or `jobs`, then a service or else None for all. The
            scenarios are `now`, `with_agents` on every sender, and `with_jobs` for implied jobs.
        queued_share: The share of the replayed bytes that waited in their program's queue.
        unreplayed_policy: The recording's policy, if another had to stand in for it.
    """

    of: str
    gains: dict[tuple[str, str, str | None], Gain]
    contended: dict[Resource, Contention]
    replayed_share: float
    queued_share: float
    unreplayed_policy: str | None

    def gain(self, scenario: str = "now") -> Gain:
        return self.gains[scenario, self.of, None]


class Watching:
    """Takes watched flows in batches, and keeps only the stretches that may be replayed."""

    def __init__(self) -> None:
        self._stretches: list[Rows] = []
        self._replayable = 0
        # By service: the flows, their total response, and that of those which are not tiny.
        self._totals: defaultdict[str, FloatArray] = defaultdict(lambda: np.zeros(3))

    def add(self, rows: Rows) -> None:
        """The flows are on one clock and have finished, and their ports' capacities are known."""
        is_large = rows["size"] >= TINY_SHARE * rows["size"].mean()
        took_s = _measured_s(rows).fillna(8 * rows["size"] / rows.egress_bps)
        sums = pd.DataFrame({"flows": 1, "all": took_s, "large": took_s * is_large})
        for service, row in sums.groupby(rows.service, observed=True).sum().iterrows():
            self._totals[service] += row.to_numpy()
        large = np.flatnonzero(is_large)[np.argsort(rows.start[is_large].to_numpy(), kind="stable")]
        self._replayable += len(large)
        parts = [large]
        if len(large) > STRETCHES * STRETCH_FLOWS:
            parts = [part[:STRETCH_FLOWS] for part in np.array_split(large, STRETCHES)]
        for part in map(rows.take, parts):
            # Unused names would keep a whole batch's groups in memory.
            self._stretches.append(part.assign(group=part.group.cat.remove_unused_categories()))

    def predict(self, unseen_share: float, policy: tuple[str, str] | None) -> Prediction | None:
        """`unseen_share` of the bytes have no times, and may have shared a port with any flow.

        `policy` is a name and an objective, to replay with instead of the recorded ones.
        """
        if not self._stretches:
            return None
        edges = np.cumsum([len(stretch) for stretch in self._stretches])
        picks = edges.searchsorted((np.arange(STRETCHES) + 0.5) / STRETCHES * edges[-1])
        chosen = range(len(edges)) if edges[-1] <= STRETCHES * STRETCH_FLOWS else np.unique(picks)
        stretches = [_Stretch(find_jobs(self._stretches[n]), policy) for n in chosen]
        rows = pd.concat([stretch.rows[["size", "job", "awaited"]] for stretch in stretches])
        share, size = len(rows) / self._replayable, rows["size"].clip(1)
        sums = pd.concat(one.sums().assign(stretch=n) for n, one in enumerate(stretches))
        gains = {}
        for (scenario, of), table in sums.groupby(["scenario", "of"]):
            for service, part in [(None, table), *table[table.service != ""].groupby("service")]:
                gains[scenario, of, service] = self._gain(part, of, service, unseen_share, share)
        return Prediction(
            "jobs" if 2 * size[rows.job != NO_JOB].sum() > size.sum() else "flows",
            gains,
            _contention(stretches, share),
            share,
            float(size[rows.awaited > 0].sum() / size.sum()),
            next((one.unreplayed_policy for one in stretches if one.unreplayed_policy), None),
        )

    def _gain(
        self, sums: Rows, of: str, service: str | None, unseen_share: float, replayed_share: float
    ) -> Gain:
        """The range adds three errors in quadrature: the model's, `MARGIN`, and the sample's."""
        each = sums.groupby("stretch")[["count", "before", "low", "high"]].sum()
        total = each.sum()
        mean_s, replayed = total["before"] / total["count"], 1.0
        if of == "flows":
            chosen = (one for name, one in self._totals.items() if service in (None, name))
            flows, all_s, large_s = np.sum(list(chosen), axis=0)
            mean_s, replayed = all_s / flows, large_s / all_s if all_s else 1.0
        low, high = sorted(replayed * (1 - total[end] / total["before"]) for end in ("low", "high"))
        low = min(low, low * (1 - unseen_share))
        is_sample = replayed_share < 1 and len(each) > 1
        sampling = 2 * replayed * (each.high / each.before).sem() if is_sample else 0
        middle, half_width = (low + high) / 2, math.hypot((high - low) / 2, MARGIN, sampling)
        return Gain(float(middle - half_width), float(min(1, middle + half_width)), float(mean_s))


def _measured_s(rows: Rows) -> Rows:
    """NaN where the response is not known."""
    return rows.response.where(rows.timed == "measured").clip(SHORTEST_RESPONSE_S)


class _Stretch:
    """Flows that are replayed together."""

    def __init__(self, rows: Rows, policy: tuple[str, str] | None) -> None:
        self.rows, self.paths = rows, Paths(rows)
        name, objective = rows.policy.iloc[-1] or "lp", rows.objective.iloc[-1]
        # A policy's text can name a file of code, and a recording is not trusted to choose one.
        stem, *settings = name.split(":")
        is_installed = stem in policy_names() and set(settings) <= set(OBJECTIVES)
        self.unreplayed_policy = None if policy or is_installed else name
        objective = objective if objective in OBJECTIVES else "group"
        self._policy = policy or (name if is_installed else "lp", objective)
        size, job = rows["size"].to_numpy().clip(1), rows.job.to_numpy()
        alone_s = self.paths.alone_s
        self._in_job = job != NO_JOB
        unit = pd.factorize(np.where(self._in_job, job, -1 - np.arange(len(job))))[0]

        took_s = _measured_s(rows).to_numpy()
        is_measured = ~np.isnan(took_s)
        took_s = np.where(is_measured, took_s, alone_s + SHORTEST_RESPONSE_S)
        took, explained, alone, flows = (
            np.bincount(unit, each)[unit]
            for each in (took_s, self.paths.explained_s(took_s), alone_s, None)
        )
        was_alone = explained < COMPETED * alone
        has_limit = is_measured & (was_alone | (took > UNFAIRNESS * explained + TIMEOUTS_S * flows))
        # What a flow takes beyond its bytes when nothing is in its way: a round trip, mostly.
        beyond_s = (took_s - alone_s)[was_alone].clip(0)
        self._overhead_s = np.median(beyond_s) if len(beyond_s) else 0.0
        names = zip(rows.group, rows.service, strict=True)
        is_of_service = np.array([group.startswith(f"{service}@") for group, service in names])
        self._traffic = traffic = Traffic(
            start_s=(rows.start - rows.start.min()).to_numpy(),
            size=size,
            limit=np.where(has_limit, size / took_s, np.inf),
            weight=rows.weight.fillna(1).clip(MIN_WEIGHT, MAX_WEIGHT).to_numpy(),
            steered=((rows.known != "observed") & (rows.means != "protected")).to_numpy(),
            grouped=self._in_job & (rows.group != "").to_numpy(),
            service=np.where(self._in_job & is_of_service, rows.service.cat.codes, -1),
            job=job,
            awaited=rows.awaited.to_numpy(),
            gap_s=rows.gap.to_numpy(),
            path=self.paths.path[:, (self.paths.path != NO_LINK).any(axis=0)],
            capacity=self.paths.rate,
        )
        self.fair = replay(traffic._replace(capacity=self.paths.wire_rate))
        took_s = np.where(is_measured, took_s, self.fair.end_s - self.fair.start_s)
        self._measured = self.fair._replace(start_s=traffic.start_s, end_s=traffic.start_s + took_s)

    def sums(self) -> Rows:
        """The total response before, and at both ends of the range, for each part of `gains`."""
        now, rows, objective = self._traffic, self.rows, self._policy[1]
        could = now.steered | ((rows.protocol == "tcp") & (rows.means != "protected")).to_numpy()
        is_implied = self._in_job & ~now.grouped
        with_jobs = now._replace(
            steered=now.steered | (could & self._in_job),
            grouped=self._in_job,
            service=np.where(is_implied, rows.service.cat.codes, now.service),
        )
        scenarios = {"now": now, "with_agents": now._replace(steered=could), "with_jobs": with_jobs}
        done: dict[bytes, Rows] = {}
        tables = []
        for scenario, traffic in scenarios.items():
            aim = "group" if traffic is with_jobs else objective
            if (key := traffic.steered.tobytes() + traffic.grouped.tobytes()) not in done:
                done[key] = pd.DataFrame(self._compare(traffic, aim))
            tables.append(done[key].assign(scenario=scenario))
        return pd.concat(tables)

    def _schedule(self, traffic: Traffic, objective: str) -> tuple[Replayed, Replayed]:
        """The cautious replay and the hopeful one."""
        if not traffic.steered.any():
            return self.fair, self.fair
        hopeful = replay(traffic, make_policy(self._policy[0], objective))
        if (traffic.limit[~traffic.steered] < np.inf).all() and (traffic.service < 0).all():
            return hopeful, hopeful
        return replay(traffic, make_policy(self._policy[0], objective), cautious=True), hopeful

    def _compare(self, traffic: Traffic, objective: str) -> Iterator[dict[str, object]]:
        runs = {"before": self._measured, "fair": self.fair}
        runs["cautious"], runs["hopeful"] = self._schedule(traffic, objective)
        starts = pd.DataFrame({name: run.start_s for name, run in runs.items()})
        ends = pd.DataFrame({name: run.end_s for name, run in runs.items()})
        facts = pd.DataFrame({"service": self.rows.service.to_numpy(str)})
        facts["steered"], facts["limited"] = traffic.steered, traffic.limit < np.inf
        facts["ungrouped"] = traffic.steered & ~traffic.grouped
        facts["estimated"] = traffic.steered & np.isin(self.rows.known, ["agent", "observed"])
        job = np.where(self._in_job, traffic.job, np.nan)
        flows = (ends - starts).clip(SHORTEST_RESPONSE_S).join(facts)
        jobs = (ends.groupby(job).max() - starts.groupby(job).min()).join(facts.groupby(job).max())
        for of, one in (("flows", flows), ("jobs", jobs)):
            saved_s = (one.fair - one.cautious) * (one.before / one.fair).clip(upper=1)
            saved_s = saved_s.mask(one.estimated & (saved_s > 0), SAVED_BY_ESTIMATES * saved_s)
            if of == "jobs":
                lost_s = UNDECLARED_JOB_LOSS * one.before
                saved_s = saved_s.mask(one.ungrouped, saved_s.clip(upper=-lost_s))
            high_s = one.before * one.hopeful / one.fair
            relieved_s = np.minimum(high_s, one.hopeful + self._overhead_s)
            high_s = high_s.where(~one.steered | one.limited, relieved_s)
            after = one.assign(low=one.before - saved_s, high=high_s)
            for service, part in after.groupby("service"):
                # Real TCP's unfairness ends some flows early, which is part of the gain already.
                # So the scheduled flows together are never predicted to beat their replay.
                ours, others = part[part.steered], part[~part.steered]
                totals = {"count": len(part), "before": part.before.sum()}
                for end, ideal in (("low", "cautious"), ("high", "hopeful")):
                    totals[end] = others[end].sum() + max(ours[end].sum(), ours[ideal].sum())
                yield {"of": of, "service": service, **totals}


def _contention(stretches: list[_Stretch], replayed_share: float) -> dict[Resource, Contention]:
    """The resources that were ever contended, with the longest contended first."""
    totals: defaultdict[Resource, FloatArray] = defaultdict(lambda: np.zeros(3))
    for stretch in stretches:
        path, size = stretch.paths.path, stretch.rows["size"].to_numpy()
        flow, hop = np.nonzero(path != NO_LINK)
        crossed = np.bincount(path[flow, hop]), np.bincount(path[flow, hop], size[flow])
        sums = np.column_stack([stretch.fair.contended_s, *crossed]) / replayed_share
        for resource, row in zip(stretch.paths.resources, sums, strict=True):
            totals[resource] += row
    ranked = sorted(totals.items(), key=lambda item: -item[1][0])
    return {port: Contention(float(s), round(n), round(b)) for port, (s, n, b) in ranked if s}
