"""From flows that were watched: where they compete, and what scheduling would gain.

The flows are replayed twice over, as plain TCP and as scheduled (see `replay.py`). The plain replay
never explains all of a measured response: there are round trips, queues, losses and slow programs.
The range comes from what becomes of that rest, and from the two bounds of the replay.

- At the low end the rest stays, and each flow saves only what the cautious replay saves.
- At the high end it was caused by the competition, and shrinks with it.

A flow that was slow while nothing competed with it, or far slower than its fair share, is slow for
reasons of its own. It is replayed at its measured rate, and gains nothing.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.recorded_flows import RecordedFlow
from flowround_controller.trial.comparison import SHORTEST_RESPONSE_S
from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_tools.reports.replay import CAUTIOUS, HOPEFUL, NO_RESOURCE, PLAIN, Traffic, replay

# A flow met competition if its fair share made it this many times slower than it would be alone.
COMPETED = 1.1
# TCP is unfair, and a lost packet can cost a timeout. A flow that took longer than this many times
# its fair response, plus this long, was not waiting for the fabric.
UNFAIRNESS, TIMEOUTS_S = 3.0, 0.5
# A flow that beat its ports' capacity by this much, for this long, shows that they are caps below
# the wire's speed. Watching enforces no cap, so switching on will slow it down.
PAST_THE_CAP, PAST_THE_CAP_S = 1.25, 0.02
# Two runs of the same flows can differ by this share of the mean. That doubt is independent of the
# doubt between the two ends, so they add as squares.
MARGIN = 0.07
# Less than this is not worth switching on for.
LEAST_GAIN = 0.05
# A replay's work grows with the square of the flows under way. This much takes a few seconds.
MOST_WORK = 1e8
STRETCHES = 20


class Resource(NamedTuple):
    """`direction` is `ingress` or `egress` for a host's port, and otherwise `link`."""

    name: str
    direction: str
    capacity_bps: int


class Contention(NamedTuple):
    resource: Resource
    contended_s: float
    flows: int
    size_bytes: int


class Range(NamedTuple):
    """Shares of the mean response of all flows that scheduling would save."""

    low: float
    high: float

    @property
    def is_nothing(self) -> bool:
        return self.high < LEAST_GAIN + MARGIN


class Prediction(NamedTuple):
    """`with_agents` is the gain if the TCP flows that cannot be scheduled now could be.

    `replayed_share` is under 1 if a long recording was sampled. `past_the_cap` counts the flows
    that went faster than the capacity of their ports.
    """

    gain: Range
    with_agents: Range
    mean_s: float
    contended: list[Contention]
    replayed_share: float
    past_the_cap: int


class _Totals(NamedTuple):
    """Of the responses of some flows: as measured, and at each end of both ranges."""

    responses_s: FloatArray
    contended_s: FloatArray


def predict(recordings: Sequence[Sequence[RecordedFlow]], unseen_share: float = 0.0) -> Prediction:
    """Each recording has its own clock. Its flows have finished, and their capacities are known.

    `unseen_share` of the bytes were in no flow. They may have shared the ports with any flow.
    """
    flows = [flow for one in recordings for flow in sorted(one, key=lambda flow: flow.start)]
    resources, path = _paths(flows)
    rates = np.array([resource.capacity_bps for resource in resources]) / 8
    everything = Traffic(
        np.array([flow.start for flow in flows], dtype=np.float64),
        np.array([flow.size for flow in flows], dtype=np.float64),
        np.full(len(flows), np.inf),
        np.array([flow.means in ("rate", "class", None) for flow in flows]),
        path,
        rates * SEGMENT_BYTES / WIRE_BYTES,
    )
    # A response that is unknown is NaN, and that of ideal TCP stands for it.
    timed = [flow.response if flow.timed == "measured" else None for flow in flows]
    measured_s = np.array(timed, dtype=np.float64)
    is_tcp = np.array([flow.protocol == "tcp" for flow in flows])
    stretches = _stretches(everything, measured_s, list(map(len, recordings)))
    parts = [_replay(_only(everything, at), measured_s[at], is_tcp[at]) for at in stretches]
    replayed = sum(at.stop - at.start for at in stretches)
    total_s, *ends_s = np.sum([part.responses_s for part in parts], axis=0).tolist()
    contended_s = np.sum([part.contended_s for part in parts], axis=0) * len(flows) / replayed
    gains = [1 - end_s / max(total_s, SHORTEST_RESPONSE_S) for end_s in ends_s]
    return Prediction(
        _range(gains[:2], unseen_share),
        _range(gains[2:], unseen_share),
        total_s / replayed,
        _contention(resources, everything, contended_s),
        replayed / len(flows),
        int(_is_past_the_cap(everything, measured_s).sum()),
    )


def _range(gains: list[float], unseen_share: float) -> Range:
    low, high = min(gains), max(gains)
    low = min(low, low * (1 - unseen_share))
    middle, half_width = (low + high) / 2, math.hypot((high - low) / 2, MARGIN)
    return Range(middle - half_width, min(1.0, middle + half_width))


def _paths(flows: Sequence[RecordedFlow]) -> tuple[list[Resource], IntArray]:
    numbers: dict[tuple[str, str, int], int] = {}
    path = np.full((len(flows), 2 + max(len(flow.links) for flow in flows)), NO_RESOURCE)
    for row, flow in zip(path, flows, strict=True):
        assert flow.ingress_bps
        assert flow.egress_bps
        crossed = [(flow.src, "ingress", flow.ingress_bps), (flow.dst, "egress", flow.egress_bps)]
        crossed += [(name, "link", capacity_bps) for name, capacity_bps in dict(flow.links).items()]
        row[: len(crossed)] = [numbers.setdefault(key, len(numbers)) for key in crossed]
    return [Resource(*key) for key in numbers], path


def _only(traffic: Traffic, at: slice) -> Traffic:
    start_s, size, limit, steered, path, capacity = traffic
    return Traffic(
        start_s[at] - start_s[at][0], size[at], limit[at], steered[at], path[at], capacity
    )


def _alone_s(traffic: Traffic) -> FloatArray:
    rates = np.append(traffic.capacity, np.inf)[traffic.path]
    alone_s: FloatArray = traffic.size / rates.min(axis=1)
    return alone_s


def _is_past_the_cap(traffic: Traffic, measured_s: FloatArray) -> BoolArray:
    return _alone_s(traffic) > PAST_THE_CAP * measured_s + PAST_THE_CAP_S


def _stretches(traffic: Traffic, measured_s: FloatArray, lengths: list[int]) -> list[slice]:
    """The runs of flows to replay: each recording, or evenly spaced parts if that is too slow."""
    edges = np.cumsum([0, *filter(None, lengths)]).tolist()
    wholes = [slice(first, end) for first, end in pairwise(edges)]
    end_s = traffic.start_s + np.fmax(measured_s, _alone_s(traffic))
    work = 0.0
    for at in wholes:
        ended = np.searchsorted(np.sort(end_s[at]), traffic.start_s[at])
        under_way = np.arange(1, len(ended) + 1) - ended
        work += float((under_way * np.minimum(under_way, len(traffic.capacity))).sum())
    if work <= MOST_WORK:
        return wholes
    stretches = []
    for at in wholes:
        step = max(1, (at.stop - at.start) // STRETCHES)
        length = max(1, int(step * MOST_WORK / work))
        stretches += [slice(n, min(n + length, at.stop)) for n in range(at.start, at.stop, step)]
    return stretches


def _replay(traffic: Traffic, measured_s: FloatArray, is_tcp: BoolArray) -> _Totals:
    alone_s, fair_s = _alone_s(traffic), replay(traffic, PLAIN).response_s
    is_measured = ~np.isnan(measured_s)
    before_s = np.where(is_measured, measured_s, fair_s).sum()
    is_measured &= ~_is_past_the_cap(traffic, measured_s)
    measured_s = np.where(is_measured, np.maximum(measured_s, SHORTEST_RESPONSE_S), fair_s)
    is_slow = measured_s > UNFAIRNESS * fair_s + TIMEOUTS_S
    was_alone = fair_s < COMPETED * alone_s
    has_limit = is_measured & (is_slow | was_alone)
    traffic = traffic._replace(limit=np.where(has_limit, traffic.size / measured_s, np.inf))
    fair_s, contended_s = replay(traffic, PLAIN)
    # What a flow takes beyond its bytes when nothing is in its way: a round trip, mostly.
    overhead_s = np.median((measured_s - alone_s)[was_alone].clip(0)) if was_alone.any() else 0.0

    def total_s(after_s: FloatArray, ideal_s: FloatArray, steered: BoolArray) -> float:
        """Real TCP is unfair, which ends some flows early and so has part of the gain already.
        Scheduling adds only the rest: together, its flows cannot beat their ideal replay."""
        least_s = min(ideal_s[steered].sum(), measured_s[steered].sum())
        return float(after_s[~steered].sum() + max(after_s[steered].sum(), least_s))

    def ends_s(steered: BoolArray) -> list[float]:
        if not steered.any():
            return [measured_s.sum()] * 2
        cautious_s, hopeful_s = (
            replay(traffic._replace(steered=steered), scenario).response_s
            for scenario in (CAUTIOUS, HOPEFUL)
        )
        low_s = measured_s - (fair_s - cautious_s) * np.minimum(1, measured_s / fair_s)
        high_s = measured_s * hopeful_s / fair_s
        relieved = steered & ~has_limit
        high_s[relieved] = np.minimum(high_s, hopeful_s + overhead_s)[relieved]
        return [total_s(low_s, cautious_s, steered), total_s(high_s, hopeful_s, steered)]

    now_s, with_agents = ends_s(traffic.steered), traffic.steered | is_tcp
    later_s = now_s if np.array_equal(with_agents, traffic.steered) else ends_s(with_agents)
    return _Totals(np.array([before_s, *now_s, *later_s]), contended_s)


def _contention(
    resources: list[Resource], traffic: Traffic, contended_s: FloatArray
) -> list[Contention]:
    """Of the resources that were ever contended, the longest first."""
    flow, hop = np.nonzero(traffic.path != NO_RESOURCE)
    flows = np.bincount(traffic.path[flow, hop])
    size_bytes = np.bincount(traffic.path[flow, hop], traffic.size[flow])
    return [
        Contention(resources[at], float(contended_s[at]), int(flows[at]), int(size_bytes[at]))
        for at in np.argsort(-contended_s, kind="stable").tolist()
        if contended_s[at] > 0
    ]
