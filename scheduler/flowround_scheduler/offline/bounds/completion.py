"""A bound on the total response that counts each flow's end, for flows that are sent in parts.

The LP of Lemma 3.1 sees only the mean time at which a flow is sent, so a flow that is interrupted
near its end seems to lose almost nothing. Here each port is given a price for each round instead
of a capacity. Each flow, alone, then picks its last round and buys the cheapest rounds up to it.
What the flows pay in response and prices, less the price of all the capacity, is a bound whatever
the prices are (a Lagrangian relaxation). Prices rise where a port is oversold, and fall elsewhere.

Cost: each step looks at every flow's rounds of waiting a few times.
"""

import math
from typing import Any

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.offline.compiling import compiled
from flowround_scheduler.offline.problem import Problem, split_by
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Table

# Rounds share a price in slots, if that leaves the mean flow this many or there are too many.
SLOTS_A_FLOW = 16
MOST_SLOTS = 30_000_000
BATCH = 10_000
STEPS, UNCOMPILED_STEPS = 400, 40
# A step changes a price by this share of itself for each port's worth of excess demand.
FIRST_STRIDE, LAST_STRIDE = 0.5, 0.005
MOMENTUM = 0.75

# A flow's prices at a port are `prices[first:stop]`, from its release on, and 0 after that. `share`
# is how much of the port it takes at its full rate, at which it needs `length` slots. If it ends in
# its n-th slot, its response is at least `least` and `response` + n slots, and n is at most `last`.
# It pays `weight` for each round of its response.
BUYER = np.dtype(
    [(name, "i8") for name in ("in_first", "in_stop", "out_first", "out_stop", "last")]
    + [(name, "f8") for name in ("in_share", "out_share", "length", "least", "response", "weight")]
)


def raise_completion_bound(search: Search, seconds: float) -> None:
    if search.finished:
        return
    problem = search.problem
    rounds = 2 * (search.last + 2 - problem.release)
    slot = max(
        int(problem.least_response.mean()) // SLOTS_A_FLOW,
        math.ceil(rounds.sum(dtype=np.float64) / MOST_SLOTS),
    )
    market = Market(problem, problem.release + rounds, slot)
    prices, excess = np.zeros((2, market.slots))
    for progress in search.pace(STEPS if market.fast else UNCOMPILED_STEPS, seconds):
        bound, paid, sold = market.sell(prices)
        if bound > search.bound:
            search.learn(bound, paid)
        if search.optimal:
            return
        excess += (1 - MOMENTUM) * (sold - 1 - excess)
        stride = FIRST_STRIDE * (LAST_STRIDE / FIRST_STRIDE) ** progress**2
        prices = np.maximum(prices + stride * (prices + slot) * np.minimum(excess, 4), 0)


class Market:
    """The flows as buyers, and a price for each slot in which a port may be busy."""

    def __init__(self, problem: Problem, reach: IntArray, slot: int) -> None:
        """A port has a price for every `slot` rounds, up to the last `reach` of its flows."""
        self.fast, self.slot = problem.large, slot
        opens, offset = np.divmod(problem.release, slot)
        closes = reach // slot + 1
        self.buyers = buyers = np.zeros(len(problem), BUYER)
        # A little less, so that a rounding error never makes a flow need one slot more.
        buyers["length"] = problem.work / slot * (1 - 1e-12)
        buyers["least"], buyers["response"] = problem.least_response, 1 - offset
        buyers["weight"] = problem.job_weight
        buyers["last"] = problem.due // slot - opens
        slots = 0
        for end, port_of in (("in", problem.src), ("out", problem.dst)):
            buyers[f"{end}_share"] = problem.rate / problem.capacity[port_of]
            for _, flows in split_by(port_of, problem.release):
                # The slots between two busy periods of a port are left out.
                busy_until = np.maximum.accumulate(closes[flows])
                idle = np.maximum(opens[flows] - np.append(0, busy_until[:-1]), 0)
                shift = slots - np.cumsum(idle)
                ends = (busy_until + shift)[np.append(idle[1:] > 0, True)]
                buyers[f"{end}_first"][flows] = first = opens[flows] + shift
                buyers[f"{end}_stop"][flows] = ends[np.searchsorted(ends, first, side="right")]
                slots = int(ends[-1])
        self.slots = slots
        self.heap = np.zeros(int(buyers["length"].max()) + 2)

    def sell(self, prices: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The bound that prices certify, what each flow pays, and how much of each slot is sold."""
        paid, sold = np.zeros(len(self.buyers)), np.zeros(len(prices))
        for first in range(0, len(paid), BATCH):
            batch = slice(first, first + BATCH)
            compiled(_buy, self.fast)(
                self.buyers[batch], prices, float(self.slot), self.heap, paid[batch], sold
            )
        spent, worth = float(paid.sum()), float(prices.sum())
        return spent - worth - 1e-9 * (spent + worth), paid, sold


def _buy(
    buyers: Table,
    prices: FloatArray,
    slot: float,
    heap: FloatArray,
    paid: FloatArray,
    sold: FloatArray,
) -> None:
    for flow in range(len(buyers)):
        buyer = buyers[flow]
        paid[flow], last, dearest = cheapest_end(buyer, prices, slot, heap)
        left = buyer["length"]
        for tied in range(2):
            for wait in range(last + 1):
                price = price_of(buyer, prices, wait)
                if price == dearest if tied else price < dearest:
                    part = min(left, 1.0)
                    left -= part
                    if buyer["in_first"] + wait < buyer["in_stop"]:
                        sold[buyer["in_first"] + wait] += part * buyer["in_share"]
                    if buyer["out_first"] + wait < buyer["out_stop"]:
                        sold[buyer["out_first"] + wait] += part * buyer["out_share"]


def cheapest_end(
    buyer: Any, prices: FloatArray, slot: float, heap: FloatArray
) -> tuple[float, int, float]:
    """The least that a flow can pay, the slot that it then ends in, and the top price that it pays.

    `heap` holds the prices of the cheapest slots so far, with the dearest of them on top.
    """
    needed = math.ceil(buyer["length"])
    total = 0.0
    for wait in range(needed):
        heap[wait] = price_of(buyer, prices, wait)
        total += heap[wait]
    for place in range(needed // 2 - 1, -1, -1):
        sift(heap, needed, place, heap[place])
    best, last, dearest, wait = math.inf, 0, 0.0, needed - 1
    while True:
        response = buyer["weight"] * max(buyer["response"] + wait * slot, buyer["least"])
        cost = response + total - (needed - buyer["length"]) * heap[0]
        if cost < best:
            best, last, dearest = cost, wait, heap[0]
        wait += 1
        if response >= best or wait > buyer["last"]:
            return best, last, dearest
        price = price_of(buyer, prices, wait)
        if price < heap[0]:
            total += price - heap[0]
            sift(heap, needed, 0, price)


def price_of(buyer: Any, prices: FloatArray, wait: int) -> float:
    price = 0.0
    if buyer["in_first"] + wait < buyer["in_stop"]:
        price += buyer["in_share"] * prices[buyer["in_first"] + wait]
    if buyer["out_first"] + wait < buyer["out_stop"]:
        price += buyer["out_share"] * prices[buyer["out_first"] + wait]
    return price


def sift(heap: FloatArray, size: int, place: int, price: float) -> None:
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= price:
            break
        heap[place], place = heap[child], child
    heap[place] = price
