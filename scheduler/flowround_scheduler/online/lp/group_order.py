"""Orders groups for the least total response: the ordering LP, and then single moves.

Each resource serves the groups in one common order, and a group ends when its last resource is
done with it. The LP relaxes that order to a share x[g, h] for "g goes before h":

    minimise  the sum of end[g]
    end[g] >= work[g, r] + the sum over h of work[h, r] x[h, g]    for each resource r that g uses
    x[g, h] + x[h, g] = 1

Groups are sorted by their ends. Each is then moved to its best place, until none has a better one.
"""

import numpy as np
from scipy import sparse

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.simplex import minimise

# A wide group gets rows only for the few resources at which it is likeliest to end last.
ROWS_PER_GUESS = 2
# A move must save this share of the total, so that rounding errors cannot make moves circle.
LEAST_GAIN = 1e-6


def best_order(work: FloatArray) -> IntArray:
    """Rows of `work`, which has a row for each group and a column for each resource."""
    work = work / work.max()
    return _improved(work, relaxed_ends(work).argsort(kind="stable"))


def relaxed_ends(work: FloatArray) -> FloatArray:
    """The ends in an optimal vertex of the LP. Their sum is no more than that of any order."""
    groups = len(work)
    earlier, later = np.triu_indices(groups, 1)
    pairs = len(earlier)
    # One column for each pair holds x[earlier, later]. The other way round is 1 less that.
    column = np.zeros((groups, groups), dtype=np.int64)
    column[earlier, later] = column[later, earlier] = groups + np.arange(pairs)

    group, resource = _likely_last(work)
    rows = len(group)
    others = work[:, resource].T.copy()
    others[np.arange(rows), group] = 0
    row, other = others.nonzero()
    ahead, is_earlier = others[row, other], other < group[row]
    values = np.concatenate([np.ones(rows + pairs), np.where(is_earlier, -ahead, ahead)])
    places = (
        np.concatenate([np.arange(rows + pairs), row]),
        np.concatenate([group, column[earlier, later], column[other, group[row]]]),
    )
    least = work[group, resource] + np.bincount(row, ahead * ~is_earlier, rows)
    vertex = minimise(
        np.concatenate([np.ones(groups), np.zeros(pairs)]),
        sparse.csr_matrix((values, places), shape=(rows + pairs, groups + pairs)),
        np.concatenate([least, np.zeros(pairs)]),
        np.concatenate([np.full(rows, np.inf), np.ones(pairs)]),
    )
    return vertex.values[:groups]


def _likely_last(work: FloatArray) -> tuple[IntArray, IntArray]:
    """Pairs of a group and a resource: its busiest if it goes first, by size, or last."""
    by_size = work.max(axis=1).argsort(kind="stable")
    queued = work[by_size].cumsum(axis=0)[by_size.argsort()]
    used, chosen = work > 0, np.zeros(work.shape, dtype=np.bool_)
    for load in (work, queued, work.sum(axis=0)):
        busiest = (-load * used).argsort(axis=1)[:, :ROWS_PER_GUESS]
        np.put_along_axis(chosen, busiest, True, axis=1)
    group, resource = (chosen & used).nonzero()
    return group, resource


def _improved(work: FloatArray, order: IntArray) -> IntArray:
    moved = True
    while moved:
        moved = False
        for group in order.tolist():
            rest = order[order != group]
            totals = _totals_by_place(work[rest], work[group])
            if totals.min() < (1 - LEAST_GAIN) * totals[order == group].item():
                order, moved = np.insert(rest, totals.argmin(), group), True
    return order


def _totals_by_place(others: FloatArray, own: FloatArray) -> FloatArray:
    """The sum of all the ends, for each place at which one group could join the others."""
    queued = np.vstack([np.zeros_like(own), others.cumsum(axis=0)])
    ends_ahead = (queued[1:] * (others > 0)).max(axis=1)
    ends_behind = ((queued[1:] + own) * (others > 0)).max(axis=1)
    own_end = (queued + own)[:, own > 0].max(axis=1)
    saved = np.append(0, (ends_behind - ends_ahead).cumsum())
    totals: FloatArray = own_end + ends_behind.sum() - saved
    return totals
