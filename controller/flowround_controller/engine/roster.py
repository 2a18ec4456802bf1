"""How flows come and go, and where they are in the fabric while they stay."""

import itertools
from collections import Counter
from collections.abc import Iterator

from flowround_controller.engine.book import MAX_STAGES, FlowBook
from flowround_controller.engine.budget import Budget
from flowround_controller.engine.flows import EndedFlow, LiveFlow, RefusedError, UnknownHostError
from flowround_controller.engine.steering import Steering
from flowround_controller.engine.topology import Topology
from flowround_controller.fabric.model import Limits, PortRef


class Roster:
    """`ended` and `evicted` collect until the engine's owner takes them."""

    def __init__(
        self, topology: Topology, budget: Budget, book: FlowBook, steering: Steering
    ) -> None:
        self.keys: Iterator[int] = itertools.count(1)
        self.ended: list[EndedFlow] = []
        self.evicted: list[tuple[LiveFlow, RefusedError]] = []
        self._per_client: Counter[str] = Counter()
        self._topology, self._budget, self._book, self._steering = topology, budget, book, steering

    def port_of(self, name: str) -> PortRef:
        port = self._topology.hosts.port_of(name)
        if port is None:
            raise UnknownHostError(name)
        if port not in self._topology.network.ports:
            cure = "list that port in the fabric file"
            raise RefusedError(404, f"{name} is on {port}, which has no capacity: {cure}")
        return port

    def check_room(self, client: str, limits: Limits) -> None:
        if len(self._book.flows) >= limits.flows:
            raise RefusedError(429, f"the controller has its limit of {limits.flows} flows")
        if self._per_client[client] >= limits.flows_per_client:
            raise RefusedError(429, f"{client} has its limit of {limits.flows_per_client} flows")

    def admit(self, flow: LiveFlow) -> None:
        if flow.sender is not None:
            flow.sender.flows[flow.id] = flow
            self._per_client[flow.sender.client] += 1
        self._steering.claim(flow)
        self._book.add(flow)
        self._route(flow)

    def end(self, flow: LiveFlow, outcome: str, ended_at: float) -> None:
        if flow.ended:
            return
        flow.ended = True
        if flow.sender is not None:
            del flow.sender.flows[flow.id]
            flow.sender.unanswered.discard(flow.key)
            self._per_client[flow.sender.client] -= 1
            if not self._per_client[flow.sender.client]:
                del self._per_client[flow.sender.client]
        self._book.remove(flow)
        self._steering.release(flow)
        self.record(flow, outcome, ended_at)

    def record(self, flow: LiveFlow, outcome: str, ended_at: float) -> None:
        if flow.size:
            label = self._topology.network.label
            self.ended.append(
                EndedFlow(
                    flow.key,
                    flow.label,
                    label(flow.src),
                    label(flow.dst),
                    flow.size,
                    flow.began_at,
                    ended_at,
                    flow.deadline_at,
                    outcome,
                    observed=flow.sender is None,
                )
            )

    def reroute_all(self, now: float) -> None:
        """After ports or links have changed."""
        self._book.has_stages = self._topology.network.has_links
        for flow in [flow for flow in self._steering.open.values() if flow.ended]:
            self._steering.shut(flow)
        for flow in list(self._book.flows.values()):
            self._reroute(flow, now)

    def follow_hosts(self, now: float) -> None:
        flows = self._book.flows.values()
        for flow in [flow for flow in flows if self._ends_of(flow) != (flow.src, flow.dst)]:
            self._reroute(flow, now)

    def _ends_of(self, flow: LiveFlow) -> tuple[PortRef, PortRef]:
        port_of = self._topology.hosts.port_of
        return port_of(flow.src_name) or flow.src, port_of(flow.dst_name) or flow.dst

    def _reroute(self, flow: LiveFlow, now: float) -> None:
        """A flow whose port is gone is turned out."""
        ports = self._topology.network.ports
        flow.src, flow.dst = self._ends_of(flow)
        if flow.src in ports and flow.dst in ports:
            self._route(flow)
            self._steering.write(flow)
            return
        self.end(flow, "cancelled", now)
        self._steering.shut(flow)
        if flow.sender is not None:
            reason = "a port of this flow is no longer in the fabric"
            self.evicted.append((flow, RefusedError(410, reason)))

    def _route(self, flow: LiveFlow) -> None:
        budget = self._budget
        route = self._topology.routes.route(flow.src.switch, flow.dst)
        taken = flow.paths[flow.path]
        flow.paths = route.paths or ((),)
        flow.path = flow.paths.index(taken) if taken in flow.paths else 0
        # On a longer route, each link still counts when the round's paths are chosen.
        stages = map(budget.stage, route.stages[:MAX_STAGES])
        flow.sides = (budget.ingress(flow.src), budget.egress(flow.dst), *stages)
        acknowledged = flow.connection is None or flow.connection.protocol == "tcp"
        flow.ack_sides = (budget.ingress(flow.dst), budget.egress(flow.src)) if acknowledged else ()
        flow.round_bytes = min(map(budget.capacity.item, flow.sides))
        self._book.place(flow)
