"""Finds what was noted about flows in an earlier round, by their ascending keys."""

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray


def look_up(known: IntArray, wanted: IntArray) -> tuple[IntArray, BoolArray]:
    """The place of each wanted key among the known, and whether it is really there."""
    if not len(known):
        return np.zeros(len(wanted), dtype=np.int64), np.zeros(len(wanted), dtype=np.bool_)
    place = np.minimum(known.searchsorted(wanted), len(known) - 1)
    return place, known[place] == wanted


def carried_over(known: IntArray, values: FloatArray, wanted: IntArray) -> FloatArray:
    """The value noted for each wanted key, or 0 for a new one."""
    if not len(known):
        return np.zeros(len(wanted))
    place, found = look_up(known, wanted)
    return np.where(found, values[place], 0.0)
