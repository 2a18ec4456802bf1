"""Turns a pseudo-schedule of equal flows into a schedule, by colouring edges.

This is Theorem 1 of Jahanjou, Rajaraman and Stalfa (2020). Promise: no port carries more than
(1 + extra) times its capacity, and each flow is at most 2h rounds later than in the
pseudo-schedule, where h = O(log n) / extra is the length of a block.
"""

from itertools import count

import numpy as np

from flowround_scheduler.matching import heaviest_matching
from flowround_scheduler.model import IntArray
from flowround_scheduler.offline.problem import Problem, split_by


def colour_blocks(problem: Problem, pseudo: IntArray, slots: IntArray) -> tuple[IntArray, int]:
    """The round of each flow, and the length h of a block. A port carries `slots` flows a round.

    A block's flows are sent during the next block, as one matching (a colour) a round. Each must
    take from every port what the block's later rounds cannot. By Koenig's theorem, one always does.
    """
    origin = int(pseudo.min())
    length = next(h for h in count(1) if fits(problem, (pseudo - origin) // h, slots * h))
    rounds = np.empty_like(pseudo)
    for block, flows in split_by((pseudo - origin) // length, pseudo):
        now, stop = origin + (block + 1) * length, origin + (block + 2) * length
        while len(flows):
            src, dst = problem.src[flows], problem.dst[flows]
            waiting = np.bincount(np.append(src, dst), minlength=len(slots))
            needed = np.maximum(waiting - slots * (stop - now - 1), 0)
            worth = problem.job_weight[flows] / (pseudo[flows] - pseudo[flows[0]] + 1)
            sent = heaviest_matching(src, dst, np.ones_like(src), worth, slots, needed) > 0
            rounds[flows[sent]] = now
            flows, now = flows[~sent], now + 1
    return rounds, length


def fits(problem: Problem, block: IntArray, most: IntArray) -> bool:
    pairs = np.stack([np.append(problem.src, problem.dst), np.append(block, block)])
    (port, _), held = np.unique(pairs, axis=1, return_counts=True)
    return bool((held <= most[port]).all())
