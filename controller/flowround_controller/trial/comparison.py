"""A trial's statistics: the response when scheduled, over the response when watched.

Flows that share a port affect each other, so a thousand flows of one period are not a thousand
observations. The observation is a pair of periods, and an interval comes from how far the result
moves when whole pairs are left out (the jackknife) or drawn again (the bootstrap).

Flow sizes are heavy-tailed, so one kind of period may get the largest flows by chance. A mean is
therefore taken over the same mix of sizes for both: each kind's total response is divided by what
its flows would have taken at the pooled mean of their size class.

The flows that scheduling delays most are the likeliest to span a change, so they must count. The
mean is estimated in two ways, which agree when flows are short beside the periods:

1. Every flow counts for the period in which it began. This understates a delay that the next
   change cuts short.
2. Only the flows that met no change count, each weighted by the inverse of its chance to meet none.

The result is the estimate that is worse for scheduling, with an interval that covers both.
"""

import math
from collections.abc import Set
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from flowround_scheduler.model import BoolArray, FloatArray, IntArray

CONFIDENCE = 0.95
# With fewer, the spread between pairs is itself too uncertain to build an interval on.
LEAST_PAIRS = 5
LEAST_FLOWS = 20
# A quantile needs this many flows beyond it, in each kind of period.
LEAST_IN_THE_TAIL = 5
# An interval whose ends are more than this factor apart is too little data. The factor is squared
# for one that lies wholly on one side of no change.
WIDEST_INTERVAL = 10
BOOTSTRAP_DRAWS = 400
SHORTEST_RESPONSE_S = 1e-6
# The pairs of a long trial share this many blocks in rotation, so that memory stays bounded.
BLOCKS = 32
SIZE_CLASSES = 40
# Responses are counted in bins that are 2% wide, from a microsecond to several days.
TAIL_BINS, TAIL_BIN_WIDTH = 1_350, 0.02
# One treatment never lasts more than two periods. A flow that meets no change for this many
# periods counts as having met none.
HORIZON_PERIODS = 1.5


class Change(NamedTuple):
    """A figure in both kinds of period. `low` and `high` bound `ratio`, where 1 is no change."""

    watched_s: float
    scheduled_s: float
    low: float
    high: float

    @property
    def ratio(self) -> float:
        return self.scheduled_s / self.watched_s

    @property
    def verdict(self) -> str:
        return "faster" if self.high < 1 else "slower" if self.low > 1 else "unclear"

    def as_json(self) -> dict[str, float | str]:
        """A gain is the share of the time that scheduling saves. A loss is a negative gain."""
        return {
            "watched_ms": self.watched_s * 1000,
            "scheduled_ms": self.scheduled_s * 1000,
            "gain": 1 - self.ratio,
            "gain_low": 1 - self.high,
            "gain_high": 1 - self.low,
            "verdict": self.verdict,
        }


class Sample(NamedTuple):
    """Flows, or jobs, by the period in which each began.

    Attributes:
        changed_after_s: How long after its start it met a change, or NaN if it met none.
        period_s: The length of the periods, or NaN if that was not recorded.
    """

    period: IntArray
    scheduled: BoolArray
    size: FloatArray
    response_s: FloatArray
    changed_after_s: FloatArray
    period_s: FloatArray

    def only(self, chosen: BoolArray | IntArray) -> "Sample":
        return Sample(*(column[chosen] for column in self))  # type: ignore[arg-type]

    def weights(self) -> FloatArray:
        """0 for a flow that met a change, and otherwise the inverse of its chance to meet none.

        A change comes in the middle of every pair, and between every second two pairs.
        """
        periods = np.nan_to_num(np.minimum(self.response_s / self.period_s, HORIZON_PERIODS))
        chance = np.where(periods <= 1, 1 - 0.75 * periods, 0.25 * (2 - periods))
        return np.where(self.changed_after_s / self.period_s < HORIZON_PERIODS, 0, 1 / chance)


class Comparison:
    """Compares watched with scheduled flows. It keeps only sums, so its memory is constant."""

    def __init__(self, *, with_tail: bool = False) -> None:
        # The axes: estimate, count or total response, block, watched or scheduled, size class.
        self._sums = np.zeros((2, 2, BLOCKS, 2, SIZE_CLASSES))
        self._by_response = np.zeros((BLOCKS, 2, TAIL_BINS if with_tail else 0))

    @property
    def counts(self) -> list[int]:
        """How many flows were watched, and how many scheduled."""
        return [int(count) for count in self._sums[0, 0].sum(axis=(0, 2))]

    def add(self, sample: Sample) -> None:
        def add_to(table: FloatArray, column: IntArray, values: FloatArray | None) -> None:
            width = table.shape[-1]
            cell = (sample.period // 2 % BLOCKS * 2 + sample.scheduled) * width
            sums = np.bincount(cell + np.minimum(column, width - 1), values, table.size)
            table += sums.reshape(table.shape)

        response_s = np.maximum(sample.response_s, SHORTEST_RESPONSE_S)
        size_class = np.frexp(np.maximum(sample.size, 1))[1].astype(np.int64)
        for estimate, weight in enumerate((np.ones(len(response_s)), sample.weights())):
            add_to(self._sums[estimate, 0], size_class, weight)
            add_to(self._sums[estimate, 1], size_class, weight * response_s)
        if self._by_response.size:
            bins = np.log(response_s / SHORTEST_RESPONSE_S) / TAIL_BIN_WIDTH
            add_to(self._by_response, bins.astype(np.int64), None)

    def mean(self, confidence: float = CONFIDENCE, least_flows: int = LEAST_FLOWS) -> Change | None:
        """The change in the mean response, or None if there is too little data."""
        begun = self._sums[0, 0]
        sums = self._sums[:, :, begun.any(axis=(1, 2))]
        changes = [
            _change_in_mean(np.array([sums[0, 0], counts, totals_s]), confidence)
            for counts, totals_s in sums
            if _whole_blocks(counts) >= LEAST_PAIRS
        ]
        if not changes or min(self.counts) < least_flows:
            return None
        worse = max(changes, key=lambda change: change.ratio)
        low, high = min(one.low for one in changes), max(one.high for one in changes)
        return _if_narrow_enough(worse._replace(low=low, high=high))

    def tail(self, quantile: float, confidence: float = CONFIDENCE) -> Change | None:
        """The change in a quantile, by the first estimate, or None if there is too little data."""
        counts = self._by_response[self._by_response.any(axis=(1, 2))]
        whole, blocks = _whole_blocks(counts), len(counts)
        if whole < LEAST_PAIRS or round(min(self.counts) * (1 - quantile), 6) < LEAST_IN_THE_TAIL:
            return None
        bins = np.flatnonzero(counts.any(axis=(0, 1)))
        draws = np.random.default_rng(0).multinomial(blocks, [1 / blocks] * blocks, BOOTSTRAP_DRAWS)
        below = np.tensordot(np.vstack([np.ones(blocks), draws]), counts[..., bins], 1).cumsum(2)
        logs = (bins[(below >= quantile * below[..., -1:]).argmax(axis=2)] + 0.5) * TAIL_BIN_WIDTH
        spread = float(np.std(logs[1:, 1] - logs[1:, 0])) * math.sqrt(blocks / (blocks - 1))
        watched_s, scheduled_s = (SHORTEST_RESPONSE_S * np.exp(logs[0])).tolist()
        change = _with_interval(watched_s, scheduled_s, spread, whole, confidence)
        bin_error = math.exp(2 * TAIL_BIN_WIDTH)
        return _if_narrow_enough(
            change._replace(low=change.low / bin_error, high=change.high * bin_error)
        )


def whole_pairs(periods: Set[int]) -> int:
    return sum(period % 2 == 0 and period + 1 in periods for period in periods)


def _whole_blocks(counts: FloatArray) -> int:
    """How many blocks have flows in both kinds of period."""
    return int(np.count_nonzero(counts.sum(axis=2).min(axis=1)))


def _change_in_mean(tables: FloatArray, confidence: float) -> Change:
    """The three tables hold the count of all flows, their weights, and the weighted responses."""
    watched_s, scheduled_s = _means_of_one_mix(*tables.sum(axis=1)).tolist()
    without_each = np.log(_means_of_one_mix(*(tables.sum(axis=1, keepdims=True) - tables)))
    error = float(np.std(without_each[:, 1] - without_each[:, 0])) * math.sqrt(len(tables[0]) - 1)
    return _with_interval(watched_s, scheduled_s, error, _whole_blocks(tables[1]), confidence)


def _if_narrow_enough(change: Change) -> Change | None:
    widest = WIDEST_INTERVAL if change.verdict == "unclear" else WIDEST_INTERVAL**2
    return change if change.high <= widest * change.low else None


def _means_of_one_mix(begun: FloatArray, count: FloatArray, total_s: FloatArray) -> FloatArray:
    """Each kind's mean response. The last two axes are the kind and the size class."""
    pooled_begun, pooled_count, pooled_s = (
        table.sum(axis=-2, keepdims=True) for table in (begun, count, total_s)
    )
    stands_for = pooled_begun / pooled_count.clip(1)
    expected_s = count * pooled_s / pooled_count.clip(1)
    actual, expected, flows = ((stands_for * x).sum(axis=-1) for x in (total_s, expected_s, count))
    mean_s = actual.sum(axis=-1, keepdims=True) / flows.sum(axis=-1, keepdims=True)
    means: FloatArray = mean_s * actual / expected
    return means


def _with_interval(
    watched_s: float, scheduled_s: float, log_error: float, pairs: int, confidence: float
) -> Change:
    # Rounding must not turn two equal figures into an effect.
    factor = math.exp(min(100, stdtrit(pairs - 1, (1 + confidence) / 2) * log_error + 1e-9))
    ratio = scheduled_s / watched_s
    return Change(watched_s, scheduled_s, ratio / factor, ratio * factor)
