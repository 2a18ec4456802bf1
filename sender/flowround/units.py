"""Rates, sizes and durations as people write them, read with exact arithmetic."""

import math
import re
from collections.abc import Callable
from datetime import datetime, timezone
from fractions import Fraction
from typing import Literal, TypeVar

from flowround.errors import InputError
from flowround.printable import quoted

# What a file is known to use before its decimals. "?" is a file that may use either mark.
# With None a point is decimal, as in any program, and only a comma can be in doubt.
DecimalMark = Literal[".", ",", "?"] | None

T = TypeVar("T")

NS_PER_S = 10**9
MAX_RATE_BPS = 10**15
MAX_SIZE_BYTES = 10**18
MAX_DURATION_NS = 9 * 10**18
# No trace lasts three years, so a later time is a date on the Unix clock.
EARLIEST_DATE_S = 10**8

_QUANTITY = re.compile(
    r"(?P<sign>[-+\u2212]?)\s*(?P<digits>[.,]?[0-9](?:[0-9.,_'\u2019]|\s(?=[0-9]))*)"
    r"(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?\s*(?P<unit>[^0-9]*)"
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPACING = re.compile(r"[\s_'\u2019]")
_EITHER_MEANING = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[0-9]+|[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3}|")
_DATA_UNIT = re.compile(
    r"(?:(?P<prefix>kilo|mega|giga|tera|[kmgtp])(?P<binary>i)?)?(?P<base>bits?|bytes?|b)?(?P<per>/s|/sec|ps)?",
    re.IGNORECASE | re.ASCII,
)
_SECONDS = {
    name: seconds
    for names, seconds in {
        "ps": Fraction(1, 10**12),
        "ns nsec nsecs nanos nanosecond nanoseconds": Fraction(1, 10**9),
        "us \u00b5s \u03bcs usec usecs micros microsecond microseconds": Fraction(1, 10**6),
        "ms msec msecs millis millisecond milliseconds": Fraction(1, 10**3),
        "s sec secs second seconds": Fraction(1),
        "min mins minute minutes": Fraction(60),
        "h hour hours": Fraction(3600),
        "d day days": Fraction(86_400),
    }.items()
    for name in names.split()
}


def parse_option(name: str, text: str, parse: Callable[[str], T]) -> T:
    """Reads the value of a command's option, and puts the option's name in any error."""
    try:
        value = parse(text)
        # Other options take lists, so 10,20 is far likelier to mean two values than 10.2.
        if "," in text and isinstance(value, int | float):
            raise InputError(f"{quoted(text)} must be one value, with no comma: write it like 10.5")
        return value
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def parse_rate(text: str) -> int:
    """Reads a rate, in bits a second. A capital B means bytes, and a bare number is refused."""
    kind = "a rate, such as 20Mbit/s"
    number, unit = _quantity(text, kind, None)
    if not unit:
        raise InputError(
            f"the rate {quoted(text)} needs a unit, since tools disagree on what a bare number "
            f"means: write it like 20Mbit/s"
        )
    parts = _DATA_UNIT.fullmatch(unit)
    if not parts or not (parts["prefix"] or parts["base"]):
        raise InputError(f"{quoted(text)} is not {kind}")
    rate_bps = round(number * _bits_in(parts, default_base="bit"))
    if not 1 <= rate_bps <= MAX_RATE_BPS:
        raise InputError(f"the rate {quoted(text)} must be from 1 bit/s to 1 Pbit/s")
    return rate_bps


def parse_size(text: str, *, bare: str = "B", mark: DecimalMark = None) -> int:
    """Reads a size, in bytes rounded up. A number with no unit is in the unit `bare`."""
    return math.ceil(exact_size(text, bare=bare, mark=mark))


def exact_size(text: str, *, bare: str = "B", mark: DecimalMark = None) -> Fraction:
    """Like `parse_size`, but keeps a fraction of a byte."""
    kind = "a size, such as 1.5MB"
    number, unit = _quantity(text, kind, mark)
    parts = _DATA_UNIT.fullmatch(unit or bare)
    if not parts or parts["per"]:
        raise InputError(f"{quoted(text)} is not {kind}")
    if parts["base"] == "b":
        raise InputError(f"{quoted(text)} could be bits or bytes: write B for bytes, or bit")
    size = number * _bits_in(parts, default_base="B") / 8
    if size > MAX_SIZE_BYTES:
        raise InputError(f"the size {quoted(text)} is past the limit of 1,000 PB")
    return size


def parse_duration(text: str) -> float:
    """Reads a duration, in seconds. A number with no unit is seconds too."""
    return parse_nanoseconds(text) / NS_PER_S


def parse_round(text: str) -> float:
    """Reads a round's length, in seconds. It needs a unit: a bare 10 is seldom meant as 10 s."""
    if not _quantity(text, "a duration, such as 10ms", None)[1]:
        raise InputError(f"the round {quoted(text)} needs a unit: write it like 10ms")
    round_ns = parse_nanoseconds(text)
    if not 1 <= round_ns <= 3600 * NS_PER_S:
        raise InputError(f"the round {quoted(text)} must be from 1ns to 1h")
    return round_ns / NS_PER_S


def parse_nanoseconds(text: str, *, bare: str = "s", mark: DecimalMark = None) -> int:
    """Reads a duration, to the nearest nanosecond. A number with no unit is in the unit `bare`."""
    kind = "a duration, such as 20ms or 1.5s"
    number, unit = _quantity(text, kind, mark)
    seconds = _SECONDS.get((unit or bare).lower())
    if seconds is None:
        raise InputError(f"{quoted(text)} is not {kind}")
    duration_ns = round(number * seconds * NS_PER_S)
    if duration_ns > MAX_DURATION_NS:
        raise InputError(
            f"{quoted(text)} is past the limit of 285 years: if it is not in seconds, give its unit"
        )
    return duration_ns


def parse_number(text: str, *, mark: DecimalMark = None) -> Fraction:
    """Reads a number from zero up, with no unit."""
    number, unit = _quantity(text, "a number", mark)
    if unit:
        raise InputError(f"{quoted(text)} is not a number")
    if number > 10**30:
        raise InputError(f"{quoted(text)} is past the limit of 10^30")
    return number


def parse_count(text: str, *, mark: DecimalMark = None) -> int:
    """Reads a whole number from zero up. `3.0` is one, as data frames write it."""
    number, unit = _quantity(text, "a whole number", mark)
    if unit or number.denominator != 1:
        raise InputError(f"{quoted(text)} is not a whole number")
    if number > 10**18:
        raise InputError(f"{quoted(text)} is past the limit of 10^18")
    return number.numerator


def decimal_mark_of(text: str) -> DecimalMark:
    """The decimal mark that this number proves its writer uses, if it proves one."""
    parts = _QUANTITY.fullmatch(text.strip()[:100])
    digits = _SPACING.sub("", parts["digits"]) if parts else ""
    marks = re.findall("[.,]", digits)
    if not marks or (parts and _EITHER_MEANING.fullmatch(parts["digits"])):
        return None
    last_is_decimal = marks.count(marks[-1]) == 1
    return "." if (marks[-1] == ".") == last_is_decimal else ","


def format_rate(rate_bps: float) -> str:
    return _scaled(rate_bps, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"))


def format_size(size_bytes: float) -> str:
    return _scaled(size_bytes, ("B", "kB", "MB", "GB", "TB", "PB"))


def format_duration(duration_s: float) -> str:
    if duration_s == 0 or abs(duration_s) >= 1000:
        return f"{duration_s:.0f} s"
    return _scaled(duration_s * NS_PER_S, ("ns", "us", "ms", "s"))


def format_instant(time_ns: int) -> str:
    """A time on a flow file's clock, with every digit: a date, or else seconds from 0."""
    seconds, decimals = divmod(time_ns, NS_PER_S)
    fraction = f".{decimals:09}".rstrip("0").rstrip(".")
    if not EARLIEST_DATE_S <= seconds <= MAX_DURATION_NS // NS_PER_S:
        return f"{seconds}{fraction} s"
    return f"{datetime.fromtimestamp(seconds, timezone.utc):%Y-%m-%dT%H:%M:%S}{fraction}Z"


def _scaled(value: float, units: tuple[str, ...]) -> str:
    for unit in units[:-1]:
        if abs(value) < 999.95:
            return f"{value:.4g} {unit}"
        value /= 1000
    return f"{value:.4g} {units[-1]}"


def _quantity(text: str, kind: str, mark: DecimalMark) -> tuple[Fraction, str]:
    """Splits text into its exact number and its unit. `kind` words the error if it has none."""
    text = text.translate(_FULL_WIDTH)
    parts = _QUANTITY.fullmatch(text.strip()) if len(text) < 100 else None
    if not parts:
        raise InputError(f"{quoted(text)} is not {kind}")
    decimal = decimal_mark_of(text) or _doubtful_mark(text, parts["digits"], mark)
    whole, _, decimals = parts["digits"].partition(decimal)
    whole = re.sub("[.,]", ",", _SPACING.sub(",", whole))
    decimals = _SPACING.sub("", decimals)
    if not _GROUPED.fullmatch(whole) or not (decimals or "0").isdigit():
        raise InputError(f"{quoted(text)} is not {kind}")
    digits = int(whole.replace(",", "") + decimals)
    if digits and parts["sign"] not in "+":
        raise InputError(f"{quoted(text)} is negative: it must be {kind}")
    power = int(parts["exponent"] or 0) - len(decimals)
    return digits * Fraction(10) ** power, "".join(parts["unit"].split())


def _doubtful_mark(text: str, digits: str, mark: DecimalMark) -> str:
    """The decimal mark of a number such as 1,500, which could be read in two ways."""
    if mark in (".", ","):
        return mark
    if "," in digits or ("." in digits and mark == "?"):
        whole, decimals = re.split("[.,]", digits)
        raise InputError(
            f"{quoted(text)} could mean {whole}{decimals} or {float(f'{whole}.{decimals}'):g}: "
            "write it with no thousands mark, or with one more decimal"
        )
    return "."


def _bits_in(unit: re.Match[str], default_base: str) -> int:
    """The bits in one of a unit such as MiB. One such as M has the `default_base`."""
    power = " kmgtp".index((unit["prefix"] or " ")[0].lower())
    base = unit["base"] or default_base
    bits = 8 if base == "B" or base.lower().startswith("byte") else 1
    return int(bits * (1024 if unit["binary"] else 1000) ** power)
