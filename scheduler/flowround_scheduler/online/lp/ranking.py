"""What passes between the `lp` policy and its planner."""

from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import Backlog


@dataclass(frozen=True, eq=False)
class RankingRequest:
    """The flows that compete for a port. They are one table, since each array is slow to pickle.

    `seen` holds the keys of all the waiting flows, those that need no LP included.
    """

    round: int
    table: IntArray
    capacity: IntArray
    seen: IntArray

    @classmethod
    def of(cls, backlog: Backlog, rivals: BoolArray, running: BoolArray) -> "RankingRequest":
        """`running` marks the flows that are being served."""
        rows = [running, backlog.key, backlog.src, backlog.dst, backlog.remaining]
        rows += [backlog.release, backlog.deadline, *backlog.links.T]
        table = np.array(rows).compress(rivals, axis=1)
        return cls(backlog.round, table, backlog.capacity.copy(), backlog.key.copy())

    @property
    def running(self) -> BoolArray:
        running: BoolArray = self.table[0] > 0
        return running

    @property
    def rivals(self) -> Backlog:
        """With their full limits and room, because a ranking outlives this round's."""
        key, src, dst, remaining, release, deadline = self.table[1:7]
        return Backlog(
            round=self.round,
            key=key,
            src=src,
            dst=dst,
            links=self.table[7:].T,
            remaining=remaining,
            limit=remaining,
            release=release,
            deadline=deadline,
            capacity=self.capacity,
            room=self.capacity,
        )


@dataclass(frozen=True, eq=False)
class Ranking:
    """An order for the flows of one backlog, in a form that ages well.

    Flows go in order of when they should end: their `wait` plus the rounds that they still need.
    A flow that the ranking has not seen can then be slotted in by its size alone.

    Attributes:
        key: The flows, ascending.
        wait: The rounds that each flow spends behind others. It is 0 for the flows that are to
            be served now, and large enough for the rest that they follow those.
        matched: The keys of the flows that the LP chose to serve now.
        expires: The round from which the LP means to serve another matching.
    """

    key: IntArray
    wait: FloatArray
    matched: IntArray
    expires: int
