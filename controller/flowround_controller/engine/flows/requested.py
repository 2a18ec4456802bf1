"""Requests for flows whose senders know nothing of us. `metered.py` follows their progress."""

from collections import Counter, deque
from typing import NamedTuple

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import LeftAloneError, Outcome, RefusedError
from flowround_controller.engine.events import Requested
from flowround_controller.engine.flows.live import LiveFlows, require_room
from flowround_controller.engine.flows.metered import MeteredFlows
from flowround_controller.engine.flows.model import Flow, Placement
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.flows.places import canonical_ip
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.topology.packets import Connection


class Request(NamedTuple):
    id: str
    client: str
    flow: Flow
    awaited_until: float


class RequestedFlows:
    """The switch cannot tell apart flows with the same addresses and ports. So requests for those
    form a queue, and each takes the bytes that follow the last one's."""

    def __init__(self, flows: LiveFlows, metered: MeteredFlows, observed: ObservedFlows) -> None:
        self._flows, self._metered = flows, metered
        self._observed, self._pipeline = observed, flows.pipeline
        self._by_id: dict[str, Request] = {}
        self._queues: dict[Connection | None, deque[Request]] = {}
        self._per_client: Counter[str] = Counter()

    def request(self, event: Requested, now: float) -> None:
        """Raises `LeftAloneError` for a flow that the switch cannot schedule."""
        asked, flows, limits = event.asked, self._flows, self._pipeline.fabric.limits
        count = max(len(flows.by_key), len(self._by_id))
        require_room(limits, count, event.client, self._per_client[event.client])
        flow = flows.make(asked, "requested", now)
        flow.connection = connection = self._connection(asked, flow.placement)
        self._require_a_meter_to_help(asked, connection, flow.placement)
        flow.expected_size, flow.distance_s = asked.size, tuning.EARLY_TURN_S
        flow.is_metered = flow.is_watched = True
        request = Request(
            event.id, event.client, flow, now + asked.start_s + tuning.AWAIT_TRAFFIC_S
        )
        self._by_id[event.id] = request
        self._per_client[event.client] += 1
        queue = self._queues.setdefault(connection, deque())
        queue.append(request)
        if len(queue) == 1:
            # The rule of a single observed connection would win over ours.
            for other in list(flows.by_key.values()) if self._pipeline.fabric.observe else ():
                ends = other.connection
                if other.known == "observed" and ends and connection.covers(ends):
                    self._observed.give_way(ends, flow.placement, now)
            self._await(request, now)
        if flow in flows.rules.without_a_rule:
            self.end(flow, "cancelled", now)
            raise LeftAloneError("the switch has its limit of rules")

    def withdraw(self, request_id: str, now: float) -> None:
        if (request := self._by_id.get(request_id)) is None:
            raise RefusedError(404, "there is no such request: it has ended, or was never made")
        if request.flow in self._metered.progress:
            self.end(request.flow, "cancelled", now)
        else:
            self._forget(request)

    def count(self, flow: Flow, count: RuleCount, now: float) -> None:
        self._metered.count(flow, count, now)
        if flow.expected_size and flow.sent >= flow.size and len(self._queues[flow.connection]) > 1:
            self.end(flow, "finished", now)

    def end(self, flow: Flow, outcome: Outcome, now: float) -> None:
        """Passes the flow's rule on to the next request in its queue."""
        queue = self._queues[flow.connection]
        record = self._metered.close(flow)
        self._flows.record(record._replace(outcome=outcome, ended_at=min(record.ended_at, now)))
        self._flows.end(flow, now, now)
        self._forget(queue[0])
        if queue:
            self._await(queue[0], now, sent=max(0, int(flow.sent) - flow.size))
        else:
            self._observed.give_way(flow.connection, flow.placement, now)

    def drop(self, connection: Connection | None, now: float) -> None:
        """Cancels every request for these addresses and ports."""
        while queue := self._queues.get(connection):
            self.withdraw(queue[-1].id, now)

    def drop_all(self, now: float) -> None:
        for connection in list(self._queues):
            self.drop(connection, now)

    def _await(self, request: Request, now: float, sent: int = 0) -> None:
        flow = request.flow
        if (placement := self._flows.places.again(flow)) is not None:
            flow.placement = placement
        # It may reach the front of its queue long after the time that it named.
        self._metered.expect(flow, max(request.awaited_until, now), sent)
        self._flows.begin(flow, now)

    def _forget(self, request: Request) -> None:
        del self._by_id[request.id]
        self._per_client -= Counter([request.client])
        queue = self._queues[request.flow.connection]
        queue.remove(request)
        if not queue:
            del self._queues[request.flow.connection]

    def _connection(self, asked: wire.Request, placement: Placement) -> Connection:
        """A host that is given by name stands for the address that the fabric file gives it."""
        ends = []
        for name, port in ((asked.src, placement.src), (asked.dst, placement.dst)):
            listed = sorted(self._pipeline.network.ports[port].ips, key=lambda ip: ip.version)
            if not (ips := [ip] if (ip := canonical_ip(name)) else [*map(str, listed)]):
                raise RefusedError(422, f"the fabric file has no `ip` for {name}: give its address")
            ends.append(ips)
        for src, dst in ((src, dst) for src in ends[0] for dst in ends[1]):
            if (":" in src) == (":" in dst):
                return Connection(
                    src, dst, asked.protocol, asked.src_port or 0, asked.dst_port or 0
                )
        raise RefusedError(422, "src and dst are an IPv4 and an IPv6 address: give two of a kind")

    def _require_a_meter_to_help(
        self, asked: wire.Request, connection: Connection, placement: Placement
    ) -> None:
        least = int(placement.full_rate * tuning.SHORTEST_METERED_S)
        if asked.size < least:
            raise LeftAloneError(
                f"it is too short for the switch to act on: that takes {least:,} bytes on its ports"
            )
        if not self._pipeline.has_rules_at(placement.src):
            raise LeftAloneError(f"switch {placement.src.switch} holds no rules of flowround's")
        if (other := self._flows.by_connection.get(connection)) and other.sender:
            raise LeftAloneError("its sender has declared it already")
