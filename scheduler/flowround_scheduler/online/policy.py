"""What the simulator and the controller ask of a policy."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from flowround_scheduler.model import BoolArray, IntArray
from flowround_scheduler.online.backlog import Backlog

FOREVER = 2**61


class Policy(Protocol):
    """Decides one round at a time. Rounds never go back, and may be skipped.

    The controller decides a round again whenever a flow comes or goes within it. So a policy that
    keeps state must give the same answer when it is shown the same backlog twice.
    """

    def allocate(self, backlog: Backlog) -> IntArray:
        """The amount for each flow: within its `limit`, and within each resource's `room`."""


@runtime_checkable
class PlanningPolicy(Policy, Protocol):
    """A policy whose slow part can run away from the round clock.

    `allocate` never solves. It rounds the newest adopted plan and slots newer flows in by a cheap
    rule, so it works with a stale plan or with none.
    """

    def plan_request(self, backlog: Backlog) -> Any | None:
        """A picklable question for the planner, or None while the last one still stands."""

    def planner(self) -> Callable[[Any], Any]:
        """A picklable solver from requests to picklable plans. It may keep state between calls."""

    def adopt(self, plan: Any) -> None:
        """Take a solved plan. Some of its flows may have left since it was asked for."""

    def planned(self, backlog: Backlog) -> BoolArray:
        """Which of the waiting flows have their place from a solved plan, and not a shortcut."""


@runtime_checkable
class SteadyPolicy(Policy, Protocol):
    """A policy that can tell when it will repeat itself, so that the simulator skips ahead."""

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        """For how many rounds, this one included, `allocate` would give these same amounts.

        Assume that no flow arrives and that each served flow has enough left. May be `FOREVER`.
        """


@runtime_checkable
class HeadroomPolicy(Policy, Protocol):
    """A policy whose guarantee needs more than the capacity. Only the simulator grants that."""

    def allocate_with_headroom(self, backlog: Backlog) -> IntArray:
        """The amount for each flow: within its `limit`, but perhaps past a resource's `room`."""
