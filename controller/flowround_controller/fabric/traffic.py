"""The two LPs of the non-blocking check: the worst traffic for a link, and its best routing."""

from collections import defaultdict
from typing import Any

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray

# A rate, the switch that it starts from, and the links it may use, each with its tail and head.
Demand = tuple[float, int, list[tuple[int, int, int]]]


def heaviest_traffic(weight: FloatArray, sends: FloatArray, takes: FloatArray) -> FloatArray:
    """The rates from each row to each column, within `sends` and `takes`, of greatest weight."""
    solver, scale = _solver(), sends.max()
    rows, columns = (
        [solver.Constraint(0, most / scale) for most in side] for side in (sends, takes)
    )
    rates = {}
    for src, dst in np.argwhere(weight > 0).tolist():
        rates[src, dst] = rate = solver.NumVar(0, solver.infinity(), "")
        rows[src].SetCoefficient(rate, 1)
        columns[dst].SetCoefficient(rate, 1)
        solver.Objective().SetCoefficient(rate, weight[src, dst])
    solver.Objective().SetMaximization()
    _solve(solver)
    traffic = np.zeros_like(weight)
    for pair, rate in rates.items():
        traffic[pair] = rate.solution_value() * scale
    return traffic


def least_overload(demands: list[Demand], capacity: FloatArray) -> tuple[float, list[int]]:
    """The least factor on all capacities that lets the demands through, and the links that set it.

    Those links have a price in the dual, so every best routing fills them.
    """
    solver, scale = _solver(), capacity.max()
    overload = solver.NumVar(0, solver.infinity(), "")
    limits = [solver.Constraint(-solver.infinity(), 0) for _ in capacity]
    for limit, capacity_bps in zip(limits, capacity, strict=True):
        limit.SetCoefficient(overload, -capacity_bps / scale)
    for rate_bps, source, links in demands:
        leaving: dict[int, Any] = defaultdict(lambda: solver.Constraint(0, 0))
        leaving[source].SetBounds(rate_bps / scale, rate_bps / scale)
        tails = {tail for _, tail, _ in links}
        for link, tail, head in links:
            carried = solver.NumVar(0, solver.infinity(), "")
            limits[link].SetCoefficient(carried, 1)
            leaving[tail].SetCoefficient(carried, 1)
            if head in tails:
                leaving[head].SetCoefficient(carried, -1)
    solver.Minimize(overload)
    _solve(solver)
    binding = [link for link, limit in enumerate(limits) if abs(limit.dual_value()) > 1e-9]
    return overload.solution_value(), binding


def _solver() -> Any:
    # Most fabrics are decided without an LP, and need not wait for OR-Tools to load.
    from ortools.linear_solver import pywraplp

    return pywraplp.Solver.CreateSolver("GLOP")


def _solve(solver: Any) -> None:
    if solver.Solve() != solver.OPTIMAL:
        raise FlowroundError(
            "the fabric's capacities are too far apart to check it for bottlenecks"
        )
