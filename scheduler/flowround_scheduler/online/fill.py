"""The greedy fill: each flow in turn takes all that it and its resources allow."""

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog

# Up to this many flows, looking at each is cheaper than sifting out the blocked ones first.
FIRST_STRETCH = 256


def fill(backlog: Backlog, order: IntArray) -> IntArray:
    """The amount for each flow when they are served in `order`, a list of places in the backlog.

    No resource is left with room that one of the listed flows could use.
    """
    amounts = np.zeros(len(backlog.key), dtype=np.int64)
    room = backlog.room.tolist()
    serve = _serve_across_links if backlog.links.shape[1] else _serve
    stretch = FIRST_STRETCH
    while len(order) > stretch:
        serve(backlog, order[:stretch], room, amounts)
        order = order[stretch:]
        is_open = np.array(room) > 0
        order = order[is_open[backlog.src[order]] & is_open[backlog.dst[order]]]
        stretch *= 2
    serve(backlog, order, room, amounts)
    return amounts


def _serve(backlog: Backlog, flows: IntArray, room: list[int], amounts: IntArray) -> None:
    """The innermost loop of most policies. Two comparisons cost half of one call to `min`."""
    limit_of = backlog.limit.item
    for flow, src, dst in zip(
        flows.tolist(), backlog.src[flows].tolist(), backlog.dst[flows].tolist(), strict=True
    ):
        if room[src] > 0 and room[dst] > 0:
            amount = limit_of(flow)
            if room[src] < amount:
                amount = room[src]
            if room[dst] < amount:
                amount = room[dst]
            amounts[flow] = amount
            room[src] -= amount
            room[dst] -= amount


def _serve_across_links(
    backlog: Backlog, flows: IntArray, room: list[int], amounts: IntArray
) -> None:
    for flow, src, dst in zip(
        flows.tolist(), backlog.src[flows].tolist(), backlog.dst[flows].tolist(), strict=True
    ):
        if room[src] > 0 and room[dst] > 0:
            path = [src, dst, *(link for link in backlog.links[flow].tolist() if link != NO_LINK)]
            amount = min(backlog.limit.item(flow), *(room[resource] for resource in path))
            if amount > 0:
                amounts[flow] = amount
                for resource in path:
                    room[resource] -= amount
