"""Flow-size distributions: the published ones by name, and CDF files in the formats in use."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import IntArray
from flowround_scheduler.textfile import error_at, read_text, suggestion
from flowround_scheduler.units import MAX_SIZE_BYTES, parse_number, parse_size

PACKET_BYTES = 1460
_MAX_FILE_BYTES = 4 * 10**6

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
        found = _read_cdf(Path(name))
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


def _read_cdf(path: Path) -> SizeDistribution:
    """Rows are `bytes share`, or `packets 1 share`. A lone mean above them marks Homa's steps."""
    rows = _numeric_rows(path)
    steps = bool(rows) and len(rows[0][1]) == 1
    rows = rows[steps:]
    if not rows:
        raise InputError(f"{path} holds no distribution: write a size and a share on each line")
    width, previous = len(rows[0][1]), [0.0]
    for line, numbers in rows:
        if len(numbers) != width or width not in (2, 3):
            raise error_at(path, line, "write `BYTES SHARE` or `PACKETS 1 SHARE` on every line")
        if numbers[0] < previous[0] or numbers[-1] < previous[-1]:
            raise error_at(path, line, "sizes and cumulative shares must not fall: sort the rows")
        previous = numbers
    if not any(abs(previous[-1] / whole - 1) < 1e-3 for whole in (1, 100)):
        raise error_at(path, rows[-1][0], "the last share must be 1 or 100: add the missing rows")
    if not 0 < previous[0] <= MAX_SIZE_BYTES / PACKET_BYTES:
        raise error_at(path, rows[-1][0], "the greatest size must be above 0 and below 10^14")
    unit_bytes = PACKET_BYTES if width == 3 else 1
    return SizeDistribution(
        tuple(numbers[0] * unit_bytes for _, numbers in rows),
        tuple(numbers[-1] / previous[-1] for _, numbers in rows),
        steps,
    )


def _numeric_rows(path: Path) -> list[tuple[int, list[float]]]:
    rows: list[tuple[int, list[float]]] = []
    for line, text in enumerate(read_text(path, limit_bytes=_MAX_FILE_BYTES).split("\n"), start=1):
        words = _split_numbers(text.partition("#")[0])
        is_title = not rows and any(re.search(r"[^\W\deE]", word) for word in words[:1])
        if words and not is_title:
            try:
                rows.append((line, [float(parse_number(word)) for word in words]))
            except InputError as error:
                raise error_at(path, line, error) from None
    return rows


def _split_numbers(text: str) -> list[str]:
    """A comma parts two numbers only where nothing else does. Otherwise it is part of one."""
    words = re.sub(r'[;"%|]|,\s|\s,', " ", text).split()
    return [word for word in words[0].split(",") if word] if len(words) == 1 else words
