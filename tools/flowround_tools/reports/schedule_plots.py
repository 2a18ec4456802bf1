"""Pictures of schedules: one port by port, or the response times of several."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from flowround.units import format_duration
from flowround_scheduler.model import Instance, IntArray, Schedule
from flowround_scheduler.summary import Summary, summarise
from flowround_tools.reports import plotting
from flowround_tools.reports.comparison import time_in_words
from flowround_tools.reports.plotting import LANE_HEIGHT, MAX_NAMED_PORTS, plain, time_unit

# Past this many boxes single flows cannot be made out, and the picture shows load instead.
MAX_BOXES = 20_000
MAX_NAMED_ROUNDS = 40
LOAD_BINS = 600
LINE_STYLES = ("-", "--", "-.", ":")


def schedule_figure(instance: Instance, schedule: Schedule, name: str = "") -> Figure:
    """Two panels, ingress and egress, with a lane for each port in use."""
    directions = (
        ("Ingress", instance.src, instance.ingress),
        ("Egress", instance.dst, instance.egress),
    )
    lanes = [min(len(np.unique(ports)), MAX_NAMED_PORTS) + 1 for _, ports, _ in directions]
    figure = Figure(figsize=(12, 2 + 0.28 * sum(lanes)), layout="constrained")
    panels = figure.subplots(2, 1, sharex=True, height_ratios=lanes)
    origin = time_origin(instance)
    shifted = Schedule(schedule.flow, schedule.first - origin, schedule.rounds, schedule.amount)
    for axes, (direction, port_of, capacity) in zip(panels, directions, strict=True):
        ports, lane_of = np.unique(port_of, return_inverse=True)
        lane = lane_of[schedule.flow]
        boxes = np.array(list(islice(stack_runs(shifted, lane), MAX_BOXES + 1)))
        if len(boxes) > MAX_BOXES:
            draw_load(axes, shifted, lane, capacity[ports])
        else:
            draw_boxes(axes, instance, boxes, capacity[ports])
        plotting.name_lanes(axes, [instance.ports[port] for port in ports], f"{direction} port")
    label_time(panels[1], instance, int((shifted.first + shifted.rounds).max()))
    figure.suptitle(f"{plain(name)}: {headline(instance, schedule)}")
    return figure


def label_time(axes: Axes, instance: Instance, rounds: int) -> None:
    """Marks an axis that is drawn in rounds with real times, if the flows have them."""
    scale, unit = time_unit(instance.round_s, rounds)
    times = np.asarray(MaxNLocator(integer=True).tick_values(0, rounds * scale))
    axes.set_xticks(times / scale, [f"{time:,.0f}" for time in times])
    axes.set_xlim(0, rounds)
    origin = time_origin(instance)
    if instance.round_s:
        since = " since the first release" if origin else ""
        axes.set_xlabel(f"Time{since} ({unit}), in rounds of {format_duration(instance.round_s)}")
    else:
        axes.set_xlabel(f"Rounds, from round {origin:,}" if origin else "Rounds")


def time_origin(instance: Instance) -> int:
    """The first release if it is far from round 0, so that the picture is not mostly empty."""
    first = int(instance.release.min())
    return first if first > 10 else 0


def headline(instance: Instance, schedule: Schedule) -> str:
    summary = summarise(instance, schedule)
    average = time_in_words(instance, summary.average_response) + " rounds" * (not instance.round_s)
    text = f"{len(instance):,} flows, average response {average}, "
    text += f"maximum {time_in_words(instance, summary.max_response)}"
    if summary.average_group_response is not None:
        text += f", group average {time_in_words(instance, summary.average_group_response)}"
    return text


def stack_runs(schedule: Schedule, lane: IntArray) -> Iterator[tuple[int, ...]]:
    """Stacks the runs that share a port. A box is a lane, a flow, and left, right, bottom, top."""
    stop = schedule.first + schedule.rounds
    for port in np.unique(lane):
        runs = np.flatnonzero(lane == port)
        cuts = np.union1d(schedule.first[runs], stop[runs])
        load = np.zeros(len(cuts), np.int64)
        for run in runs[np.argsort(-schedule.rounds[runs], kind="stable")]:
            flow, amount = schedule.flow[run], schedule.amount[run]
            for n in range(*cuts.searchsorted([schedule.first[run], stop[run]])):
                yield port, flow, cuts[n], cuts[n + 1], load[n], load[n] + amount
                load[n] += amount


def draw_boxes(axes: Axes, instance: Instance, boxes: IntArray, capacity: IntArray) -> None:
    lane, flow, left, right, bottom, top = boxes.T
    full = capacity.copy()
    np.maximum.at(full, lane, top)
    low, high = bottom / full[lane], top / full[lane]
    span = int(right.max())
    # The flows of a group share a colour.
    colour = flow if instance.group is None else instance.group[flow]
    drawn = plotting.lane_boxes(np.column_stack([lane, left, right, low, high]), edgecolors="white")
    outline = 0.5 if span <= 3 * MAX_NAMED_ROUNDS else 0
    drawn.set(facecolor=colormaps["tab20"](colour * 7 % 20), linewidth=outline)
    axes.add_collection(drawn)
    for over in np.flatnonzero(full > capacity).tolist():
        level = over + LANE_HEIGHT * (0.5 - capacity[over] / full[over])
        axes.axhline(level, color="black", linestyle=":", linewidth=1)
    if len(capacity) <= MAX_NAMED_PORTS:
        roomy = ((right - left) * MAX_NAMED_ROUNDS >= span) & (high - low >= 1 / 2.01)
        level = lane + LANE_HEIGHT * (1 - low - high) / 2
        for box in np.flatnonzero(roomy).tolist():
            letters = max(3, int(140 * (right[box] - left[box]) / span))
            middle = ((left[box] + right[box]) / 2, level[box])
            label = plain(instance.ids[flow[box]], letters)
            axes.text(*middle, label, ha="center", va="center", fontsize=7)


def draw_load(axes: Axes, schedule: Schedule, lane: IntArray, capacity: IntArray) -> None:
    stop = schedule.first + schedule.rounds
    width = -(-int(stop.max()) // LOAD_BINS)
    bins = -(-int(stop.max()) // width)
    # Each run adds its amount from its first round on, and subtracts it again from its end on.
    whole_bins, part_bins = np.zeros((2, len(capacity), bins + 2))
    for time, sign in ((schedule.first, 1.0), (stop, -1.0)):
        place, into = np.divmod(time, width)
        np.add.at(whole_bins, (lane, place + 1), sign * schedule.amount)
        np.add.at(part_bins, (lane, place), sign * schedule.amount * (1 - into / width))
    load = (whole_bins.cumsum(axis=1) + part_bins)[:, :bins] / capacity[:, None]
    extent = (0, bins * width, len(capacity) - 0.5, -0.5)
    image = axes.imshow(
        load, cmap="Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label="Load", format=PercentFormatter(1), pad=0.01)


def response_figure(
    instance: Instance, summaries: Mapping[str, Summary], *, by_group: bool = False
) -> Figure:
    """The distribution of the flows' response times, or the groups', under each named schedule."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    samples = {
        name: row.group_responses if by_group and row.group_responses is not None else row.responses
        for name, row in summaries.items()
    }
    longest = max(int(sample.max()) for sample in samples.values())
    scale, unit = time_unit(instance.round_s, longest)
    for number, (name, sample) in enumerate(samples.items()):
        label = f"{plain(name)} (average {time_in_words(instance, sample.mean())})"
        style = LINE_STYLES[number % len(LINE_STYLES)]
        plotting.draw_distribution(axes, sample * scale, linestyle=style, label=label)
    if longest > 50:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(plotting.PLAIN_NUMBERS)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    things = "groups" if by_group else "flows"
    axes.set(xlabel=f"Response ({unit})", ylabel=f"{things.title()} finished")
    axes.set_title(f"Response times of {len(sample):,} {things}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure
