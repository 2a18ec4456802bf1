"""The few header fields that the engine needs of a packet."""

from typing import Any, NamedTuple

ARP, IPV4, IPV6 = 0x0806, 0x0800, 0x86DD
TCP, UDP, ICMPV6 = 6, 17, 58
PROTOCOL_NUMBERS = {"tcp": TCP, "udp": UDP}
NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT = 135, 136
# VLANs are numbered as OpenFlow matches them: 0 for no tag, or else the id with this bit set.
UNTAGGED, TAGGED = 0, 0x1000
# The sender of the controller's own ARP requests and neighbour solicitations.
PROBE_MAC = "02:46:4c:52:44:00"


def ip_fields(**addresses: str) -> dict[str, Any]:
    """The OpenFlow fields for a `src` or `dst` address, or for both."""
    version = 6 if ":" in next(iter(addresses.values())) else 4
    fields = {f"ipv{version}_{end}": address for end, address in addresses.items()}
    return {"eth_type": IPV6 if version == 6 else IPV4, **fields}


class Connection(NamedTuple):
    """One direction of a TCP or UDP conversation. A port of 0 stands for any port."""

    src_ip: str
    dst_ip: str
    protocol: str
    src_port: int
    dst_port: int

    @property
    def reverse(self) -> "Connection":
        return Connection(self.dst_ip, self.src_ip, self.protocol, self.dst_port, self.src_port)

    def covers(self, other: "Connection") -> bool:
        return all(own in (0, theirs) for own, theirs in zip(self, other, strict=True))

    def fields(self) -> dict[str, Any]:
        fields = ip_fields(src=self.src_ip, dst=self.dst_ip)
        ports = {f"{self.protocol}_src": self.src_port, f"{self.protocol}_dst": self.dst_port}
        fields["ip_proto"] = PROTOCOL_NUMBERS[self.protocol]
        return fields | {name: port for name, port in ports.items() if port}


class Frame(NamedTuple):
    """A fragment has no `connection`, and only TCP has a `sequence` and an `acknowledged` number.

    `hop_limit` is the packet's TTL. It is None in ARP and neighbour discovery, where the sender
    claims `src_ip` as its own. Any other packet may be one that a router passes on.
    """

    src_mac: str
    dst_mac: str
    vlan: int = UNTAGGED
    src_ip: str | None = None
    hop_limit: int | None = None
    connection: Connection | None = None
    payload_bytes: int = 0
    sequence: int | None = None
    acknowledged: int | None = None
