"""`flowround verify`: checks anyone's schedule against its flows."""

from pathlib import Path
from typing import Annotated

import typer

from flowround.sender_cli.output import JsonFlag, console, print_json
from flowround_scheduler.errors import FlowroundError
from flowround_tools.cli.instance_options import (
    CapacityOption,
    ColumnsOption,
    FabricOption,
    FlowsArgument,
    RoundOption,
    load_instance,
)
from flowround_tools.cli.results import PlotOption, check_destinations


def verify(
    flows: FlowsArgument,
    schedule: Annotated[
        Path,
        typer.Argument(help="CSV or JSON with id, round and amount, or - for standard input."),
    ],
    capacity: CapacityOption = None,
    round: RoundOption = None,
    fabric: FabricOption = None,
    columns: ColumnsOption = None,
    whole: Annotated[
        bool, typer.Option("--whole", help="A flow that fits in one round must not be split.")
    ] = False,
    extra: Annotated[
        int, typer.Option(min=0, metavar="C", help="Let ports carry 1 + C times their capacity.")
    ] = 0,
    extra_capacity: Annotated[
        int, typer.Option(min=0, metavar="N", help="Let ports carry N more in each round.")
    ] = 0,
    ignore_deadlines: Annotated[
        bool, typer.Option("--ignore-deadlines", help="List missed deadlines, but allow them.")
    ] = False,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a schedule against its flows, and measure it. Exits 1 if it breaks a rule."""
    from flowround_scheduler.checker import check_schedule
    from flowround_scheduler.schedule_files import read_schedule
    from flowround_tools.reports.comparison import Comparison

    check_destinations(flows, None, plot)
    instance = load_instance(flows, capacity, round, fabric, columns)
    runs = read_schedule(schedule, instance)
    violations = check_schedule(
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
