"""What a policy sees: the flows that are waiting now, and sums over the resources that they cross.

A *resource* is anything with a capacity: a port's ingress, a port's egress, or a bundle of links
inside a fabric. Resources are numbered by their place in `Backlog.capacity`.
"""

from dataclasses import dataclass, replace

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray, entries

NO_LINK = -1


@dataclass(frozen=True, eq=False)
class Backlog:
    """The released, unfinished flows, oldest first. A policy must not write to the arrays.

    Attributes:
        round: The round being decided.
        key: A number that names each flow for its whole life. Keys ascend.
        src: The resource by which each flow enters.
        dst: The resource by which each flow leaves.
        links: The inner resources that each flow crosses, one row a flow, padded with `NO_LINK`.
            It has no columns on a non-blocking switch.
        remaining: What each flow has left to send, above 0.
        limit: The most that each flow can take in this round, at most `remaining`. It is lower,
            and may be 0, for a live sender that does not keep up with its grants.
        release: The round in which each flow was released.
        deadline: The last round allowed for each flow, or `NO_DEADLINE`.
        capacity: What each resource carries in a round.
        room: What each resource can carry in this round, which is at most its capacity.
        group: A number, 0 or more, that is the same for the flows of one group for as long as
            they wait. None means that every flow is alone.
        size: Each flow's whole size, sent and unsent, so at least `remaining`. None means that it
            is not known. The simulator always gives it.
        weight: How much each flow's response counts, above 0. None means 1 for every flow.
    """

    round: int
    key: IntArray
    src: IntArray
    dst: IntArray
    links: IntArray
    remaining: IntArray
    limit: IntArray
    release: IntArray
    deadline: IntArray
    capacity: IntArray
    room: IntArray
    group: IntArray | None = None
    size: IntArray | None = None
    weight: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.key)


def select(backlog: Backlog, chosen: BoolArray | IntArray) -> Backlog:
    """A backlog of the chosen flows, which shares no array with the original."""
    flows = entries(backlog, chosen, but=("capacity", "room"))
    return replace(backlog, capacity=backlog.capacity.copy(), room=backlog.room.copy(), **flows)


def after(backlog: Backlog, amounts: IntArray) -> Backlog:
    """The same round with `amounts` already given, so that what is left can be handed out."""
    room = backlog.room - load_per_resource(backlog, amounts)
    return replace(backlog, limit=backlog.limit - amounts, room=room)


def crossings(backlog: Backlog) -> tuple[IntArray, IntArray]:
    """Every pair of a flow and a resource that it crosses, as two arrays, in order of flow."""
    if not backlog.links.shape[1]:
        resource = np.empty(2 * len(backlog), dtype=np.int64)
        resource[0::2], resource[1::2] = backlog.src, backlog.dst
        return np.arange(len(resource)) // 2, resource
    paths = np.column_stack([backlog.src, backlog.dst, backlog.links])
    flow, column = np.nonzero(paths != NO_LINK)
    return flow, paths[flow, column]


def full_rate(backlog: Backlog) -> IntArray:
    """What each flow would send in a round if it were alone, and at least 1."""
    capacity = backlog.capacity
    least = np.minimum(capacity[backlog.src], capacity[backlog.dst])
    for hop in range(backlog.links.shape[1]):
        link = backlog.links[:, hop]
        least = np.where(link == NO_LINK, least, np.minimum(least, capacity[link]))
    return np.maximum(least, 1)


def rounds_alone(backlog: Backlog) -> FloatArray:
    """The rounds that each flow would still need if it were alone."""
    return backlog.remaining / full_rate(backlog)


def whole_size(backlog: Backlog) -> IntArray:
    """Each flow's whole size. Where that is not known, what it has left stands in."""
    return backlog.remaining if backlog.size is None else backlog.size


def growth_threshold(backlog: Backlog) -> FloatArray:
    """The size past which each flow has really grown.

    A live flow's remaining size is an estimate, which rises a little with many a report. That is
    no reason to order the flows again.
    """
    return 1.25 * backlog.remaining + backlog.capacity[backlog.src]


def load_per_resource(backlog: Backlog, amounts: IntArray) -> IntArray:
    """What each resource carries when each flow sends its amount."""
    served = amounts.nonzero()[0]
    sent = amounts[served]
    load = np.zeros(len(backlog.capacity), dtype=np.int64)
    np.add.at(load, backlog.src[served], sent)
    np.add.at(load, backlog.dst[served], sent)
    for hop in range(backlog.links.shape[1]):
        link = backlog.links[served, hop]
        np.add.at(load, link[link != NO_LINK], sent[link != NO_LINK])
    return load


def queue_lengths(backlog: Backlog) -> IntArray:
    """For each flow, the flows that wait at its ingress plus those that wait at its egress."""
    lengths: IntArray = np.bincount(backlog.src)[backlog.src]
    return lengths + np.bincount(backlog.dst)[backlog.dst]


def look_up(known: IntArray, wanted: IntArray) -> tuple[IntArray, BoolArray]:
    """The place of each wanted key among the known, which ascend, and whether it is there."""
    if not len(known):
        return np.zeros(len(wanted), dtype=np.int64), np.zeros(len(wanted), dtype=np.bool_)
    if len(wanted) > 1000 and known[-1] - known[0] < 100 * len(wanted):
        # Among many keys that lie close together, a table is ten times faster than a search.
        table = np.zeros(known[-1] - known[0] + 1, dtype=np.int64)
        table[known - known[0]] = np.arange(len(known))
        place = table.take(wanted - known[0], mode="clip")
    else:
        place = known[:-1].searchsorted(wanted)
    return place, known[place] == wanted


def carried_over(known: IntArray, values: FloatArray, wanted: IntArray) -> FloatArray:
    """The value that was noted for each wanted key, or 0 for a new one."""
    if not len(known):
        return np.zeros(len(wanted))
    place, found = look_up(known, wanted)
    return values[place] * found
