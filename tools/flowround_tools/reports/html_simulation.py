"""The page of `simulate --report`."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from flowround.sender_cli.table import Table
from flowround.units import format_duration
from flowround_scheduler.model import Instance, IntArray
from flowround_scheduler.summary import Summary
from flowround_tools.reports.comparison import (
    Comparison,
    amount_in_words,
    capacity_in_words,
    time_in_words,
)
from flowround_tools.reports.html_page import Part, Picture, write_page
from flowround_tools.reports.schedule_plots import response_figure, schedule_figure, time_origin

SLOWEST_SHOWN = 10


def write_simulation_page(path: Path, title: str, comparison: Comparison) -> None:
    write_page(path, title, _parts(comparison))


def _parts(comparison: Comparison) -> Iterator[Part]:
    """What the command prints, then what a reader who did not run it needs, then the details."""
    instance, summaries = comparison.instance, comparison.summaries
    yield comparison.table()
    yield from comparison.sentences()
    rounds = f", in rounds of {format_duration(instance.round_s)}" if instance.round_s else ""
    deadlines = "to meet the deadlines, and then " * (comparison.objective == "deadline")
    yield (
        f"There are {len(instance.ports):,} ports of {capacity_in_words(instance)}{rounds}. "
        f"The objective is {deadlines}the least {comparison.aim}."
    )
    yield "A flow's slowdown is its response over the response that it would have alone."
    if comparison.lower_bound:
        yield (
            "The bound is a response that no schedule within the capacity can beat, even one that "
            "knows the future. Gap is how far a schedule is above the bound, so it is the most "
            "that any schedule could still gain. The true room for gain may be far less."
        )
    yield comparison.size_table()
    yield Picture("Distribution of response times", response_figure(instance, summaries))
    yield _slowest_flows(instance, summaries)
    if instance.group is not None:
        by_group = response_figure(instance, summaries, by_group=True)
        yield Picture("Distribution of the groups' response times", by_group)
        yield _slowest_groups(instance, instance.group, summaries)
    for name, schedule in comparison.schedules.items():
        yield Picture(f"The schedule of {name}", schedule_figure(instance, schedule, name))


def _slowest_flows(instance: Instance, summaries: Mapping[str, Summary]) -> Table:
    responses = np.array([summary.responses for summary in summaries.values()])
    rows = [
        [
            instance.ids[flow],
            instance.ports[instance.src[flow]],
            instance.ports[instance.dst[flow]],
            amount_in_words(instance, int(instance.demand[flow])),
            _release(instance, instance.release[flow]),
            *(time_in_words(instance, rounds) for rounds in responses[:, flow]),
        ]
        for flow in _slowest(responses)
    ]
    amount = "Size" if instance.round_s else "Demand"
    columns = ["Flow", "From", "To", amount, "Release", *summaries]
    return Table(_title(instance, "flows"), columns, rows, text_columns=(0, 1, 2))


def _slowest_groups(instance: Instance, group: IntArray, summaries: Mapping[str, Summary]) -> Table:
    responses = np.array([summary.group_responses for summary in summaries.values()])
    rows = [
        [
            instance.groups[number],
            f"{np.count_nonzero(group == number):,}",
            amount_in_words(instance, sum(instance.demand[group == number].tolist())),
            _release(instance, instance.release[group == number].min()),
            *(time_in_words(instance, rounds) for rounds in responses[:, number]),
        ]
        for number in _slowest(responses)
    ]
    columns = ["Group", "Flows", "Size" if instance.round_s else "Demand", "Release", *summaries]
    return Table(_title(instance, "groups"), columns, rows)


def _title(instance: Instance, things: str) -> str:
    return f"The slowest {things}, with their responses" + " in rounds" * (not instance.round_s)


def _release(instance: Instance, release: int) -> str:
    """The round, or the time as the schedules' pictures count it, since it may be a Unix time."""
    return time_in_words(instance, release - time_origin(instance) if instance.round_s else release)


def _slowest(responses: IntArray) -> list[int]:
    """The columns that are slowest under any schedule, of which each has a row."""
    slowest: list[int] = np.argsort(-responses.max(axis=0), kind="stable")[:SLOWEST_SHOWN].tolist()
    return slowest
