"""200,000 declared flows that each need a grant: memory, and what is left behind."""

import asyncio
import random
import re
import time
from contextlib import AsyncExitStack

import uvloop

from benchmarks.senders import lab_of, memory_mb, open_clients, take_all
from benchmarks.table import Row, show
from flowround.client import AsyncClient
from flowround_lab.lab import Lab

FLOWS, STRETCHES, PORTS, AT_ONCE = 200_000, 10, 32, 48
# Just under a round of a 100 Mbit/s port: too large to go without asking.
SIZE_BYTES = 100_000
# About half of the controller's peak, since `live_overload` has what happens beyond that.
FLOWS_PER_S = 1_700


async def keep_declaring(clients: list[AsyncClient], flows: range, dice: random.Random) -> None:
    for _ in flows:
        src, dst = dice.sample(range(1, PORTS + 1), 2)
        next_at = time.monotonic() + dice.uniform(0, 2 * AT_ONCE / FLOWS_PER_S)
        await take_all(clients[src % len(clients)], src, dst, SIZE_BYTES)
        await asyncio.sleep(next_at - time.monotonic())


async def soak(pids: tuple[int, int]) -> list[float]:
    """The memory of the controller and its solver after each tenth of the flows."""
    dice, samples_mb = random.Random(1), []
    async with AsyncExitStack() as stack:
        clients = await open_clients(stack, 4)
        for _ in range(STRETCHES):
            shares = (range(worker, FLOWS // STRETCHES, AT_ONCE) for worker in range(AT_ONCE))
            senders = (keep_declaring(clients, share, dice) for share in shares)
            await asyncio.wait_for(asyncio.gather(*senders), 120)
            samples_mb.append(sum(map(memory_mb, pids)))
    return samples_mb


def holdings(lab: Lab) -> tuple[int, int]:
    rules = lab.ovs.ofctl("dump-flows", "s1").count("cookie=")
    return rules, lab.ovs.ofctl("dump-meters", "s1").count("meter=")


def messages_taken(lab: Lab) -> int:
    return int(
        re.findall(r"\d+", lab.ovs.appctl("coverage/read-counter", "ofproto_recv_openflow"))[0]
    )


def measure() -> list[Row]:
    with lab_of(PORTS, "100Mbit/s", round_ms=10) as lab:
        # Each host's addresses get rules when they are first heard, and those rules stay.
        if silent := lab.net.unreachable((f"h{n}", "h1") for n in range(2, PORTS + 1)):
            raise RuntimeError(f"these hosts do not reach each other: {silent}")
        time.sleep(3)
        before, began = holdings(lab), time.monotonic()
        pids = lab.controller.process.pid, lab.controller.status()["solver"]["pid"]
        samples_mb = uvloop.run(soak(pids))
        took_s = time.monotonic() - began
        time.sleep(1)
        after, status, messages = holdings(lab), lab.controller.status(), messages_taken(lab)
    finished = status["ended_flows"]["finished"]
    growth = samples_mb[-1] / samples_mb[0]
    return [
        Row(
            "Soak: flows finished",
            f"{finished:,} in {took_s:.0f} s, with {messages:,} OpenFlow messages",
            "",
            f"{FLOWS:,}",
            finished == FLOWS,
        ),
        Row(
            "Soak: memory at the end",
            f"{samples_mb[-1]:.1f} MB, {growth:.3f} times the baseline",
            f"after the first tenth: {samples_mb[0]:.1f} MB",
            "flat, to 3%",
            growth <= 1.03,
        ),
        Row(
            "Soak: rules and meters left",
            "{} and {}".format(*after),
            "before: {} and {}".format(*before),
            "as before",
            after == before,
        ),
    ]


if __name__ == "__main__":
    show(measure())
