"""`flowround generate`: writes a seeded workload as a flow file."""

import sys
from pathlib import Path
from typing import Literal

import typer

from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, print_json
from flowround_scheduler.errors import InputError
from flowround_tools.cli import study_options as options

Pattern = Literal["poisson", "incast", "shuffle", "permutation", "restores"]
_OPTIONS_OF = {
    "poisson": ("load", "duration", "skew"),
    "restores": ("load", "duration"),
    "incast": ("bursts", "interval", "senders"),
    "shuffle": ("bursts", "interval"),
    "permutation": ("bursts", "interval"),
}


def generate(
    pattern: Pattern = typer.Argument("poisson", help="Who sends to whom, and when."),
    ports: int | None = option("N", "The number of hosts. 8 by default."),
    capacity: str | None = options.CAPACITY,
    fabric: str | None = options.FABRIC,
    sizes: str | None = options.SIZES,
    scale: float = options.SCALE,
    load: float | None = option(
        "X",
        "For poisson and restores: the share of each port's capacity that is offered. "
        "0.6 by default.",
    ),
    duration: str | None = options.DURATION,
    skew: float | None = options.SKEW,
    bursts: int | None = option("N", "For the other patterns: how many times. Once by default."),
    interval: str | None = option("ROUNDS|TIME", "From one burst to the next. 0 by default."),
    senders: int | None = option("N", "For incast: how many hosts send. All others by default."),
    seed: int = option("N", "The same seed gives the same flows.", 1),
    output: Path = option("--output -o FILE", "CSV, or JSON Lines if named .jsonl.", Path("-")),
    as_json: JsonFlag = False,
) -> None:
    """Write a Poisson, incast, shuffle, permutation or restores workload as a flow file."""
    from flowround_scheduler import workloads
    from flowround_tools.cli import inputs

    given: dict[str, object] = {"load": load, "duration": duration, "skew": skew}
    given |= {"bursts": bursts, "interval": interval, "senders": senders}
    shape = {name: value for name, value in given.items() if value is not None}
    if misplaced := [name for name in shape if name not in _OPTIONS_OF[pattern]]:
        usable = ", ".join(f"--{name}" for name in _OPTIONS_OF[pattern])
        raise InputError(f"--{misplaced[0]} does not apply to {pattern}, which takes {usable}")
    if as_json and str(output) == "-":
        raise InputError("--json needs standard output for itself: add --output FILE")
    if output.exists() and output.resolve() in [Path(p).resolve() for p in (sizes, fabric) if p]:
        raise InputError(f"{output} is also an input, and would be lost: choose another name")
    times = duration, interval
    hosts, drawn, _ = inputs.load_workload(ports, capacity, fabric, sizes, scale, *times)
    if "load" in _OPTIONS_OF[pattern]:
        shape.setdefault("load", 0.6)
        shape["duration"] = inputs.arrival_duration(duration, hosts)
    else:
        shape["interval"] = inputs.parse_time("--interval", interval or "0", hosts)
    flows = getattr(workloads, pattern)(hosts, drawn, seed=seed, **shape)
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
