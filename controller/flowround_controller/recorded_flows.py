"""The format of a recording: a flow file whose further columns say what happened to each flow.

Each row stands alone, with the capacities of its ports, so a file can be rotated or cut anywhere
and needs no fabric file beside it. Earlier releases wrote fewer columns.
"""

import csv
import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args
from urllib.parse import quote, unquote

import msgspec
import numpy as np

from flowround.addresses import cause_of
from flowround.errors import InputError
from flowround.printable import quoted
from flowround_controller.engine.effects import Known, Outcome
from flowround_scheduler.textfile import (
    MAX_LABEL_LENGTH,
    clean_label,
    error_at,
    spreadsheet_plain,
    spreadsheet_safe,
    suggestion,
)

Protocol = Literal["tcp", "udp"]
Means = Literal["rate", "class", "guess", "none", "protected"]
Treated = Literal["scheduled", "plain", "watched", "mixed"]
Counted = Literal["whole", "partial"]
Timed = Literal["measured", "estimated"]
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
_WORDS = {
    "protocol": Protocol,
    "outcome": Outcome,
    "known": Known,
    "means": Means,
    "treated": Treated,
    "began_as": Treated,
    "counted": Counted,
    "timed": Timed,
}
_TEXT = (*_LABELS, *_WORDS, "links")


class RecordedFlow(NamedTuple):
    """One row. Times are in seconds. What an earlier release did not record is None.

    Attributes:
        means: How scheduling steers such a flow, whether or not it did: by its `rate`, or by a
            priority class that follows a `guess`. An earlier agent's flows had only a `class`.
        treated: `plain` is a flow that was not steered while others were. A `mixed` one spans a
            change between scheduling and watching. It `began_as` one of the others, and met the
            change `changed_after` this long.
        period: The period of a trial in which it began.
        counted: `partial` if it may have sent more than `size`.
        timed: `estimated` if nobody saw its last byte arrive.
        ingress_bps: The capacity of the port by which it entered, and `egress_bps` of that by which
            it left. `links` has the name and the capacity of each link between them.
        carried: The payload that all hosts had sent since the controller's start, when it ended.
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
    protocol: Protocol = "tcp"
    response: float | None = None
    outcome: Outcome = "finished"
    known: Known | None = None
    means: Means | None = None
    treated: Treated | None = None
    period: int | None = None
    counted: Counted = "whole"
    timed: Timed = "measured"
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


class RowFormat:
    """Writes flows as JSON Lines if the file's name says so, or else as CSV."""

    def __init__(self, path: Path) -> None:
        self._is_json = path.suffix.lower() in (".jsonl", ".ndjson", ".json")
        self._delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        self.header = "" if self._is_json else self._delimiter.join(RecordedFlow._fields) + "\n"

    def line(self, flow: RecordedFlow) -> str:
        links = " ".join(f"{quote(name, safe=':')}={bps}" for name, bps in flow.links)
        row: dict[str, Any] = flow._asdict() | {"links": links or None}
        row |= {name: _readable(row[name]) for name in _LABELS if row[name]}
        if self._is_json:
            row |= {name: round(row[name], 9) for name in _TIMES if row[name] is not None}
            return json.dumps({key: cell for key, cell in row.items() if cell is not None}) + "\n"
        row |= {name: f"{row[name]:.6f}" for name in _TIMES if row[name] is not None}
        row |= {name: spreadsheet_safe(row[name]) for name in (*_LABELS, "links") if row[name]}
        line = io.StringIO()
        csv.writer(line, delimiter=self._delimiter, lineterminator="\n").writerow(row.values())
        return line.getvalue()


def read_rows(
    path: Path | str,
    on_cut: Callable[[Path], None] = lambda path: None,
    *,
    with_ids: bool = False,
    block_bytes: int = BLOCK_BYTES,
) -> Iterator[Rows]:
    """Reads a recording of any release and any length, one block at a time.

    A last line with no end was cut by a crash or a full disk. It is left out, and `on_cut` is told.
    """
    names = RecordedFlow._fields[0 if with_ids else 1 :]
    try:
        with ExitStack() as stack:
            file: Any = sys.stdin.buffer
            if str(path) != "-":
                file = stack.enter_context(Path(path).open("rb"))
            if file.peek(2).startswith(b"\x1f\x8b"):
                file = gzip.GzipFile(fileobj=file)
            # This takes any line ends. Bytes that are not UTF-8 stay, and are refused later.
            text = io.TextIOWrapper(file, "utf-8-sig", "surrogateescape")
            first = text.readline(LONGEST_LINE_BYTES)
            header = first if first.endswith("\n") and not first.startswith("{") else ""
            line, block = (2, "") if header else (1, first)
            while block := block + text.read(block_bytes) + text.readline(LONGEST_LINE_BYTES):
                whole = block[: block.rfind("\n") + 1]
                after = line + whole.count("\n")
                if whole != block and text.read(1):
                    raise error_at(path, after, "this is too long for a row of a recording")
                if whole != block:
                    on_cut(Path(path))
                if len(cells := _cells(path, header, whole, line, names)):
                    yield _checked(path, cells, names, is_csv=bool(header))
                line, block = after, ""
    except (OSError, EOFError, zlib.error) as error:
        cause = cause_of(error) if isinstance(error, OSError) else error
        raise InputError(f"{path} cannot be read: {cause}") from None


def _cells(path: Path | str, header: str, block: str, line: int, names: tuple[str, ...]) -> Any:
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
            usecols=names.__contains__,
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


def _checked(path: Path | str, cells: Any, names: tuple[str, ...], *, is_csv: bool) -> Rows:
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
    cells = cells.reindex(columns=names)
    return pd.DataFrame({n: (words if n in _TEXT else numbers)(n, cells[n]) for n in names})


def _parse_text(name: str, cell: str) -> str:
    if not cell and name in _REQUIRED:
        raise InputError("it is empty: mend or remove the row")
    if not cell:
        return RecordedFlow._field_defaults.get(name) or ""
    if name in _WORDS and (cell := cell.lower()) not in get_args(_WORDS[name]):
        raise InputError(f"{quoted(cell)} is unknown: {suggestion(cell, get_args(_WORDS[name]))}")
    if name == "links":
        parse_links(cell)
    return cell


@lru_cache(maxsize=10_000)
def parse_links(cell: str) -> Links:
    links = [link.rpartition("=") for link in cell.split()]
    if not all(name and bps.isdecimal() and int(bps[:18]) for name, _, bps in links):
        raise InputError(f"{quoted(cell)} is not a list of links, such as leaf1:5=1000000000")
    return tuple((unquote(name), int(bps[:18])) for name, _, bps in links)


def _readable(label: str) -> str:
    """A label that the reader would refuse is escaped, so that one row cannot spoil a recording."""
    try:
        return clean_label(label)
    except InputError:
        return label.encode("unicode_escape").decode()[:MAX_LABEL_LENGTH]
