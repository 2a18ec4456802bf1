"""`flowround sweep`: policies x loads x ports x seeds, compared with each other and the bounds."""

import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, console, fail, print_json, warn
from flowround.sender_cli.table import print_table
from flowround.units import parse_count, parse_duration, parse_number, parse_option
from flowround_scheduler.errors import InputError
from flowround_tools.cli import study_options as options
from flowround_tools.cli.controller_options import read_round
from flowround_tools.cli.progress import progress_bar
from flowround_tools.executors import dask_cluster, local_cores

if TYPE_CHECKING:
    from flowround_scheduler.sweep import Row, Sweep

MAX_SEEDS = 10_000
MAX_GROUP_SIZE = 1_000_000
MAX_DEADLINE_TIMES = 1_000_000
DEFAULT_WARM_UP = 0.1


def sweep(
    policies: list[str] | None = option(
        "--policy --policies NAME,...",
        "Named as for simulate, such as lp:max or mine:Eager. lp,srpt,fifo by default.",
    ),
    loads: list[str] | None = option(
        "--load --loads X,...", "Offered loads. 0.5,0.7,0.9 by default."
    ),
    seeds: str | None = option("N|LIST", "Seeds 1 to N, or a list, such as 1,2,7-9. 3 by default."),
    baseline: str | None = option(
        "NAME", "The policy that ratios are to: srpt, or else the first."
    ),
    warm_up: str | None = option(
        "SHARE", "What is not measured at each end of a run. 10% by default."
    ),
    objective: options.Objective = options.OBJECTIVE,
    group_size: int = option(
        "N", "Let flows arrive in groups of this many.", 1, min=1, max=MAX_GROUP_SIZE
    ),
    pattern: Literal["poisson", "restores"] | None = typer.Option(
        None, help="Single flows (the default), or jobs that read shards."
    ),
    skew: float | None = options.SKEW,
    deadlines: str | None = option("X-Y", "Let each flow take X to Y times its time alone: 1-8."),
    weights: str | None = option("W,...", "Give each flow one of these, at random."),
    trace: Path | None = option("FILE", "Your own flows, played faster or slower for each load."),
    columns: str | None = options.COLUMNS,
    ports: str | None = option("N,...", "The numbers of hosts. 8 by default."),
    capacity: str | None = options.CAPACITY,
    round: str | None = options.ROUND,
    fabric: str | None = options.FABRIC,
    sizes: str | None = options.SIZES,
    scale: float = options.SCALE,
    duration: str | None = options.DURATION,
    bound: bool = options.BOUND,
    time_limit: str = option("TIME", "For each bound. Less time gives a weaker one.", "10s"),
    output: Path = option("--output -o FOLDER", "For the runs, table and plots.", Path("sweep")),
    plot_format: Literal["png", "pdf", "svg"] = typer.Option(
        "png", "--format", help="Of the plots."
    ),
    workers: int | None = option("N", "Processes to use. One a core by default.", min=1, max=1024),
    cluster: str | None = option("ADDRESS", "Run on the Dask scheduler there."),
    as_json: JsonFlag = False,
) -> None:
    """Compare policies over loads, ports and seeds, with intervals. Run it again to resume."""
    from flowround_scheduler.sweep import Sweep, Trace, Workload
    from flowround_scheduler.sweep.journal import saved_warm_up
    from flowround_tools.cli import inputs
    from flowround_tools.reports import sweep_report

    if cluster is not None and workers is not None:
        raise InputError("--workers counts this machine's processes: leave it out with --cluster")
    port_counts = _distinct("--ports", [ports or ""], parse_count)
    share = saved_warm_up(output, DEFAULT_WARM_UP)
    share = parse_option("--warm-up", warm_up, _parse_share) if warm_up else share
    factors = parse_option("--deadlines", deadlines, _parse_deadlines) if deadlines else None
    choices = parse_option("--weights", weights or "", _parse_weights)
    shared: dict[str, Any] = {"warm_up": share, "deadlines": factors, "weights": choices}
    workload: Trace | Workload
    if trace is not None:
        generated: dict[str, object] = {"--ports": ports, "--sizes": sizes, "--duration": duration}
        generated |= {"--skew": skew, "--pattern": pattern}
        generated |= {"--scale": scale != 1, "--group-size": group_size > 1}
        if given := [name for name, value in generated.items() if value]:
            raise InputError(f"{given[0]} shapes generated flows: leave it out with --trace")
        table, flows = inputs.load_instance(trace, capacity, round, fabric, columns)
        workload, name = Trace(flows, table.start, **shared), trace.name
        own_load = f"As it stands, {name} gives its busiest port a load of {workload.own_load:.3g}."
        print(own_load, file=sys.stderr)
    elif columns is not None:
        raise InputError("--columns names the headings of a trace: add --trace FILE")
    else:
        first = port_counts[0] if port_counts else None
        times = duration, round
        hosts, drawn, usual_s = inputs.load_workload(first, capacity, fabric, sizes, scale, *times)
        span = inputs.arrival_duration(duration, hosts)
        round_s = read_round(round)
        if hosts.real_units:
            round_s = round_s or usual_s
        elif round_s:
            raise InputError("--round is for real units: give --capacity a rate, such as 20Mbit/s")
        shape = pattern or "poisson", skew or 0
        workload = Workload(hosts, drawn, span, round_s, group_size, *shape, **shared)
        name = Path(sizes or ("websearch" if round_s else "unit")).name + " sizes"
        name += f" times {scale:g}" * (scale != 1)
    experiment = Sweep(
        workload,
        policies=tuple(options.policies_in(_items(policies or ["lp,srpt,fifo"]))),
        loads=_distinct("--load", loads or ["0.5,0.7,0.9"], _parse_load),
        seeds=parse_option("--seeds", seeds or ("1" if trace else "3"), _parse_seeds),
        time_limit_s=parse_option("--time-limit", time_limit, parse_duration),
        objective=objective,
        ports=port_counts,
        baseline=baseline,
        bounds=bound,
    )
    report = sweep_report.SweepReport(experiment, name)
    for sentence in report.warnings_before():
        warn(sentence)
    rows = _run(experiment, output, workers, cluster)
    *saved, last = report.save(rows, output, plot_format)
    if as_json:
        print_json(report.as_json(rows))
    else:
        screen = console()
        print_table(report.table(rows, screen.width if screen.is_terminal else math.inf))
        screen.print(report.legend(rows), soft_wrap=True)
        print(f"Saved {', '.join(saved)} and {last} in {output}.", file=sys.stderr)
    for sentence in report.warnings_after(rows):
        warn(sentence)


def _items(texts: list[str]) -> list[str]:
    return " ".join(texts).replace(",", " ").split()


def _distinct(option: str, texts: list[str], parse: Callable[[str], Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(parse_option(option, item, parse) for item in _items(texts)))


def _parse_load(text: str) -> float:
    load = parse_number(text)
    if not 0 < load <= 1000:
        raise InputError(f"{text} must be above 0 and at most 1000: write it like 0.6")
    return float(load)


def _parse_share(text: str) -> float:
    try:
        share = float(parse_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1))
    except InputError:
        share = 1
    if share >= 0.5:
        raise InputError("give a share of the run that is under half, such as 10% or 0")
    return share


def _parse_deadlines(text: str) -> tuple[float, float]:
    times = re.fullmatch(r"([0-9]+\.?[0-9]*)x?(?:-([0-9]+\.?[0-9]*)x?)?", text.strip())
    least, most = (float(times[1]), float(times[2] or times[1])) if times else (0, 0)
    if not 1 <= least <= most <= MAX_DEADLINE_TIMES:
        raise InputError("give how many times its time alone a flow may take, from 1: 4, or 1-8")
    return least, most


def _parse_weights(text: str) -> tuple[float, ...]:
    from flowround_scheduler.workloads.table import check_weight

    return tuple(check_weight(float(parse_number(item))) for item in _items([text]))


def _parse_seeds(text: str) -> tuple[int, ...]:
    seeds: list[int] = []
    for item in _items([f"1-{text}" if text.isdigit() else text]):
        ends = re.fullmatch("([0-9]{1,18})(?:-([0-9]{1,18}))?", item)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span or len(seeds) + len(span) > MAX_SEEDS:
            raise InputError(f"give a count from 1 to {MAX_SEEDS:,}, or a list, such as 1,2,7-9")
        seeds += span
    return tuple(dict.fromkeys(seeds))


def _run(
    experiment: "Sweep", folder: Path, workers: int | None, cluster: str | None
) -> list["Row"]:
    from flowround_scheduler.offline.practical.time_windows import usable_cores
    from flowround_scheduler.sweep import run_sweep

    has_bar, counts = console(stderr=True).is_terminal, list[int]()

    def show(done: int, total: int) -> None:
        if done and not counts:
            print(f"Resuming: {done} of {total} runs are in {folder}.", file=sys.stderr)
        elif counts and not has_bar and 10 * done // total > 10 * counts[-1] // total:
            print(f"{done} of {total} runs done.", file=sys.stderr)
        counts.append(done)
        bar(done, total=total)

    machines = local_cores(workers or usable_cores()) if cluster is None else dask_cluster(cluster)
    try:
        with machines as executor, progress_bar("Runs") as bar:
            return run_sweep(experiment, folder, executor, show)
    except KeyboardInterrupt:
        fail(f"interrupted: the same command resumes from the runs saved in {folder}", status=1)
