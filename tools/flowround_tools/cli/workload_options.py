"""The hosts and flow sizes that `generate` and `sweep` both take."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from flowround.sender_cli.help import option
from flowround.units import parse_count, parse_duration, parse_option
from flowround_scheduler.errors import InputError
from flowround_tools.cli.instance_options import load_as_one_switch, parse_capacity

if TYPE_CHECKING:
    from flowround_scheduler.workloads import Hosts, SizeDistribution

DEFAULT_PORTS = 8
DEFAULT_RATE_BPS = 20_000_000


SIZES = option(
    "--sizes --distribution NAME|FILE|SIZE",
    "websearch, hadoop, vl2, unit, a CDF file, or one size, such as 500kB. "
    "By default unit, or websearch in real units.",
)
SCALE = option("X", "Multiply every size by this.", 1.0)
SKEW = option("S", "For poisson: host n receives 1 / n^S as much as the first. 0 by default.")
DURATION = option(
    "ROUNDS|TIME", "How long flows keep arriving: 50 rounds by default, or 20s in real units."
)


def load_workload(
    ports: int | None,
    capacity: str | None,
    fabric: str | None,
    sizes: str | None,
    scale: float,
    *times: str | None,
) -> tuple["Hosts", "SizeDistribution"]:
    """A plain `--capacity` means the paper's units. A rate, bytes or seconds mean real ones."""
    from flowround_controller.fabric.hosts import hosts_of
    from flowround_scheduler.workloads import Hosts, load_distribution

    amount, real_units = parse_capacity(capacity, fabric)
    if fabric is not None and ports is not None:
        raise InputError("--ports and --fabric both give the hosts: use one")
    if fabric is not None:
        hosts = hosts_of(load_as_one_switch(fabric))
    else:
        if amount is None:
            given = [text for text in (sizes, *times) if text not in (None, "unit")]
            real_units = any(not str(text).replace(".", "", 1).isdigit() for text in given)
            amount = DEFAULT_RATE_BPS if real_units else 1
        count = DEFAULT_PORTS if ports is None else ports
        hosts = Hosts.numbered(count, amount, real_units=real_units)
    name = sizes or ("websearch" if hosts.real_units else "unit")
    if "," in name and not Path(name).is_file():
        raise InputError(f"--sizes takes one name, file or size, and {name!r} is none of those")
    distribution = load_distribution(name, scale)
    if len(distribution.sizes) > 1 or Path(name).is_file():
        _show_sizes(name, distribution, hosts.real_units)
    return hosts, distribution


def _show_sizes(name: str, distribution: "SizeDistribution", real_units: bool) -> None:
    """A misread unit is easy to see in the mean, and hard to see in the results."""
    least, greatest = (max(1, math.ceil(size)) for size in distribution.span)
    mean = distribution.mean
    print(
        f"Sizes from {name}: mean {mean:,.{0 if mean >= 100 else 2}f}"
        f"{' bytes' if real_units else ''}, from {least:,} to {greatest:,}.",
        file=sys.stderr,
    )


def parse_time(option: str, text: str, hosts: "Hosts") -> float:
    """Seconds in real units, and otherwise rounds."""
    if hosts.real_units:
        return parse_option(option, text, parse_duration)
    return parse_option(f"{option} counts rounds unless --capacity is a rate", text, parse_count)


def arrival_duration(text: str | None, hosts: "Hosts") -> float:
    return parse_time("--duration", text or ("20s" if hosts.real_units else "50"), hosts)
