"""A policy for flowround, in a package of its own."""

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.online import Backlog, OrderingPolicy


class EarliestDeadlineFirst(OrderingPolicy):
    """Flows without a deadline come last. Among equals, the oldest goes first."""

    def order(self, backlog: Backlog) -> IntArray:
        return np.argsort(backlog.deadline, kind="stable")
