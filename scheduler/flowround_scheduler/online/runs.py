"""Collects what each round served into the runs of a schedule."""

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray, Schedule

MAX_RUNS = 30_000_000


class RunLog:
    """Service that goes on at the same amount lengthens a flow's run, and takes no more memory."""

    def __init__(self, flows: int) -> None:
        self._first = np.zeros(flows, dtype=np.int64)
        self._end = np.zeros(flows, dtype=np.int64)
        self._amount = np.zeros(flows, dtype=np.int64)
        self._closed: list[IntArray] = []
        self._count = 0

    def add(self, flows: IntArray, first: int, rounds: int, amounts: IntArray) -> None:
        changed = flows[(self._end[flows] != first) | (self._amount[flows] != amounts)]
        if len(changed):
            self._close(changed)
            self._first[changed] = first
            self._amount[flows] = amounts
        self._end[flows] = first + rounds

    def finish(self) -> Schedule:
        """The schedule, in order of first round and then of flow."""
        self._close(np.arange(len(self._first)))
        runs = np.concatenate(self._closed, axis=1)
        self._closed.clear()
        order = np.lexsort((runs[0], runs[1]))
        return Schedule(*(column[order] for column in runs))

    def _close(self, flows: IntArray) -> None:
        flows = flows[self._amount[flows] > 0]
        first = self._first[flows]
        self._closed.append(np.array([flows, first, self._end[flows] - first, self._amount[flows]]))
        self._count += len(flows)
        if self._count > MAX_RUNS:
            raise InputError(
                f"The schedule has passed {MAX_RUNS:,} runs of service, the most that is kept. "
                "Use longer rounds, fewer flows, or a policy that serves fewer flows at once."
            )
