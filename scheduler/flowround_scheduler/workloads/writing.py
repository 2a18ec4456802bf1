"""Writes flow files that `read_flows` reads back to the same flows."""

import csv
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import MAX_LABEL_LENGTH, clean_label, spreadsheet_safe
from flowround_scheduler.units import NS_PER_S
from flowround_scheduler.workloads.table import UNSET, Flow, FlowTable

_REAL_COLUMNS = ("id", "src", "dst", "size", "start", "deadline")
_PAPER_COLUMNS = ("id", "src", "dst", "demand", "release", "deadline")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


class _Rows:
    """A file of three labels and then numbers: JSON Lines if its name says so, or else CSV."""

    def __init__(self, path: Path | str, columns: tuple[str, ...]) -> None:
        self.file = _create(path)
        self._columns = columns
        suffix = Path(path).suffix.lower()
        self._is_json = suffix in _JSON_SUFFIXES
        delimiter = "\t" if suffix == ".tsv" else ","
        self._csv = csv.writer(self.file, delimiter=delimiter, lineterminator="\n")
        if not self._is_json:
            self._csv.writerow(columns)

    def write(self, labels: tuple[str, ...], numbers: tuple[str, ...]) -> None:
        if self._is_json:
            pairs = zip(self._columns, (*map(json.dumps, labels), *numbers), strict=False)
            members = ", ".join(f'"{key}": {value}' for key, value in pairs if value)
            self.file.write(f"{{{members}}}\n")
        else:
            self._csv.writerow((*map(spreadsheet_safe, labels), *numbers)[: len(self._columns)])

    def close(self) -> None:
        if self.file is sys.stdout:
            self.file.flush()
        else:
            self.file.close()


class FlowWriter:
    """Records flows in real units, one at a time. The file is whole after every `write`."""

    def __init__(self, path: Path | str) -> None:
        self._rows = _Rows(path, _REAL_COLUMNS)
        self._rows.file.flush()

    def write(self, flow: Flow) -> None:
        start_ns = max(0, round(flow.start * NS_PER_S))
        start, deadline = _seconds(start_ns), ""
        if flow.deadline is not None:
            deadline = _seconds(max(start_ns, round(flow.deadline * NS_PER_S)))
        labels = tuple(map(_readable, (flow.id, flow.src, flow.dst)))
        self._rows.write(labels, (str(flow.size), start, deadline))
        self._rows.file.flush()

    def close(self) -> None:
        self._rows.close()

    def __enter__(self) -> "FlowWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def write_flows(flows: FlowTable, path: Path | str) -> None:
    """Writes JSON Lines to a `.jsonl` file, and CSV to any other. `-` is standard output."""
    columns = _REAL_COLUMNS if flows.real_units else _PAPER_COLUMNS
    rows = _Rows(path, columns if (flows.deadline != UNSET).any() else columns[:-1])
    try:
        for labels, numbers in _cells(flows):
            rows.write(labels, numbers)
    finally:
        rows.close()


def _cells(flows: FlowTable) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    time = _seconds if flows.real_units else str
    ports = [_readable(port) for port in flows.ports]
    columns = (flows.src, flows.dst, flows.size, flows.start, flows.deadline)
    for name, src, dst, size, start, deadline in zip(
        flows.ids, *(column.tolist() for column in columns), strict=True
    ):
        due = "" if deadline == UNSET else time(deadline)
        yield (_readable(name), ports[src], ports[dst]), (str(size), time(start), due)


def _seconds(time_ns: int) -> str:
    return f"{time_ns // NS_PER_S}.{time_ns % NS_PER_S:09}".rstrip("0").rstrip(".")


def _readable(label: str) -> str:
    """A label that the reader would refuse is escaped, so that one row cannot spoil a record."""
    try:
        return clean_label(label)
    except InputError:
        return label.encode("unicode_escape").decode()[:MAX_LABEL_LENGTH]


def _create(path: Path | str) -> TextIO:
    if str(path) == "-":
        return sys.stdout
    try:
        return Path(path).open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
