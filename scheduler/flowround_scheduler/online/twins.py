"""Keeps account of what weighted max-min fair sharing would have given each flow.

Every real flow has a *twin*, which arrives with it on an imagined fabric that is shared fairly.
A twin whose real flow has ended early lives on as a *ghost*. It still takes its share, because
the flows that waited for the real one would have been slowed by it for that long.

A *closed loop* is a sender that starts its next flow when the last one ends. It would fill the
imagined fabric with ghosts, although under fair sharing it never has two flows at once. So its new
twin takes the place of the ghost, and sends the ghost's bytes after its own. A loop that pauses
between its flows counts as one that does not.
"""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog, look_up, whole_size
from flowround_scheduler.online.fair import water_fill

# A flow that begins while its sender has a ghost scores a point, another if that one ended within
# `LOOP_GAP_S`, and another if their sizes are alike. A streak of this many points is a closed loop.
LOOP_STREAK = 6
LOOP_GAP_S = 0.125
# An estimate that has changed by this factor this often gives no deadline that could be trusted.
# Its flow is then treated as one of unknown size, which keeps the promise whatever its size is.
REVISION, MOST_REVISIONS = 1.25, 3
# Capacity that a twin took in error is refunded to the others. Unused, it fades in about this time.
REFUND_S = 1.0
# Past this, the ghosts with the least to send are forgotten, which only makes deadlines earlier.
MAX_GHOSTS = 2000
# In a crowd, fair shares may be this much too low, which makes them several times quicker to find.
TOLERANCE = 0.03


@dataclass(eq=False)
class Twins:
    """One entry for each twin. Amounts are in bytes, and times in rounds.

    Attributes:
        path: The resources that it crosses, padded with `NO_LINK`.
        job: Its group's number, or a negative number of its own.
        size: The real flow's size, which is infinite while it is unknown.
        sent: What the real flow has sent.
        served: What the twin has sent.
        inherited: The bytes of the ghosts whose place it took.
        ended: When the twin had sent `size`, or infinity.
        seen: When the real flow was last seen, or minus infinity once another has followed it.
        estimate: With `revisions`, the size at its last large change, and how many there were.
        streak: The evidence that its sender is a closed loop: see `LOOP_STREAK`.
    """

    key: IntArray
    path: IntArray
    job: IntArray
    release: IntArray
    weight: FloatArray
    demand: FloatArray
    size: FloatArray
    sent: FloatArray
    served: FloatArray
    inherited: FloatArray
    ended: FloatArray
    seen: FloatArray
    estimate: FloatArray
    revisions: IntArray
    streak: IntArray

    @classmethod
    def of(cls, backlog: Backlog, has_size: BoolArray | bool = True) -> "Twins":
        """Twins of these flows that have sent nothing yet."""
        count, size = len(backlog), whole_size(backlog)
        # A limit that is cut to what is left says nothing about how fast the flow can send.
        is_cut = has_size & (backlog.limit >= backlog.remaining)
        return cls(
            key=backlog.key,
            path=np.column_stack([backlog.src, backlog.dst, backlog.links]),
            job=-1 - backlog.key if backlog.group is None else backlog.group,
            release=backlog.release,
            weight=np.ones(count) if backlog.weight is None else backlog.weight,
            demand=np.where(is_cut, np.inf, backlog.limit),
            size=np.where(has_size, size, np.inf),
            sent=(size - backlog.remaining).astype(np.float64),
            served=np.zeros(count),
            inherited=np.zeros(count),
            ended=np.full(count, np.inf),
            seen=np.full(count, float(backlog.round)),
            estimate=np.where(has_size, size, np.nan),
            revisions=np.zeros(count, dtype=np.int64),
            streak=np.zeros(count, dtype=np.int64),
        )

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, chosen: IntArray) -> "Twins":
        return Twins(*[column.take(chosen, axis=0) for column in vars(self).values()])

    def __add__(self, other: "Twins") -> "Twins":
        for one, two in (self, other), (other, self):
            if (missing := two.path.shape[1] - one.path.shape[1]) > 0:
                one.path = np.pad(one.path, ((0, 0), (0, missing)), constant_values=NO_LINK)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Twins(*map(np.concatenate, pairs))

    def left(self) -> FloatArray:
        """What each twin has yet to send, inherited bytes included."""
        return np.maximum(self.size + self.inherited - self.served, 0)

    def crossings(self) -> tuple[IntArray, IntArray]:
        """Every pair of a twin and a resource that it crosses."""
        entry = (self.path.ravel() != NO_LINK).nonzero()[0]
        return entry // self.path.shape[1], self.path.ravel()[entry]

    def load(self, amounts: FloatArray, resources: int) -> FloatArray:
        """The sum of the twins' amounts at each resource."""
        each_hop = amounts.repeat(self.path.shape[1])
        return np.bincount(self.path.ravel() - NO_LINK, each_hop, resources + 1)[1:].astype(float)

    def full_rate(self, capacity: FloatArray) -> FloatArray:
        """What each twin would send in a round if it were alone."""
        rate, padded = self.demand, np.append(capacity, np.inf)
        for hop in self.path.T:
            rate = np.minimum(rate, padded[hop])
        return rate

    def sender(self) -> FloatArray:
        """A number that is the same for twins with the same two ends and weight."""
        number: FloatArray = (self.path[:, 0] << 20) + self.path[:, 1] + 1 / (1 + self.weight)
        return number


class FairAccount:
    """The imagined fabric.

    Attributes:
        twins: Those of the waiting flows, in the backlog's order, and after them the ghosts.
        rate: What each twin was last sending in a round.
        round: The round up to which the twins have sent.
    """

    def __init__(self, round_s: float, first: Backlog) -> None:
        self.twins = Twins.of(first)[np.arange(0)]
        self.rate: FloatArray = np.zeros(0)
        self.round = int(first.release.min(initial=first.round))
        self._round_s = round_s
        self._waiting = 0
        self._refund: FloatArray = np.zeros(0)

    def update(self, now: int, capacity: FloatArray, live: Twins, passed: Backlog | None) -> None:
        """Takes in the flows that came and went, and lets all twins send until `now`."""
        place, known = look_up(self.twins.key[: self._waiting], live.key)
        self._carry_over(live, known.nonzero()[0], place[known])
        ghosts = self._ghosts(place[known], now, capacity)
        if passed is not None and len(passed):
            brief = _one_for_each_sender(Twins.of(passed), now)
            self._follow(brief, np.arange(len(brief)), ghosts, capacity)
            ghosts += brief
        self._follow(live, (~known).nonzero()[0], ghosts, capacity)

        left = ghosts.left()
        stays = ((left > 0.5) | (ghosts.seen >= now - LOOP_GAP_S / self._round_s)).nonzero()[0]
        if len(stays) > MAX_GHOSTS:
            stays = stays[np.argpartition(-left[stays], MAX_GHOSTS)[:MAX_GHOSTS]]
        self.twins, self._waiting = live + ghosts[stays], len(live)
        self._send(now, capacity)

    def _carry_over(self, live: Twins, here: IntArray, there: IntArray) -> None:
        """Copies the accounts of the flows that still wait from `there` in the twins to `here`."""
        old = self.twins
        for name in "served", "inherited", "ended", "revisions", "streak":
            getattr(live, name)[here] = getattr(old, name)[there]
        demand = live.demand[here]
        live.demand[here] = np.where(demand < np.inf, demand, old.demand[there])
        estimate = live.estimate.copy()
        estimate[here] = old.estimate[there]
        is_revised = (live.estimate > REVISION * estimate) | (estimate > REVISION * live.estimate)
        live.estimate = np.where(is_revised | np.isnan(estimate), live.estimate, estimate)
        live.revisions += is_revised
        live.size[live.revisions >= MOST_REVISIONS] = np.inf
        live.ended[is_revised | (live.size == np.inf)] = np.inf

    def _ghosts(self, waiting: IntArray, now: int, capacity: FloatArray) -> Twins:
        """All the twins but those at the places `waiting`, with their final sizes."""
        is_gone = np.ones(len(self.twins), dtype=np.bool_)
        is_gone[waiting] = False
        ghosts = self.twins[is_gone.nonzero()[0]]
        had_size = ghosts.size < np.inf
        # A flow may have been cancelled, so it counts with no more than it can have sent.
        most = ghosts.sent + had_size * ghosts.full_rate(capacity) * (now - self.round)
        ghosts.size, ghosts.sent = np.minimum(ghosts.size, most), np.minimum(ghosts.size, most)
        ghosts.demand = np.maximum(ghosts.demand, ghosts.sent / np.maximum(now - ghosts.release, 1))
        # A twin sends too much if its size was unknown or too high. The others get that back.
        too_much = np.maximum(ghosts.served - ghosts.size - ghosts.inherited, 0)
        ghosts.served -= too_much
        refund = ghosts.load(too_much, len(capacity))
        fading = np.exp((self.round - now) * self._round_s / REFUND_S)
        refund[: len(self._refund)] += fading * self._refund
        self._refund = refund
        return ghosts

    def _follow(self, twins: Twins, new: IntArray, ghosts: Twins, capacity: FloatArray) -> None:
        """Pairs each `new` twin with a ghost of its sender that none has followed yet."""
        if not len(new) or not len(ghosts):
            return
        is_recent = ghosts.seen >= twins.release[new].min() - LOOP_GAP_S / self._round_s
        # There are no reviews while nothing waits, so a ghost may have ended since the last one.
        unseen = max(0, twins.release[new].min() - self.round)
        lives = is_recent | (ghosts.left() > ghosts.full_rate(capacity) * unseen)
        theirs = np.where(lives & (ghosts.seen > -np.inf), ghosts.sender(), -1)
        ours = twins.sender()[new]
        by_ghost, by_twin = np.lexsort((~is_recent, theirs)), ours.argsort(kind="stable")
        theirs, ours = theirs[by_ghost], ours[by_twin]
        place = theirs.searchsorted(ours) + np.arange(len(ours)) - ours.searchsorted(ours)
        found = place < theirs.searchsorted(ours, side="right")
        twin, ghost = new[by_twin[found]], by_ghost[place[found]]
        is_alike = abs(twins.size[twin] - ghosts.size[ghost]) <= twins.size[twin] / 4
        twins.streak[twin] = ghosts.streak[ghost] + 1 + is_recent[ghost] + is_alike
        ghosts.seen[ghost] = -np.inf
        is_loop = twins.streak[twin] >= LOOP_STREAK
        twin, ghost = twin[is_loop], ghost[is_loop]
        twins.inherited[twin] = left = ghosts.left()[ghost]
        ghosts.served[ghost] += left

    def _send(self, now: int, capacity: FloatArray) -> None:
        """Shares out the time since the last update as one long round."""
        # A flow that has only just come still needs a rate, from which its end is predicted.
        twins, elapsed = self.twins, max(now - self.round, 1e-3)
        in_place = (twins.inherited > 0) * (LOOP_GAP_S / self._round_s)
        present = (now - twins.release + in_place).clip(1e-3, elapsed)
        most = np.minimum(twins.left(), twins.full_rate(capacity) * present)
        room, weight = capacity * elapsed + self._refund, twins.weight * present
        amounts, unused = water_fill(*twins.crossings(), most, room, weight, TOLERANCE)
        twins.served += amounts
        twins.ended[(twins.served >= twins.size - 0.5) & (twins.ended == np.inf)] = now
        # A flow of unknown size that is ahead must not pay for it later with a long silence.
        lead = np.maximum(twins.sent - twins.served, 0) * (twins.size == np.inf)
        twins.served += lead
        twins.inherited += lead
        self.rate, self.round = amounts / present, now
        self._refund = np.minimum(self._refund, unused)


def _one_for_each_sender(twins: Twins, now: int) -> Twins:
    """Merges each sender's flows into one, as if it had sent them one after another."""
    _, first, sender = np.unique(twins.sender(), return_index=True, return_inverse=True)
    merged = twins[first]
    merged.size = merged.sent = np.bincount(sender, twins.size).astype(np.float64)
    merged.demand[:], merged.seen[:] = np.inf, now
    return merged
