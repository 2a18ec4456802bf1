"""Writes flow files that `read_flows` reads back to the same flows."""

import csv
import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from flowround.units import NS_PER_S
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import MAX_LABEL_LENGTH, clean_label, spreadsheet_safe
from flowround_scheduler.workloads.table import UNSET, FlowTable


def write_flows(flows: FlowTable, path: Path | str) -> None:
    """Writes JSON Lines to a `.jsonl` file, and CSV to any other. `-` is standard output."""
    delimiter = delimiter_for(path)
    columns = _columns(flows, spreadsheet_safe if delimiter else json.dumps)
    rows = zip(*columns.values(), strict=True)
    with ExitStack() as closing:
        file = sys.stdout
        try:
            if str(path) != "-":
                file = closing.enter_context(Path(path).open("w", encoding="utf-8", newline=""))
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}") from None
        if delimiter is None:
            for row in rows:
                pairs = (f'"{key}": {cell}' for key, cell in zip(columns, row, strict=True) if cell)
                file.write(f"{{{', '.join(pairs)}}}\n")
        else:
            writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows(rows)
        file.flush()


def delimiter_for(path: Path | str) -> str | None:
    """The delimiter that a file's name asks for, or None for JSON Lines."""
    by_suffix = {".tsv": "\t", ".jsonl": None, ".ndjson": None, ".json": None}
    return by_suffix.get(Path(path).suffix.lower(), ",")


def _columns(flows: FlowTable, quote: Callable[[str], str]) -> dict[str, list[str]]:
    """The cells under each heading. An optional column that no flow uses is left out."""
    time = _seconds if flows.real_units else str
    size, start = ("size", "start") if flows.real_units else ("demand", "release")
    ports = [quote(readable_label(port)) for port in flows.ports]
    optional = {
        "deadline": ["" if due == UNSET else time(due) for due in flows.deadline.tolist()],
        "group": [name and quote(readable_label(name)) for name in flows.group_names()],
        "weight": [repr(one).removesuffix(".0") if one else "" for one in flows.given_weights()],
    }
    return {
        "id": [quote(readable_label(name)) for name in flows.ids],
        "src": [ports[port] for port in flows.src.tolist()],
        "dst": [ports[port] for port in flows.dst.tolist()],
        size: list(map(str, flows.size.tolist())),
        start: list(map(time, flows.start.tolist())),
    } | {heading: cells for heading, cells in optional.items() if any(cells)}


def _seconds(time_ns: int) -> str:
    return f"{time_ns // NS_PER_S}.{time_ns % NS_PER_S:09}".rstrip("0").rstrip(".")


def readable_label(label: str) -> str:
    """A label that the reader would refuse is escaped, so that one row cannot spoil the file."""
    try:
        return clean_label(label)
    except InputError:
        return label.encode("unicode_escape").decode()[:MAX_LABEL_LENGTH]
