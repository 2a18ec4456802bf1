"""Proportional allocation, for the maximum response.

Pa, Rajaraman and Stalfa (arXiv 2111.08148) state that, with 1 + e times the capacity and flows that
may be split, it keeps the maximum response within 1 / e times the optimum. That promise is from
their abstract. The rule below is reconstructed from its name and promise, and proved here.

*The rule.* Each resource divides 1 + e times its capacity among its waiting flows, in proportion to
their whole sizes. A flow sends the least that its resources offer it.

*The proof.* Let L be the optimum and T = ceil(L / e), and suppose that no flow has yet waited past
T rounds. The flows that wait at a resource then arrived within T rounds, and the best schedule
sends them all within T + L. So their sizes add up to at most (T + L) c, which is at most
(1 + e) T c. Each flow therefore sends at least 1 / T of its size in every round, and ends within T.

Cost of a round: a few passes over the waiting flows.
"""

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, carried_over, crossings, whole_size
from flowround_scheduler.online.fair import LARGE_SHARE, Fair

MAX_EXTRA = 1000


class Proportional(Fair):
    """The rule within the capacity, where it promises nothing. Room that it leaves is used too."""

    def shares(self, backlog: Backlog) -> FloatArray:
        flow, resource = crossings(backlog)
        size = whole_size(backlog).astype(np.float64)
        part = size[flow] / np.bincount(resource, size[flow])[resource]
        share = np.full(len(backlog), np.inf)
        np.minimum.at(share, flow, part * np.maximum(backlog.room, 0)[resource])
        return share


class AugmentedProportional(Proportional):
    """The rule with 1 + `extra` times the capacity, which only the simulator grants.

    Amounts are whole, so a large share is rounded up, and the fractions of a small one are saved
    until they make a unit. No flow ends later for that, but a port may carry up to one unit a
    flow more in some rounds.
    """

    def __init__(self, extra: float) -> None:
        super().__init__()
        self._extra = extra
        self._saved = (np.empty(0, dtype=np.int64), np.empty(0))

    def allocate_with_headroom(self, backlog: Backlog) -> IntArray:
        share = np.minimum((1 + self._extra) * self.shares(backlog), backlog.limit)
        share = np.where(share < LARGE_SHARE, share, np.ceil(share))
        self._rotates = bool((share % 1).any())
        due = share + carried_over(*self._saved, backlog.key)
        # Three thirds must make a unit, whatever the rounding errors.
        amounts = np.minimum((due + 1e-9).astype(np.int64), backlog.limit)
        self._saved = backlog.key, np.clip(due - amounts, 0, 1)
        return amounts


def make_proportional(extra: float = 1) -> Proportional:
    """With the default, twice the capacity, the maximum response is at most the optimum."""
    if isinstance(extra, str | tuple) or not 0 <= extra <= MAX_EXTRA:
        raise InputError(f"extra must be a number from 0 to {MAX_EXTRA}")
    return AugmentedProportional(extra) if extra else Proportional()
