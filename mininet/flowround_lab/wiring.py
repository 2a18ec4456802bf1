"""The `ip` commands that make the lab's wires. With the kernel datapath, a wire is a veth pair:

    Open vSwitch -- veth (netem, HTB) ==== veth (HTB) -- host, or the next switch

The userspace datapath sends to all veth ports through one socket, so a queue on one of them would
drop packets on all. A tap has no such socket, and a bridge takes its frames to the shaped veth:

    Open vSwitch -- tap -- Linux bridge -- veth (HTB) ==== veth (HTB) -- host, or the next bridge

A switch without OpenFlow is a Linux bridge, and its ports are the shaped veths themselves.
"""

from collections.abc import Iterator, Sequence

from flowround.ethernet import FRAME_BYTES
from flowround.shaping import offloaded_segments, queue_bytes
from flowround_controller.fabric.matching import is_mac, port_addresses
from flowround_lab.layout import MANAGEMENT_IP, MANAGEMENT_NETWORK, LabPort, Layout, Station
from flowround_lab.requirements import Datapath

HOST_INTERFACE = "eth0"
MANAGEMENT_INTERFACE = "mgmt0"
MANAGEMENT_BRIDGE = "fr-mgmt"
# A bridge with no address of its own changes it as ports come, which would strand ARP caches.
MANAGEMENT_COMMANDS = (
    f"link add {MANAGEMENT_BRIDGE} up address 02:00:00:ff:00:01 type bridge mcast_snooping 0",
    f"address add {MANAGEMENT_IP}/{MANAGEMENT_NETWORK.prefixlen} dev {MANAGEMENT_BRIDGE}",
)
# Across a veth and the kernel datapath, a packet stays charged to its sender's socket. TCP would
# count the switch's queue as its own, keep two packets there, and never fill it as it does across
# a real cable. netem, with any delay at all, takes a packet off its socket's account.
DISOWN = "netem delay 1us"


def cable(port: LabPort, datapath: Datapath) -> str:
    """The veth that carries what the switch sends out of this port."""
    return port.interface if datapath == "kernel" else f"fr-cable{port.index}"


def uses_offloads(layout: Layout) -> bool:
    """Slow wires take one frame at a time, so any Open vSwitch can carry them."""
    return offloaded_segments(layout.slowest_bps) > 1


def link_commands(layout: Layout, host_pids: dict[str, int], datapath: Datapath) -> Iterator[str]:
    # TCP hands the queue bundles of up to 64 kB even with offloads off, unless told not to.
    bundles = f"gso_max_segs {offloaded_segments(layout.slowest_bps)}"
    for station in layout.stations:
        inside = f"netns {host_pids[station.name]}"
        yield (
            f"link add name {cable(station.port, datapath)} up type veth "
            f"peer name {HOST_INTERFACE} address {station.mac} {bundles} {inside}"
        )
        uplink = f"fr-mgmt{station.port.index}"
        yield f"link add {uplink} type veth peer name {MANAGEMENT_INTERFACE} {inside}"
        yield f"link set {uplink} master {MANAGEMENT_BRIDGE} up"
        yield f"link set {uplink} type bridge_slave isolated on"
    for near, far in layout.trunks:
        yield f"link add name {cable(near, datapath)} up type veth peer name {cable(far, datapath)}"
        yield f"link set dev {cable(far, datapath)} up"
    for bridge in layout.linux_bridges.values():
        yield f"link add name {bridge} up type bridge mcast_snooping 0"
        for port in layout.ports:
            if port.bridge == bridge:
                yield f"link set dev {cable(port, datapath)} master {bridge}"
    if datapath == "userspace":
        yield from _tap_commands(layout)
    for port in layout.openflow_ports:
        if is_mac(key := port.spec.ref.key):
            yield f"link set dev {port.interface} address {port_addresses(key)[1]}"


def _tap_commands(layout: Layout) -> Iterator[str]:
    for port in layout.openflow_ports:
        joint = f"fr-joint{port.index}"
        yield f"tuntap add name {port.interface} mode tap" + " vnet_hdr" * uses_offloads(layout)
        yield f"link add {joint} up type bridge mcast_snooping 0"
        for member in (port.interface, cable(port, "userspace")):
            yield f"link set dev {member} master {joint} up"
            yield f"link set dev {member} type bridge_slave learning off"


def openflow_queue_leaves(layout: Layout, port: LabPort, queue_ids: Sequence[int]) -> Iterator[str]:
    """Arguments of `tc` that put netem under Open vSwitch's queues. Its limit counts packets."""
    packet_bytes = FRAME_BYTES * offloaded_segments(layout.slowest_bps)
    packets = queue_bytes(layout.sending_bps(port)) // packet_bytes
    for number in queue_ids:
        yield f"qdisc replace dev {port.interface} parent 1:{number + 1:x} {DISOWN} limit {packets}"


def address_commands(station: Station) -> Iterator[str]:
    management_ip = MANAGEMENT_IP + station.port.index
    yield f"address add {management_ip}/{MANAGEMENT_NETWORK.prefixlen} dev {MANAGEMENT_INTERFACE}"
    for ip in (station.ip, *station.other_ips):
        suffix = "8" if ip.version == 4 else "64 nodad"
        yield f"address add {ip}/{suffix} dev {HOST_INTERFACE}"
    for interface in ("lo", HOST_INTERFACE, MANAGEMENT_INTERFACE):
        yield f"link set {interface} up"
    # A fabric is one Ethernet segment, whatever subnets its addresses are in.
    yield f"route add default dev {HOST_INTERFACE}"
