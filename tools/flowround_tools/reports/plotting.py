"""What the pictures share: labels, units, lanes for ports, distributions, and saving."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

MAX_NAMED_PORTS = 32
LANE_HEIGHT = 0.84
# The format of a logarithmic axis's numbers, which would otherwise be powers of ten.
PLAIN_NUMBERS = "{x:,g}"


def plain(text: str, longest: int = 24) -> str:
    """A user's label, with nothing in it that Matplotlib would read as mathematics."""
    short = text if len(text) <= longest else text[: longest - 1] + "…"
    return short.replace("$", r"\$")


def time_unit(round_s: float | None, longest: int) -> tuple[float, str]:
    """The length of a round in a unit that suits times of up to `longest` rounds, and its name."""
    if not round_s:
        return 1, "rounds"
    for unit, unit_s in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if longest * round_s >= 10 * unit_s:
            return round_s / unit_s, unit
    return round_s * 1e9, "ns"


def name_lanes(axes: Axes, ports: Sequence[str], label: str, longest: int = 24) -> None:
    """Gives each port a lane, from the top down. Of many ports, only some are named."""
    named = range(0, len(ports), max(1, -(-len(ports) // MAX_NAMED_PORTS)))
    axes.set_yticks(named, [plain(ports[lane], longest) for lane in named])
    axes.set(ylim=(max(len(ports), 1) - 0.5, -0.5), ylabel=label)


def lane_boxes(boxes: ArrayLike, **style: Any) -> PolyCollection:
    """Draws a box for each row of: lane, left, right, and bottom and top as shares of the lane."""
    lane, left, right, *shares = np.reshape(boxes, (-1, 5)).T
    bottom, top = (lane + LANE_HEIGHT * (0.5 - share) for share in shares)
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    return PolyCollection(list(corners.transpose(2, 0, 1)), **style)


def draw_distribution(axes: Axes, times: ArrayLike, **style: Any) -> None:
    """Draws the cumulative distribution. Equal times are merged, since there may be many."""
    steps, counts = np.unique(times, return_counts=True)
    axes.ecdf(steps, counts, **style)
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def save_figure(figure: Figure, path: Path | BinaryIO) -> None:
    """In the format that the file's name gives, or else as PNG."""
    # Publishers refuse the Type 3 fonts that Matplotlib puts in a PDF by default.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        # A label in a script that the font lacks is drawn as boxes, which says it well enough.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=130)
