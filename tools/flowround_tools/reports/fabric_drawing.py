"""A picture of a fabric: hosts at the bottom, switches above them, the bottleneck in red."""

from collections import Counter, defaultdict

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from flowround.units import format_rate
from flowround_controller.fabric.graph import Blocking, links_of, switch_graph
from flowround_controller.fabric.model import Capacity, Fabric
from flowround_tools.reports.plotting import plain

# Past this many boxes in a row their names would overlap, so they are drawn as dots.
MAX_NAMED_IN_ROW = 48
RATE_COLOURS = ("#5b6b7c", "#2a9d8f", "#7b5ea7", "#c58b1b", "#3d85c6", "#8c6d4f")
BOTTLENECK_COLOUR = "#d62728"

Point = tuple[float, float]


def fabric_figure(fabric: Fabric, blocking: Blocking) -> Figure:
    rows = _rows(fabric)
    hosts = len(fabric.host_ports)
    widest = max(hosts, *map(len, rows))
    size = (min(max(7, 0.75 * widest), 0.75 * MAX_NAMED_IN_ROW), min(2.4 + 1.3 * len(rows), 20))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, 1), ylim=(-0.3, len(rows) + 0.5))
    axes.set_axis_off()
    place = {
        name: ((column + 0.5) / len(row), float(level))
        for level, row in enumerate(rows, start=1)
        for column, name in enumerate(row)
    }
    ports = sorted(fabric.host_ports, key=lambda port: place[port.ref.switch][0])
    feet = [((column + 0.5) / hosts, 0.0) for column in range(hosts)]
    cables = defaultdict(list)
    for foot, port in zip(feet, ports, strict=True):
        cables[_rate(port.capacity)].append((foot, place[port.ref.switch]))
    cut = {link.src for link in blocking.bottleneck.links} if blocking.bottleneck else set()
    rates = {link.src: link.capacity_bps for link in links_of(fabric)}
    for port in fabric.ports:
        if port.peer and place[port.ref.switch] < place[port.peer.switch]:
            kind = _rate(Capacity(rates[port.ref], rates[port.peer]))
            kind += ", bottleneck" if cut & {port.ref, port.peer} else ""
            cables[kind].append((place[port.ref.switch], place[port.peer.switch]))
    _draw_cables(figure, axes, cables)
    _draw_nodes(axes, dict(zip(feet, (port.label for port in ports), strict=True)), "#ffffff")
    for row in rows:
        _draw_nodes(axes, {place[name]: name for name in row}, "#d7e6f7")
    verdict = str(blocking).split(" (")[0].rstrip(".").replace(": ", ":\n", 1)
    figure.suptitle(plain(verdict, 200), fontsize=11)
    return figure


def _rows(fabric: Fabric) -> list[list[str]]:
    """Switches by their distance from the hosts, in the file's order."""
    graph = switch_graph(fabric)
    with_hosts = {port.ref.switch for port in fabric.host_ports}
    with_hosts |= {switch.name for switch in fabric.switches if switch.takes_unlisted_ports}
    hops = nx.multi_source_dijkstra_path_length(graph, with_hosts) if with_hosts else {}
    levels = range(max(hops.values(), default=0) + 1)
    return [[name for name in graph if hops.get(name, 0) == level] for level in levels]


def _draw_cables(figure: Figure, axes: Axes, cables: dict[str, list[tuple[Point, Point]]]) -> None:
    """`cables` has the ends of each, under its words in the legend."""
    drawn: Counter[tuple[Point, Point]] = Counter()
    for rank, kind in enumerate(sorted(cables, key=lambda kind: -len(cables[kind]))):
        colour, width = RATE_COLOURS[rank % len(RATE_COLOURS)], 1.3
        if kind.endswith("bottleneck"):
            colour, width = BOTTLENECK_COLOUR, 2.6
        straight = []
        for start, end in cables[kind]:
            # A cable within a row, or beside another, bends so that nothing hides it.
            if bend := drawn[start, end] + (start[1] == end[1]):
                arc = f"arc3,rad={-0.1 * min(bend, 4) - 0.1}"
                patch = FancyArrowPatch(start, end, arrowstyle="-", connectionstyle=arc)
                patch.set(color=colour, linewidth=width, clip_on=False, in_layout=False)
                axes.add_patch(patch)
            else:
                straight.append((start, end))
            drawn[start, end] += 1
        axes.add_collection(LineCollection(straight, colors=colour, linewidths=width, label=kind))
    if keys := axes.collections[:12]:
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)


def _draw_nodes(axes: Axes, names: dict[Point, str], colour: str) -> None:
    if len(names) > MAX_NAMED_IN_ROW:
        columns, levels = zip(*names, strict=True)
        axes.scatter(columns, levels, s=24, c=colour, edgecolors="#33404d", zorder=3)
        return
    box = {"boxstyle": "round,pad=0.35", "facecolor": colour, "edgecolor": "#33404d"}
    for (across, up), name in names.items():
        axes.text(across, up, plain(name, 12), ha="center", va="center", fontsize=9, bbox=box)


def _rate(capacity: Capacity) -> str:
    return " / ".join(dict.fromkeys(map(format_rate, (capacity.ingress_bps, capacity.egress_bps))))
