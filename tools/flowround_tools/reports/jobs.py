"""Finds the jobs in a recording, and the flows that waited in their program's queue.

A job is the flows of one group that overlap, or follow each other at once. So a name may recur.

A program that names no group can still wait for several flows together, as an S3 client does for
the ranges of one object. The flows of one service between two hosts are taken for an *implied* job
if three of them start together, or if most of them start just as another ends.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from flowround_controller.recorded_flows import Rows

NO_JOB = -1
BATCH_ROWS = 150_000
# "At once" is within this share of a flow's response. No job is idle for longer than the gap.
AT_ONCE, LONGEST_GAP_S = 0.2, 0.1
LEAST_QUEUED, QUEUED_SHARE = 5, 0.6
# A flow this small, beside flows a hundred times larger, is a request or a header and joins no job.
MESSAGE_BYTES = 16_000


def in_batches(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Regroups blocks of rows into batches, each from one run and marked by `find_jobs`.

    The flows that may belong to an unfinished job are kept for the next batch.
    """
    pending: list[Rows] = []
    for rows in (part for block in blocks for _, part in block.groupby("run_at", sort=False)):
        if pending and pending[-1].run_at.iloc[0] != rows.run_at.iloc[0]:
            yield find_jobs(_joined(pending))
            pending = []
        pending.append(rows)
        if (count := sum(map(len, pending))) >= BATCH_ROWS:
            batch = find_jobs(_joined(pending))
            place = pd.Series(np.arange(count) / count).groupby(batch.burst)
            is_open = (place.transform("max") > 0.9) & (place.transform("min") > 0.4)
            is_open &= batch.burst != NO_JOB
            yield batch[~is_open]
            pending = [batch.loc[is_open, rows.columns]] if is_open.any() else []
    if pending:
        yield find_jobs(_joined(pending))


def _joined(parts: list[Rows]) -> Rows:
    def column(name: str) -> Rows:
        if parts[0][name].dtype != "category":
            return np.concatenate([part[name] for part in parts])
        joined = pd.api.types.union_categoricals([part[name] for part in parts])
        return joined.remove_unused_categories() if name == "group" else joined

    return pd.DataFrame({name: column(name) for name in parts[0].columns})


def find_jobs(rows: Rows) -> Rows:
    """Adds four columns to rows that are all from one run.

    `burst` numbers each busy period of a group or of a pair of hosts. `job` is the same, or
    `NO_JOB` if the burst is no job. A flow that waited in a queue began `gap` seconds after
    `awaited` flows of its job had ended. For any other flow, `awaited` is 0.
    """
    is_named, size = (rows.group != "").to_numpy(), rows["size"].to_numpy()
    pair = rows.groupby(["service", "src", "dst"], observed=True, sort=False).ngroup().to_numpy()
    key = pd.factorize(np.where(is_named, -1 - rows.group.cat.codes.astype(np.int64), pair))[0]
    largest = pd.Series(size).groupby(key).transform("max").to_numpy()
    is_member = (size >= np.minimum(MESSAGE_BYTES, largest / 100)) & (rows.flows == 1).to_numpy()
    # Each key's times are shifted past the previous key's, so that one sort serves them all.
    took_s = rows.response.fillna(LONGEST_GAP_S / AT_ONCE).to_numpy()
    start = (rows.start - rows.start.min()).to_numpy()
    start = start + key * ((start + took_s).max() + 1)
    order = np.flatnonzero(is_member)[np.argsort(start[is_member], kind="stable")]
    start, took_s, place = start[order], took_s[order], np.arange(len(order))
    ends, soon_s = np.sort(start + took_s), np.minimum(AT_ONCE * took_s, LONGEST_GAP_S)
    opens = start - soon_s > np.append(-np.inf, np.maximum.accumulate(start + took_s))[:-1]
    first, burst = np.flatnonzero(opens), opens.cumsum() - 1
    count = np.bincount(burst)

    # With W workers, flow W + 1 starts when one has ended. An end may be noted a little late.
    under_way = place + 1 - ends.searchsorted(start + soon_s / 4, side="right")
    workers = np.maximum.reduceat(under_way, first).clip(1)[burst]
    awaited = (place - first[burst] + 1 - workers).clip(0)
    gap_s = start - ends[(place - workers).clip(0)]
    queued = np.bincount(burst, (awaited > 0) & (np.abs(gap_s) <= AT_ONCE * took_s))
    has_queue = 2 * queued > np.bincount(burst, awaited > 0)

    three = np.minimum(first[:, None] + np.arange(3), len(order) - 1)
    together = (count >= 3) & (np.ptp(start[three], axis=1) <= AT_ONCE * took_s[three].min(axis=1))
    # A pause in the server can cut a flow short, so any five that start with the first count too.
    with_the_first = np.bincount(burst, start - start[first][burst] <= AT_ONCE * took_s)
    together |= with_the_first >= LEAST_QUEUED
    mostly_queued = queued >= np.maximum(LEAST_QUEUED, QUEUED_SHARE * count)
    is_timed = rows.response.notna().to_numpy()[order[first]]
    is_job = is_named[order[first]] | (is_timed & (together | mostly_queued))

    columns = np.repeat([[NO_JOB], [NO_JOB], [0]], len(rows), axis=1)
    job = np.where(is_job[burst], burst, NO_JOB)
    columns[:, order] = burst, job, awaited * (is_job & has_queue)[burst]
    gaps_s = np.zeros(len(rows))
    gaps_s[order] = gap_s.clip(0)
    return rows.assign(burst=columns[0], job=columns[1], awaited=columns[2], gap=gaps_s)
