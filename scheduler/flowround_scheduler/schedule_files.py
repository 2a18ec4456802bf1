"""Schedules as CSV and as versioned JSON. docs/schedules.md describes both."""

import csv
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from flowround.units import parse_count
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE, Instance, Schedule, ranges
from flowround_scheduler.textfile import error_at, quoted, read_text, replacing, spreadsheet_safe
from flowround_scheduler.workloads.headings import Layout
from flowround_scheduler.workloads.records import Records, read_records

FORMAT = "flowround-schedule"
VERSION = 1
FIELDS = ("id", "round", "amount")
# Past this many entries, equal rounds in a row are written once, with a `rounds` field.
MAX_SINGLE_ROUND_ENTRIES = 2_000_000
CHUNK = 100_000
JSON_LINES = re.compile(r'\s*\{(?![^\n]*"schedule")[^\n]*"amount"')
COLUMNS = Layout(
    {"id": "flow flowid", "round": "slot", "amount": "bytes sent", "rounds": ""},
    example="id,round,amount",
    max_rows=10_000_000,
)


def is_long(schedule: Schedule) -> bool:
    return bool(schedule.rounds.sum(dtype=np.float64) > MAX_SINGLE_ROUND_ENTRIES)


def entry_chunks(ids: Sequence[str], schedule: Schedule) -> Iterator[list[dict[str, Any]]]:
    """The entries in order of round, a chunk at a time."""
    if is_long(schedule):
        flow, columns = schedule.flow, [schedule.first, schedule.amount, schedule.rounds]
    else:
        run, when = ranges(schedule.first, schedule.first + schedule.rounds)
        flow, columns = schedule.flow[run], [when, schedule.amount[run]]
    order = np.lexsort((flow, columns[0]))
    for start in range(0, len(order), CHUNK):
        part = order[start : start + CHUNK]
        names = [ids[index] for index in flow[part].tolist()]
        rows = zip(names, *(column[part].tolist() for column in columns), strict=True)
        yield [dict(zip(COLUMNS.names, row, strict=False)) for row in rows]


def dump_json(
    file: TextIO, fields: Mapping[str, Any], instance: Instance, schedule: Schedule
) -> None:
    """Writes one object: the format's own keys, `fields`, then the entries as `schedule`."""
    head = {"format": FORMAT, "version": VERSION, "round_s": instance.round_s, **fields}
    file.write(json.dumps(head, allow_nan=False)[:-1] + ', "schedule": [')
    for number, chunk in enumerate(entry_chunks(instance.ids, schedule)):
        file.write((", " if number else "") + json.dumps(chunk)[1:-1])
    file.write("]}")


def dump_csv(file: TextIO, instance: Instance, schedule: Schedule) -> None:
    names = (*FIELDS, "rounds") if is_long(schedule) else FIELDS
    writer = csv.DictWriter(file, names, lineterminator="\n")
    writer.writeheader()
    for chunk in entry_chunks([spreadsheet_safe(name) for name in instance.ids], schedule):
        writer.writerows(chunk)


def write_schedule(path: Path | str, instance: Instance, schedule: Schedule) -> None:
    """Saves as CSV or JSON, by the name's suffix. A failed write leaves an older file as it was."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise InputError(f"{path} names no schedule format: end the name with .csv or .json")
    with replacing(path) as file:
        if suffix == ".csv":
            dump_csv(file, instance, schedule)
        else:
            dump_json(file, {}, instance, schedule)
            file.write("\n")


def read_schedule(path: Path | str, instance: Instance) -> Schedule:
    """Reads a schedule for the instance's flows. The format is found from the content."""
    text = read_text(path)
    if text.lstrip().startswith(("{", "[")) and not JSON_LINES.match(text):
        records = document_records(path, text, instance)
    else:
        records = read_records(path, text, COLUMNS)
    if absent := [field for field in FIELDS if field not in records.cells]:
        cure = f"name the columns `{COLUMNS.example}`"
        raise error_at(path, records.header_line, f"there is no `{absent[0]}` column: {cure}")
    for field in FIELDS:
        if "" in records.cells[field]:
            sentence = f"{field} is missing: every entry needs id, round and amount"
            raise records.error(records.cells[field].index(""), sentence)
    index = {name: number for number, name in enumerate(instance.ids)}
    names = records.convert("id", records.label)
    if -1 in (flows := [index.get(name, -1) for name in names]):
        row, cure = flows.index(-1), "give the flow file that the schedule was made for"
        raise records.error(row, f"no flow has the id {quoted(names[row])}: {cure}")
    numbers = (records.convert(field, whole_number) for field in ("round", "rounds", "amount"))
    table = np.array([flows, *numbers], np.int64)
    # Programs that print every variable of a model list the rounds in which nothing is sent.
    return Schedule(*table[:, table[2:].all(axis=0)])


def whole_number(cell: str) -> int:
    """An empty cell counts as 1. Only the column `rounds` may have one."""
    text = cell.strip() if cell else "1"
    number = int(text) if re.fullmatch("[0-9]{1,29}", text) else parse_count(text)
    if number >= NO_DEADLINE:
        raise InputError(f"it is too large: use a number below {NO_DEADLINE:,}")
    return number


def document_records(path: Path | str, text: str, instance: Instance) -> Records:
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
    records = Records(path, 1, lines=list(range(1, len(document) + 1)), row_name="entry")
    for row, entry in enumerate(document):
        if not isinstance(entry, dict):
            raise records.error(row, "an entry must be an object with id, round and amount")
    for field in COLUMNS.names:
        records.put(field, ["" if one.get(field) is None else str(one[field]) for one in document])
    return records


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
