"""A maximum-weight bipartite matching with capacities, found as a min-cost flow."""

import numpy as np

from flowround_scheduler.errors import FlowroundError
from flowround_scheduler.model import FloatArray, IntArray

# The solver takes whole-number costs, and multiplies them by the number of nodes.
COST_STEPS = 2**30


def heaviest_matching(
    src: IntArray,
    dst: IntArray,
    most: IntArray,
    worth: FloatArray,
    room: IntArray,
    needed: IntArray | None = None,
) -> IntArray:
    """The amount for each flow, up to its `most`, that gives the greatest total worth.

    `src` and `dst` index `room`, which is what each ingress or egress can carry; none is both.
    `worth` is for each unit sent. Giving each port its `needed` load comes before any worth.
    With `most` and `room` all 1, this is the usual maximum-weight matching.
    """
    # Imported here, so that a process that never matches does not load OR-Tools.
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    source, sink = len(room), len(room) + 1
    room = np.maximum(room, 0)
    ingress, egress = np.flatnonzero(np.bincount(src)), np.flatnonzero(np.bincount(dst))
    ports = np.concatenate([ingress, egress])
    tails = np.concatenate([np.full(len(ingress), source), egress])
    heads = np.concatenate([ingress, np.full(len(egress), sink)])
    supply = int(room[ingress].sum())
    steps = COST_STEPS if needed is None else len(src)
    cost = -np.ceil(worth * (steps / worth.max())).astype(np.int64)

    graph = SimpleMinCostFlow()
    add_arcs = graph.add_arcs_with_capacity_and_unit_cost
    arcs = add_arcs(src, dst, most, cost)
    if needed is not None:
        add_arcs(tails, heads, needed[ports], np.full(len(ports), -(steps + 1) * len(ports)))
        room = room - needed
    add_arcs(tails, heads, room[ports], np.zeros(len(ports), dtype=np.int64))
    # This arc takes what is not worth sending: the heaviest matching need not be the largest.
    graph.add_arc_with_capacity_and_unit_cost(source, sink, supply, 0)
    graph.set_node_supply(source, supply)
    graph.set_node_supply(sink, -supply)
    status = graph.solve()
    if status != graph.OPTIMAL:
        raise FlowroundError(f"The solver could not match the flows ({status.name}).")
    amounts: IntArray = graph.flows(arcs)
    return amounts
