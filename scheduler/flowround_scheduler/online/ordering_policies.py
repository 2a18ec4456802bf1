"""Policies that are nothing but an order of the waiting flows."""

from abc import ABC, abstractmethod

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray, Values
from flowround_scheduler.online.backlog import Backlog
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER


class OrderingPolicy(ABC):
    """Give an order, and each flow in turn takes all that its limit and its resources allow."""

    @abstractmethod
    def order(self, backlog: Backlog) -> IntArray:
        """Places in the backlog, the most urgent first, as `numpy.argsort` gives them."""

    def allocate(self, backlog: Backlog) -> IntArray:
        return fill(backlog, self.order(backlog))


class Fifo(OrderingPolicy):
    """The oldest flow first."""

    def order(self, backlog: Backlog) -> IntArray:
        return np.arange(len(backlog))

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        return FOREVER


class Edf(Fifo):
    """The earliest deadline first, even one that has passed. Flows without one go last."""

    def order(self, backlog: Backlog) -> IntArray:
        return backlog.deadline.argsort(kind="stable")


class Srpt(OrderingPolicy):
    """The flow with the least left to send for its weight first, and the older of two equals."""

    def order(self, backlog: Backlog) -> IntArray:
        return per_weight(backlog, backlog.remaining).argsort(kind="stable")

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        rank, pace = per_weight(backlog, backlog.remaining), per_weight(backlog, amounts)
        return rounds_until_overtaking(rank, pace)


def per_weight(backlog: Backlog, values: Values) -> Values | FloatArray:
    """Each flow's value over its weight. By Smith's rule, that is how weights enter an order."""
    return values if backlog.weight is None else values / backlog.weight


def rounds_until_overtaking(rank: IntArray | FloatArray, pace: IntArray | FloatArray) -> int:
    """For how long the served flows keep their order, if each rank falls by its pace a round.

    Passing a flow that gets nothing changes nothing, so only the served flows can matter.
    """
    served = pace.nonzero()[0]
    served = served[rank[served].argsort(kind="stable")]
    ahead, behind = served[:-1], served[1:]
    lead, gain = rank[behind] - rank[ahead], pace[behind] - pace[ahead]
    closing = gain > 0
    return max(1, int((lead[closing] // gain[closing]).min(initial=FOREVER)))
