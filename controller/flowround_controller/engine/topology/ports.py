"""The fabric's ports as they are now: those of the file, joined with what the switches report."""

from typing import NamedTuple

from flowround_controller.fabric.model import Fabric, Port, PortRef, Switch


class ReportedPort(NamedTuple):
    name: str
    up: bool


Reports = dict[str, dict[int, ReportedPort]]


class Network:
    """A switch that has not reported yet is taken at the file's word, with every port up.

    Attributes:
        ports: The ports that have a capacity.
        unlisted: The other ports that the switches report.
        members: The OpenFlow numbers of each port. Only a bond has more than one.
        numbers: The first of those, by which the port's meters and counters are known.
        active: The first of those that is up.
        absent: The ports and bond members that the file lists, and the switch does not have.
    """

    def __init__(self, fabric: Fabric, reports: Reports) -> None:
        self.switches = [switch.name for switch in fabric.switches]
        self.has_links = fabric.has_links
        self.ports: dict[PortRef, Port] = {port.ref: port for port in fabric.ports}
        self.unlisted: list[PortRef] = []
        self.members: dict[PortRef, tuple[int, ...]] = {}
        self.numbers: dict[PortRef, int] = {}
        self.active: dict[PortRef, int] = {}
        self.absent: list[PortRef] = []
        self.down: set[PortRef] = set()
        self._refs: dict[str, dict[int, PortRef]] = {name: {} for name in self.switches}
        for switch in fabric.switches:
            self._add_switch(switch, reports.get(switch.name))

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

    def live_links(self) -> list[tuple[PortRef, PortRef]]:
        """Each direction of each link whose ends are both up."""
        return [
            (ref, port.peer)
            for ref, port in self.ports.items()
            if port.peer and ref not in self.down and port.peer not in self.down
        ]

    def faces_hosts(self, ref: PortRef) -> bool:
        """In a fabric with links, a port that the file leaves out may lead to another switch."""
        if ref in self.ports:
            return self.ports[ref].peer is None
        return ref in self.numbers and not self.has_links

    def label(self, ref: PortRef) -> str:
        return self.ports[ref].label if ref in self.ports else str(ref)

    def _add_switch(self, switch: Switch, reported: dict[int, ReportedPort] | None) -> None:
        by_name = {state.name: number for number, state in (reported or {}).items()}
        for port in switch.ports:
            numbers = []
            for key in port.members or (port.ref.port,):
                number = key if isinstance(key, int) else by_name.get(key)
                if reported is not None and number not in reported:
                    self.absent.append(PortRef(switch.name, key))
                if number is not None and number not in self._refs[switch.name]:
                    numbers.append(number)
            self._add_port(port.ref, numbers, reported)
        for number in sorted((reported or {}).keys() - self._refs[switch.name].keys()):
            ref = PortRef(switch.name, number)
            if ref in self.ports:
                continue  # A bond has this number for its name.
            self._add_port(ref, [number], reported)
            if switch.default_capacity and not switch.ports:
                self.ports[ref] = Port(ref, switch.default_capacity)
            else:
                self.unlisted.append(ref)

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
