"""What each port and link carries, in payload bytes.

A *resource* is anything with a capacity: a port's ingress, its egress, or a bundle of links.
Resources keep their numbers for the controller's life, because plans refer to them.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.engine.topology.ports import Network
from flowround_controller.engine.tuning import HEADROOM, MAX_SLICES
from flowround_controller.fabric.model import PortRef


def payload_rate(frame_rate_bps: float) -> float:
    """The bytes a second that may be granted on a wire of this rate."""
    return frame_rate_bps / 8 * SEGMENT_BYTES / WIRE_BYTES * HEADROOM


class Capacities:
    """Numbers the resources. `rates` has each one's bytes a second, and `per_round` a round's.

    Rates are allocated for a thin slice of a round. `slices` is how many make a round: as many as
    leave the slowest port a whole segment in each.
    """

    def __init__(self, network: Network, round_s: float) -> None:
        self.rates: list[float] = []
        self._numbers: dict[Hashable, int] = {}
        self._members: list[tuple[str, Iterable[PortRef]]] = []
        self.configure(network, round_s)

    def configure(self, network: Network, round_s: float) -> None:
        self._network, self.round_s, self.has_links = network, round_s, network.has_links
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
        self.per_slice = self.per_round // self.slices

    def _rate_of(self, direction: str, refs: Iterable[PortRef]) -> float:
        ports = self._network.ports
        total_bps = 0
        for port in filter(None, map(ports.get, refs)):
            rate_bps = getattr(port.capacity, direction)
            if port.peer:
                rate_bps = min(rate_bps, ports[port.peer].capacity.ingress_bps)
            total_bps += rate_bps
        return max(1.0, payload_rate(total_bps))
