"""What each port and link carries, in payload bytes.

A *resource* is anything with a capacity: a port's ingress, its egress, a bundle of links, or a
service's cap. Resources keep their numbers for the controller's life, because plans refer to them.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround.services import Service
from flowround_controller.engine import tuning
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import PortRef

# What senders are told while the fabric has no port at all.
USUAL_BPS = 10**9


def payload_rate(frame_rate_bps: float) -> float:
    """The bytes a second that may be granted on a wire of this rate."""
    return frame_rate_bps / 8 * SEGMENT_BYTES / WIRE_BYTES * tuning.HEADROOM


class Capacities:
    """Numbers the resources. `full_rates` has each one's bytes a second. `rates` has the part of
    that which is planned, and `per_round` a round's.

    Rates are allocated for a thin slice of a round. `slices` is how many make a round: as many as
    leave the slowest port a whole segment in each.
    """

    def __init__(self, network: Network, round_s: float) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._measures: list[Callable[[], float]] = []
        self.shares: dict[int, float] = {}
        self.configure(network, round_s, ())

    def configure(self, network: Network, round_s: float, services: Iterable[Service]) -> None:
        self._caps = {service.name: service.cap_bps / 8 for service in services if service.cap_bps}
        self._network, self.round_s, self.has_links = network, round_s, network.has_links
        capacities = [port.capacity for port in network.ports.values()]
        slowest_bps = min((min(c.ingress_bps, c.egress_bps) for c in capacities), default=USUAL_BPS)
        self.slowest_rate = payload_rate(slowest_bps)
        narrowest = min((self.slowest_rate, *self._caps.values()))
        self.slices = max(1, min(int(narrowest * round_s / SEGMENT_BYTES), tuning.MAX_SLICES))
        self.slice_s = round_s / self.slices
        self.full_rates = [measure() for measure in self._measures]
        self._count_rounds()

    def plan_for(self, shares: dict[int, float]) -> bool:
        """Only these shares of these resources are to be planned. Returns whether that is news."""
        is_news, self.shares = shares != self.shares, shares
        if is_news:
            self._count_rounds()
        return is_news

    def ingress(self, port: PortRef) -> int:
        return self._number(("ingress", port), partial(self._rate_of, "ingress_bps", [port]))

    def egress(self, port: PortRef) -> int:
        return self._number(("egress", port), partial(self._rate_of, "egress_bps", [port]))

    def bundle(self, links: frozenset[PortRef]) -> int:
        return self._number(("bundle", links), partial(self._rate_of, "egress_bps", links))

    def cap(self, service: str) -> int:
        return self._number(("cap", service), lambda: max(1.0, self._caps.get(service, 0.0)))

    def _number(self, name: Hashable, measure: Callable[[], float]) -> int:
        number = self._numbers.get(name)
        if number is None:
            number = self._numbers[name] = len(self._measures)
            self._measures.append(measure)
            self.full_rates.append(measure())
            self._count_rounds()
        return number

    def _count_rounds(self) -> None:
        self.rates = self.full_rates.copy()
        for resource, share in self.shares.items():
            self.rates[resource] *= share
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
