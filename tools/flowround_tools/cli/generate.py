"""`flowround generate`: writes a seeded workload as a flow file."""

import sys
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from flowround.sender_cli.output import JsonFlag, print_json
from flowround_scheduler.errors import InputError
from flowround_tools.cli import workload_options as options
from flowround_tools.cli.instance_options import CapacityOption, FabricOption


class Pattern(str, Enum):
    POISSON = "poisson"
    INCAST = "incast"
    SHUFFLE = "shuffle"
    PERMUTATION = "permutation"
    RESTORES = "restores"


_OPTIONS_OF = {
    Pattern.POISSON: ("--load", "--duration", "--skew"),
    Pattern.RESTORES: ("--load", "--duration"),
    Pattern.INCAST: ("--bursts", "--interval", "--senders"),
    Pattern.SHUFFLE: ("--bursts", "--interval"),
    Pattern.PERMUTATION: ("--bursts", "--interval"),
}


def generate(
    pattern: Annotated[
        Pattern, typer.Argument(help="Who sends to whom, and when.")
    ] = Pattern.POISSON,
    ports: options.PortsOption = None,
    capacity: CapacityOption = None,
    fabric: FabricOption = None,
    sizes: options.SizesOption = None,
    scale: options.ScaleOption = 1.0,
    load: Annotated[
        float | None,
        typer.Option(
            help="For poisson and restores: the share of each port's capacity that is offered. "
            "0.6 by default."
        ),
    ] = None,
    duration: options.DurationOption = None,
    skew: options.SkewOption = None,
    bursts: Annotated[
        int | None, typer.Option(help="For the other patterns: how many times. Once by default.")
    ] = None,
    interval: Annotated[
        str | None,
        typer.Option(metavar="ROUNDS|TIME", help="From one burst to the next. 0 by default."),
    ] = None,
    senders: Annotated[
        int | None, typer.Option(help="For incast: how many hosts send. All others by default.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same flows.")] = 1,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="CSV, or JSON Lines if named .jsonl."),
    ] = Path("-"),
    as_json: JsonFlag = False,
) -> None:
    """Write a Poisson, incast, shuffle, permutation or restores workload as a flow file."""
    from flowround_scheduler import workloads

    given = {"--load": load, "--duration": duration, "--skew": skew, "--bursts": bursts}
    for name, value in (given | {"--interval": interval, "--senders": senders}).items():
        if value is not None and name not in _OPTIONS_OF[pattern]:
            usable = ", ".join(_OPTIONS_OF[pattern])
            raise InputError(f"{name} does not apply to {pattern.value}, which takes {usable}")
    if as_json and str(output) == "-":
        raise InputError("--json needs standard output for itself: add --output FILE")
    if output.exists() and output.resolve() in [Path(p).resolve() for p in (sizes, fabric) if p]:
        raise InputError(f"{output} is also an input, and would be lost: choose another name")
    hosts, drawn = options.load_workload(ports, capacity, fabric, sizes, scale, duration, interval)
    if pattern in (Pattern.POISSON, Pattern.RESTORES):
        span = options.arrival_duration(duration, hosts)
        offered = 0.6 if load is None else load
        shape = {} if skew is None else {"skew": skew}
        flows = getattr(workloads, pattern.value)(
            hosts, drawn, load=offered, duration=span, seed=seed, **shape
        )
    else:
        gap = options.parse_time("--interval", interval or "0", hosts)
        extra = {} if senders is None else {"senders": senders}
        times = 1 if bursts is None else bursts
        flows = getattr(workloads, pattern.value)(
            hosts, drawn, bursts=times, interval=gap, seed=seed, **extra
        )
    if not len(flows):
        raise InputError(
            "no flow arrived in that time: raise --duration or --load, or lower --scale"
        )
    workloads.write_flows(flows, output)
    if as_json:
        total = int(flows.size.sum())
        print_json({"flows": len(flows), "real_units": flows.real_units, "total_size": total})
    elif str(output) != "-":
        print(f"Wrote {len(flows):,} flows to {output}.", file=sys.stderr)
