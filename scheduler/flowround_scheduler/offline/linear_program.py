"""The one shape of linear program that the offline algorithms solve, and its two solvers.

A column is the share of a flow sent at some time. Each flow's shares add up to 1, and each column
loads capacity rows at its ingress and at its egress.
"""

import os
import pickle
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from ortools.linear_solver.python.model_builder_helper import ModelSolverHelper
from scipy import sparse

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.simplex import QUICK_COLUMNS, load_model, minimise

NO_ROW = -1
PACKING_RULES = (1, 2)
# Up to here the simplex method is as quick as PDLP, and its answers are exact.
SIMPLEX_COLUMNS = 2_500
SHARE_TOLERANCE = 1e-7

# The share of each column, and the price of a unit of each capacity row.
Solution = tuple[FloatArray, FloatArray]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ shares`.

    Attributes:
        flow: The flow of each column, ascending.
        rows: The capacity rows of each column, or `NO_ROW`, with shape (ends, columns).
        load: What the whole of each column puts on its rows: on all alike, or on each.
        limit: What each capacity row may hold.
    """

    flow: IntArray
    cost: FloatArray
    rows: IntArray
    load: FloatArray | IntArray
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

    def solve_exactly(self, seconds: float) -> Solution:
        """An optimal vertex, by the simplex method, whose errors it raises."""
        constraints, scale = self._constraints()
        vertex = minimise(self.cost, *constraints, seconds=seconds)
        return vertex.values, _prices(vertex.duals, scale)

    def solve_roughly(self, seconds: float, tolerance: float) -> Solution:
        """Nearly optimal shares and prices for a feasible program, or the best found in time."""
        if len(self.flow) <= SIMPLEX_COLUMNS:
            try:
                return self.solve_exactly(seconds)
            except FlowroundError:
                seconds = min(seconds, 0.1)
        solve = partial(self._solve_by_pdlp, max(seconds, 0.0), tolerance)
        sees_ctrl_c = threading.current_thread() is threading.main_thread() and hasattr(os, "fork")
        return in_a_child(solve) if sees_ctrl_c and len(self.flow) > QUICK_COLUMNS else solve()

    def _solve_by_pdlp(self, seconds: float, tolerance: float) -> Solution:
        (constraints, scale), solver = self._constraints(), ModelSolverHelper("pdlp")
        solver.set_solver_specific_parameters(
            f"termination_criteria {{ time_sec_limit: {seconds} simple_optimality_criteria "
            f"{{ eps_optimal_relative: {tolerance} eps_optimal_absolute: {tolerance} }} }}"
        )
        solver.solve(load_model(self.cost, *constraints))
        if not solver.has_response() or len(solver.variable_values()) != len(self.flow):
            return np.zeros(len(self.flow)), np.zeros(len(self.limit))
        return np.nan_to_num(solver.variable_values()), _prices(solver.dual_values(), scale)

    def _constraints(self) -> tuple[tuple[sparse.csr_matrix, FloatArray, FloatArray], FloatArray]:
        """The flows' rows and then the capacity rows, and what the latter were divided by."""
        flow = np.cumsum(np.diff(self.flow, prepend=-1) > 0) - 1
        flows, columns = int(flow[-1]) + 1, len(flow)
        end, column = np.nonzero(self.rows != NO_ROW)
        row = self.rows[end, column]
        load = np.broadcast_to(self.load, self.rows.shape)[end, column].astype(np.float64)
        scale = np.ones(len(self.limit))
        np.maximum.at(scale, row, load)
        values = np.concatenate([np.ones(columns), load / scale[row]])
        places = (np.append(flow, flows + row), np.append(np.arange(columns), column))
        matrix = sparse.csr_matrix((values, places), shape=(flows + len(scale), columns))
        lower = np.append(np.ones(flows), np.full(len(scale), -np.inf))
        return (matrix, lower, np.append(np.ones(flows), self.limit / scale)), scale


def _prices(duals: FloatArray, scale: FloatArray) -> FloatArray:
    prices: FloatArray = np.nan_to_num(-duals[len(duals) - len(scale) :] / scale)
    return np.maximum(prices, 0.0)


def in_a_child(solve: Callable[[], Solution]) -> Solution:
    """PDLP cannot be told to stop, so Ctrl-C can end it only in another process."""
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


def slotted_program(
    problem: Problem, flow: IntArray, cost: FloatArray, slot: IntArray, rounds: FloatArray
) -> tuple[Program, IntArray]:
    """The LP whose columns send in these slots of so many `rounds`, and the port of each row.

    Whole flows pack worse than their sizes say: two that are over half a port never share. Fekete
    and Schepers' dual feasible functions turn that into more capacity rows. Rule k counts a flow
    by how many (k + 1)-ths of the port it passes, and allows k of them.
    """
    ends = np.stack([problem.src, problem.dst])
    capacity, ports = problem.capacity[ends], len(problem.capacity)
    used, load, most = [ends], [np.stack([problem.demand] * 2)], [problem.capacity]
    for rule in PACKING_RULES if problem.whole.all() else ():
        passed, rest = np.divmod((rule + 1) * problem.demand, capacity)
        count = np.where(rest, passed, passed * rule / (rule + 1))
        tighter = count / rule > 1.001 * problem.demand / capacity
        if tighter.any():
            counted = np.isin(ends, ends[tighter]) & (count > 0)
            used.append(np.where(counted, ends + rule * ports, NO_ROW))
            load.append(count)
        most.append(np.full(ports, rule))
    rows, resource, row_slot = number_rows(np.concatenate(used)[:, flow], slot)
    limit = np.concatenate(most)[resource] * rounds[row_slot]
    return Program(flow, cost, rows, np.concatenate(load)[:, flow], limit), resource % ports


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
