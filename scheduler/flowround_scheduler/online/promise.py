"""The promise, for any policy: nobody waits much longer than a fair share would take.

- A flow whose size is known or estimated ends within 1.25 times its fair time, plus a second.
  For a job, that holds for the job.
- Any other flow is never more than 2 s behind its fair share.

`twins` keeps account of the fair shares. Each review turns that account into *floors*, the rates
that are served before the policy allocates the rest:

1. Foresee when each twin will end, which gives its flow a deadline.
2. At each resource, and for each flow there, add up the real work of the flows whose twins end no
   later. If that does not fit before the deadline, the resource is behind by the difference.
3. A resource that is behind by more than `GRACE_S` gives those flows a part of its capacity that
   grows with the difference. The earliest deadline takes all of it that it can use.
4. A flow of unknown size is kept up with where its twin was `LAG_S` ago.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK, Backlog, carried_over
from flowround_scheduler.online.fair import water_fill
from flowround_scheduler.online.twins import FairAccount, Twins

REVIEW_S = 0.05

# The floors aim well inside the promise. The rest of it is for senders that start late or send
# less than their floor, and for late flows that get in each other's way.
STRETCH = 1.1
GRACE_S = 0.3
LAG_S = 1.0
# A floor is the rate that would make up the shortfall in this time.
CATCH_UP_S = 0.2
# The traffic that a resource carried over about this long is expected to go on.
MEMORY_S = 5.0
NEVER = 1e15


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
        self._traffic = np.zeros(0)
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
        account = self._account = self._account or FairAccount(backlog, passed)
        capacity, live = backlog.capacity.astype(np.float64), Twins.of(backlog, has_size)
        fair = water_fill(*live.crossings(), live.demand, capacity, live.weight)[0]
        fading = np.exp((account.round - backlog.round) * self._round_s / MEMORY_S)
        account.update(backlog, live, fair, passed)
        traffic = account.finished * (self._round_s / MEMORY_S)
        traffic[: len(self._traffic)] += fading * self._traffic[: len(traffic)]
        self._traffic = traffic

        behind = self._rates_to_keep_up(account, has_size)
        # What an unsized flow wants beyond its fair rate must not make others miss a deadline.
        floor = np.minimum(behind, fair)
        if np.count_nonzero(has_size):
            self._keep_deadlines(account, capacity, floor)
        if np.count_nonzero(more := np.maximum(behind - floor, 0)):
            flow, resource = live.crossings()
            room = np.maximum(capacity - np.bincount(resource, floor[flow], len(capacity)), 0)
            wants = more[flow] > 0
            floor += water_fill(flow[wants], resource[wants], more, room, live.weight)[0]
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
            due = carried_over(*history[0][1:], twins.key[unsized]) - twins.sent[unsized]
            rate[unsized] = np.clip(due * self._round_s / CATCH_UP_S, 0, twins.demand[unsized])
        return rate

    def _keep_deadlines(
        self, account: FairAccount, capacity: FloatArray, floor: FloatArray
    ) -> None:
        """Adds the floors of the flows that have a size."""
        twins, now, waiting = account.twins, account.round, account.waiting
        grace, catch_up = GRACE_S / self._round_s, CATCH_UP_S / self._round_s
        sized, rate = twins.size < np.inf, np.maximum(account.rate, 1e-9)
        full_rate = np.maximum(twins.full_rate(capacity), 1e-9)
        real = np.where(sized, twins.size - twins.sent, 0)
        own = np.where(sized, np.maximum(twins.size - twins.served, 0), 0)
        left = np.where(sized, np.maximum(twins.longest - twins.served, own), 0)
        job = np.unique(twins.job, return_inverse=True)[1]

        pace = np.where(real > 0, own, left) / rate
        pace = np.where((twins.ended <= now) & (real > 0), twins.ended - now, pace)
        pace = np.where(
            sized, _largest(job, np.where(sized, np.minimum(pace, NEVER), -NEVER)), 2 * NEVER
        )
        queues = _Queues(twins, np.lexsort((real, pace)))
        flow, resource = queues.flow, queues.resource
        port = np.maximum(capacity, 1)[resource]
        horizon = np.maximum(pace, 0)[flow]
        unsized = np.bincount(resource, (account.rate * ~sized)[flow])[resource]
        busy = (queues.up_to(left) + horizon * queues.after(account.rate)) / port
        end = np.where(twins.ended <= now, twins.ended - now, own / full_rate)
        np.maximum.at(end, flow, np.where(horizon > 0, np.minimum(busy, horizon), -NEVER))
        end = _largest(job, np.where(sized, end, -NEVER))
        age = _largest(job, (now - twins.release).astype(np.float64))
        due = STRETCH * (age + end) - age

        spare = due[flow] - busy
        free = np.clip(1 - (self._traffic[resource] + unsized) / port, 0, 1)
        work = (queues.up_to(real) + horizon * unsized) / port
        late = work - busy - np.minimum(spare, spare * free) - grace
        need = np.where(real[flow] > 0, np.clip(late / catch_up, 0, 1), 0)
        alone = real / full_rate
        own_need = np.clip((alone - due - grace) / catch_up, 0, 1) * (real > 0) * full_rate
        if not np.count_nonzero(need) and not np.count_nonzero(own_need):
            return
        need = queues.largest_from(need) * port
        needs = np.zeros(twins.path.shape)
        needs[flow, queues.hop] = need
        urgent = ((real > 0) & ((needs.max(axis=1) > 0) | (own_need > 0))).nonzero()[0]
        order = urgent[np.lexsort((real[urgent], np.maximum(due, alone - grace)[urgent].round(3)))]
        most = np.minimum(full_rate, 1.25 * real * self._round_s / REVIEW_S)
        taken = np.bincount(
            resource, np.append(floor, np.zeros(len(twins) - waiting))[flow], len(capacity)
        )
        room = np.append(capacity - taken, np.inf)
        given = np.zeros(len(room))
        while len(order):
            rooms, givens = room.tolist(), given.tolist()
            batch, order = order[:64], order[64:]
            for one, path, wants, least, top in zip(
                batch.tolist(),
                twins.path[batch].tolist(),
                needs[batch].tolist(),
                own_need[batch].tolist(),
                most[batch].tolist(),
                strict=True,
            ):
                for hop, want in zip(path, wants, strict=True):
                    least, top = max(least, want - givens[hop]), min(top, rooms[hop])
                if (amount := min(least, top)) > 1e-6:
                    floor[one] = amount
                    for hop in path:
                        rooms[hop] -= amount
                        givens[hop] += amount
            room, given = np.array(rooms), np.array(givens)
            path = twins.path[order]
            order = order[
                (room[path] > 1e-6).all(axis=1)
                & ((needs[order] > given[path] + 1e-6).any(axis=1) | (own_need[order] > 0))
            ]


class _Queues:
    """The twins at each resource in one order, with an entry for each twin there."""

    def __init__(self, twins: Twins, order: IntArray) -> None:
        path = twins.path[order].ravel()
        entry = path.astype(np.int16 if path.max() < 2**15 else np.int64).argsort(kind="stable")
        entry = entry[np.count_nonzero(path == NO_LINK) :]
        row, self.hop = np.divmod(entry, twins.path.shape[1])
        self.flow, self.resource = order[row], path[entry]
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


def _largest(job: IntArray, values: FloatArray) -> FloatArray:
    """For each twin, the largest value in its job."""
    largest = np.full(len(job), -np.inf)
    np.maximum.at(largest, job, values)
    return largest[job]
