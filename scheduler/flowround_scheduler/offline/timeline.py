"""A schedule that flows can be put into and taken out of. Idle rounds cost nothing."""

import math
import time
from bisect import bisect_right
from collections.abc import Iterable

import numpy as np

from flowround_scheduler.model import NO_DEADLINE, IntArray, Schedule
from flowround_scheduler.offline.problem import Problem

# The first round, the round after the last, and the amount sent in each.
Run = tuple[int, int, int]
FOREVER = 2 * NO_DEADLINE


class Room:
    """What one port has left: `free[i]` a round, from round `cuts[i]` up to `cuts[i + 1]`."""

    def __init__(self, capacity: int) -> None:
        self.cuts = [0, FOREVER]
        self.free = [capacity, 0]

    def add(self, start: int, stop: int, amount: int) -> None:
        cuts, free = self.cuts, self.free
        low, high = self.cut_at(start), self.cut_at(stop)
        for piece in range(low, high):
            free[piece] += amount
        if free[high] == free[high - 1]:
            del cuts[high], free[high]
        if low and free[low] == free[low - 1]:
            del cuts[low], free[low]

    def cut_at(self, when: int) -> int:
        piece = bisect_right(self.cuts, when)
        if self.cuts[piece - 1] == when:
            return piece - 1
        self.cuts.insert(piece, when)
        self.free.insert(piece, self.free[piece - 1])
        return piece


class Timeline:
    """The runs of each flow, and the room that they leave at each port."""

    def __init__(self, problem: Problem) -> None:
        rooms = [Room(capacity) for capacity in problem.capacity.tolist()]
        self.ingress = [rooms[port] for port in problem.src.tolist()]
        self.egress = [rooms[port] for port in problem.dst.tolist()]
        self.demand: list[int] = problem.demand.tolist()
        self.release: list[int] = problem.release.tolist()
        self.least_part: list[int] = np.where(problem.whole, problem.demand, 1).tolist()
        self.runs: list[list[Run]] = [[] for _ in range(len(problem))]

    def earliest_runs(self, flow: int, start: int, left: int) -> list[Run]:
        """The runs that send `left` of a flow as early as the room allows, from round `start`."""
        ingress, egress, least = self.ingress[flow], self.egress[flow], self.least_part[flow]
        in_cuts, in_free, out_cuts, out_free = ingress.cuts, ingress.free, egress.cuts, egress.free
        runs: list[Run] = []
        while left:
            i, o = bisect_right(in_cuts, start), bisect_right(out_cuts, start)
            if in_free[i - 1] < least:
                start = in_cuts[i]
            elif out_free[o - 1] < least:
                start = out_cuts[o]
            else:
                amount = min(in_free[i - 1], out_free[o - 1], left)
                stop = min(in_cuts[i], out_cuts[o], start + left // amount)
                runs.append((start, stop, amount))
                left -= amount * (stop - start)
                start = stop
        return runs

    def put(self, flow: int, runs: list[Run]) -> None:
        self.runs[flow] = runs
        self.charge(flow, runs, -1)

    def take(self, flow: int) -> list[Run]:
        runs, self.runs[flow] = self.runs[flow], []
        self.charge(flow, runs, 1)
        return runs

    def charge(self, flow: int, runs: list[Run], sign: int) -> None:
        ingress, egress = self.ingress[flow], self.egress[flow]
        for start, stop, amount in runs:
            ingress.add(start, stop, sign * amount)
            egress.add(start, stop, sign * amount)

    def place(self, flow: int) -> None:
        self.put(flow, self.earliest_runs(flow, self.release[flow], self.demand[flow]))

    def extend(self, flow: int, volume: int) -> None:
        """Sends more of a flow in parts. Its runs may then overlap, until it is placed afresh."""
        sent = self.runs[flow]
        runs = self.earliest_runs(flow, sent[-1][1] - 1 if sent else self.release[flow], volume)
        sent += runs
        self.charge(flow, runs, -1)

    def fill(self, order: Iterable[int], seconds: float = math.inf) -> "Timeline":
        """Places flows in turn. Once time is up, the rest go last, which needs no search."""
        stop_s = time.monotonic() + seconds
        for flow in order:
            start = self.release[flow]
            if time.monotonic() > stop_s:
                start = max(start, self.ingress[flow].cuts[-2], self.egress[flow].cuts[-2])
            self.put(flow, self.earliest_runs(flow, start, self.demand[flow]))
        return self

    def load(self, schedule: Schedule) -> "Timeline":
        columns = (schedule.flow, schedule.first, schedule.first + schedule.rounds, schedule.amount)
        table = np.stack(columns, axis=1)[np.argsort(schedule.first, kind="stable")]
        for flow, start, stop, amount in table.tolist():
            self.runs[flow].append((start, stop, amount))
            self.charge(flow, [(start, stop, amount)], -1)
        return self

    def pull_forward(self) -> "Timeline":
        """Moves each flow as early as the others let it. No flow ends later than it did."""
        for flow in sorted(range(len(self.runs)), key=lambda flow: self.runs[flow][-1][1]):
            self.take(flow)
            self.place(flow)
        return self

    def schedule(self) -> Schedule:
        table = [(flow, *run) for flow, runs in enumerate(self.runs) for run in runs]
        flow, start, stop, amount = np.array(table, np.int64).reshape(-1, 4).T
        return Schedule(flow, start, stop - start, amount)


def whole_schedule(problem: Problem, rounds: IntArray) -> Schedule:
    """The schedule that sends each flow whole in its round."""
    return Schedule(np.arange(len(problem)), rounds, np.ones_like(rounds), problem.demand)


def last_rounds(problem: Problem, schedule: Schedule) -> IntArray:
    last = np.zeros(len(problem), np.int64)
    np.maximum.at(last, schedule.flow, schedule.first + schedule.rounds - 1)
    return last
