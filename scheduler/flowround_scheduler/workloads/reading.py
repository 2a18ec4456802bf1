"""Finds a flow file's format from its content, and reads it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import read_text
from flowround_scheduler.workloads.columns import FLOW_COLUMNS, flows_of
from flowround_scheduler.workloads.monitors import (
    ANY_MONITOR,
    find_monitor,
    refuse_padded_table,
    split_directions,
)
from flowround_scheduler.workloads.records import read_records
from flowround_scheduler.workloads.table import FlowTable
from flowround_scheduler.workloads.traces import find_trace_reader

_TELLING_CHARACTERS = 100_000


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
    if not columns and (read_trace := find_trace_reader(text[:_TELLING_CHARACTERS])):
        flows = read_trace(path, text, notes)
    else:
        flows = _read_table(path, text, columns or {}, notes)
    if encoding_notes and not "".join((*flows.ports, *flows.ids, *flows.groups)).isascii():
        notes += encoding_notes
    return replace(flows, notes=notes)


def _read_table(
    path: Path | str, text: str, columns: Mapping[str, str], notes: list[str]
) -> FlowTable:
    refuse_padded_table(path, text[:_TELLING_CHARACTERS])
    monitor = find_monitor(text[:_TELLING_CHARACTERS])
    has_replies = any(key.startswith("reply") for key in columns)
    layout = monitor.layout if monitor else ANY_MONITOR if has_replies else FLOW_COLUMNS
    layout = layout.choosing(columns)
    records = read_records(path, text, layout)
    if not records.lines:
        raise InputError(f"{path} holds no flows: add a row for each")
    if monitor or has_replies:
        records = split_directions(records, layout, notes)
    return flows_of(records, layout, notes)
