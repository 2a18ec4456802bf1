"""The `tc` and `ovs-vsctl` commands that give a port its rate and its queues.

The lab makes its own ports with them, and `flowround queues` prints them for real ones.
"""

from collections.abc import Iterator, Sequence

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES, WIRE_BYTES

# A queue holds 4 ms of its port, but at least 100 frames, and no more than a shallow switch does.
QUEUE_S = 0.004
LEAST_QUEUE_BYTES, MOST_QUEUE_BYTES = 100 * FRAME_BYTES, 500_000
# A shaper may save up this much time, so that a late timer does not cost the port its rate.
CREDIT_S = 0.001
# The full segments that fit in one offloaded packet of 64 kB, with room for its headers.
MOST_OFFLOADED_SEGMENTS = 64_000 // SEGMENT_BYTES
# Open vSwitch gives a queue no less than one frame a second.
LEAST_QUEUE_BPS = 12_000


def frame_rate_bps(wire_bps: int) -> int:
    """The rate of full frames on a wire, which also carries a checksum, preamble and gap for each.

    `tc` can add such an overhead itself, but only once to an offloaded packet of many frames.
    """
    return wire_bps * FRAME_BYTES // WIRE_BYTES


def queue_bytes(wire_bps: int) -> int:
    return min(max(LEAST_QUEUE_BYTES, round(wire_bps / 8 * QUEUE_S)), MOST_QUEUE_BYTES)


def offloaded_segments(wire_bps: int) -> int:
    """How many segments may travel as one packet: a shaper sends it whole, from its credit."""
    return min(max(1, int(wire_bps / 8 * CREDIT_S / WIRE_BYTES)), MOST_OFFLOADED_SEGMENTS)


def tc_commands(
    interface: str, wire_bps: int, dscps: Sequence[int] = (), *, parent: str = "root"
) -> Iterator[str]:
    """Arguments of `tc` for one queue, or for one for each DSCP, served in strict priority.

    Packets with any other mark take the first queue.
    """
    rate = f"{frame_rate_bps(wire_bps)}bit"
    burst = max(2 * FRAME_BYTES, round(wire_bps / 8 * CREDIT_S))
    ceiling = f"ceil {rate} cburst {burst} quantum {offloaded_segments(wire_bps) * FRAME_BYTES}"
    whole = f"htb rate {rate} burst {burst} {ceiling}"
    fifo = f"bfifo limit {queue_bytes(wire_bps)}"
    device = f"dev {interface}"
    yield f"qdisc add {device} {parent} handle 1: htb default 10"
    if not dscps:
        yield f"class add {device} parent 1: classid 1:10 {whole}"
        yield f"qdisc add {device} parent 1:10 {fifo}"
        return
    yield f"class add {device} parent 1: classid 1:1 {whole}"
    for rank, dscp in enumerate(dscps):
        leaf = f"1:{10 + rank}"
        # With next to no rate of its own, a class lives on what it borrows, in order of priority.
        yield f"class add {device} parent 1:1 classid {leaf} htb rate 1kbit {ceiling} prio {rank}"
        yield f"qdisc add {device} parent {leaf} {fifo}"
        ipv4, ipv6 = f"{0x4000 | dscp << 2:#x} 0xf0fc", f"{0x6000 | dscp << 6:#x} 0xffc0"
        for version_and_dscp in (ipv4, ipv6):
            match = f"u32 match u16 {version_and_dscp} at 0"
            yield f"filter add {device} parent 1: protocol all prio 1 {match} flowid {leaf}"


def leave_to_tc(interface: str) -> list[str]:
    """Arguments of `ovs-vsctl` that keep Open vSwitch from removing what `tc` has made."""
    return f"set Port {interface} qos=@qos -- --id=@qos create QoS type=linux-noop".split()


def openflow_queues(interface: str, wire_bps: int, queue_ids: Sequence[int]) -> list[str]:
    """Arguments of `ovs-vsctl` for OpenFlow queues that are served in strict priority."""
    members = ",".join(f"{number}=@q{number}" for number in queue_ids)
    commands = [
        f"set Port {interface} qos=@qos",
        f"--id=@qos create QoS type=linux-htb other-config:max-rate={frame_rate_bps(wire_bps)} "
        f"queues={members}",
    ]
    commands += [
        f"--id=@q{number} create Queue other-config:priority={rank} "
        f"other-config:min-rate={LEAST_QUEUE_BPS}"
        for rank, number in enumerate(queue_ids)
    ]
    return " -- ".join(commands).split()
