"""A comparison of policies as papers draw it: against the load, and by the size of the flows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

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
# The policies stand side by side over this share of the step between two places on the horizontal
# axis, or their intervals would hide each other.
SPREAD = 0.3
# A class of size with fewer flows than both of these would show only noise, and is not drawn.
RARE_FLOWS, RARE_SHARE = 100, 0.005

# One policy's line: an estimate at each place on the horizontal axis.
Line = Mapping[float, Estimate | None]
# Each policy's classes of size.
BySize = Mapping[str, Sequence[SizeClass]]


def sweep_figures(
    rows: Sequence[Row], title: str, round_s: float | None, baseline: str
) -> Iterator[tuple[str, Figure]]:
    """Each plot that the rows have figures for, with the name of its file."""
    for measure in NAMES:
        if having := [row for row in rows if measure in row.means]:
            figure = _measure_figure(having, measure, title, round_s, baseline)
            yield FILE_NAMES.get(measure, measure), figure
    if any(len(row.by_size) > 1 for row in rows):
        rows = [row for row in rows if row.by_size]
        labels = _labels(rows)
        cases = {
            f"{ports} ports, load {load:g}": {labels[row.policy]: row.by_size for row in own}
            for (ports, load), own in groupby(rows, key=lambda row: (row.ports, row.load))
        }
        yield "slowdown-by-size", size_figure(cases, title, bool(round_s), baseline)


def _measure_figure(
    rows: Sequence[Row], measure: str, title: str, round_s: float | None, baseline: str
) -> Figure:
    """The measure, and its ratios to the baseline and to the bound, with a row for each switch.

    The horizontal axis is the load, or the number of ports if only that varies.
    """
    by_ports = len({row.load for row in rows}) == 1 and len({row.ports for row in rows}) > 1
    switches = [list(own) for _, own in groupby(rows, key=lambda row: by_ports or row.ports)]
    scale, label = 1.0, NAMES[measure]
    if measure not in ("slowdown", "missed"):
        scale, unit = time_unit(round_s, round(max(row.means[measure].value for row in rows)))
        label += f" ({unit})"

    def absolute(row: Row) -> Estimate:
        mean = row.means[measure]
        return Estimate(mean.value * scale, mean.margin and mean.margin * scale)

    def to_bound(row: Row) -> Estimate | None:
        ratio = row.figures.get(f"{measure}_ratio")
        return None if ratio is None else Estimate(ratio)

    panels = {
        label: absolute,
        f"Ratio to {plain(baseline)}": lambda row: row.versus.get(measure),
        "Ratio to the lower bound": to_bound,
    }
    panels = {name: value for name, value in panels.items() if any(map(value, rows))}
    switches, labels = switches[-MOST_PANEL_ROWS:], _labels(rows)
    figure, grid = _grid(len(switches), len(panels))
    for own, panel_row in zip(switches, grid, strict=True):
        for axes, (name, value) in zip(panel_row, panels.items(), strict=True):
            lines: dict[str, dict[float, Estimate | None]] = {text: {} for text in labels.values()}
            for row in own:
                lines[labels[row.policy]][row.ports if by_ports else row.load] = value(row)
            _draw(axes, lines, least=1 if name == NAMES["slowdown"] else 0)
            axes.set(xlabel="Ports" if by_ports else "Offered load", ylabel=name)
            places = sorted({place for line in lines.values() for place in line})
            if len(places) <= 8:
                axes.set_xticks(places, [f"{place:g}" for place in places])
            axes.set_title(f"{own[0].ports} ports" if len(switches) > 1 else "")
        if measure == "missed":
            panel_row[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    return _finished(figure, f"{NAMES[measure]}, with 95% intervals", title)


def size_figure(
    cases: Mapping[str, BySize], title: str, in_bytes: bool, baseline: str = ""
) -> Figure:
    """A row for each case: the mean and p99 slowdown by size, and the ratio to `baseline`."""
    names = ["Average slowdown", "p99 slowdown"]
    names += [f"Average slowdown over {plain(baseline)}'s"] if baseline else []
    shown = list(cases.items())[-MOST_PANEL_ROWS:]
    figure, grid = _grid(len(shown), len(names))
    has_intervals = False
    for (case, every_size), panel_row in zip(shown, grid, strict=True):
        policies = {policy: _common_sizes(sizes) for policy, sizes in every_size.items()}
        ends = sorted({size.up_to for sizes in policies.values() for size in sizes})
        ticks = [format_size(end) if in_bytes else f"{end:,}" for end in ends]
        for panel, (axes, name) in enumerate(zip(panel_row, names, strict=True)):
            lines = {
                policy: {float(ends.index(size.up_to)): _figures(size)[panel] for size in sizes}
                for policy, sizes in policies.items()
            }
            has_intervals |= _draw(axes, lines, least=1 if panel < 2 else 0)
            axes.set_xticks(range(len(ends)), ticks, rotation=45, ha="right")
            axes.set(xlabel="Flow size, up to", ylabel=name, title=case * (len(shown) > 1))
    heading = "Slowdown by flow size" + ", with 95% intervals" * has_intervals
    return _finished(figure, heading, title)


def _common_sizes(sizes: Sequence[SizeClass]) -> list[SizeClass]:
    total = sum(size.flows for size in sizes)
    return [size for size in sizes if size.flows >= min(RARE_FLOWS, RARE_SHARE * total)]


def _figures(size: SizeClass) -> tuple[Estimate, Estimate, Estimate | None]:
    if not isinstance(size, SizeRow):
        return Estimate(size.average_slowdown), Estimate(size.p99_slowdown), None
    mean = Estimate(size.average_slowdown, size.slowdown_margin)
    return mean, Estimate(size.p99_slowdown, size.p99_margin), size.versus


def _labels(rows: Sequence[Row]) -> dict[str, str]:
    over = {row.policy for row in rows if row.figures["extra_capacity"]}
    return {row.policy: row.policy + " (over capacity)" * (row.policy in over) for row in rows}


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    size = max(PANEL_INCHES[0] * columns + 1.6, 9), PANEL_INCHES[1] * rows + 0.7
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw(axes: Axes, lines: Mapping[str, Line], least: float) -> bool:
    """Draws each line with its intervals, and returns whether there were any.

    An interval is cut off at `least`, below which the measure cannot be.
    """
    estimates = [point for line in lines.values() for point in line.values() if point]
    values, has_intervals = [one.value for one in estimates], any(one.margin for one in estimates)
    policies = [name for name in lines if name != BOUND]
    places = np.unique([place for line in lines.values() for place in line])
    step = min(np.diff(places), default=1) * has_intervals
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * SPREAD * step / max(len(lines), 4)
    for shift, (name, line) in zip(shifts, lines.items(), strict=True):
        if not (points := {place: point for place, point in line.items() if point}):
            continue
        style: dict[str, Any] = {"color": "black", "linestyle": "--", "marker": "_"}
        if name != BOUND:
            number = policies.index(name)
            # Hollow markers, so that a policy does not hide another with the same result.
            style = {"color": f"C{number % 10}", "marker": "osD^vPX*<>h"[number % 11]}
        middle = np.array([point.value for point in points.values()])
        margin = np.array([point.margin or 0 for point in points.values()])
        label = "lower bound" if name == BOUND else plain(name, 48)
        errors = [np.clip(middle - least, 0, margin), margin] if margin.any() else None
        style |= {"fillstyle": "none", "capsize": 2, "elinewidth": 0.8}
        axes.errorbar(np.array(list(points)) + shift, middle, errors, label=label, **style)
    if values and 0 < LOG_SPAN * min(values) < max(values):
        axes.set_yscale("log")
        # An interval that reaches down to 0 would stretch the axis without end.
        axes.set_ylim(bottom=0.8 * min(values))
        is_wide = max(values) > 300 * min(values)
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    return has_intervals


def _finished(figure: Figure, heading: str, title: str) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    figure.suptitle(f"{heading}\n{plain(title, 200)}", fontsize=10, wrap=True)
    return figure
