"""What has been granted: in all, and in the present round if somebody wants to know."""

from flowround_controller.engine.effects import Served
from flowround_controller.engine.flows.model import Flow


class Accounts:
    """`planned_bytes` went to flows that the LP placed. `of_round` is None unless it is wanted."""

    def __init__(self) -> None:
        self.granted_bytes = self.planned_bytes = 0.0
        self.of_round: dict[Flow, float] | None = None

    def add(self, flow: Flow, amount: float) -> None:
        self.granted_bytes += amount
        if flow.planned:
            self.planned_bytes += amount
        if self.of_round is not None:
            self.of_round[flow] = self.of_round.get(flow, 0.0) + amount


def served(flow: Flow, amount: float) -> Served:
    return Served(flow.key, *flow.placement.labels, round(amount), flow.planned)
