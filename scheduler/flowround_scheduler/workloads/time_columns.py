"""Finds the start and the deadline among columns whose headings are on no list of names.

Every monitor has its own heading for the start of a flow, so a column is judged by two things:

- *Its values.* Dates with a time of day can only be times. Unix times of recent years nearly
  always are, unless the heading says otherwise. Small numbers could be anything.
- *The words of its heading.* The less the values prove, the more the words must.

Of several columns that pass, the start is one whose heading says so, and then the earliest.
"""

import re
from collections.abc import Mapping, Sequence
from statistics import median

from flowround.units import NS_PER_S
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads.headings import split_unit
from flowround_scheduler.workloads.quantities import (
    MISSING,
    decimal_mark,
    read_times,
    unix_time_unit,
)
from flowround_scheduler.workloads.records import Records

_START = re.compile(
    r"start(ed|s)?|begin|began|first|earliest|arriv(al|ed?)|submi(t|tted|ssion)|creat(ed|ion)"
    r"|open(ed)?|init(iated)?|launch(ed)?|issued|(en)?queued|inserted"
)
_TIME = re.compile(r"(date|unix)?time(stamp)?|ts|t?stamp|date|epoch|unix|utc|clock|when")
# As in `sent_at` and `t0`. These are enough only for values that look like Unix times.
_HINT = re.compile(r"at|t")
_DEADLINE = re.compile(r"deadline|due")
_LATER = re.compile(
    r".*end(ed|time)?|last|latest|stop(ped)?|finish(ed)?|complet(ed|ion)|done|closed?|[el]time"
    r"|expir(es|y|ed)|updated?|modified|export(ed)?|deadline|due|until|max"
)
# Words that a heading may add without changing what the time is of.
_NEUTRAL = re.compile(
    r"at|on|of|by|in|the|flow|frame|event|conn(ection)?|session|transfer|job|request|packet|pkt"
    r"|seen|switched|bidirectional|rel(ative)?|abs(olute)?|sim|local"
)
# The years 2000 to 2039. Later numbers are more often addresses or sequence numbers.
_RECENT_NS = range(946_684_800 * NS_PER_S, 2_208_988_800 * NS_PER_S)


def find_start(sample: Mapping[str, Sequence[str]]) -> str | None:
    """The heading of the flows' starts, given the first cells under each unknown heading."""
    candidates = []
    for heading, cells in sample.items():
        words, times_ns = _words(heading), _times_ns(heading, cells)
        if not times_ns or _any(words, _LATER):
            continue
        says_start = _any(words, _START)
        says_time = says_start or _any(words, _TIME)
        is_dated = all(time_ns in _RECENT_NS for time_ns in times_ns)
        is_clock = all(":" in cell for cell in cells if cell.strip().lower() not in MISSING)
        is_moment = is_dated and (is_clock or says_time or _any(words, _HINT))
        if is_moment or (says_time and _only(words, _START)):
            candidates.append((not says_start, not says_time, median(times_ns), heading))
    return min(candidates)[-1] if candidates else None


def find_deadline(sample: Mapping[str, Sequence[str]]) -> str | None:
    """The heading of the deadlines. Only words can tell a deadline from the time of an end."""
    for heading, cells in sample.items():
        words = _words(heading)
        if _any(words, _DEADLINE) and _only(words, _DEADLINE) and _times_ns(heading, cells):
            return heading
    return None


def _words(heading: str) -> list[str]:
    """`flowStartTime_ms` has the words flow, start and time."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_]", split_unit(heading)[0])
    return [word.lower() for word in words]


def _any(words: list[str], kind: re.Pattern[str]) -> bool:
    return any(map(kind.fullmatch, words))


def _only(words: list[str], kind: re.Pattern[str]) -> bool:
    """Whether the heading names that kind of time and nothing else, as `start_port` does."""
    return all(any(known.fullmatch(word) for known in (kind, _TIME, _NEUTRAL)) for word in words)


def _times_ns(heading: str, cells: Sequence[str]) -> list[int]:
    """The cells as the reader would take them for starts. Empty if one of them is no time."""
    given = [cell for cell in cells if cell.strip().lower() not in MISSING]
    if not given:
        return []
    column = Records("", 0, lines=[0] * len(given))
    column.put("start", given, split_unit(heading)[1])
    try:
        unit, mark = unix_time_unit(column, "start"), decimal_mark(column, ["start"])
        return list(map(int, read_times(column, "start", mark, unit)))
    except InputError:
        return []
