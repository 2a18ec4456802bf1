"""Finds the flows that are worth an LP: the large ones that compete for a port."""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, IntArray
from flowround_scheduler.online.backlog import Backlog, crossings

# A flow under this share of the waiting flows' mean size goes first in any good order.
SMALL_SHARE = 0.07


@dataclass(frozen=True, eq=False)
class Contention:
    """Who competed when the waiting flows last changed.

    Attributes:
        key: The waiting flows.
        remaining: What each had left then.
        dated: The flows that have deadlines.
        rivals: The large flows that share a resource which cannot finish them all in a round.
        unopposed: The flows that nothing holds up, unless it is a small flow that passes them.
        tangled: Whether a rival competes at two resources. If none does, each resource has a
            queue of its own, whose order stays good as flows leave it.
    """

    key: IntArray
    remaining: IntArray
    dated: BoolArray
    rivals: BoolArray
    unopposed: BoolArray
    tangled: bool

    def describes(self, backlog: Backlog) -> bool:
        """False once a flow has come or gone, or the estimate of a flow's size has grown."""
        if self.key.tobytes() != backlog.key.tobytes():
            return False
        return not np.count_nonzero(backlog.remaining > self.remaining)


def find_contention(backlog: Backlog, *, small_first: bool) -> Contention:
    """With `small_first`, small flows are left out of the contest unless they have deadlines."""
    count, remaining = len(backlog), backlog.remaining.astype(np.float64)
    large = remaining >= small_first * SMALL_SHARE * remaining.sum() / max(count, 1)
    dated = backlog.deadline < NO_DEADLINE
    large |= dated
    flow, resource = crossings(backlog)
    resources = len(backlog.capacity)
    queue = np.bincount(resource, large[flow], resources)
    load = np.bincount(resource, (remaining * large)[flow], resources)
    contested = (queue > 1) & (load > backlog.capacity)
    contests = np.bincount(flow, contested[resource], count) * large
    rivals = contests > 0
    shares = np.bincount(flow, np.bincount(resource)[resource] > 1, count) > 0
    unopposed = (large ^ rivals) | ~shares
    tangled = bool(np.count_nonzero(contests > 1))
    return Contention(
        backlog.key.copy(), backlog.remaining.copy(), dated, rivals, unopposed, tangled
    )
