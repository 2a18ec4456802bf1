"""Iterative LP rounding for average response: Lemma 3.3 of Jahanjou, Rajaraman and Stalfa (2020).

Promise: each flow gets one round, the weighted total response is at most that of the best schedule,
and over any span of rounds a port holds at most its capacity x (length + O(log n)).

Cost: a simplex solve over every flow, then O(log n) solves that each have at most half as many.
"""

import time

import numpy as np

from flowround_scheduler.errors import FlowroundError, InputError
from flowround_scheduler.model import FloatArray, IntArray, ranges
from flowround_scheduler.offline.linear_program import NO_ROW, SHARE_TOLERANCE, Program, number_rows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.simplex import NoSolutionError

BLOCK_ROUNDS = 4
MAX_COLUMNS = 2_000_000

# The capacity rows of each column, and what each row may hold.
Rows = tuple[IntArray, FloatArray]


def check_columns(widths: IntArray) -> None:
    if (columns := widths.sum(dtype=np.float64)) > MAX_COLUMNS:
        raise InputError(
            f"These flows wait so long that the guaranteed algorithm needs {columns:,.0f} "
            f"variables, and its limit is {MAX_COLUMNS:,}. Use --algorithm practical."
        )


def pseudo_schedule(problem: Problem, widths: IntArray, seconds: float) -> IntArray:
    """The round of each flow. `widths` is a guess at the rounds that each flow may need."""
    stop_s = time.monotonic() + seconds
    flow, when, shares = solve_blocks(problem, widths, stop_s)
    chosen = np.full(len(problem), -1, np.int64)
    # Each solve fixes at least half of the flows that are left.
    for _ in range(len(problem).bit_length() + 2):
        fixed = shares > 1 - SHARE_TOLERANCE
        chosen[flow[fixed]] = when[fixed]
        fractional = (shares > 0) & (chosen[flow] < 0)
        if not fractional.any():
            return chosen
        flow, when, shares = flow[fractional], when[fractional], shares[fractional]
        shares = optimal_shares(problem, flow, when, regroup(problem, flow, when, shares), stop_s)
    raise FlowroundError("Rounding stalled, because the LP solver lost precision.")


def optimal_shares(
    problem: Problem, flow: IntArray, when: IntArray, capacities: Rows, stop_s: float
) -> FloatArray:
    cost = (when - problem.release[flow]) * problem.job_weight[flow]
    rows, limit = capacities
    program = Program(flow, cost, rows, problem.demand[flow], limit)
    try:
        return program.solve_exactly(stop_s - time.monotonic())[0]
    except NoSolutionError:
        raise FlowroundError("Rounding failed, because the LP solver lost precision.") from None


def solve_blocks(
    problem: Problem, widths: IntArray, stop_s: float
) -> tuple[IntArray, IntArray, FloatArray]:
    """The LP with capacities merged over blocks, as each column's flow, round and share.

    A flow needs only its first round in each block, since the others cost more and load the same
    rows. A last column stands for all later blocks, free of capacity: when no flow takes it, the
    solution is optimal for every horizon.
    """
    origin = problem.release.min()
    opens = (problem.release - origin) // BLOCK_ROUNDS
    blocks = widths // BLOCK_ROUNDS + 2
    while True:
        check_columns(blocks)
        flow, block = ranges(opens, opens + blocks + 1)
        when = np.maximum(origin + block * BLOCK_ROUNDS, problem.release[flow])
        spill = block == (opens + blocks)[flow]
        block[spill] = NO_ROW
        rows, port, _ = number_rows(np.stack([problem.src, problem.dst])[:, flow], block)
        limit = problem.capacity[port].astype(np.float64) * BLOCK_ROUNDS
        shares = optimal_shares(problem, flow, when, (rows, limit), stop_s)
        spilled = shares[spill] > SHARE_TOLERANCE
        if not spilled.any():
            return flow[~spill], when[~spill], shares[~spill]
        blocks = np.where(spilled, 2 * blocks, blocks + 1)


def regroup(problem: Problem, flow: IntArray, when: IntArray, shares: FloatArray) -> Rows:
    """New capacity rows: each port's columns in order of round, cut after every 4 rounds' load."""
    load = (shares * problem.demand[flow]).tolist()
    rows = np.empty((2, len(flow)), np.int64)
    held: list[float] = []
    least: list[int] = []
    for end, port_of in enumerate((problem.src[flow], problem.dst[flow])):
        port = None
        for column in np.lexsort((when, port_of)).tolist():
            if port_of[column] != port or held[-1] > least[-1]:
                port = port_of[column]
                held.append(0.0)
                least.append(BLOCK_ROUNDS * int(problem.capacity[port]))
            held[-1] += load[column]
            rows[end, column] = len(held) - 1
    return rows, np.maximum(held, least)
