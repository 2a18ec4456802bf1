"""`flowround simulate`: replay flows against online policies."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, console
from flowround_scheduler.errors import InputError
from flowround_tools.cli import instance_options as inputs
from flowround_tools.cli import results
from flowround_tools.executors import local_cores

if TYPE_CHECKING:
    from flowround_scheduler.model import Instance, Schedule

BOUND_TIME_LIMIT_S = 5.0
LONG_TRACE_FLOWS = 10_000
FAIR_SHARES = "fair shares"
HEADROOM_NOTE = "{} may pass the capacity, so the bound, which keeps to it, does not bind it."


def simulate(
    flows: Path = inputs.FLOWS,
    policy: list[str] | None = option(
        "--policy -p NAME",
        "lp (the default), srpt, fifo, fair, sized, aged, edf, sebf, sincronia, max-card, "
        "min-rtime, max-weight, batch, proportional, one that you installed, or FILE:CLASS. "
        "Add :KEY=VALUE for a parameter. "
        "To compare, repeat it, list names with commas, or say all.",
    ),
    objective: results.Objective = results.OBJECTIVE,
    capacity: str | None = inputs.CAPACITY,
    round: str | None = inputs.ROUND,
    fabric: str | None = inputs.FABRIC,
    columns: str | None = inputs.COLUMNS,
    promise: bool = flag(
        "--promise",
        "As in the controller, end each flow within 1.25 times its fair time plus a second.",
    ),
    hide_sizes: bool = flag(
        "--hide-sizes", "Show the policy only estimates from earlier flows' sizes."
    ),
    bound: bool = results.BOUND,
    output: Path | None = results.OUTPUT,
    plot: Path | None = results.PLOT,
    page: Path | None = results.REPORT,
    by_size: bool = flag(
        "--by-size", "Break slowdown down by flow size, and draw that with --plot."
    ),
    per_flow: Path | None = option("FILE", "Save a .csv with one row for each flow and policy."),
    with_schedule: bool = flag("--schedule", "With --json, also list what each round served."),
    as_json: JsonFlag = False,
) -> None:
    """Replay flows against online policies, which see each flow only from its release."""
    from flowround_scheduler import online
    from flowround_scheduler.online.fair import Fair
    from flowround_scheduler.online.policy import HeadroomPolicy
    from flowround_scheduler.schedule_files import write_schedule
    from flowround_tools.reports.comparison import Comparison, write_per_flow

    names = results.policies_in(policy or ["lp"])
    policies = {name: online.make_policy(name, objective) for name in names}
    if with_schedule and not as_json:
        raise InputError("--schedule adds to the JSON: add --json, or save it with --output FILE")
    if output and len(policies) > 1:
        raise InputError("--output saves one schedule: name one policy, or leave it out")
    results.check_destinations(flows, output, plot, page, per_flow=per_flow)
    _, instance = inputs.load_instance(flows, capacity, round, fabric, columns)
    runs = {
        name: partial(online.simulate, instance, made, promise=promise, hide_sizes=hide_sizes)
        for name, made in policies.items()
    }
    if promise or ("fair" in policies and (hide_sizes or instance.weight is not None)):
        runs[FAIR_SHARES] = partial(online.simulate, instance, Fair(weighted=True))
    schedules, lower_bound = replay(instance, runs, objective if bound else "")
    fair = schedules.pop(FAIR_SHARES, schedules.get("fair"))
    with_headroom = [name for name, made in policies.items() if isinstance(made, HeadroomPolicy)]
    notes = [HEADROOM_NOTE.format(name) for name in with_headroom if bound]
    shown = Comparison(instance, schedules, objective, lower_bound, fair=fair, notes=notes)
    title = f"{flows.name} under {', '.join(policies)}"
    if output:
        write_schedule(output, instance, *schedules.values())
    if per_flow:
        write_per_flow(per_flow, instance, shown.summaries)
    if as_json:
        named = {"policy": names[0]} if len(policies) == 1 else {}
        shown.print_json({"objective": objective, **named}, with_schedule=with_schedule)
    else:
        shown.print_text(with_sizes=by_size)
    if plot:
        shown.save_plot(plot, title, with_sizes=by_size)
    if page:
        from flowround_tools.reports import html_page, html_simulation

        html_page.write_page(page, title, html_simulation.page_parts(shown))


def replay(
    instance: "Instance", runs: "Mapping[str, Callable[..., Schedule]]", bound_on: str
) -> "tuple[dict[str, Schedule], float | None]":
    """Each policy's schedule, and the bound on an objective if one is named. Shows progress."""
    from rich.progress import Progress

    screen = console(stderr=True)
    bound: Callable[[], float] = partial(_find_bound, instance, bound_on)
    progress = Progress(console=screen, transient=True, disable=not screen.is_terminal)
    with ExitStack() as stack:
        if bound_on and len(instance) >= LONG_TRACE_FLOWS:
            # A long trace's bound is found during the replay.
            bound = stack.enter_context(local_cores(1)).submit(bound).result
        task = stack.enter_context(progress).add_task("", total=len(instance))
        show = None if progress.disable else lambda done: progress.update(task, completed=done)
        schedules = {}
        for name, run in runs.items():
            progress.reset(task, description=name)
            schedules[name] = run(progress=show)
        progress.remove_task(task)
        progress.add_task("lower bound", total=None)
        return schedules, bound() if bound_on else None


def _find_bound(instance: "Instance", objective: str) -> float:
    from flowround_scheduler import lower_bound

    return lower_bound(instance, objective, whole=False, time_limit_s=BOUND_TIME_LIMIT_S)
