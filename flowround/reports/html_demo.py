"""The page of `demo --report`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from flowround.reports.demo_plots import demo_figure
from flowround.reports.html_page import Part, Picture, Table, write_page
from flowround_lab.experiment import Run
from flowround_lab.layout import Layout
from flowround_lab.stolen_time import TOLERABLE_SHARE
from flowround_scheduler.units import format_size

NAMED_FAILURES = 20


def write_demo_page(
    path: Path, title: str, opening: Sequence[Part], layout: Layout, tcp: Run, flowround: Run
) -> None:
    """`opening` is what the command prints."""
    picture = Picture("Responses and ports", demo_figure(layout, tcp, flowround, title))
    trouble = _trouble(tcp, flowround)
    write_page(path, title, [*opening, *trouble, picture, _by_size(tcp, flowround)])


def _trouble(tcp: Run, flowround: Run) -> list[Part]:
    parts: list[Part] = []
    if (stolen := max(tcp.stolen_share, flowround.stolen_share)) > TOLERABLE_SHARE:
        parts.append(f"Do not rely on these figures: the machine lost {stolen:.0%} of its time.")
    if lost := flowround.unscheduled:
        parts.append(f"Flows that lost the controller, and went on as plain TCP: {lost:,}.")
    for name, run in (("plain TCP", tcp), ("flowround", flowround)):
        if failed := [(end.flow.id, end.failure) for end in run.outcomes if end.failure]:
            heading = f"Not completed with {name}, and counted until the run's end: {len(failed):,}"
            parts.append(Table(heading, ["Flow", "Why"], failed[:NAMED_FAILURES], text_columns=2))
    return parts


def _by_size(tcp: Run, flowround: Run) -> Table:
    by_digits = defaultdict(list)
    for plain, scheduled in zip(tcp.outcomes, flowround.outcomes, strict=True):
        by_digits[len(str(plain.flow.size))].append((plain.response_s, scheduled.response_s))
    rows = []
    for digits, pairs in sorted(by_digits.items()):
        plain_s, scheduled_s = map(fmean, zip(*pairs, strict=True))
        sizes = f"{format_size(10 ** (digits - 1))} to {format_size(10**digits)}"
        means = (f"{mean_s * 1000:,.1f} ms" for mean_s in (plain_s, scheduled_s))
        rows.append([sizes, f"{len(pairs):,}", *means, f"{scheduled_s / plain_s:.2f}"])
    return Table(
        "Mean response by size", ["Size", "Flows", "Plain TCP", "flowround", "Ratio"], rows
    )
