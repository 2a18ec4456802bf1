"""The one shape of linear program that the offline algorithms solve, and its two solvers.

A column is the share of a flow sent at some time. Each flow's shares add up to 1, and each column
loads capacity rows at its ingress and at its egress.
"""

import math
import os
import pickle
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ortools.pdlp import solvers_pb2
from ortools.pdlp.python import pdlp
from scipy import sparse

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.simplex import QUICK_COLUMNS, NoSolutionError, minimise

NO_ROW = -1
PACKING_RULES = (1, 2)
# Up to here the simplex method is as quick as PDLP, and its answers are exact.
SIMPLEX_COLUMNS = 2_500
SHARE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Resources:
    """Everything with a capacity in the LPs: the ports, then the packing rules of each port.

    `used` and `load` have a row for each resource that a flow may use, and a column for each
    flow. `used` is `NO_ROW` where there is no such resource.
    """

    used: IntArray
    load: FloatArray
    capacity: FloatArray

    @classmethod
    def of(cls, problem: Problem) -> "Resources":
        """Whole flows pack worse than their sizes say: two that are over half a port never share.

        Fekete and Schepers' dual feasible functions turn that into more capacity rows. Rule k
        counts a flow by how many (k + 1)-ths of the port it passes, and allows k of them.
        """
        ends = np.stack([problem.src, problem.dst])
        capacity, ports = problem.capacity[ends], len(problem.capacity)
        used, load, limit = [ends], [np.stack([problem.demand] * 2)], [problem.capacity]
        for rule in PACKING_RULES if problem.whole.all() else ():
            passed, rest = np.divmod((rule + 1) * problem.demand, capacity)
            count = np.where(rest, passed, passed * rule / (rule + 1))
            tighter = count / rule > 1.001 * problem.demand / capacity
            if tighter.any():
                counted = np.isin(ends, ends[tighter]) & (count > 0)
                used.append(np.where(counted, ends + rule * ports, NO_ROW))
                load.append(count)
            limit.append(np.full(ports, rule))
        as_floats = (np.concatenate(parts).astype(np.float64) for parts in (load, limit))
        return cls(np.concatenate(used), *as_floats)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ shares`.

    Attributes:
        flow: The flow of each column. Flows are numbered from 0, ascend, and each has a column.
        rows: The capacity rows of each column, or `NO_ROW`, with shape (ends, columns).
        load: What the whole of each column puts on its rows: on all alike, or on each.
        limit: What each capacity row may hold.
    """

    flow: IntArray
    cost: FloatArray
    rows: IntArray
    load: FloatArray
    limit: FloatArray

    @property
    def flow_starts(self) -> IntArray:
        return np.flatnonzero(np.diff(self.flow, prepend=-1))

    def priced(self, prices: FloatArray) -> FloatArray:
        """The cost of each column, with the capacity that it uses paid for."""
        paid: FloatArray = (self.load * np.append(prices, 0.0)[self.rows]).sum(axis=0)
        return self.cost + paid

    def cheapest(self, prices: FloatArray) -> FloatArray:
        """The least priced cost of each flow."""
        return np.minimum.reduceat(self.priced(prices), self.flow_starts)

    def certify(self, prices: FloatArray) -> float:
        """A lower bound on the optimum, true for any prices that are not negative."""
        spent, worth = self.cheapest(prices), float(self.limit @ prices)
        rounding_error = 1e-11 * (float(np.abs(spent).sum()) + worth)
        return float(spent.sum()) - worth - rounding_error


@dataclass(frozen=True, eq=False)
class Solution:
    """The share of each column, and the price of a unit of each capacity row."""

    shares: FloatArray
    prices: FloatArray


@dataclass(frozen=True, eq=False)
class Matrix:
    """A program as solvers take it: flows' rows, then capacity rows divided by `scale`."""

    entries: sparse.csr_matrix
    lower: FloatArray
    upper: FloatArray
    scale: FloatArray

    @classmethod
    def of(cls, program: Program) -> "Matrix":
        flows, columns = int(program.flow[-1]) + 1, len(program.flow)
        end, column = np.nonzero(program.rows != NO_ROW)
        row = program.rows[end, column]
        load = np.broadcast_to(program.load, program.rows.shape)[end, column]
        scale = np.ones(len(program.limit))
        np.maximum.at(scale, row, load)
        values = np.concatenate([np.ones(columns), load / scale[row]])
        places = (np.append(program.flow, flows + row), np.append(np.arange(columns), column))
        entries = sparse.csr_matrix((values, places), shape=(flows + len(scale), columns))
        lower = np.append(np.ones(flows), np.full(len(scale), -np.inf))
        return cls(entries, lower, np.append(np.ones(flows), program.limit / scale), scale)

    def solution(self, shares: FloatArray, duals: FloatArray) -> Solution:
        prices = -duals[len(duals) - len(self.scale) :] / self.scale
        return Solution(np.nan_to_num(shares), np.maximum(np.nan_to_num(prices), 0.0))


def solve_vertex(program: Program, seconds: float = math.inf) -> Solution | None:
    """An optimal vertex, by GLOP's simplex method, or None if the program is infeasible."""
    matrix = Matrix.of(program)
    try:
        vertex = minimise(program.cost, matrix.entries, matrix.lower, matrix.upper, seconds=seconds)
    except NoSolutionError:
        return None
    return matrix.solution(vertex.values, vertex.duals)


def solve_roughly(program: Program, seconds: float, tolerance: float) -> Solution:
    """Nearly optimal shares and prices for a feasible program, or the best found in time."""
    if len(program.flow) <= SIMPLEX_COLUMNS:
        try:
            if solution := solve_vertex(program, seconds):
                return solution
        except FlowroundError:
            seconds = min(seconds, 0.1)
    matrix = Matrix.of(program)
    model = pdlp.QuadraticProgram()
    model.objective_vector = program.cost
    model.constraint_matrix = matrix.entries.tocsc()
    model.constraint_lower_bounds, model.constraint_upper_bounds = matrix.lower, matrix.upper
    model.variable_lower_bounds = np.zeros(len(program.flow))
    model.variable_upper_bounds = np.full(len(program.flow), np.inf)

    settings = solvers_pb2.PrimalDualHybridGradientParams()
    criteria = settings.termination_criteria
    criteria.time_sec_limit = max(seconds, 0.0)
    criteria.simple_optimality_criteria.eps_optimal_relative = tolerance
    criteria.simple_optimality_criteria.eps_optimal_absolute = tolerance

    def solve() -> Solution:
        result = pdlp.primal_dual_hybrid_gradient(model, settings)
        if len(result.primal_solution) != len(program.flow):
            return Solution(np.zeros(len(program.flow)), np.zeros(len(program.limit)))
        return matrix.solution(result.primal_solution, result.dual_solution)

    sees_ctrl_c = threading.current_thread() is threading.main_thread() and hasattr(os, "fork")
    return in_a_child(solve) if sees_ctrl_c and len(program.flow) > QUICK_COLUMNS else solve()


def in_a_child(solve: Callable[[], Solution]) -> Solution:
    """PDLP holds the interpreter until it is done, so Ctrl-C can end it only in another process."""
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as answer, os.fdopen(writing, "wb") as reply:
        # Python would drop a Ctrl-C that came while it runs the hooks of a fork.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        if not (child := os.fork()):
            try:
                answer.close()
                pickle.dump(solve(), reply)
                reply.flush()
            finally:
                os._exit(0)
        try:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            reply.close()
            solution: Solution = pickle.load(answer)
        except (EOFError, pickle.UnpicklingError):
            raise FlowroundError("The LP solver ended with no answer. Is memory short?") from None
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    return solution


def number_rows(used: IntArray, slot: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """One capacity row for each resource and time slot in use.

    `used` holds the resources of each column, and `slot` its slot. Either may be `NO_ROW`.
    Returns the rows of each column, and the resource and the slot of each row.
    """
    slots, rank = np.unique(slot, return_inverse=True)
    present = (used != NO_ROW) & (slot != NO_ROW)
    keys, row = np.unique((used * len(slots) + rank)[present], return_inverse=True)
    rows = np.full(used.shape, NO_ROW, np.int64)
    rows[present] = row
    resource, place = np.divmod(keys, max(len(slots), 1))
    return rows, resource, slots[place]
