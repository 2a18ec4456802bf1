"""Where in the fabric a flow between two hosts runs."""

from functools import lru_cache

from flowround import wire
from flowround.addresses import ip_or_none
from flowround.services import Service
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import OffFabricError, RefusedError, UnknownHostError
from flowround_controller.engine.flows.model import Flow, Placement
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import PortRef


@lru_cache(maxsize=4096)
def canonical_ip(name: str) -> str | None:
    address = ip_or_none(name.partition("%")[0])
    return str(address) if address else None


def connection_of(ends: wire.Declaration | wire.Member) -> Connection | None:
    """The flow's addresses and ports, or None if they do not tell its packets from all others."""
    src, dst = canonical_ip(ends.src), canonical_ip(ends.dst)
    if src and dst and (":" in src) != (":" in dst):
        raise RefusedError(422, "src and dst are an IPv4 and an IPv6 address: give two of a kind")
    if src and dst and ends.src_port and ends.dst_port:
        protocol = "tcp" if isinstance(ends, wire.Member) else ends.protocol
        return Connection(src, dst, protocol, ends.src_port, ends.dst_port)
    return None


class Places:
    """Remembers the placement of each pair of ports, until `forget` says that ports changed."""

    def __init__(self, pipeline: Pipeline, capacities: Capacities) -> None:
        self._pipeline, self._capacities = pipeline, capacities
        self._placements: dict[tuple[PortRef, PortRef], Placement] = {}

    def forget(self) -> None:
        self._placements.clear()

    def locate(self, src_name: str, dst_name: str) -> Placement:
        """Raises `OffFabricError` if a flow between these hosts would cross no port of ours."""
        src, dst = self._port_of(src_name), self._port_of(dst_name)
        if src is dst or src == dst:
            raise OffFabricError(f"{src_name} and {dst_name} are both on {src}")
        if placement := self._placements.get((src, dst)):
            return placement
        for name, port in ((src_name, src), (dst_name, dst)):
            if port not in self._pipeline.network.ports:
                cure = "list that port in the fabric file"
                raise OffFabricError(f"{name} is on {port}, which has no capacity: {cure}")
        return self.between(src, dst)

    def between(self, src: PortRef, dst: PortRef) -> Placement:
        if (placement := self._placements.get((src, dst))) is None:
            if len(self._placements) >= tuning.MAX_PAIRS:
                self.forget()
            placement = self._placements[src, dst] = self._route(src, dst)
        return placement

    def again(self, flow: Flow) -> Placement | None:
        """Where the flow is after a change of ports, links or hosts. None if a port is gone."""
        port_of, ports = self._pipeline.port_of, self._pipeline.network.ports
        src = port_of(flow.src_name) or flow.placement.src
        dst = port_of(flow.dst_name) or flow.placement.dst
        if src not in ports or dst not in ports:
            return None
        return self.capped(self.between(src, dst), flow.service)

    def capped(self, placement: Placement, service: Service | None) -> Placement:
        """The same ports, with this service's cap and no other."""
        if placement.cap is not None:
            placement = self.between(placement.src, placement.dst)
        if service is None or not service.cap_bps:
            return placement
        cap = self._capacities.cap(service.name)
        return placement._replace(
            resources=(*placement.resources[: 1 + tuning.MAX_INNER_RESOURCES], cap),
            full_rate=min(placement.full_rate, self._capacities.full_rates[cap]),
            cap=cap,
        )

    def _port_of(self, name: str) -> PortRef:
        if (port := self._pipeline.port_of(name)) is None:
            raise UnknownHostError(name)
        return port

    def _route(self, src: PortRef, dst: PortRef) -> Placement:
        capacities, route = self._capacities, self._pipeline.routes.route(src.switch, dst)
        paths = route.paths or ((),)
        bundles = map(capacities.bundle, route.stages[: tuning.MAX_INNER_RESOURCES])
        resources = (capacities.ingress(src), capacities.egress(dst), *bundles)
        return Placement(
            src,
            dst,
            (self._pipeline.network.label(src), self._pipeline.network.label(dst)),
            resources,
            paths,
            tuple(tuple(map(capacities.egress, path)) for path in paths),
            min(capacities.full_rates[resource] for resource in resources),
        )
