"""Observed flows: how they join the roster, and how they leave it."""

from flowround_controller.engine.book import FlowBook
from flowround_controller.engine.flows import LiveFlow
from flowround_controller.engine.observing import IDLE_S, Sighting, Sightings, Watch
from flowround_controller.engine.packets import Connection, Frame
from flowround_controller.engine.roster import Roster
from flowround_controller.engine.steering import Steering
from flowround_controller.engine.topology import Topology
from flowround_controller.fabric.model import PortRef


class ObservedFlows:
    def __init__(
        self, topology: Topology, roster: Roster, book: FlowBook, steering: Steering
    ) -> None:
        self.sightings = Sightings()
        self._watches: dict[int, Watch] = {}
        self._topology, self._roster, self._book, self._steering = topology, roster, book, steering

    def see(self, src: PortRef, frame: Frame, now: float) -> LiveFlow | None:
        """Counts a packet-in. Returns a flow to admit once its connection has earned a rule."""
        connection, ports = frame.connection, self._topology.network.ports
        dst = self._topology.hosts.port_of_mac(frame.dst_mac)
        if connection is None or dst is None or src not in ports or dst not in ports:
            return None
        if connection in self._steering.by_connection:
            return None
        sighting = self.sightings.see(connection, Sighting(src, dst, now), frame.payload_bytes)
        self._record_short_flows(now)
        limits = self._steering.fabric.limits
        # Half of the room is kept for declared flows.
        if sighting is None or 2 * len(self._watches) >= min(limits.flows, limits.rules_per_switch):
            return None
        flow = self._flow(sighting, connection)
        self._watches[flow.key] = watch = Watch(flow, active_at=now)
        watch.readings.append((now, flow.size))
        return flow

    def count(self, flow: LiveFlow, frame_bytes: int, packets: int, now: float) -> None:
        estimate = flow.estimate
        self._watches[flow.key].count(frame_bytes, packets, now, self._steering.fabric.round_s)
        if not flow.estimate:
            flow.pace = 0
        self._book.update(flow)
        if flow.estimate != estimate:
            self._steering.write(flow)

    def expire(self, now: float, *, everything: bool = False) -> None:
        """Stock OpenFlow cannot match a FIN, so a flow has ended when it has been idle a while."""
        for key, watch in list(self._watches.items()):
            if everything or watch.flow.ended or now - watch.active_at > IDLE_S:
                del self._watches[key]
                self._roster.end(watch.flow, "finished", watch.active_at)
        self._record_short_flows(now + IDLE_S if everything else now)

    def _record_short_flows(self, now: float) -> None:
        for sighting in self.sightings.expire(now):
            self._roster.record(self._flow(sighting, None), "finished", sighting.seen_at)

    def _flow(self, sighting: Sighting, connection: Connection | None) -> LiveFlow:
        return LiveFlow(
            next(self._roster.keys),
            connection.src_ip if connection else "",
            connection.dst_ip if connection else "",
            sighting.src,
            sighting.dst,
            connection,
            sighting.payload_bytes,
            sighting.began_at,
        )
