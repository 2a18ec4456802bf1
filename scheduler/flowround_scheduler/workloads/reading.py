"""Finds a flow file's format from its content, and reads it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, read_text
from flowround_scheduler.workloads.columns import FLOW_COLUMNS, flows_of
from flowround_scheduler.workloads.monitors import ANY_MONITOR, find_monitor, split_directions
from flowround_scheduler.workloads.records import read_records
from flowround_scheduler.workloads.table import FlowTable
from flowround_scheduler.workloads.time_columns import find_time_columns
from flowround_scheduler.workloads.traces import find_trace_reader

_SAMPLE_CHARACTERS = 100_000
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
    if not columns and _RECORDING.match(text):
        flows = _read_recording(path, text)
    elif not columns and (read_trace := find_trace_reader(text[:_SAMPLE_CHARACTERS])):
        flows = read_trace(path, text)
    else:
        flows = _read_table(path, text, columns or {})
    notes = list(flows.notes)
    if encoding_notes and not "".join((*flows.ports, *flows.ids, *flows.groups)).isascii():
        notes += encoding_notes
    return replace(flows, notes=notes)


def _read_recording(path: Path | str, text: str) -> FlowTable:
    """Reads the controller's recording. It skips a cut last line, and the sums of small flows."""
    whole, _, cut = text.rpartition("\n")
    layout = replace(FLOW_COLUMNS, names={**FLOW_COLUMNS.names, "flows": ""})
    records = read_records(path, whole or cut, layout)
    notes, counts = records.notes, records.cells.pop("flows", [])
    if cut:
        notes.append("it is a recording whose last line was cut, and that line was left out.")
    if sums := sum(count not in ("", "1") for count in counts):
        notes.append(
            f"it is a recording in which {sums:,} rows are sums of small flows with no times of "
            "their own. They were left out."
        )
        records = records.only([row for row, count in enumerate(counts) if count in ("", "1")])
    if not records.lines:
        raise InputError(f"{path} holds no flows yet: let the controller run longer")
    return flows_of(records, layout)


def _read_table(path: Path | str, text: str, columns: Mapping[str, str]) -> FlowTable:
    monitor = find_monitor(path, text[:_SAMPLE_CHARACTERS])
    has_replies = any(key.startswith("reply") for key in columns)
    layout = monitor or (ANY_MONITOR if has_replies else FLOW_COLUMNS)
    times = find_time_columns(path, text, layout.choosing(columns))
    layout = layout.choosing({**columns, **times})
    records = read_records(path, text, layout)
    for column, heading in times.items():
        cure = f"If that is wrong, add --columns {column}=HEADING."
        records.notes.append(f"the {column}s were read from {quoted(heading)}. {cure}")
    if not records.lines:
        raise InputError(f"{path} holds no flows: add a row for each")
    if monitor or has_replies:
        records = split_directions(records, layout)
    return flows_of(records, layout)
