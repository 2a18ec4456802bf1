"""The page of `simulate --report`."""

from collections.abc import Iterator, Mapping

import numpy as np

from flowround.sender_cli.table import Table
from flowround.units import format_duration
from flowround_scheduler.model import Instance
from flowround_scheduler.summary import Summary
from flowround_tools.reports import comparison
from flowround_tools.reports.rendering import Part, Picture
from flowround_tools.reports.schedule_plots import response_figure, schedule_figure, time_origin

SLOWEST_SHOWN = 10


def page_parts(shown: comparison.Comparison) -> Iterator[Part]:
    """What the command prints, then what a reader who did not run it needs, then the details."""
    instance, summaries = shown.instance, shown.summaries
    yield shown.table()
    yield from shown.sentences()
    rounds = f", in rounds of {format_duration(instance.round_s)}" if instance.round_s else ""
    capacity = comparison.capacity_in_words(instance)
    deadlines = "to meet the deadlines, and then " * (shown.objective == "deadline")
    yield (
        f"There are {len(instance.ports):,} ports of {capacity}{rounds}. "
        f"The objective is {deadlines}the least {shown.goal}."
    )
    yield "A flow's slowdown is its response over the response that it would have alone."
    if shown.lower_bound:
        yield (
            "The bound is a response that no schedule within the capacity can beat, even one that "
            "knows the future. Gap is how far a schedule is above the bound, so it is the most "
            "that any schedule could still gain. The true room for gain may be far less."
        )
    yield shown.size_table()
    yield Picture("Distribution of response times", response_figure(instance, summaries))
    yield _slowest(instance, summaries)
    if instance.group is not None:
        by_group = response_figure(instance, summaries, by_group=True)
        yield Picture("Distribution of the groups' response times", by_group)
        yield _slowest(instance, summaries, by_group=True)
    for name, schedule in shown.schedules.items():
        yield Picture(f"The schedule of {name}", schedule_figure(instance, schedule, name))


def _slowest(instance: Instance, summaries: Mapping[str, Summary], by_group: bool = False) -> Table:
    """The flows, or the groups, that are slowest under any of the schedules."""
    measured = summaries.values()
    responses = np.array([one.group_responses if by_group else one.responses for one in measured])
    # A release may be a Unix time, so it is counted as in the schedules' pictures.
    origin = time_origin(instance) if instance.round_s else 0
    rows = []
    for number in np.argsort(-responses.max(axis=0), kind="stable")[:SLOWEST_SHOWN]:
        flows = np.flatnonzero(instance.group == number) if by_group else np.array([number])
        if by_group:
            names = [instance.groups[number], f"{len(flows):,}"]
        else:
            ends = instance.src[number], instance.dst[number]
            names = [instance.ids[number], *(instance.ports[port] for port in ends)]
        size = comparison.amount_in_words(instance, sum(instance.demand[flows].tolist()))
        times = (instance.release[flows].min() - origin, *responses[:, number])
        rows.append(
            [*names, size, *(comparison.time_in_words(instance, rounds) for rounds in times)]
        )
    things = "groups" if by_group else "flows"
    headings = ["Group", "Flows"] if by_group else ["Flow", "From", "To"]
    headings += ["Size" if instance.round_s else "Demand", "Release", *summaries]
    title = f"The slowest {things}, with their responses" + " in rounds" * (not instance.round_s)
    return Table(title, headings, rows, text_columns=(0,) if by_group else (0, 1, 2))
