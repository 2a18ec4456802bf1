"""Improves a schedule of whole flows by swapping along alternating paths between two rounds."""

import math
import random
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from flowround_scheduler.model import IntArray
from flowround_scheduler.offline.problem import Problem

MOVES_A_STEP = 200
LONGEST_PATH = 60
START_TEMPERATURE = 0.2


def temperatures(steps: int, seconds: float) -> Iterator[float]:
    """A heat for each step, from 1 down to 0.

    The clock plays no part until half the time has gone. After that the run cools fast enough to
    be cold when the time ends.
    """
    start_s = time.monotonic()
    for step in range(1, steps + 1):
        elapsed_s = time.monotonic() - start_s
        if elapsed_s >= seconds:
            return
        progress = max(step / steps, 2 * elapsed_s / seconds - 1)
        yield max(0.0, 1 - 1.15 * progress)


class Swaps:
    """A flow moves to another round, and pushes the flows in its way to the round that it left.

    They push others in turn. With unit flows that is an alternating path, and most such swaps
    leave the total response as it was, which lets the search wander until it finds a gain.
    """

    def __init__(self, problem: Problem, rounds: IntArray, late_cost: float, seed: int) -> None:
        self.ends = list(zip(problem.src.tolist(), problem.dst.tolist(), strict=True))
        self.demand: list[int] = problem.demand.tolist()
        self.release: list[int] = problem.release.tolist()
        self.due: list[int] = problem.due.tolist()
        self.capacity: list[int] = problem.capacity.tolist()
        self.round: list[int] = rounds.tolist()
        self.late_cost = late_cost
        self.random = random.Random(seed).random
        self.sent: defaultdict[int, dict[int, list[int]]] = defaultdict(dict)
        self.load: defaultdict[int, dict[int, int]] = defaultdict(dict)
        for flow, when in enumerate(self.round):
            self.enter(flow, when)

    def enter(self, flow: int, when: int) -> None:
        sent, load = self.sent[when], self.load[when]
        for port in self.ends[flow]:
            sent.setdefault(port, []).append(flow)
            load[port] = load.get(port, 0) + self.demand[flow]
        self.round[flow] = when

    def leave(self, flow: int) -> None:
        sent, load = self.sent[self.round[flow]], self.load[self.round[flow]]
        for port in self.ends[flow]:
            sent[port].remove(flow)
            load[port] -= self.demand[flow]

    def path(self, flow: int, target: int) -> dict[int, int] | None:
        """The new round of each flow that has to move, or None if they cannot."""
        ends, demand, release, capacity = self.ends, self.demand, self.release, self.capacity
        home = self.round[flow]
        moves, queue = {flow: target}, [flow]
        # The load that each port gains in the target round, and so loses in the home round.
        gain = dict.fromkeys(ends[flow], demand[flow])
        for mover in queue:
            into = moves[mover]
            back, sign = (home, 1) if into == target else (target, -1)
            load, sent = self.load[into], self.sent[into]
            for port in ends[mover]:
                while load.get(port, 0) + sign * gain[port] > capacity[port]:
                    free = [f for f in sent.get(port, ()) if release[f] <= back and f not in moves]
                    if not free or len(queue) > LONGEST_PATH:
                        return None
                    pushed = free[int(self.random() * len(free))]
                    moves[pushed] = back
                    queue.append(pushed)
                    for end in ends[pushed]:
                        gain[end] = gain.get(end, 0) - sign * demand[pushed]
        return moves

    def try_move(self, temperature: float) -> None:
        flow = int(self.random() * len(self.round))
        home, release = self.round[flow], self.release[flow]
        if home == release:
            return
        # Every swap moves some flow earlier, so it can start from that one. Near rounds do best.
        target = home - 1 - int((home - release) * self.random() ** 2)
        moves = self.path(flow, target)
        if moves is None:
            return
        change = 0.0
        for mover, into in moves.items():
            was, due = self.round[mover], self.due[mover]
            change += into - was
            if due < home:
                change += self.late_cost * (max(into - due, 0) - max(was - due, 0))
        if change <= 0 or change < -temperature * math.log(1 - self.random()):
            for mover, into in moves.items():
                self.leave(mover)
                self.enter(mover, into)

    def anneal(self, moves: int, seconds: float) -> IntArray:
        for heat in temperatures(-(-moves // MOVES_A_STEP), seconds):
            for _ in range(MOVES_A_STEP):
                self.try_move(START_TEMPERATURE * heat)
        return np.array(self.round, np.int64)
