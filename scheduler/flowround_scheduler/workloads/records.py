"""The cells of a CSV or JSON Lines file, by column, however a program or a spreadsheet saved it."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice, product
from pathlib import Path
from typing import TypeVar

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import BoolArray
from flowround_scheduler.textfile import clean_label, error_at, quoted, spreadsheet_plain
from flowround_scheduler.workloads.headings import OWN_NAME, Heading, Layout, listed
from flowround_scheduler.workloads.table import MAX_FLOWS

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 50
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]]+|(?:#|//)[^\n]*)*")
# A row may end before these.
_OPTIONAL = ("deadline", "group", "weight")
_SAMPLE_ROWS = 200

T = TypeVar("T")
Row = tuple[int, list[str]]


@dataclass
class Records:
    """`cells[column][row]` is text, and empty where the file gives nothing.

    `header` holds every heading of the file, read or not. A column that the file lacks is read as
    if all its cells were empty.
    """

    path: Path | str
    header_line: int
    delimiter: str | None = None
    lines: list[int] = field(default_factory=list)
    cells: dict[str, list[str]] = field(default_factory=dict)
    headings: dict[str, Heading] = field(default_factory=dict)
    header: dict[str, bool] = field(default_factory=dict)
    # Sentences on what the reader assumed or left out.
    notes: list[str] = field(default_factory=list)
    # What `lines` counts.
    row_name: str = "line"

    def put(self, column: str, cells: list[str], unit: str = "") -> None:
        """Sets a column that does not come from under a heading of the file."""
        self.cells[column], self.headings[column] = cells, Heading(column, column, unit, OWN_NAME)

    @property
    def unread(self) -> list[str]:
        return [text for text, is_read in self.header.items() if not is_read]

    def unit(self, column: str) -> str:
        return self.headings[column].unit if column in self.cells else ""

    def label(self, cell: str) -> str:
        label = clean_label(cell)
        return spreadsheet_plain(label) if self.delimiter else label

    def leave_out(self, column: str) -> None:
        del self.cells[column]
        self.header[self.headings.pop(column).text] = False

    def only(self, rows: Sequence[int]) -> "Records":
        cells = {name: [column[row] for row in rows] for name, column in self.cells.items()}
        return replace(self, lines=[self.lines[row] for row in rows], cells=cells)

    def convert(self, column: str, parse: Callable[[str], T]) -> list[T]:
        """Parses each distinct cell once. An error names the line, the heading and the unit."""
        if (cells := self.cells.get(column)) is None:
            return [parse("")] * len(self.lines)
        values: dict[str, T] = {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = parse(cell)
            except InputError as error:
                heading = self.headings[column]
                name = column if heading.text.lower() == column else quoted(heading.text)
                unit = f" in {quoted(heading.unit)}" if heading.unit not in heading.text else ""
                raise self.error(cells.index(cell), f"{name}{unit}: {error}") from None
        return list(map(values.__getitem__, cells))

    def error(self, row: int, sentence: str) -> InputError:
        return InputError(f"{self.path}, {self.row_name} {self.lines[row]}: {sentence}")

    def refuse(self, is_wrong: BoolArray, sentence: str) -> None:
        """Raises an error at the first row that is wrong, if there is one."""
        if is_wrong.any():
            raise self.error(int(is_wrong.argmax()), sentence)


def read_records(path: Path | str, text: str, layout: Layout) -> Records:
    check_row_count(path, text.count("\n") - _LINES_ABOVE_HEADER, layout.max_rows)
    records = (_read_json if _is_json(text) else _read_csv)(path, text, layout)
    check_row_count(path, len(records.lines), layout.max_rows)
    for column, heading in (layout.chosen or {}).items():
        if heading.text and column not in records.cells and records.lines:
            found = listed(list(records.header))
            sentence = f"there is no heading {quoted(heading.text)} for `{column}`, only {found}"
            raise error_at(path, records.header_line, sentence)
    return records


def check_row_count(path: Path | str, count: int, most: int = MAX_FLOWS, of: str = "rows") -> None:
    if count > most:
        raise InputError(f"{path} is past the limit of {most:,} {of}: split it")


def sample_columns(path: Path | str, text: str, layout: Layout) -> dict[str, list[str]]:
    """The first cells under every heading, known or not. `read_records` reports any fault."""
    sample: dict[str, list[str]] = {}
    with suppress(InputError):
        if _is_json(text):
            for _, pairs in islice(_objects(path, text), _SAMPLE_ROWS):
                for key, value in pairs:
                    sample.setdefault(key, []).append(value if isinstance(value, str) else "")
            return sample
        _, (_, header), rows = _named_header(path, text[:1_000_000], layout)
        sample = {heading.strip(): [] for heading in header}
        for _, row in islice(rows, _SAMPLE_ROWS):
            if row and row[0].startswith(layout.footer):
                break
            if len(row) >= len(header) and row != header and not _is_filler(row, len(header)):
                for heading, cell in zip(header, row, strict=False):
                    sample[heading.strip()].append(cell)
    return sample


def has_header(text: str, layout: Layout) -> bool:
    """Whether the file names its columns. A title that mentions some is not as wide as the rows."""
    top = _top_lines(text)
    if _is_json(text) or not (found := _find_header(top, layout)):
        return _is_json(text)
    above, delimiter = found
    return not _widths_differ([top[above].lstrip("#"), *top[above + 1 :]], delimiter)


def bare_rows(path: Path | str, text: str) -> tuple[str, Iterator[Row]]:
    """The delimiter, judged by the rows alone, and the rows that hold something."""
    # Titles stand first, so the later lines are the ones to judge by.
    lines = [line for line in _top_lines(text) if re.match(r"[^#]*[0-9]", line)]
    lines = [line.partition("#")[0].strip() for line in lines[len(lines) // 2 :]]
    delimiter = next((mark for mark in ";|\t" if all(mark in line for line in lines)), None)
    if delimiter is None:
        # In `1,000 0.5` and `1000 0,5` the comma is part of a number.
        spaced = r'^[^\s"]*[^\s",][ \t]+[0-9.][0-9.,]*$'
        by_comma = all("," in line and not re.match(spaced, line) for line in lines)
        delimiter = "," if by_comma else " "
    rows = _rows(path, text.replace("\t", " ") if delimiter == " " else text, delimiter)
    return delimiter, ((line, row) for line, row in rows if not _is_filler(row, 0))


def _is_json(text: str) -> bool:
    start = _skip_between_objects(text, 0)
    return text.startswith("{", start) or (start == len(text) and "[" in text)


def _top_lines(text: str) -> list[str]:
    return list(islice(io.StringIO(text[:1_000_000]), _LINES_ABOVE_HEADER))


def _read_csv(path: Path | str, text: str, layout: Layout) -> Records:
    split = _counted_header if layout.is_by_place else _named_header
    delimiter, (line, header), rows = split(path, text, layout)
    records = Records(path, line, delimiter)
    places = _take_header(records, line, header, layout)
    columns = [(records.cells[column], place) for column, place in places.items()]
    in_footer = False
    for line, row in rows:
        is_plain = len(row) == len(header) and row[0][:1].isalnum() and row != header
        if in_footer or not is_plain or row[0].startswith(layout.footer):
            if row[: len(header)] == header or row[1:] == header:
                # Files joined end to end repeat the header, and a recording may add columns.
                in_footer = False
                if row[1:] != header and "".join(row[len(header) :]).strip():
                    header, places = row, _take_header(records, line, row, layout)
                    columns = [(records.cells[column], place) for column, place in places.items()]
                continue
            in_footer = in_footer or (bool(row) and row[0].startswith(layout.footer))
            if in_footer or _is_filler(row, len(header)):
                continue
        records.lines.append(line)
        if len(row) != len(header):
            row = _fitted(records, row, len(header), places)
        for cells, place in columns:
            cells.append(row[place])
    return records


def _named_header(path: Path | str, text: str, layout: Layout) -> tuple[str, Row, Iterator[Row]]:
    top = _top_lines(text)
    found = _find_header(top, layout)
    if found is None:
        raise _no_header(path, text, layout)
    above, delimiter = found
    rows = _rows(path, text, delimiter, above)
    line, header = next(rows)
    # Zeek starts its header with `#fields`, and NumPy with `#`. Neither heads a column.
    if header[0] == "#fields" or (header[0] == "#" and _widths_differ(top[above:], delimiter)):
        del header[0]
    return delimiter, (line, header), rows


def _counted_header(path: Path | str, text: str, _: Layout) -> tuple[str, Row, Iterator[Row]]:
    """Headings 1, 2, 3... The rows start at the first that holds a number and more."""
    delimiter, rows = bare_rows(path, text)
    for line, row in rows:
        if len(row) > 1 and any(re.match(r"\s*[0-9]", cell) for cell in row):
            header = [str(place + 1) for place in range(len(row))]
            # A space keeps a row that reads 1,2,3 from passing for the header.
            return delimiter, (line, [f"{text} " for text in header]), chain([(line, row)], rows)
    raise InputError(f"{path} holds no row with a number in it")


def _find_header(top: list[str], layout: Layout) -> tuple[int, str] | None:
    """The first line with data below it and three known columns, or else the line with most.

    Titles may stand above. A later header must not win, or the rows before it would be lost.
    """
    best, most = None, (1, True)
    for place, delimiter in product(range(len(top)), _DELIMITERS):
        if delimiter not in top[place]:
            continue
        cells, is_comment = _split(top[place], delimiter), top[place].startswith("#")
        known = len({heading.column for heading in map(layout.read_heading, cells) if heading})
        if known >= 3 and not is_comment:
            below = _row_below(top[place:], delimiter)
            if len(below) == len(cells) and re.search("[0-9]", "".join(below)):
                return place, delimiter
        is_prose = delimiter == " " and 2 * known <= len(cells)
        if not is_prose and (known, not is_comment) > most:
            best, most = (place, delimiter), (known, not is_comment)
    return best


def _row_below(lines: list[str], delimiter: str) -> list[str]:
    rows = (_split(line, delimiter) for line in lines[1:])
    return next((row for row in rows if not _is_filler(row, 0)), [])


def _widths_differ(lines: list[str], delimiter: str) -> bool:
    return len(_row_below(lines, delimiter)) != len(_split(lines[0], delimiter))


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:20_000].strip() if delimiter == " " else line[:20_000]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _no_header(path: Path | str, text: str, layout: Layout) -> InputError:
    _, rows = bare_rows(path, text[:100_000])
    line, cells = max(islice(rows, 10), key=lambda row: min(len(row[1]), 3), default=(1, []))
    found = f"this line has {listed(cells)}, and " if cells else ""
    cure = "name the columns so"
    if layout.chosen is not None:
        cure += ", or say which is which, by heading or by place: --columns src=1,dst=2,size=5"
    sentence = f"there is no header: {found}a header is like `{layout.example}`: {cure}"
    return error_at(path, line, sentence)


def _rows(path: Path | str, text: str, delimiter: str, above: int = 0) -> Iterator[Row]:
    file = islice(io.StringIO(text), above, None)
    lines = map(str.strip, file) if delimiter == " " else file
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = above + 1
    try:
        for row in reader:
            following = above + reader.line_num + 1
            # A note may span lines, but a quote that swallows whole rows was never closed.
            if following > line + 1:
                spanned = (part for cell in row for part in cell.split("\n")[1:])
                if any(part.count(delimiter) >= 2 for part in spanned):
                    raise csv.Error
            yield line, row
            line = following
    except csv.Error:
        sentence = "a quote is not closed, or a cell is too long: mend it"
        raise error_at(path, line, sentence) from None


def _is_filler(row: list[str], width: int) -> bool:
    """Whether a row is blank, a rule or a comment. A full row may start with an id such as `#3`."""
    first = row[0].strip() if row else ""
    if first.startswith("#"):
        return len(row) != width or first[1:2] in ("", " ") or not "".join(row[1:]).strip()
    return not first.strip("-=:") and not "".join(row).strip(" \t\u00a0-=:")


def _fitted(records: Records, row: list[str], width: int, places: dict[str, int]) -> list[str]:
    """The newest row, made as wide as the header."""
    lost = [name for name, place in places.items() if place >= len(row) and name not in _OPTIONAL]
    if lost:
        raise records.error(-1, f"the row ends before its `{lost[0]}`: complete or remove it")
    if "".join(row[width:]).strip():
        cure = "put quotes round a value that holds the delimiter"
        raise records.error(-1, f"the row has {len(row)} cells and the header {width}: {cure}")
    return row + [""] * (width - len(row))


def _take_header(records: Records, line: int, texts: list[str], layout: Layout) -> dict[str, int]:
    """Adds the columns that are new, and returns each column's place among these headings."""
    try:
        found = layout.match(texts)
    except InputError as error:
        raise error_at(records.path, line, error) from None
    for place, text in enumerate(map(str.strip, texts)):
        if text:
            records.header[text] = records.header.get(text) or place in found.values()
    for heading in found:
        column = heading.column
        if records.headings.setdefault(column, heading).unit != heading.unit:
            sentence = f"`{column}` is in another unit than in earlier rows: use one heading"
            raise error_at(records.path, line, sentence)
        if column not in records.cells:
            records.cells[column] = [""] * len(records.lines)
    return {heading.column: place for heading, place in found.items()}


def _read_json(path: Path | str, text: str, layout: Layout) -> Records:
    records = Records(path, 1)
    places_of: dict[tuple[str, ...], dict[str, int]] = {}
    for line, pairs in _objects(path, text):
        keys = tuple([key for key, _ in pairs])
        if keys not in places_of:
            places_of[keys] = _take_header(records, line, list(keys), layout)
        places = places_of[keys]
        for column, cells in records.cells.items():
            key, value = pairs[places[column]] if column in places else (column, None)
            if value is not None and not isinstance(value, str):
                raise error_at(path, line, f"{quoted(key)} must be a number or a string")
            cells.append(value or "")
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


def _skip_between_objects(text: str, start: int) -> int:
    gap = _BETWEEN_OBJECTS.match(text, start)
    return gap.end() if gap else start
