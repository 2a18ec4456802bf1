"""The meters of a switch: each port's caps and lanes, and the limits on flooding."""

from flowround_controller.engine.pipeline.rules import Meter, MeterName, Purpose
from flowround_controller.engine.topology.ports import Network

# TCP through a meter with a small burst gets a fraction of the rate.
CAP_BURST_S = 1.0
LANE_SHARE = 0.10
PENALTY_SHARE = 0.05
FLOOD_SHARE = 0.10
# At the port's full rate, a lane's burst lasts until a newly granted flow's rule takes effect,
# even in a switch that is busy.
LANE_BURST_S = 0.15
LANE_BURST_ROUNDS = 4
LEAST_BURST_KBIT = 128
LARGEST_FIELD = 2**32 - 1


def _meter(rate_bps: float, burst_bits: float) -> Meter:
    rate = max(1, round(rate_bps / 1000))
    burst = max(LEAST_BURST_KBIT, round(burst_bits / 1000))
    return Meter(min(rate, LARGEST_FIELD), min(burst, LARGEST_FIELD))


def meters_of(switch: str, network: Network, round_s: float) -> dict[MeterName, Meter]:
    lane_burst_s = max(LANE_BURST_S, LANE_BURST_ROUNDS * round_s)
    ports = [network.ports[ref] for ref in network.on(switch) if ref in network.ports]
    meters = {}
    for port in ports:
        ingress, egress = port.capacity.ingress_bps, port.capacity.egress_bps
        for purpose, meter in (
            (Purpose.INGRESS, _meter(ingress, ingress * CAP_BURST_S)),
            (Purpose.EGRESS, _meter(egress, egress * CAP_BURST_S)),
            (Purpose.LANE, _meter(egress * LANE_SHARE, egress * lane_burst_s)),
            (
                Purpose.PENALTY,
                _meter(egress * PENALTY_SHARE, egress * PENALTY_SHARE * LANE_BURST_S),
            ),
        ):
            meters[MeterName(purpose, network.numbers[port.ref])] = meter
    if ports:
        flood_bps = FLOOD_SHARE * min(port.capacity.egress_bps for port in ports)
        for purpose in (Purpose.BROADCAST, Purpose.UNKNOWN_HOST):
            meters[MeterName(purpose)] = _meter(flood_bps, flood_bps * CAP_BURST_S)
    return meters
