"""Cases in which scheduling could do harm, each beside plain TCP on the same wires.

    python -m benchmarks.lab_no_harm [CASE ...] [--log]

Ports are 20 Mbit/s and bodies go through the relay, unless a case says otherwise.
"""

import argparse
import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from statistics import mean, median

import uvloop

from benchmarks.lab_comparison import Results, add_results_options
from benchmarks.lab_send import ON_CUE
from benchmarks.lab_targets import HALF_UNDECLARED
from benchmarks.scene import BULK_PORT, SERVER, Scene, discard
from benchmarks.table import Row, add_cases, show
from flowround.programs import run
from flowround.shaping import RECOMMENDED_DSCPS
from flowround_lab import isolation
from flowround_lab.lab import Lab, open_lab
from flowround_lab.processor import favour

MOST_RATIO, MOST_ADDED_S = 1.2, 0.050
MOST_OVER_BEST_ORDER = 1.15
CLIENT, OTHER = "h2", "h3"
# Other traffic runs this long first, so that it is out of slow start.
SETTLE_S = 1.0
# How TCP flows share a full queue is a matter of luck, so those cases take a median.
REPEATS = 3
SEND_BYTES = {"h1": 1_000_000, "h2": 2_500_000, "h3": 5_000_000}
SEND_CAP_BPS = 5_000_000
BUSY_SENDER = """
import contextlib, socket, sys, threading
from flowround.client import Client
def compute():
    while True:
        sum(range(100))
ip, port, size, declares = sys.argv[1], *map(int, sys.argv[2:])
data = bytes(size)
with Client() if declares else contextlib.nullcontext() as client:
    threading.Thread(target=compute, daemon=True).start()
    print(flush=True)
    sys.stdin.readline()
    with socket.create_connection((ip, port)) as sock:
        with client.flow(sock, size) if declares else contextlib.nullcontext(sock) as flow:
            flow.sendall(data)
"""


async def timed(*works: Awaitable[object]) -> float:
    """The seconds until the last has ended. A failure counts only then, and says how many."""
    began = time.monotonic()
    results = await asyncio.gather(*works, return_exceptions=True)
    if failures := [result for result in results if isinstance(result, Exception)]:
        raise RuntimeError(f"{len(failures)} of {len(works)} failed: {failures[0]!r}")
    return time.monotonic() - began


async def beside_bulk(
    scene: Scene, *, flows: int, clients: int, size_bytes: int, times: int = 1
) -> float:
    await scene.serve()
    await scene.start_bulk(OTHER, CLIENT, flows)
    await asyncio.sleep(SETTLE_S)
    fetch = partial(scene.fetch, CLIENT, size_bytes, times)
    return median([await timed(*(fetch() for _ in range(clients))) for _ in range(REPEATS)])


async def beside_bulk_on_strict_queues(scene: Scene) -> float:
    scene.lab.net.shape(scene.lab.net.priority, strict=True)
    return await beside_bulk(scene, flows=1, clients=1, size_bytes=2_400_000)


async def slow_clients(scene: Scene) -> float:
    await scene.serve()
    return await timed(*(scene.fetch(f"h{n}", 120_000) for n in range(2, 18)))


async def slow_producers(scene: Scene) -> float:
    await scene.serve()
    for _ in range(40):
        scene.in_background((await scene.download(OTHER)).get(240_000, bytes_per_s=12_000))
    await asyncio.sleep(SETTLE_S)
    return await timed(scene.fetch(CLIENT, 4_800_000))


async def read_timeout(scene: Scene) -> float:
    await scene.serve()
    return await timed(*(scene.fetch(CLIENT, 7_000_000, timeout_s=5) for _ in range(4)))


async def far_controller(scene: Scene, *, clients: int) -> float:
    await scene.serve(controller_round_trip_s=0.010)
    return await timed(*(scene.fetch(CLIENT, 12_000, 400 // clients) for _ in range(clients)))


async def busy_program(scene: Scene) -> float:
    size_bytes, arrived = 24_000_000, asyncio.get_running_loop().create_future()

    async def receive(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        arrived.set_result(await discard(reader, writer))

    await scene.listen(CLIENT, BULK_PORT, receive)
    orders = (scene.ip(CLIENT), BULK_PORT, size_bytes, int(scene.scheduled))
    sender = await scene.python(SERVER, "-c", BUSY_SENDER, *orders)
    await sender.stdout.readline()
    sender.stdin.write(b"\n")
    took_s = await timed(arrived)
    if arrived.result() != size_bytes:
        raise RuntimeError(f"only {arrived.result():,} bytes arrived")
    return took_s


async def other_card(scene: Scene) -> float:
    net = scene.lab.net
    server_end, client_end = (["name", "eth1", "netns", net[h].pid] for h in (SERVER, CLIENT))
    run("ip", "link", "add", *server_end, "type", "veth", "peer", *client_end)
    for number, host in enumerate((SERVER, CLIENT), start=1):
        lines = [f"address add 192.168.7.{number}/24 dev eth1", "link set eth1 up"]
        net.run_on(host, "ip", "-batch", "-", lines=lines)
    net.run_on(CLIENT, "ping", "-c1", "-i0.2", "-w5", "192.168.7.1")
    await scene.serve()
    return await timed(scene.fetch(CLIENT, 2_000_000, server_ip="192.168.7.1"))


async def capped_sends(scene: Scene) -> float:
    """The mean response of the three."""
    folder, to = isolation.scratch_folder(), f"{scene.ip('h4')}:8654"
    flags = "--listen", to, "--no-sync"
    receiver = await scene.python("h4", "-m", "flowround", "receive", folder / "in", *flags)
    senders = []
    for host, size_bytes in SEND_BYTES.items():
        (folder / host).write_bytes(b"x" * size_bytes)
        arguments = ["send", folder / host, "--to", to, "--json"]
        senders.append(await scene.python(host, "-c", ON_CUE, *arguments))
    await asyncio.gather(receiver.stderr.readline(), *(s.stdout.readline() for s in senders))
    responses_s = []
    for output, errors in await asyncio.gather(*(s.communicate(b"\n") for s in senders)):
        if not output:
            raise RuntimeError(f"send failed: {errors.decode()}")
        responses_s.append(json.loads(output)["flows"][0]["response_ms"] / 1000)
    return mean(responses_s)


def best_order_s() -> float:
    """The mean of `capped_sends` if the smallest goes first, at the cap and with no headers."""
    return mean(accumulate(sorted(SEND_BYTES.values()))) * 8 / SEND_CAP_BPS


def fabric(*ports: str, top: str = "capacity: 20Mbit/s") -> str:
    """One switch, with a host on each port. `ports` are the further keys of each."""
    lines = (f"      {n}: {{host: h{n}, ip: 10.0.0.{n}, {p}}}\n" for n, p in enumerate(ports, 1))
    return f"{top}\nswitches:\n  s1:\n    ports:\n{''.join(lines)}"


def within_limit(work: str, ours_s: float | str, plain_s: float | str) -> Row:
    """A text in place of a time says how that run failed."""
    figure, baseline = (t if isinstance(t, str) else f"{t:.3f} s" for t in (ours_s, plain_s))
    row = Row(work, figure, f"plain TCP: {baseline}", f"{MOST_RATIO} times, or 50 ms more", False)
    if isinstance(ours_s, str) or isinstance(plain_s, str):
        return row
    met = ours_s <= max(MOST_RATIO * plain_s, plain_s + MOST_ADDED_S)
    return replace(row, figure=f"{figure}, {ours_s / plain_s:.2f} times", met=met)


@dataclass(frozen=True)
class Case:
    """`play` returns the case's seconds. With `crosses`, its flows must reach the controller."""

    work: str
    play: Callable[[Scene], Awaitable[float]]
    fabric: str = fabric("", "", "")
    longest_s: float = 12
    crosses: bool = True

    def rows(self) -> Iterator[Row]:
        plain_s = self.run(scheduled=False)
        yield within_limit(self.work, self.run(scheduled=True), plain_s)

    def run(self, *, scheduled: bool) -> float | str:
        (file := isolation.scratch_folder() / "fabric.yaml").write_text(self.fabric)
        with open_lab(str(file), control="flowround" if scheduled else "plain") as lab:
            prepare(lab)
            try:
                took_s = uvloop.run(asyncio.wait_for(self._play(lab), self.longest_s))
            except asyncio.TimeoutError:
                return f"unfinished after {self.longest_s:g} s"
            except (RuntimeError, OSError) as error:
                return str(error)
            if scheduled and self.crosses:
                status = lab.controller.status()
                if not status["waiting_flows"] + sum(status["ended_flows"].values()):
                    return "no flow reached the controller"
            return took_s

    async def _play(self, lab: Lab) -> float:
        async with Scene(lab) as scene:
            took_s = await self.play(scene)
            scene.raise_background_failure()
            return took_s


class CappedSends(Case):
    """Without a controller there is no cap, so the baseline is worked out."""

    def rows(self) -> Iterator[Row]:
        mean_s, best_s = self.run(scheduled=True), best_order_s()
        row = Row(self.work, "", f"the best order: {best_s:.3f} s", f"{MOST_OVER_BEST_ORDER} times")
        if isinstance(mean_s, str):
            yield replace(row, figure=mean_s, met=False)
        else:
            figure = f"{mean_s:.3f} s, {mean_s / best_s:.2f} times"
            yield replace(row, figure=figure, met=mean_s <= MOST_OVER_BEST_ORDER * best_s)


@dataclass(frozen=True)
class HalfUndeclared:
    """The first of the five seeds that `lab_targets undeclared` holds to a closer limit."""

    results_file: Path | None = None
    resume: bool = False

    def rows(self) -> Iterator[Row]:
        work = "Web-search sizes at 250 Mbit/s, half undeclared: the declared half's mean"
        plain_s = self.run("cubic")
        for name, queues in (("lp", "one queue"), ("lp+queues", "eight queues")):
            ours_s = self.run(name)
            row = within_limit(f"{work}, {queues}", ours_s, plain_s)
            # These means are so short that 50 ms more would excuse almost anything.
            met = row.met and ours_s <= MOST_RATIO * plain_s
            yield replace(row, target=f"{MOST_RATIO} times", met=met)

    def run(self, name: str) -> float | str:
        results, trial = Results(self.results_file), replace(HALF_UNDECLARED, run=name)
        results.measure([trial], resume=self.resume)
        figures = results[trial]
        if unfinished := figures["flows"] - figures["completed"]:
            return f"{unfinished} flows unfinished"
        return figures["declared_mean_ms"] / 1000


def prepare(lab: Lab) -> None:
    """Every socket gets CUBIC, and every host has been seen, as on a network that is in use."""
    hosts = [host.name for host in lab.net.hosts]
    for host in hosts:
        route = ["10.0.0.0/9", "dev", "eth0", "congctl", "cubic"]
        lab.net.run_on(host, "ip", "route", "add", *route)
    if silent := lab.net.unreachable((SERVER, host) for host in hosts[1:]):
        raise RuntimeError(f"these hosts do not reach each other: {silent}")
    if lab.controller.process:
        lab.controller.wait_for_solver()
        favour(lab.controller.process.pid)


WITH_QUEUES = fabric(
    "", "", "", top=f"capacity: 20Mbit/s\npriority: {{dscp: {list(RECOMMENDED_DSCPS)}}}"
)
FAST_WIRES = "capacity: 100Mbit/s\nline_rate: 100Mbit/s"
CASES = {
    "priority": Case(
        "With `priority`, 2.4 MB beside one undeclared bulk flow",
        partial(beside_bulk, flows=1, clients=1, size_bytes=2_400_000),
        WITH_QUEUES,
        longest_s=16,
    ),
    "strict": Case(
        "The same on queues that put unmarked traffic strictly first",
        beside_bulk_on_strict_queues,
        WITH_QUEUES,
        longest_s=16,
    ),
    "half": HalfUndeclared(),
    "bulk": Case(
        "One queue, eight clients that fetch 40 kB ten times, beside four undeclared bulk flows",
        partial(beside_bulk, flows=4, clients=8, size_bytes=40_000, times=10),
        longest_s=20,
    ),
    "slow-clients": Case(
        "16 clients, each behind its own 1 Mbit/s link, fetch 120 kB",
        slow_clients,
        fabric("", *["line_rate: 1Mbit/s"] * 16),
    ),
    "producers": Case("4.8 MB beside 40 producers of 12 kB/s", slow_producers),
    "timeout": Case(
        "Four downloads of 3 s each, with a 5 s read timeout", read_timeout, longest_s=20
    ),
    "far": Case(
        "400 responses of 12 kB in a row, with a round trip of 10 ms to the controller",
        partial(far_controller, clients=1),
    ),
    "far-many": Case("The same, to 16 clients at once", partial(far_controller, clients=16)),
    "busy": Case(
        "24 MB at 100 Mbit/s, from a program that has one computing thread",
        busy_program,
        fabric("", "", top="capacity: 100Mbit/s"),
    ),
    "other-card": Case("2 MB over the server's other network card", other_card, crosses=False),
    "cap": CappedSends(
        "`send` of 1, 2.5 and 5 MB into a port capped at 5 Mbit/s, on a faster wire: the mean",
        capped_sends,
        fabric("", "", "", f"capacity: {SEND_CAP_BPS}bit/s", top=FAST_WIRES),
        longest_s=30,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_cases(parser, CASES)
    parser.add_argument("--log", action="store_true", help="print the controller's log of each")
    add_results_options(parser)
    options = parser.parse_args()
    cases = CASES | {"half": HalfUndeclared(options.results, options.resume)}
    isolation.enter()

    def rows() -> Iterator[Row]:
        for name in options.cases or CASES:
            yield from (replace(row, work=f"{name}: {row.work}") for row in cases[name].rows())
            if options.log:
                print((isolation.scratch_folder() / "controller.log").read_text())

    show(rows())


if __name__ == "__main__":
    main()
