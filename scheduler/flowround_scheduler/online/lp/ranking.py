"""What `lp` asks of its planner, and what it gets back."""

from dataclasses import dataclass, replace

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, select, whole_size
from flowround_scheduler.online.ordering_policies import per_weight

# A flow that is being served counts for this much more, so that a near tie does not preempt it.
# A preemption costs rule changes and may reorder packets.
RUNNING_BONUS = 0.1


@dataclass(frozen=True, eq=False)
class PlanRequest:
    """The question for the planner: in what order should these rivals be served?

    `running` marks those that are being served. `seen` holds the keys of all the waiting flows,
    those that need no LP included.
    """

    rivals: Backlog
    running: BoolArray
    seen: IntArray

    @classmethod
    def of(cls, backlog: Backlog, rivals: BoolArray, running: BoolArray) -> "PlanRequest":
        """The rivals get their full limits and room, since a ranking outlives a round."""
        whole = replace(backlog, limit=backlog.remaining, room=backlog.capacity)
        return cls(select(whole, rivals), running[rivals], backlog.key.copy())


@dataclass(frozen=True, eq=False)
class Ranking:
    """The planner's answer: how long each flow should wait for others.

    Unlike a plain order, this stays useful as flows shrink and new ones arrive. Waits are in rounds
    times the flow's `order_scale`.

    Attributes:
        key: The flows, ascending.
        wait: The rounds that each flow spends behind others. It is 0 for the flows that are to
            be served now, and large enough for the rest that they follow those.
        matched: The keys of the flows that the LP chose to serve now.
        solved: The keys of the flows that were in the LP.
        expires: The round from which the LP means to serve another matching.
    """

    key: IntArray
    wait: FloatArray
    matched: IntArray
    solved: IntArray
    expires: int


def order_scale(backlog: Backlog, objective: str) -> FloatArray:
    """What each flow's rounds are multiplied by when flows are compared. Less goes sooner.

    It falls with the flow's weight, by Smith's rule. It rises with the root of its whole size: when
    a large flow near its end meets a small one, either order gives about the same total response,
    but a delay slows the small flow far more. Neither matters for the maximum response.
    """
    if objective == "max":
        return np.ones(len(backlog))
    whole_rounds = whole_size(backlog) / np.maximum(backlog.capacity[backlog.src], 1)
    # The weight enters twice, so that flows which have sent nothing yet are in Smith's order.
    scale: FloatArray = np.sqrt(per_weight(backlog, np.maximum(whole_rounds, 1)))
    return per_weight(backlog, scale)
