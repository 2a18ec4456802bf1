"""One maximum-weight matching a round, under three choices of weight.

The names follow the experiments of Jahanjou, Rajaraman and Stalfa (2020). The weights are
reconstructed. No ratio to the optimum is promised. Each round costs one min-cost flow.
"""

from dataclasses import replace

import numpy as np

from flowround_scheduler.matching import heaviest_matching
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, after, full_rate, queue_lengths
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER

LEAST_SKIP = 4


def match(backlog: Backlog, weight: FloatArray) -> IntArray:
    """The amounts that collect the most weight, where each weight is above 0.

    A flow collects its weight by sending all that it could send alone in this round, and a part
    of it by sending less. On unit flows this is exactly a maximum-weight matching.
    """
    if not len(backlog):
        return np.zeros(0, dtype=np.int64)
    piece = np.minimum(backlog.limit, full_rate(backlog))
    worth = weight / np.maximum(piece, 1)
    matched = heaviest_matching(backlog.src, backlog.dst, piece, worth, backlog.room)
    if not backlog.links.shape[1]:
        return matched
    # Inner links have no place in a bipartite graph: cut the matching down to them, then top up.
    order = np.argsort(-worth, kind="stable")
    kept = fill(replace(backlog, limit=matched), order)
    return kept + fill(after(backlog, kept), order)


class MaxCard:
    """Serves as many flows as it can."""

    def weights(self, backlog: Backlog) -> FloatArray:
        return np.ones(len(backlog))

    def allocate(self, backlog: Backlog) -> IntArray:
        # Older flows win ties, so that the matching holds still. All the bonuses add up to under 1.
        count = len(backlog)
        seniority = np.arange(count, 0, -1) / (count + 1) ** 2
        return match(backlog, self.weights(backlog) + seniority)

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        served = np.flatnonzero(amounts)
        beyond_a_round = (backlog.remaining - full_rate(backlog))[served]
        return max(0, int((beyond_a_round // amounts[served]).min(initial=FOREVER))) + 1


class MaxWeight(MaxCard):
    """Weighs a flow by the number of flows that wait at its two ports."""

    def weights(self, backlog: Backlog) -> FloatArray:
        return queue_lengths(backlog).astype(np.float64)


class MinRTime(MaxCard):
    """Weighs a flow by the rounds that it has waited, this one included."""

    def weights(self, backlog: Backlog) -> FloatArray:
        return (backlog.round + 1 - backlog.release).astype(np.float64)

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        # Weights are linear in time, so a matching that is best now and later is best between.
        rounds = super().steady_rounds(backlog, amounts)
        while rounds >= LEAST_SKIP:
            later = replace(backlog, round=backlog.round + rounds - 1)
            if np.array_equal(self.allocate(later), amounts):
                return rounds
            rounds //= LEAST_SKIP
        return 1
