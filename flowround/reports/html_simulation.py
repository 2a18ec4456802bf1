"""The page of `simulate --report`."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from flowround.reports.html_page import Part, Picture, Table, write_page
from flowround.reports.schedule_plots import response_figure, schedule_figure
from flowround_scheduler.model import Instance, Schedule
from flowround_scheduler.summary import Summary
from flowround_scheduler.units import format_size

SLOWEST_FLOWS = 10


def write_simulation_page(
    path: Path,
    title: str,
    opening: Sequence[Part],
    instance: Instance,
    schedules: Mapping[str, Schedule],
    summaries: Mapping[str, Summary],
) -> None:
    """`opening` is what the command prints."""
    write_page(path, title, [*opening, *_details(instance, schedules, summaries)])


def _details(
    instance: Instance, schedules: Mapping[str, Schedule], summaries: Mapping[str, Summary]
) -> Iterator[Part]:
    yield Picture("Distribution of response times", response_figure(instance, summaries))
    yield _slowest(instance, summaries)
    for name, schedule in schedules.items():
        yield Picture(f"The schedule of {name}", schedule_figure(instance, schedule, name))


def _slowest(instance: Instance, summaries: Mapping[str, Summary]) -> Table:
    responses = np.array([summary.responses for summary in summaries.values()])
    slowest = np.argsort(-responses.max(axis=0), kind="stable")[:SLOWEST_FLOWS]
    rows = [
        [
            instance.ids[flow],
            instance.ports[instance.src[flow]],
            instance.ports[instance.dst[flow]],
            format_size(instance.demand[flow])
            if instance.round_s
            else f"{instance.demand[flow]:,}",
            f"{instance.release[flow]:,}",
            *(f"{rounds:,}" for rounds in responses[:, flow]),
        ]
        for flow in slowest.tolist()
    ]
    amount = "Size" if instance.round_s else "Demand"
    columns = ["Flow", "From", "To", amount, "Release", *summaries]
    return Table("The slowest flows, with their responses in rounds", columns, rows, text_columns=3)
