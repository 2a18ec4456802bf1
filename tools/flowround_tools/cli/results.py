"""What `plan`, `simulate` and `verify` print and save."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowround.sender_cli.output import console, warn
from flowround.sender_cli.table import Table, print_table
from flowround_scheduler.errors import InputError

if TYPE_CHECKING:
    from flowround_scheduler.model import Instance, Schedule
    from flowround_scheduler.summary import Summary

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
NAMED_MISSES = 5
FAIRNESS_COLUMNS = {
    "worst_over_fair": ("Worst\nover fair", ",.2f"),
    "past_promise": ("Past\npromise", ","),
}


class Objective(str, Enum):
    average = "average"
    max = "max"
    deadline = "deadline"
    group = "group"


ObjectiveOption = Annotated[
    Objective,
    typer.Option(
        help="Least average response, least maximum response, meet the deadlines, or least "
        "average response of the groups."
    ),
]
OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Save the schedule as .csv or .json."),
]
PlotOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Draw the result as .png, .svg or .pdf."),
]
ReportOption = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE", help="Write the tables and plots as one .html page."),
]
BoundFlag = Annotated[bool, typer.Option(help="Compare with a certified lower bound.")]


def expand_policies(words: Sequence[str]) -> list[str]:
    """The policies' names, with `all` spelt out."""
    from flowround_scheduler.online import policy_names

    return [name for word in words for name in (policy_names() if word == "all" else [word])]


def check_destinations(
    flows: Path | str,
    output: Path | None,
    plot: Path | None,
    page: Path | None = None,
    *,
    schedules: int = 1,
    per_flow: Path | None = None,
) -> None:
    """Refuses now, and not after the work, a file that could not be saved."""
    from flowround_scheduler.schedule_files import check_suffix

    if output is not None:
        check_suffix(output)
        if schedules > 1:
            raise InputError("--output saves one schedule: name one policy, or leave it out")
    if plot is not None and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"{plot} names no picture format: end the name with .png, .svg or .pdf")
    if page is not None and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} is no name for a report: end it with .html")
    if per_flow is not None and per_flow.suffix.lower() != ".csv":
        raise InputError(f"{per_flow} is no name for a table of flows: end it with .csv")
    if per_flow is not None and output is not None and per_flow.resolve() == output.resolve():
        raise InputError(f"--per-flow and --output both name {output}: choose two files")
    for path in filter(None, (output, plot, page, per_flow)):
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: make the folder {path.parent} first")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: choose a place that you may write to")
        if path.exists() and Path(flows).exists() and path.samefile(flows):
            raise InputError(f"{path} is the flow file, and would be lost: choose another name")


def report(
    instance: "Instance",
    schedules: "Mapping[str, Schedule]",
    *,
    objective: str | None,
    lower_bound: float | None,
    as_json: bool,
    fair: "Schedule | None" = None,
    with_schedule: bool = False,
    output: Path | None = None,
    plot: Path | None = None,
    page: Path | None = None,
    page_title: str = "",
    per_flow: Path | None = None,
    with_sizes: bool = False,
    fields: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> None:
    """Saves and prints one named schedule, or a comparison of several.

    `fields` are added to the JSON object, and `notes` are printed below the table. Each schedule
    is also compared with `fair`, if that is given.
    """
    from flowround_scheduler.schedule_files import write_schedule
    from flowround_scheduler.summary import beside_fair, summarise
    from flowround_tools.reports import comparison

    aim = {} if objective is None else {"objective": Objective(objective).value}
    objective = aim.get("objective", "average")
    summaries = {name: summarise(instance, schedule) for name, schedule in schedules.items()}
    fairness = {}
    if fair is not None:
        shared_fairly = summarise(instance, fair)
        fairness = {
            name: beside_fair(instance, one, shared_fairly) for name, one in summaries.items()
        }
    if output is not None:
        write_schedule(output, instance, *schedules.values())
    if per_flow is not None:
        comparison.write_per_flow(per_flow, instance, summaries)
    sentences = [*comparison.verdict(instance, summaries, objective), *notes]
    sentences += missed_deadlines(instance, summaries)
    if as_json:
        shared: dict[str, Any] = {**aim, "flows": len(instance), "lower_bound": lower_bound}
        if instance.round_s and lower_bound is not None:
            shared["lower_bound_ms"] = lower_bound * instance.round_s * 1000
        results = {
            name: figures(instance, summary, objective, lower_bound) | fairness.get(name, {})
            for name, summary in summaries.items()
        }
        listed = schedules if with_schedule else {}
        print_results(instance, {**shared, **(fields or {})}, results, listed)
    else:
        print_table(tabulate(instance, summaries, objective, lower_bound, fairness))
        for sentence in sentences:
            console().print(sentence, soft_wrap=True)
        if with_sizes:
            console().print()
            print_table(comparison.size_table(instance, summaries))
    if plot is not None:
        save_plot(plot, instance, schedules, summaries, objective, page_title, with_sizes)
    if page is not None:
        from flowround_tools.reports.html_page import Part
        from flowround_tools.reports.html_simulation import write_simulation_page

        table = tabulate(instance, summaries, objective, lower_bound, fairness)
        setting = comparison.setting(instance, objective, has_bound=bool(lower_bound))
        sizes = comparison.size_table(instance, summaries)
        opening: list[Part] = [table, *sentences, *setting, sizes]
        write_simulation_page(page, page_title, opening, instance, schedules, summaries)


def gap(summary: "Summary", objective: str, lower_bound: float | None) -> float | None:
    """How far the objective is above the bound, as a share of the bound."""
    return summary.value_of(objective) / lower_bound - 1 if lower_bound else None


def figures(
    instance: "Instance", summary: "Summary", objective: str, lower_bound: float | None
) -> dict[str, Any]:
    from flowround_scheduler.summary import by_size

    responses = {
        "average_response": summary.average_response,
        "p99_response": summary.p99_response,
        "max_response": summary.max_response,
    }
    for name in ("average_group_response", "weighted_response", "weighted_group_response"):
        if getattr(summary, name) is not None:
            responses[name] = getattr(summary, name)
    if round_s := instance.round_s:
        responses |= {f"{name}_ms": value * round_s * 1000 for name, value in responses.items()}
    return {
        **responses,
        "average_slowdown": summary.average_slowdown,
        "p99_slowdown": summary.p99_slowdown,
        "by_size": [asdict(size_class) for size_class in by_size(instance, summary)],
        "gap": gap(summary, objective, lower_bound),
        "extra_capacity": summary.extra_capacity,
        "missed_deadlines": [instance.ids[flow] for flow in summary.missed_deadlines.tolist()],
    }


def print_results(
    instance: "Instance",
    shared: Mapping[str, Any],
    results: Mapping[str, Mapping[str, Any]],
    schedules: "Mapping[str, Schedule]",
) -> None:
    """Prints one JSON object. A schedule may have millions of entries, so it is streamed."""
    from flowround_scheduler.schedule_files import dump_json, is_long

    def print_result(name: str, fields: Mapping[str, Any]) -> None:
        if name not in schedules:
            sys.stdout.write(json.dumps(fields, allow_nan=False))
            return
        if is_long(schedules[name]):
            warn("the schedule is long, so each entry stands for `rounds` equal rounds in a row")
        dump_json(sys.stdout, fields, instance, schedules[name])

    if len(results) == 1:
        [(name, fields)] = results.items()
        print_result(name, {**shared, **fields})
    else:
        sys.stdout.write(json.dumps(shared, allow_nan=False)[:-1] + ', "policies": {')
        for number, (name, fields) in enumerate(results.items()):
            sys.stdout.write(f"{', ' if number else ''}{json.dumps(name)}: ")
            print_result(name, fields)
        sys.stdout.write("}}")
    sys.stdout.write("\n")


def tabulate(
    instance: "Instance",
    summaries: "Mapping[str, Summary]",
    objective: str,
    lower_bound: float | None,
    fairness: Mapping[str, Mapping[str, float]],
) -> Table:
    from flowround.units import format_duration

    def response(rounds: float) -> str:
        text = f"{rounds:,}" if isinstance(rounds, int) else f"{rounds:,.3f}"
        if not instance.round_s:
            return text
        return f"{text}\n{format_duration(rounds * instance.round_s)}"

    rows = summaries.values()
    columns = {
        "Average": [response(row.average_response) for row in rows],
        "p99": [response(row.p99_response) for row in rows],
        "Maximum": [response(row.max_response) for row in rows],
    }
    if instance.group is not None:
        columns["Group\naverage"] = [response(row.average_group_response or 0.0) for row in rows]
    if instance.weight is not None:
        of_groups = objective == "group" and instance.group is not None
        columns["Weighted\ngroup average" if of_groups else "Weighted\naverage"] = [
            response(row.value_of("group" if of_groups else "average")) for row in rows
        ]
    columns["Slowdown"] = [f"{row.average_slowdown:,.3f}" for row in rows]
    for key in next(iter(fairness.values()), ()):
        heading, style = FAIRNESS_COLUMNS[key]
        columns[heading] = [format(row[key], style) for row in fairness.values()]
    if lower_bound:
        measure = "maximum" if objective == "max" else "average"
        if objective == "group" and instance.group is not None:
            measure = "group average"
        if instance.weight is not None and objective != "max":
            measure = "weighted"
        bound = response(round(lower_bound) if objective == "max" else lower_bound)
        columns[f"Bound on\n{measure}"] = [bound] * len(rows)
        columns["Gap"] = [f"{gap(row, objective, lower_bound):.1%}" for row in rows]
    if any(row.extra_capacity for row in rows):
        columns["Extra\ncapacity"] = [f"{row.extra_capacity:,}" for row in rows]
    if objective == "deadline" or any(len(row.missed_deadlines) for row in rows):
        columns["Missed\ndeadlines"] = [f"{len(row.missed_deadlines):,}" for row in rows]
    length = f" of {format_duration(instance.round_s)}" if instance.round_s else ""
    count = "1 flow" if len(instance) == 1 else f"{len(instance):,} flows"
    if instance.group is not None:
        count += (
            " in 1 group" if len(instance.groups) == 1 else f" in {len(instance.groups):,} groups"
        )
    lines = list(zip(summaries, *columns.values(), strict=True))
    return Table(f"Response times of {count}, in rounds{length}", ["Schedule", *columns], lines)


def missed_deadlines(instance: "Instance", summaries: "Mapping[str, Summary]") -> list[str]:
    sentences = []
    for name, summary in summaries.items():
        if missed := summary.missed_deadlines.tolist():
            ids = ", ".join(repr(instance.ids[flow]) for flow in missed[:NAMED_MISSES])
            more = len(missed) - NAMED_MISSES
            rest = f" and {more:,} more (--json lists them all)" if more > 0 else ""
            sentences.append(f"Late under {name}: {ids}{rest}.")
    return sentences


def save_plot(
    path: Path,
    instance: "Instance",
    schedules: "Mapping[str, Schedule]",
    summaries: "Mapping[str, Summary]",
    objective: str,
    title: str,
    with_sizes: bool,
) -> None:
    from flowround_scheduler.summary import by_size
    from flowround_tools.reports.saving import save_figure
    from flowround_tools.reports.schedule_plots import response_figure, schedule_figure
    from flowround_tools.reports.sweep_plots import size_figure

    if with_sizes:
        sizes = {name: by_size(instance, summary) for name, summary in summaries.items()}
        figure = size_figure({"": sizes}, title, in_bytes=bool(instance.round_s))
    elif len(schedules) == 1:
        [(name, schedule)] = schedules.items()
        figure = schedule_figure(instance, schedule, name)
    else:
        by_group = objective == "group" and instance.group is not None
        figure = response_figure(instance, summaries, by_group=by_group)
    save_figure(figure, path)
