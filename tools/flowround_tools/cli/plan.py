"""`flowround plan`: an offline schedule, with a bound on how far from the optimum it can be."""

import atexit
import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import typer

import flowround_scheduler as scheduler
from flowround.errors import FlowroundError
from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, console
from flowround.units import parse_duration, parse_option
from flowround_tools.cli import study_options as options
from flowround_tools.cli.progress import progress_bar

LOG_EVERY_S = 3.0


def plan(
    flows: Path = options.FLOWS,
    objective: options.Objective = options.OBJECTIVE,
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
    capacity: str | None = options.CAPACITY,
    round: str | None = options.ROUND,
    fabric: str | None = options.FABRIC,
    columns: str | None = options.COLUMNS,
    output: Path | None = options.OUTPUT,
    plot: Path | None = options.PLOT,
    as_json: JsonFlag = False,
) -> None:
    """Schedule flows that are known in advance, and show how near the optimum that is."""
    from flowround_scheduler.offline import planner
    from flowround_scheduler.schedule_files import write_schedule
    from flowround_tools.cli import inputs
    from flowround_tools.reports.comparison import Comparison

    seconds = None if limit is None else parse_option("--time-limit", limit, parse_duration)
    options.check_destinations(flows, fabric, schedule=output, picture=plot)
    # After a long trace, Python's last garbage collections would delay the exit by half a second.
    atexit.register(gc.freeze)
    _, instance = inputs.load_instance(flows, capacity, round, fabric, columns)
    with progress_bar("Planning") as bar:
        result = planner.plan(
            instance,
            objective,
            algorithm,
            extra=extra,
            time_limit_s=seconds,
            on_progress=_reporter(bar),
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


def _reporter(bar: Callable[..., None]) -> "Callable[[scheduler.Progress], None]":
    """Shows the search's progress beside the bar, or with no terminal every few seconds."""
    screen, logged_s = console(stderr=True), time.monotonic()

    def report(progress: "scheduler.Progress") -> None:
        nonlocal logged_s
        text = progress.stage
        if progress.best is not None:
            text += f": best {progress.best:,.3f}, bound {progress.lower_bound:,.3f}"
        bar(description=text)
        if not screen.is_terminal and time.monotonic() - logged_s >= LOG_EVERY_S:
            logged_s = time.monotonic()
            screen.print(text)

    return report
