"""The format of a recording: a flow file whose further columns say what happened to each flow.

Each row stands alone, with the capacities of its ports, so a file can be rotated or cut anywhere
and needs no fabric file beside it. Earlier releases wrote fewer columns.
"""

import csv
import gzip
import io
import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args, get_origin
from urllib.parse import quote, unquote

import msgspec
import numpy as np

from flowround.errors import InputError
from flowround.printable import quoted
from flowround_controller.engine.effects import Known, Outcome
from flowround_scheduler import textfile
from flowround_scheduler.textfile import error_at, spreadsheet_plain, spreadsheet_safe, suggestion
from flowround_scheduler.workloads.writing import delimiter_for, readable_label

Means = Literal["rate", "class", "guess", "none", "protected"]
Treated = Literal["scheduled", "plain", "watched", "mixed"]
Links = tuple[tuple[str, int], ...]
# A pandas data frame with the columns of `RecordedFlow`. An empty number is NaN, and empty text "".
Rows: TypeAlias = Any

BLOCK_BYTES = 16 * 10**6
LONGEST_LINE_BYTES = 10**6
LARGEST_NUMBER = 1e18

_LABELS = ("id", "src", "dst", "group", "service", "policy", "objective")
_TIMES = ("start", "deadline", "response", "changed_after")
_ABOVE_ZERO = ("weight", "ingress_bps", "egress_bps", "cap_bps", "period_s", "flows")
_REQUIRED = ("src", "dst", "size")


class RecordedFlow(NamedTuple):
    """One row. Times are in seconds. What an earlier release did not record is None.

    Attributes:
        means: How the controller steers such a flow when it schedules: by its `rate`, or by a
            priority class based on a `guess` of its size. Earlier agents used only a `class`.
        treated: A `plain` flow was not steered while others were. A `mixed` flow was under way
            when the controller changed between scheduling and watching. For it, `began_as` is
            its first treatment, and `changed_after` the time from its start to the change.
        period: The period of a trial in which it began.
        counted: `partial` if it may have sent more than `size`.
        timed: `estimated` if nobody saw its last byte arrive.
        ingress_bps: The capacity of the port by which it entered, and `egress_bps` of that by which
            it left. `links` has the name and the capacity of each link between them.
        carried: The payload that all hosts sent between the controller's start and the flow's end.
        flows: Above 1, the row is the sum of that many small flows, and has no response.
        cap_bps: The cap of its service.
        run_at: When the controller started, in Unix time. Rows that share it are on one clock.
        lost: How many rows the controller had failed to write before this one.
    """

    id: str
    src: str
    dst: str
    size: int
    start: float
    deadline: float | None = None
    group: str | None = None
    weight: float | None = None
    protocol: Literal["tcp", "udp"] = "tcp"
    response: float | None = None
    outcome: Outcome = "finished"
    known: Known | None = None
    means: Means | None = None
    treated: Treated | None = None
    period: int | None = None
    counted: Literal["whole", "partial"] = "whole"
    timed: Literal["measured", "estimated"] = "measured"
    ingress_bps: int | None = None
    egress_bps: int | None = None
    links: Links = ()
    carried: int | None = None
    service: str | None = None
    flows: int = 1
    cap_bps: int | None = None
    policy: str | None = None
    objective: str | None = None
    period_s: float | None = None
    began_as: Treated | None = None
    changed_after: float | None = None
    run_at: float | None = None
    lost: int = 0


# The columns that hold one of a few words, and those words.
_CHOICES = {
    name: get_args(kind)
    for name, annotation in RecordedFlow.__annotations__.items()
    for kind in (annotation, *get_args(annotation))
    if get_origin(kind) is Literal
}
_TEXT = (*_LABELS, *_CHOICES, "links")
# No report needs the ids, which would take the most memory.
READ_COLUMNS = RecordedFlow._fields[1:]


class RowFormat:
    """Writes flows as JSON Lines if the file's name says so, or else as CSV."""

    def __init__(self, path: Path) -> None:
        self._delimiter = delimiter_for(path)
        self.header = self._delimiter.join(RecordedFlow._fields) + "\n" if self._delimiter else ""

    def line(self, flow: RecordedFlow) -> str:
        links = " ".join(f"{quote(name, safe=':')}={bps}" for name, bps in flow.links)
        row: dict[str, Any] = flow._asdict() | {"links": links or None}
        row |= {name: readable_label(row[name]) for name in _LABELS if row[name]}
        if self._delimiter is None:
            row |= {name: round(row[name], 9) for name in _TIMES if row[name] is not None}
            return json.dumps({key: cell for key, cell in row.items() if cell is not None}) + "\n"
        row |= {name: f"{row[name]:.6f}" for name in _TIMES if row[name] is not None}
        row |= {name: spreadsheet_safe(row[name]) for name in (*_LABELS, "links") if row[name]}
        line = io.StringIO()
        csv.writer(line, delimiter=self._delimiter, lineterminator="\n").writerow(row.values())
        return line.getvalue()


def read_rows(
    path: Path, on_cut: Callable[[Path], None] = lambda path: None, block_bytes: int = BLOCK_BYTES
) -> Iterator[Rows]:
    """Reads a recording of any release and any length, one block at a time.

    A crash or a full disk can cut the last line short. It is skipped, and `on_cut` is called.
    """
    with textfile.open_bytes(path) as file:
        unpacked = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        # This accepts any line ends. Bytes that are not UTF-8 are kept, and refused later.
        text = io.TextIOWrapper(unpacked, "utf-8-sig", "surrogateescape")
        first = text.readline(LONGEST_LINE_BYTES)
        header = first if first.endswith("\n") and not first.startswith("{") else ""
        line, block = (2, "") if header else (1, first)
        while block := block + text.read(block_bytes) + text.readline(LONGEST_LINE_BYTES):
            whole = block[: block.rfind("\n") + 1]
            after = line + whole.count("\n")
            if whole != block:
                if text.read(1):
                    raise error_at(path, after, "this is too long for a row of a recording")
                on_cut(path)
            if len(cells := _cells(path, header, whole, line)):
                yield _checked(path, cells, is_csv=bool(header))
            line, block = after, ""


def _cells(path: Path, header: str, block: str, line: int) -> Any:
    """The block's rows as they were written, with their line numbers as the index."""
    import pandas as pd

    if not header:
        objects, decode = {}, msgspec.json.Decoder(dict[str, str | float | None]).decode
        for number, text in enumerate(block.split("\n"), line):
            try:
                objects[number] = decode(text) if text.strip() else {}
            except ValueError as error:
                raise error_at(path, number, f"this is no row of a recording: {error}") from None
        return pd.DataFrame(list(objects.values()), list(objects)).dropna(how="all")
    delimiter = max(",\t;", key=header.count)
    headings = re.sub(r"\b[ -]\b", "_", header.lower()).replace(" ", "")
    # Files that were joined end to end repeat the header.
    rows = block.replace("\ufeff", "").replace(header, "\n")
    try:
        cells = pd.read_csv(
            io.BytesIO((headings + rows).encode(errors="surrogateescape")),
            sep=delimiter,
            skipinitialspace=True,
            decimal="," if delimiter == ";" else ".",
            usecols=READ_COLUMNS.__contains__,
            index_col=False,
            dtype=dict.fromkeys(_TEXT, "category"),
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            low_memory=False,
        )
    except ValueError as error:
        raise error_at(path, line, f"the rows from here on are not CSV in UTF-8: {error}") from None
    if missing := [name for name in _REQUIRED if name not in cells]:
        raise InputError(
            f"{path} has no `{missing[0]}` in its first line, so it is no recording: "
            "remove any lines above the headings, or make one with --record"
        )
    return cells.set_axis(cells.index + line).dropna(how="all")


def _checked(path: Path, cells: Any, *, is_csv: bool) -> Rows:
    """Gives each column its type and its default. The first bad cell is refused with its line."""
    import pandas as pd

    def numbers(name: str, column: Any) -> Any:
        values = pd.to_numeric(column, errors="coerce").astype(np.float64)
        least = 1e-6 if name in _ABOVE_ZERO else 0
        wrong = ~values.between(least, LARGEST_NUMBER) & (column.notna() | (name in required))
        if wrong.any():
            cell = quoted("".join(map(str, column[wrong][:1].dropna())).removesuffix(".0"))
            cause = f"{name}: {cell} is not a number {'above 0' if least else 'from 0 up'}"
            raise error_at(path, wrong.idxmax(), f"{cause}: mend or remove the row")
        default = 0 if name == "start" else RecordedFlow._field_defaults.get(name)
        return values if default is None else values.fillna(default)

    def words(name: str, column: Any) -> Any:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        parsed = []
        for code, cell in enumerate(distinct.tolist()):
            try:
                text = "" if pd.isna(cell) else str(cell).strip()
                parsed.append(_parse_text(name, spreadsheet_plain(text) if is_csv else text))
            except InputError as error:
                raise error_at(path, column.index[codes == code][0], f"{name}: {error}") from None
        merged, categories = pd.factorize(np.array(parsed, dtype=object))
        return pd.Categorical.from_codes(merged[codes], categories)

    required = (*_REQUIRED, "start") if "start" in cells else _REQUIRED
    cells = cells.reindex(columns=READ_COLUMNS)
    return pd.DataFrame({n: (words if n in _TEXT else numbers)(n, cells[n]) for n in READ_COLUMNS})


def _parse_text(name: str, cell: str) -> str:
    if not cell and name in _REQUIRED:
        raise InputError("it is empty: mend or remove the row")
    if not cell:
        return RecordedFlow._field_defaults.get(name) or ""
    if name in _CHOICES and (cell := cell.lower()) not in _CHOICES[name]:
        raise InputError(f"{quoted(cell)} is unknown: {suggestion(cell, _CHOICES[name])}")
    if name == "links":
        parse_links(cell)
    return cell


@lru_cache(maxsize=10_000)
def parse_links(cell: str) -> Links:
    links = [link.rpartition("=") for link in cell.split()]
    if not all(name and bps.isdecimal() and int(bps[:18]) for name, _, bps in links):
        raise InputError(f"{quoted(cell)} is not a list of links, such as leaf1:5=1000000000")
    return tuple((unquote(name), int(bps[:18])) for name, _, bps in links)
