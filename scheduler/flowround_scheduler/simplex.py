"""Solves a linear program with GLOP, the simplex solver of OR-Tools."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from ortools.linear_solver.python import model_builder_helper as glop
from scipy import sparse

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray

DUAL_SIMPLEX = "use_dual_simplex: true"
# A program with at most this many columns is solved so soon that Ctrl-C can wait for it.
QUICK_COLUMNS = 5_000

T = TypeVar("T")


class SolverError(FlowroundError):
    """GLOP ended without an optimum."""


class NoSolutionError(SolverError):
    """No values satisfy all the rows."""


class OutOfTimeError(FlowroundError):
    """The time limit came before an answer that the caller cannot do without."""


@dataclass(frozen=True, eq=False)
class Vertex:
    """The value of each column, and for each row the change in cost as its limit rises by 1."""

    values: FloatArray
    duals: FloatArray


def minimise(
    cost: FloatArray,
    matrix: sparse.csr_matrix,
    lower: FloatArray,
    upper: FloatArray,
    *,
    settings: str = DUAL_SIMPLEX,
    seconds: float = math.inf,
) -> Vertex:
    """An optimal vertex of: least `cost @ x`, with `x >= 0` and `lower <= matrix @ x <= upper`.

    `settings` are GLOP's parameters, as text. If it fails with them, its defaults are tried.
    """
    if seconds <= 0:
        raise OutOfTimeError
    model = load_model(cost, matrix, lower, upper)
    for parameters in dict.fromkeys([settings, ""]):
        solver = glop.ModelSolverHelper("glop")
        solver.set_solver_specific_parameters(parameters)
        if math.isfinite(seconds):
            solver.set_time_limit_in_seconds(seconds)
        if len(cost) > QUICK_COLUMNS:
            interruptibly(partial(solver.solve, model), solver.interrupt_solve)
        else:
            solver.solve(model)
        status = solver.status()
        if status == glop.SolveStatus.OPTIMAL:
            return Vertex(solver.variable_values(), solver.dual_values())
        if status == glop.SolveStatus.INFEASIBLE:
            raise NoSolutionError("The LP solver found that the program has no solution.")
        if math.isfinite(seconds) and status.name in ("NOT_SOLVED", "FEASIBLE"):
            raise OutOfTimeError
    raise SolverError(
        f"The LP solver gave up ({status.name}). "
        "Amounts that differ by many orders of magnitude can cause this."
    )


def load_model(
    cost: FloatArray, matrix: sparse.csr_matrix, lower: FloatArray, upper: FloatArray
) -> glop.ModelBuilderHelper:
    model = glop.ModelBuilderHelper()
    model.fill_model_from_sparse_data(
        np.zeros(len(cost)), np.full(len(cost), np.inf), cost, lower, upper, matrix
    )
    return model


def interruptibly(solve: Callable[[], T], stop: Callable[[], object]) -> T:
    """Runs a solver in another thread, so that this one sees Ctrl-C at once, and can stop it."""
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(solve)
        try:
            return solving.result()
        finally:
            while not solving.done():
                stop()
                wait([solving], timeout=0.05)
