"""What passes between the `lp` policy and its planner."""

from dataclasses import dataclass

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog


@dataclass(frozen=True, eq=False)
class Request:
    """The flows to plan, and which of them the last plan had in its matching."""

    backlog: Backlog
    running: BoolArray


@dataclass(frozen=True, eq=False)
class Plan:
    """An order for the flows of one backlog, in a form that ages well.

    Flows go in order of when they should end: their `wait` plus the rounds that they still need.
    A flow that the plan has not seen can then be slotted in by its size alone.

    Attributes:
        key: The flows, ascending.
        wait: The rounds that each flow spends behind others. It is 0 for the matching that is to
            be served now, and large enough for the rest that they follow it.
        expires: The round from which the LP means to serve another matching.
    """

    key: IntArray
    wait: FloatArray
    expires: int
