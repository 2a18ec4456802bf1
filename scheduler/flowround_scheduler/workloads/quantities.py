"""Columns of numbers, sizes and times as arrays. What one cell leaves open, its column settles."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Literal

from flowround.units import (
    MAX_DURATION_NS,
    NS_PER_S,
    DecimalMark,
    decimal_mark_of,
    parse_count,
    parse_nanoseconds,
    parse_size,
)
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import quoted
from flowround_scheduler.workloads.records import Records
from flowround_scheduler.workloads.table import UNSET, int_array

# How data frames, spreadsheets and databases write that there is no value.
MISSING = frozenset(("", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null", "\\n"))
TIME_OF_DAY = re.compile(r"\s*[0-9]{1,2}:[0-9]{2}")

_NO_DEADLINE = MISSING | {"inf", "infinity"}
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")
_DECIMAL = re.compile(r"([0-9]{1,19})(?:\.([0-9]{1,9}))?")
_NS_DIGITS = {"": 9, "s": 9, "ms": 6, "us": 3, "ns": 0}
_DAY_AND_MONTH = re.compile(r"\s*([0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4}|[0-9]{2})(?![0-9.])")
# What is worth showing to pandas, which would also find a date in `2025` or in `now`.
_DATE = re.compile(
    r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}(?![0-9.])"
    r"|(\w+, )?([0-9]{1,2}[-/ ][A-Za-z]{3,9}|[A-Za-z]{3,9} +[0-9]{1,2},?)[-/ ][0-9]{2}"
)
_CLOCK = re.compile(r"([0-9]{1,4})(:[0-9]{2}:[0-9]{2}.*)")
# Unix times of the years 2000 to 2099, in seconds.
_OUR_CENTURY = (946_684_800, 4_102_444_800)

DayOrder = Literal["day first", "month first", "either"] | None


def decimal_mark(records: Records, columns: Iterable[str]) -> DecimalMark:
    """Whether 1.500 is more or less than 2, judged by the file's other numbers."""
    present = [records.cells[column] for column in columns if column in records.cells]
    # Semicolons are what spreadsheets write where the comma is decimal.
    if records.delimiter != ";" and not any("," in "".join(cells) for cells in present):
        return "."
    cells = {cell for cells in present for cell in cells if not cell.isdigit()}
    # Only where the marks and a leading zero stand matters, so most cells are alike.
    shapes = {re.sub("(?<=[0-9.,])0|[2-9]", "1", cell) for cell in cells}
    proven = {decimal_mark_of(shape.rstrip("% ")) for shape in shapes} - {None}
    return proven.pop() if len(proven) == 1 else "?"


def read_counts(records: Records, column: str, mark: DecimalMark) -> IntArray:
    """Whole numbers in the paper's units."""
    if (unit := records.unit(column)).lower() not in ("", "round", "rounds", "units"):
        cure = "for real units use `size` and `start`"
        raise records.error(0, f"{column} cannot be in {quoted(unit)}: {cure}")
    return _read(records, column, partial(parse_count, mark=mark), is_bare=True)


def read_sizes(records: Records, column: str, mark: DecimalMark, *, lax: bool = False) -> IntArray:
    """Bytes. With `lax`, a cell that is `MISSING` gives 0, as an empty one always does."""
    unit = size_unit(records.unit(column))

    def parse(text: str) -> int:
        if lax and text.lower() in MISSING:
            return 0
        # A bare 0.05 has lost its unit, and must not pass for one byte.
        if not unit and re.fullmatch(r"[^A-Za-z]*([eE][-+]?[0-9]+)?", text):
            return parse_count(text, mark=mark)
        return parse_size(text, bare=unit or "B", mark=mark)

    is_bare = unit.lower() in ("", "byte", "bytes") or unit == "B"
    return _read(records, column, parse, is_bare=is_bare)


def size_unit(unit: str) -> str:
    """A heading such as `size_mb` or `sizeMb` is in its own case, whatever it means."""
    return re.sub("b$", "B", unit) if unit.islower() else unit


def read_times(records: Records, column: str, mark: DecimalMark, unit: str = "") -> IntArray:
    """Nanoseconds. A bare number is in the heading's unit, or else in `unit`, or else seconds."""
    unit = records.unit(column) or unit
    digits = _NS_DIGITS.get(unit.lower()) if mark == "." else None
    order = lru_cache(partial(day_order, records))

    def parse(text: str) -> int:
        # Long traces hold plain decimals, which need none of the slow exact arithmetic.
        plain = _DECIMAL.fullmatch(text)
        if plain and digits is not None and len(decimals := plain[2] or "") <= digits:
            time_ns = int(plain[1] + decimals.ljust(digits, "0"))
            if time_ns <= MAX_DURATION_NS:
                return time_ns
        if _DATE.match(text) or _DAY_AND_MONTH.match(text) or _CLOCK.match(text):
            return _unix_nanoseconds(text, order)
        return parse_nanoseconds(text, bare=unit or "s", mark=mark)

    return _read(records, column, parse)


def unix_time_unit(records: Records, column: str) -> str:
    """The unit below a second in which a column with no unit holds this century's dates, if any.

    As seconds, such numbers would lie over 30,000 years ahead.
    """
    cells = records.cells.get(column)
    if not cells or records.unit(column):
        return ""
    for unit, per_s in (("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        first, last = (seconds * per_s for seconds in _OUR_CENTURY)
        numbers = (_DECIMAL.fullmatch(cell.strip()) for cell in cells)
        if all(number and first <= int(number[1]) < last for number in numbers):
            return unit
    return ""


def _read(
    records: Records, column: str, parse: Callable[[str], int], *, is_bare: bool = False
) -> IntArray:
    """An empty cell is 0, but an empty deadline is `UNSET`."""
    blank, empty = (UNSET, _NO_DEADLINE) if column == "deadline" else (0, {""})

    def parse_cell(cell: str) -> int:
        text = cell.strip()
        if is_bare and _WHOLE_NUMBER.fullmatch(text):
            return int(text)
        return blank if text.lower() in empty else parse(text.removeprefix("'"))

    return int_array(records.convert(column, parse_cell))


def day_order(records: Records) -> DayOrder:
    """Whether 01/03/2025 is in March or in January, judged by the file's other dates."""
    cells = {cell for name in ("start", "deadline") for cell in records.cells.get(name, ())}
    dates = map(_DAY_AND_MONTH.match, cells)
    days = {(int(found[1]), found[2], int(found[3]), found[4]) for found in dates if found}
    if any(first > 12 or parting == "." for first, parting, _, _ in days):
        return "day first"
    if any(second > 12 for _, _, second, _ in days):
        return "month first"
    # Within one day, either reading gives the same waits.
    return "either" if len(days) == 1 else None


def _unix_nanoseconds(text: str, order: Callable[[], DayOrder]) -> int:
    """A date and a time, in UTC unless it names a zone, or a time of day."""
    # Imported here, because it takes longer to load than most files take to read.
    import pandas as pd

    days, moment = 0, text
    if clock := _CLOCK.match(text):
        days, hour = divmod(int(clock[1]), 24)
        moment = f"1970-01-01 {hour:02}{clock[2]}"
    elif date := _DAY_AND_MONTH.match(text):
        # Told the order, pandas would still swap a day and a month that do not fit it.
        if order() is None:
            sentence = "could give the day or the month first: write 2025-03-01"
            raise InputError(f"{quoted(date[0])} {sentence}")
        month, day = (date[3], date[1]) if order() == "day first" else (date[1], date[3])
        moment = f"{int(date[4]) + 2000 * (len(date[4]) == 2)}-{month}-{day}{text[date.end() :]}"
    # Web servers put a colon after the year, and pandas reads GMT+1 as an hour west.
    moment = re.sub(r"(?<=[-/ ][0-9]{4}):|(UTC|GMT)(?=[-+])", " ", moment)
    moment = re.sub(r"(?<=:[0-9]{2}),(?=[0-9])", ".", moment)
    try:
        time_ns: int = pd.Timestamp(moment).value + days * 86_400 * NS_PER_S
    except OverflowError:
        time_ns = -1
    except ValueError:
        raise InputError(f"{quoted(text)} is not a date: write it like 2025-03-01 12:00") from None
    if not 0 <= time_ns <= MAX_DURATION_NS:
        raise InputError(f"{quoted(text)} must be in the years 1970 to 2254")
    return time_ns
