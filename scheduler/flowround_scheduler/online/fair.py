"""Max-min fair shares, as an ideal TCP would find them."""

from dataclasses import replace

import numpy as np

from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog, after, carried_over, crossings
from flowround_scheduler.online.fill import fill
from flowround_scheduler.online.policy import FOREVER

# With shares this large, who gets the odd unit is not worth taking turns over.
LARGE_SHARE = 1000


class Fair:
    """Gives each flow its share, rounded down. The odd units go to the flows that are owed most,
    so flows take turns where a share is less than one unit."""

    def __init__(self) -> None:
        # The flows' keys and what each is owed, before and after the round that was last decided.
        self._owed_before = self._owed_after = (np.empty(0, dtype=np.int64), np.empty(0))
        self._round: int | None = None
        self._steady = False

    def allocate(self, backlog: Backlog) -> IntArray:
        if backlog.round != self._round:
            self._round, self._owed_before = backlog.round, self._owed_after
        share = max_min_shares(backlog)
        whole = np.minimum(share.astype(np.int64), backlog.limit)
        takes_turns = ((share < LARGE_SHARE) & (share > whole)).any()
        owed = carried_over(*self._owed_before, backlog.key) + (share - whole)
        order = np.argsort(-owed.round(9), kind="stable") if takes_turns else np.arange(len(share))

        amounts = whole
        for most in (np.minimum(whole + 1, backlog.limit), backlog.limit):
            amounts = amounts + fill(after(replace(backlog, limit=most), amounts), order)
        owed = owed - (amounts - whole) if takes_turns else np.zeros(len(share))
        self._owed_after = backlog.key.copy(), owed
        self._steady = not takes_turns
        return amounts

    def steady_rounds(self, backlog: Backlog, amounts: IntArray) -> int:
        if not self._steady:
            return 1
        # A flow's limit starts to shape the shares once it is down to its last round.
        served = np.flatnonzero(amounts)
        rounds = (backlog.remaining[served] - 1) // amounts[served]
        return max(1, int(rounds.min(initial=FOREVER)))


def max_min_shares(backlog: Backlog) -> FloatArray:
    """Water-filling. Each pass settles the resources that limit all their open flows."""
    flow, resource = crossings(backlog)
    room = np.maximum(backlog.room, 0).astype(np.float64)
    share = np.zeros(len(backlog))
    while len(flow):
        level = room / np.maximum(np.bincount(resource, minlength=len(room)), 1)
        offer = backlog.limit.astype(np.float64)
        np.minimum.at(offer, flow, level[resource])
        is_bottleneck = np.bincount(resource, offer[flow] < level[resource], len(room)) == 0
        settled = offer >= backlog.limit
        settled[flow[is_bottleneck[resource]]] = True
        now = settled[flow]
        share[flow[now]] = offer[flow[now]]
        room = np.maximum(room - np.bincount(resource[now], offer[flow[now]], len(room)), 0)
        flow, resource = flow[~now], resource[~now]
    return share
