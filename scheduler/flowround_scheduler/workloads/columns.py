"""What the columns of a flow file mean, in the paper's units or in real ones."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import clean_label, error_at, quoted
from flowround_scheduler.units import (
    MAX_DURATION_NS,
    NS_PER_S,
    DecimalMark,
    decimal_mark_of,
    parse_count,
    parse_nanoseconds,
    parse_size,
)
from flowround_scheduler.workloads.records import Layout, Records, read_records
from flowround_scheduler.workloads.table import (
    MAX_FLOWS,
    UNSET,
    FlowTable,
    index_groups,
    index_ports,
    int_array,
)

FLOW_COLUMNS = Layout(
    {
        "id": ("flow", "flowid", "name"),
        "src": ("source", "from", "sender", "srchost", "sourcehost", "srcip", "sourceip"),
        "dst": (
            *("destination", "dest", "to", "receiver", "target"),
            *("dsthost", "destinationhost", "dstip", "destinationip"),
        ),
        "size": ("bytes", "flowsize"),
        "demand": (),
        "start": ("starttime", "arrival", "arrivaltime", "time", "timestamp"),
        "release": ("releasetime", "released"),
        "deadline": ("due",),
        "group": ("groupid", "coflow", "coflowid"),
    },
    example="id,src,dst,size,start",
    max_rows=MAX_FLOWS,
)

_NUMERIC = ("size", "demand", "start", "release", "deadline")
_NO_DEADLINE = {
    "",
    "-",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "nat",
    "none",
    "null",
    "inf",
    "infinity",
}
_PLAIN_SECONDS = re.compile(r"([0-9]{1,9})(?:\.([0-9]{1,9}))?")
_CLOCK_TIME = re.compile(
    r"(?:(?P<day>[0-9]{4}-[0-9]{2}-[0-9]{2})[T ])?(?P<hours>[0-9]{1,4}):(?P<minutes>[0-5][0-9]):"
    r"(?P<seconds>[0-5][0-9])(?:[.,](?P<decimals>[0-9]{1,9}))? ?(?P<zone>Z|[-+][0-9]{2}:[0-9]{2})?"
)

T = TypeVar("T")


def read_columns(path: Path | str, text: str, columns: Mapping[str, str]) -> FlowTable:
    names = {column: (heading.lower(),) for column, heading in columns.items()}
    layout = replace(FLOW_COLUMNS, names={**FLOW_COLUMNS.names, **names})
    records = read_records(path, text, layout)
    if not records.lines:
        raise InputError(f"{path} holds no flows: add a row for each")
    real_units = _check_columns(records)
    label = partial(_parse_port, records)
    ports, src, dst = index_ports(_convert(records, "src", label), _convert(records, "dst", label))
    size, start, deadline = _read_numbers(records, real_units)
    named = (
        _convert(records, "group", lambda cell: records.label(clean_label(cell)))
        if "group" in records.cells
        else []
    )
    groups, group = index_groups(named)
    return FlowTable(
        _read_ids(records),
        src,
        dst,
        size,
        start,
        deadline,
        ports,
        real_units,
        group=group,
        groups=groups,
    )


def unique_ids(path: Path | str, given: list[str], lines: list[int]) -> list[str]:
    """Refuses a repeated id, and names a flow that has none by its place, counted from 1."""
    taken = set(given)
    if len(taken) == len(given) and "" not in taken:
        return given
    first_line: dict[str, int] = {}
    ids = []
    for place, (name, line) in enumerate(zip(given, lines, strict=True), start=1):
        if name in first_line:
            sentence = f"the id {quoted(name)} is already on line {first_line[name]}"
            raise error_at(path, line, f"{sentence}: give each flow its own")
        if name:
            first_line[name] = line
        else:
            name = str(place)
            while name in taken:
                name += "_"
        ids.append(name)
    return ids


def _check_columns(records: Records) -> bool:
    """Whether the file is in real units."""
    # Beside `release`, a column such as `timestamp` is someone's own and not a start.
    for real_name, paper_name in (("size", "demand"), ("start", "release")):
        heading = records.headings.get(real_name)
        if heading and heading.is_alias and paper_name in records.cells:
            del records.cells[real_name]
    present = records.cells.keys()
    real, paper = present & {"size", "start"}, present & {"demand", "release"}
    ends = {"src": "`src` (the source)", "dst": "`dst` (the destination)"}
    missing = [name for column, name in ends.items() if column not in present]
    if not present & {"size", "demand"}:
        missing.append("`size` (in bytes) or `demand` (in the paper's units)")
    if missing:
        sentence = f"the column {missing[0]} is missing: add it"
    elif real and paper:
        sentence = (
            f"`{min(real)}` is in real units and `{min(paper)}` in the paper's: "
            "use `size` with `start`, or `demand` with `release`"
        )
    else:
        return bool(real)
    raise error_at(records.path, records.header_line, sentence)


def _read_ids(records: Records) -> list[str]:
    given = [""] * len(records.lines)
    if "id" in records.cells:
        given = _convert(records, "id", lambda cell: records.label(clean_label(cell)))
    return unique_ids(records.path, given, records.lines)


def _read_numbers(records: Records, real_units: bool) -> tuple[IntArray, IntArray, IntArray]:
    mark = _decimal_mark(records)

    def column(name: str, parse: Callable[[str, str, DecimalMark], int], blank: int) -> IntArray:
        if name not in records.cells:
            return np.full(len(records.lines), blank, dtype=np.int64)
        blanks = _NO_DEADLINE if name == "deadline" else {""}
        unit = records.headings[name].unit

        def parse_cell(cell: str) -> int:
            text = cell.strip()
            return blank if text.lower() in blanks else parse(text.removeprefix("'"), unit, mark)

        return int_array(_convert(records, name, parse_cell))

    size_name, start_name = ("size", "start") if real_units else ("demand", "release")
    parse_time = _parse_time if real_units else _parse_whole
    size = column(size_name, _parse_bytes if real_units else _parse_whole, 0)
    start, deadline = column(start_name, parse_time, 0), column("deadline", parse_time, UNSET)
    for wrong, sentence in (
        (size == 0, f"{size_name} is empty or 0: give at least 1, or remove the row"),
        (
            (deadline != UNSET) & (deadline < start),
            f"the deadline is before the {start_name}: give both on the same clock",
        ),
    ):
        if wrong.any():
            raise error_at(records.path, records.lines[int(wrong.argmax())], sentence)
    return size, start, deadline


def _convert(records: Records, column: str, parse: Callable[[str], T]) -> list[T]:
    """Parses each distinct cell once, in the order of the file."""
    cells = records.cells[column]
    values: dict[str, T] = {}
    for cell in dict.fromkeys(cells):
        try:
            values[cell] = parse(cell)
        except InputError as error:
            line = records.lines[cells.index(cell)]
            unit = records.headings[column].unit
            name = f"{column} in {quoted(unit)}" if unit else column
            raise error_at(records.path, line, f"{name}: {error}") from None
    return [values[cell] for cell in cells]


def _decimal_mark(records: Records) -> DecimalMark:
    """Whether 1.500 is more or less than 2, judged by the file's other numbers."""
    cells = {cell for name in _NUMERIC for cell in records.cells.get(name, ())}
    # Semicolons are what spreadsheets write where the comma is decimal.
    if records.delimiter != ";" and not any("," in cell for cell in cells):
        return "."
    proven = {decimal_mark_of(cell) for cell in cells if not cell.isdigit()} - {None}
    return proven.pop() if len(proven) == 1 else "?"


def _parse_port(records: Records, cell: str) -> str:
    if label := records.label(clean_label(cell)):
        return label
    raise InputError("it is empty: name a host or a port")


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= 18


def _parse_whole(text: str, unit: str, mark: DecimalMark) -> int:
    if unit.lower() not in ("", "round", "rounds", "units"):
        raise InputError("this column has no unit: for real units use `size` and `start`")
    return int(text) if _is_plain(text) else parse_count(text, mark=mark)


def _parse_bytes(text: str, unit: str, mark: DecimalMark) -> int:
    if not unit and _is_plain(text):
        return int(text)
    # A bare 0.05 has lost its unit, and must not pass for one byte.
    if not unit and re.fullmatch(r"[^A-Za-z]*([eE][-+]?[0-9]+)?", text):
        return parse_count(text, mark=mark)
    # A heading such as `size_mb` is in lower case whatever it means.
    return parse_size(
        text, bare=re.sub("b$", "B", unit) if unit.islower() else unit or "B", mark=mark
    )


def _parse_time(text: str, unit: str, mark: DecimalMark) -> int:
    if not unit and mark == "." and (plain := _PLAIN_SECONDS.fullmatch(text)):
        return int(plain[1] + (plain[2] or "").ljust(9, "0"))
    if clock := _CLOCK_TIME.fullmatch(text):
        return _clock_nanoseconds(clock)
    return parse_nanoseconds(text, bare=unit or "s", mark=mark)


def _clock_nanoseconds(clock: re.Match[str]) -> int:
    """An ISO 8601 time, in UTC unless it names a zone, or a time of day."""
    zone = (clock["zone"] or "Z").replace("Z", "+00:00")
    try:
        midnight = datetime.fromisoformat(f"{clock['day'] or '1970-01-01'}T00:00:00{zone}")
    except ValueError:
        raise InputError(f"{quoted(clock[0])} is not a date: write year-month-day") from None
    seconds = int((midnight - datetime.fromtimestamp(0, timezone.utc)).total_seconds())
    seconds += 3600 * int(clock["hours"]) + 60 * int(clock["minutes"]) + int(clock["seconds"])
    time_ns = seconds * NS_PER_S + int((clock["decimals"] or "").ljust(9, "0"))
    if not 0 <= time_ns <= MAX_DURATION_NS:
        raise InputError(f"{quoted(clock[0])} must be in the years 1970 to 2254")
    return time_ns
