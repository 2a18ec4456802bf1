"""A live controller at rack scale: 64 ports, and 1,000 declared flows a second at load 0.6."""

import asyncio
import gc
import time
from contextlib import AsyncExitStack

import uvloop

from benchmarks.senders import lab_of, memory_mb, open_clients, take_all
from benchmarks.table import Row, show
from flowround_lab.processor import ProcessorWatch
from flowround_scheduler.workloads import Flow, Hosts, load_distribution, poisson

PORTS, FLOWS_PER_S, LOAD, DURATION_S = 64, 1_000, 0.6, 20
CAPACITY_BPS = 1_000_000_000


def workload() -> list[Flow]:
    mean_bytes = LOAD * PORTS * CAPACITY_BPS / 8 / FLOWS_PER_S
    sizes = load_distribution("websearch", mean_bytes / load_distribution("websearch").mean)
    hosts = Hosts.numbered(PORTS, CAPACITY_BPS, real_units=True)
    return list(poisson(hosts, sizes, load=LOAD, duration=DURATION_S, seed=1))


async def play(flows: list[Flow]) -> float:
    """Returns the seconds that it took to declare them all."""
    numbers = {label: n for n, label in enumerate(sorted({flow.src for flow in flows}), 1)}
    async with AsyncExitStack() as stack:
        clients = await open_clients(stack, PORTS)
        gc.disable()
        began, tasks = time.monotonic(), []
        for flow in flows:
            if (wait_s := began + flow.start - time.monotonic()) > 0:
                await asyncio.sleep(max(wait_s, 0.001))
            src, dst = numbers[flow.src], numbers[flow.dst]
            tasks.append(asyncio.create_task(take_all(clients[src - 1], src, dst, flow.size)))
        took_s = time.monotonic() - began
        await asyncio.wait_for(asyncio.gather(*tasks), 60)
    return took_s


def measure() -> list[Row]:
    flows = workload()
    with lab_of(PORTS, f"{CAPACITY_BPS}bit/s", round_ms=10) as lab:
        watch = ProcessorWatch()
        took_s = uvloop.run(play(flows))
        machine = f"{watch.use().stolen_share:.1%} of the processor was stolen"
        status = lab.controller.status()
        pids = lab.controller.process.pid, status["solver"]["pid"]
        own_mb, solver_mb = (memory_mb(pid, "VmHWM") for pid in pids)
    on_time = 1 - status["late_rounds"] / status["rounds"]
    work = f"{PORTS} ports, {len(flows) / took_s:,.0f} flows a second, 10 ms rounds"
    figure = f"{on_time:.2%} of {status['rounds']:,}, planned share {status['planned_share']:.2f}"
    memory = f"{own_mb + solver_mb:.0f} MB, of which the solver has {solver_mb:.0f}"
    return [
        Row(f"{work}: rounds on time", figure, machine, ""),
        Row(f"{work}: peak memory", memory, "", ""),
    ]


if __name__ == "__main__":
    show(measure())
