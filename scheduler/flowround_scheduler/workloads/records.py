"""The cells of a CSV or JSON Lines file, by column, however a program or a spreadsheet saved it."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import error_at, quoted, spreadsheet_plain

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 50
_UNIT_SUFFIX = re.compile(
    r"(?P<name>.*?)(?:\s*[(\[](?:in )?(?P<bracketed>[^)\]]+)[)\]]"
    r"|[ _/-](?:in[ _])?(?P<bare>[kmgt]i?b|b|bytes?|bits?|[mun\u00b5]?s|sec|seconds|min|rounds?))",
    re.IGNORECASE,
)
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]]+|(?:#|//)[^\n]*)*")


@dataclass(frozen=True)
class Heading:
    """A heading names a column, and may add its unit, as in `Size (MB)`."""

    column: str
    unit: str
    is_alias: bool


@dataclass(frozen=True)
class Layout:
    """The columns of a kind of file: each with the other names that people give it."""

    names: Mapping[str, Sequence[str]]
    example: str
    max_rows: int

    def read_heading(self, text: str) -> Heading | None:
        """What a heading means, or None if it names no column of this layout."""
        text = text.strip()
        suffix = _UNIT_SUFFIX.fullmatch(text) if len(text) < 100 else None
        readings = [(suffix["name"], suffix["bracketed"] or suffix["bare"])] if suffix else []
        for name, unit in (*readings, (text, "")):
            for column, others in self.names.items():
                if _letters(name) in (column, *others):
                    return Heading(column, unit.strip(), _letters(name) != column)
        return None

    def match(self, texts: Sequence[str]) -> dict[Heading, int]:
        """Where each column is. A column's own name wins over its other names."""
        known, unknown = [], []
        for place, text in enumerate(texts):
            if heading := self.read_heading(text):
                known.append(((heading.is_alias, bool(heading.unit)), place, heading))
            else:
                unknown.append(text)
        chosen: dict[str, tuple[tuple[bool, bool], int, Heading]] = {}
        for rank, place, heading in sorted(known):
            best_rank, best, _ = chosen.setdefault(heading.column, (rank, place, heading))
            if best != place and best_rank == rank:
                raise InputError(
                    f"{quoted(texts[best])} and {quoted(texts[place])} both give "
                    f"`{heading.column}`: keep one"
                )
        _refuse_misspelt(unknown, [column for column in self.names if column not in chosen])
        return {heading: place for _, place, heading in chosen.values()}


def _refuse_misspelt(unknown: list[str], absent: list[str]) -> None:
    """Other columns are ignored, so a misspelt optional one would be dropped unseen."""
    # Too many words are one letter away from a name as short as `id`.
    names = [name for name in absent if len(name) > 3]
    for text in unknown:
        word = _letters(text)[:100]
        begun = [name for name in names if word.startswith(name)]
        if nearest := begun or get_close_matches(word, names, n=1, cutoff=0.8):
            raise InputError(
                f"the column {quoted(text)} is unknown: did you mean {quoted(nearest[0])}? "
                "If not, give it a name further from that one"
            )


@dataclass
class Records:
    """`cells[column][row]` is text, and empty where the file gives nothing."""

    path: Path | str
    header_line: int
    delimiter: str | None = None
    lines: list[int] = field(default_factory=list)
    cells: dict[str, list[str]] = field(default_factory=dict)
    headings: dict[str, Heading] = field(default_factory=dict)

    def label(self, cell: str) -> str:
        return spreadsheet_plain(cell) if self.delimiter else cell


def read_records(path: Path | str, text: str, layout: Layout) -> Records:
    if text.count("\n") > layout.max_rows + _LINES_ABOVE_HEADER:
        raise _too_many(path, layout)
    start = _skip_between_objects(text, 0)
    is_json = text.startswith("{", start) or (start == len(text) and "[" in text)
    records = (_read_json if is_json else _read_csv)(path, text, layout)
    if len(records.lines) > layout.max_rows:
        raise _too_many(path, layout)
    return records


def _read_csv(path: Path | str, text: str, layout: Layout) -> Records:
    file = io.StringIO(text)
    top = list(islice(file, _LINES_ABOVE_HEADER))
    above, delimiter = _find_header(path, top, layout)
    file.seek(sum(map(len, top[:above])))
    rows = _rows(path, file, delimiter, above)
    line, header = next(rows)
    try:
        found = layout.match(header)
    except InputError as error:
        raise error_at(path, line, error) from None
    records = Records(path, line, delimiter)
    records.headings = {heading.column: heading for heading in found}
    places = {heading.column: place for heading, place in found.items()}
    records.cells = {column: [] for column in places}
    appends = [(records.cells[column].append, place) for column, place in places.items()]
    for line, row in rows:
        if row == header or _is_filler(row, len(header)):
            continue
        if len(row) != len(header):
            row = _fitted(path, line, row, header, places)
        records.lines.append(line)
        for append, place in appends:
            append(row[place])
    return records


def _find_header(path: Path | str, top: list[str], layout: Layout) -> tuple[int, str]:
    """The line and the delimiter that show the most known columns. Titles may stand above."""

    def known(place: int, delimiter: str) -> tuple[int, bool]:
        cells = next(csv.reader([top[place][:20_000]], delimiter=delimiter, skipinitialspace=True))
        columns = {heading.column for heading in map(layout.read_heading, cells) if heading}
        is_prose = delimiter == " " and 2 * len(columns) <= len(cells)
        return 0 if is_prose else len(columns), not top[place].startswith("#")

    choices = [(place, delimiter) for place in range(len(top)) for delimiter in _DELIMITERS]
    best = max(choices, key=lambda choice: known(*choice), default=None)
    if best is None or known(*best)[0] < 2:
        raise error_at(path, 1, f"there is no header: start the file with `{layout.example}`")
    return best


def _rows(
    path: Path | str, file: io.StringIO, delimiter: str, above: int
) -> Iterator[tuple[int, list[str]]]:
    lines = map(str.strip, file) if delimiter == " " else file
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = above + 1
    try:
        for row in reader:
            following = above + reader.line_num + 1
            # A note may span lines, but a quote that swallows whole rows was never closed.
            if following > line + 1 and any(_holds_rows(cell, delimiter) for cell in row):
                raise csv.Error
            yield line, row
            line = following
    except csv.Error:
        raise error_at(
            path, line, "a quote is not closed, or a cell is too long: mend it"
        ) from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(line.count(delimiter) >= 2 for line in cell.split("\n")[1:])


def _is_filler(row: list[str], width: int) -> bool:
    first = row[0].strip() if row else ""
    if first.startswith("#"):
        return len(row) != width or first[1:2] in ("", " ") or not "".join(row[1:]).strip()
    return not first.strip("-=:") and not "".join(row).strip(" \t\u00a0-=:")


def _fitted(
    path: Path | str, line: int, row: list[str], header: list[str], places: dict[str, int]
) -> list[str]:
    """A row as wide as the header. Only a deadline or an unused column may be left off its end."""
    lost = [
        column
        for column, place in places.items()
        if place >= len(row) and column not in ("deadline", "group")
    ]
    if lost:
        raise error_at(path, line, f"the row ends before its `{lost[0]}`: complete or remove it")
    if "".join(row[len(header) :]).strip():
        raise error_at(
            path,
            line,
            f"the row has {len(row)} cells and the header {len(header)}: "
            "put quotes round a value that holds the delimiter",
        )
    return row + [""] * (len(header) - len(row))


def _read_json(path: Path | str, text: str, layout: Layout) -> Records:
    records = Records(path, 1)
    places_of: dict[tuple[str, ...], dict[str, int]] = {}
    for line, pairs in _objects(path, text):
        keys = tuple(key for key, _ in pairs)
        try:
            if keys not in places_of:
                places_of[keys] = _add_columns(records, layout.match(keys))
            places = places_of[keys]
            for column, cells in records.cells.items():
                cells.append(_cell(*pairs[places[column]]) if column in places else "")
        except InputError as error:
            raise error_at(path, line, error) from None
        records.lines.append(line)
    records.header_line = records.lines[0] if records.lines else 1
    return records


def _objects(path: Path | str, text: str) -> Iterator[tuple[int, tuple[tuple[str, object], ...]]]:
    """Each object with its line: one a line, or spread over lines, or in one array."""
    decode = json.JSONDecoder(
        object_pairs_hook=tuple, parse_float=str, parse_int=str, parse_constant=str
    ).raw_decode
    line, counted, end = 1, 0, 0
    while (start := _skip_between_objects(text, end)) < len(text):
        line += text.count("\n", counted, start)
        counted = start
        try:
            pairs, end = decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise error_at(path, line, f"this is not valid JSON ({cause}): mend it") from None
        if not isinstance(pairs, tuple):
            raise error_at(path, line, "this is not a JSON object: write each row as {...}")
        yield line, pairs


def _add_columns(records: Records, found: dict[Heading, int]) -> dict[str, int]:
    for heading in found:
        column = heading.column
        if records.headings.setdefault(column, heading).unit != heading.unit:
            raise InputError(f"`{column}` is in another unit than in earlier rows: use one key")
        if column not in records.cells:
            records.cells[column] = [""] * len(records.lines)
    return {heading.column: place for heading, place in found.items()}


def _cell(key: str, value: object) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    raise InputError(f"{quoted(key)} must be a number or a string")


def _skip_between_objects(text: str, start: int) -> int:
    gap = _BETWEEN_OBJECTS.match(text, start)
    return gap.end() if gap else start


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _too_many(path: Path | str, layout: Layout) -> InputError:
    return InputError(f"{path} is past the limit of {layout.max_rows:,} rows: split it")
