"""`flowround sweep`: policies x loads x ports x seeds, compared with each other and the bounds."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer

from flowround.sender_cli.output import JsonFlag, console, fail, print_json, warn
from flowround.sender_cli.table import Table, print_table
from flowround.units import parse_count, parse_duration, parse_number, parse_round
from flowround_scheduler.errors import InputError
from flowround_tools.cli import workload_options as options
from flowround_tools.cli.instance_options import (
    CapacityOption,
    ColumnsOption,
    FabricOption,
    RoundOption,
    load_table_and_instance,
    parse_option,
)
from flowround_tools.cli.results import BoundFlag, ObjectiveOption, expand_policies
from flowround_tools.executors import dask_cluster, local_cores

if TYPE_CHECKING:
    from flowround_scheduler.sweep import Row, Sweep

MAX_SEEDS = 10_000
MAX_GROUP_SIZE = 1_000_000
MAX_DEADLINE_TIMES = 1_000_000
DEFAULT_WARM_UP = 0.1

T = TypeVar("T")


def sweep(
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "--policies",
            metavar="NAME,...",
            help="Named as for simulate, such as lp:max or mine:Eager. lp,srpt,fifo by default.",
        ),
    ] = None,
    loads: Annotated[
        list[str] | None,
        typer.Option(
            "--load", "--loads", metavar="X,...", help="Offered loads. 0.5,0.7,0.9 by default."
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(
            metavar="N|LIST", help="Seeds 1 to N, or a list, such as 1,2,7-9. 3 by default."
        ),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The policy that ratios are to: srpt, or else the first."
        ),
    ] = None,
    warm_up: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE", help="What is not measured at each end of a run. 10% by default."
        ),
    ] = None,
    objective: ObjectiveOption = "average",
    group_size: Annotated[
        int,
        typer.Option(
            min=1, max=MAX_GROUP_SIZE, metavar="N", help="Let flows arrive in groups of this many."
        ),
    ] = 1,
    pattern: Annotated[
        Literal["poisson", "restores"] | None,
        typer.Option(help="Single flows (the default), or jobs that read shards."),
    ] = None,
    skew: options.SkewOption = None,
    deadlines: Annotated[
        str | None,
        typer.Option(metavar="X-Y", help="Let each flow take X to Y times its time alone: 1-8."),
    ] = None,
    weights: Annotated[
        str | None, typer.Option(metavar="W,...", help="Give each flow one of these, at random.")
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own flows, played faster or slower for each load."),
    ] = None,
    columns: ColumnsOption = None,
    ports: Annotated[
        str | None, typer.Option(metavar="N,...", help="The numbers of hosts. 8 by default.")
    ] = None,
    capacity: CapacityOption = None,
    round: RoundOption = None,
    fabric: FabricOption = None,
    sizes: options.SizesOption = None,
    scale: options.ScaleOption = 1.0,
    duration: options.DurationOption = None,
    bound: BoundFlag = True,
    time_limit: Annotated[
        str, typer.Option(metavar="TIME", help="For each bound. Less time gives a weaker one.")
    ] = "10s",
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="For the runs, table and plots."),
    ] = Path("sweep"),
    plot_format: Annotated[
        Literal["png", "pdf", "svg"], typer.Option("--format", help="Of the plots.")
    ] = "png",
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Processes to use. One a core by default.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask scheduler there.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare policies over loads, ports and seeds, with intervals. Run it again to resume."""
    from flowround_scheduler.sweep import Sweep, Trace, Workload
    from flowround_scheduler.sweep.journal import saved_warm_up
    from flowround_tools.reports import sweep_report

    if cluster is not None and workers is not None:
        raise InputError("--workers counts this machine's processes: leave it out with --cluster")
    port_counts = _distinct("--ports", [ports or ""], parse_count)
    share = parse_option("--warm-up", warm_up, _parse_share) if warm_up else saved_warm_up(output)
    shared: dict[str, Any] = {
        "warm_up": DEFAULT_WARM_UP if share is None else share,
        "deadlines": parse_option("--deadlines", deadlines, _parse_deadlines)
        if deadlines
        else None,
        "weights": parse_option("--weights", weights or "", _parse_weights),
    }
    workload: Trace | Workload
    if trace is not None:
        generated: dict[str, object] = {
            "--ports": ports,
            "--sizes": sizes,
            "--duration": duration,
            "--skew": skew,
        }
        generated |= {"--pattern": pattern, "--scale": scale != 1, "--group-size": group_size > 1}
        if given := [name for name, value in generated.items() if value]:
            raise InputError(f"{given[0]} shapes generated flows: leave it out with --trace")
        table, flows = load_table_and_instance(trace, capacity, round, fabric, columns)
        workload, name = Trace(flows, table.start, **shared), trace.name
        print(
            f"As it stands, {name} gives its busiest port a load of {workload.own_load:.3g}.",
            file=sys.stderr,
        )
    elif columns is not None:
        raise InputError("--columns names the headings of a trace: add --trace FILE")
    else:
        first = port_counts[0] if port_counts else None
        hosts, drawn = options.load_workload(first, capacity, fabric, sizes, scale, duration, round)
        span = options.arrival_duration(duration, hosts)
        round_s = _round_s(round, fabric, hosts.real_units)
        shape = pattern or "poisson", skew or 0
        workload = Workload(hosts, drawn, span, round_s, group_size, *shape, **shared)
        name = Path(sizes or ("websearch" if round_s else "unit")).name + " sizes"
        name += f" times {scale:g}" * (scale != 1)
    experiment = Sweep(
        workload,
        policies=tuple(dict.fromkeys(expand_policies(_items(policies or ["lp,srpt,fifo"])))),
        loads=_distinct("--load", loads or ["0.5,0.7,0.9"], _parse_load),
        seeds=parse_option("--seeds", seeds or ("1" if trace else "3"), _parse_seeds),
        time_limit_s=parse_option("--time-limit", time_limit, parse_duration),
        objective=objective,
        ports=port_counts,
        baseline=baseline,
        bounds=bound,
    )
    report = sweep_report.SweepReport(experiment, name)
    for sentence in report.doubts_before():
        warn(sentence)
    rows = _run(experiment, output, workers, cluster)
    *saved, last = report.save(rows, output, plot_format)
    if as_json:
        print_json(report.as_json(rows))
    else:
        print_table(_fitted(report.table(rows)))
        console().print(report.legend(rows), soft_wrap=True)
        print(f"Saved {', '.join(saved)} and {last} in {output}.", file=sys.stderr)
    for sentence in report.doubts_after(rows):
        warn(sentence)


def _fitted(table: Table) -> Table:
    """The table without the last columns that a narrow terminal has no room for."""
    screen, (title, headings, rows, _) = console(), table
    columns = zip(headings, *filter(None, rows), strict=True)
    widths = [max(len(line) for cell in cells for line in cell.split("\n")) for cells in columns]
    shown = len(widths)
    while screen.is_terminal and shown > 4 and sum(widths[:shown]) + 2 * shown - 2 > screen.width:
        shown -= 1
    if shown < len(widths):
        title += " (table.csv has more columns)"
    return Table(title, headings[:shown], [row[:shown] for row in rows])


def _items(texts: list[str]) -> list[str]:
    return " ".join(texts).replace(",", " ").split()


def _distinct(option: str, texts: list[str], parse: Callable[[str], T]) -> tuple[T, ...]:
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


def _round_s(text: str | None, fabric: str | None, real_units: bool) -> float | None:
    from flowround_controller.fabric.load import load_fabric
    from flowround_controller.fabric.model import DEFAULT_ROUND_S

    if text is None:
        default_s = load_fabric(fabric).round_s if fabric else DEFAULT_ROUND_S
        return default_s if real_units else None
    round_s = parse_option("--round", text, parse_round)
    if not real_units:
        raise InputError("--round is for real units: give --capacity as a rate, such as 20Mbit/s")
    return round_s


def _run(
    experiment: "Sweep", folder: Path, workers: int | None, cluster: str | None
) -> list["Row"]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    from flowround_scheduler.sweep import run_sweep

    terminal = console(stderr=True)
    columns = ("Runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal)
    task = bar.add_task("")
    counts: list[int] = []

    def show(done: int, total: int) -> None:
        if done and not counts:
            terminal.print(f"Resuming: {done} of {total} runs are in {folder}.", soft_wrap=True)
        elif counts and bar.disable and 10 * done // total > 10 * counts[-1] // total:
            terminal.print(f"{done} of {total} runs done.")
        counts.append(done)
        bar.update(task, completed=done, total=total)

    try:
        with local_cores(workers) if cluster is None else dask_cluster(cluster) as executor, bar:
            return run_sweep(experiment, folder, executor, show)
    except KeyboardInterrupt:
        fail(f"interrupted: the same command resumes from the runs saved in {folder}", status=1)
