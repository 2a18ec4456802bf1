"""Finds a flow file's format from its content, and reads it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, read_text
from flowround_scheduler.workloads.columns import FLOW_COLUMNS, flows_of
from flowround_scheduler.workloads.headings import Layout
from flowround_scheduler.workloads.monitors import (
    ANY_MONITOR,
    find_monitor,
    refuse_padded_table,
    split_directions,
)
from flowround_scheduler.workloads.records import read_records, sample_columns
from flowround_scheduler.workloads.table import FlowTable
from flowround_scheduler.workloads.time_columns import find_deadline, find_start
from flowround_scheduler.workloads.traces import find_trace_reader

_TELLING_CHARACTERS = 100_000
_RECORDING = re.compile(r'id\Wsrc\Wdst\Wsize\Wstart\W.*\Wtreated\W|\{"id": .*"outcome": ')


def read_flows(path: Path | str, *, columns: Mapping[str, str] | None = None) -> FlowTable:
    """Reads CSV, JSON Lines, a flow monitor's log or a simulator's trace. `-` is standard input.

    `columns` names the heading to read for a column, as in `{"size": "ibyt", "start_ms": "t0"}`.
    The table's `notes` say what had to be assumed or left out.
    """
    encoding_notes: list[str] = []
    text = read_text(path, notes=encoding_notes)
    if not text.strip():
        raise InputError(f"{path} is empty: give it a header and a row for each flow")
    notes: list[str] = []
    if not columns and _RECORDING.match(text):
        flows = _read_recording(path, text, notes)
    elif not columns and (read_trace := find_trace_reader(text[:_TELLING_CHARACTERS])):
        flows = read_trace(path, text, notes)
    else:
        flows = _read_table(path, text, columns or {}, notes)
    if encoding_notes and not "".join((*flows.ports, *flows.ids, *flows.groups)).isascii():
        notes += encoding_notes
    return replace(flows, notes=notes)


def _read_recording(path: Path | str, text: str, notes: list[str]) -> FlowTable:
    """The controller's recording, less a last line that was cut and the sums of small flows."""
    whole, _, cut = text.rpartition("\n")
    if cut:
        notes.append("it is a recording whose last line was cut, and that line was left out.")
    layout = replace(FLOW_COLUMNS, names={**FLOW_COLUMNS.names, "flows": ()})
    records = read_records(path, whole or cut, layout)
    counts = records.cells.pop("flows", [""] * len(records.lines))
    if sums := sum(count not in ("", "1") for count in counts):
        notes.append(
            f"it is a recording in which {sums:,} rows are sums of small flows with no times of "
            "their own. They were left out."
        )
        for column in (records.lines, *records.cells.values()):
            column[:] = compress(column, (count in ("", "1") for count in counts))  # type: ignore
    if not records.lines:
        raise InputError(f"{path} holds no flows yet: let the controller run longer")
    return flows_of(records, layout, notes)


def _read_table(
    path: Path | str, text: str, columns: Mapping[str, str], notes: list[str]
) -> FlowTable:
    refuse_padded_table(path, text[:_TELLING_CHARACTERS])
    monitor = find_monitor(text[:_TELLING_CHARACTERS])
    has_replies = any(key.startswith("reply") for key in columns)
    layout = monitor or (ANY_MONITOR if has_replies else FLOW_COLUMNS)
    layout = layout.choosing({**columns, **_unlisted_times(path, text, layout, columns, notes)})
    records = read_records(path, text, layout)
    if not records.lines:
        raise InputError(f"{path} holds no flows: add a row for each")
    if monitor or has_replies:
        records = split_directions(records, layout, notes)
    return flows_of(records, layout, notes)


def _unlisted_times(
    path: Path | str, text: str, layout: Layout, columns: Mapping[str, str], notes: list[str]
) -> dict[str, str]:
    """Headings for the start and the deadline, where neither a known name nor the user gave one."""
    layout = layout.choosing(columns)
    if layout.is_by_place:
        return {}
    settled, unknown = set(layout.chosen or ()), {}
    for name, cells in sample_columns(path, text, layout).items():
        if (heading := layout.read_heading(name)) is None:
            unknown[name] = cells
        elif heading.column == "date" and all(":" in cell for cell in cells):
            settled.add("start")
        else:
            settled.add(heading.column)
    if settled & {"demand", "release"}:
        return {}
    found = {}
    for column, find in (("start", find_start), ("deadline", find_deadline)):
        if column not in settled and (chosen := find(unknown)):
            found[column] = chosen
            notes.append(
                f"the {column}s were read from {quoted(chosen)}. If that is wrong, add "
                f"--columns {column}=HEADING."
            )
    return found
