"""A comparison of policies as papers draw it: against the load, and by the size of the flows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from flowround.units import format_size
from flowround_scheduler.summary import SizeClass
from flowround_scheduler.sweep import BOUND, Row
from flowround_scheduler.sweep.intervals import Estimate
from flowround_scheduler.sweep.results import SizeRow
from flowround_tools.reports.plotting import PLAIN_NUMBERS, plain, time_unit

NAMES = {
    "average": "Average response",
    "max": "Maximum response",
    "average_group": "Average group response",
    "slowdown": "Average slowdown",
    "missed": "Deadlines missed",
}
FILE_NAMES = {"average_group": "group", "missed": "deadlines"}
PANEL_INCHES = (4.2, 3.6)
MOST_PANEL_ROWS = 12
# An axis is logarithmic if its values span more than this factor.
LOG_SPAN = 6
# The policies' points are shifted apart, over this share of a step on the horizontal axis, so that
# their intervals do not hide each other.
SPREAD = 0.3
# A class of size with fewer flows than both of these would show only noise, and is not drawn.
RARE_FLOWS, RARE_SHARE = 100, 0.005

SLOWDOWN, P99_SLOWDOWN = NAMES["slowdown"], "p99 slowdown"

# The classes of size of each case and policy.
BySize = Mapping[tuple[str, str], Sequence[SizeClass]]


class Point(NamedTuple):
    """A policy's estimates at one place on the horizontal axis, by the label of their panel."""

    case: str
    policy: str
    place: float
    estimates: Mapping[str, Estimate | None]


def sweep_figures(
    rows: Sequence[Row], title: str, round_s: float | None, baseline: str
) -> Iterator[tuple[str, Figure]]:
    """Each plot that the rows have figures for, with the name of its file."""
    over = {row.policy for row in rows if row.figures["extra_capacity"]}
    rows = [replace(r, policy=r.policy + " (over capacity)" * (r.policy in over)) for r in rows]
    for measure in NAMES:
        if having := [row for row in rows if measure in row.means]:
            figure = _measure_figure(having, measure, title, round_s, baseline)
            yield FILE_NAMES.get(measure, measure), figure
    if any(len(row.by_size) > 1 for row in rows):
        sizes = {(f"{r.ports} ports, load {r.load:g}", r.policy): r.by_size for r in rows}
        yield "slowdown-by-size", size_figure(sizes, title, bool(round_s), baseline)


def _measure_figure(
    rows: Sequence[Row], measure: str, title: str, round_s: float | None, baseline: str
) -> Figure:
    """The measure, and its ratios to the baseline and to the bound, with a row for each switch.

    The horizontal axis is the load, or the number of ports if only that varies.
    """
    by_ports = len({row.load for row in rows}) == 1 and len({row.ports for row in rows}) > 1
    scale, label = 1.0, NAMES[measure]
    if measure not in ("slowdown", "missed"):
        scale, unit = time_unit(round_s, round(max(row.means[measure].value for row in rows)))
        label += f" ({unit})"
    points = []
    for row in rows:
        mean, to_bound = row.means[measure], row.figures.get(f"{measure}_ratio")
        estimates = {
            label: Estimate(mean.value * scale, mean.margin and mean.margin * scale),
            f"Ratio to {plain(baseline)}": row.versus.get(measure),
            "Ratio to the lower bound": None if to_bound is None else Estimate(to_bound),
        }
        case, place = ("", row.ports) if by_ports else (f"{row.ports} ports", row.load)
        points.append(Point(case, row.policy, place, estimates))
    figure = _figure(points, "Ports" if by_ports else "Offered load", NAMES[measure], title)
    places = sorted({point.place for point in points})
    for axes in figure.axes:
        if len(places) <= 8:
            axes.set_xticks(places, [f"{place:g}" for place in places])
        if axes.get_ylabel() == NAMES["missed"]:
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    return figure


def size_figure(sizes: BySize, title: str, in_bytes: bool, baseline: str = "") -> Figure:
    """The slowdown by size: mean, p99 and ratio to `baseline`."""
    common = [
        (case, policy, size)
        for (case, policy), classes in sizes.items()
        for size in classes
        if size.flows >= min(RARE_FLOWS, RARE_SHARE * sum(one.flows for one in classes))
    ]
    ends = sorted({size.up_to for *_, size in common})
    points = []
    for case, policy, size in common:
        # One run's classes have no margins and no baseline.
        row = SizeRow(**vars(size))
        estimates = {
            SLOWDOWN: Estimate(row.average_slowdown, row.slowdown_margin),
            P99_SLOWDOWN: Estimate(row.p99_slowdown, row.p99_margin),
            f"Average slowdown over {plain(baseline)}'s": row.versus,
        }
        points.append(Point(case, policy, ends.index(size.up_to), estimates))
    figure = _figure(points, "Flow size, up to", "Slowdown by flow size", title)
    ticks = [format_size(end) if in_bytes else f"{end:,}" for end in ends]
    for axes in figure.axes:
        axes.set_xticks(range(len(ends)), ticks, rotation=45, ha="right")
    return figure


def _figure(points: Sequence[Point], xlabel: str, heading: str, title: str) -> Figure:
    """A row of panels for each case, and a column for each label that has an estimate."""
    cases = [list(own) for _, own in groupby(points, key=lambda one: one.case)][-MOST_PANEL_ROWS:]
    labels = [name for name in points[0].estimates if any(one.estimates[name] for one in points)]
    size = max(PANEL_INCHES[0] * len(labels) + 1.6, 9), PANEL_INCHES[1] * len(cases) + 0.7
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(cases), len(labels), squeeze=False)
    for own, row in zip(cases, grid, strict=True):
        for axes, label in zip(row, labels, strict=True):
            _draw(axes, own, label)
            axes.set(xlabel=xlabel, ylabel=label, title=own[0].case if len(cases) > 1 else "")
    if any(one and one.margin for point in points for one in point.estimates.values()):
        heading += ", with 95% intervals"
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside right center", frameon=False)
    figure.suptitle(f"{heading}\n{plain(title, 200)}", fontsize=10, wrap=True)
    return figure


def _draw(axes: Axes, points: Sequence[Point], label: str) -> None:
    """One panel: each policy's line, with its intervals."""
    lines: dict[str, dict[float, Estimate]] = {point.policy: {} for point in points}
    for point in points:
        if estimate := point.estimates[label]:
            lines[point.policy][point.place] = estimate
    estimates = [one for line in lines.values() for one in line.values()]
    values, has_intervals = [one.value for one in estimates], any(one.margin for one in estimates)
    policies = [name for name in lines if name != BOUND]
    step = min(np.diff(np.unique([point.place for point in points])), default=1) * has_intervals
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * SPREAD * step / max(len(lines), 4)
    # An interval is cut off at the least value that the measure can have.
    least = 1 if label in (SLOWDOWN, P99_SLOWDOWN) else 0
    for shift, (name, line) in zip(shifts, lines.items(), strict=True):
        if not line:
            continue
        style: dict[str, Any] = {"color": "black", "linestyle": "--", "marker": "_"}
        if name != BOUND:
            number = policies.index(name)
            style = {"color": f"C{number % 10}", "marker": "osD^vPX*<>h"[number % 11]}
        # Hollow markers, so that a policy does not hide another with the same result.
        style |= {"fillstyle": "none", "capsize": 2, "elinewidth": 0.8}
        middle, margin = np.array([(one.value, one.margin or 0) for one in line.values()]).T
        errors = [np.clip(middle - least, 0, margin), margin] if margin.any() else None
        key = "lower bound" if name == BOUND else plain(name, 48)
        axes.errorbar(np.array(list(line)) + shift, middle, errors, label=key, **style)
    if values and 0 < LOG_SPAN * min(values) < max(values):
        axes.set_yscale("log")
        # An interval that reaches down to 0 would stretch the axis without end.
        axes.set_ylim(bottom=0.8 * min(values))
        is_wide = max(values) > 300 * min(values)
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
