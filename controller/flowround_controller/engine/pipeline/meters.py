"""The meters of a switch: each port's caps, and a hold meter for each flow that waits."""

from typing import NamedTuple

from flowround.ethernet import FRAME_BYTES, OFFLOADED_PACKET_BYTES
from flowround_controller.engine.pipeline.rules import Meter, MeterName, Purpose
from flowround_controller.engine.topology.ports import Network

# TCP through a meter with a small burst gets a fraction of the rate.
CAP_BURST_S = 1.0
# A meter takes an offloaded packet whole, so a smaller bucket would never pass one.
LEAST_HOLD_BURST_BYTES = OFFLOADED_PACKET_BYTES + FRAME_BYTES
LEAST_CAP_BURST_BYTES = 4 * LEAST_HOLD_BURST_BYTES
# Linux adds to a bucket in a 32-bit count of bits, which a larger bucket would overflow.
LARGEST_BURST_KBIT = (2**32 - 1) // 1000
# It also adds by whole milliseconds, so a bucket that holds less than one never fills again.
LEAST_BURST_S = 0.002
LEAST_BURST_KBIT = 128
LARGEST_RATE_KBPS = 2**32 - 1


class Hold(NamedTuple):
    """How much of a waiting flow may pass, in frame bytes a second and frame bytes."""

    rate: float
    burst: float


def caps_of(
    switch: str, network: Network, max_burst_kbit: int = LARGEST_BURST_KBIT
) -> dict[MeterName, Meter]:
    """The meters that cap a switch's ports. A capacity that is only a guess gets none.

    `max_burst_kbit` is the largest burst that this switch is thought to take.
    """
    meters = {}
    for port in filter(None, map(network.ports.get, network.on(switch))):
        for purpose in Purpose:
            capacity = port.capacity if purpose == Purpose.EGRESS else port.capacity.reversed
            if capacity.egress_bps and not capacity.egress_guessed:
                rate = capacity.egress_bps / 8
                name = MeterName(purpose, network.numbers[port.ref])
                burst_bytes = max(LEAST_CAP_BURST_BYTES, rate * CAP_BURST_S)
                meters[name] = _meter(rate, burst_bytes, max_burst_kbit)
    return meters


def meter_for(hold: Hold, max_burst_kbit: int = LARGEST_BURST_KBIT) -> Meter:
    return _meter(hold.rate, max(LEAST_HOLD_BURST_BYTES, hold.burst), max_burst_kbit)


def packet_in_meter(packets_per_s: int) -> Meter:
    """Its burst outlasts the time that it takes to mute a port."""
    return Meter(packets_per_s, max(1, min(packets_per_s // 2, LARGEST_BURST_KBIT)), True)


def smaller_burst(refused: Meter) -> int | None:
    """The burst to try next, or None if no smaller one would work."""
    smaller = max(refused.burst // 2, _least_burst(refused.rate))
    return smaller if smaller < refused.burst and not refused.per_packet else None


def _meter(bytes_per_s: float, burst_bytes: float, max_burst_kbit: int) -> Meter:
    rate = min(max(1, round(bytes_per_s / 125)), LARGEST_RATE_KBPS)
    burst = max(min(round(burst_bytes / 125), max_burst_kbit), _least_burst(rate))
    return Meter(rate, min(burst, LARGEST_BURST_KBIT))


def _least_burst(rate_kbps: int) -> int:
    return max(LEAST_BURST_KBIT, round(rate_kbps * LEAST_BURST_S))
