"""Whether rounds are short enough to tell one schedule from another.

Responses are whole rounds. A flow that ends in its release round has response 1 under any policy,
however little of the round it used.
"""

import math

import numpy as np

from flowround.units import format_duration
from flowround_scheduler.model import BoolArray, Instance, IntArray

NEARLY_ALL = 0.95
# In the round that is advised, the largest tenth of the flows take at least this many.
ADVISED_ROUNDS = 4


def long_round_note(instance: Instance) -> str | None:
    """A sentence with a better `--round`, if nearly all flows fit in their release round."""
    if not instance.round_s or not len(instance):
        return None
    fits = _fits(instance, instance.src, instance.ingress)
    fits &= _fits(instance, instance.dst, instance.egress)
    if fits.mean() < NEARLY_ALL:
        return None
    capacity = np.minimum(instance.ingress[instance.src], instance.egress[instance.dst])
    large_s = np.quantile(instance.demand / capacity, 0.9) * instance.round_s
    byte_s = instance.round_s / min(instance.ingress.min(), instance.egress.min())
    power = math.floor(math.log10(large_s / ADVISED_ROUNDS))
    advised_s = 10.0 ** max(power, math.ceil(math.log10(byte_s)), -9)
    if advised_s >= instance.round_s:
        return None
    share = "every flow fits" if fits.all() else f"{int(100 * fits.mean())}% of the flows fit"
    return (
        f"{share} in one round of {format_duration(instance.round_s)}, so policies will tie and "
        f"the gap says little. Try --round {format_duration(advised_s).replace(' ', '')}."
    )


def _fits(instance: Instance, port: IntArray, capacity: IntArray) -> BoolArray:
    """For each flow, whether its port carries all that is released there in the same round."""
    _, release = np.unique(instance.release, return_inverse=True)
    _, batch = np.unique(release * len(capacity) + port, return_inverse=True)
    fits: BoolArray = np.bincount(batch, instance.demand)[batch] <= capacity[port]
    return fits
