"""The file of finished jobs, from which a sweep resumes.

It is JSON Lines: first the format's version and the workload, then a line for each job.
"""

import fcntl
import json
import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from msgspec import ValidationError, convert

from flowround_scheduler.errors import InputError
from flowround_scheduler.sweep.experiment import Job, Outcome
from flowround_scheduler.sweep.workload import Traffic
from flowround_scheduler.textfile import error_at

VERSION = 2
JOURNAL_NAME = "runs.jsonl"
# What a workload was where its journal does not say.
_UNSAID = {
    "group_size": 1,
    "pattern": "poisson",
    "skew": 0,
    "warm_up": 0,
    "deadlines": None,
    "weights": [],
}


def saved_warm_up(folder: Path) -> float | None:
    """The warm-up of the runs in a folder, if it has any, so that a resumed sweep can keep it."""
    with (
        suppress(OSError, ValueError, KeyError, TypeError),
        (folder / JOURNAL_NAME).open("rb") as file,
    ):
        header, first_run = file.readline(), file.readline()
        if first_run:
            return float((_UNSAID | json.loads(header)["workload"])["warm_up"])
    return None


class Journal:
    """The outcomes that a file holds, and the way to add one. The file is locked while open."""

    def __init__(self, path: Path, workload: Traffic) -> None:
        self._path, self._ports = path, workload.ports
        header = {"version": VERSION, "workload": workload.description()}
        self._header = json.loads(json.dumps(header, default=lambda array: array.tolist()))
        self.outcomes: dict[Job, Outcome] = {}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("a+b")
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None
        try:
            self._resume()
        except BaseException:
            self.close()
            raise

    def add(self, job: Job, outcome: Outcome) -> None:
        if not self.outcomes:
            self._file.truncate(0)
            self._append(self._header)
        self._append(asdict(job) | asdict(outcome))
        self.outcomes[job] = outcome

    def close(self) -> None:
        self._file.close()

    def _resume(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another sweep is writing to {self._path.parent}: wait, or use another folder"
            ) from None
        self._file.seek(0)
        *lines, torn = self._file.read().split(b"\n")
        if torn and not lines and not torn.startswith(b'{"version"'):
            lines = [torn]
        for number, line in enumerate(lines, start=1):
            try:
                self._take(number, line)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, ValidationError):
                sentence = "this is not a sweep's record: remove it, or use another folder"
                raise error_at(self._path, number, sentence) from None
        # A line without its end was cut short by a crash, and its job runs again.
        self._file.truncate(self._file.tell() - len(torn))

    def _take(self, number: int, line: bytes) -> None:
        if number > 1:
            if line.strip():
                record = {"ports": self._ports, **json.loads(line)}
                # A field that an older journal lacks keeps its default.
                self.outcomes[convert(record, Job)] = convert(record, Outcome)
            return
        header = json.loads(line)
        if header["version"] > VERSION:
            raise InputError(f"{self._path} is from a newer flowround: upgrade flowround")
        saved = _UNSAID | header["workload"]
        ours = self._header["workload"]
        if ("trace" in saved) != ("trace" in ours):
            ours = {"trace": ours.get("trace")}
        elif "hosts" in ours and isinstance(ours["hosts"]["ingress"], int):
            # Each run names its number of ports, so that may differ where the ports are all alike.
            self._ports = len(saved["hosts"]["labels"])
            saved["hosts"]["labels"] = ours["hosts"]["labels"]
        for key, value in ours.items():
            if saved.get(key) != value:
                raise InputError(
                    f"{self._path.parent} holds a sweep of another workload, which differs in its "
                    f"{key.removesuffix('_s').replace('_', ' ')}: use another folder, or remove "
                    "that one"
                )

    def _append(self, record: dict[str, Any]) -> None:
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())
