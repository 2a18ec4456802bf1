"""The promise, for any policy: nobody waits much longer than a fair share would take.

- A flow whose size is known or estimated ends within 1.25 times its fair time, plus a second.
  For a job, that holds for the job.
- Any other flow is never more than 2 s behind its fair share.

`twins` keeps account of the fair shares. Each review turns that account into *floors*, the rates
that are served before the policy allocates the rest:

1. A flow of unknown size gets enough to send what its twin had sent `LAG_S` ago.
2. Every other flow gets a deadline, from the time at which its twin is predicted to end.
3. At each resource, the work that is due by each deadline is added up. Where it does not fit, the
   flows that are due by then are owed a part of the capacity, which grows with the shortfall.
4. The earliest deadline takes all that it can use of what is owed, and then the next.

Step 3 looks at a resource's flows together. So it sees that late flows will collide while there is
still time, and it leaves equal flows to go one after another, since they fit in any order.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog, carried_over
from flowround_scheduler.online.fair import water_fill
from flowround_scheduler.online.twins import LOOP_STREAK, TOLERANCE, FairAccount, Twins

REVIEW_S = 0.05

# The floors aim well inside the promise. The margin is for senders that start late or send
# less than their floor, and for late flows that block each other at their other ports.
STRETCH = 1.1
GRACE_S = 0.3
LAG_S = 0.5
# A floor is the rate that would make up the shortfall in this time.
CATCH_UP_S = 0.2
# A flow of unknown size has its fair share for this long at first. Most are short and end by then.
FIRST_SHARE_S = 0.1
# Stand-ins for an endless time, in rounds, and for a rate of 0, in bytes a round.
NEVER, NOTHING = 1e15, 1e-6
# After giving floors to this many flows one by one, it pays to drop those that can get no more.
BATCH = 64


@dataclass(frozen=True, eq=False)
class Floors:
    """Rates in bytes per round, in the backlog's order.

    Attributes:
        floor: What each flow must get until the next review. Together they fit every capacity.
        fair: Each flow's weighted max-min fair rate among the flows that are waiting now.
    """

    floor: FloatArray
    fair: FloatArray


class Promise:
    """One for the whole fabric. Call `review` about every `REVIEW_S` while any flow waits."""

    def __init__(self, round_s: float) -> None:
        self._round_s = round_s
        self._account: FairAccount | None = None
        # For the flows of unknown size: a round, their keys, and what their twins had sent by then.
        self._history: deque[tuple[int, IntArray, FloatArray]] = deque()

    def review(
        self, backlog: Backlog, has_size: BoolArray, passed: Backlog | None = None
    ) -> Floors:
        """The floors from now until the next review.

        Args:
            backlog: All the waiting flows. `limit` is each flow's demand, and `size - remaining`
                is what it has really sent. `room` is not used.
            has_size: False for a flow whose size is neither known nor estimated.
            passed: The flows that began and ended since the last review, with their sizes.
        """
        account = self._account = self._account or FairAccount(self._round_s, backlog)
        capacity, live = backlog.capacity.astype(np.float64), Twins.of(backlog, has_size)
        flow, resource = live.crossings()
        fair = water_fill(flow, resource, live.demand, capacity, live.weight, TOLERANCE)[0]
        account.update(backlog.round, capacity, live, passed)
        has_size = live.size < np.inf

        wanted = self._rates_to_keep_up(account, has_size)
        wants = wanted[flow] > 0
        flow, resource = flow[wants], resource[wants]
        floor, room = water_fill(flow, resource, wanted, capacity, live.weight, TOLERANCE)
        if np.count_nonzero(has_size):
            floor += _Deadlines(account, capacity, self._round_s).floors(room)[: len(floor)]
        return Floors(floor, fair)

    def _rates_to_keep_up(self, account: FairAccount, has_size: BoolArray) -> FloatArray:
        """What each flow of unknown size needs, to reach where its twin was `LAG_S` ago."""
        twins, rate = account.twins, np.zeros(len(has_size))
        unsized, history = (~has_size).nonzero()[0], self._history
        if not len(unsized):
            history.clear()
            return rate
        history.append((account.round, twins.key[unsized], twins.served[unsized]))
        then = account.round - LAG_S / self._round_s
        while len(history) > 1 and history[1][0] <= then:
            history.popleft()
        if history[0][0] <= then:
            behind = carried_over(*history[0][1:], twins.key[unsized]) - twins.sent[unsized]
            rate[unsized] = np.maximum(behind, 0) * self._round_s / max(CATCH_UP_S, self._round_s)
        young = unsized[(account.round - twins.release[unsized]) * self._round_s < FIRST_SHARE_S]
        rate[young] = account.rate[young]
        return np.minimum(rate, twins.demand[: len(rate)])


class _Deadlines:
    """One review of the flows that have a size. Times are in rounds from now."""

    def __init__(self, account: FairAccount, capacity: FloatArray, round_s: float) -> None:
        self._twins = twins = account.twins
        self._capacity, self._round_s = np.maximum(capacity, NOTHING), round_s
        self._sized = twins.size < np.inf
        self._full_rate = np.maximum(twins.full_rate(capacity), NOTHING)
        self._remaining = np.where(self._sized, twins.size - twins.sent, 0)
        self._in_loop = (twins.streak >= LOOP_STREAK) & (self._remaining > 0)
        self._job = None if twins.job.max() < 0 else np.unique(twins.job, return_inverse=True)[1]
        self._due, self._time = self._predict(account)

    def floors(self, room: FloatArray) -> FloatArray:
        """The floors of the flows that are late, within the `room` that other floors have left."""
        remaining, due, path = self._remaining, self._due, self._twins.path
        alone = remaining / self._full_rate
        # A long flow that can no longer be on time does not make short ones wait for all of it.
        urgency = np.maximum(due, self._of_job(alone)).round(3)
        queues = _Queues(path, np.lexsort((remaining, urgency)), len(room))
        capacity, catch_up = self._capacity[queues.resource], CATCH_UP_S / self._round_s
        shortfall = queues.up_to(remaining) / capacity - self._time[queues.flow, queues.hop]
        share = (shortfall / catch_up).clip(0, 1) * (remaining[queues.flow] > 0)
        # A flow that is slower than its ports can be late while they have room to spare.
        own = ((alone - due) / catch_up).clip(0, 1) * (remaining > 0) * self._full_rate
        if not np.count_nonzero(share) and not np.count_nonzero(own):
            return np.zeros(len(path))
        owed = np.zeros(path.shape)
        owed[queues.flow, queues.hop] = queues.largest_from(share) * capacity
        most = np.minimum(self._full_rate, 1.25 * remaining * min(self._round_s / REVIEW_S, 1))
        # To end a closed loop's flow early only brings the next one, so it is kept just on time.
        most = np.where(self._in_loop, np.minimum(most, remaining / np.maximum(due, 1)), most)
        return self._hand_out(queues.order[most[queues.order] > 0], owed, own, most, room)

    def _hand_out(
        self, order: IntArray, owed: FloatArray, own: FloatArray, most: FloatArray, room: FloatArray
    ) -> FloatArray:
        """Gives each flow in turn its `own` need, or what a hop still owes if that is more."""
        paths, floor = self._twins.path, np.zeros(len(own))
        # The extra resource is the one that `NO_LINK` indexes.
        rooms, given = [*room.tolist(), np.inf], [0.0] * (len(room) + 1)
        while len(order):
            has_room, wants = np.array(rooms) > NOTHING, own[order] > 0
            is_open, so_far = np.ones(len(order), dtype=np.bool_), np.array(given) + NOTHING
            for hops, owed_there in zip(paths.T, owed.T, strict=True):
                is_open &= has_room[hops[order]]
                wants |= owed_there[order] > so_far[hops[order]]
            batch, order = np.split(order[is_open & wants], [BATCH])
            columns = (column[batch].tolist() for column in (paths, owed, own, most))
            for flow, path, needs, need, top in zip(batch.tolist(), *columns, strict=True):
                for hop, there in zip(path, needs, strict=True):
                    need, top = max(need, there - given[hop]), min(top, rooms[hop])
                if (amount := min(need, top)) > NOTHING:
                    floor[flow] = amount
                    for hop in path:
                        rooms[hop] -= amount
                        given[hop] += amount
        return floor

    def _predict(self, account: FairAccount) -> tuple[FloatArray, FloatArray]:
        """Each flow's deadline, and how much time each of its hops can give by then.

        A resource is taken to stay busy, and its twins to keep their rates in proportion. So a
        twin's end is predicted too early rather than too late.
        """
        twins, sized, rate, now = self._twins, self._sized, account.rate, account.round
        left = np.where(sized, np.maximum(twins.size - twins.served, 0), 0)
        has_ended, since_end = twins.ended <= now, twins.ended - now
        at_this_rate = np.minimum(left / np.maximum(rate, NOTHING), NEVER)
        at_this_rate = np.where(sized, self._of_job(at_this_rate), 2 * NEVER)
        queues = _Queues(twins.path, at_this_rate.argsort(), len(self._capacity))
        flow, resource = queues.flow, queues.resource
        horizon, capacity = at_this_rate[flow], self._capacity[resource]
        busy = (queues.up_to(left) + horizon * queues.after(rate)) / capacity
        end = np.where(has_ended, since_end, left / self._full_rate)
        np.maximum.at(end, flow, np.where(horizon > 0, np.minimum(busy, horizon), -NEVER))
        end, age = self._of_job(end), self._of_job((now - twins.release).astype(np.float64))
        due = STRETCH * (age + end) - age

        # Once a resource's twins have ended, it is free but for the senders that never pause.
        endless = twins.load(self._full_rate * (self._in_loop | ~sized), len(self._capacity))
        spare, free = due[flow] - busy, np.maximum(1 - endless / self._capacity, 0)[resource]
        unsized = horizon * twins.load(rate * ~sized, len(self._capacity))[resource] / capacity
        time, grace = np.zeros(twins.path.shape), GRACE_S / self._round_s
        time[flow, queues.hop] = busy - unsized + np.minimum(spare, spare * free) + grace
        return due + grace, time

    def _of_job(self, values: FloatArray) -> FloatArray:
        """For each twin, the largest value among those of its job that have a size."""
        if self._job is None:
            return values
        largest = np.full(len(values), -NEVER)
        np.maximum.at(largest, self._job, np.where(self._sized, values, -NEVER))
        return largest[self._job]


class _Queues:
    """The flows at each resource in one `order`, with an entry for each flow there."""

    def __init__(self, paths: IntArray, order: IntArray, resources: int) -> None:
        path = paths.take(order, axis=0).ravel()
        # NumPy sorts small integers several times faster.
        entry = path.astype(np.min_scalar_type(-resources)).argsort(kind="stable")
        entry = entry[np.count_nonzero(path == NO_LINK) :]
        row = entry // paths.shape[1]
        self.order, self.flow, self.resource = order, order[row], path[entry]
        self.hop = entry - row * paths.shape[1]
        length = np.bincount(self.resource)
        stop = length.cumsum()
        self._first, self._last = (stop - length)[self.resource], (stop - 1)[self.resource]

    def up_to(self, values: FloatArray) -> FloatArray:
        """For each entry, the sum over its queue from the front up to and including itself."""
        own = values[self.flow]
        total = own.cumsum()
        sums: FloatArray = total - (total - own)[self._first]
        return sums

    def after(self, values: FloatArray) -> FloatArray:
        """For each entry, the sum over the rest of its queue."""
        total = values[self.flow].cumsum()
        sums: FloatArray = total[self._last] - total
        return sums

    def largest_from(self, shares: FloatArray) -> FloatArray:
        """For each entry, the largest of the shares from itself to the back. Shares are 0 to 1."""
        offset = 2.0 * self.resource
        largest: FloatArray = np.maximum.accumulate((shares - offset)[::-1])[::-1] + offset
        return largest
