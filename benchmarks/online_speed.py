"""What one round and one plan of `lp` cost, in processor time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import TypeVar

import numpy as np

from benchmarks.table import Row, show
from flowround_scheduler.model import NO_DEADLINE, IntArray
from flowround_scheduler.online import Backlog
from flowround_scheduler.online.lp.planner import Problem
from flowround_scheduler.online.lp.policy import Lp
from flowround_scheduler.online.lp.ranking import PlanRequest
from flowround_scheduler.workloads import load_distribution

T = TypeVar("T")

CAPACITY = 24_000
ROUNDS = 60


class Traffic:
    """A steady number of waiting flows with web-search sizes: a new one for each that ends."""

    def __init__(self, ports: int, flows: int) -> None:
        self._random = np.random.default_rng(1)
        self._sizes = load_distribution("websearch", 0.1)
        self._ports, self._flows, self._keys = ports, flows, 0
        self._columns = np.empty((5, 0), dtype=np.int64)
        self._round = 0

    def backlog(self) -> Backlog:
        count = self._flows - self._columns.shape[1]
        src, dst = self._random.integers(self._ports, size=(2, count))
        sizes = self._sizes.sample(self._random, count)
        keys, self._keys = self._keys + np.arange(count), self._keys + count
        arrivals = [keys, src, dst + self._ports, sizes, np.full(count, self._round)]
        self._columns = np.concatenate([self._columns, arrivals], axis=1)
        key, src, dst, remaining, release = self._columns.copy()
        links = np.empty((self._flows, 0), dtype=np.int64)
        deadline = np.full(self._flows, NO_DEADLINE)
        room = np.full(2 * self._ports, CAPACITY)
        return Backlog(
            self._round, key, src, dst, links, remaining, remaining, release, deadline, room, room
        )

    def send(self, amounts: IntArray) -> None:
        self._columns[3] -= amounts
        self._columns = self._columns[:, self._columns[3] > 0]
        self._round += 1


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start_s = time.process_time()
    answer = work()
    return answer, (time.process_time() - start_s) * 1000


def first_request(backlog: Backlog) -> PlanRequest:
    return PlanRequest.of(backlog, backlog.remaining > 0, running=backlog.remaining < 0)


def rounds_of(
    policy: Lp, traffic: Traffic, rounds: int, plan_every: int
) -> Iterator[tuple[Backlog, float]]:
    """Each round's backlog, and the milliseconds that `allocate` took on it."""
    for number in range(rounds):
        backlog = traffic.backlog()
        if number % plan_every == 0:
            policy.adopt(policy.planner()(first_request(backlog)))
        amounts, spent_ms = timed(partial(policy.allocate, backlog))
        yield backlog, spent_ms
        traffic.send(amounts)


def decision_ms(ports: int, flows: int) -> float:
    rounds = rounds_of(Lp(), Traffic(ports, flows), ROUNDS, plan_every=ROUNDS // 2)
    return median(spent_ms for _, spent_ms in rounds)


def decision_rows() -> list[Row]:
    small_ms = decision_ms(64, 100)
    rack_ms = decision_ms(150, 2_000)
    large_ms = decision_ms(1_024, 20_000)
    return [
        Row("One round's decision, 64 ports and 100 flows", f"{small_ms:.3f} ms", "", ""),
        Row("The same, 150 ports and 2,000 flows", f"{rack_ms:.2f} ms", "", ""),
        Row(
            "The same, 1,024 ports and 20,000 flows",
            f"{large_ms:.2f} ms, {large_ms / rack_ms:.1f} times the row above",
            "",
            "at most 15 times",
            large_ms <= 15 * rack_ms,
        ),
    ]


def plan_row() -> Row:
    """The baseline solves for every flow, with the same builder and the same GLOP settings."""

    def whole_lp(backlog: Backlog) -> object:
        none = np.zeros(len(backlog), dtype=np.bool_)
        return Problem(backlog, "average").program(running=none).solve(np.arange(len(backlog)))

    policy = Lp()
    backlogs = [backlog for backlog, _ in rounds_of(policy, Traffic(32, 500), 40, 1)][::4]
    ours_ms = median(
        timed(partial(policy.planner(), first_request(backlog)))[1] for backlog in backlogs
    )
    whole_ms = median(timed(partial(whole_lp, backlog))[1] for backlog in backlogs)
    return Row(
        "A new plan after an arrival, 32 ports and 500 flows",
        f"{ours_ms:.1f} ms, {whole_ms / ours_ms:.1f} times faster",
        f"the LP over all the flows, built afresh for GLOP, {whole_ms:.0f} ms",
        "3 times faster",
        whole_ms >= 3 * ours_ms,
    )


def measure() -> list[Row]:
    return [*decision_rows(), plan_row()]


if __name__ == "__main__":
    show(measure())
