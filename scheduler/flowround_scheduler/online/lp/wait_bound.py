"""The bound on waiting: old flows get a turn that no younger flow can take from them.

A flow is *overdue* once its age passes `GRACE + PERIOD x` the rounds that it still needs. If a
younger flow is served in the place of an overdue one, the overdue flows go first, oldest first,
for one round in `PERIOD`.

Take a flow that needs s rounds alone. Let B be the rounds of work that flows no younger than it
have left at its resources when it is released. It is overdue after GRACE + PERIOD x s rounds. From
then on, one round in every PERIOD is spent on it or on B. So its response is at most
GRACE + PERIOD x (2 s + B + 2), whatever arrives later.
"""

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, crossings, full_rate, least_on_path, select
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER

GRACE = 200
PERIOD = 12


class Patience:
    def __init__(self) -> None:
        self._last_turn = -PERIOD

    def serve(self, backlog: Backlog, order: IntArray, alone: FloatArray) -> IntArray:
        """The greedy fill in `order`, unless it is the overdue flows' turn."""
        amounts = fill(backlog, order)
        # A turn lasts for its whole round, however often that round is decided.
        too_soon = 0 < backlog.round - self._last_turn < PERIOD
        if too_soon or backlog.round < backlog.release.item(0) + GRACE:
            return amounts
        overdue = _rounds_until_overdue(backlog, alone) <= 0
        if not np.count_nonzero(overdue) or not overdue[_overtaken(backlog, amounts)].any():
            return amounts
        self._last_turn = backlog.round
        seniority = np.where(overdue, backlog.release, FOREVER)
        return fill(backlog, order[np.argsort(seniority[order], kind="stable")])

    def steady_rounds(self, backlog: Backlog, amounts: IntArray, alone: FloatArray) -> int:
        """The rounds for which these amounts can be repeated before a turn starts or ends."""
        if self._last_turn == backlog.round:
            return 1
        pace = 1 + PERIOD * amounts / full_rate(backlog)
        soonest = (_rounds_until_overdue(backlog, alone) / pace)[_overtaken(backlog, amounts)]
        return max(1, self._last_turn + PERIOD - backlog.round, int(soonest.min(initial=FOREVER)))


def _rounds_until_overdue(backlog: Backlog, alone: FloatArray) -> FloatArray:
    return GRACE + PERIOD * alone - (backlog.round - backlog.release)


def _overtaken(backlog: Backlog, amounts: IntArray) -> IntArray:
    """The flows that could send more, and share a resource with a younger flow that is served."""
    served = amounts.nonzero()[0]
    flow, resource = crossings(select(backlog, served))
    age = backlog.round - backlog.release
    youngest = np.full(len(backlog.capacity), FOREVER)
    np.minimum.at(youngest, resource, age[served[flow]])
    held_back = amounts < np.minimum(backlog.limit, full_rate(backlog))
    return np.flatnonzero(held_back & (least_on_path(backlog, youngest) < age))
