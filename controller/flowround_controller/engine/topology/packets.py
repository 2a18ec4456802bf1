"""The few header fields that the engine reads from a frame, and the probes that it writes."""

import socket
import struct
from typing import NamedTuple

from flowround_controller.engine.pipeline.rules import Match

ARP, IPV4, IPV6 = 0x0806, 0x0800, 0x86DD
VLAN_TAGS = (0x8100, 0x88A8)
TCP, UDP, ICMPV6 = 6, 17, 58
PROTOCOL_NUMBERS = {"tcp": TCP, "udp": UDP}
NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT = 135, 136
PROBE_MAC = "02:46:4c:52:44:00"
PROBE_IPV6 = "fe80::46:4cff:fe52:4400"
NO_ADDRESS = ("0.0.0.0", "::")


class Connection(NamedTuple):
    """One direction of a TCP or UDP conversation."""

    src_ip: str
    dst_ip: str
    protocol: str
    src_port: int
    dst_port: int

    def match(self) -> Match:
        family, ether_type = ("ipv6", IPV6) if ":" in self.src_ip else ("ipv4", IPV4)
        return (
            ("eth_type", ether_type),
            ("ip_proto", PROTOCOL_NUMBERS[self.protocol]),
            (f"{family}_dst", self.dst_ip),
            (f"{family}_src", self.src_ip),
            (f"{self.protocol}_dst", self.dst_port),
            (f"{self.protocol}_src", self.src_port),
        )


class Frame(NamedTuple):
    """`src_ip` is an address that the sender claims. A fragment has no `connection`."""

    src_mac: str
    dst_mac: str
    src_ip: str | None = None
    connection: Connection | None = None
    payload_bytes: int = 0


def read_frame(data: bytes) -> Frame | None:
    """None for what is no Ethernet frame. Inner headers that are cut short are passed over."""
    if len(data) < 14:
        return None
    frame = Frame(data[6:12].hex(":"), data[:6].hex(":"))
    try:
        offset = 12
        while (ether_type := struct.unpack_from("!H", data, offset)[0]) in VLAN_TAGS:
            offset += 4
        reader = {ARP: _read_arp, IPV4: _read_ipv4, IPV6: _read_ipv6}.get(ether_type)
        frame = reader(frame, data[offset + 2 :]) if reader else frame
    except struct.error:
        return frame
    return frame._replace(src_ip=None) if frame.src_ip in NO_ADDRESS else frame


def _read_arp(frame: Frame, packet: bytes) -> Frame:
    return frame._replace(src_ip=socket.inet_ntoa(struct.unpack_from("!14x4s", packet)[0]))


def _read_ipv4(frame: Frame, packet: bytes) -> Frame:
    first, length, fragment, protocol, src, dst = struct.unpack_from("!BxH2xHxB2x4s4s", packet)
    frame = frame._replace(src_ip=socket.inet_ntoa(src))
    if fragment & 0x3FFF:
        return frame
    header = (first & 0xF) * 4
    return _read_transport(frame, socket.inet_ntoa(dst), protocol, packet[header:], length - header)


def _read_ipv6(frame: Frame, packet: bytes) -> Frame:
    length, protocol, src, dst = struct.unpack_from("!4xHBx16s16s", packet)
    if protocol == ICMPV6 and packet[40:41] == bytes([NEIGHBOUR_ADVERTISEMENT]):
        src = struct.unpack_from("!48x16s", packet)[0]
    frame = frame._replace(src_ip=socket.inet_ntop(socket.AF_INET6, src))
    dst_ip = socket.inet_ntop(socket.AF_INET6, dst)
    return _read_transport(frame, dst_ip, protocol, packet[40:], length)


def _read_transport(frame: Frame, dst_ip: str, protocol: int, segment: bytes, length: int) -> Frame:
    if protocol not in (TCP, UDP) or frame.src_ip is None:
        return frame
    src_port, dst_port = struct.unpack_from("!HH", segment)
    header = (struct.unpack_from("!12xB", segment)[0] >> 4) * 4 if protocol == TCP else 8
    name = "tcp" if protocol == TCP else "udp"
    connection = Connection(frame.src_ip, dst_ip, name, src_port, dst_port)
    return frame._replace(connection=connection, payload_bytes=max(0, length - header))


def probe_for(ip: str) -> bytes:
    """A frame that makes the host with this address answer."""
    mac = bytes.fromhex(PROBE_MAC.replace(":", ""))
    if ":" in ip:
        return _solicitation(mac, socket.inet_pton(socket.AF_INET6, ip))
    # With no sender address, the probe leaves no entry in the hosts' ARP tables.
    request = struct.pack("!HHBBH6s10x4s", 1, IPV4, 6, 4, 1, mac, socket.inet_aton(ip))
    return (b"\xff" * 6 + mac + struct.pack("!H", ARP) + request).ljust(60, b"\0")


def _solicitation(mac: bytes, target: bytes) -> bytes:
    src = socket.inet_pton(socket.AF_INET6, PROBE_IPV6)
    group = socket.inet_pton(socket.AF_INET6, "ff02::1:ff00:0")[:13] + target[13:]
    body = struct.pack("!4x16sBB6s", target, 1, 1, mac)
    length = 4 + len(body)
    summed = src + group + struct.pack("!I3xBB3x", length, ICMPV6, NEIGHBOUR_SOLICITATION) + body
    checksum = -int.from_bytes(summed, "big") % 0xFFFF
    header = struct.pack("!IHBB16s16s", 6 << 28, length, ICMPV6, 255, src, group)
    message = struct.pack("!BxH", NEIGHBOUR_SOLICITATION, checksum) + body
    return b"\x33\x33" + group[12:] + mac + struct.pack("!H", IPV6) + header + message
