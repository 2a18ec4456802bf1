"""Which flows are small, and which priority class each flow takes. Rank 0 is the most urgent."""

import math
from bisect import bisect_left
from collections.abc import Iterable

from flowround import wire
from flowround_controller.fabric.model import Fabric

# A flow is small if its ports carry it in this time. Asking for a turn would add too much to that.
SMALL_FLOW_S = 0.0025
# A sender may send this many flows of the largest small size at once, and then a quarter of its
# port's rate. Past that, its small flows ask like any other.
SMALL_BURST = 4
SMALL_SHARE = 0.25
# A declared flow sinks one class each time it needs this many times longer.
DECLARED_STEP = 3
# A flow's last bytes may be queued for this long after they should have left its sender.
TAIL_S = 0.005
# Observed flows are new, have their turn, or wait. Those that wait sink one class each time they
# have sent this many times more.
NEW_RANK, TURN_RANK, WAITING_RANK, LAST_RANK = 0, 1, 2, 63
OBSERVED_STEP = 4
FIRST_WAITING_BYTES = 64_000


class Classes:
    """A declared flow's class follows its size, and rises only if the fabric changes.

    Packets in a higher class would pass the flow's own that still wait, and TCP would take that for
    a loss. A flow that loses its turn leaves some bytes in its socket, and they queue behind the
    flow that took the turn, which as a rule is smaller. Beside observed flows, whose classes follow
    the turns, declared flows use only the classes of new flows and of those that have their turn.
    """

    def __init__(self, fabric: Fabric) -> None:
        priority = fabric.classes
        self.exist = fabric.priority is not None
        self._marks = priority if priority is not None and priority.kind == "dscp" else None
        count = len(priority.classes) if priority and not fabric.observe else 2
        first_step = 1 - max(1, (count + 1) // 3)
        # The longest that a flow of each rank needs. The last rank has no limit.
        self._edges_s = [SMALL_FLOW_S * DECLARED_STEP ** (first_step + n) for n in range(count - 1)]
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
        return max((rank for rank, until in tails if now < until), default=NEW_RANK)

    def dscp(self, rank: int) -> int | None:
        """What a sender marks its own socket with."""
        return self._marks.of_rank(rank) if self._marks else None

    def terms(self, full_rate: float) -> wire.Terms:
        limits = [int(full_rate * edge_s) for edge_s in self._edges_s if edge_s <= SMALL_FLOW_S]
        marks = self._marks
        return wire.Terms(
            small_bytes=int(full_rate * SMALL_FLOW_S),
            burst=SMALL_BURST,
            per_s=SMALL_SHARE / SMALL_FLOW_S,
            marks=tuple((most, marks.of_rank(n)) for n, most in enumerate(limits)) if marks else (),
        )


def rank_of_waiting_observed(estimate: int) -> int:
    return WAITING_RANK + max(0, int(math.log(estimate / FIRST_WAITING_BYTES, OBSERVED_STEP)))
