"""The file of finished jobs, from which a sweep resumes.

It is JSON Lines: first the format's version and the workload, then a line for each job.
"""

import fcntl
import json
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from flowround_scheduler.errors import InputError
from flowround_scheduler.sweep.experiment import Job, Outcome, Workload
from flowround_scheduler.textfile import error_at

VERSION = 1

Record = TypeVar("Record", Job, Outcome)


class Journal:
    def __init__(self, path: Path, workload: Workload) -> None:
        self._path = path
        header = {"version": VERSION, "workload": asdict(workload)}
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
            except (ValueError, KeyError, TypeError):
                sentence = "this is not a sweep's record: remove it, or use another folder"
                raise error_at(self._path, number, sentence) from None
        # A line without its end was cut short by a crash, and its job runs again.
        self._file.truncate(self._file.tell() - len(torn))

    def _take(self, number: int, line: bytes) -> None:
        if number > 1:
            if line.strip():
                record = json.loads(line)
                self.outcomes[_pick(Job, record)] = _pick(Outcome, record)
            return
        header = json.loads(line)
        if header["version"] > VERSION:
            raise InputError(f"{self._path} is from a newer flowround: upgrade flowround")
        saved = {"group_size": 1, **header["workload"]}
        for key, value in self._header["workload"].items():
            if saved[key] != value:
                raise InputError(
                    f"{self._path.parent} holds a sweep of another workload, which differs in its "
                    f"{key.removesuffix('_s').replace('_', ' ')}: use another folder, or remove "
                    "that one"
                )

    def _append(self, record: dict[str, Any]) -> None:
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())


def _pick(kind: type[Record], record: dict[str, Any]) -> Record:
    """A field that an older journal lacks keeps its default."""
    return kind(
        **{field.name: record[field.name] for field in fields(kind) if field.name in record}
    )
