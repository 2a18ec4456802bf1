"""What passes between the `lp` policy and its planner."""

from dataclasses import dataclass

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog


@dataclass(frozen=True, eq=False)
class RankingRequest:
    """The flows that compete for a port, and which of them are being served.

    `seen` holds the keys of all the waiting flows, those that need no LP included.
    """

    backlog: Backlog
    running: BoolArray
    seen: IntArray


@dataclass(frozen=True, eq=False)
class Ranking:
    """An order for the flows of one backlog, in a form that ages well.

    Flows go in order of when they should end: their `wait` plus the rounds that they still need.
    A flow that the ranking has not seen can then be slotted in by its size alone.

    Attributes:
        key: The flows, ascending.
        wait: The rounds that each flow spends behind others. It is 0 for the flows that are to
            be served now, and large enough for the rest that they follow those.
        matched: The keys of the flows that the LP chose to serve now.
        expires: The round from which the LP means to serve another matching.
    """

    key: IntArray
    wait: FloatArray
    matched: IntArray
    expires: int
