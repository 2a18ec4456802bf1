"""Parses columns of numbers, sizes and times. An ambiguous cell is read like the other cells."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Literal

from flowround import units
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
_NS_DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
_DAY_AND_MONTH = re.compile(r"\s*([0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4}|[0-9]{2})(?![0-9.])")
# Only these go to pandas, which would also find a date in `2025` or in `now`.
_DATE = re.compile(
    r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}(?![0-9.])"
    r"|(\w+, )?([0-9]{1,2}[-/ ][A-Za-z]{3,9}|[A-Za-z]{3,9} +[0-9]{1,2},?)[-/ ][0-9]{2}"
)
_CLOCK = re.compile(r"([0-9]{1,4})(:[0-9]{2}:[0-9]{2}.*)")
# Unix times of the years 2000 to 2099, in seconds.
_OUR_CENTURY = (946_684_800, 4_102_444_800)


class Quantities:
    """Reads the numeric columns of one file.

    `mark` is its decimal mark, which decides whether 1.500 is more or less than 2. It is judged by
    the numbers in `columns`.
    """

    def __init__(self, records: Records, columns: Iterable[str]) -> None:
        self._records = records
        present = [records.cells[column] for column in columns if column in records.cells]
        self.mark: units.DecimalMark = "."
        # Semicolons are what spreadsheets write where the comma is decimal.
        if records.delimiter == ";" or any("," in "".join(cells) for cells in present):
            cells = {cell for cells in present for cell in cells if not cell.isdigit()}
            # Only where the marks and a leading zero stand matters, so most cells are alike.
            shapes = {re.sub("(?<=[0-9.,])0|[2-9]", "1", cell) for cell in cells}
            proven = {units.decimal_mark_of(shape.rstrip("% ")) for shape in shapes} - {None}
            self.mark = proven.pop() if len(proven) == 1 else "?"

    def counts(self, column: str) -> IntArray:
        """Whole numbers in the paper's units."""
        if (unit := self._records.unit(column)).lower() not in ("", "round", "rounds", "units"):
            cure = "for real units use `size` and `start`"
            raise self._records.error(0, f"{column} cannot be in {quoted(unit)}: {cure}")
        return self._read(column, partial(units.parse_count, mark=self.mark), is_bare=True)

    def sizes(self, column: str, *, lax: bool = False) -> IntArray:
        """Bytes. With `lax`, a cell that is `MISSING` gives 0, as an empty one always does."""
        unit = size_unit(self._records.unit(column))

        def parse(text: str) -> int:
            if lax and text.lower() in MISSING:
                return 0
            # A bare 0.05 has lost its unit, and must not pass for one byte.
            if not unit and re.fullmatch(r"[^A-Za-z]*([eE][-+]?[0-9]+)?", text):
                return units.parse_count(text, mark=self.mark)
            return units.parse_size(text, bare=unit or "B", mark=self.mark)

        is_bare = unit.lower() in ("", "byte", "bytes") or unit == "B"
        return self._read(column, parse, is_bare=is_bare)

    def times(self, column: str, default_unit: str = "") -> IntArray:
        """Nanoseconds. A bare number is in the heading's unit, the default unit, or seconds."""
        unit = self._records.unit(column) or default_unit or "s"
        digits = _NS_DIGITS.get(unit.lower()) if self.mark == "." else None

        def parse(text: str) -> int:
            # Long traces hold plain decimals, which need none of the slow exact arithmetic.
            plain = _DECIMAL.fullmatch(text)
            if plain and digits is not None and len(decimals := plain[2] or "") <= digits:
                time_ns = int(plain[1] + decimals.ljust(digits, "0"))
                if time_ns <= units.MAX_DURATION_NS:
                    return time_ns
            if _DATE.match(text) or _DAY_AND_MONTH.match(text) or _CLOCK.match(text):
                return self._unix_nanoseconds(text)
            return units.parse_nanoseconds(text, bare=unit, mark=self.mark)

        return self._read(column, parse)

    def unix_unit(self) -> str:
        """The unit below a second in which starts with no unit are this century's dates, if any.

        As seconds, such numbers would lie over 30,000 years ahead.
        """
        cells = self._records.cells.get("start")
        if not cells or self._records.unit("start"):
            return ""
        for unit, per_s in (("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
            first, last = (seconds * per_s for seconds in _OUR_CENTURY)
            numbers = (_DECIMAL.fullmatch(cell.strip()) for cell in cells)
            if all(number and first <= int(number[1]) < last for number in numbers):
                return unit
        return ""

    @cached_property
    def day_order(self) -> Literal["day first", "month first", "either"] | None:
        """Whether 01/03/2025 is in March or in January, judged by the file's other dates."""
        cells = self._records.cells
        dates = map(_DAY_AND_MONTH.match, {*cells.get("start", ()), *cells.get("deadline", ())})
        days = {(int(found[1]), found[2], int(found[3]), found[4]) for found in dates if found}
        if any(first > 12 or separator == "." for first, separator, _, _ in days):
            return "day first"
        if any(second > 12 for _, _, second, _ in days):
            return "month first"
        # Within one day, either reading gives the same waits.
        return "either" if len(days) == 1 else None

    def _read(self, column: str, parse: Callable[[str], int], *, is_bare: bool = False) -> IntArray:
        """An empty cell is 0, but an empty deadline is `UNSET`."""
        blank, empty = (UNSET, _NO_DEADLINE) if column == "deadline" else (0, {""})

        def parse_cell(cell: str) -> int:
            text = cell.strip()
            if is_bare and _WHOLE_NUMBER.fullmatch(text):
                return int(text)
            return blank if text.lower() in empty else parse(text.removeprefix("'"))

        return int_array(self._records.convert(column, parse_cell))

    def _unix_nanoseconds(self, text: str) -> int:
        """A date and a time, in UTC unless it names a zone, or a time of day."""
        # Imported here, because it takes longer to load than most files take to read.
        import pandas as pd

        days, moment = 0, text
        if clock := _CLOCK.match(text):
            days, hour = divmod(int(clock[1]), 24)
            moment = f"1970-01-01 {hour:02}{clock[2]}"
        elif date := _DAY_AND_MONTH.match(text):
            # Told the order, pandas would still swap a day and a month that do not fit it.
            if self.day_order is None:
                sentence = "could give the day or the month first: write 2025-03-01"
                raise InputError(f"{quoted(date[0])} {sentence}")
            month, day = date.group(3, 1) if self.day_order == "day first" else date.group(1, 3)
            year = int(date[4]) + (2000 if len(date[4]) == 2 else 0)
            moment = f"{year}-{month}-{day}{text[date.end() :]}"
        # Web servers put a colon after the year, and pandas reads GMT+1 as an hour west.
        moment = re.sub(r"(?<=[-/ ][0-9]{4}):|(UTC|GMT)(?=[-+])", " ", moment)
        moment = re.sub(r"(?<=:[0-9]{2}),(?=[0-9])", ".", moment)
        try:
            time_ns: int = pd.Timestamp(moment).value + days * 86_400 * units.NS_PER_S
        except OverflowError:
            time_ns = -1
        except ValueError:
            cure = "write it like 2025-03-01 12:00"
            raise InputError(f"{quoted(text)} is not a date: {cure}") from None
        if not 0 <= time_ns <= units.MAX_DURATION_NS:
            raise InputError(f"{quoted(text)} must be in the years 1970 to 2254")
        return time_ns


def size_unit(unit: str) -> str:
    """In a heading such as `size_mb`, which is all in lower case, a `b` means bytes."""
    return re.sub("b$", "B", unit) if unit.islower() else unit
