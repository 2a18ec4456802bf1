"""Flows of unmodified programs: first seen in packet-ins, then followed by their counters."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from itertools import product
from typing import Any

from flowround_controller.engine.budget import HEADER_BYTES
from flowround_controller.engine.flows import LiveFlow
from flowround_controller.engine.network import Network
from flowround_controller.engine.packets import IPV4, IPV6, PROTOCOL_NUMBERS, Connection
from flowround_controller.engine.steering import class_action
from flowround_controller.fabric.model import Fabric, Observe, PortRef
from flowround_controller.switch.rules import CONTROLLER_PORT, Rule, Table, match, output

# A connection gets a rule, and so stops causing packet-ins, after this many packets.
PACKETS_BEFORE_A_RULE = 10
# It joins the plan once it has sent this much. Until then it keeps the first class.
BYTES_BEFORE_A_PLAN = 20_000
# A stream of bare acknowledgements never joins it.
LEAST_PAYLOAD_PER_PACKET = 100
MAX_SIGHTINGS = 8_192
IDLE_S = 2.0
PACE_WINDOW_S = 0.12
# A flow is offered this many times its recent rate, so one that was held back soon recovers.
PACE_GROWTH = 4


def watching_rules(fabric: Fabric, network: Network) -> Iterator[tuple[str, Rule]]:
    """A packet with no rule of its own goes on in the first class, with a copy for us."""
    if fabric.observe is None:
        return
    urgent = class_action(fabric, 0)
    for switch, fields in product(network.switches, list(_watched(fabric.observe))):
        actions = (*urgent, *output(CONTROLLER_PORT))
        yield switch, Rule(Table.FLOW, 20, match(**fields), actions, goto=Table.INGRESS)
    # Past the first switch a packet keeps its mark, and has been seen already.
    queued = urgent if fabric.observe.priority == "queues" else ()
    for ref, number in network.numbers.items():
        if network.peer(ref):
            yield (
                ref.switch,
                Rule(Table.FLOW, 30, match(in_port=number), queued, goto=Table.INGRESS),
            )


def _watched(observe: Observe) -> Iterator[dict[str, Any]]:
    subnets = observe.subnets or (IPv4Network("0.0.0.0/0"), IPv6Network("::/0"))
    addresses = [fields for subnet in subnets for fields in _either_end(subnet)]
    for protocol, address in product(observe.protocols, addresses):
        fields = address | {"ip_proto": PROTOCOL_NUMBERS[protocol]}
        if not observe.ports:
            yield fields
        for port, end in product(observe.ports, ("src", "dst")):
            yield fields | {f"{protocol}_{end}": port}


def _either_end(subnet: IPv4Network | IPv6Network) -> list[dict[str, Any]]:
    family = {"eth_type": IPV4 if subnet.version == 4 else IPV6}
    if not subnet.prefixlen:
        return [family]
    address = str(subnet.network_address)
    value = address if subnet.num_addresses == 1 else (address, str(subnet.netmask))
    return [family | {f"ipv{subnet.version}_{end}": value} for end in ("src", "dst")]


@dataclass(slots=True)
class Sighting:
    """A connection that has no rule yet."""

    src: PortRef
    dst: PortRef
    began_at: float
    seen_at: float = 0.0
    packets: int = 0
    payload_bytes: int = 0


class Sightings:
    """The most recently seen connections, at most `MAX_SIGHTINGS` of them."""

    def __init__(self) -> None:
        self._recent: dict[Connection, Sighting] = {}

    def see(self, connection: Connection, first: Sighting, payload_bytes: int) -> Sighting | None:
        """Counts a packet. Hands the sighting over once the connection has earned a rule."""
        sighting = self._recent.pop(connection, first)
        sighting.seen_at = first.began_at
        sighting.packets += 1
        sighting.payload_bytes += payload_bytes
        if sighting.packets >= PACKETS_BEFORE_A_RULE:
            return sighting
        self._recent[connection] = sighting
        return None

    def forget(self, connection: Connection) -> None:
        self._recent.pop(connection, None)

    def expire(self, now: float) -> Iterator[Sighting]:
        while self._recent:
            connection, oldest = next(iter(self._recent.items()))
            if now - oldest.seen_at < IDLE_S and len(self._recent) <= MAX_SIGHTINGS:
                return
            yield self._recent.pop(connection)


@dataclass(slots=True)
class Watch:
    """An observed flow's recent counter readings, as times with the payload sent by then."""

    flow: LiveFlow
    active_at: float
    frame_bytes: int = 0
    packets: int = 0
    readings: deque[tuple[float, int]] = field(default_factory=deque)

    def count(self, frame_bytes: int, packets: int, now: float, round_s: float) -> None:
        flow = self.flow
        new_packets = max(0, packets - self.packets)
        payload = max(0, frame_bytes - self.frame_bytes - new_packets * HEADER_BYTES)
        self.frame_bytes, self.packets = frame_bytes, packets
        if new_packets:
            self.active_at = now
        if payload >= new_packets * LEAST_PAYLOAD_PER_PACKET:
            flow.size += payload
        self.readings.append((now, flow.size))
        while len(self.readings) > 2 and now - self.readings[1][0] >= PACE_WINDOW_S:
            self.readings.popleft()
        since, size_then = self.readings[0]
        recent_rate = (flow.size - size_then) / max(now - since, round_s)
        flow.pace = min(flow.round_bytes, int(PACE_GROWTH * recent_rate * round_s))
        flow.estimate = estimate_left(flow.size)


def estimate_left(sent_bytes: int) -> int:
    """Sizes are heavy-tailed, so a flow has about as much left as it has sent.

    The estimate moves in steps of four. Flows of like age then tie, and go one after another
    instead of overtaking each other every round.
    """
    if sent_bytes < BYTES_BEFORE_A_PLAN:
        return 0
    steps = ((sent_bytes // BYTES_BEFORE_A_PLAN).bit_length() + 1) // 2
    return BYTES_BEFORE_A_PLAN << 2 * steps
