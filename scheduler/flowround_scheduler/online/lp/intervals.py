"""The interval LP: how much of each flow to send in each stretch of the future."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ortools.linear_solver.python import model_builder_helper as glop
from scipy import sparse

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray

GROWTH = 1.6
MAX_INTERVALS = 16
# In units of the first interval. Less work than this would be lost in the solver's tolerance.
LEAST_WORK = 1e-3
# The rows are already scaled, and presolve finds nothing to remove. Plain GLOP is the fallback.
SOLVER_SETTINGS = ("use_dual_simplex: true use_preprocessing: false use_scaling: false", "")


@dataclass(frozen=True, eq=False)
class Solution:
    """The share of each flow in each interval, and what a round of service now is worth to it:
    the cost that is saved by not sending that much later, at the LP's prices."""

    shares: FloatArray
    worth: FloatArray


@dataclass(frozen=True, eq=False)
class IntervalProgram:
    """Minimise the cost of the shares, with no side busy for longer than an interval lasts.

    Attributes:
        edges: Where the intervals start and end, in rounds from now.
        cost: The cost of sending all of a flow in an interval, one row a flow.
        flow: With `side` and `work`, one entry for each side that a flow crosses.
        work: The rounds for which the whole flow would keep that side busy.
    """

    edges: FloatArray
    cost: FloatArray
    flow: IntArray
    side: IntArray
    work: FloatArray

    @cached_property
    def sizes(self) -> FloatArray:
        """The rounds that each flow needs at its slowest side."""
        sizes = np.zeros(len(self.cost))
        np.maximum.at(sizes, self.flow, self.work)
        return sizes

    def solve(self, near: IntArray | None = None) -> Solution:
        """An optimal vertex.

        With `near`, the other flows are merged into one stand-in at each side. It has their work
        there and their part of the cost, so the LP still knows which sides it pays to keep busy.
        A merged flow then goes where it is cheapest at the LP's prices.
        """
        if near is None or len(near) == len(self.cost):
            shares, prices = self._vertex()
            return Solution(shares, self._worth(self._priced(prices)))
        near_shares, prices = self._merged(near)._vertex()
        priced = self._priced(prices)
        shares = np.eye(self.cost.shape[1])[priced.argmin(axis=1)]
        shares[near] = near_shares[: len(near)]
        return Solution(shares, self._worth(priced))

    def _merged(self, near: IntArray) -> "IntervalProgram":
        row = np.full(len(self.cost), -1)
        row[near] = np.arange(len(near))
        row, far = row[self.flow], row[self.flow] < 0
        row[far] = len(near) + np.unique(self.side[far], return_inverse=True)[1]
        part = sparse.csr_matrix((1 / np.bincount(self.flow)[self.flow], (row, self.flow)))
        work = sparse.coo_matrix((self.work, (row, self.side)))
        work.sum_duplicates()
        return IntervalProgram(self.edges, part @ self.cost, work.row, work.col, work.data)

    def _priced(self, prices: FloatArray) -> FloatArray:
        priced = self.cost.copy()
        np.add.at(priced, self.flow, self.work[:, None] * prices[self.side])
        return priced

    def _worth(self, priced: FloatArray) -> FloatArray:
        worth: FloatArray = (priced[:, 1:].min(axis=1) - self.cost[:, 0]) / self.sizes
        return worth

    def _vertex(self) -> tuple[FloatArray, FloatArray]:
        """The shares, and the price of a round of each side in each interval."""
        flows, intervals = self.cost.shape
        sides, side = np.unique(self.side, return_inverse=True)
        unit = self.edges[1]
        size = np.maximum(self.sizes / unit, LEAST_WORK)
        lengths = np.diff(self.edges) / unit
        # The last interval takes whatever is left, so there is always a solution.
        lengths[-1] = np.inf

        # A column is the time spent sending, not the share, which keeps the matrix near 0 and 1.
        model = glop.ModelBuilderHelper()
        model.fill_model_from_sparse_data(
            np.zeros(self.cost.size),
            np.full(self.cost.size, np.inf),
            (self.cost / size[:, None]).ravel(),
            np.concatenate([size, np.full(len(sides) * intervals, -np.inf)]),
            np.concatenate([size, np.tile(lengths, len(sides))]),
            self._matrix(side),
        )
        solver = _solved(model)
        prices = np.zeros((sides[-1] + 1, intervals))
        prices[sides] = -solver.dual_values()[flows:].reshape(-1, intervals) / unit
        return solver.variable_values().reshape(flows, intervals) / size[:, None], prices

    def _matrix(self, side: IntArray) -> sparse.csr_matrix:
        flows, intervals = self.cost.shape
        step, columns = np.arange(intervals), np.arange(self.cost.size)
        side_rows = flows + side[:, None] * intervals + step
        side_columns = self.flow[:, None] * intervals + step
        load = np.repeat(self.work / self.sizes[self.flow], intervals)
        places = np.append(columns // intervals, side_rows), np.append(columns, side_columns)
        return sparse.csr_matrix((np.append(np.ones(len(columns)), load), places))


def interval_edges(first: float, horizon: float) -> FloatArray:
    """Intervals that start at the length `first` and grow, with a last one past the `horizon`."""
    growth = max(GROWTH, (horizon / first) ** (1 / (MAX_INTERVALS - 2)))
    edges = [0.0, first]
    while edges[-2] < horizon:
        edges.append(max(edges[-1] + first, float(math.floor(edges[-1] * growth))))
    return np.array(edges)


def _solved(model: glop.ModelBuilderHelper) -> glop.ModelSolverHelper:
    for settings in SOLVER_SETTINGS:
        solver = glop.ModelSolverHelper("glop")
        solver.set_solver_specific_parameters(settings)
        solver.solve(model)
        if solver.status() == glop.SolveStatus.OPTIMAL:
            return solver
    raise FlowroundError(f"The LP solver could not plan the flows ({solver.status().name}).")
