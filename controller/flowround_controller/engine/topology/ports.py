"""The fabric's ports as they are now: those of the file, joined with what the switches report."""

from flowround_controller.fabric.matching import PortFinder, ReportedPort, is_mac
from flowround_controller.fabric.model import Capacity, Fabric, Port, PortRef, Switch

__all__ = ["Network", "ReportedPort", "Reports"]

Reports = dict[str, dict[int, ReportedPort]]


class Network:
    """Until a switch reports its ports, it is assumed to have those of the file, all up.

    Attributes:
        ports: The ports that have a capacity, and the one for all beyond an ordinary switch.
        members: The OpenFlow numbers of each port, listed or not. Only a bond has more than one.
        numbers: The first of those, by which the port's meters and counters are known.
        active: The first of those that is up.
        absent: The ports and bond members that the file lists, and the switch does not have.
        ordinary: The switches without OpenFlow.
    """

    def __init__(self, fabric: Fabric, reports: Reports) -> None:
        self.switches = [switch.name for switch in fabric.switches]
        self.has_links = fabric.has_links
        self.ordinary = {switch.name for switch in fabric.switches if not switch.openflow}
        self._is_mesh = fabric.is_openflow_mesh
        self.ports: dict[PortRef, Port] = {port.ref: port for port in fabric.ports}
        self.members: dict[PortRef, tuple[int, ...]] = {}
        self.numbers: dict[PortRef, int] = {}
        self.active: dict[PortRef, int] = {}
        self.absent: list[PortRef] = []
        self.down: set[PortRef] = set()
        self._refs: dict[str, dict[int, PortRef]] = {name: {} for name in self.switches}
        for switch in fabric.switches:
            self._add_switch(switch, reports.get(switch.name))
        if outside := fabric.outside:
            self.ports[outside.ref] = outside

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and vars(self) == vars(other)

    def at(self, switch: str, number: int) -> PortRef | None:
        return self._refs.get(switch, {}).get(number)

    def on(self, switch: str) -> list[PortRef]:
        """The switch's ports whose numbers are known."""
        return list(dict.fromkeys(self._refs.get(switch, {}).values()))

    def peer(self, ref: PortRef) -> PortRef | None:
        port = self.ports.get(ref)
        return port.peer if port else None

    def uplink(self, switch: str) -> PortRef | None:
        """The switch's only link, if that leads to an ordinary switch."""
        links = [(ref, peer) for ref in self.on(switch) if (peer := self.peer(ref))]
        return links[0][0] if len(links) == 1 and links[0][1].switch in self.ordinary else None

    def faces_hosts(self, ref: PortRef) -> bool:
        """In a mesh, a port that the file leaves out may lead to another switch."""
        if ref in self.ports:
            return self.ports[ref].peer is None
        return ref in self.numbers and not self._is_mesh

    def label(self, ref: PortRef) -> str:
        return self.ports[ref].label if ref in self.ports else str(ref)

    def _add_switch(self, switch: Switch, reported: dict[int, ReportedPort] | None) -> None:
        finder, taken = PortFinder(reported or {}), self._refs[switch.name]
        numbered = {key for port in switch.ports for key in port.members or (port.ref.port,)}
        # Where a key fits several ports, the others get its capacity too.
        lookalikes: dict[int, Capacity] = {}
        for port in switch.ports:
            numbers: list[int] = []
            for key in port.members or (port.ref.port,):
                found = [n for n in finder.numbers(key) if reported is None or n in reported]
                # A machine that is switched off has no port, and that is no mistake.
                if reported is not None and not found and not is_mac(key):
                    self.absent.append(PortRef(switch.name, key))
                if isinstance(key, int):
                    found = [key]
                elif len(found) > 1:
                    found = [number for number in found if number not in numbered]
                lookalikes |= dict.fromkeys(found, port.capacity)
                numbers += [n for n in found if n not in taken and n not in numbers][:1]
            self._add_port(port.ref, numbers, reported)
        for number, state in sorted((reported or {}).items()):
            ref = PortRef(switch.name, number)
            if number in taken or ref in self.ports:  # A bond may have this number for its name.
                continue
            self._add_port(ref, [number], reported)
            if capacity := lookalikes.get(number) or switch.capacity_by_pattern(state.name):
                label = None if number in lookalikes else f"{switch.name}:{state.name}"
                self.ports[ref] = Port(ref, capacity, host=label)
            elif switch.default_capacity and not (switch.ports and self._is_mesh):
                self.ports[ref] = Port(ref, switch.default_capacity)

    def _add_port(
        self, ref: PortRef, numbers: list[int], reported: dict[int, ReportedPort] | None
    ) -> None:
        up = [n for n in numbers if reported is None or (n in reported and reported[n].up)]
        if reported is not None and not up:
            self.down.add(ref)
        if numbers:
            self.members[ref], self.numbers[ref] = tuple(numbers), numbers[0]
            self.active[ref] = (up or numbers)[0]
            self._refs[ref.switch].update(dict.fromkeys(numbers, ref))
