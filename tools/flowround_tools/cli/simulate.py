"""`flowround simulate`: replay flows against online policies."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import flowround_scheduler as scheduler
from flowround.errors import InputError
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag
from flowround_tools.cli import study_options as options
from flowround_tools.cli.progress import progress_bar
from flowround_tools.executors import local_cores

BOUND_TIME_LIMIT_S = 5.0
LONG_TRACE_FLOWS = 10_000
FAIR_SHARES = "fair shares"
HEADROOM_NOTE = "{} may pass the capacity, so the bound, which keeps to it, does not bind it."


def simulate(
    flows: Path = options.FLOWS,
    policy: list[str] | None = option(
        "--policy -p NAME",
        "lp (the default), srpt, fifo, fair, sized, aged, edf, sebf, sincronia, max-card, "
        "min-rtime, max-weight, batch, proportional, one that you installed, or FILE:CLASS. "
        "Add :KEY=VALUE for a parameter. "
        "To compare, repeat it, list names with commas, or say all.",
    ),
    objective: options.Objective = options.OBJECTIVE,
    capacity: str | None = options.CAPACITY,
    round: str | None = options.ROUND,
    fabric: str | None = options.FABRIC,
    columns: str | None = options.COLUMNS,
    promise: bool = flag(
        "--promise",
        "As in the controller, end each flow within 1.25 times its fair time plus a second.",
    ),
    hide_sizes: bool = flag(
        "--hide-sizes", "Show the policy only estimates from earlier flows' sizes."
    ),
    bound: bool = options.BOUND,
    output: Path | None = options.OUTPUT,
    plot: Path | None = options.PLOT,
    page: Path | None = options.REPORT,
    by_size: bool = flag(
        "--by-size", "Break slowdown down by flow size, and draw that with --plot."
    ),
    per_flow: Path | None = option("FILE", "Save a .csv with one row for each flow and policy."),
    with_schedule: bool = flag("--schedule", "With --json, also list what each round served."),
    as_json: JsonFlag = False,
) -> None:
    """Replay flows against online policies, which see each flow only from its release."""
    from flowround_scheduler.online.fair import Fair
    from flowround_scheduler.online.policy import HeadroomPolicy
    from flowround_tools.cli import inputs
    from flowround_tools.reports.comparison import Comparison, write_per_flow

    names = options.policies_in(policy or ["lp"])
    policies = {name: scheduler.make_policy(name, objective) for name in names}
    if with_schedule and not as_json:
        raise InputError("--schedule adds to the JSON: add --json, or save it with --output FILE")
    if output and len(policies) > 1:
        raise InputError("--output saves one schedule: name one policy, or leave it out")
    if output and per_flow and output.resolve() == per_flow.resolve():
        raise InputError(f"--per-flow and --output both name {output}: choose two files")
    options.check_destinations(
        flows, fabric, schedule=output, picture=plot, report=page, table=per_flow
    )
    _, instance = inputs.load_instance(flows, capacity, round, fabric, columns)
    runs = {
        name: partial(scheduler.simulate, instance, made, promise=promise, hide_sizes=hide_sizes)
        for name, made in policies.items()
    }
    if promise or ("fair" in policies and (hide_sizes or instance.weight is not None)):
        runs[FAIR_SHARES] = partial(scheduler.simulate, instance, Fair(weighted=True))
    schedules, lower_bound = _run(instance, runs, objective if bound else "")
    fair = schedules.pop(FAIR_SHARES, schedules.get("fair"))
    with_headroom = [name for name, made in policies.items() if isinstance(made, HeadroomPolicy)]
    notes = [HEADROOM_NOTE.format(name) for name in with_headroom if bound]
    shown = Comparison(instance, schedules, objective, lower_bound, fair=fair, notes=notes)
    title = f"{flows.name} under {', '.join(policies)}"
    if output:
        scheduler.write_schedule(output, instance, *schedules.values())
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
        from flowround_tools.reports import html_simulation, rendering

        rendering.write_page(page, title, html_simulation.page_parts(shown))


def _run(
    instance: "scheduler.Instance",
    runs: "Mapping[str, Callable[..., scheduler.Schedule]]",
    objective: str,
) -> "tuple[dict[str, scheduler.Schedule], float | None]":
    """Each run's schedule, and the lower bound on the objective unless that is empty."""
    quickly = partial(scheduler.lower_bound, whole=False, time_limit_s=BOUND_TIME_LIMIT_S)
    bound: Callable[[], float] = partial(quickly, instance, objective)
    with ExitStack() as stack:
        if objective and len(instance) >= LONG_TRACE_FLOWS:
            # A long trace's bound is found in another process, during the runs.
            bound = stack.enter_context(local_cores(1)).submit(bound).result
        schedules = {}
        for name, run in runs.items():
            with progress_bar(name, len(instance)) as bar:
                schedules[name] = run(progress=bar)
        with progress_bar("lower bound"):
            return schedules, bound() if objective else None
