"""Solves the interval LP."""

import numpy as np

from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.lp.plan import Plan
from flowround_scheduler.online.sides import crossings, rounds_alone


class Planner:
    def __call__(self, backlog: Backlog) -> Plan:
        from ortools.linear_solver.python import model_builder_helper as glop
        from scipy.sparse import csr_matrix

        flow, side = crossings(backlog)
        work = backlog.remaining[flow] / np.maximum(backlog.capacity[side], 1)
        horizon = np.bincount(side, work).max()
        edges = [0.0, 1.0]
        while edges[-1] < 2 * horizon:
            edges.append(max(edges[-1] + 1, edges[-1] * 1.5))
        length = np.diff(edges)
        middle = np.array(edges[:-1]) + length / 2
        n, k, sides = len(backlog), len(length), len(backlog.capacity)
        step = np.arange(k)
        rows = np.concatenate([np.repeat(np.arange(n), k), (n + side[:, None] * k + step).ravel()])
        columns = np.concatenate([np.arange(n * k), (flow[:, None] * k + step).ravel()])
        values = np.concatenate([np.ones(n * k), np.repeat(work, k)])
        model = glop.ModelBuilderHelper()
        model.fill_model_from_sparse_data(
            np.zeros(n * k),
            np.ones(n * k),
            np.tile(middle, n),
            np.concatenate([np.ones(n), np.zeros(sides * k)]),
            np.concatenate([np.ones(n), np.tile(length, sides)]),
            csr_matrix((values, (rows, columns)), shape=(n + sides * k, n * k)),
        )
        solver = glop.ModelSolverHelper("glop")
        solver.solve(model)
        mean = solver.variable_values().reshape(n, k) @ middle
        return Plan(backlog.key, mean + 1e-3 * rounds_alone(backlog))
