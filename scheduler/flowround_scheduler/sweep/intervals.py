"""Confidence intervals on a mean, and on the ratio of two policies' means.

Responses vary far more from seed to seed than from policy to policy. Since all policies get the
same flows, a ratio is judged by pairs of runs, in which most of that variation cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev

from scipy.special import stdtrit

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A value, and the `margin` on each side of it that makes a 95% interval, if there is one."""

    value: float
    margin: float | None = None

    @property
    def low(self) -> float | None:
        return None if self.margin is None else max(self.value - self.margin, 0.0)

    @property
    def high(self) -> float | None:
        return None if self.margin is None else self.value + self.margin


def standard_error(values: Sequence[float]) -> float:
    return float(stdev(values) / len(values) ** 0.5) if len(values) > 1 else 0.0


def margin_of(samples: Sequence[float]) -> float | None:
    """Student's margin on the mean of independent samples, or None for fewer than two."""
    if len(samples) < 2:
        return None
    return float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2)) * standard_error(samples)


def paired_ratio(ours: Sequence[float], theirs: Sequence[float]) -> Estimate | None:
    """The ratio of the two means, by the delta method. None if unpaired, or `theirs` are all 0."""
    if len(ours) != len(theirs) or not any(theirs):
        return None
    base = fmean(theirs)
    ratio = fmean(ours) / base
    if not ratio:
        # A sample of zeros, such as no missed deadline, gives no honest interval.
        return Estimate(ratio)
    residuals = [(one - ratio * other) / base for one, other in zip(ours, theirs, strict=True)]
    return Estimate(ratio, margin_of(residuals))
