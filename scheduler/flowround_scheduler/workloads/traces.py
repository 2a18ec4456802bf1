"""Simulators' traces: the coflow benchmark's, Sincronia's, htsim's, and those of ns-3 for RDMA."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from flowround.units import MAX_DURATION_NS, parse_count, parse_nanoseconds, parse_number
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import clean_label, error_at, quoted
from flowround_scheduler.workloads.columns import unique_ids
from flowround_scheduler.workloads.quantities import Quantities
from flowround_scheduler.workloads.records import Records, check_row_count
from flowround_scheduler.workloads.table import MAX_PORTS, MAX_TOTAL, UNSET, FlowTable, int_array

COFLOW_RATE_BPS = 2**30
_COFLOW_MEGABYTE = 2**20
_HTSIM_HEADINGS = ("nodes", "connections", "triggers", "failures")
_HTSIM_KEYS = ("id", "start", "size", "prio", "send_done_trigger", "recv_done_trigger", "addon")
# The rows of the ns-3 simulators for RDMA, after the two ends. A size is never written as `2.0`.
_CLASS, _BYTES = r"[0-9]{1,2}", r"([0-9]+|[0-9]{3,}\.0*|[0-9.]+[eE]\+?[0-9]+)"
_SECONDS = r"[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?"
_HPCC_ROW = re.compile(rf"{_CLASS} (?P<port>[0-9]{{1,5}}) {_BYTES} \S+")
_CONWEAVE_ROW = re.compile(rf"{_CLASS} {_BYTES} \S+")
_NS3_RDMA_ROW = re.compile(rf"{_CLASS} [0-9]+ (?P<start>{_SECONDS}) (?P<stop>{_SECONDS})")
_RDMA_PACKET_BYTES = 1000

Lines = list[tuple[int, list[str]]]


def find_trace_reader(top: str) -> Callable[[Path | str, str], FlowTable] | None:
    """The reader for the simulator's trace that starts with this text, if it is one."""
    lines = (words for _, words in _words_by_line(top))
    first, second = next(lines, [""]), next(lines, [""])
    if len(first) == 2 and first[0].lower() in _HTSIM_HEADINGS:
        return _read_htsim_matrix
    if not "".join(first).isdigit():
        return None
    if len(first) == 2 and (second == [""] or len(second) > 3):
        return _read_coflow_trace
    if len(first) == 1 and len(second) > 3 and "".join(second[:2]).isdigit():
        return _read_hpcc_flows
    return None


def _words_by_line(text: str) -> Lines:
    """The numbered lines that hold more than a `#` comment."""
    lines = enumerate((line.partition("#")[0].split() for line in text.split("\n")), start=1)
    return [(number, words) for number, words in lines if words]


def _read_coflow_trace(path: Path | str, text: str) -> FlowTable:
    """The coflow benchmark's trace or Sincronia's. Each coflow is a group of flows COFLOW-N."""
    (line, header), *rows = _words_by_line(text)
    lists_flows = bool(rows) and ":" not in "".join(rows[0][1]) and len(rows[0][1]) % 3 == 2
    parse = _parse_listed_flows if lists_flows else _parse_shuffle
    names, parts, flows = [], [], 0
    try:
        ports = _parse_node_count(header[0])
        _check_count(parse_count(header[1]), len(rows), "coflows")
        for line, words in rows:  # noqa: B007 (the error names the line)
            src, dst, size = parse(words, ports)
            flows += len(size)
            check_row_count("the trace", flows, of="flows")
            names.append(clean_label(words[0]))
            start = np.full_like(size, parse_nanoseconds(words[1], bare="ms"))
            parts.append(np.stack([src, dst, size, start])[:, size > 0])
    except InputError as error:
        raise error_at(path, line, error) from None
    unique_ids(path, names, [line for line, _ in rows])
    widths = {name: part.shape[1] for name, part in zip(names, parts, strict=True) if part.size}
    ids = [f"{name}-{n + 1}" for name, width in widths.items() for n in range(width)]
    if not ids:
        raise InputError(f"{path} holds no flows: every size is 0")
    note = f"flows of size 0 were left out: {flows - len(ids):,} of {flows:,}."
    return replace(
        _between_nodes(ids, np.concatenate(parts, axis=1)),
        ports=[str(port) for port in range(ports)],
        # Sincronia's generator is told the rate, and does not write it down.
        rate_bps=None if lists_flows else COFLOW_RATE_BPS,
        group=np.repeat(np.arange(len(widths)), list(widths.values())),
        groups=list(widths),
        notes=[note] if len(ids) < flows else [],
    )


def _parse_shuffle(words: list[str], ports: int) -> tuple[IntArray, IntArray, IntArray]:
    """A flow from each mapper to each reducer, whose bytes are split so that not one is lost."""
    count = parse_count(words[2]) if len(words) > 2 else 0
    mappers, rest = words[3 : 3 + count], words[3 + count :]
    reducers = [word.split(":") for word in rest[1:]]
    if not count or {len(pair) for pair in reducers} != {2} or rest[0] != str(len(reducers)):
        raise InputError(
            "this is not a whole coflow: write `ID ARRIVAL_MS M`, M mapper ports, "
            "`R`, and R items PORT:MB"
        )
    check_row_count("the trace", count * len(reducers), of="flows")
    sizes = int_array(_parse_megabytes(size) for _, size in reducers)
    if sizes.min() < count:
        raise InputError("a reducer's size must be at least a byte for each mapper")
    each, spare = np.divmod(sizes, count)
    src = np.tile(_parse_nodes(mappers, ports), len(reducers))
    dst = np.repeat(_parse_nodes([word for word, _ in reducers], ports), count)
    return src, dst, (each[:, None] + (np.arange(count) < spare[:, None])).ravel()


def _parse_listed_flows(words: list[str], ports: int) -> tuple[IntArray, IntArray, IntArray]:
    if len(words) < 5 or len(words) != 5 + 3 * parse_count(words[2]):
        raise InputError(
            "this is not a whole coflow: write `ID ARRIVAL_MS FLOWS SOURCES DESTINATIONS`, "
            "and `SRC DST MB` for each flow"
        )
    src, dst = _parse_nodes(words[5::3], ports), _parse_nodes(words[6::3], ports)
    return src, dst, int_array(map(_parse_megabytes, words[7::3]))


@lru_cache(maxsize=4096)
def _parse_megabytes(word: str) -> int:
    size = round(parse_number(word, mark=".") * _COFLOW_MEGABYTE)
    if size > MAX_TOTAL:
        raise InputError(f"{quoted(word)} MB is past the limit of 10^18 bytes")
    return size


def _read_hpcc_flows(path: Path | str, text: str) -> FlowTable:
    """A count, then rows in the layout of HPCC, ConWeave or ns3-rdma."""
    check_row_count(path, text.count("\n") - 100, of="flows")
    (line, [count]), *rows = _words_by_line(text)
    # The simulators' own samples explain the format below the flows.
    while not rows[-1][1][0][0].isdigit():
        rows.pop()
    # The generator writes the true count over its estimate, whose last digit may stay.
    is_overwritten = count[:-1] == str(len(rows))
    try:
        promised = len(rows) if is_overwritten else parse_count(count)
        _check_count(promised, min(promised, len(rows)), "flows")
    except InputError as error:
        raise error_at(path, line, error) from None
    notes = []
    if is_overwritten:
        notes.append(f"its first line counts {count} flows, and all {len(rows):,} were read.")
    elif promised < len(rows):
        notes.append(
            f"its first line counts {promised:,} of its {len(rows):,} flows, so only those were "
            "read, as the simulator would."
        )
    rows = rows[:promised]
    in_packets = _find_layout(path, rows) is _NS3_RDMA_ROW
    places = {"src": 0, "dst": 1, "size": -2 - in_packets, "start": -1 - in_packets}
    records = Records(path, 1, " ", [line for line, _ in rows])
    for name, place in places.items():
        records.put(name, [words[place] for _, words in rows])
    node = partial(_parse_node, nodes=MAX_PORTS)
    src, dst = int_array(records.convert("src", node)), int_array(records.convert("dst", node))
    numbers = Quantities(records, ())
    size, start = numbers.sizes("size"), numbers.times("start")
    if in_packets:
        size = np.minimum(size, MAX_TOTAL // _RDMA_PACKET_BYTES + 1) * _RDMA_PACKET_BYTES
        notes.append(
            "it was read as ns3-rdma's `SRC DST CLASS PACKETS START STOP`, with packets of "
            f"{_RDMA_PACKET_BYTES:,} bytes. The stop times are ignored."
        )
    records.refuse(size == 0, "size is 0: give at least 1, or remove the row")
    ids = [str(n + 1) for n in range(len(rows))]
    return replace(_between_nodes(ids, np.array([src, dst, size, start])), notes=notes)


def _find_layout(path: Path | str, rows: Lines) -> re.Pattern[str]:
    """The layout under which every column of every row is plausible."""
    texts = [" ".join(words[2:]) for _, words in rows]
    times = map(_NS3_RDMA_ROW.fullmatch, texts)
    if all(time and float(time["start"]) < float(time["stop"]) for time in times):
        return _NS3_RDMA_ROW
    layout = _CONWEAVE_ROW if len(rows[0][1]) == 5 else _HPCC_ROW
    for (line, _), text in zip(rows, texts, strict=True):
        if not (row := layout.fullmatch(text)) or int(row.groupdict().get("port", 0)) >= 2**16:
            raise error_at(
                path,
                line,
                "write `SRC DST CLASS PORT BYTES SECONDS` on every line, or all without PORT. For "
                "another layout, count its columns: --columns src=1,dst=2,size=4,start=5",
            )
    return layout


def _between_nodes(ids: list[str], columns: IntArray) -> FlowTable:
    src, dst, size, start = np.ascontiguousarray(columns)
    ports = [str(port) for port in range(max(src.max(), dst.max()) + 1)]
    deadline = np.full(len(ids), UNSET, dtype=np.int64)
    return FlowTable(ids, src, dst, size, start, deadline, ports, True, by_position=True)


def _read_htsim_matrix(path: Path | str, text: str) -> FlowTable:
    check_row_count(path, text.count("->"), of="flows")
    nodes, promised = MAX_PORTS, None
    ids, lines, rows = [], [], []
    try:
        for line, words in _words_by_line(text.replace(" -> ", "->")):
            if words[0].lower() == "nodes":
                nodes = _parse_node_count(words[-1])
            elif words[0].lower() == "connections":
                promised = line, parse_count(words[-1])
            elif words[0].lower() not in (*_HTSIM_HEADINGS, "trigger", "failure"):
                name, *numbers = _parse_connection(words, nodes)
                ids.append(name)
                lines.append(line)
                rows.append(numbers)
        line, count = promised or (1, len(rows))
        _check_count(count, len(rows), "connections")
    except InputError as error:
        raise error_at(path, line, error) from None
    return _between_nodes(unique_ids(path, ids, lines), np.array(rows, dtype=np.int64).T)


def _parse_connection(words: list[str], nodes: int) -> tuple[str, int, int, int, int]:
    src, arrow, dst = words[0].partition("->")
    values = dict(zip(words[1::2], words[2::2], strict=False))
    if "trigger" in values:
        raise InputError(
            "this flow starts when another ends, which a release time cannot say: "
            "replace its `trigger` with a `start`"
        )
    if not arrow or len(words) != 1 + 2 * len(values) or not values.keys() >= {"size", "start"}:
        raise InputError("this is not a connection: write `SRC->DST start PICOSECONDS size BYTES`")
    if unknown := values.keys() - set(_HTSIM_KEYS):
        raise InputError(f"{quoted(min(unknown))} is not one of {', '.join(_HTSIM_KEYS)}")
    size, start_ns = parse_count(values["size"]), -(-parse_number(values["start"]) // 1000)
    if not size:
        raise InputError("size 0 is htsim's endless flow, which needs a size here: give it one")
    if start_ns > MAX_DURATION_NS:
        raise InputError("the start is past the limit of 285 years")
    name = clean_label(values.get("id", ""))
    return name, _parse_node(src, nodes), _parse_node(dst, nodes), size, start_ns


def _parse_node_count(word: str) -> int:
    nodes = parse_count(word)
    if not 1 <= nodes <= MAX_PORTS:
        raise InputError(f"the number of ports must be from 1 to {MAX_PORTS:,}")
    return nodes


def _parse_nodes(words: list[str], nodes: int) -> IntArray:
    return int_array(_parse_node(word, nodes) for word in words)


def _parse_node(word: str, nodes: int) -> int:
    if not re.fullmatch("[0-9]{1,9}", word) or int(word) >= nodes:
        raise InputError(f"{quoted(word)} is not a port: they count from 0 to {nodes - 1}")
    return int(word)


def _check_count(promised: int, found: int, what: str) -> None:
    if not found:
        raise InputError(f"the file holds no {what}: add some")
    if promised != found:
        raise InputError(
            f"the header promises {promised:,} {what} and the file holds {found:,}: "
            "if it was cut on purpose, mend the header"
        )
