"""Turns a pseudo-schedule of equal flows into a schedule, by colouring edges.

This is Theorem 1 of Jahanjou, Rajaraman and Stalfa (2020). Promise: no port carries more than
(1 + extra) times its capacity, and each flow is at most 2h rounds later than in the
pseudo-schedule, where h = O(log n) / extra is the length of a block.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import count

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.offline.problem import Problem, split_by


def colour_blocks(problem: Problem, pseudo: IntArray, extra: int) -> tuple[IntArray, int]:
    """The round of each flow, and the length h of a block."""
    slots = np.minimum(problem.capacity // problem.demand[0], len(problem))
    origin = int(pseudo.min())
    length = next(
        h for h in count(1) if fits(problem, (pseudo - origin) // h, slots * (1 + extra) * h)
    )
    block = (pseudo - origin) // length
    rounds = np.empty_like(pseudo)
    for _, flows in split_by(block, pseudo):
        ends = [deal(port_of[flows], slots) for port_of in (problem.src, problem.dst)]
        colours = np.array(colour_edges(list(zip(*ends, strict=True))))
        rounds[flows] = origin + (block[flows] + 1) * length + colours // (1 + extra)
    return rounds, length


def fits(problem: Problem, block: IntArray, most: IntArray) -> bool:
    pairs = np.stack([np.append(problem.src, problem.dst), np.append(block, block)])
    (port, _), held = np.unique(pairs, axis=1, return_counts=True)
    return bool((held <= most[port]).all())


def deal(ports: IntArray, slots: IntArray) -> list[tuple[int, int]]:
    """Splits each port into one copy a slot, and hands its flows to the copies in turn."""
    dealt: Counter[int] = Counter()
    copies = []
    for port in ports.tolist():
        copies.append((port, dealt[port] % int(slots[port])))
        dealt[port] += 1
    return copies


def colour_edges(edges: Sequence[tuple[Hashable, Hashable]]) -> list[int]:
    """Koenig's colouring of a bipartite multigraph, with as many colours as its largest degree."""
    edge_at: defaultdict[Hashable, dict[int, int]] = defaultdict(dict)
    colours = [0] * len(edges)

    def paint(edge: int, colour: int) -> None:
        colours[edge] = colour
        for end in edges[edge]:
            edge_at[end][colour] = edge

    for edge, (left, right) in enumerate(edges):
        wanted, spare = (next(c for c in count() if c not in edge_at[end]) for end in (left, right))
        # Swapping the two colours along the path from `right` frees `wanted` there. The path
        # cannot reach `left`, which it would have to enter by an edge of that colour.
        path, vertex, colour = [], right, wanted
        while colour in edge_at[vertex]:
            path.append(edge_at[vertex][colour])
            near, far = edges[path[-1]]
            vertex, colour = (far if vertex == near else near), wanted + spare - colour
        for step in path:
            for end in edges[step]:
                del edge_at[end][colours[step]]
        for step in path:
            paint(step, wanted + spare - colours[step])
        paint(edge, wanted)
    return colours
