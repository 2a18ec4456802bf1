"""Finds the start and the deadline among columns whose headings are not known.

Every monitor has its own heading for the start of a flow, so a column is judged by two things:

- *Its values.* Dates with a time of day can only be times. Unix times of recent years nearly
  always are, unless the heading says otherwise. Small numbers could be anything.
- *The words of its heading.* The less certain the values, the clearer the heading must be.

Of several columns that pass, the start is one whose heading says so, and then the earliest.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from statistics import median

from flowround.units import NS_PER_S
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads.headings import Layout, split_unit
from flowround_scheduler.workloads.quantities import MISSING, Quantities
from flowround_scheduler.workloads.records import Records, sample_columns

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


def find_time_columns(path: Path | str, text: str, layout: Layout) -> dict[str, str]:
    """Headings for the start and the deadline, where neither a known name nor the user gave one."""
    if layout.is_by_place:
        return {}
    settled, unknown = set(layout.chosen or ()), {}
    for name, cells in sample_columns(path, text, layout).items():
        if (heading := layout.read_heading(name)) is None:
            unknown[name] = [cell for cell in cells if cell.strip().lower() not in MISSING]
        elif heading.column == "date" and all(":" in cell for cell in cells):
            settled.add("start")
        else:
            settled.add(heading.column)
    if settled & {"demand", "release"}:
        return {}
    finders = {"start": _find_start, "deadline": _find_deadline}
    found = {column: find(unknown) for column, find in finders.items() if column not in settled}
    return {column: heading for column, heading in found.items() if heading}


def _find_start(sample: Mapping[str, list[str]]) -> str | None:
    """The heading of the flows' starts, given the first cells under each unknown heading."""
    candidates = []
    for heading, cells in sample.items():
        words, times_ns = _words(heading), _times_ns(heading, cells)
        if not times_ns or _any(words, _LATER):
            continue
        says_start = _any(words, _START)
        says_time = says_start or _any(words, _TIME)
        is_dated = all(time_ns in _RECENT_NS for time_ns in times_ns)
        is_clock = all(":" in cell for cell in cells)
        is_moment = is_dated and (is_clock or says_time or _any(words, _HINT))
        if is_moment or (says_time and _only(words, _START)):
            candidates.append((not says_start, not says_time, median(times_ns), heading))
    return min(candidates)[-1] if candidates else None


def _find_deadline(sample: Mapping[str, list[str]]) -> str | None:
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
    """Whether the heading names nothing but that kind of time. `start_port` names more."""
    return all(any(known.fullmatch(word) for known in (kind, _TIME, _NEUTRAL)) for word in words)


def _times_ns(heading: str, cells: list[str]) -> list[int]:
    """The cells as the reader would take them for starts. Empty if one of them is no time."""
    column = Records("", 0, lines=[0] * len(cells))
    column.put("start", cells, split_unit(heading)[1])
    numbers = Quantities(column, ["start"])
    try:
        return list(map(int, numbers.times("start", numbers.unix_unit())))
    except InputError:
        return []
