"""What `run` writes down on request: the flows that it saw, and each round's grants."""

import asyncio
import json
import logging
import math
import os
import re
import sys
import time
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from io import FileIO
from itertools import accumulate, count
from pathlib import Path

from flowround.addresses import cause_of
from flowround.errors import InputError
from flowround.units import parse_duration, parse_size
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import RoundAccount
from flowround_controller.recorded_flows import RowFormat
from flowround_controller.trial.ledger import Ledger

log = logging.getLogger(__name__)

SMALLEST_FILE_BYTES = 1_000
DEFAULT_TOTAL_BYTES = 2 * 10**9
# Unless a file's size is given, the total is spread over this many files.
FILES_KEPT = 10
FLUSH_AFTER_S = 0.05
# These mean that the path is wrong. Other errors, such as a full disk, may be temporary.
PATH_ERRORS = (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError)


@dataclass(frozen=True)
class Rotation:
    """A file is set aside at a size or an age. The oldest are deleted to stay within the total."""

    size_bytes: float = DEFAULT_TOTAL_BYTES / FILES_KEPT
    age_s: float = math.inf
    total_bytes: float = DEFAULT_TOTAL_BYTES


def parse_rotation(rotate: str | None, keep: str | None = None) -> Rotation:
    """Parses the values of `--rotate` and `--keep`."""
    size_bytes, age_s, total_bytes = 0, math.inf, 0
    if rotate is not None:
        with suppress(InputError):
            if rotate.strip().lower().endswith("b"):
                size_bytes = parse_size(rotate)
            elif rotate.strip()[-1:].isalpha():
                age_s = parse_duration(rotate)
        if size_bytes < SMALLEST_FILE_BYTES and not 1 <= age_s < math.inf:
            raise InputError(
                f"--rotate: {rotate!r} is no size from 1kB up, and no time from 1s up: write it "
                "like 100MB or 24h"
            )
    if keep is not None:
        with suppress(InputError):
            total_bytes = parse_size(keep)
        if total_bytes < max(2 * size_bytes, FILES_KEPT * SMALLEST_FILE_BYTES):
            raise InputError(
                f"--keep: {keep!r} is no size from 10kB up that holds two files: write it like 5GB"
            )
    total_bytes = total_bytes or max(DEFAULT_TOTAL_BYTES, FILES_KEPT * size_bytes)
    return Rotation(size_bytes or total_bytes / FILES_KEPT, age_s, total_bytes)


class Recording:
    """A rotating file that holds only whole lines. A failed write never stops the controller.

    A file that is left from an earlier run, or has reached its limit, is set aside under a name
    with the time in it. If another program moves or empties the file, a new one is started.

    Attributes:
        lost: How many lines could not be written.
        error: Why the last write failed, or None if it did not.
    """

    def __init__(self, path: Path, header: str, rotation: Rotation) -> None:
        self.lost = 0
        self.error: str | None = None
        # A pipe, a device or the standard output is never rotated.
        self._is_stream = str(path) == "-" or (path.exists() and not path.is_file())
        self._is_stream |= path.parent in (Path("/dev"), Path("/dev/fd"))
        self.path = path if self._is_stream else path.resolve()
        self._header, self._rotation = header.encode(), rotation
        self._file: FileIO | None = None
        self._is_closed = False
        self._pending: list[bytes] = []
        self._name_numbers: defaultdict[str, Iterator[int]] = defaultdict(count)
        self._deletable: deque[tuple[Path, int]] = deque()
        for earlier in [] if self._is_stream else files_set_aside(self.path):
            self._note_set_aside(earlier)
        try:
            self._open_new_file()
        except PATH_ERRORS as error:
            raise InputError(f"{path} cannot be written: {cause_of(error)}") from None
        except OSError as error:
            self._note_failure(error)

    def write(self, line: str) -> None:
        """Lines are buffered briefly, so that a busy controller makes few system calls."""
        if self._is_closed:
            return
        if not self._pending:
            asyncio.get_running_loop().call_later(FLUSH_AFTER_S, self.flush)
        self._pending.append(line.encode())

    def flush(self) -> None:
        lines, self._pending = self._pending, []
        try:
            while lines:
                if self._needs_a_new_file(len(lines[0])):
                    self._open_new_file()
                room = math.inf if self._is_stream else self._rotation.size_bytes - self._size
                fitting = max(1, bisect_right(list(accumulate(map(len, lines))), room))
                self._append(b"".join(lines[:fitting]))
                del lines[:fitting]
                self.error = None
        except OSError as error:
            self.lost += len(lines)
            self._note_failure(error)

    def close(self) -> None:
        self.flush()
        self._close_file()
        self._is_closed = True

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()

    def _note_failure(self, error: OSError) -> None:
        if self.error is None:
            log.error("Cannot write to %s (%s). Scheduling goes on.", self.path, cause_of(error))
        self.error = cause_of(error)

    def _open_new_file(self) -> None:
        self._close_file()
        if not self._is_stream and self.path.is_file() and self.path.stat().st_size:
            self._set_aside()
        kept_bytes = sum(size for _, size in self._deletable)
        while kept_bytes > self._rotation.total_bytes - self._rotation.size_bytes:
            oldest, size = self._deletable.popleft()
            kept_bytes -= size
            with suppress(FileNotFoundError):
                oldest.unlink()
                log.info("Deleted %s, to stay within the total of --keep.", oldest)
        self._size, self._begun_at = 0, time.monotonic()
        self._file = FileIO(
            os.dup(sys.stdout.fileno()) if str(self.path) == "-" else self.path, "a"
        )
        try:
            self._append(self._header)
        except OSError:
            self._close_file()
            raise

    def _append(self, data: bytes) -> None:
        """Writes all of the data or none: after a partial write, the file is truncated again."""
        assert self._file is not None
        try:
            written = 0
            while written < len(data):
                written += os.write(self._file.fileno(), data[written:])
        except OSError:
            with suppress(OSError):
                if not self._is_stream:
                    self._file.truncate(self._size)
            raise
        self._size += len(data)

    def _needs_a_new_file(self, next_bytes: int) -> bool:
        if self._file is None or self._is_stream:
            return self._file is None
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return True
        return (
            not os.path.samestat(found, os.fstat(self._file.fileno()))
            or not self._size <= found.st_size <= self._rotation.size_bytes - next_bytes
            or time.monotonic() - self._begun_at >= self._rotation.age_s
        )

    def _set_aside(self) -> None:
        """`flows.csv` becomes `flows.20250131T120000Z.csv`, by the time of its last line."""
        path = self.path
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(path.stat().st_mtime))
        tags = (f"{stamp}_{n:03}" if n else stamp for n in self._name_numbers[stamp])
        names = (path.with_name(f"{path.stem}.{tag}{path.suffix}") for tag in tags)
        aside = path.rename(next(name for name in names if not name.exists()))
        log.info("Set %s aside as %s.", path, aside.name)
        self._note_set_aside(aside)

    def _note_set_aside(self, path: Path) -> None:
        """Files without `run_at` stay: the releases that wrote them promised to delete none."""
        with suppress(OSError), path.open("rb") as file:
            if re.search(rb'[,\t]run_at[,\t]|"run_at": ', file.readline(100_000)):
                self._deletable.append((path, path.stat().st_size))


def files_set_aside(path: Path) -> list[Path]:
    """The earlier files of the recording at `path`, oldest first."""
    name = re.compile(rf"{re.escape(path.stem)}\.\d{{8}}T\d{{6}}Z(_\d+)?{re.escape(path.suffix)}")
    return sorted(each for each in path.parent.glob("*") if name.fullmatch(each.name))


def record_flows(
    controller: Controller, ledger: Ledger, path: Path, rotation: Rotation
) -> Recording:
    """Writes each flow when it ends, until the recording is closed."""
    rows = RowFormat(path)
    recording = Recording(path, rows.header, rotation)
    controller.on_ended.append(
        lambda flow: recording.write(rows.line(ledger.describe(flow, recording.lost)))
    )
    return recording


def trace_rounds(
    controller: Controller, ledger: Ledger, path: Path, rotation: Rotation
) -> Recording:
    """Writes each round's grants, until the recording is closed."""

    def trace(account: RoundAccount) -> None:
        times = {"run_at": ledger.run_at, "at_s": account.began_at, "round_s": account.round_s}
        recording.write(json.dumps(times | {"grants": account.served}) + "\n")

    recording = Recording(path, "", rotation)
    controller.on_round_end.append(trace)
    return recording
