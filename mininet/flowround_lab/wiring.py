"""The `ip` and `tc` commands that make the lab's wires.

    Open vSwitch -- tap -- Linux bridge -- veth (HTB) ==== veth (HTB) -- host, or the next bridge

The userspace datapath sends to all veth ports through one socket, so a queue on one of them would
drop packets on all. A tap has no such socket, and the bridge takes its frames to the shaped veth.
"""

from collections.abc import Iterator, Sequence

from flowround_lab.layout import MANAGEMENT_IP, MANAGEMENT_NETWORK, Jack, Layout, Station

QUEUE_PACKETS = 100
FRAME_BYTES = 1514
HOST_INTERFACE = "eth0"
MANAGEMENT_INTERFACE = "mgmt0"
MANAGEMENT_BRIDGE = "fr-mgmt"


def cable(jack: Jack) -> str:
    """The veth that carries what the switch sends out of this port."""
    return f"fr-cable{jack.index}"


def management_commands() -> Iterator[str]:
    # A bridge with no address of its own changes it as ports come, which would strand ARP caches.
    yield f"link add {MANAGEMENT_BRIDGE} up address 02:00:00:ff:00:01 type bridge mcast_snooping 0"
    yield f"address add {MANAGEMENT_IP}/{MANAGEMENT_NETWORK.prefixlen} dev {MANAGEMENT_BRIDGE}"


def link_commands(layout: Layout, host_pids: dict[str, int]) -> Iterator[str]:
    for station in layout.stations:
        inside = f"netns {host_pids[station.name]}"
        # TCP hands the queue bundles of up to 64 kB even with offloads off, unless told not to.
        yield (
            f"link add {cable(station.jack)} type veth "
            f"peer name {HOST_INTERFACE} address {station.mac} gso_max_segs 1 {inside}"
        )
        uplink = f"fr-mgmt{station.jack.index}"
        yield f"link add {uplink} type veth peer name {MANAGEMENT_INTERFACE} {inside}"
        yield f"link set {uplink} master {MANAGEMENT_BRIDGE} up"
        yield f"link set {uplink} type bridge_slave isolated on"
    for near, far in layout.trunks:
        yield f"link add {cable(near)} type veth peer name {cable(far)}"
    for jack in layout.jacks:
        joint = f"fr-joint{jack.index}"
        yield f"tuntap add name {jack.interface} mode tap"
        yield f"link add {joint} up type bridge mcast_snooping 0"
        for member in (jack.interface, cable(jack)):
            yield f"link set dev {member} master {joint} up"
            yield f"link set dev {member} type bridge_slave learning off"


def address_commands(station: Station) -> Iterator[str]:
    management_ip = MANAGEMENT_IP + station.jack.index
    yield f"address add {management_ip}/{MANAGEMENT_NETWORK.prefixlen} dev {MANAGEMENT_INTERFACE}"
    for ip in (station.ip, *station.other_ips):
        suffix = "8" if ip.version == 4 else "64 nodad"
        yield f"address add {ip}/{suffix} dev {HOST_INTERFACE}"
    for interface in ("lo", HOST_INTERFACE, MANAGEMENT_INTERFACE):
        yield f"link set {interface} up"
    # A fabric is one Ethernet segment, whatever subnets its addresses are in.
    yield f"route add default dev {HOST_INTERFACE}"


def shaping_commands(interface: str, rate_bps: int, dscps: Sequence[int] = ()) -> Iterator[str]:
    """A wire of this frame rate: one queue, or one for each DSCP in strict priority."""
    # A millisecond of credit, so that a late timer does not cost the wire its rate.
    burst = max(2 * FRAME_BYTES, rate_bps // 8_000)
    ceiling = f"ceil {rate_bps}bit cburst {burst} quantum {FRAME_BYTES}"
    whole = f"htb rate {rate_bps}bit burst {burst} {ceiling}"
    device = f"dev {interface}"
    yield f"qdisc add {device} root handle 1: htb default 10"
    if not dscps:
        yield f"class add {device} parent 1: classid 1:10 {whole}"
        yield f"qdisc add {device} parent 1:10 pfifo limit {QUEUE_PACKETS}"
        return
    yield f"class add {device} parent 1: classid 1:1 {whole}"
    for rank, dscp in enumerate(dscps):
        leaf = f"1:{10 + rank}"
        # With next to no rate of its own, a class lives on what it borrows, in order of priority.
        yield f"class add {device} parent 1:1 classid {leaf} htb rate 1kbit {ceiling} prio {rank}"
        yield f"qdisc add {device} parent {leaf} pfifo limit {QUEUE_PACKETS}"
        ipv4, ipv6 = f"{0x4000 | dscp << 2:#x} 0xf0fc", f"{0x6000 | dscp << 6:#x} 0xffc0"
        for version_and_dscp in (ipv4, ipv6):
            match = f"u32 match u16 {version_and_dscp} at 0"
            yield f"filter add {device} parent 1: protocol all prio 1 {match} flowid {leaf}"
