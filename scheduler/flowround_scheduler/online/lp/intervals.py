"""The interval LP: how much of each flow to send in each stretch of the future."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.simplex import minimise

MAX_INTERVALS = 16
# In units of the first interval. Less work than this would be lost in the solver's tolerance.
LEAST_WORK = 1e-3
# The rows are already scaled, and presolve finds nothing to remove. Sending nothing is
# feasible, so the primal simplex method starts there.
SOLVER_SETTINGS = "use_preprocessing: false use_scaling: false initial_basis: NONE"


@dataclass(frozen=True, eq=False)
class Solution:
    """The share of each flow in each interval, and what a round of service now is worth to it:
    the cost that is saved by not sending that much later, at the LP's prices."""

    shares: FloatArray
    worth: FloatArray


@dataclass(frozen=True, eq=False)
class IntervalProgram:
    """Minimise the cost of the shares, with no resource busy for longer than an interval.

    Attributes:
        edges: Where the intervals start and end, in rounds from now.
        cost: The cost of sending all of a flow in an interval, one row a flow.
        flow: With `resource` and `work`, one entry for each resource that a flow crosses.
        work: The rounds for which the whole flow would keep that resource busy.
    """

    edges: FloatArray
    cost: FloatArray
    flow: IntArray
    resource: IntArray
    work: FloatArray

    @cached_property
    def sizes(self) -> FloatArray:
        """The rounds that each flow needs at its slowest resource."""
        sizes = np.zeros(len(self.cost))
        np.maximum.at(sizes, self.flow, self.work)
        return sizes

    def solve(self, near: IntArray | None = None) -> Solution:
        """An optimal vertex.

        With `near`, the other flows are merged into one stand-in at each resource. It has their
        work there and their part of the cost, so the LP still knows what it pays to keep busy.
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
        row[far] = len(near) + np.unique(self.resource[far], return_inverse=True)[1]
        part = sparse.csr_matrix((1 / np.bincount(self.flow)[self.flow], (row, self.flow)))
        work = sparse.coo_matrix((self.work, (row, self.resource)))
        work.sum_duplicates()
        return IntervalProgram(self.edges, part @ self.cost, work.row, work.col, work.data)

    def _priced(self, prices: FloatArray) -> FloatArray:
        priced = self.cost.copy()
        np.add.at(priced, self.flow, self.work[:, None] * prices[self.resource])
        return priced

    def _worth(self, priced: FloatArray) -> FloatArray:
        worth: FloatArray = (priced[:, 1:].min(axis=1) - self.cost[:, 0]) / self.sizes
        return worth

    def _vertex(self) -> tuple[FloatArray, FloatArray]:
        """The shares, and the price of a round of each resource in each interval.

        The last interval takes whatever is left, so it needs no columns and there is always a
        solution. A column is the time spent sending, not the share, which keeps the matrix near 1.
        """
        flows, steps = len(self.cost), len(self.edges) - 2
        unit = self.edges[1]
        size = np.maximum(self.sizes / unit, LEAST_WORK)
        crowd = np.bincount(self.resource)
        used = crowd.nonzero()[0]
        lengths = (self.edges[1:-1] - self.edges[:-2]) / unit
        upper = np.concatenate([size, lengths.repeat(len(used))])
        saving = (self.cost[:, :-1] - self.cost[:, -1:]) / size[:, None]
        vertex = minimise(
            saving.ravel(),
            self._matrix(crowd[used], steps),
            np.full(len(upper), -np.inf),
            upper,
            settings=SOLVER_SETTINGS,
        )
        shares, prices = np.empty(self.cost.shape), np.zeros((len(crowd), steps + 1))
        shares[:, :-1] = vertex.values.reshape(flows, steps) / size[:, None]
        shares[:, -1] = 1 - shares[:, :-1].sum(axis=1)
        prices[used, :-1] = vertex.duals[flows:].reshape(steps, -1).T / -unit
        return shares, prices

    def _matrix(self, crowd: IntArray, steps: int) -> sparse.csr_matrix:
        """A row for each flow, then for each interval a row for each resource in use."""
        flows = len(self.cost)
        by_resource = self.resource.argsort(kind="stable")
        flow = self.flow[by_resource]
        columns = flow * steps + np.arange(steps)[:, None]
        load = self.work[by_resource] / self.sizes[flow]
        row_lengths = np.concatenate([[0], np.full(flows, steps), *[crowd] * steps])
        entries = (
            np.concatenate([np.ones(flows * steps), *[load] * steps]),
            np.concatenate([np.arange(flows * steps), columns.ravel()], dtype=np.int32),
            row_lengths.cumsum(dtype=np.int32),
        )
        return sparse.csr_matrix(entries, shape=(len(row_lengths) - 1, flows * steps))


def interval_edges(first: float, horizon: float, growth: float) -> FloatArray:
    """Intervals that start at the length `first` and grow, with a last one past the `horizon`."""
    growth = max(growth, (horizon / first) ** (1 / (MAX_INTERVALS - 2)))
    edges = [0.0, first]
    while edges[-2] < horizon:
        edges.append(max(edges[-1] + first, float(math.floor(edges[-1] * growth))))
    return np.array(edges)
