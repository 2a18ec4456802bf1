"""The meters of a switch: each port's caps and lanes."""

from flowround.ethernet import FRAME_BYTES, OFFLOADED_PACKET_BYTES
from flowround_controller.engine.pipeline.rules import Meter, MeterName, Purpose
from flowround_controller.engine.topology.ports import Network

# TCP through a meter with a small burst gets a fraction of the rate.
CAP_BURST_S = 1.0
LANE_SHARE = 0.10
PENALTY_SHARE = 0.05
# At the port's full rate, a lane's burst lasts until a newly granted flow's rule takes effect,
# even in a switch that is busy.
LANE_BURST_S = 0.15
LANE_BURST_ROUNDS = 4
# A meter takes an offloaded packet whole, so a bucket that holds none would never pass one.
OFFLOADED_BURST_KBIT = 4 * (OFFLOADED_PACKET_BYTES + FRAME_BYTES) * 8 // 1000
# Linux adds to a bucket in a 32-bit count of bits, which a larger bucket would overflow.
LARGEST_BURST_KBIT = (2**32 - 1) // 1000
# It also adds by whole milliseconds, so a bucket that holds less than one never fills again.
LEAST_BURST_S = 0.002
LEAST_BURST_KBIT = 128
LARGEST_RATE_KBPS = 2**32 - 1


def meters_of(
    switch: str, network: Network, round_s: float, max_burst_kbit: int = LARGEST_BURST_KBIT
) -> dict[MeterName, Meter]:
    """`max_burst_kbit` is the largest burst that this switch is thought to take."""
    lane_burst_s = max(LANE_BURST_S, LANE_BURST_ROUNDS * round_s)
    meters = {}
    for port in filter(None, map(network.ports.get, network.on(switch))):
        ingress, egress = port.capacity.ingress_bps, port.capacity.egress_bps
        for purpose, rate_bps, burst_bits in (
            (Purpose.INGRESS, ingress, ingress * CAP_BURST_S),
            (Purpose.EGRESS, egress, egress * CAP_BURST_S),
            (Purpose.LANE, egress * LANE_SHARE, egress * lane_burst_s),
            (Purpose.PENALTY, egress * PENALTY_SHARE, egress * PENALTY_SHARE * LANE_BURST_S),
        ):
            rate = min(max(1, round(rate_bps / 1000)), LARGEST_RATE_KBPS)
            burst = min(max(OFFLOADED_BURST_KBIT, round(burst_bits / 1000)), max_burst_kbit)
            burst = min(max(burst, _least_burst(rate)), LARGEST_BURST_KBIT)
            meters[MeterName(purpose, network.numbers[port.ref])] = Meter(rate, burst)
    return meters


def packet_in_meter(packets_per_s: int) -> Meter:
    """Its burst outlasts the time that it takes to mute a port."""
    return Meter(packets_per_s, max(1, min(packets_per_s // 2, LARGEST_BURST_KBIT)), True)


def smaller_burst(refused: Meter) -> int | None:
    """The burst to try next, or None if no smaller one would work."""
    smaller = max(refused.burst // 2, _least_burst(refused.rate))
    return smaller if smaller < refused.burst and not refused.per_packet else None


def _least_burst(rate_kbps: int) -> int:
    return max(LEAST_BURST_KBIT, round(rate_kbps * LEAST_BURST_S))
