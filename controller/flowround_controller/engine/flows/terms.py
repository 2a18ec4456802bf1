"""What senders are told of the fabric: their terms, and for an agent where its host is."""

from functools import lru_cache
from ipaddress import ip_interface, ip_network

from flowround import wire
from flowround_controller.engine.effects import RefusedError
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.classes import class_edges


@lru_cache(maxsize=4096)
def _address_and_subnet(address: str) -> tuple[str, str]:
    try:
        interface = ip_interface(address)
    except ValueError:
        raise RefusedError(422, f"{address!r} is no address: write it as 10.0.0.1/24") from None
    return str(interface.ip), str(interface.network)


class Briefing:
    """If the flows are `recorded`, senders are asked to time them in any mode."""

    def __init__(self, pipeline: Pipeline, capacities: Capacities, *, recorded: bool) -> None:
        self._pipeline, self._capacities, self._recorded = pipeline, capacities, recorded
        self.follow_fabric()

    def follow_fabric(self) -> None:
        ports = self._pipeline.network.ports.values()
        self._listed = {str(ip): None for port in ports for ip in port.ips}
        beyond = (subnet for port in ports for subnet in port.beyond)
        self._known = (*(ip_network(ip) for port in ports for ip in port.ips), *beyond)
        self._peers: dict[tuple[str, ...], tuple[str, ...]] = {}

    def _peers_of(self, subnets: tuple[str, ...]) -> tuple[str, ...]:
        """Hosts in an agent's own subnets are not listed, so it need not hear of each join."""
        if subnets not in self._peers:
            own = [ip_network(subnet) for subnet in subnets]
            others = (
                str(peer)
                for peer in self._known
                if not any(peer[0] in subnet and peer[-1] in subnet for subnet in own)
            )
            self._peers[subnets] = (*subnets, *others)
        return self._peers[subnets]

    def terms(
        self, full_rate: float | None = None, src: str | None = None, dst: str | None = None
    ) -> wire.Terms:
        """What a sender may do without an answer, between hosts of this rate or between any."""
        fabric, full_rate = self._pipeline.fabric, full_rate or self._capacities.slowest_rate
        dscps = fabric.classes.classes if fabric.classes and fabric.classes.kind == "dscp" else ()
        edges = class_edges(full_rate, max(2, len(dscps)))
        marks = tuple(zip((*edges, wire.MAX_FLOW_BYTES), dscps, strict=False))
        free, timed = fabric.mode == "watch", self._recorded or fabric.mode != "schedule"
        return wire.Terms(edges[0], marks, src, dst, int(full_rate), free, timed)

    def host(self, hello: wire.Hello) -> wire.Host:
        pipeline, capacities = self._pipeline, self._capacities
        own = [
            (ip, subnet, port)
            for ip, subnet in map(_address_and_subnet, hello.addresses)
            if ip in self._listed or pipeline.hosts.has_seen(ip)
            if (ref := pipeline.port_of(ip)) and (port := pipeline.network.ports.get(ref))
        ]
        address, port = (own[0][0], own[0][2]) if own else (None, None)
        # An agent keeps its host's queues throughout a trial.
        scheduling = pipeline.fabric.when_scheduling or pipeline.fabric
        classes = scheduling.classes
        is_joining = pipeline.fabric.takes_hosts and port is None
        return wire.Host(
            peers=() if is_joining else self._peers_of(tuple(subnet for _, subnet, _ in own)),
            terms=self.terms(capacities.full_rates[capacities.ingress(port.ref)] if port else None),
            dscps=classes.classes if classes and classes.kind == "dscp" else (),
            address=address,
            rate_bps=port.capacity.ingress_bps if port and not port.capacity.ingress_guessed else 0,
            in_trial=scheduling.mode == "trial",
            services=scheduling.services,
            is_joining=is_joining,
        )
