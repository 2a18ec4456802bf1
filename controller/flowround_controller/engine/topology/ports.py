"""The fabric as it stands: the file's ports, joined with what the switches report."""

from typing import NamedTuple

from flowround_controller.fabric.model import Fabric, Port, PortRef


class ReportedPort(NamedTuple):
    name: str
    up: bool


Reports = dict[str, dict[int, ReportedPort]]


class Network:
    """A switch that has not reported yet is taken at the file's word, with every port up.

    `ports` have a capacity. `unlisted` are the others that a switch reports.
    """

    def __init__(self, fabric: Fabric, reports: Reports) -> None:
        self.switches = [switch.name for switch in fabric.switches]
        self.ports: dict[PortRef, Port] = {port.ref: port for port in fabric.ports}
        self.numbers: dict[PortRef, int] = {}
        self.unlisted: list[PortRef] = []
        self.absent: set[PortRef] = set()
        for switch in fabric.switches:
            reported = reports.get(switch.name)
            self._number_listed(switch.ports, reported)
            listed = {self.numbers.get(port.ref) for port in switch.ports}
            for number in sorted((reported or {}).keys() - listed):
                ref = PortRef(switch.name, number)
                self.numbers[ref] = number
                if switch.default_capacity and not switch.ports:
                    self.ports[ref] = Port(ref, switch.default_capacity)
                else:
                    self.unlisted.append(ref)
        self._refs = {(ref.switch, number): ref for ref, number in self.numbers.items()}
        self.down = set(self.absent)
        self.down.update(
            self._refs[name, number]
            for name, states in reports.items()
            for number, state in states.items()
            if not state.up
        )
        self.has_links = any(port.peer for port in self.ports.values())

    def _number_listed(
        self, ports: tuple[Port, ...], reported: dict[int, ReportedPort] | None
    ) -> None:
        by_name = {state.name: number for number, state in (reported or {}).items()}
        for port in ports:
            key = port.ref.port
            number = key if isinstance(key, int) else by_name.get(key)
            if number is not None:
                self.numbers[port.ref] = number
            if reported is not None and number not in reported:
                self.absent.add(port.ref)

    def at(self, switch: str, number: int) -> PortRef | None:
        return self._refs.get((switch, number))

    def on(self, switch: str) -> list[PortRef]:
        """The switch's ports whose numbers are known."""
        return [ref for ref in self.numbers if ref.switch == switch]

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
        """Among several switches, an unlisted port could close a loop, so it carries nothing."""
        if ref in self.ports:
            return self.ports[ref].peer is None
        return ref in self.numbers and not self.has_links

    def label(self, ref: PortRef) -> str:
        return self.ports[ref].label if ref in self.ports else str(ref)
