"""The file of finished jobs, from which a sweep resumes.

It is JSON Lines: first the format's version and the workload, then a line for each job.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from msgspec import ValidationError, convert

from flowround_scheduler.errors import InputError
from flowround_scheduler.sweep.experiment import Job, Outcome
from flowround_scheduler.sweep.workload import Traffic
from flowround_scheduler.textfile import error_at

VERSION = 2
JOURNAL_NAME = "runs.jsonl"
# For the settings of a workload that older journals leave out.
_DEFAULTS = {
    "group_size": 1,
    "pattern": "poisson",
    "skew": 0,
    "warm_up": 0,
    "deadlines": None,
    "weights": [],
}


def saved_warm_up(folder: Path, default: float) -> float:
    """The warm-up of the runs in a folder, if it has any, so that a resumed sweep can keep it."""
    path = folder / JOURNAL_NAME
    with suppress(OSError, ValueError, KeyError, TypeError), path.open("rb") as file:
        header, first_run = file.readline(), file.readline()
        if first_run:
            return float((_DEFAULTS | json.loads(header)["workload"])["warm_up"])
    return default


@contextmanager
def open_journal(path: Path) -> Iterator[BinaryIO]:
    """The file, locked against other sweeps."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cure = "wait, or use another folder"
            raise InputError(f"another sweep is writing to {path.parent}: {cure}") from None
        yield file


def save_run(file: BinaryIO, workload: Traffic, job: Job, outcome: Outcome, *, first: bool) -> None:
    if first:
        file.truncate(0)
        file.write(_header(workload) + b"\n")
    file.write(json.dumps(asdict(job) | asdict(outcome)).encode() + b"\n")
    file.flush()
    os.fsync(file.fileno())


def saved_runs(file: BinaryIO, workload: Traffic) -> dict[Job, Outcome]:
    file.seek(0)
    *lines, torn = file.read().split(b"\n")
    if torn and not lines and not torn.startswith(b'{"version"'):
        lines = [torn]
    outcomes = {}
    for number, line in enumerate(lines, start=1):
        try:
            if number == 1:
                ports = _check_header(Path(file.name), json.loads(line), workload)
            elif line.strip():
                record = {"ports": ports, **json.loads(line)}
                # A field that an older journal lacks keeps its default.
                outcomes[convert(record, Job)] = convert(record, Outcome)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, ValidationError):
            sentence = "this is not a sweep's record: remove it, or use another folder"
            raise error_at(file.name, number, sentence) from None
    # A line without its end was cut short by a crash, and its job runs again.
    file.truncate(file.tell() - len(torn))
    return outcomes


def _header(workload: Traffic) -> bytes:
    header = {"version": VERSION, "workload": workload.description()}
    return json.dumps(header, default=lambda array: array.tolist()).encode()


def _check_header(path: Path, header: dict[str, Any], workload: Traffic) -> int:
    """Refuses another workload's journal. Returns the number of ports of runs that name none."""
    if header["version"] > VERSION:
        raise InputError(f"{path} is from a newer flowround: upgrade flowround")
    saved, ours = _DEFAULTS | header["workload"], json.loads(_header(workload))["workload"]
    ports = workload.ports
    if ("trace" in saved) != ("trace" in ours):
        ours = {"trace": ours.get("trace")}
    elif "hosts" in ours and isinstance(ours["hosts"]["ingress"], int):
        # Each run names its number of ports, so that may differ where the ports are all alike.
        ports = len(saved["hosts"]["labels"])
        saved["hosts"]["labels"] = ours["hosts"]["labels"]
    for key, value in ours.items():
        if saved.get(key) != value:
            raise InputError(
                f"{path.parent} holds a sweep of another workload, which differs in its "
                f"{key.removesuffix('_s').replace('_', ' ')}: use another folder, or remove "
                "that one"
            )
    return ports
