"""Reads the points of a size distribution, from a table with a header or from bare rows."""

import re
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

from flowround.units import MAX_SIZE_BYTES, DecimalMark, exact_size, parse_number
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import error_at, read_text
from flowround_scheduler.workloads.headings import Layout, letters, listed, split_unit
from flowround_scheduler.workloads.quantities import Quantities, size_unit
from flowround_scheduler.workloads.records import Records, Row, bare_rows, has_header, read_records

PACKET_BYTES = 1460
_MAX_FILE_BYTES = 4 * 10**6
# Homa's W5 falls back by up to 1.1% in places, where two interpolations meet.
_HOMA_DIP = 0.02
_PACKETS = ("packets", "packet", "pkts", "pkt", "mss", "segments")
_BARE_UNIT = re.compile(r"(?:[kmgt]i?b|(?:kilo|mega|giga|[kmg])?(?:byte|bit)s?|[kmgb]|%)", re.I)

_COLUMNS = Layout(
    {"size": "flowsize messagesize msgsize", "cdf": "", "weight": ""},
    example="size,cdf",
    max_rows=1_000_000,
    fallbacks={
        "size": f"sizes sizepackets sizepkts bytes kb mb kib mib {' '.join(_PACKETS)} "
        "length value x",
        "cdf": "cumulative cumulativeprobability cumulativeshare cumulativefraction "
        "cumulativepercent cumulativepercentage cumprob cum ecdf percentile quantile share "
        "fraction percent percentage probability prob p y",
        "weight": "pdf pmf count frequency flows",
    },
    guarded=(),
)

# The sizes, the share of flows up to each, and whether the CDF is flat between them.
Points = tuple[tuple[float, ...], tuple[float, ...], bool]


def read_points(path: Path) -> Points:
    text = re.sub(r"(?<=[0-9%])[ \t]*#.*", "", read_text(path, limit_bytes=_MAX_FILE_BYTES))
    if has_header(text, _COLUMNS):
        records, above = read_records(path, text, _COLUMNS), None
    else:
        records, above = _read_bare_rows(path, text)
    if not records.lines:
        raise InputError(f"{path} holds no distribution: write a size and a share on each line")
    if "size" not in records.cells or not records.cells.keys() & {"cdf", "weight"}:
        found = listed(list(records.header))
        sentence = f"the columns `size` and `cdf` are needed, and it has {found}: mend the header"
        raise error_at(path, records.header_line, sentence)
    mark = Quantities(records, ("size", "cdf", "weight")).mark
    sizes = _read_sizes(records, mark)
    if not 0 < max(sizes) <= MAX_SIZE_BYTES / 10**4:
        raise records.error(-1, "the greatest size must be above 0 and at most 10^14 bytes")
    if "cdf" not in records.cells:
        return _from_weights(records, sizes, mark)
    shares = _read_shares(records, mark)
    order = sorted(range(len(sizes)), key=lambda row: (sizes[row], shares[row]))
    highest, whole = list(accumulate((shares[row] for row in order), max)), max(shares)
    for row, reached in zip(order, highest, strict=True):
        if shares[row] < reached - (_HOMA_DIP if above else 0) * whole:
            raise records.error(row, "cumulative shares must not fall as sizes grow: mend the row")
    sizes, fractions = sorted(sizes), [share / whole for share in highest]
    steps = above is not None and _is_mean(path, above, sizes, fractions)
    return tuple(sizes), tuple(fractions), steps


def _read_bare_rows(path: Path, text: str) -> tuple[Records, Row | None]:
    """Rows of `SIZE SHARE` or `SIZE COUNT SHARE`, and the lone number above them if any."""
    delimiter, split = bare_rows(path, text)
    rows = [(line, _cells(row, delimiter)) for line, row in split]
    first = next((place for place, (_, row) in enumerate(rows) if _is_point(row)), len(rows))
    rows = rows[first:]
    above = rows.pop(0) if rows and len(rows[0][1]) == 1 else None
    records = Records(path, 1, delimiter, [line for line, _ in rows])
    if not rows:
        return records, above
    width = len(rows[0][1])
    for line, row in rows:
        if len(row) != width or width not in (2, 3):
            raise error_at(path, line, "write `SIZE SHARE` or `SIZE COUNT SHARE` on every line")
    columns = [list(cells) for cells in zip(*(row for _, row in rows), strict=True)]
    # The line above may give the unit, but not as in "mean 1.7 MB".
    titles = text.split("\n")[: (above or rows[0])[0] - 1]
    title = next((line for line in reversed(titles) if re.search(r"\w", line)), "")
    middle_unit = _middle_unit(records, *columns[:2]) if width == 3 else ""
    unit = ("" if re.search("[0-9]", title) else _unit_in(title)) or middle_unit
    records.put("size", columns[0], unit)
    records.put("cdf", columns[-1])
    return records, above


def _cells(row: list[str], delimiter: str) -> list[str]:
    """A row's cells that hold something, with `1 kB` as one."""
    cells: list[str] = []
    for cell in filter(None, map(str.strip, row)):
        if delimiter == " " and cells and cells[-1][-1].isdigit() and _BARE_UNIT.fullmatch(cell):
            cells[-1] += cell
        else:
            cells.append(cell)
    return cells


def _is_point(row: list[str]) -> bool:
    """Whether a row is meant as a point, so that a mistake in it is an error and not a title."""
    starts_so = re.fullmatch(r"\W{0,2}[0-9][0-9.,'_\s]*(?:[eE][-+]?[0-9]+)?[A-Za-z]{0,5}", row[0])
    ends_so = len(row) in (2, 3) and re.fullmatch(r"0?[.,][0-9]+|[0-9.,]+ ?%", row[-1])
    is_all_numbers = len(row) > 1 and all(cell[0].isdigit() for cell in row)
    return bool(starts_so and len(row) <= 3) or bool(ends_so) or is_all_numbers


def _unit_in(heading: str) -> str:
    """The unit that a size's heading gives, at its end or as a word of its own."""
    words = [split_unit(heading)[1], *re.findall(r"[A-Za-z]+", heading)]
    units = (w for w in words if w.lower() in _PACKETS or (len(w) > 1 and _BARE_UNIT.fullmatch(w)))
    return next(units, "")


def _middle_unit(records: Records, first: list[str], middle: list[str]) -> str:
    """ns-2 puts a count between size and share. Its pFabric scripts put ones, and mean packets."""
    if all(re.fullmatch(r"1(\.0*)?", cell) for cell in middle):
        return "packets"
    counted = [str(row) for row in range(len(first) + 1)]
    if first in (counted[:-1], counted[1:]):
        cure = "add a header, such as `row,size,cdf`"
        raise records.error(0, f"the first column could be sizes or row numbers: {cure}")
    for row, cell in enumerate(middle):
        if not re.fullmatch(r"(0|[1-9][0-9]*)(\.[0-9]*)?([eE][-+]?[0-9]+)?", cell):
            raise records.error(row, "the middle one of three columns must be a count: mend it")
    return ""


def _read_sizes(records: Records, mark: DecimalMark) -> list[float]:
    heading = records.headings["size"]
    unit = size_unit(heading.unit or _unit_in(heading.text))

    def parse(cell: str) -> float:
        text = cell.strip().removeprefix("'")
        if letters(unit) in _PACKETS and not text[-1:].isalpha():
            return float(parse_number(text, mark=mark)) * PACKET_BYTES
        return float(exact_size(text, bare=unit or "B", mark=mark))

    return records.convert("size", parse)


def _read_shares(records: Records, mark: DecimalMark) -> list[float]:
    """Cumulative shares, of which the greatest is 1 or 100."""
    in_percent = any("%" in cell for cell in records.cells["cdf"])

    def parse(cell: str) -> Fraction:
        share = parse_number(cell.strip().removeprefix("'").removesuffix("%"), mark=mark)
        return share * 100 if in_percent and "%" not in cell and share <= 1 else share

    shares = list(map(float, records.convert("cdf", parse)))
    wholes = (100,) if in_percent else (1, 100)
    if not any(abs(max(shares) / whole - 1) < 1e-3 for whole in wholes):
        raise records.error(
            shares.index(max(shares)),
            "the last share must be 1 or 100, since each counts the flows up to its size: add the "
            "missing rows, or head the columns `size,weight` if each counts its own size alone",
        )
    return shares


def _from_weights(records: Records, sizes: list[float], mark: DecimalMark) -> Points:
    weights = records.convert("weight", lambda cell: parse_number(cell.rstrip("% "), mark=mark))
    if not (total := sum(weights)):
        raise records.error(-1, "every weight is 0: give one that is not")
    points = sorted(zip(sizes, weights, strict=True))
    reached = accumulate(weight for _, weight in points)
    return tuple(size for size, _ in points), tuple(float(sum_ / total) for sum_ in reached), True


def _is_mean(path: Path, above: Row, sizes: list[float], fractions: list[float]) -> bool:
    """Homa's files start with their mean, and go in steps. Others start with a count of rows."""
    line, [cell] = above
    try:
        number = float(parse_number(cell))
    except InputError as error:
        raise error_at(path, line, error) from None
    shares = (high - low for low, high in zip([0, *fractions], fractions, strict=False))
    mean = sum(size * share for size, share in zip(sizes, shares, strict=True))
    if number == len(sizes) and abs(number / mean - 1) > 0.01:
        return False
    if not 0.5 < number / mean < 2:
        sentence = f"a lone number must be the mean, about {mean:,.0f}, or the number of rows"
        raise error_at(path, line, f"{sentence}: mend or remove it")
    return True
