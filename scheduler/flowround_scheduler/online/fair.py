"""Policies that share each port among its flows, and do not serve them in turn.

| Policy | Shares |
|---|---|
| `fair` | Max-min fair, as an ideal TCP would find them |
| `sized` | Strict priority for classes of smaller flows, and max-min fair within a class |
| `aged` | The same, but a flow's class follows the bytes that it has sent |

They stand for what a network does with no controller, so they ignore weights and deadlines.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import SIZE_STEPS, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, after, carried_over, crossings, whole_size
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER

# With shares this large, it does not matter who gets the odd unit.
LARGE_SHARE = 1000
# Switch ports have eight priority queues.
CLASSES = 8
EXACT_PASSES = 4


class SharingPolicy(ABC):
    """Give each flow's share of the round, as a real number, and it is turned into whole amounts.

    Shares are rounded down. The odd units go to the flows that are owed most, so flows take turns
    where a share is less than one unit. Room that the shares leave is handed out too.
    """

    def __init__(self) -> None:
        # The flows' keys and what each is owed, before and after the round that was last decided.
        self._owed_before = self._owed_after = (np.empty(0, dtype=np.int64), np.empty(0))
        self._round: int | None = None
        self._rotates = True

    @abstractmethod
    def shares(self, backlog: Backlog) -> FloatArray:
        """What each flow should send in this round, within each resource's `room`."""

    def allocate(self, backlog: Backlog) -> IntArray:
        if backlog.round != self._round:
            self._round, self._owed_before = backlog.round, self._owed_after
        share = np.minimum(self.shares(backlog), backlog.limit)
        whole = np.minimum(share.astype(np.int64), backlog.limit)
        self._rotates = rotates = bool(((share < LARGE_SHARE) & (share > whole)).any())
        owed = carried_over(*self._owed_before, backlog.key) + (share - whole)
        most_owed = -owed.round(9) if rotates else np.zeros(len(share))
        order = np.lexsort((most_owed, share == 0))

        amounts = whole
        for most in (np.minimum(whole + (share > 0), backlog.limit), backlog.limit):
            amounts = amounts + fill(after(replace(backlog, limit=most), amounts), order)
        owed = owed - (amounts - whole) if rotates else np.zeros(len(share))
        self._owed_after = backlog.key.copy(), owed
        return amounts

    def _rounds_until_short(self, left: IntArray, amounts: IntArray) -> int:
        """For how long the amounts repeat, if the shares change only as flows near `left`."""
        if self._rotates:
            return 1
        served = np.flatnonzero(amounts)
        return max(1, int(((left[served] - 1) // amounts[served]).min(initial=FOREVER)))


class Fair(SharingPolicy):
    """Max-min fair shares. With `weighted`, they are in proportion to the flows' weights."""

    def __init__(self, weighted: bool = False) -> None:
        super().__init__()
        self._weighted = weighted

    def shares(self, backlog: Backlog) -> FloatArray:
        return max_min_shares(backlog, backlog.weight if self._weighted else None)

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        return self._rounds_until_short(backlog.remaining, amounts)


class Sized(Fair):
    """A flow of up to `edges[n]` is in class n, and a class gets only what earlier ones leave.

    Without `edges`, they are the seven steps of 1, 3, 10, 30 and so on below the largest flow so
    far. For the published web-search sizes they run from 10 kB to 10 MB.
    """

    def __init__(self, edges: Sequence[int] | int = ()) -> None:
        super().__init__()
        given = np.atleast_1d(edges)
        if len(given) and (given.dtype.kind != "i" or (np.diff(given, prepend=0) <= 0).any()):
            raise InputError("edges must be whole sizes that ascend, such as 100kB/1MB/10MB")
        self._given = given.tolist()
        self._largest = 0

    def shares(self, backlog: Backlog) -> FloatArray:
        flow, resource = crossings(backlog)
        room, share = np.maximum(backlog.room, 0).astype(np.float64), np.zeros(len(backlog))
        for limit in self._limits_by_class(backlog):
            if (wants := limit[flow] > 0).any():
                gained, room = water_fill(flow[wants], resource[wants], limit, room)
                share += gained
                # What rounding errors leave of a full port is no room for the next class.
                room[room < 1e-9 * backlog.capacity] = 0
        return share

    def _limits_by_class(self, backlog: Backlog) -> IntArray:
        """The most that each flow may send in each class, with one row a class."""
        ends = self._class_ends(backlog)
        own_class = ends.searchsorted(whole_size(backlog))
        limits: IntArray = backlog.limit * (own_class == np.arange(len(ends))[:, None])
        return limits

    def _class_ends(self, backlog: Backlog) -> IntArray:
        self._largest = max(self._largest, int(whole_size(backlog).max(initial=0)))
        lowest = max(0, bisect_left(SIZE_STEPS, self._largest) - (CLASSES - 1))
        return np.array([*(self._given or SIZE_STEPS[lowest : lowest + CLASSES - 1]), FOREVER])


class Aged(Sized):
    """A flow's first `edges[0]` bytes are in the first class, and so on. It needs no sizes."""

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        ends, sent = self._class_ends(backlog), whole_size(backlog) - backlog.remaining
        in_class = ends[ends.searchsorted(sent, side="right")] - sent
        return self._rounds_until_short(np.minimum(in_class, backlog.remaining), amounts)

    def _limits_by_class(self, backlog: Backlog) -> IntArray:
        sent = whole_size(backlog) - backlog.remaining
        up_to_end = np.clip(self._class_ends(backlog)[:, None] - sent, 0, backlog.limit)
        return np.diff(up_to_end, axis=0, prepend=0)


def max_min_shares(backlog: Backlog, weight: FloatArray | None = None) -> FloatArray:
    """Each flow's share of the `room` when no flow can gain except from one that has no more."""
    room = np.maximum(backlog.room, 0).astype(np.float64)
    return water_fill(*crossings(backlog), backlog.limit, room, weight)[0]


def water_fill(
    flow: IntArray,
    resource: IntArray,
    limit: IntArray | FloatArray,
    room: FloatArray,
    weight: FloatArray | None = None,
    tolerance: float = 0.0,
) -> tuple[FloatArray, FloatArray]:
    """The weighted max-min fair shares, and the room that they leave.

    `flow` and `resource` have an entry for each resource that a flow crosses. Each pass settles
    the flows that get their limit, and the resources that are the bottleneck of all their flows.
    Thousands of flows take dozens of passes. With a `tolerance`, the passes after the first few
    settle a resource whose flows are that close to its level, and leave that much of it unused.
    """
    weight = np.ones(len(limit)) if weight is None else weight
    most, share, passes = limit / weight, np.zeros(len(limit)), 0
    while len(flow):
        weights = weight[flow]
        level = (room / np.maximum(np.bincount(resource, weights, len(room)), 1e-12))[resource]
        offer = most.copy()
        np.minimum.at(offer, flow, level)
        offered = offer[flow]
        if (passes := passes + 1) > EXACT_PASSES:
            level *= 1 - tolerance
        is_bottleneck = np.bincount(resource, offered < level, len(room)) == 0
        settled = offer >= most
        settled[flow[is_bottleneck[resource]]] = True
        is_settled = settled[flow]
        now, rest = is_settled.nonzero()[0], (~is_settled).nonzero()[0]
        share[flow[now]] = taken = offered[now] * weights[now]
        room = np.maximum(room - np.bincount(resource[now], taken, len(room)), 0)
        flow, resource = flow[rest], resource[rest]
    return share, room
