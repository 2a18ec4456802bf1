"""The flows and the switch that a command studies: read from a file, or to be generated."""

import math
import sys
from pathlib import Path

from flowround import units
from flowround.errors import InputError
from flowround.sender_cli.output import warn
from flowround.units import NS_PER_S, parse_count, parse_option
from flowround_controller.fabric.hosts import hosts_of, instance_on
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import DEFAULT_ROUND_S, Fabric
from flowround_scheduler import workloads
from flowround_scheduler.model import Instance
from flowround_scheduler.workloads import FlowTable, Hosts, SizeDistribution
from flowround_scheduler.workloads.resolution import long_round_note
from flowround_tools.cli.controller_options import read_round

DEFAULT_PORTS = 8
DEFAULT_RATE_BPS = 20_000_000
PAPER_UNITS_NOTE = (
    "the flows are in the paper's units, so a demand of 1 fills a round of the slowest port"
)


def parse_capacity(text: str | None, fabric: str | None = None) -> tuple[int | None, bool]:
    """The value of `--capacity`, and whether it is a rate."""
    if text is None:
        return None, False
    if fabric is not None:
        raise InputError("--capacity and --fabric both give the ports' capacities: use one")
    is_rate = not text.strip()[-1:].isdigit()
    capacity = parse_option("--capacity", text, units.parse_rate if is_rate else parse_count)
    if capacity < 1:
        raise InputError("--capacity must be at least 1")
    return capacity, is_rate


def parse_columns(text: str) -> dict[str, str]:
    columns: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        column, equals, heading = map(str.strip, item.partition("="))
        if not (column and equals) or column in columns:
            raise InputError("write each COLUMN=HEADING once, such as src=sa,size=ibyt")
        columns[column] = heading
    return columns


def load_flows(path: Path | str, columns: str | None = None) -> FlowTable:
    """Reads a flow file, and warns of whatever the reader had to assume or leave out."""
    headings = parse_option("--columns", columns or "", parse_columns)
    table = workloads.read_flows(path, columns=headings)
    for sentence in table.notes:
        warn(f"{path}: {sentence}")
    return table


def flows_to_request(path: Path) -> list[dict[str, object]]:
    """The fields of a request for each of a file's flows, in the order of their starts."""
    table = load_flows(path)
    if not table.real_units:
        raise InputError(f"{path} gives `demand` and rounds: a request needs `size` and `start`")
    keys = {"id": "label", "start": "start_s", "deadline": "deadline_s"}
    return [
        {keys.get(name, name): value for name, value in vars(flow).items() if value is not None}
        for flow in sorted(table, key=lambda flow: flow.start)
    ]


def load_instance(
    flows: Path, capacity: str | None, round: str | None, fabric: str | None, columns: str | None
) -> tuple[FlowTable, Instance]:
    """A file's flows as it gives them, and the same flows in rounds on the chosen switch."""
    amount, is_rate = parse_capacity(capacity, fabric)
    round_s = read_round(round)
    table = load_flows(flows, columns)
    if not table.real_units and (is_rate or round_s):
        raise InputError(
            f"{flows} gives `demand` and rounds, not bytes and seconds: give --capacity as a "
            "plain number with no --round, or name the columns `size` and `start`"
        )
    if fabric is not None:
        loaded = load_as_one_switch(fabric)
        try:
            instance = instance_on(table, loaded, round_s)
        except InputError as error:
            raise InputError(f"{flows} on {fabric}: {error}") from None
        if not table.real_units:
            warn(PAPER_UNITS_NOTE)
    elif table.real_units:
        instance = _in_real_units(flows, table, amount, is_rate, round_s)
    else:
        instance = table.to_instance(amount)
    if sentence := long_round_note(instance):
        warn(sentence)
    return table, instance


def load_as_one_switch(name: str) -> Fabric:
    """A study sees only a fabric's host ports, so this warns if its links can be bottlenecks."""
    fabric = load_fabric(name)
    if len(fabric.switches) > 1:
        from flowround_controller.fabric.graph import find_blocking

        if not (blocking := find_blocking(fabric)).non_blocking:
            warn(f"{blocking} Only host ports count here, so real responses may be longer.")
    return fabric


def _in_real_units(
    path: Path, table: FlowTable, amount: int | None, is_rate: bool, round_s: float | None
) -> Instance:
    if amount and not is_rate and round_s:
        rate_bps = -(-8 * amount * NS_PER_S // round(round_s * NS_PER_S))
        if rate_bps > units.MAX_RATE_BPS:
            raise InputError("--capacity is past the limit of 1 Pbit/s")
        warn(f"--capacity has no unit, so it is bytes a round: {units.format_rate(rate_bps)}")
        return table.to_instance(rate_bps, round_s)
    if not is_rate and (amount or not table.rate_bps):
        raise InputError(
            f"{path} gives sizes in bytes, so it needs the ports' rate: "
            "add --capacity 20Mbit/s --round 10ms, with your values, or --fabric FILE"
        )
    return table.to_instance(amount, round_s or DEFAULT_ROUND_S)


def load_workload(
    ports: int | None,
    capacity: str | None,
    fabric: str | None,
    sizes: str | None,
    scale: float,
    *times: str | None,
) -> tuple[Hosts, SizeDistribution, float]:
    """The hosts and sizes to generate flows from, and the default length of a round in seconds.

    They are in real units if a rate, bytes or seconds were given, and else in the paper's units.
    """
    amount, real_units = parse_capacity(capacity, fabric)
    if fabric is not None and ports is not None:
        raise InputError("--ports and --fabric both give the hosts: use one")
    if fabric is not None:
        loaded = load_as_one_switch(fabric)
        hosts, round_s = hosts_of(loaded), loaded.round_s
    else:
        if amount is None:
            given = [text for text in (sizes, *times) if text not in (None, "unit")]
            real_units = any(not str(text).replace(".", "", 1).isdigit() for text in given)
            amount = DEFAULT_RATE_BPS if real_units else 1
        count = DEFAULT_PORTS if ports is None else ports
        hosts, round_s = Hosts.numbered(count, amount, real_units=real_units), DEFAULT_ROUND_S
    name = sizes or ("websearch" if hosts.real_units else "unit")
    if "," in name and not Path(name).is_file():
        raise InputError(f"--sizes takes one name, file or size, and {name!r} is none of those")
    distribution = workloads.load_distribution(name, scale)
    if len(distribution.sizes) > 1 or Path(name).is_file():
        # A misread unit is easy to see in the mean, and hard to see in the results.
        least, greatest = (max(1, math.ceil(size)) for size in distribution.span)
        mean = f"{distribution.mean:,.{0 if distribution.mean >= 100 else 2}f}"
        mean += " bytes" * hosts.real_units
        print(f"Sizes from {name}: mean {mean}, from {least:,} to {greatest:,}.", file=sys.stderr)
    return hosts, distribution, round_s


def parse_time(option: str, text: str, hosts: Hosts) -> float:
    """A time in seconds if the hosts are in real units, and otherwise in rounds."""
    if hosts.real_units:
        return parse_option(option, text, units.parse_duration)
    return parse_option(f"{option} counts rounds unless --capacity is a rate", text, parse_count)


def arrival_duration(text: str | None, hosts: Hosts) -> float:
    return parse_time("--duration", text or ("20s" if hosts.real_units else "50"), hosts)
