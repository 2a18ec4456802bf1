"""Schedules as CSV and as versioned JSON. docs/schedules.md describes both."""

import csv
import json
import os
import re
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from flowround.units import parse_count
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE, Instance, Schedule
from flowround_scheduler.textfile import clean_label, error_at, quoted, read_text, spreadsheet_safe
from flowround_scheduler.workloads.headings import Layout
from flowround_scheduler.workloads.records import read_records

FORMAT = "flowround-schedule"
VERSION = 1
SUFFIXES = (".csv", ".json")
FIELDS = ("id", "round", "amount")
# Past this many entries, equal rounds in a row are written once, with a `rounds` field.
MAX_SINGLE_ROUND_ENTRIES = 2_000_000
CHUNK = 100_000
JSON_LINES = re.compile(r'\s*\{(?![^\n]*"schedule")[^\n]*"amount"')
COLUMNS = Layout(
    {"id": ("flow", "flowid"), "round": ("slot",), "amount": ("bytes", "sent"), "rounds": ()},
    example="id,round,amount",
    max_rows=10_000_000,
)


def is_long(schedule: Schedule) -> bool:
    return bool(schedule.rounds.sum(dtype=np.float64) > MAX_SINGLE_ROUND_ENTRIES)


def entry_chunks(instance: Instance, schedule: Schedule) -> Iterator[list[dict[str, Any]]]:
    """The entries in order of round, a chunk at a time."""
    if is_long(schedule):
        flow, columns = schedule.flow, [schedule.first, schedule.amount, schedule.rounds]
    else:
        run = np.repeat(np.arange(len(schedule.flow)), schedule.rounds)
        offset = np.arange(len(run)) - (np.cumsum(schedule.rounds) - schedule.rounds)[run]
        flow, columns = schedule.flow[run], [schedule.first[run] + offset, schedule.amount[run]]
    names = (*FIELDS, "rounds")
    order = np.lexsort((flow, columns[0]))
    for start in range(0, len(order), CHUNK):
        part = order[start : start + CHUNK]
        ids = [instance.ids[index] for index in flow[part].tolist()]
        rows = zip(ids, *(column[part].tolist() for column in columns), strict=True)
        yield [dict(zip(names, row, strict=False)) for row in rows]


def dump_json(
    file: TextIO, fields: Mapping[str, Any], instance: Instance, schedule: Schedule
) -> None:
    """Writes one object: the format's own keys, `fields`, then the entries as `schedule`."""
    head = {"format": FORMAT, "version": VERSION, "round_s": instance.round_s, **fields}
    file.write(json.dumps(head, allow_nan=False)[:-1] + ', "schedule": [')
    for number, chunk in enumerate(entry_chunks(instance, schedule)):
        file.write((", " if number else "") + json.dumps(chunk)[1:-1])
    file.write("]}")


def dump_csv(file: TextIO, instance: Instance, schedule: Schedule) -> None:
    names = (*FIELDS, "rounds") if is_long(schedule) else FIELDS
    writer = csv.DictWriter(file, names, lineterminator="\n")
    writer.writeheader()
    for chunk in entry_chunks(instance, schedule):
        for entry in chunk:
            entry["id"] = spreadsheet_safe(entry["id"])
        writer.writerows(chunk)


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} names no schedule format: end the name with .csv or .json")


def write_schedule(path: Path | str, instance: Instance, schedule: Schedule) -> None:
    """Saves as CSV or JSON, by the name's suffix. A failed write leaves an older file as it was."""
    check_suffix(Path(path))
    target = Path(path).resolve()
    draft = target.with_name(f".flowround-{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            if Path(path).suffix.lower() == ".csv":
                dump_csv(file, instance, schedule)
            else:
                dump_json(file, {}, instance, schedule)
                file.write("\n")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def read_schedule(path: Path | str, instance: Instance) -> Schedule:
    """Reads a schedule for the instance's flows. The format is found from the content."""
    text = read_text(path)
    is_document = text.lstrip().startswith(("{", "[")) and not JSON_LINES.match(text)
    entries = json_entries(path, text, instance) if is_document else row_entries(path, text)
    index = {name: number for number, name in enumerate(instance.ids)}
    table = array("q")
    for place, entry in entries:
        try:
            run = parse_entry(entry, index)
        except InputError as error:
            raise InputError(f"{path}, {place}: {error}") from None
        # Programs that print every variable of a model list the rounds in which nothing is sent.
        if all(run[2:]):
            table.extend(run)
    return Schedule(*np.array(table, np.int64).reshape(-1, 4).T)


def parse_entry(entry: Any, index: Mapping[str, int]) -> tuple[int, int, int, int]:
    if not isinstance(entry, dict):
        raise InputError("an entry must be an object with id, round and amount")
    for field in FIELDS:
        if entry.get(field) in (None, ""):
            raise InputError(f"{field} is missing: every entry needs id, round and amount")
    name = clean_label(str(entry["id"]))
    if name not in index:
        raise InputError(
            f"no flow has the id {quoted(name)}: give the flow file that the schedule was made for"
        )
    rounds = 1 if entry.get("rounds") in (None, "") else whole_number(entry, "rounds")
    return index[name], whole_number(entry, "round"), rounds, whole_number(entry, "amount")


def whole_number(entry: Mapping[str, Any], field: str) -> int:
    text = str(entry[field]).strip()
    try:
        plain = text.isascii() and text.isdigit() and len(text) < 30
        number = int(text) if plain else parse_count(text)
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    if number >= NO_DEADLINE:
        raise InputError(f"{field} is too large: use a number below {NO_DEADLINE:,}")
    return number


def json_entries(path: Path | str, text: str, instance: Instance) -> Iterator[tuple[str, Any]]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is nested too deeply or has too long a number") from None
    if isinstance(document, dict):
        check_header(path, document, instance)
        document = document.get("schedule")
    if not isinstance(document, list):
        raise InputError(f'{path} holds no schedule: it needs a list under the key "schedule"')
    for number, entry in enumerate(document, start=1):
        yield f"entry {number}", entry


def check_header(path: Path | str, document: Mapping[str, Any], instance: Instance) -> None:
    version = document.get("version", 1)
    if version not in (VERSION, str(VERSION)):
        raise InputError(
            f"{path} has format version {quoted(str(version))}, and this flowround reads version "
            f"{VERSION}: upgrade flowround"
        )
    round_s = document.get("round_s")
    if isinstance(round_s, int | float) and round_s != instance.round_s:
        raise InputError(
            f"{path} was made for rounds of {round_s} s: give the same --round or --fabric again"
        )


def row_entries(path: Path | str, text: str) -> Iterator[tuple[str, dict[str, str]]]:
    records = read_records(path, text, COLUMNS)
    for field in FIELDS:
        if field not in records.cells:
            cure = f"name the columns `{COLUMNS.example}`"
            raise error_at(path, records.header_line, f"there is no `{field}` column: {cure}")
    for line, *cells in zip(records.lines, *records.cells.values(), strict=True):
        entry = dict(zip(records.cells, cells, strict=True))
        yield f"line {line}", entry | {"id": records.label(entry["id"].strip())}
