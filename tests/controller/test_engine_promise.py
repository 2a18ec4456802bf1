"""The promise, against the network model: no flow or job takes much longer than under plain TCP."""

import math
import random
from dataclasses import replace

import pytest

from flowround_controller.engine.rounds.floors import Floors
from flowround_controller.fabric.load import load_fabric
from tests.controller.network_model import Network, Transfer

RACK = replace(load_fabric("rack"), objective="group")


def random_transfers(seed):
    """Some large flows and a job, beside senders of shorter flows that never pause."""
    draw, transfers = random.Random(seed), []
    for _ in range(draw.randint(1, 3)):
        ends = draw.sample(range(1, 5), 2)
        transfers.append(Transfer(*ends, draw.randrange(10**6, 3 * 10**6), draw.random()))
    for src in (1, 2):
        transfers.append(Transfer(src, 4, 10**6, 0.5, fields={"group": "job"}))
    for large in transfers[: draw.randint(1, 3)]:
        for src in draw.sample(range(5, 9), 2):
            size, last = draw.choice([100_000, 500_000]), None
            for _ in range(25_000_000 // size):
                transfers.append(last := Transfer(src, large.dst, size, after=last))
    return transfers


def worst_excess_s(seed, policy):
    """By how much any flow or job passes 1.25 times its time under fair sharing, plus a second.

    The fair run has the same arrivals, since a sender that never pauses starts its next flow sooner
    when the last one was served sooner.
    """
    transfers = Network(replace(RACK, policy=policy)).run(random_transfers(seed), limit_s=10)
    ours = [transfer for transfer in transfers if transfer.pacer]
    twins = [Transfer(t.src, t.dst, t.size, t.start_s) for t in ours]
    Network(RACK, scheduled=False).run(twins, limit_s=10)
    times = {}
    for one, twin in zip(ours, twins, strict=True):
        took_s, fair_s = times.get(job := one.fields.get("group", one), (0, 0))
        times[job] = max(took_s, min(one.ended_s, 10) - one.start_s), max(fair_s, twin.took_s)
    assert any(2 < fair_s < math.inf for _, fair_s in times.values())
    return max(took_s - 1.25 * fair_s - 1 for took_s, fair_s in times.values())


@pytest.mark.parametrize(("seed", "policy"), list(enumerate(["lp", "srpt", "fifo", "sebf"] * 2)))
def test_no_flow_or_job_waits_much_longer_than_a_fair_share_would_take(seed, policy):
    assert worst_excess_s(seed, policy) <= 0


def test_without_floors_shortest_first_breaks_the_promise(monkeypatch):
    monkeypatch.setattr(Floors, "review", lambda self, now: ())
    assert worst_excess_s(1, "srpt") > 1
