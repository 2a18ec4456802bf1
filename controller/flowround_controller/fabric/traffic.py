"""The two LPs of the non-blocking check: the worst traffic for a link, and its best routing."""

from typing import TYPE_CHECKING

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray

if TYPE_CHECKING:
    from flowround_scheduler.simplex import Vertex

# A rate, the switch that it starts from, and the links it may use, each with its tail and head.
Demand = tuple[float, int, list[tuple[int, int, int]]]
# A coefficient of an LP, with its row and its column.
Entry = tuple[float, int, int]


def heaviest_traffic(weight: FloatArray, sends: FloatArray, takes: FloatArray) -> FloatArray:
    """The rates from each row to each column, within `sends` and `takes`, of greatest weight."""
    traffic, scale = np.zeros_like(weight), sends.max()
    if pairs := np.argwhere(weight > 0).tolist():
        entries = [
            (1.0, row, column)
            for column, (src, dst) in enumerate(pairs)
            for row in (src, len(sends) + dst)
        ]
        limits = [(0.0, most / scale) for most in (*sends, *takes)]
        traffic[weight > 0] = _minimise(-weight[weight > 0], entries, limits).values * scale
    return traffic


def least_overload(demands: list[Demand], capacity: FloatArray) -> tuple[float, list[int]]:
    """The least factor on all capacities that lets the demands through, and the links that set it.

    Those links have a price in the dual, so every best routing fills them.
    """
    # Column 0 is the factor, and each of the others is what one demand sends over one link.
    scale, columns = capacity.max(), 1
    entries = [(-capacity_bps / scale, link, 0) for link, capacity_bps in enumerate(capacity)]
    limits = [(-np.inf, 0.0)] * len(capacity)
    for rate_bps, source, links in demands:
        balance_row = {}
        for switch in dict.fromkeys([source, *(tail for _, tail, _ in links)]):
            balance_row[switch] = len(limits)
            limits.append((rate_bps / scale,) * 2 if switch == source else (0.0, 0.0))
        for link, tail, head in links:
            entries += [(1.0, link, columns), (1.0, balance_row[tail], columns)]
            if head in balance_row:
                entries.append((-1.0, balance_row[head], columns))
            columns += 1
    routing = _minimise(np.append(1.0, np.zeros(columns - 1)), entries, limits)
    binding = np.flatnonzero(np.abs(routing.duals[: len(capacity)]) > 1e-9)
    return float(routing.values[0]), binding.tolist()


def _minimise(
    cost: FloatArray, entries: list[Entry], limits: list[tuple[float, float]]
) -> "Vertex":
    # Most fabrics are decided without an LP, and need not wait for the solver to load.
    from scipy import sparse

    from flowround_scheduler.simplex import SolverError, minimise

    values, rows, columns = zip(*entries, strict=True)
    matrix = sparse.csr_matrix((values, (rows, columns)), shape=(len(limits), len(cost)))
    lower, upper = np.array(limits).T
    try:
        return minimise(cost, matrix, lower, upper, settings="")
    except SolverError:
        raise FlowroundError(
            "the fabric's capacities are too far apart to check it for bottlenecks"
        ) from None
