"""What the columns of a flow file mean, in the paper's units or in real ones."""

import re
import shlex
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from flowround.units import EARLIEST_DATE_S, NS_PER_S, parse_number
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import clean_label, error_at, quoted
from flowround_scheduler.workloads.headings import FALLBACK, OWN_NAME, Layout, listed, resembled
from flowround_scheduler.workloads.quantities import MISSING, TIME_OF_DAY, Quantities
from flowround_scheduler.workloads.records import Records
from flowround_scheduler.workloads.table import UNSET, FlowTable, check_weight, index_ports

FLOW_COLUMNS = Layout(
    {
        "id": "flow flowid name",
        "src": "source from sender srchost sourcehost srcip sourceip",
        "dst": "destination dest to receiver target dsthost destinationhost dstip destinationip",
        "size": "bytes flowsize",
        "demand": "",
        "start": "starttime arrival arrivaltime time timestamp",
        "release": "releasetime released",
        "deadline": "due",
        "group": "",
        "weight": "",
        "date": "",
    },
    example="id,src,dst,size,start",
    fallbacks={
        "src": "srcaddr srcaddress sourceaddress sourceipv4address sourceipv6address ipv4srcaddr "
        "ipsrc saddr sip sa srcnode srcid",
        "dst": "dstaddr dstaddress destinationaddress destinationipv4address "
        "destinationipv6address ipv4dstaddr destip ipdst daddr dip da dstnode dstid",
        "size": "flowbytes numbytes nbytes bytecount octets octetdeltacount",
        "start": "started startedat startts starttimestamp tstart stime flowstart flowstarttime "
        "timeflowstart begin begintime firstseen datefirstseen submittime submit submitted "
        "submittedat submissiontime arrived arrivedat createdat sendtime ts datetime unixtime t",
        "group": "groupid coflow coflowid",
        "weight": "flowweight groupweight coflowweight",
    },
    guarded=("size", "demand", "start", "release", "deadline"),
)

_PAPER_NUMBERS = ("demand", "release", "deadline")
_NUMERIC = ("size", "start", *_PAPER_NUMBERS)
_DAY_NS = 86_400 * NS_PER_S
# A spreadsheet keeps a date as the days since 1899. These are the years 2010 to 2039.
_SPREADSHEET_DAYS = range(40_179, 51_136)


def flows_of(records: Records, layout: Layout) -> FlowTable:
    """A flow for each row, with notes on what had to be assumed."""
    real_units = check_columns(records, layout)
    size_name, start_name = ("size", "start") if real_units else ("demand", "release")
    records.notes += _unread_columns(records, layout, start_name)
    label = partial(_parse_port, records)
    ports, src, dst = index_ports(records.convert("src", label), records.convert("dst", label))
    numbers = Quantities(records, _NUMERIC)
    if real_units:
        size, (start, deadline) = numbers.sizes("size"), _read_times(records, numbers)
    else:
        size, start, deadline = map(numbers.counts, _PAPER_NUMBERS)
    records.refuse(size == 0, f"{size_name} is empty or 0: give at least 1, or remove the row")
    early = (deadline != UNSET) & (deadline < start)
    records.refuse(early, f"the deadline is before the {start_name}: give both on the same clock")
    groups = records.convert("group", partial(_parse_group, records))
    ids = unique_ids(records.path, records.convert("id", records.label), records.lines)
    flows = FlowTable(ids, src, dst, size, start, deadline, ports, real_units, notes=records.notes)
    return flows.with_groups(groups).with_weights(_read_weights(records))


def unique_ids(path: Path | str, given: list[str], lines: list[int]) -> list[str]:
    """Refuses a repeated id, and names a flow that has none by its place, counted from 1."""
    taken = set(given)
    if len(taken) == len(given) and "" not in taken:
        return given
    first_line: dict[str, int] = {}
    ids = []
    for place, (name, line) in enumerate(zip(given, lines, strict=True), start=1):
        if name in first_line:
            sentence = f"the id {quoted(name)} is already on line {first_line[name]}"
            raise error_at(path, line, f"{sentence}: give each flow its own")
        if name:
            first_line[name] = line
        else:
            name = str(place)
            while name in taken:
                name += "_"
        ids.append(name)
    return ids


def check_columns(records: Records, layout: Layout) -> bool:
    """Refuses a file that lacks a column, and returns whether it is in real units."""
    # Beside `release`, a column such as `timestamp` is the user's own data, and not a start.
    for real_name, paper_name, least_rank in (
        ("size", "demand", OWN_NAME + 1),
        ("start", "release", OWN_NAME + 1),
        ("start", "demand", FALLBACK),
    ):
        heading = records.headings.get(real_name)
        if heading and heading.rank >= least_rank and paper_name in records.cells:
            records.leave_out(real_name)
    if "date" in records.cells:
        _join_date(records, layout)
    present = records.cells.keys()
    real, paper = present & {"size", "start"}, present & {"demand", "release"}
    needed = {"src": "`src` (the source)", "dst": "`dst` (the destination)"}
    if "demand" not in present:
        needed["size"] = "`size` (in bytes) or `demand` (in the paper's units)"
    if missing := [column for column in needed if column not in present]:
        sentence = (
            f"the column {' and the column '.join(needed[column] for column in missing)} "
            f"{'are' if missing[1:] else 'is'} missing among {listed(list(records.header))}: "
            f"mend the header{layout.or_choose('=HEADING,'.join(missing))}"
        )
    elif real and paper:
        sentence = (
            f"`{min(real)}` is in real units and `{min(paper)}` in the paper's: "
            "use `size` with `start`, or `demand` with `release`"
        )
    else:
        return bool(real)
    raise error_at(records.path, records.header_line, sentence)


def _join_date(records: Records, layout: Layout) -> None:
    """A `date` column is the day of a start that gives only the time, or else the start itself."""
    days, times = records.cells["date"], records.cells.get("start")
    if times and all(map(TIME_OF_DAY.match, times)) and "deadline" not in records.cells:
        records.cells["start"] = [
            f"{day.strip()} {time.strip()}" for day, time in zip(days, times, strict=True)
        ]
        del records.cells["date"]
    elif (
        times is None
        and "size" in records.cells
        and "start" not in (layout.chosen or ())
        and all(":" in day for day in days)
    ):
        records.cells["start"] = records.cells.pop("date")
        records.headings["start"] = records.headings["date"]
    else:
        records.leave_out("date")


def _unread_columns(records: Records, layout: Layout, start_name: str) -> Iterator[str]:
    """Notes on columns that were ignored, and may hold what the file seems to lack."""
    settled = {*records.cells, *(layout.chosen or ())}
    if records.unread and not settled & {"start", "release"}:
        yield (
            f"no {start_name} column was found, so every flow starts at 0. These were not read: "
            f"{listed(records.unread)}. If one is the {start_name}, add "
            f"--columns {start_name}=HEADING."
        )
    if {"known", "treated"} <= set(records.unread):
        yield (
            "it is a recording, and here every flow in it counts as declared. For what scheduling "
            "would gain on this traffic, use `flowround report`."
        )
    like_group = [text for text in records.unread if resembled(text, ["group"])]
    if like_group and "group" not in settled:
        yield f"{listed(like_group)} was not read. If it names groups, add --columns group=HEADING."


def _read_weights(records: Records) -> list[float | None]:
    if "weight" not in records.cells:
        return []
    mark = Quantities(records, (*_NUMERIC, "weight")).mark

    def parse(cell: str) -> float | None:
        if cell.strip().lower() in MISSING:
            return None
        try:
            return check_weight(float(parse_number(cell.strip().removeprefix("'"), mark=mark)))
        except InputError as error:
            raise InputError(f"{error}. To ignore the column, add --columns weight=") from None

    return records.convert("weight", parse)


def _parse_port(records: Records, cell: str) -> str:
    if label := records.label(cell):
        return label
    raise InputError("it is empty: name a host or a port")


def _parse_group(records: Records, cell: str) -> str:
    return "" if clean_label(cell).lower() in MISSING else records.label(cell)


def _read_times(records: Records, numbers: Quantities) -> tuple[IntArray, IntArray]:
    notes = records.notes
    if unit := numbers.unix_unit():
        notes.append(f"the starts are too large for seconds, so they were read as Unix {unit}.")
    start, deadline = numbers.times("start", unit), numbers.times("deadline", unit)
    if "start" not in records.cells:
        return start, deadline
    notes += _doubts_about_starts(records, numbers, start)
    if "deadline" not in records.cells and all(map(TIME_OF_DAY.match, records.cells["start"])):
        # Times of day are nearly in order, so a step back of over 20 hours is a new day.
        steps, leap_ns = np.diff(start, prepend=start[0]), _DAY_NS * 20 // 24
        if start.max() < _DAY_NS and (steps < -leap_ns).any():
            notes.append("the starts pass midnight with no date, so later rows are a day later.")
            days: IntArray = np.cumsum(steps < -leap_ns) - np.cumsum(steps > leap_ns)
            start += (days - days.min()) * _DAY_NS
    return start, deadline


def _doubts_about_starts(records: Records, numbers: Quantities, start: IntArray) -> Iterator[str]:
    cells, heading = records.cells["start"], records.headings["start"]
    first, last = int(start.min()) // NS_PER_S, int(start.max()) // NS_PER_S
    empty = 0 if first else sum(not cell.strip() for cell in cells)
    # Beside times that count from 0, an empty cell is a fair way to write 0.
    if empty == len(cells) or (empty and last >= EARLIEST_DATE_S):
        yield f"{quoted(heading.text)} is empty for {empty:,} of the flows, which start at 0."
    is_bare = not heading.unit and re.fullmatch(r"\s*[0-9]{5}([.,][0-9]+)?\s*", cells[0])
    if is_bare and first in _SPREADSHEET_DAYS and last in _SPREADSHEET_DAYS:
        yield (
            "the starts were read as seconds, but may be a spreadsheet's dates. If so, add "
            f"--columns start_days={shlex.quote(heading.text)}."
        )
    if re.match(r"\s*[0-9]{1,2}[-/][0-9]", cells[0]) and numbers.day_order == "either":
        yield "its one date was read with the month first. Response times are the same either way."
