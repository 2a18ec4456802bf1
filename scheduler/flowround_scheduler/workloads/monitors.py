"""The logs of flow monitors: Zeek, nfdump and Argus.

A monitor writes one record for a connection, with the bytes of each direction. The two directions
use different ends of the ports, so each becomes a flow of its own.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.workloads.columns import FLOW_COLUMNS, check_columns
from flowround_scheduler.workloads.headings import Layout, letters
from flowround_scheduler.workloads.quantities import Quantities
from flowround_scheduler.workloads.records import Records, check_row_count

# A monitor's headings for each column, in lower case and best first. `size` counts the bytes from
# `src`, `reply` those back, and `total` both together.
_ZEEK = {"src": "idorigh", "dst": "idresph", "start": "ts"}
_ARGUS = {"src": "srcaddr saddr", "dst": "dstaddr daddr", "start": "starttime stime"}
_MONITORS = (
    _ZEEK | {"size": "origbytes", "reply": "respbytes"},
    _ZEEK | {"size": "origipbytes", "reply": "respipbytes"},
    _ARGUS | {"size": "srcbytes sbytes", "reply": "dstbytes dbytes", "total": "totbytes"},
    _ARGUS | {"size": "sappbytes", "reply": "dappbytes", "total": "totappbyte"},
    # nfdump: the old CSV, the new CSV and JSON.
    {
        "src": "sa srcaddr src4addr src6addr",
        "dst": "da dstaddr dst4addr dst6addr",
        "start": f"first tfirst {FLOW_COLUMNS.names['start']} {FLOW_COLUMNS.fallbacks['start']}",
        "size": "ibyt inbytes bytes byt",
        "reply": "obyt outbytes",
    },
)
_COLUMNS = "src dst start deadline group weight size reply total proto id"
_LOG = replace(
    FLOW_COLUMNS,
    names=dict.fromkeys(_COLUMNS.split(), ""),
    guarded=(),
    footer=("Summary", "No matching flows", "No matched flows"),
)
# For any other log, once --columns names its `reply`.
ANY_MONITOR = replace(FLOW_COLUMNS, names={**FLOW_COLUMNS.names, "reply": ""})
_WHOLE_SECOND = re.compile(r"[^.,]*:[0-9]{2}[^.,]*|[0-9]{10}")


def find_monitor(path: Path | str, top: str) -> Layout | None:
    """The layout of the monitor that wrote these first lines. None if they have `src` and `dst`."""
    # What the monitors print for people joins addresses to ports, and rounds the counts.
    for heading, cure in (
        (r"SrcAddr  +(Sport|Dir|DstAddr) ", "ra -c ,"),
        (r"Src IP Addr(:Port)?  +Dst IP Addr", "nfdump -o json"),
    ):
        if re.search(heading, top):
            raise InputError(f"{path} is padded for reading by eye: print it with `{cure}`")
    words = {letters(word) for word in {*re.split(r'[,;|"\t\n]', top), *top.split()}}
    if words >= {"src", "dst"}:
        return None
    for known in _MONITORS:
        needed = (known["src"], known["dst"], f"{known['size']} {known.get('total', '')}")
        if all(words.intersection(names.split()) for names in needed):
            return replace(_LOG, fallbacks=known)
    return None


def split_directions(records: Records, layout: Layout) -> Records:
    """A row for each direction that carried bytes, named N or N-reply after the Nth record."""
    sizes = _sizes_both_ways(records, layout)
    # In order of record, and the reply after its request.
    rows, is_reply = (index.tolist() for index in np.nonzero(sizes))
    if not rows:
        raise InputError(f"{records.path} holds no flows: none of its records has any bytes")
    check_row_count(records.path, len(rows), of="flows")
    if empty := int((~sizes.any(axis=1)).sum()):
        records.notes.append(f"records with no bytes were left out: {empty:,} of {len(sizes):,}.")
    flows = records.only(rows)
    src, dst = flows.cells["src"], flows.cells["dst"]
    ids = flows.cells.get("id") or [str(row + 1) for row in rows]
    for row in np.flatnonzero(is_reply).tolist():
        src[row], dst[row], ids[row] = dst[row], src[row], f"{ids[row]}-reply"
    flows.put("id", ids)
    flows.put("size", list(map(str, sizes[sizes > 0].tolist())))
    starts = flows.cells.get("start", [])
    if len(starts) > 2 * len(set(starts)) and all(map(_WHOLE_SECOND.fullmatch, starts)):
        flows.notes.append(
            "the starts are whole seconds, so the flows of one second start together and wait "
            "longer than they did."
            + (" `nfdump -o json` keeps milliseconds." if "ibyt" in records.header else "")
        )
    return flows


def _sizes_both_ways(records: Records, layout: Layout) -> IntArray:
    """The bytes that each record's source sent, and those that it got back."""
    given, names = set(records.cells), ("size", "reply", "total")
    if "size" not in given and "total" in given:
        records.cells["size"] = records.cells["total"]
        records.headings["size"] = records.headings["total"]
    check_columns(records, layout)
    numbers = Quantities(records, names)
    size, reply, total = (numbers.sizes(name, lax=True) for name in names)
    if "size" not in given:
        size = total - reply
    elif "total" in given and "reply" not in given:
        reply = total - size
    if not given & {"size", "reply"}:
        records.notes.append(
            "it gives only the bytes of both directions together, so all count as sent by the "
            "source. `ra -s +sbytes` tells them apart."
        )
    sentence = "one direction's bytes are more than the total: mend or remove the row"
    records.refuse((size < 0) | (reply < 0), sentence)
    sizes = np.column_stack((size, reply))
    # Argus reports on itself in records of the protocol `man`, whose counts are no traffic.
    sizes[records.convert("proto", lambda name: name.strip() == "man")] = 0
    return sizes
