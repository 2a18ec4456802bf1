"""Frames, read and written with os-ken's packet library.

`packet.Packet` would go on into whatever a port number suggests, such as BGP or DHCP. So the
headers are taken one by one, and no further than the transport's.
"""

import struct
from contextlib import suppress
from ipaddress import IPv6Address
from typing import Any

from os_ken.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, packet, tcp, udp, vlan

from flowround_controller.engine.topology import packets
from flowround_controller.engine.topology.packets import UNTAGGED, Connection, Frame

VLAN_TAG, SERVICE_TAG = 0x8100, 0x88A8
PROBE_IPV6 = "fe80::46:4cff:fe52:4400"
NO_ADDRESS = ("0.0.0.0", "::")
MORE_FRAGMENTS = 1
ETHERNET_HEADER_BYTES = 14
UDP_HEADER_BYTES = 8
# What the library raises for a header that is cut short or makes no sense.
MALFORMED = (struct.error, AssertionError, ValueError, IndexError, TypeError, OSError)


def read_frame(data: bytes) -> Frame | None:
    """None for what is no Ethernet frame. Inner headers that are malformed are passed over."""
    if len(data) < ETHERNET_HEADER_BYTES:
        return None
    header, _, rest = ethernet.ethernet.parser(data)
    frame, ether_type = Frame(header.src, header.dst), header.ethertype
    with suppress(*MALFORMED):
        while ether_type in (VLAN_TAG, SERVICE_TAG):
            tag, _, rest = vlan.vlan.parser(rest)
            frame = frame._replace(vlan=frame.vlan or packets.TAGGED | tag.vid)
            ether_type = tag.ethertype
        if ether_type == packets.ARP:
            frame = frame._replace(src_ip=arp.arp.parser(rest)[0].src_ip)
        elif ether_type == packets.IPV4:
            frame = _read_ipv4(frame, rest)
        elif ether_type == packets.IPV6:
            frame = _read_ipv6(frame, rest)
    return frame._replace(src_ip=None, connection=None) if frame.src_ip in NO_ADDRESS else frame


def _read_ipv4(frame: Frame, data: bytes) -> Frame:
    header, _, rest = ipv4.ipv4.parser(data)
    frame = frame._replace(src_ip=header.src, hop_limit=header.ttl)
    if header.offset or header.flags & MORE_FRAGMENTS:
        return frame
    length = header.total_length - 4 * header.header_length
    return _read_transport(frame, header.dst, header.proto, rest, length)


def _read_ipv6(frame: Frame, data: bytes) -> Frame:
    header, _, rest = ipv6.ipv6.parser(data)
    kind = rest[0] if header.nxt == packets.ICMPV6 and rest else None
    if kind == packets.NEIGHBOUR_ADVERTISEMENT:
        return frame._replace(src_ip=icmpv6.icmpv6.parser(rest)[0].data.dst)
    frame = frame._replace(src_ip=header.src)
    if kind == packets.NEIGHBOUR_SOLICITATION:
        return frame
    frame = frame._replace(hop_limit=header.hop_limit)
    return _read_transport(frame, header.dst, header.nxt, rest, header.payload_length)


def _read_transport(frame: Frame, dst_ip: str, protocol: int, data: bytes, length: int) -> Frame:
    with suppress(*MALFORMED):
        if protocol in (packets.TCP, packets.UDP) and frame.src_ip:
            name, kind = ("tcp", tcp.tcp) if protocol == packets.TCP else ("udp", udp.udp)
            header = kind.parser(data)[0]
            connection = Connection(frame.src_ip, dst_ip, name, header.src_port, header.dst_port)
            size = 4 * header.offset if name == "tcp" else UDP_HEADER_BYTES
            if name == "tcp":
                # A SYN takes a number of its own, before the first byte's.
                sequence = header.seq + bool(header.bits & tcp.TCP_SYN)
                acknowledged = header.ack if header.bits & tcp.TCP_ACK else None
                frame = frame._replace(sequence=sequence, acknowledged=acknowledged)
            return frame._replace(connection=connection, payload_bytes=max(0, length - size))
    return frame


def probe_for(ip: str, in_vlan: int = UNTAGGED) -> bytes:
    """A frame that makes the host with this address answer."""
    headers: list[Any]
    src = packets.PROBE_MAC
    if ":" in ip:
        low_bits = IPv6Address(ip).packed[13:]
        group = IPv6Address("ff02::1:ff00:0") + int.from_bytes(low_bits, "big")
        question = icmpv6.nd_neighbor(dst=ip, option=icmpv6.nd_option_sla(hw_src=src))
        dst, ether_type = f"33:33:ff:{low_bits.hex(':')}", packets.IPV6
        headers = [
            ipv6.ipv6(nxt=packets.ICMPV6, src=PROBE_IPV6, dst=str(group)),
            icmpv6.icmpv6(packets.NEIGHBOUR_SOLICITATION, data=question),
        ]
    else:
        # With no sender address, the probe leaves no entry in the hosts' ARP tables.
        dst, ether_type = "ff:ff:ff:ff:ff:ff", packets.ARP
        headers = [arp.arp_ip(arp.ARP_REQUEST, src, "0.0.0.0", "00:00:00:00:00:00", ip)]
    if in_vlan != UNTAGGED:
        headers.insert(0, vlan.vlan(vid=in_vlan & ~packets.TAGGED, ethertype=ether_type))
        ether_type = VLAN_TAG
    frame = packet.Packet(protocols=[ethernet.ethernet(dst, src, ether_type), *headers])
    frame.serialize()
    return bytes(frame.data)
