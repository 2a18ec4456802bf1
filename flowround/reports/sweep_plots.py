"""A sweep's responses against load, with the lower bound under them."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from flowround.reports.schedule_plots import plain
from flowround_scheduler.sweep import BOUND, Row

_NAMES = {
    "average": "Average response",
    "max": "Maximum response",
    "average_group": "Average group response",
}


def sweep_figure(rows: Sequence[Row], measure: str, title: str) -> Figure:
    """Two panels: the response with its standard error, and its ratio to the bound."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    absolute, relative = figure.subplots(1, 2, sharex=True)
    policies = dict.fromkeys(row.policy for row in rows)
    for policy, marker in zip(policies, cycle("_osD^vPX*"), strict=False):
        own = [row for row in rows if row.policy == policy]
        loads = [row.load for row in own]
        response, error, ratio = (
            [getattr(row, f"{measure}_{column}") for row in own]
            for column in ("response", "error", "ratio")
        )
        label = "lower bound" if policy == BOUND else plain(policy)
        label += " (over capacity)" if any(row.extra_capacity for row in own) else ""
        colour, dashes = ("black", "--") if policy == BOUND else (None, "-")
        # Hollow markers, so that a policy does not hide another with the same result.
        style: dict[str, Any] = {"linestyle": dashes, "marker": marker, "fillstyle": "none"}
        drawn = absolute.errorbar(loads, response, error, label=label, color=colour, **style)
        relative.plot(loads, ratio, color=drawn.lines[0].get_color(), **style)
    absolute.set(xlabel="Offered load", ylabel=f"{_NAMES[measure]} (rounds)", ylim=(0, None))
    relative.set(xlabel="Offered load", ylabel="Ratio to the lower bound")
    for axes in (absolute, relative):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle(f"{_NAMES[measure]}: {plain(title, 120)}")
    return figure
