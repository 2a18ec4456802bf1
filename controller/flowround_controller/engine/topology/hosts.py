"""Where the hosts are. What the packets show wins over what the fabric file says."""

from flowround_controller.engine.topology.packets import PROBE_MAC
from flowround_controller.engine.topology.ports import Network
from flowround_controller.fabric.model import PortRef

MAX_HOSTS = 4_096
MAX_ADDRESSES = 16_384


def is_host_mac(mac: str) -> bool:
    return not int(mac[:2], 16) & 1 and mac != PROBE_MAC


class Hosts:
    def __init__(self) -> None:
        self._learned: dict[str, PortRef] = {}
        self._mac_of: dict[str, str] = {}
        self._listed_macs: dict[str, PortRef] = {}
        self._listed_names: dict[str, PortRef] = {}

    def follow(self, network: Network) -> None:
        """Takes up the file's hosts, and forgets those learned on ports that are gone or down."""
        ports = network.ports.values()
        self._listed_macs = {port.mac: port.ref for port in ports if port.mac}
        self._listed_names = {str(ip): port.ref for port in ports for ip in port.ips}
        self._listed_names |= {port.label: port.ref for port in ports if port.peer is None}
        self._learned = {
            mac: ref
            for mac, ref in self._learned.items()
            if network.faces_hosts(ref) and ref not in network.down
        }

    def macs(self) -> set[str]:
        return self._learned.keys() | self._listed_macs.keys()

    def port_of_mac(self, mac: str) -> PortRef | None:
        return self._learned.get(mac) or self._listed_macs.get(mac)

    def port_of(self, name: str) -> PortRef | None:
        """The port of the host with this IP address, or with this name in the file."""
        return self._learned.get(self._mac_of.get(name, "")) or self._listed_names.get(name)

    def learn(self, mac: str, port: PortRef) -> list[str]:
        """Returns the hosts whose rules must change: this one, and any forgotten to make room."""
        if self._learned.get(mac) == port or not is_host_mac(mac):
            return []
        self._learned.pop(mac, None)
        self._learned[mac] = port
        if len(self._learned) <= MAX_HOSTS:
            return [mac]
        oldest = next(iter(self._learned))
        del self._learned[oldest]
        return [mac, oldest]

    def learn_address(self, ip: str, mac: str) -> None:
        self._mac_of.pop(ip, None)
        self._mac_of[ip] = mac
        if len(self._mac_of) > MAX_ADDRESSES:
            del self._mac_of[next(iter(self._mac_of))]
