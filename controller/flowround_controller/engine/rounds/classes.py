"""Which flows are small, and which priority class each flow takes. Rank 0 is the most urgent."""

from bisect import bisect_left
from functools import lru_cache

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.fabric.model import Priority


@lru_cache(maxsize=256)
def class_edges(full_rate: float, classes: int) -> tuple[int, ...]:
    """The largest flow of each class but the last, in bytes. The first class is for small flows."""
    small_bytes = full_rate * tuning.SMALL_FLOW_S
    sizes = (int(small_bytes * tuning.CLASS_STEP**rank) for rank in range(classes - 1))
    return tuple(max(size, wire.UNSCHEDULED_BYTES) for size in sizes)


def class_of(flow: Flow, classes: Priority, behind: int) -> int:
    """The flow's rank, which follows its size. It is no more urgent than the rank it is `behind`.

    A rank sinks and does not rise, for packets in a higher class would pass the flow's own that
    still wait, and TCP would take that for a loss. Only a starved flow joins the first class, where
    the unmarked traffic is that starves it. A protected flow is always there.
    """
    if flow.starved or flow.is_protected:
        return 0
    edges = class_edges(flow.placement.full_rate, len(classes.classes))
    by_size = bisect_left(edges, flow.expected_size or flow.size)
    return max(by_size, int(flow.holder != "nobody"), flow.rank, behind)
