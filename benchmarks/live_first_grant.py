"""From declaring a flow to its first grant, on an idle port, beside a bare WebSocket echo."""

import asyncio
import subprocess
import sys
import time

import numpy as np
import uvloop
from websockets.asyncio.client import connect

from benchmarks.senders import lab_of
from benchmarks.table import Row, show
from flowround import wire
from flowround.client import AsyncClient

TRIALS = 500
ECHO_SERVER = """
import asyncio, uvloop
from websockets.asyncio.server import serve
async def echo(socket):
    async for frame in socket:
        await socket.send(frame)
async def main():
    async with serve(echo, "127.0.0.1", 8700, compression=None):
        print(flush=True)
        await asyncio.Future()
uvloop.run(main())
"""


async def time_both() -> tuple[list[float], list[float]]:
    """In turns, so that both meet the same machine. Each flow is large enough to get a rule."""
    grants_ms, echoes_ms = [], []
    async with AsyncClient() as client, connect("ws://127.0.0.1:8700", proxy=None) as echo:
        for trial in range(TRIALS):
            src, dst = (f"10.0.0.{1 + (2 * trial + end) % 8}" for end in (0, 1))
            began = time.perf_counter()
            async with client.flow_between(
                src, dst, 10**6, src_port=1 + trial, dst_port=80
            ) as flow:
                while flow.sent <= wire.UNSCHEDULED_BYTES:  # Those go without a grant.
                    await flow.take(wire.UNSCHEDULED_BYTES + 1 - flow.sent)
                grants_ms.append((time.perf_counter() - began) * 1000)
            await asyncio.sleep(0.0063)
            began = time.perf_counter()
            await echo.send("x" * 200)
            await echo.recv()
            echoes_ms.append((time.perf_counter() - began) * 1000)
            await asyncio.sleep(0.0063)
    return grants_ms, echoes_ms


def measure() -> list[Row]:
    with (
        lab_of(8, "20Mbit/s"),
        subprocess.Popen([sys.executable, "-c", ECHO_SERVER], stdout=subprocess.PIPE) as server,
    ):
        try:
            server.stdout.readline()
            grants_ms, echoes_ms = uvloop.run(time_both())
        finally:
            server.kill()
    rows = []
    for name, percentile, most in (("median", 50, 6), ("p99", 99, 12)):
        ours, echo = (np.percentile(times, percentile) for times in (grants_ms, echoes_ms))
        figure = f"{ours:.2f} ms, {ours / echo:.1f} times the echo"
        work, peer = f"Declaration to first grant, {name}", f"WebSocket echo: {echo:.2f} ms"
        rows.append(Row(work, figure, peer, f"{most} times the echo", ours <= most * echo))
    return rows


if __name__ == "__main__":
    show(measure())
