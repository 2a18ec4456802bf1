"""Chooses which deadlines to keep when the ports cannot keep them all."""

from collections import defaultdict
from heapq import heappop, heappush

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, BoolArray, FloatArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog, rounds_alone


def rounds_left(backlog: Backlog) -> FloatArray:
    """The rounds in which each flow may still be served, this one included."""
    return (backlog.deadline + 1 - backlog.round).astype(np.float64)


def keepable_deadlines(backlog: Backlog) -> BoolArray:
    """The flows whose deadlines are worth pursuing, by Moore and Hodgson's rule at every resource.

    Flows are taken by deadline. When a resource can no longer carry them in time, its largest flow
    is given up. On one port this keeps as many deadlines as can be kept.
    """
    kept: BoolArray = backlog.deadline < NO_DEADLINE
    if not np.count_nonzero(kept):
        return kept
    left = rounds_left(backlog)
    kept &= rounds_alone(backlog) <= left
    paths = np.column_stack([backlog.src, backlog.dst, backlog.links])
    capacity = backlog.capacity.tolist()
    load: dict[int, int] = defaultdict(int)
    largest: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def resources_of(flow: int) -> list[int]:
        return [resource for resource in paths[flow].tolist() if resource != NO_LINK]

    def give_up(flow: int) -> None:
        if kept[flow]:
            kept[flow] = False
            for resource in resources_of(flow):
                load[resource] -= backlog.remaining.item(flow)

    candidates = np.flatnonzero(kept)
    for flow in candidates[np.argsort(left[candidates], kind="stable")].tolist():
        size = backlog.remaining.item(flow)
        for resource in resources_of(flow):
            load[resource] += size
            heappush(largest[resource], (-size, -flow))
        for resource in resources_of(flow):
            while load[resource] > capacity[resource] * left[flow]:
                give_up(-heappop(largest[resource])[1])
    return kept
