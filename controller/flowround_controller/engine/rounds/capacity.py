"""What each port and link carries in payload bytes, and the queue that our traffic leaves there.

A *resource* is anything with a capacity: a port's ingress, its egress, or a bundle of links.
Resources keep their numbers for the controller's life, because plans refer to them.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from flowround.ethernet import HEADER_BYTES, SEGMENT_BYTES, WIRE_BYTES, WIRE_OVERHEAD_BYTES
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import PortRef

# Grants stay just under the wire's rate. At a busy port, each percent costs three in mean response.
HEADROOM = 0.998
# Small flows, acknowledgements and longer headers load a port beside its grants. Once they have
# left this much time's worth in its queue, grants are cut so that it drains within `DRAIN_S`.
# A shorter queue is left alone: it keeps the wire busy through a sender's hiccup.
TOLERATED_QUEUE_S = 0.004
DRAIN_S = 0.04
DEEPEST_CUT = 0.5
IDLE_SHARE = 0.1
# TCP acknowledges every second segment. At speed, a receiver's card merges the segments of about a
# millisecond, and they are acknowledged together.
FEWEST_SEGMENTS_AN_ACK, MOST_SEGMENTS_AN_ACK = 2, 16
MERGED_S = 0.001
MAX_SLICES = 64


def payload_rate(frame_rate_bps: float) -> float:
    """The bytes a second that may be granted on a wire of this rate."""
    return frame_rate_bps / 8 * SEGMENT_BYTES / WIRE_BYTES * HEADROOM


def ack_share(rate: float) -> float:
    """The load of a TCP flow's acknowledgements, as a share of its own."""
    merged = rate * MERGED_S / SEGMENT_BYTES
    segments = min(max(merged, FEWEST_SEGMENTS_AN_ACK), MOST_SEGMENTS_AN_ACK)
    return (HEADER_BYTES + WIRE_OVERHEAD_BYTES) / (segments * WIRE_BYTES)


class Capacities:
    """`rates` has each resource's bytes a second, and `per_round` its bytes a round.

    Turns are decided for a thin slice of a round. `slices` is how many make a round: as many as
    leave the slowest port a whole segment in each.
    """

    def __init__(self, network: Network, round_s: float) -> None:
        self.rates: list[float] = []
        self._numbers: dict[Hashable, int] = {}
        self._members: list[tuple[str, Iterable[PortRef]]] = []
        self._queued: dict[int, float] = {}
        self._cuts: dict[int, float] = {}
        self._busy_s: dict[int, float] = {}
        self.configure(network, round_s)

    def configure(self, network: Network, round_s: float) -> None:
        self._network, self.round_s = network, round_s
        capacities = [port.capacity for port in network.ports.values()]
        slowest_bps = min((min(c.ingress_bps, c.egress_bps) for c in capacities), default=0)
        self.slowest_rate = payload_rate(slowest_bps)
        self.slices = max(1, min(int(self.slowest_rate * round_s / SEGMENT_BYTES), MAX_SLICES))
        self.slice_s = round_s / self.slices
        self.rates = [self._rate_of(*member) for member in self._members]
        self._count_rounds()

    def ingress(self, port: PortRef) -> int:
        return self._resource("ingress_bps", port, [port])

    def egress(self, port: PortRef) -> int:
        return self._resource("egress_bps", port, [port])

    def bundle(self, links: frozenset[PortRef]) -> int:
        return self._resource("egress_bps", links, links)

    def queued_s(self, resource: int) -> float:
        """The estimate of a resource's queue when the last round ended."""
        return self._queued.get(resource, 0.0) / self.rates[resource]

    def busy_s(self, resource: int) -> float:
        """For how long the resource has had no idle time to speak of."""
        return self._busy_s.get(resource, 0.0)

    def cut(self, resources: Iterable[int]) -> float:
        """The share by which grants across these resources are cut, to drain a queue."""
        return max(self._cuts.get(resource, 0.0) for resource in resources) if self._cuts else 0.0

    def account(self, carried: Mapping[int, float], span_s: float) -> bool:
        """Adds to each queue the bytes offered to it in the span, less what its wire took.

        Returns whether any cut has changed.
        """
        queued, cuts, busy_s = {}, {}, {}
        for resource in carried.keys() | self._queued.keys():
            rate = self.rates[resource]
            offered = self._queued.get(resource, 0.0) + carried.get(resource, 0.0)
            # A real queue overflows long before a cut would need to be deeper.
            queue_s = min(offered / rate - span_s / HEADROOM, self._drain_s * DEEPEST_CUT)
            if queue_s > -IDLE_SHARE * span_s:
                busy_s[resource] = self.busy_s(resource) + span_s
            if queue_s > 0:
                queued[resource] = queue_s * rate
                cut, needed = self._cuts.get(resource, 0.0), queue_s / self._drain_s
                if queue_s > TOLERATED_QUEUE_S and needed > 1.25 * cut:
                    cut = needed
                if cut:
                    cuts[resource] = cut
        self._busy_s = busy_s
        before, self._queued, self._cuts = self._cuts, queued, cuts
        return cuts != before

    @property
    def _drain_s(self) -> float:
        return max(DRAIN_S, 4 * self.round_s)

    def _resource(self, direction: str, name: Hashable, ports: Iterable[PortRef]) -> int:
        number = self._numbers.get((direction, name))
        if number is None:
            number = self._numbers[direction, name] = len(self._members)
            self._members.append((direction, ports))
            self.rates.append(self._rate_of(direction, ports))
            self._count_rounds()
        return number

    def _count_rounds(self) -> None:
        self.per_round = np.maximum(np.array(self.rates) * self.round_s, 1).astype(np.int64)

    def _rate_of(self, direction: str, refs: Iterable[PortRef]) -> float:
        ports = self._network.ports
        total_bps = 0
        for port in filter(None, map(ports.get, refs)):
            rate_bps = getattr(port.capacity, direction)
            if port.peer:
                rate_bps = min(rate_bps, ports[port.peer].capacity.ingress_bps)
            total_bps += rate_bps
        return max(1.0, payload_rate(total_bps))
