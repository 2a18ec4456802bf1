"""The round-by-round half of `lp`: it follows the newest plan, and never solves."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from flowround_scheduler.model import BoolArray, IntArray
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.lp.plan import Plan
from flowround_scheduler.online.lp.planner import Planner
from flowround_scheduler.online.ordering import OrderingPolicy
from flowround_scheduler.online.sides import rounds_alone


class Lp(OrderingPolicy):
    def __init__(self, objective: str = "average") -> None:
        self._plan = Plan(np.empty(0, dtype=np.int64), np.empty(0))

    def order(self, backlog: Backlog) -> IntArray:
        rank = rounds_alone(backlog) / 2
        planned = self.planned(backlog)
        rank[planned] = self._plan.rank[np.searchsorted(self._plan.key, backlog.key[planned])]
        return np.argsort(rank, kind="stable")

    def plan_request(self, backlog: Backlog) -> Backlog | None:
        return None if self.planned(backlog).all() else deepcopy(backlog)

    def planner(self) -> Callable[[Backlog], Plan]:
        return Planner()

    def adopt(self, plan: Plan) -> None:
        self._plan = plan

    def planned(self, backlog: Backlog) -> BoolArray:
        return np.isin(backlog.key, self._plan.key)
