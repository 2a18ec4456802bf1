"""Chooses which deadlines `lp` pursues when the ports cannot keep them all.

Chasing every deadline in overload misses nearly all of them, so some are given up early. Flows are
admitted one at a time, each if its resources can still serve all the admitted flows in time,
earliest deadline first. The flows that take least from others come first: those that are small for
their weight, on resources with little work. On one port without weights, this keeps as many
deadlines as can be kept.
"""

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray
from flowround_scheduler.online.backlog import Backlog, crossings, rounds_alone
from flowround_scheduler.online.ordering_policies import per_weight

# In rounds. Sums of fractions must not turn an exact fit into a miss.
ROUNDING_ERROR = 1e-6


def rounds_left(backlog: Backlog) -> FloatArray:
    """The rounds in which each flow may still be served, this one included."""
    return (backlog.deadline + 1 - backlog.round).astype(np.float64)


def keepable_deadlines(backlog: Backlog) -> BoolArray:
    """The flows whose deadlines are worth pursuing."""
    kept: BoolArray = backlog.deadline < NO_DEADLINE
    if not np.count_nonzero(kept):
        return kept
    left, alone = rounds_left(backlog), rounds_alone(backlog)
    kept &= alone <= left

    # One entry for each resource that a flow crosses, in order of resource and then of deadline.
    flow, resource = crossings(backlog)
    entries = np.lexsort((left[flow], resource))
    entries = entries[kept[flow[entries]]]
    flow, resource = flow[entries], resource[entries]
    work = backlog.remaining[flow] / np.maximum(backlog.capacity[resource], 1)
    total = work.cumsum()
    queued = total - (total - work)[resource.searchsorted(resource)]
    spare = left[flow] + ROUNDING_ERROR
    overloaded = np.bincount(resource, queued > spare)[resource] > 0
    if not np.count_nonzero(overloaded):
        return kept

    # A flow uses up spare time at its own entry and at the later ones of the same resource.
    needs: dict[int, list[tuple[FloatArray, float]]] = {}
    stop = resource.searchsorted(resource, side="right")
    for entry in overloaded.nonzero()[0].tolist():
        need = spare[entry : stop[entry]], work.item(entry)
        needs.setdefault(flow.item(entry), []).append(need)
    work_on_path = np.bincount(flow, np.bincount(resource, work)[resource], len(backlog))
    harm = per_weight(backlog, alone * (work_on_path - alone))
    for one in sorted(needs, key=lambda one: (harm.item(one), one)):
        kept[one] = fits = all(later.min() >= rounds for later, rounds in needs[one])
        for later, rounds in needs[one] if fits else ():
            later -= rounds
    return kept
