"""Senders that only report progress, against a live controller on real Open vSwitch."""

import itertools
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

from flowround.client import AsyncClient
from flowround_lab import isolation
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import favour

SOURCE_PORTS = itertools.cycle(range(1024, 65_536))


@contextmanager
def lab_of(
    ports: int, capacity: str, round_ms: int | None = None, program: str | None = None
) -> Iterator[Lab]:
    isolation.enter()
    lines = [
        f"capacity: {capacity}",
        f"round: {round_ms}ms" if round_ms else "",
        # Every sender has the same address here, so they all count as one client.
        "limits: {requests_per_s: 100000, flows_per_client: 20000}",
        "switches:\n  s1:\n    ports:",
        *(f"      {n}: {{host: h{n}, ip: 10.0.0.{n}}}" for n in range(1, ports + 1)),
    ]
    file = isolation.scratch_folder() / "fabric.yaml"
    file.write_text("\n".join(lines) + "\n")
    with open_lab(str(file)) as lab:
        if program:
            lab.controller.stop()
            lab.controller.program = [program]
            lab.start_controller()
        lab.controller.wait_for_solver()
        favour(lab.controller.process.pid)
        yield lab


async def open_clients(stack: AsyncExitStack, count: int) -> list[AsyncClient]:
    return [await stack.enter_async_context(AsyncClient()) for _ in range(count)]


async def take_all(client: AsyncClient, src: int, dst: int, size: int) -> None:
    ports = {"src_port": next(SOURCE_PORTS), "dst_port": 5001}
    async with client.flow_between(f"10.0.0.{src}", f"10.0.0.{dst}", size, **ports) as flow:
        while flow.sent < size:
            await flow.take(size - flow.sent)
        if not flow.scheduled:
            raise RuntimeError("a flow lost the controller")


def memory_mb(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
