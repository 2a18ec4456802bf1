"""Gives an interface its rate and its priority queues, with `tc` and `ovs-vsctl`.

The lab, the agent and `attach` make queues with this, and `flowround queues` prints the commands.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from flowround.errors import FlowroundError, InputError
from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES, WIRE_BYTES
from flowround.printable import quoted
from flowround.programs import run
from flowround.units import format_rate

# The classes that we recommend, most urgent first. No standard assigns the odd marks, so no other
# program's packets land in their queues. They are below 16, so a switch that goes by the top three
# bits takes them for best effort or background.
RECOMMENDED_DSCPS = (0, 3, 5, 7, 9, 11, 13, 15)
# CS6 and CS7, the marks of routing protocols and of clusters' heartbeats.
NETWORK_CONTROL_DSCPS = (48, 56)
# A queue holds 4 ms of its port, but at least 100 frames, and no more than a shallow switch does.
QUEUE_S = 0.004
LEAST_QUEUE_BYTES, MOST_QUEUE_BYTES = 100 * FRAME_BYTES, 500_000
# A shaper may save up this much time, so that a late timer does not cost the port its rate.
CREDIT_S = 0.001
# The full segments that fit in one offloaded packet of 64 kB, with room for its headers.
MOST_OFFLOADED_SEGMENTS = 64_000 // SEGMENT_BYTES
# Each marked class is guaranteed this share of its port, so that none can starve.
CLASS_SHARE = 0.02
# Unmarked traffic goes first up to this share of a port, and last beyond it. If it always went
# first, one bulk flow would starve every marked one. If always last, it would starve, and so would
# the acknowledgements of the marked flows. The share is over half, since it includes everybody's
# acknowledgements, and at half, unmarked flows were measured to lose what marked ones gained.
# Past 0.58, a marked flow beside one unmarked flow would take a fifth longer than as plain TCP.
UNMARKED_SHARE = 0.55
# It may save up TCP's first window, so that a small flow passes at the port's full rate.
UNMARKED_BURST_BYTES = 10 * FRAME_BYTES
LAST_HTB_PRIORITY = 7
# HTB sends every packet under one lock. That carries this rate, but may slow down a faster card
# that would otherwise send from several cores at once.
MOST_MULTIQUEUE_BPS = 10**9
# Open vSwitch 3.1 holds a rate as 32 bits of bytes a second, and a higher one wraps around.
MOST_OPENFLOW_QUEUE_BPS = 8 * (2**32 - 1)
GUESSED_RATE = "its capacity is a guess, and queues would cap it at that: give the true one"
# The handle of the queues that Linux itself gives an interface, and that of the agent's.
DEFAULT_HANDLE, AGENT_HANDLE = "0:", "f10:"


class SlowdownError(FlowroundError):
    """The queues would make a port slower than it is without them."""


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


def credit_bytes(wire_bps: int) -> int:
    return max(2 * FRAME_BYTES, round(wire_bps / 8 * CREDIT_S))


def unmarked_guarantee(wire_bps: int) -> tuple[int, int]:
    """The rate in bit/s, and the burst in bytes, that unmarked traffic always gets."""
    rate_bps = round(UNMARKED_SHARE * frame_rate_bps(wire_bps))
    return rate_bps, max(UNMARKED_BURST_BYTES, credit_bytes(wire_bps))


def class_guarantee_bps(wire_bps: int) -> int:
    return max(8, round(CLASS_SHARE * frame_rate_bps(wire_bps)))


def parse_dscps(text: str) -> tuple[int, ...]:
    """Reads priority classes, most urgent first, such as `0,3,5`."""
    words = [word.strip() for word in text.split(",")]
    dscps = tuple(int(word) for word in words if word.isdecimal() and len(word) <= 2)
    if not 2 <= len(set(dscps)) == len(words) <= 8 or max(dscps) > 63:
        raise InputError(f"{quoted(text)} is not 2 to 8 different DSCPs, each 0 to 63: write 0,3,5")
    return dscps


def without_network_control(dscps: Sequence[int]) -> tuple[int, ...]:
    """The classes to use. Heartbeats must not wait in a low class, so their marks are never one."""
    return (*dscps[:1], *(dscp for dscp in dscps[1:] if dscp not in NETWORK_CONTROL_DSCPS))


def tc_commands(
    interface: str,
    wire_bps: int,
    dscps: Sequence[int] = (),
    *,
    parent: str = "root",
    handle: str = "1:",
    strict: bool = False,
) -> Iterator[str]:
    """Arguments of `tc` for one queue, or for one for each DSCP, served in order of priority.

    Packets with DSCP 0, or with a mark that is not listed, share a queue that has a guaranteed
    rate in place of a priority. `strict` is for the lab's baselines: nothing is guaranteed, and
    marks that are not listed go first.
    """
    rate, burst = f"{frame_rate_bps(wire_bps)}bit", credit_bytes(wire_bps)
    ceiling = f"ceil {rate} cburst {burst} quantum {offloaded_segments(wire_bps) * FRAME_BYTES}"
    whole = f"htb rate {rate} burst {burst} {ceiling}"
    fifo = f"bfifo limit {queue_bytes(wire_bps)}"
    device = f"dev {interface}"
    classes = list(dscps) if strict or 0 in dscps else [*dscps, 0]
    default = 0 if strict else classes.index(0)
    yield f"qdisc add {device} {parent} handle {handle} htb default {10 + default}"
    if not dscps:
        yield f"class add {device} parent {handle} classid {handle}10 {whole}"
        yield f"qdisc add {device} parent {handle}10 {fifo}"
        return
    yield f"class add {device} parent {handle} classid {handle}1 {whole}"
    by_priority = [dscp for dscp in classes if strict or dscp]
    least_bps = 1000 if strict else class_guarantee_bps(wire_bps)
    for place, dscp in enumerate(classes):
        leaf = f"{handle}{10 + place}"
        # HTB serves each class's own rate first, and then lends the rest in order of priority.
        if dscp in by_priority:
            terms = f"rate {least_bps}bit {ceiling} prio {by_priority.index(dscp)}"
        else:
            own_bps, own_burst = unmarked_guarantee(wire_bps)
            terms = f"rate {own_bps}bit burst {own_burst} {ceiling} prio {LAST_HTB_PRIORITY}"
        yield f"class add {device} parent {handle}1 classid {leaf} htb {terms}"
        yield f"qdisc add {device} parent {leaf} {fifo}"
        ipv4, ipv6 = f"{0x4000 | dscp << 2:#x} 0xf0fc", f"{0x6000 | dscp << 6:#x} 0xffc0"
        for version_and_dscp in (ipv4, ipv6):
            match = f"u32 match u16 {version_and_dscp} at 0"
            yield f"filter add {device} parent {handle} protocol all prio 1 {match} flowid {leaf}"


def leave_to_tc(interface: str, marks: Mapping[str, str] | None = None) -> list[str]:
    """Arguments of `ovs-vsctl` that keep Open vSwitch from removing what `tc` has made."""
    return f"set Port {interface} qos=@qos -- {_create_qos(marks)} type=linux-noop".split()


def _create_qos(marks: Mapping[str, str] | None) -> str:
    """`marks` become the row's `external_ids`."""
    ids = (f"external-ids:{key}={value}" for key, value in (marks or {}).items())
    return " ".join(["--id=@qos create QoS", *ids])


def openflow_queues(
    interface: str, wire_bps: int, queue_ids: Sequence[int], marks: Mapping[str, str] | None = None
) -> list[str]:
    """Arguments of `ovs-vsctl` for OpenFlow queues that are served in order of priority.

    Unscheduled traffic takes the first, so that one has a guaranteed rate in place of a priority.
    """
    if frame_rate_bps(wire_bps) > MOST_OPENFLOW_QUEUE_BPS:
        raise SlowdownError(
            f"OpenFlow queues would slow down a port of {format_rate(wire_bps)}, since Open "
            "vSwitch may not hold a rate above 34 Gbit/s: use `priority: {dscp: [...]}`"
        )
    own_bps, own_burst = unmarked_guarantee(wire_bps)
    members = ",".join(f"{number}=@q{number}" for number in queue_ids)
    commands = [
        f"set Port {interface} qos=@qos",
        f"{_create_qos(marks)} type=linux-htb other-config:max-rate={frame_rate_bps(wire_bps)} "
        f"queues={members}",
        f"--id=@q{queue_ids[0]} create Queue other-config:priority={LAST_HTB_PRIORITY} "
        f"other-config:min-rate={own_bps} other-config:burst={8 * own_burst}",
    ]
    commands += [
        f"--id=@q{number} create Queue other-config:priority={rank} "
        f"other-config:min-rate={class_guarantee_bps(wire_bps)}"
        for rank, number in enumerate(queue_ids[1:])
    ]
    return " -- ".join(commands).split()


@dataclass
class Qdiscs:
    """What an interface has now: its root qdisc, and how many queues hang from that."""

    kind: str = ""
    handle: str = DEFAULT_HANDLE
    leaves: int = 0

    def has_classes(self, dscps: Sequence[int], handle: str = "1:") -> bool:
        """Whether all the queues that `tc_commands` makes are there."""
        return self == Qdiscs("htb", handle, len({0, *dscps}))


def read_qdiscs() -> defaultdict[str, Qdiscs]:
    """Asks the kernel about every interface. A reboot or another tool may have changed any."""
    found = defaultdict[str, Qdiscs](Qdiscs)
    for qdisc in json.loads(run("tc", "-json", "qdisc", "show")):
        each = found[qdisc["dev"]]
        if qdisc.get("root"):
            each.kind, each.handle = qdisc["kind"], qdisc["handle"]
        elif qdisc["kind"] not in ("ingress", "clsact"):
            each.leaves += 1
    return found


def require_default_qdisc(interface: str, found: Qdiscs) -> None:
    if found.handle != DEFAULT_HANDLE:
        raise FlowroundError(
            f"{interface} already has queues that Linux did not give it, and keeps them: "
            f"to have flowround's, run `tc qdisc delete dev {interface} root`"
        )


def require_full_speed(interface: str, wire_bps: int) -> None:
    """Refuses a card that our queues could slow down."""
    if wire_bps > MOST_MULTIQUEUE_BPS and Path(second_transmit_queue(interface)).exists():
        raise SlowdownError(f"{interface} {multiqueue_refusal(wire_bps)}")


def second_transmit_queue(interface: str) -> str:
    return f"/sys/class/net/{interface}/queues/tx-1"


def multiqueue_refusal(wire_bps: int) -> str:
    return (
        f"needs its several transmit queues to reach {format_rate(wire_bps)}, and priority queues "
        "would replace them with one. Scheduling works without priority queues"
    )


def replace_queues(interface: str, wire_bps: int, dscps: Sequence[int], handle: str = "1:") -> None:
    """Makes all of the queues or none, since half of them could hold back the other classes."""
    remove_queues(interface)
    require_full_speed(interface, wire_bps)
    # In a batch, tc would read a `#` in the name as the start of a comment.
    commands = tc_commands(f'"{interface}"', wire_bps, dscps, handle=handle)
    try:
        run("tc", "-batch", "-", lines=commands)
    except FlowroundError:
        remove_queues(interface)
        raise


def remove_queues(interface: str) -> None:
    with suppress(FlowroundError):  # It has none, or is gone.
        run("tc", "qdisc", "delete", "dev", interface, "root")


class HostQueues:
    """The agent's priority queues, without which a small flow waits behind its host's large ones.

    They are known by their handle, so those that a killed agent left are found too.
    """

    def __init__(self) -> None:
        self._made: tuple[str, int, Sequence[int]] | None = None
        self._may_exist = True

    def make(self, interface: str, rate_bps: int, dscps: Sequence[int]) -> None:
        """Makes the queues unless they are there. Call it now and then, to mend them."""
        wanted = interface, rate_bps, dscps
        if self._made == wanted and read_qdiscs()[interface].has_classes(dscps, AGENT_HANDLE):
            return
        self.remove()
        require_default_qdisc(interface, read_qdiscs()[interface])
        replace_queues(interface, rate_bps, dscps, AGENT_HANDLE)
        self._made, self._may_exist = wanted, True

    def remove(self) -> None:
        """Removes them from every interface. It costs nothing if they are known to be gone."""
        for interface, found in read_qdiscs().items() if self._may_exist else ():
            if found.handle == AGENT_HANDLE:
                remove_queues(interface)
        self._made, self._may_exist = None, False
