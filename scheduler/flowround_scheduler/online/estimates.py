"""Estimates what a flow of unknown size has left, from the sizes of its service's recent flows.

The estimate is the Gittins rank: the fewest bytes that must be spent on such a flow for each one
that can be expected to end. Serving the lowest rank first gives the least mean response on one
port. For equal sizes that is shortest first, and for a heavy tail it is least sent first.
"""

from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Hashable

import numpy as np

RECENT_FLOWS = 200
MAX_SERVICES = 1024
# A flow with no estimate counts as having this much left, so such flows go in order of arrival.
UNKNOWN_SIZE = 2**40


class SizeHistory:
    """The recent sizes of each service. The service that ended a flow longest ago is forgotten."""

    def __init__(self) -> None:
        self._services: OrderedDict[Hashable, _Sizes] = OrderedDict()

    def record(self, service: Hashable, size: int) -> None:
        """Notes that a flow of this service has ended, with this many bytes."""
        if service not in self._services:
            self._services[service] = _Sizes()
            if len(self._services) > MAX_SERVICES:
                self._services.popitem(last=False)
        self._services.move_to_end(service)
        self._services[service].add(size)

    def left(self, service: Hashable, written: int) -> int | None:
        """The bytes that a flow counts as having left, or None if no recent flow was larger."""
        sizes = self._services.get(service)
        return None if sizes is None else sizes.rank(written)


class _Sizes:
    """One service's sizes, with a table from which a rank is read in a few steps.

    Let `spent[k]` be the bytes that all the recent flows send if each is stopped at the k-th
    smallest size. The rank is the least slope from a flow's own place on that curve to a later
    point, and only the corners of the curve's lower convex hull can give it.
    """

    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=RECENT_FLOWS)
        self._changes = 0
        self._sizes: list[int] = []
        self._spent: list[int] = []
        self._next_corner: list[int] = []

    def add(self, size: int) -> None:
        self._recent.append(size)
        self._changes += 1

    def rank(self, written: int) -> int | None:
        # A busy service ends a flow for every few reports, and one more size changes little.
        is_old = 20 * self._changes > len(self._sizes)
        if is_old or (self._changes and self._sizes[-1] <= written < max(self._recent)):
            self._tabulate()
        sizes, spent, corner = self._sizes, self._spent, self._next_corner
        ended = bisect_right(sizes, written)
        if ended == len(sizes):
            return None
        so_far = spent[ended] - (sizes[ended] - written) * (len(sizes) - ended)
        stop, best = ended, float(spent[ended] - so_far)
        while stop := corner[stop]:
            rank = (spent[stop] - so_far) / (stop + 1 - ended)
            if rank > best:
                break
            best = rank
        return max(1, round(best))

    def _tabulate(self) -> None:
        sizes = np.sort(np.array(self._recent, dtype=np.int64))
        self._sizes, self._changes = sizes.tolist(), 0
        self._spent = spent = (sizes.cumsum() + sizes * np.arange(len(sizes))[::-1]).tolist()
        # For each point, the next corner of the hull of the points from it on. 0 means none.
        self._next_corner = corner = [0] * len(sizes)
        for point in range(len(sizes) - 2, -1, -1):
            near = point + 1
            while (far := corner[near]) and (spent[far] - spent[point]) * (near - point) <= (
                spent[near] - spent[point]
            ) * (far - point):
                near = far
            corner[point] = near
