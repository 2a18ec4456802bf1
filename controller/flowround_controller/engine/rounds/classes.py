"""Which flows are small, and which priority class each flow takes. Rank 0 is the most urgent."""

import math
from bisect import bisect_left
from collections.abc import Iterable

from flowround import wire
from flowround_controller.engine.tuning import (
    BYTES_BEFORE_A_PLAN,
    CLASS_STEP,
    OBSERVED_STEP,
    SMALL_FLOW_S,
    TAIL_S,
)
from flowround_controller.fabric.model import Fabric

# The first class is that of small flows and new ones, and no queue starves it. Steered flows then
# either have their turn, or wait.
FIRST_RANK, TURN_RANK, WAITING_RANK, LAST_RANK = 0, 1, 2, 63


class Classes:
    """Gives each declared flow a class by its size.

    The class sinks, but as a rule does not rise: packets in a higher class would pass the flow's
    own that still wait, and TCP would take that for a loss. A flow that loses its turn leaves some
    bytes in its socket, and they queue behind the flow that took the turn, which is mostly smaller.
    Beside observed flows, whose classes follow the turns, declared flows stay in the turn's class.
    """

    def __init__(self, fabric: Fabric) -> None:
        priority = fabric.classes
        self.exist = fabric.priority is not None
        self._marks = priority if priority is not None and priority.kind == "dscp" else None
        count = len(priority.classes) if priority and not fabric.steers_observed else 2
        # The longest that a flow of each rank needs. The last rank has no limit.
        self._edges_s = [SMALL_FLOW_S * CLASS_STEP**rank for rank in range(count - 1)]
        # For each resource, the rank of the flow that last ended there, and until when that counts.
        self._tails: dict[int, tuple[int, float]] = {}

    def rank_by_size(self, size: int, full_rate: float) -> int:
        """The first class is kept for flows that do not ask."""
        return max(TURN_RANK, bisect_left(self._edges_s, size / full_rate))

    def note_tail(self, resources: Iterable[int], rank: int, ended_at: float) -> None:
        """A flow's ports pass on while some of its bytes are still queued."""
        for resource in resources:
            self._tails[resource] = rank, ended_at + TAIL_S

    def rank_behind_tails(self, resources: Iterable[int], now: float) -> int:
        """The most urgent class that passes no ended flow's last bytes.

        The next flow fills the port, so from a higher class it would hold them up until it ends.
        """
        tails = (self._tails[resource] for resource in resources if resource in self._tails)
        return max((rank for rank, until in tails if now < until), default=FIRST_RANK)

    def dscp(self, rank: int) -> int | None:
        """What a sender marks its own socket with."""
        return self._marks.of_rank(rank) if self._marks else None

    def terms(self, full_rate: float) -> wire.Terms:
        """What a sender may do between two hosts of this rate, without an answer."""
        small_bytes = max(int(full_rate * SMALL_FLOW_S), wire.UNSCHEDULED_BYTES)
        limits = [small_bytes, *(max(small_bytes, int(full_rate * s)) for s in self._edges_s[1:])]
        dscps = map(self._marks.of_rank, range(len(limits) + 1)) if self._marks else ()
        marks = tuple(zip([*limits, wire.MAX_FLOW_BYTES], dscps, strict=False))
        return wire.Terms(small_bytes, marks=marks, rate=int(full_rate))


def rank_of_waiting(remaining: int) -> int:
    """A steered flow that waits sinks one class with each step of its size."""
    steps = int(math.log(remaining / BYTES_BEFORE_A_PLAN, OBSERVED_STEP) + 0.5)
    return WAITING_RANK + max(0, steps - 1)


def edges_bytes(full_rate: float, classes: int) -> tuple[int, ...]:
    """The largest flow of each class but the last, as `Classes` would rank it."""
    sizes = (int(full_rate * SMALL_FLOW_S * CLASS_STEP**rank) for rank in range(classes - 1))
    return tuple(max(size, wire.UNSCHEDULED_BYTES) for size in sizes)
