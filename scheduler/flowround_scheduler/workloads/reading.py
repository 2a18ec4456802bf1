"""Finds a flow file's format from its content, and reads it."""

from collections.abc import Mapping
from pathlib import Path

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import read_text
from flowround_scheduler.workloads import traces
from flowround_scheduler.workloads.columns import read_columns
from flowround_scheduler.workloads.table import FlowTable

_TELLING_CHARACTERS = 100_000


def read_flows(path: Path | str, *, columns: Mapping[str, str] | None = None) -> FlowTable:
    """Reads CSV, JSON Lines, a coflow trace or an htsim matrix. `-` is standard input."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty: give it a header and a row for each flow")
    top = traces.words_by_line(text[:_TELLING_CHARACTERS])
    if traces.is_coflow_trace(top):
        return traces.read_coflow_trace(path, text)
    if traces.is_htsim_matrix(top):
        return traces.read_htsim_matrix(path, text)
    return read_columns(path, text, columns or {})
