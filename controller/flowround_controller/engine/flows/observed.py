"""Flows of unmodified programs: first seen in packet-ins, then followed by their counters."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from flowround.ethernet import HEADER_BYTES
from flowround_controller.engine.effects import Outcome
from flowround_controller.engine.flows.live_backlog import LiveFlows
from flowround_controller.engine.flows.model import ObservedFlow, Placement
from flowround_controller.engine.pipeline.pipeline import RuleCount, SeenPacket
from flowround_controller.engine.rounds.rule_timing import RuleTiming
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import Limits

# A connection gets a rule, and so stops causing packet-ins, after this many packets.
PACKETS_BEFORE_A_RULE = 10
# It joins the plan once it has sent this much. Until then it keeps the first class.
BYTES_BEFORE_A_PLAN = 20_000
# A stream of bare acknowledgements never joins it.
LEAST_PAYLOAD_PER_PACKET = 100
MAX_SIGHTINGS = 8_192
IDLE_S = 2.0
RATE_WINDOW_S = 0.12
# A flow is offered this many times its recent rate, so one that was held back soon recovers.
RATE_GROWTH = 4


@dataclass(slots=True)
class Sighting:
    """A connection that has no rule yet."""

    placement: Placement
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
class Counters:
    """An observed flow's recent counter readings, as times with the payload sent by then."""

    active_at: float
    frame_bytes: int = 0
    packets: int = 0
    readings: deque[tuple[float, int]] = field(default_factory=deque)

    def read(self, flow: ObservedFlow, count: RuleCount, now: float, round_s: float) -> None:
        new_packets = max(0, count.packets - self.packets)
        payload = max(0, count.frame_bytes - self.frame_bytes - new_packets * HEADER_BYTES)
        self.frame_bytes, self.packets = count.frame_bytes, count.packets
        if new_packets:
            self.active_at = now
        if payload >= new_packets * LEAST_PAYLOAD_PER_PACKET:
            flow.size += payload
        self.readings.append((now, flow.size))
        while len(self.readings) > 2 and now - self.readings[1][0] >= RATE_WINDOW_S:
            self.readings.popleft()
        since, size_then = self.readings[0]
        recent_rate = (flow.size - size_then) / max(now - since, round_s)
        flow.offered_rate = min(flow.placement.full_rate, RATE_GROWTH * recent_rate)
        flow.estimate = estimate_left(flow.size)


class ObservedFlows:
    def __init__(self, flows: LiveFlows, rules: RuleTiming) -> None:
        self._sightings = Sightings()
        self._counters: dict[ObservedFlow, Counters] = {}
        self._flows, self._rules = flows, rules

    def see(self, packet: SeenPacket, limits: Limits, now: float) -> None:
        """Counts a packet-in. Its connection becomes a flow once it has earned a rule."""
        if packet.connection in self._flows.by_connection:
            return
        first = Sighting(self._flows.place(packet.src, packet.dst), now)
        sighting = self._sightings.see(packet.connection, first, packet.payload_bytes)
        self._record_short_flows(now)
        # Half of the room is kept for declared flows.
        if sighting and 2 * len(self._counters) < min(limits.flows, limits.rules_per_switch):
            flow = self._flow(first.placement, sighting, packet.connection)
            self._counters[flow] = Counters(now, readings=deque([(now, flow.size)]))
            self._flows.add(flow)
            self._rules.add(flow, now)

    def count(self, flow: ObservedFlow, count: RuleCount, now: float, round_s: float) -> None:
        estimate = flow.estimate
        self._counters[flow].read(flow, count, now, round_s)
        self._flows.update(flow)
        self._flows.changed |= flow.estimate > 0
        if flow.estimate != estimate:
            self._rules.rewrite(flow)

    def give_way(self, connection: Connection, now: float) -> None:
        """The connection's next bytes have been declared."""
        self._sightings.forget(connection)
        if isinstance(flow := self._flows.by_connection.get(connection), ObservedFlow):
            self.end(flow, "finished", now)

    def expire(self, now: float, *, everything: bool = False) -> None:
        """Stock OpenFlow cannot match a FIN, so a flow has ended when it has been idle a while."""
        for flow, counters in list(self._counters.items()):
            if everything or now - counters.active_at > IDLE_S:
                self.end(flow, "finished", counters.active_at)
        self._record_short_flows(now + IDLE_S if everything else now)

    def end(self, flow: ObservedFlow, outcome: Outcome, ended_at: float) -> None:
        del self._counters[flow]
        self._rules.remove(flow, ended_at)
        self._flows.end(flow, outcome, ended_at)

    def _record_short_flows(self, now: float) -> None:
        for sighting in self._sightings.expire(now):
            flow = self._flow(sighting.placement, sighting, None)
            self._flows.record(flow, "finished", sighting.seen_at)

    def _flow(
        self, placement: Placement, sighting: Sighting, connection: Connection | None
    ) -> ObservedFlow:
        return ObservedFlow(
            key=next(self._flows.keys),
            src_name=connection.src_ip if connection else "",
            dst_name=connection.dst_ip if connection else "",
            connection=connection,
            began_at=sighting.began_at,
            size=sighting.payload_bytes,
            placement=placement,
        )


def estimate_left(sent_bytes: int) -> int:
    """Sizes are heavy-tailed, so a flow has about as much left as it has sent.

    The estimate moves in steps of four. Flows of like age then tie, and go one after another
    instead of overtaking each other every round.
    """
    if sent_bytes < BYTES_BEFORE_A_PLAN:
        return 0
    steps = ((sent_bytes // BYTES_BEFORE_A_PLAN).bit_length() + 1) // 2
    return BYTES_BEFORE_A_PLAN << 2 * steps
