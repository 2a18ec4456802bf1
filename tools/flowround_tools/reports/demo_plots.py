"""The demo's picture: response times side by side, and who held which port when."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator, NullFormatter

from flowround_lab.experiment import Grant, Run
from flowround_lab.layout import Layout
from flowround_lab.traffic.outcomes import by_group, span_s
from flowround_tools.reports import plotting
from flowround_tools.reports.demo_summary import RUN_NAMES
from flowround_tools.reports.plotting import MAX_NAMED_PORTS, PLAIN_NUMBERS, plain

CLOSE_UP_ROUNDS = 100
MOST_IN_LEGEND = 20
# Each run's colour, from a set that colour-blind readers can tell apart, and its marker.
LOOKS = {
    "tcp": ("#d55e00", "x"),
    "bbr": ("#cc79a7", "1"),
    "sized": ("#009e73", "+"),
    "aged": ("#e69f00", "2"),
    "marks": ("#56b4e9", "3"),
    "flowround": ("#0072b2", "o"),
}


def demo_figure(layout: Layout, runs: Mapping[str, Run], title: str) -> Figure:
    hosts = [station.name for station in layout.stations]
    ports_height = 1.2 + 0.24 * min(len(hosts), MAX_NAMED_PORTS)
    figure = Figure(figsize=(12, 4.2 + ports_height), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=[3.8, ports_height], squeeze=False).flat
    shares, detail = above.subplots(1, 2)
    flowround = runs["flowround"]
    draw_responses(shares, runs)
    has_jobs = any(outcome.flow.group for outcome in flowround.outcomes)
    (draw_jobs if has_jobs else draw_by_size)(detail, runs)
    for axes in (shares, detail):
        axes.grid(axis="x" if has_jobs and axes is detail else "both", alpha=0.3)
        axes.legend(loc="best")
    whole, close_up = below.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    draw_ports(whole, close_up, layout, flowround.grants)
    if flowround.grants and len(hosts) <= MOST_IN_LEGEND:
        handles = [Patch(color=colour(n), label=plain(host, 12)) for n, host in enumerate(hosts)]
        columns = -(-len(hosts) // 10)
        below.legend(handles=handles, title="Sender", loc="outside right center", ncols=columns)
    figure.suptitle(plain(title, 130))
    return figure


def colour(host: int) -> tuple[float, float, float, float]:
    """A sender's colour: ten strong ones, and then the pale version of each."""
    return colormaps["tab20"](2 * host % 20 + host // 10 % 2)


def responses_ms(run: Run) -> list[float]:
    return [outcome.response_s * 1000 for outcome in run.outcomes]


def draw_responses(axes: Axes, runs: Mapping[str, Run]) -> None:
    for name, run in runs.items():
        times = responses_ms(run)
        queues = f", {run.queues} queues" if run.queues > 1 else ""
        label = f"{RUN_NAMES[name]}{queues} (mean {np.mean(times):,.0f} ms)"
        plotting.draw_distribution(axes, times, color=LOOKS[name][0], linewidth=2, label=label)
    axes.set(xscale="log", xlabel="Response (ms)", ylabel="Flows finished", title="Response times")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter(LogFormatter())


def draw_by_size(axes: Axes, runs: Mapping[str, Run]) -> None:
    for name, run in runs.items():
        shade, marker = LOOKS[name]
        sizes = [outcome.flow.size for outcome in run.outcomes]
        dots = axes.scatter(sizes, responses_ms(run), s=9, c=shade, marker=marker)
        dots.set(alpha=0.5, linewidth=0.8, label=RUN_NAMES[name])
    axes.set(xscale="log", yscale="log", xlabel="Size", ylabel="Response (ms)", title="Each flow")
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PLAIN_NUMBERS)


def draw_jobs(axes: Axes, runs: Mapping[str, Run]) -> None:
    """A bar for each job and run, from the job's first start to its last byte."""
    height = 0.8 / len(runs)
    for place, (name, run) in enumerate(runs.items()):
        groups = by_group(sorted(run.outcomes, key=lambda outcome: outcome.flow.start))
        jobs = [members for members in groups.values() if members[0].flow.group]
        spans_s = [span_s(members) for members in jobs]
        starts_s = [members[0].flow.start for members in jobs]
        levels = np.arange(len(jobs)) + 0.6 + (place + 0.5) * height
        label = f"{RUN_NAMES[name]} (mean {np.mean(spans_s) * 1000:,.0f} ms)"
        axes.barh(levels, spans_s, height, starts_s, color=LOOKS[name][0], label=label)
    axes.set(xlabel="Time (s)", ylabel="Job, in order of arrival", ylim=(len(jobs) + 0.6, 0.4))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_title("Each job, from its start to its last byte")


def draw_ports(whole: Axes, close_up: Axes, layout: Layout, grants: Sequence[Grant]) -> None:
    plotting.name_lanes(whole, [station.name for station in layout.stations], "Receiving port", 12)
    whole.set(xlabel="Time (s)", title="Who held which port")
    if not grants:
        whole.text(0.5, 0.5, "No flow needed a round", ha="center", transform=whole.transAxes)
        close_up.set_visible(False)
        return
    boxes, senders = grant_boxes(layout, grants)
    for axes in (whole, close_up):
        drawn = plotting.lane_boxes(boxes, facecolors=list(map(colour, senders)), linewidths=0)
        axes.add_collection(drawn).set(antialiased=False, rasterized=True)
    # The trace has each round's real length, which varies around the chosen one.
    round_s = float(f"{np.median([grant.round_s for grant in grants]):.2g}")
    end_s = grants[-1].at_s + grants[-1].round_s
    width_s = min(CLOSE_UP_ROUNDS * round_s, end_s)
    busiest, _ = Counter(max(0, grant.at_s // width_s) for grant in grants).most_common(1)[0]
    left_s = min(busiest * width_s, end_s - width_s)
    whole.set_xlim(0, end_s)
    whole.axvspan(left_s, left_s + width_s, fill=False, edgecolor="black", linewidth=0.8)
    close_up.set(xlim=(left_s, left_s + width_s), xlabel="Time (s)")
    close_up.set_title(f"Close up, in rounds of {round_s * 1000:g} ms")


def grant_boxes(layout: Layout, grants: Sequence[Grant]) -> tuple[list[list[float]], list[int]]:
    """A box for each grant, and its sender. Its height is the grant's share of the round."""
    lanes: dict[str, int] = {}
    for lane, station in enumerate(layout.stations):
        # The controller knows a port with no `host` by its own name.
        lanes[str(station.port.spec.ref)] = lanes[station.name] = lane
    filled: dict[tuple[float, int], float] = {}
    boxes, senders = [], []
    for grant in grants:
        if grant.src not in lanes or grant.dst not in lanes:
            continue
        lane = lanes[grant.dst]
        round_bytes = layout.stations[lane].port.spec.capacity.egress_bps / 8 * grant.round_s
        low = filled.get((grant.at_s, lane), 0.0)
        high = filled[grant.at_s, lane] = min(1.0, low + grant.size_bytes / round_bytes)
        boxes.append([lane, grant.at_s, grant.at_s + grant.round_s, low, high])
        senders.append(lanes[grant.src])
    return boxes, senders
