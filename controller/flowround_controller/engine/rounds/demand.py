"""Turns a report of what a flow has sent into its demand: the rate that it looks able to use."""

from typing import NamedTuple

from flowround import wire
from flowround.ethernet import SEGMENT_BYTES
from flowround_controller.engine import tuning


class Reading(NamedTuple):
    """A flow sent at `rate` for `span_s`, in which it was `allowed` so much a second.

    Either it `kept_up` with that, or it was `congested` and the network held it back, or it had
    nothing more to send.
    """

    rate: float
    span_s: float
    allowed: float
    kept_up: bool = False
    congested: bool = False


class Demand(NamedTuple):
    """A `share` of the flow's full rate, and how much of its ports' time it has wasted in a row."""

    share: float = 1.0
    wasted_s: float = 0.0


def next_demand(
    before: Demand, reading: Reading, full_rate: float, *, port_is_full: bool, patient: bool
) -> Demand:
    """A slow flow demands only what it uses, whether its program or the network is the cause.

    But two of our own flows that share a port both look slow, and would share it for ever. So while
    they fill the port, a congested flow demands more with each report, and the worse flow gives way
    step by step. If the better one does not use the room, the port stops being full.

    Args:
        port_is_full: Whether our own flows are seen to fill one of the flow's ports.
        patient: Whether a brief slowness may be a transient.
    """
    share = reading.rate / full_rate
    if share >= wire.FULL_SHARE:
        return Demand()
    if reading.congested and port_is_full:
        # A flow that got nothing through starts again from one segment for each report.
        least = SEGMENT_BYTES / wire.REPORT_INTERVAL_S / full_rate
        return Demand(min(1.0, tuning.GROWTH * max(before.share, share or least)))
    if reading.kept_up:
        return Demand(min(1.0, max(before.share, tuning.GROWTH * share)))
    wasted_s = before.wasted_s + max(0.0, reading.allowed / full_rate - share) * reading.span_s
    # Even a flow that keeps up can lag by two bursts.
    patience_s = max(tuning.TRANSIENT_S if patient else 0.0, 2 * wire.BURST_BYTES / full_rate)
    return Demand(1.0 if before.share == 1 and wasted_s <= patience_s else share, wasted_s)
