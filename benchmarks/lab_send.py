"""`send` in the lab, with the controller and as plain CUBIC TCP."""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

from benchmarks.lab_relay import curl, serving_lab, url
from benchmarks.table import Row, show
from flowround_lab import isolation
from flowround_lab.lab import Lab, open_lab

SIZES = {"h1": 1_000_000, "h2": 2_000_000, "h3": 4_000_000}
RECEIVER = "h4"
PORT = 8654
REPEATS = 3
SMALL_FILES = 2000
TARGET = 0.85
FAST_BPS = 5_000_000_000
LARGE_BYTES = 10**9
LEAST_SHARE_OF_PLAIN_COPY = 0.75
# Loads the command and waits for its input to end, so that several can start at one moment.
ON_CUE = (
    "import sys, flowround.sender_cli.send, flowround.transfer.sender\n"
    "flowround.sender_cli.build_app('send')(['--version'], standalone_mode=False)\n"
    "sys.stdout.flush(); sys.stdin.read(); flowround.sender_cli.main()"
)


def start_receiver(lab: Lab, inbox: Path, *flags: str) -> "subprocess.Popen[str]":
    listen = f"{lab.net[RECEIVER].IP()}:{PORT}"
    command = [sys.executable, "-m", "flowround", "receive", str(inbox), "--listen", listen]
    command.append("--no-sync")  # Nor do its rivals wait for the disk.
    receiver: subprocess.Popen[str] = lab.net[RECEIVER].popen([*command, *flags], text=True)
    assert receiver.stderr
    assert listen in receiver.stderr.readline()
    return receiver


def start_sends(lab: Lab, folder: Path, sizes: dict[str, int]) -> "list[subprocess.Popen[str]]":
    """Each host sends a file of its own name."""
    senders = []
    for host, size in sizes.items():
        (folder / host).write_bytes(random.Random(size).randbytes(size))
        arguments = ["send", str(folder / host), "--to", f"{lab.net[RECEIVER].IP()}:{PORT}"]
        command = [sys.executable, "-c", ON_CUE, *arguments, "--json"]
        senders.append(lab.net[host].popen(command, stdin=subprocess.PIPE, text=True))
    for sender in senders:
        sender.stdout.readline()
    for sender in senders:
        sender.stdin.close()
        sender.stdin = None
    return senders


def finish(sender: "subprocess.Popen[str]") -> tuple[dict[str, Any], str]:
    """The flow that it sent, and its warnings."""
    output, warnings = sender.communicate(timeout=60)
    if sender.returncode != 0:
        raise RuntimeError(f"send failed: {warnings}")
    return json.loads(output)["flows"][0], warnings


@contextmanager
def receiving_lab(*, scheduled: bool) -> Iterator[tuple[Lab, Path]]:
    with (
        open_lab("small", control="flowround" if scheduled else "plain") as lab,
        tempfile.TemporaryDirectory() as folder,
        start_receiver(lab, Path(folder, "inbox"), "--json") as receiver,
    ):
        try:
            for host in SIZES:
                route = [lab.net[RECEIVER].IP(), "dev", "eth0", "congctl", "cubic"]
                lab.net.run_on(host, "ip", "route", "add", *route)
            yield lab, Path(folder)
        finally:
            receiver.terminate()


def checked_responses(flows: list[dict[str, Any]], *, scheduled: bool) -> list[float]:
    if strays := [flow for flow in flows if flow["scheduled"] != scheduled]:
        raise RuntimeError(f"{len(strays)} flows did not go as intended, such as {strays[0]}")
    return [flow["response_ms"] for flow in flows]


def responses_ms(*, scheduled: bool) -> list[float]:
    with receiving_lab(scheduled=scheduled) as (lab, folder):
        flows = [finish(sender)[0] for sender in start_sends(lab, folder, SIZES)]
    return checked_responses(flows, scheduled=scheduled)


def folder_s(*, scheduled: bool) -> float:
    with receiving_lab(scheduled=scheduled) as (lab, folder):
        (folder / "small").mkdir()
        for number in range(SMALL_FILES):
            (folder / "small" / str(number)).write_bytes(random.Random(number).randbytes(1000))
        to = f"{lab.net[RECEIVER].IP()}:{PORT}"
        send = [sys.executable, "-m", "flowround", "send", folder / "small", "--to", to, "--json"]
        flows = json.loads(lab.net.run_on("h1", *send))["flows"]
    return max(checked_responses(flows, scheduled=scheduled)) / 1000


def large_file_row() -> Row:
    """Into memory, so that no disk is measured. The plain copy checks nothing."""
    with tempfile.TemporaryDirectory(dir=isolation.scratch_folder()) as name:
        file, inbox = Path(name, "large"), Path(name, "inbox")
        with file.open("wb") as stream:
            stream.writelines([os.urandom(10**6)] * (LARGE_BYTES // 10**6))
        with (
            serving_lab(file.parent, ["h1"], [RECEIVER], FAST_BPS, relayed=True) as (lab, _),
            start_receiver(lab, inbox, "--json") as receiver,
        ):

            def send_s(check: str) -> float:
                flags = ["--to", f"{lab.net[RECEIVER].IP()}:{PORT}", "--check", check, "--json"]
                report = lab.net.run_on(
                    "h1", sys.executable, "-m", "flowround", "send", file, *flags
                )
                return checked_responses(json.loads(report)["flows"], scheduled=True)[0] / 1000

            def copy_s() -> float:
                source = url(lab, "h1", file.name, relayed=False)
                return float(lab.net.run_on(RECEIVER, *curl(source, inbox / file.name)))

            def gbps(timed: Callable[[], float]) -> float:
                times_s = []
                for _ in range(REPEATS):
                    times_s.append(timed())
                    (inbox / file.name).unlink()
                return 8 * LARGE_BYTES / median(times_s) / 1e9

            try:
                fast, slow = (gbps(partial(send_s, check)) for check in ("xxh3", "sha256"))
                plain = gbps(copy_s)
            finally:
                receiver.terminate()
    return Row(
        f"One file of 1 GB, {FAST_BPS / 1e9:.0f} Gbit/s ports, median of {REPEATS} runs",
        f"{fast:.1f} Gbit/s, or {slow:.1f} with --check sha256",
        f"nginx to curl, unchecked, {plain:.1f} Gbit/s",
        f"{LEAST_SHARE_OF_PLAIN_COPY} of the baseline",
        fast >= LEAST_SHARE_OF_PLAIN_COPY * plain,
    )


def describe(runs: list[list[float]]) -> str:
    each = " / ".join(f"{median(column):.0f}" for column in zip(*runs, strict=True))
    return f"{median(map(mean, runs)):.0f} ms ({each})"


def measure() -> list[Row]:
    isolation.enter()
    plain = [responses_ms(scheduled=False) for _ in range(REPEATS)]
    ours = [responses_ms(scheduled=True) for _ in range(REPEATS)]
    ratio = median(map(mean, ours)) / median(map(mean, plain))
    work = f"Sends of 1, 2 and 4 MB to one host: mean response (each), median of {REPEATS} runs"
    figure = f"{describe(ours)}, {ratio:.2f} of the baseline"
    return [
        Row(work, figure, f"plain CUBIC, {describe(plain)}", f"{TARGET}", ratio <= TARGET),
        Row(
            f"A folder of {SMALL_FILES:,} files of 1 kB, each its own flow",
            f"{folder_s(scheduled=True):.2f} s",
            f"plain CUBIC, {folder_s(scheduled=False):.2f} s",
            "",
        ),
        large_file_row(),
    ]


if __name__ == "__main__":
    show(measure())
