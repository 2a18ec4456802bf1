"""What each side may still be granted: its capacity in payload bytes, less what it owes."""

from collections.abc import Hashable, Iterable

import numpy as np

from flowround_controller.engine.network import Network
from flowround_controller.fabric.model import PortRef

FRAME_BYTES = 1514
SEGMENT_BYTES = 1448  # TCP with timestamps, over IPv4
HEADER_BYTES = FRAME_BYTES - SEGMENT_BYTES
# Grants stay just under the meters, and let a queue drain.
HEADROOM = 0.99
# TCP acknowledges every second segment, and more at first. That loads the ports the other way.
ACK_SHARE = 0.6 * HEADER_BYTES / SEGMENT_BYTES
IPV6_SHARE = 20 / SEGMENT_BYTES


def payload_bytes(rate_bps: float, span_s: float) -> int:
    """What fits in the span, given that a grant ends in a short segment with a full header."""
    frames = rate_bps / 8 * span_s * HEADROOM
    return max(1, int(max(frames - HEADER_BYTES / 2, frames / 2) * SEGMENT_BYTES / FRAME_BYTES))


class Budget:
    """Sides keep their numbers for the controller's life, because plans refer to them.

    `room` is what the round began with, and `spare` is what is left of that.
    """

    def __init__(self, network: Network, round_s: float) -> None:
        self._places: dict[Hashable, int] = {}
        self._members: list[tuple[str, Iterable[PortRef]]] = []
        self.capacity = np.zeros(0, dtype=np.int64)
        self.room = self.capacity
        self.spare: list[int] = []
        self.debt: list[int] = []
        self.configure(network, round_s)

    def configure(self, network: Network, round_s: float) -> None:
        self._network, self._round_s = network, round_s
        capacities = [self._capacity_of(*member) for member in self._members]
        self.capacity = np.array(capacities, dtype=np.int64)
        self.spare = list(map(min, self.spare, capacities))

    def ingress(self, port: PortRef) -> int:
        return self._side("ingress_bps", port, [port])

    def egress(self, port: PortRef) -> int:
        return self._side("egress_bps", port, [port])

    def stage(self, links: frozenset[PortRef]) -> int:
        return self._side("egress_bps", links, links)

    def open_round(self, rounds_passed: int) -> None:
        debt = np.minimum(np.array(self.debt, dtype=np.int64), self.capacity)
        # A debt is at most one round's worth, so a round that was skipped has paid it.
        self.room = self.capacity - debt if rounds_passed == 1 else self.capacity
        self.spare = self.room.tolist()
        self.debt = [0] * len(self.spare)

    def spare_on(self, sides: Iterable[int]) -> int:
        return min(map(self.spare.__getitem__, sides))

    def spend(self, sides: Iterable[int], amount: int) -> None:
        for side in sides:
            self.spare[side] -= amount

    def owe(self, sides: Iterable[int], amount: int) -> None:
        for side in sides:
            self.debt[side] += amount

    def can_borrow(self, sides: Iterable[int], amount: int, round_left: float) -> bool:
        return all(
            self.debt[side] + amount - self.usable(side, round_left) <= self.capacity.item(side)
            for side in sides
        )

    def borrow(self, sides: Iterable[int], amount: int, round_left: float) -> None:
        """Spends what the rest of this round has, and charges the remainder to the next."""
        for side in sides:
            paid = min(amount, self.usable(side, round_left))
            self.spare[side] = self.usable(side, round_left) - paid
            self.debt[side] += amount - paid

    def usable(self, side: int, round_left: float) -> int:
        """Spare capacity whose time has passed is gone."""
        return min(self.spare[side], int(self.capacity.item(side) * round_left))

    def _side(self, direction: str, name: Hashable, ports: Iterable[PortRef]) -> int:
        place = self._places.get((direction, name))
        if place is None:
            place = self._places[direction, name] = len(self._members)
            self._members.append((direction, ports))
            capacity = self._capacity_of(direction, ports)
            self.capacity = np.append(self.capacity, capacity)
            self.room = np.append(self.room, capacity)
            self.spare.append(capacity)
            self.debt.append(0)
        return place

    def _capacity_of(self, direction: str, refs: Iterable[PortRef]) -> int:
        ports = self._network.ports
        total = 0
        for port in filter(None, map(ports.get, refs)):
            rate_bps = getattr(port.capacity, direction)
            if port.peer:
                rate_bps = min(rate_bps, ports[port.peer].capacity.ingress_bps)
            total += payload_bytes(rate_bps, self._round_s)
        return max(1, total)
