"""Priority with no controller: senders that choose their own DSCP, by fixed rules.

These are the strongest baselines on ports with queues. Marking by size needs the size in advance,
as a declared flow does. Marking by the bytes sent so far needs nothing, like an observed flow.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from flowround_scheduler.model import SIZE_STEPS
from flowround_scheduler.online.fair import CLASSES

MarkBy = Literal["size", "sent"]


@dataclass(frozen=True)
class Marking:
    """Sizes up to `edges[n]` are marked `dscps[n]`. Larger ones get the last DSCP."""

    by: MarkBy
    dscps: Sequence[int]
    edges: Sequence[int]

    @classmethod
    def fitted(cls, by: MarkBy, dscps: Sequence[int], largest_bytes: int) -> "Marking":
        """Edges that suit the traffic: with eight classes, the seven steps below the largest flow.

        For the published web-search sizes they are 10, 30, 100 and 300 kB, and 1, 3 and 10 MB.
        Fewer classes are spread evenly over the same steps.
        """
        lowest = max(0, bisect_left(SIZE_STEPS, largest_bytes) - (CLASSES - 1))
        places = (round(CLASSES * n / len(dscps)) - 1 for n in range(1, len(dscps)))
        return cls(by, dscps, [SIZE_STEPS[lowest + place] for place in places])

    def parts(self, size_bytes: int) -> list[tuple[int, int]]:
        """A flow's bytes in order, as pairs of a size and a DSCP."""
        last = bisect_left(self.edges, size_bytes)
        if self.by == "size":
            return [(size_bytes, self.dscps[last])]
        cuts = [0, *self.edges[:last], size_bytes]
        return [(cuts[n + 1] - cuts[n], self.dscps[n]) for n in range(last + 1)]
