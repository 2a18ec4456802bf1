"""`flowround plan`: an offline schedule, with a bound on how far from the optimum it can be."""

import atexit
import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import typer

from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, console
from flowround.units import parse_duration, parse_option
from flowround_scheduler.errors import FlowroundError
from flowround_tools.cli import instance_options as inputs
from flowround_tools.cli import results

if TYPE_CHECKING:
    from flowround_scheduler.offline.search import Progress

LOG_EVERY_S = 3.0


def plan(
    flows: Path = inputs.FLOWS,
    objective: results.Objective = results.OBJECTIVE,
    algorithm: Literal["practical", "guaranteed", "exact"] = typer.Option(
        "practical",
        help="practical is quick and near the optimum. guaranteed has the paper's proofs, "
        "and uses extra capacity. exact searches for the optimum.",
    ),
    extra: int | None = option(
        "C",
        "With guaranteed and average, let ports carry 1 + C times their capacity.",
        show_default="1",
    ),
    limit: str | None = option(
        "--time-limit TIME",
        "Stop then with the best schedule so far, such as 90s or 10min. So does Ctrl-C.",
        show_default="25s for practical, else 60s",
    ),
    capacity: str | None = inputs.CAPACITY,
    round: str | None = inputs.ROUND,
    fabric: str | None = inputs.FABRIC,
    columns: str | None = inputs.COLUMNS,
    output: Path | None = results.OUTPUT,
    plot: Path | None = results.PLOT,
    as_json: JsonFlag = False,
) -> None:
    """Schedule flows that are known in advance, and show how near the optimum that is."""
    from flowround_scheduler.offline import planner
    from flowround_scheduler.schedule_files import write_schedule
    from flowround_tools.reports.comparison import Comparison

    seconds = None if limit is None else parse_option("--time-limit", limit, parse_duration)
    results.check_destinations(flows, output, plot)
    # After a long trace, Python's last garbage collections would delay the exit by half a second.
    atexit.register(gc.freeze)
    _, instance = inputs.load_instance(flows, capacity, round, fabric, columns)
    with progress_display() as show:
        result = planner.plan(
            instance,
            objective,
            algorithm,
            extra=extra,
            time_limit_s=seconds,
            on_progress=show,
            interruptible=True,
        )
    if output:
        write_schedule(output, instance, result.schedule)
    schedules = {str(algorithm): result.schedule}
    shown = Comparison(instance, schedules, objective, result.lower_bound, notes=result.notes)
    if as_json:
        asked = {"objective": objective, "algorithm": algorithm}
        ending = {"optimal": result.optimal, "timed_out": result.timed_out, "notes": result.notes}
        shown.print_json({**asked, **ending}, with_schedule=True)
    else:
        shown.print_text()
    if plot:
        shown.save_plot(plot)
    if objective == "deadline" and shown.summaries[algorithm].missed_deadlines.size:
        raise FlowroundError(
            "The best schedule found misses deadlines, though they are not proven impossible. "
            "Raise --time-limit, or move some of them later."
        )


def describe(progress: "Progress") -> str:
    if progress.best is None:
        return progress.stage
    return f"{progress.stage}: best {progress.best:,.3f}, bound {progress.lower_bound:,.3f}"


@contextmanager
def progress_display() -> "Iterator[Callable[[Progress], None]]":
    """A live line on a terminal. Elsewhere, a line every few seconds."""
    from rich import progress as bars

    screen = console(stderr=True)
    if screen.is_terminal:
        columns = (bars.SpinnerColumn(), "{task.description}", bars.TimeElapsedColumn())
        with bars.Progress(*columns, console=screen, transient=True) as line:
            task = line.add_task("Planning", total=None)
            yield lambda progress: line.update(task, description=describe(progress))
        return
    logged_s = time.monotonic()

    def log(progress: "Progress") -> None:
        nonlocal logged_s
        if time.monotonic() - logged_s >= LOG_EVERY_S:
            logged_s = time.monotonic()
            screen.print(describe(progress))

    yield log
