"""Sums and minima over the sides that flows cross."""

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog


def crossings(backlog: Backlog) -> tuple[IntArray, IntArray]:
    """Every pair of a flow and a side that it crosses, as two arrays."""
    sides = np.column_stack([backlog.src, backlog.dst, backlog.links])
    flow, column = np.nonzero(sides != NO_LINK)
    return flow, sides[flow, column]


def least_on_path(backlog: Backlog, per_side: IntArray) -> IntArray:
    """For each flow, the least of `per_side` over the sides that it crosses."""
    least: IntArray = np.minimum(per_side[backlog.src], per_side[backlog.dst])
    for link in backlog.links.T:
        least = np.where(link == NO_LINK, least, np.minimum(least, per_side[link]))
    return least


def full_rate(backlog: Backlog) -> IntArray:
    """What each flow would send in a round if it were alone, and at least 1."""
    return np.maximum(least_on_path(backlog, backlog.capacity), 1)


def rounds_alone(backlog: Backlog) -> FloatArray:
    """The rounds that each flow would still need if it were alone."""
    return backlog.remaining / full_rate(backlog)


def load_per_side(backlog: Backlog, amounts: IntArray) -> IntArray:
    """What each side carries when each flow sends its amount."""
    served = np.flatnonzero(amounts)
    load = np.zeros(len(backlog.capacity), dtype=np.int64)
    for side in (backlog.src[served], backlog.dst[served], *backlog.links[served].T):
        crossed = side != NO_LINK
        np.add.at(load, side[crossed], amounts[served][crossed])
    return load


def queue_lengths(backlog: Backlog) -> IntArray:
    """For each flow, the flows that wait at its ingress plus those that wait at its egress."""
    lengths: IntArray = np.bincount(backlog.src)[backlog.src]
    return lengths + np.bincount(backlog.dst)[backlog.dst]
