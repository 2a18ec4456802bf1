"""Flows that only the switch shows: first in packet-ins, and then by their rules' counters.

Nobody can hold such a flow, so it is in no plan. It sinks through the classes as it sends.
"""

from dataclasses import dataclass

from flowround.ethernet import HEADER_BYTES
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import Outcome
from flowround_controller.engine.flows.live import LiveFlows
from flowround_controller.engine.flows.model import Flow, Placement
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.pipeline import SeenPacket
from flowround_controller.engine.topology.packets import Connection

SEQUENCE_NUMBERS = 2**32
# No TCP window is larger, so a sequence number further ahead is an old one, or a new connection's.
LARGEST_WINDOW_BYTES = 2**30


@dataclass(slots=True)
class Sighting:
    """What the copies of a connection's packets have shown, until its rule counts them.

    Attributes:
        began_at: When it first sent payload.
        sent_at: When it last did, or when that was seen to be acknowledged.
        awaited: The acknowledgement number that will show its payload to have arrived.
        next_sequence: The TCP sequence number after its furthest byte.
        partial: Whether copies were lost, so that it may have sent more than we know.
        reported: Whether its sender tells of its flows, so that it must not be recorded twice.
    """

    connection: Connection
    placement: Placement
    began_at: float
    sent_at: float = 0.0
    seen_at: float = 0.0
    packets: int = 0
    payload_bytes: int = 0
    next_sequence: int | None = None
    awaited: int | None = None
    partial: bool = False
    reported: bool = False

    def see(self, packet: SeenPacket, now: float) -> int:
        """Returns the new bytes: the packet's, and those of the lost copies before it."""
        fresh = packet.payload_bytes
        if packet.sequence is not None:
            expected = packet.sequence if self.next_sequence is None else self.next_sequence
            gap = (packet.sequence - expected) % SEQUENCE_NUMBERS
            if gap < LARGEST_WINDOW_BYTES:
                self.next_sequence = packet.sequence + fresh
                # A FIN takes a number too.
                fresh, self.partial = fresh + gap * (gap > 1), self.partial or gap > 1
        self.partial |= packet.was_muted
        if fresh:
            self.began_at, self.sent_at = self.began_at if self.payload_bytes else now, now
            self.awaited = self.next_sequence
        self.packets += 1
        self.payload_bytes += fresh
        return fresh

    def acknowledge(self, number: int, now: float) -> None:
        """A copy is made before the queues, so only the answer shows how long they took."""
        if self.awaited is not None and (number - self.awaited) % SEQUENCE_NUMBERS <= 1:
            self.sent_at, self.awaited = now, None


@dataclass(slots=True)
class Counters:
    """What an observed flow's rule had counted when it last moved."""

    sighting: Sighting
    active_at: float
    frame_bytes: int = 0
    packets: int = 0

    def read(self, flow: Flow, count: RuleCount, now: float) -> None:
        """Adds the new bytes to the flow's size, and takes its rate."""
        new_packets = max(0, count.packets - self.packets)
        payload = max(0, count.frame_bytes - self.frame_bytes - new_packets * HEADER_BYTES)
        self.frame_bytes, self.packets = count.frame_bytes, count.packets
        if new_packets:
            if payload >= new_packets * tuning.LEAST_PAYLOAD_PER_PACKET:
                flow.size, self.sighting.sent_at = flow.size + payload, now
                # Counters move in steps, so the rate is a running mean.
                span_s = max(now - self.active_at, 0.001)
                weight = span_s / max(span_s, min(tuning.IDLE_S, now - flow.began_at))
                flow.sent = flow.size
                flow.used += weight * (payload / span_s - flow.used)
            # Should its packets be copied again, the counter has had those in between.
            self.active_at, self.sighting.next_sequence = now, None
        if now - self.sighting.sent_at > tuning.IDLE_S / 2:
            flow.used = 0.0


class ObservedFlows:
    """Makes flows and records of packet-ins and counters."""

    def __init__(self, flows: LiveFlows) -> None:
        self._flows = flows
        # The connections that have no rule, the most recently seen last.
        self._sightings: dict[Connection, Sighting] = {}
        self._counters: dict[Flow, Counters] = {}

    def see(self, packet: SeenPacket, now: float) -> None:
        """Counts a packet-in. Its connection becomes a flow once it has earned a rule."""
        if packet.acknowledged is not None and (other := self._sighting(packet.connection.reverse)):
            other.acknowledge(packet.acknowledged, now)
        if (known := self._flows.by_connection.get(packet.connection)) is not None:
            if known in self._counters:
                # The switch has yet to act on its rule.
                counters = self._counters[known]
                known.size += counters.sighting.see(packet, now)
                counters.active_at = now
            return
        placement = self._flows.places.between(packet.src, packet.dst)
        sighting = self._renew(packet.connection, placement, now)
        sighting.see(packet, now)
        # Half of the room is kept for declared flows.
        limits = self._flows.pipeline.fabric.limits
        has_room = 2 * len(self._counters) < min(limits.flows, limits.rules_per_switch)
        if sighting.packets >= tuning.PACKETS_BEFORE_A_RULE and has_room:
            del self._sightings[packet.connection]
            flow = self._flow(placement, sighting)
            self._counters[flow] = Counters(sighting, now)
            self._flows.begin(flow, now)
        self._record_short_flows(now)

    def count(self, flow: Flow, count: RuleCount, now: float) -> None:
        self._counters[flow].read(flow, count, now)
        self._flows.follow_size(flow, now)

    def unlisted(self) -> set[Flow]:
        """Those that have a rule and are no transfer: they only acknowledge, or are the last bytes
        of a flow that its sender has told of."""
        return {f for f, seen in self._counters.items() if not f.size or seen.sighting.reported}

    def give_way(self, connection: Connection | None, placement: Placement, now: float) -> None:
        """The connection's sender tells of a flow on it. Its packets may have come sooner than
        that word, and may go on after it. So until it is idle, they make no flow of their own."""
        if connection is None or not self._flows.pipeline.fabric.observe:
            return
        if (flow := self._flows.by_connection.get(connection)) and flow in self._counters:
            self._counters[flow].sighting.reported |= now - flow.began_at < tuning.IDLE_S
            self.end(flow, "finished", now)
        self._renew(connection, placement, now).reported = True
        self._record_short_flows(now)

    def expire(self, now: float, *, everything: bool = False) -> None:
        """Ends the flows that have been idle a while."""
        for flow, counters in list(self._counters.items()):
            is_idle = now - counters.active_at > tuning.IDLE_S
            if everything or is_idle:
                counters.sighting.partial |= not is_idle
                self.end(flow, "finished", now)
        self._record_short_flows(now + tuning.IDLE_S if everything else now)

    def end(self, flow: Flow, outcome: Outcome, now: float) -> None:
        self._record(flow, outcome, self._counters.pop(flow).sighting)
        self._flows.end(flow, now, now)

    def _sighting(self, connection: Connection) -> Sighting | None:
        if (flow := self._flows.by_connection.get(connection)) and flow in self._counters:
            return self._counters[flow].sighting
        return self._sightings.get(connection)

    def _renew(self, connection: Connection, placement: Placement, now: float) -> Sighting:
        sighting = self._sightings.pop(connection, None) or Sighting(connection, placement, now)
        sighting.seen_at, self._sightings[connection] = now, sighting
        return sighting

    def _record_short_flows(self, now: float) -> None:
        while sighting := next(iter(self._sightings.values()), None):
            if now - sighting.seen_at < tuning.IDLE_S and len(self._sightings) <= tuning.MAX_PAIRS:
                return
            del self._sightings[sighting.connection]
            if not sighting.reported:
                self._flows.services.note_short(flow := self._flow(sighting.placement, sighting))
                self._record(flow, "finished", sighting)

    def _record(self, flow: Flow, outcome: Outcome, sighting: Sighting) -> None:
        if not (sighting.reported or self._flows.duplicates.take(flow, sighting.sent_at)):
            record = flow.record(outcome, max(sighting.began_at, sighting.sent_at))
            self._flows.record(
                record._replace(began_at=sighting.began_at, partial=sighting.partial)
            )

    def _flow(self, placement: Placement, sighting: Sighting) -> Flow:
        connection = sighting.connection
        return Flow(
            known="observed",
            key=next(self._flows.keys),
            src_name=connection.src_ip,
            dst_name=connection.dst_ip,
            connection=connection,
            ports=(connection.src_port, connection.dst_port),
            protocol=connection.protocol,
            began_at=sighting.began_at,
            size=sighting.payload_bytes,
            placement=placement,
        )
