"""Ports, routes and hosts, and the forwarding rules and meters that follow from them."""

from collections.abc import Iterable

from flowround_controller.engine import forwarding
from flowround_controller.engine.hosts import Hosts
from flowround_controller.engine.meters import meters_of
from flowround_controller.engine.network import Network, ReportedPort, Reports
from flowround_controller.engine.packets import Frame
from flowround_controller.engine.routes import Routes
from flowround_controller.fabric.model import Fabric, PortRef
from flowround_controller.switch.rules import Meter, Rule
from flowround_controller.switch.wanted import WantedState


class Topology:
    def __init__(self, fabric: Fabric, wanted: WantedState) -> None:
        self.hosts = Hosts()
        self._wanted = wanted
        self._reports: Reports = {}
        self.configure(fabric)

    def configure(self, fabric: Fabric) -> None:
        self._fabric = fabric
        names = {switch.name for switch in fabric.switches}
        self._reports = {name: ports for name, ports in self._reports.items() if name in names}
        self.network = network = Network(fabric, self._reports)
        self.routes = Routes(network)
        macs = self.hosts.macs()
        self.hosts.follow(network)
        self._wanted.put(
            "standing",
            [
                (switch, rule)
                for switch in network.switches
                for rule in forwarding.standing_rules(switch, network, self.routes)
            ],
        )
        self._write_host_rules(macs | self.hosts.macs())
        limit = fabric.limits.packet_ins_per_s
        for name, wanted in self._wanted.switches.items():
            wanted.meters = meters_of(name, network, fabric.round_s)
            wanted.packet_in_limit = Meter(limit, max(1, limit // 10), per_packet=True)
            wanted.changed = None

    def report(self, switch: str, ports: dict[int, ReportedPort]) -> bool:
        """Takes a switch's word on its ports. Returns whether that was news."""
        if self._reports.get(switch) == ports:
            return False
        self._reports[switch] = ports
        self.configure(self._fabric)
        return True

    def adopt_hosts(self, switch: str, rules: Iterable[Rule]) -> None:
        """Takes over the hosts that an earlier run learned, so their traffic does not stop."""
        for mac, number in filter(None, map(forwarding.host_in, rules)):
            port = self.network.at(switch, number)
            if port and self.network.faces_hosts(port) and not self.hosts.port_of_mac(mac):
                self._write_host_rules(self.hosts.learn(mac, port))

    def learn(self, port: PortRef, frame: Frame) -> bool:
        """Returns whether a host that was known elsewhere has moved here."""
        before = self.hosts.port_of(frame.src_ip or "") or self.hosts.port_of_mac(frame.src_mac)
        self._write_host_rules(self.hosts.learn(frame.src_mac, port))
        if frame.src_ip:
            self.hosts.learn_address(frame.src_ip, frame.src_mac)
        return before not in (None, port)

    def _write_host_rules(self, macs: Iterable[str]) -> None:
        for mac in macs:
            home = self.hosts.port_of_mac(mac)
            rules = forwarding.host_rules(mac, home, self.network, self.routes) if home else ()
            self._wanted.put(("host", mac), rules)
