"""Keeps account of what weighted max-min fair sharing would have given each flow.

Every real flow has a *twin*, which arrives with it on an imagined fabric that is shared fairly.
A twin whose real flow has ended early lives on as a *ghost*. It still takes its share, because
the flows that waited for the real one would have been slowed by it for that long.

A sender that starts its next flow when the last one ends would fill the imagined fabric with
ghosts, although under fair sharing it would never have had two flows at once. So a new flow takes
the place of a ghost with the same ends and weight, and its twin sends the ghost's bytes after its
own. Such a sender then counts as one flow, as it does under TCP.
"""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog, look_up, whole_size
from flowround_scheduler.online.fair import water_fill

# Past this, the ghosts with the least to send are forgotten, which only makes deadlines earlier.
MAX_GHOSTS = 5000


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
        longest: The most that any one of those ghosts had left.
        ended: When the twin had sent `size`, or infinity.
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
    longest: FloatArray
    ended: FloatArray

    @classmethod
    def of(cls, backlog: Backlog, has_size: BoolArray | bool = True) -> "Twins":
        """Twins of these flows that have sent nothing yet."""
        count, size = len(backlog), whole_size(backlog).astype(np.float64)
        # A limit that is cut to what is left says nothing about how fast the flow can send.
        is_cut = has_size & (backlog.limit >= backlog.remaining)
        return cls(
            key=backlog.key.copy(),
            path=np.column_stack([backlog.src, backlog.dst, backlog.links]),
            job=-1 - backlog.key if backlog.group is None else backlog.group.copy(),
            release=backlog.release.copy(),
            weight=np.ones(count) if backlog.weight is None else backlog.weight.copy(),
            demand=np.where(is_cut, np.inf, backlog.limit),
            size=np.where(has_size, size, np.inf),
            sent=size - backlog.remaining,
            served=np.zeros(count),
            inherited=np.zeros(count),
            longest=np.zeros(count),
            ended=np.full(count, np.inf),
        )

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, chosen: IntArray | slice) -> "Twins":
        return Twins(*[column[chosen] for column in vars(self).values()])

    def __add__(self, other: "Twins") -> "Twins":
        for one, two in (self, other), (other, self):
            if (missing := two.path.shape[1] - one.path.shape[1]) > 0:
                one.path = np.pad(one.path, ((0, 0), (0, missing)), constant_values=NO_LINK)
        return Twins(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def left(self) -> FloatArray:
        """What each twin has yet to send, inherited bytes included."""
        return np.maximum(self.size + self.inherited - self.served, 0)

    def crossings(self) -> tuple[IntArray, IntArray]:
        """Every pair of a twin and a resource that it crosses."""
        entry = (self.path.ravel() != NO_LINK).nonzero()[0]
        return entry // self.path.shape[1], self.path.ravel()[entry]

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
    """The twins of the waiting flows, in the backlog's order, and after them the ghosts.

    Attributes:
        rate: What each twin was last sending in a round.
        finished: At each resource, the bytes of the real flows that ended since the last update.
    """

    def __init__(self, backlog: Backlog, passed: Backlog | None) -> None:
        self.twins = Twins.of(backlog)[:0]
        self.rate: FloatArray = np.zeros(0)
        self.finished: FloatArray = np.zeros(0)
        self.waiting = 0
        releases = [one.release for one in (backlog, passed) if one is not None]
        self.round = int(np.concatenate(releases).min(initial=backlog.round))

    def update(
        self, backlog: Backlog, live: Twins, fair: FloatArray, passed: Backlog | None
    ) -> None:
        """Takes in the flows that came and went, and lets all twins send until this round."""
        now, capacity = backlog.round, backlog.capacity.astype(np.float64)
        elapsed, old = now - self.round, self.twins
        place, known = look_up(old.key[: self.waiting], live.key)
        self._carry_over(live, known.nonzero()[0], place[known], fair)

        is_gone = np.ones(len(old), dtype=np.bool_)
        is_gone[place[known]] = False
        gone = is_gone.nonzero()[0]
        ghosts, just_ended = old[gone], gone < self.waiting
        # A flow may have been cancelled, so it counts with no more than it can have sent.
        most = np.where(ghosts.size < np.inf, ghosts.full_rate(capacity) * elapsed, 0)
        ghosts.size = ghosts.sent = np.minimum(ghosts.size, ghosts.sent + most)
        ghosts.demand = np.maximum(ghosts.demand, ghosts.sent / np.maximum(now - ghosts.release, 1))
        flow, resource = ghosts.crossings()
        self.finished = np.zeros(len(capacity))
        self.finished += np.bincount(resource, (ghosts.size * just_ended)[flow], len(capacity))
        if passed is not None and len(passed):
            brief = _one_for_each_sender(Twins.of(passed))
            flow, resource = brief.crossings()
            self.finished += np.bincount(resource, brief.size[flow], len(capacity))
            ghosts = self._take_places(brief, np.arange(len(brief)), ghosts, capacity) + brief
        ghosts = self._take_places(live, (~known).nonzero()[0], ghosts, capacity)
        if len(ghosts) > MAX_GHOSTS:
            ghosts = ghosts[np.argpartition(-ghosts.left(), MAX_GHOSTS)[:MAX_GHOSTS]]
        self.twins, self.waiting = live + ghosts, len(live)
        self._send(now, capacity)

    def _carry_over(self, live: Twins, here: IntArray, there: IntArray, fair: FloatArray) -> None:
        old = self.twins
        for name in "served", "inherited", "longest", "ended":
            getattr(live, name)[here] = getattr(old, name)[there]
        demand = live.demand[here]
        live.demand[here] = np.where(demand < np.inf, demand, old.demand[there])
        # A twin that stopped at too low an estimate would have gone on, so it is credited for that.
        grown = (live.size[here] > old.size[there]) & (old.ended[there] < np.inf)
        if np.count_nonzero(grown):
            here, there = here[grown], there[grown]
            rate, more = np.maximum(fair[here], 1e-9), live.size[here] - old.size[there]
            rounds = np.minimum(more / rate, self.round - old.ended[there])
            live.served[here] = np.maximum(old.served[there], old.size[there] + rounds * rate)
            is_done = live.served[here] >= live.size[here] - 0.5
            live.ended[here] = np.where(is_done, old.ended[there] + rounds, np.inf)

    def _take_places(
        self, heirs: Twins, new: IntArray, ghosts: Twins, capacity: FloatArray
    ) -> Twins:
        """Gives each `new` heir a ghost of its sender, if there is one. Returns the others."""
        left = ghosts.left()
        stays = left > 0.5
        if len(new) and np.count_nonzero(stays):
            theirs, ours = np.where(stays, ghosts.sender(), -1), heirs.sender()[new]
            by_ghost, by_heir = theirs.argsort(kind="stable"), ours.argsort(kind="stable")
            theirs, ours = np.append(theirs[by_ghost], -1), ours[by_heir]
            rank = np.arange(len(ours)) - ours.searchsorted(ours)
            place = np.minimum(theirs[:-1].searchsorted(ours) + rank, len(ghosts))
            found = theirs[place] == ours
            heir, ghost = new[by_heir[found]], by_ghost[place[found]]
            # After a long gap between reviews, the ghost may have ended before its heir came.
            waited = np.maximum(heirs.release[heir] - self.round, 0)
            outlives = left[ghost] > waited * ghosts.full_rate(capacity)[ghost]
            heir, ghost = heir[outlives], ghost[outlives]
            heirs.inherited[heir] = left[ghost]
            heirs.longest[heir] = (np.maximum(ghosts.size, ghosts.longest) - ghosts.served)[ghost]
            stays[ghost] = False
        return ghosts[stays.nonzero()[0]]

    def _send(self, now: int, capacity: FloatArray) -> None:
        """Shares out the time since the last update as one long round."""
        twins, elapsed = self.twins, now - self.round
        present = np.where(twins.inherited > 0, elapsed, np.minimum(now - twins.release, elapsed))
        # A flow that has only just come still needs a rate, from which its end is foreseen.
        present = np.maximum(present, 1e-6)
        most = np.minimum(twins.left(), twins.full_rate(capacity) * present)
        room = capacity * max(elapsed, 1e-6)
        amounts = water_fill(*twins.crossings(), most, room, twins.weight * present)[0]
        twins.served += amounts
        twins.ended[(twins.served >= twins.size - 0.5) & (twins.ended == np.inf)] = now
        # A flow of unknown size that is ahead cannot be made to pay for it by a long silence.
        lead = np.where(twins.size == np.inf, np.maximum(twins.sent - twins.served, 0), 0)
        twins.served += lead
        twins.inherited += lead
        self.rate, self.round = amounts / present, now


def _one_for_each_sender(twins: Twins) -> Twins:
    """Merges each sender's flows into one, as if it had sent them one after another."""
    _, first, sender = np.unique(twins.sender(), return_index=True, return_inverse=True)
    merged = twins[first]
    merged.size = merged.sent = np.bincount(sender, twins.size).astype(np.float64)
    merged.demand = np.full(len(merged), np.inf)
    return merged
