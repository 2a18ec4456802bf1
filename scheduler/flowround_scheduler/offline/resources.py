"""The capacity rows that an LP needs for each round."""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.program import NO_ROW

PACKING_RULES = (1, 2)


@dataclass(frozen=True, eq=False)
class Resources:
    """Everything with a capacity in the LPs: the sides, then the packing rules of each side.

    `used` and `load` have a row for each resource that a flow may use, and a column for each
    flow. `used` is `NO_ROW` where there is no such resource.
    """

    used: IntArray
    load: FloatArray
    capacity: FloatArray

    @classmethod
    def of(cls, problem: Problem) -> "Resources":
        """Whole flows pack worse than their sizes say: two that are over half a side never share.

        Fekete and Schepers' dual feasible functions turn that into more capacity rows. Rule k
        counts a flow by how many (k + 1)-ths of the side it passes, and allows k of them.
        """
        ends = np.stack([problem.src, problem.dst])
        capacity, sides = problem.capacity[ends], len(problem.capacity)
        used, load, limit = [ends], [np.stack([problem.demand] * 2)], [problem.capacity]
        for rule in PACKING_RULES if problem.whole.all() else ():
            passed, rest = np.divmod((rule + 1) * problem.demand, capacity)
            count = np.where(rest, passed, passed * rule / (rule + 1))
            tighter = count / rule > 1.001 * problem.demand / capacity
            if tighter.any():
                counted = np.isin(ends, ends[tighter]) & (count > 0)
                used.append(np.where(counted, ends + rule * sides, NO_ROW))
                load.append(count)
            limit.append(np.full(sides, rule))
        as_floats = (np.concatenate(parts).astype(np.float64) for parts in (load, limit))
        return cls(np.concatenate(used), *as_floats)
