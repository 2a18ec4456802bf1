"""One maximum-weight matching a round, under three choices of weight.

The names follow the experiments of Jahanjou, Rajaraman and Stalfa (2020). The weights are
reconstructed. No ratio to the optimum is promised. Each round costs one min-cost flow.
"""

from dataclasses import replace

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.matching import heaviest_matching
from flowround_scheduler.online.policy import FOREVER
from flowround_scheduler.online.sides import full_rate, queue_lengths

LEAST_SKIP = 4


class MaxCard:
    """Serves as many flows as it can."""

    def weights(self, backlog: Backlog) -> FloatArray:
        return np.ones(len(backlog))

    def allocate(self, backlog: Backlog) -> IntArray:
        # Older flows win ties, so that the matching holds still. All the bonuses add up to under 1.
        count = len(backlog)
        seniority = np.arange(count, 0, -1) / (count + 1) ** 2
        return heaviest_matching(backlog, self.weights(backlog) + seniority)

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
