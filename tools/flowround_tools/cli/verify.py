"""`flowround verify`: checks anyone's schedule against its flows."""

from pathlib import Path

import typer

from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, console, print_json
from flowround_scheduler.errors import FlowroundError
from flowround_tools.cli import study_options as options


def verify(
    flows: Path = options.FLOWS,
    schedule: Path = typer.Argument(
        help="CSV or JSON with id, round and amount, or - for standard input."
    ),
    capacity: str | None = options.CAPACITY,
    round: str | None = options.ROUND,
    fabric: str | None = options.FABRIC,
    columns: str | None = options.COLUMNS,
    whole: bool = flag("--whole", "A flow that fits in one round must not be split."),
    extra: int = option("C", "Let ports carry 1 + C times their capacity.", 0, min=0),
    extra_capacity: int = option("N", "Let ports carry N more in each round.", 0, min=0),
    ignore_deadlines: bool = flag("--ignore-deadlines", "List missed deadlines, but allow them."),
    plot: Path | None = options.PLOT,
    as_json: JsonFlag = False,
) -> None:
    """Check a schedule against its flows, and measure it. Exits 1 if it breaks a rule."""
    from flowround_scheduler import checker, schedule_files
    from flowround_tools.cli import inputs
    from flowround_tools.reports.comparison import Comparison

    options.check_destinations(flows, schedule, fabric, picture=plot)
    _, instance = inputs.load_instance(flows, capacity, round, fabric, columns)
    runs = schedule_files.read_schedule(schedule, instance)
    violations = checker.check_schedule(
        instance,
        runs,
        whole=whole,
        extra_capacity=extra_capacity,
        capacity_factor=1 + extra,
        deadlines=not ignore_deadlines,
    )
    if violations:
        if as_json:
            print_json({"valid": False, "violations": violations})
        else:
            console().print("\n".join(violations), soft_wrap=True)
        raise FlowroundError(f"{schedule} is not a valid schedule for {flows}.")
    shown = Comparison(instance, {schedule.name: runs}, notes=["The schedule is valid."])
    if as_json:
        shown.print_json({"valid": True, "violations": []})
    else:
        shown.print_text()
    if plot:
        shown.save_plot(plot)
