"""A maximum-weight matching that respects capacities, found as a min-cost flow."""

from dataclasses import replace

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.sides import full_rate, load_per_side

# The solver takes whole-number costs, and multiplies them by the number of nodes.
COST_STEPS = 2**30


def heaviest_matching(backlog: Backlog, weight: FloatArray) -> IntArray:
    """The amounts that collect the most weight, where each weight is above 0.

    A flow collects its weight by sending all that it could send alone in this round, and a part
    of it by sending less. On unit flows this is exactly a maximum-weight matching.
    """
    if not len(backlog):
        return np.zeros(0, dtype=np.int64)
    piece = np.minimum(backlog.limit, full_rate(backlog))
    worth = weight / np.maximum(piece, 1)
    matched = transport(backlog, piece, worth)
    if not backlog.links.shape[1]:
        return matched
    # Inner links have no place in a bipartite graph: cut the matching down to them, then top up.
    order = np.argsort(-worth, kind="stable")
    kept = fill(replace(backlog, limit=matched), order)
    room = backlog.room - load_per_side(backlog, kept)
    return kept + fill(replace(backlog, limit=backlog.limit - kept, room=room), order)


def transport(
    backlog: Backlog, most: IntArray, worth: FloatArray, needed: IntArray | None = None
) -> IntArray:
    """The amounts, up to `most` a flow and within each port's room, of the greatest total worth.

    `worth` is for each unit sent. Giving each side its `needed` load comes before any worth.
    """
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    source, sink = len(backlog.room), len(backlog.room) + 1
    room = np.maximum(backlog.room, 0)
    ingress = np.flatnonzero(np.bincount(backlog.src))
    egress = np.flatnonzero(np.bincount(backlog.dst))
    sides = np.concatenate([ingress, egress])
    tails = np.concatenate([np.full(len(ingress), source), egress])
    heads = np.concatenate([ingress, np.full(len(egress), sink)])
    supply = int(room[ingress].sum())
    steps = COST_STEPS if needed is None else len(backlog)
    cost = -np.ceil(worth * (steps / worth.max())).astype(np.int64)

    graph = SimpleMinCostFlow()
    add_arcs = graph.add_arcs_with_capacity_and_unit_cost
    arcs = add_arcs(backlog.src, backlog.dst, most, cost)
    if needed is not None:
        add_arcs(tails, heads, needed[sides], np.full(len(sides), -(steps + 1) * len(sides)))
        room = room - needed
    add_arcs(tails, heads, room[sides], np.zeros(len(sides), dtype=np.int64))
    # This arc takes what is not worth sending: the heaviest matching need not be the largest.
    graph.add_arc_with_capacity_and_unit_cost(source, sink, supply, 0)
    graph.set_node_supply(source, supply)
    graph.set_node_supply(sink, -supply)
    status = graph.solve()
    if status != graph.OPTIMAL:
        raise FlowroundError(f"The matching for round {backlog.round} failed: {status.name}.")
    amounts: IntArray = graph.flows(arcs)
    return amounts
