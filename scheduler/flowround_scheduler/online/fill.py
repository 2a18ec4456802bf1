"""The greedy fill: each flow in turn takes all that it and its resources allow."""

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog

# After looking at this many flows one by one, it pays to filter out those that are now blocked.
STRETCH = 256


def fill(backlog: Backlog, order: IntArray) -> IntArray:
    """The amount for each flow when they are served in `order`, a list of places in the backlog.

    No resource is left with room that one of the listed flows could use.
    """
    amounts = np.zeros(len(backlog.key), dtype=np.int64)
    room = backlog.room.tolist()
    _serve(backlog, order[:STRETCH], room, amounts)
    start, window = STRETCH, 4 * STRETCH
    while start < len(order):
        ahead = order[start : start + window]
        is_open = np.array(room) > 0
        unblocked = (is_open[backlog.src[ahead]] & is_open[backlog.dst[ahead]]).nonzero()[0]
        _serve(backlog, ahead[unblocked[:STRETCH]], room, amounts)
        passed = window if len(unblocked) <= STRETCH else unblocked.item(STRETCH)
        start, window = start + passed, 2 * passed
    return amounts


def _serve(backlog: Backlog, flows: IntArray, room: list[int], amounts: IntArray) -> None:
    """The innermost loop of most policies. Two comparisons cost half of one call to `min`."""
    limit_of, has_links = backlog.limit.item, backlog.links.shape[1] > 0
    for flow, src, dst in zip(
        flows.tolist(), backlog.src[flows].tolist(), backlog.dst[flows].tolist(), strict=True
    ):
        if room[src] > 0 and room[dst] > 0:
            amount = limit_of(flow)
            if room[src] < amount:
                amount = room[src]
            if room[dst] < amount:
                amount = room[dst]
            if has_links:
                links = [link for link in backlog.links[flow].tolist() if link != NO_LINK]
                for link in links:
                    amount = min(amount, room[link])
                if amount <= 0:
                    continue
                for link in links:
                    room[link] -= amount
            amounts[flow] = amount
            room[src] -= amount
            room[dst] -= amount
