"""Collects what each round served into the runs of a schedule."""

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray, Schedule

MAX_RUNS = 30_000_000
# Decisions are joined into runs in batches, which costs far less than joining each as it comes.
BATCH_DECISIONS = 2_000
BATCH_ENTRIES = 200_000


class RunLog:
    """Saves memory by storing consecutive rounds of one flow and amount as a single run.

    Runs are kept as the four rows of a `Schedule`: flow, first round, rounds and amount.
    """

    def __init__(self) -> None:
        self._decisions: list[tuple[IntArray, int, int, IntArray]] = []
        self._entries = 0
        self._open = np.empty((4, 0), dtype=np.int64)
        self._closed: list[IntArray] = []

    def add(self, flows: IntArray, first: int, rounds: int, amounts: IntArray) -> None:
        self._decisions.append((flows, first, rounds, amounts))
        self._entries += len(flows)
        if len(self._decisions) >= BATCH_DECISIONS or self._entries >= BATCH_ENTRIES:
            self._join()

    def finish(self, flow_of_key: IntArray) -> Schedule:
        """The schedule, in order of first round and then of flow."""
        self._join()
        runs = np.concatenate([*self._closed, self._open], axis=1)
        self._closed.clear()
        runs[0] = flow_of_key[runs[0]]
        order = np.lexsort((runs[0], runs[1]))
        return Schedule(*(column[order] for column in runs))

    def _join(self) -> None:
        decisions, entries = self._decisions, self._entries
        self._decisions, self._entries = [], 0
        if not entries:
            return
        flows, firsts, lengths, amounts = zip(*decisions, strict=True)
        spans = np.repeat([firsts, lengths], [len(served) for served in flows], axis=1)
        pieces = np.vstack([np.concatenate(flows), spans, np.concatenate(amounts)])
        pieces = np.concatenate([self._open, pieces], axis=1)
        pieces = pieces.take(pieces[0].argsort(kind="stable"), axis=1)

        flow, first, rounds, amount = pieces
        goes_on = (flow[1:] == flow[:-1]) & (amount[1:] == amount[:-1])
        goes_on &= first[1:] == (first + rounds)[:-1]
        starts = np.flatnonzero(np.append(True, ~goes_on))
        runs = pieces.take(starts, axis=1)
        runs[2] = np.add.reduceat(rounds, starts)

        is_open = runs[1] + runs[2] == firsts[-1] + lengths[-1]
        self._open = runs[:, is_open]
        self._closed.append(runs[:, ~is_open])
        if sum(closed.shape[1] for closed in self._closed) > MAX_RUNS:
            raise InputError(
                f"The schedule has passed {MAX_RUNS:,} runs of service, the most that is kept. "
                "Use longer rounds, fewer flows, or a policy that serves fewer flows at once."
            )
