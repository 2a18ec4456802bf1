"""Two simulators' formats: the coflow benchmark's trace, and htsim's connection matrix."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import clean_label, error_at, quoted
from flowround_scheduler.units import MAX_DURATION_NS, parse_count, parse_nanoseconds, parse_number
from flowround_scheduler.workloads.columns import unique_ids
from flowround_scheduler.workloads.table import (
    MAX_FLOWS,
    MAX_PORTS,
    MAX_TOTAL,
    UNSET,
    FlowTable,
    int_array,
)

COFLOW_RATE_BPS = 2**30
_COFLOW_MEGABYTE = 2**20
_HTSIM_HEADINGS = ("nodes", "connections", "triggers", "failures")
_HTSIM_KEYS = ("id", "start", "size", "prio", "send_done_trigger", "recv_done_trigger", "addon")

Lines = list[tuple[int, list[str]]]


def words_by_line(text: str) -> Lines:
    """The numbered lines that hold more than a `#` comment."""
    lines = enumerate((line.partition("#")[0].split() for line in text.split("\n")), start=1)
    return [(number, words) for number, words in lines if words]


def is_coflow_trace(top: Lines) -> bool:
    if not top or len(top[0][1]) != 2 or not "".join(top[0][1]).isdigit():
        return False
    return len(top) == 1 or len(top[1][1]) > 3


def is_htsim_matrix(top: Lines) -> bool:
    return bool(top) and len(top[0][1]) == 2 and top[0][1][0].lower() in _HTSIM_HEADINGS


@dataclass(frozen=True)
class _Coflow:
    name: str
    start_ns: int
    mappers: IntArray
    reducers: IntArray
    reducer_bytes: IntArray

    def __len__(self) -> int:
        return len(self.mappers) * len(self.reducers)

    def sizes(self) -> IntArray:
        """Each reducer's bytes, split over the mappers so that not one is lost."""
        each, spare = np.divmod(self.reducer_bytes, len(self.mappers))
        sizes: IntArray = each[:, None] + (np.arange(len(self.mappers)) < spare[:, None])
        return sizes.ravel()


def read_coflow_trace(path: Path | str, text: str) -> FlowTable:
    """One flow from each mapper to each reducer, named COFLOW-N."""
    (line, header), *rows = words_by_line(text)
    coflows: list[_Coflow] = []
    flows = 0
    try:
        ports = _parse_node_count(header[0])
        _check_count(parse_count(header[1]), len(rows), "coflows")
        for line, words in rows:  # noqa: B007 (the error names the line)
            coflows.append(_parse_coflow(words, ports))
            flows += len(coflows[-1])
            if flows > MAX_FLOWS:
                raise InputError(f"the trace is past the limit of {MAX_FLOWS:,} flows: split it")
    except InputError as error:
        raise error_at(path, line, error) from None
    unique_ids(path, [coflow.name for coflow in coflows], [line for line, _ in rows])
    return FlowTable(
        ids=[f"{coflow.name}-{n}" for coflow in coflows for n in range(1, len(coflow) + 1)],
        src=np.concatenate([np.tile(c.mappers, len(c.reducers)) for c in coflows]),
        dst=np.concatenate([np.repeat(c.reducers, len(c.mappers)) for c in coflows]),
        size=np.concatenate([coflow.sizes() for coflow in coflows]),
        start=np.repeat([coflow.start_ns for coflow in coflows], [len(c) for c in coflows]),
        deadline=np.full(flows, UNSET, dtype=np.int64),
        ports=[str(port) for port in range(ports)],
        real_units=True,
        rate_bps=COFLOW_RATE_BPS,
        by_position=True,
        group=np.repeat(np.arange(len(coflows)), [len(coflow) for coflow in coflows]),
        groups=[coflow.name for coflow in coflows],
    )


def _parse_coflow(words: list[str], ports: int) -> _Coflow:
    count = parse_count(words[2]) if len(words) > 2 else 0
    mappers, rest = words[3 : 3 + count], words[3 + count :]
    reducers = [word.split(":") for word in rest[1:]]
    if not count or {len(pair) for pair in reducers} != {2} or rest[0] != str(len(reducers)):
        raise InputError(
            "this is not a whole coflow: write `ID ARRIVAL_MS M`, M mapper ports, "
            "`R`, and R items PORT:MB"
        )
    sizes = [round(parse_number(size, mark=".") * _COFLOW_MEGABYTE) for _, size in reducers]
    if not count <= min(sizes) <= max(sizes) <= MAX_TOTAL:
        raise InputError("a reducer's size must be from a byte for each mapper to 10^18 bytes")
    return _Coflow(
        clean_label(words[0]),
        parse_nanoseconds(words[1], bare="ms"),
        int_array(_parse_node(word, ports) for word in mappers),
        int_array(_parse_node(word, ports) for word, _ in reducers),
        int_array(sizes),
    )


def read_htsim_matrix(path: Path | str, text: str) -> FlowTable:
    if text.count("->") > MAX_FLOWS:
        raise InputError(f"{path} is past the limit of {MAX_FLOWS:,} flows: split it")
    nodes, promised = MAX_PORTS, None
    ids, lines, rows = [], [], []
    try:
        for line, words in words_by_line(text.replace(" -> ", "->")):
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
    src, dst, size, start = np.array(rows, dtype=np.int64).T.copy()
    ports = [str(port) for port in range(max(src.max(), dst.max()) + 1)]
    deadline = np.full(len(rows), UNSET, dtype=np.int64)
    ids = unique_ids(path, ids, lines)
    return FlowTable(ids, src, dst, size, start, deadline, ports, True, by_position=True)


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
    if size < 1 or start_ns > MAX_DURATION_NS:
        raise InputError("the size must be at least 1, and the start within 285 years")
    name = clean_label(values.get("id", ""))
    return name, _parse_node(src, nodes), _parse_node(dst, nodes), size, start_ns


def _parse_node_count(word: str) -> int:
    nodes = parse_count(word)
    if not 1 <= nodes <= MAX_PORTS:
        raise InputError(f"the number of ports must be from 1 to {MAX_PORTS:,}")
    return nodes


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
