"""Flow-size distributions: the published ones by name, or from a file, and draws from them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flowround.units import MAX_SIZE_BYTES, parse_size
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import suggestion
from flowround_scheduler.workloads.distribution_files import PACKET_BYTES, read_points

# Bytes, and the percentage of flows of at most that size.
# fmt: off
_PUBLISHED: dict[str, dict[int, float]] = {
    # Alizadeh et al., "Data Center TCP" (2010), at the points that the HPCC simulator uses.
    "websearch": {
        0: 0, 10_000: 15, 20_000: 20, 30_000: 30, 50_000: 40, 80_000: 53, 200_000: 60,
        1_000_000: 70, 2_000_000: 80, 5_000_000: 90, 10_000_000: 97, 30_000_000: 100,
    },
    # Roy et al., "Inside the Social Network's (Datacenter) Network" (2015), at HPCC's points.
    "hadoop": {
        0: 0, 100: 1, 200: 2, 300: 5, 350: 15, 400: 20, 500: 30, 600: 40, 700: 50, 1_000: 60,
        2_000: 67, 7_000: 70, 30_000: 72, 50_000: 82, 80_000: 87, 120_000: 90, 300_000: 95,
        1_000_000: 97.5, 2_000_000: 99, 10_000_000: 100,
    },
    # Greenberg et al., "VL2" (2009), at the points of HKUST's TrafficGenerator.
    "vl2": {
        0: 0, 180: 10, 216: 20, 560: 30, 900: 40, 1_100: 50, 1_870: 60, 3_160: 70, 10_000: 80,
        400_000: 90, 3_160_000: 95, 100_000_000: 98, 1_000_000_000: 100,
    },
    "unit": {1: 100},
}
# fmt: on
# Homa's W5 counts packets where its other files count bytes, and is known only by its range.
_HOMA_W5_SPAN = (1, 20_000)
# A scale this large is the user's own step from packets to bytes.
_SCALE_OF_PACKETS = 100


@dataclass(frozen=True)
class SizeDistribution:
    """A CDF: `fractions[i]` of the flows are at most `sizes[i]`.

    Between points it is linear or, with `steps`, flat. A drawn size is rounded up.
    """

    sizes: tuple[float, ...]
    fractions: tuple[float, ...]
    steps: bool = False

    @classmethod
    def fixed(cls, size: int) -> "SizeDistribution":
        if size < 1:
            raise InputError("a flow's size must be at least 1")
        return cls((size,), (1.0,))

    @property
    def mean(self) -> float:
        return sum(share * (low + high) / 2 for share, low, high in self._segments())

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest size that can be drawn."""
        used = [segment for segment in self._segments() if segment[0] > 0]
        return used[0][1], used[-1][2]

    @property
    def mean_drawn(self) -> float:
        """The mean after rounding up, which is well above `mean` when sizes are a few units."""
        return sum(share * _mean_ceiling(low, high) for share, low, high in self._segments())

    def scaled(self, factor: float) -> "SizeDistribution":
        if not 0 < factor * self.sizes[-1] <= MAX_SIZE_BYTES:
            raise InputError(f"the scale {factor:g} must be above 0, and leave sizes below 10^18")
        return replace(self, sizes=tuple(size * factor for size in self.sizes))

    def sample(self, random: np.random.Generator, count: int) -> IntArray:
        shares, low, high = np.array(self._segments()).T
        segment = random.choice(len(shares), size=count, p=shares / shares.sum())
        drawn = low[segment] + (high - low)[segment] * random.random(count)
        sizes: IntArray = np.maximum(np.ceil(drawn), 1).astype(np.int64)
        return sizes

    def _segments(self) -> list[tuple[float, float, float]]:
        """Each piece of the CDF: its share of the flows, and its least and greatest size."""
        # Scaling leaves noise, such as 30 x 0.1 = 3.0000000000000004, which must not round up.
        highs = [round(size, 6) for size in self.sizes]
        lows = highs if self.steps else [highs[0], *highs[:-1]]
        return list(zip(np.diff(self.fractions, prepend=0).tolist(), lows, highs, strict=True))


def distribution_names() -> list[str]:
    return list(_PUBLISHED)


def load_distribution(name_or_path: Path | str, scale: float = 1.0) -> SizeDistribution:
    """A published distribution by name, a CDF file, or one size for all, such as `500kB`."""
    name = str(name_or_path)
    if points := _PUBLISHED.get(name.lower().replace("-", "")):
        found = SizeDistribution(tuple(points), tuple(share / 100 for share in points.values()))
    elif Path(name).exists():
        found = SizeDistribution(*read_points(Path(name)))
        if found.steps and found.span == _HOMA_W5_SPAN and scale < _SCALE_OF_PACKETS:
            scale *= PACKET_BYTES
    elif re.fullmatch(r"[-+0-9.,e]+ ?[A-Za-z]*", name):
        found = SizeDistribution.fixed(parse_size(name))
    else:
        raise InputError(
            f"{name} is not a file, a size or a known distribution: {suggestion(name, _PUBLISHED)}"
        )
    return found.scaled(scale)


def _mean_ceiling(low: float, high: float) -> float:
    """The mean of a size drawn evenly from `low` to `high`, rounded up to at least 1."""
    first, last = np.ceil(low), np.ceil(high)
    if first == last:
        return float(max(first, 1))
    whole_steps = (last - 1 - first) * (first + last) / 2
    return float(((first - low) * first + whole_steps + (high - last + 1) * last) / (high - low))
