"""Finds the flows that are worth an LP: the large ones that compete for a port."""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, crossings, growth_ceiling

# A flow far under the waiting flows' mean size goes first in any good order, and is often gone
# before a solve returns. Among n flows, "far" means a share of SMALL_AMONG / n, within these
# limits: in a crowd the LP gains more by matching the shorter flows too.
SMALL_AMONG = 2.7
LEAST_SMALL_SHARE, MOST_SMALL_SHARE = 0.06, 0.45


@dataclass(frozen=True, eq=False)
class Contention:
    """Who competed when the waiting flows last changed.

    Attributes:
        key: The waiting flows.
        ceiling: The remaining size above which each flow counts as changed.
        dated: The flows that have deadlines.
        rivals: The large flows that share a resource which cannot finish them all in a round.
        unopposed: The flows that nothing holds up, unless it is a small flow that passes them.
        tangled: Whether a rival competes at two resources. If none does, each resource has a
            queue of its own, and the best order for its average is shortest first.
    """

    key: IntArray
    ceiling: FloatArray
    dated: BoolArray
    rivals: BoolArray
    unopposed: BoolArray
    tangled: bool

    def describes(self, backlog: Backlog) -> bool:
        """False once a flow has come or gone, or the estimate of a flow's size has grown."""
        if self.key.tobytes() != backlog.key.tobytes():
            return False
        return not np.count_nonzero(backlog.remaining > self.ceiling)


def find_contention(backlog: Backlog, *, small_first: bool) -> Contention:
    """With `small_first`, small flows are left out of the contest while no deadline is at stake."""
    count, remaining = len(backlog), backlog.remaining.astype(np.float64)
    small_share = min(max(SMALL_AMONG / max(count, 1), LEAST_SMALL_SHARE), MOST_SMALL_SHARE)
    dated = backlog.deadline < NO_DEADLINE
    if not small_first or np.count_nonzero(dated):
        small_share = 0
    large = remaining >= small_share * remaining.sum() / max(count, 1)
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
        backlog.key.copy(), growth_ceiling(backlog), dated, rivals, unopposed, tangled
    )
