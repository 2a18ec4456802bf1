"""The same frames go into two bridges that are wired alike: one forwards with plain NORMAL, and
the other under flowround. They must come out at the same ports."""

import fcntl
import os
import select
import struct
import time
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count

import pytest
from os_ken.lib.packet import arp, ethernet, igmp, ipv4, ipv6, packet, tcp, udp, vlan

from flowround.programs import run, wait_until
from tests.switch.bridges import DPID, add_bond, add_bridge, add_ports, hand_over
from tests.switch.traffic import fabric

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
EVERYONE = "ff:ff:ff:ff:ff:ff"
LABEL = b"row:"
# `far` is a host of the next switch, which the bond leads to.
TAGS = {"a1": "tag=10", "a2": "tag=10", "a3": "tag=10", "b1": "tag=20", "b2": "tag=20", "trunk": ""}
LINK_LOCAL = {
    "STP": ("01:80:c2:00:00:00", 0x0026),
    "pause": ("01:80:c2:00:00:01", 0x8808),
    "LACP": ("01:80:c2:00:00:02", 0x8809),
    "802.1X": ("01:80:c2:00:00:03", 0x888E),
    "LLDP": ("01:80:c2:00:00:0e", 0x88CC),
    "CDP": ("01:00:0c:cc:cc:cc", 0x0026),
    "PVST": ("01:00:0c:cc:cc:cd", 0x0026),
    "EAPS": ("00:e0:2b:00:00:06", 0x0026),
}


class Bridge:
    """A bridge whose ports are taps. With `features`, it has VLANs, snooping and a mirror."""

    def __init__(self, lab, stack, name, *, features):
        self.name, self.arrived, self.taps = name, Counter(), {}
        for port in (*TAGS, "mirror", "far"):
            self.taps[port] = tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            stack.callback(os.close, tap)
            request = struct.pack("16sH22x", f"{name}-{port}".encode(), TAP_WITHOUT_HEADER)
            fcntl.ioctl(tap, TUNSETIFF, request)
        run("ip", "-batch", "-", lines=[f"link set {name}-{port} up" for port in self.taps])
        add_bridge(lab, name, managed=name == "ours")
        add_bridge(lab, f"{name}-next")
        ports = {f"{name}-{port}": tag * features for port, tag in (TAGS | {"mirror": ""}).items()}
        add_ports(lab, name, ports)
        add_ports(lab, f"{name}-next", {f"{name}-far": ""})
        add_bond(lab, name, f"{name}-next", f"{name}-m1", f"{name}-m2")
        if features:
            lab.ovs.vsctl(
                *f"--id=@from get Port {name}-b1 -- --id=@to get Port {name}-mirror -- "
                "--id=@mirror create Mirror name=mirror select-src-port=@from output-port=@to -- "
                f"set Bridge {name} mirrors=@mirror mcast_snooping_enable=true".split()
            )

    def collect(self):
        """Notes each frame's port, Ethernet header, length and row. A DSCP mark may differ."""
        for port, tap in self.taps.items():
            with suppress(OSError):
                while frame := os.read(tap, 2048):
                    if LABEL in frame:
                        header = frame[: 18 if frame[12:14] == b"\x81\0" else 14].hex()
                        row = frame.partition(LABEL)[2].partition(b"\0")[0].decode()
                        self.arrived[row, port, header, len(frame)] += 1

    def ports_reached(self, row):
        return Counter(key[1] for key in self.arrived.elements() if key[0] == row)


class Pair:
    """Both bridges. Each `play` has hosts of its own, so that neither knows them beforehand."""

    def __init__(self, lab, stack, *, features):
        self.lab, self.features = lab, features
        self.plain, self.ours = (
            Bridge(lab, stack, n, features=features) for n in ("plain", "ours")
        )
        self.generation, self._markers = 0, count()

    def mac(self, host):
        return f"02:00:{self.generation:02x}:00:{host >> 8:02x}:{host & 255:02x}"

    def ip(self, host):
        return f"10.{self.generation}.{host >> 8}.{host & 255}"

    def frame(self, row, src, dst, *inner, tag=None, kind=0x88B5, size=0):
        dst = dst if isinstance(dst, str) else self.mac(dst)
        kinds = {arp.arp: 0x0806, ipv4.ipv4: 0x0800, ipv6.ipv6: 0x86DD}
        kind = kinds[type(inner[0])] if inner else kind
        tags = [] if tag is None else [vlan.vlan(vid=tag, ethertype=kind)]
        header = ethernet.ethernet(dst, self.mac(src), 0x8100 if tags else kind)
        payload = (LABEL + row.encode() + b"\0").ljust(size, b"\0")
        built = packet.Packet(protocols=[header, *tags, *inner, payload])
        built.serialize()
        return bytes(built.data)

    def arp(self, row, src, dst=EVERYONE, tag=None):
        asking = arp.arp_ip(1, self.mac(src), self.ip(src), "00:00:00:00:00:00", self.ip(999))
        return self.frame(row, src, dst, asking, tag=tag)

    def udp(self, row, src, dst, to=None, port=7000, ttl=64, sender=None, **more):
        header = ipv4.ipv4(src=sender or self.ip(src), dst=to or self.ip(dst), proto=17, ttl=ttl)
        return self.frame(row, src, dst, header, udp.udp(port, port), **more)

    def send(self, **frames):
        """Returns when a broadcast sent after each port's frames has crossed both bridges."""
        awaited = []
        for port, batch in frames.items():
            marker = f"marker {next(self._markers)}"
            awaited.append((marker, "trunk" if port == "far" else "far"))
            last = self.frame(marker, 0xFF00 + list(self.plain.taps).index(port), EVERYONE)
            for bridge in (self.plain, self.ours):
                for frame in (*batch, last):
                    os.write(bridge.taps[port], frame)
        deadline = time.monotonic() + 20
        for bridge in (self.plain, self.ours):
            while missing := set(awaited) - {key[:2] for key in bridge.arrived}:
                assert time.monotonic() < deadline, f"{bridge.name} lost {missing}"
                select.select(list(bridge.taps.values()), [], [], 0.1)
                bridge.collect()
            # Frames ahead of a marker may have reached a tap just after that tap was read.
            bridge.collect()
            for key in [key for key in bridge.arrived if key[0].startswith("marker")]:
                del bridge.arrived[key]

    def has_rules(self, hosts, *, present=True):
        rules = self.lab.ovs.ofctl("dump-flows", "ours")
        return all((f"dl_dst={self.mac(host)}" in rules) == present for host in hosts)

    def wait_for_rules(self, *hosts, present=True):
        """Until flowround has learned the hosts, and no cached flood hides what either knows."""
        what = f"the rules for the hosts {hosts}"
        wait_until(lambda: self.has_rules(hosts, present=present), what, 20)
        self.lab.ovs.appctl("revalidator/purge")

    def wait_until_unmuted(self):
        """The last play's storm muted a port, and the next hosts announce themselves only once."""
        hosts = {port: 0xFE00 + n for n, port in enumerate(("a1", "a2"))}

        def all_learned():
            self.send(**{port: [self.arp("anyone there", host)] for port, host in hosts.items()})
            return self.has_rules(hosts.values())

        wait_until(all_learned, "the controller to hear the flooded ports", 20)
        self.lab.ovs.appctl("revalidator/purge")

    def play(self):
        self.generation += 1
        self.wait_until_unmuted()
        for bridge in (self.plain, self.ours):
            bridge.arrived.clear()
        for rows in (vlans, link_local, multicast, router, link_that_returns, floods):
            rows(self)

        def differences():
            self.send(a1=[])
            plain, ours = self.plain.arrived, self.ours.arrived
            return {"only plain": plain - ours, "only ours": ours - plain}

        assert differences() == {"only plain": {}, "only ours": {}}


def vlans(pair):
    frame, ask = pair.frame, pair.arp
    pair.send(
        a1=[ask("VLAN 10 broadcast", 1)] * 10,
        a2=[ask("hello", 2)],
        b1=[ask("VLAN 20 broadcast", 3)],
        trunk=[ask("tagged broadcast", 4, tag=10), ask("one MAC, VLAN 20", 5, tag=20)],
        far=[ask("broadcast over the bond", 6, tag=10), ask("one MAC, VLAN 10", 5, tag=10)],
    )
    pair.wait_for_rules(1, 2, 3, 4, 5, 6)
    six = ipv6.ipv6(src="fd00::1", dst="fd00::2", nxt=6)
    fragment = ipv4.ipv4(src=pair.ip(1), dst=pair.ip(2), proto=17, offset=100)
    pair.send(
        a1=[
            pair.udp("unicast", 1, 2, size=1400),
            ask("unicast ARP", 1, 2),
            frame("IPv6", 1, 2, six, tcp.tcp(5, 6)),
            frame("fragment", 1, 2, fragment),
            frame("to another VLAN", 1, 3),
            frame("access to trunk", 1, 4),
            frame("access to bond", 1, 6),
            frame("unknown host", 1, 77),
            frame("to itself", 1, 1),
            frame("foreign tag", 1, EVERYONE, tag=20),
        ],
        trunk=[
            frame("trunk to access", 4, 1, tag=10),
            frame("to the MAC in VLAN 10", 4, 5, tag=10),
            frame("VLAN with no ports", 4, EVERYONE, tag=30),
        ],
        far=[frame("bond to access", 6, 2, tag=10), frame("to the MAC in VLAN 20", 7, 5, tag=20)],
    )


def link_local(pair):
    frames = [pair.frame("link-local", 1, dst, kind=kind) for dst, kind in LINK_LOCAL.values()]
    pair.send(a1=[*frames, pair.frame("next to link-local", 1, "01:80:c2:00:00:10")])


def multicast(pair):
    group, mac = f"239.1.1.{pair.generation}", f"01:00:5e:01:01:{pair.generation:02x}"
    join = ipv4.ipv4(src=pair.ip(2), dst=group, proto=2, ttl=1), igmp.igmp(0x16, address=group)
    # The label would spoil the report's checksum, so it is cut off.
    report = packet.Packet(protocols=[ethernet.ethernet(mac, pair.mac(2), 0x0800), *join])
    report.serialize()
    pair.send(a2=[bytes(report.data)])
    pair.wait_for_rules()
    six = ipv6.ipv6(src="fe80::1", dst="ff02::1", nxt=17), udp.udp(5, 6)
    pair.send(
        a1=[
            pair.udp("joined group", 1, mac, group),
            pair.frame("all", 1, "33:33:00:00:00:01", *six),
        ]
    )


def router(pair):
    """A connection crosses the bridge twice: to the router on a2, and from it."""
    pair.send(a3=[pair.arp("hello", 8)])
    pair.wait_for_rules(8)
    there = pair.udp("to the router", 1, 2, pair.ip(8))
    back = pair.udp("from the router", 2, 8, ttl=63, sender=pair.ip(1))
    for _ in range(3):
        pair.send(a1=[there] * 10, a2=[back] * 10)


def link_that_returns(pair):
    """The host says nothing after it. Plain NORMAL floods to it, and flowround may do better."""
    for state in ("down", "up"):
        run(
            "ip", "-batch", "-", lines=[f"link set {name}-a3 {state}" for name in ("plain", "ours")]
        )
        pair.wait_for_rules(8, present=state == "up")
    for _ in range(14):
        pair.send(a1=[pair.udp("stream", 1, 8, size=1400)] * 25)
    for bridge in (pair.plain, pair.ours):
        for key in [key for key in bridge.arrived if key[0] == "stream" and key[1] != "a3"]:
            del bridge.arrived[key]


def floods(pair):
    """For a second, one port sends 4,000 ARPs and 400 new connections, and another 4 Mbit/s of
    multicast. Meanwhile a third sends ARP and DHCP, and has a new host."""
    storm = [pair.arp("ARP storm", 1)] * 100
    video = [pair.udp("video", 2, "01:00:5e:02:02:02", "239.2.2.2", size=1400)] * 9
    dhcp = pair.udp("DHCP", 8, EVERYONE, "255.255.255.255", 67, sender="0.0.0.0")
    began = time.monotonic()
    for step in range(40):
        scan = [pair.udp("scan", 1, 2, port=1000 + 10 * step + n) for n in range(10)]
        # Each time that the storm's mute ends, the meter may drop anybody's copy until the next
        # begins. So the new host asks three times, as Linux does.
        hello = [pair.arp("hello", 9)] * (step in (24, 30, 36))
        others = [pair.arp("ARP beside the storm", 8), dhcp]
        pair.send(a1=storm + scan, a2=video, a3=others + hello)
        time.sleep(max(0, began + (step + 1) / 40 - time.monotonic()))
    pair.wait_for_rules(9)


def fabric_with(settings):
    ports = ", ".join(f"ours-{port}: {{}}" for port in (*TAGS, "mirror"))
    switch = f"{{dpid: {DPID}, ports: {{{ports}, bond0: {{bond: [ours-m1, ours-m2]}}}}}}"
    return f"capacity: 20Mbit/s\n{settings}\nswitches: {{ours: {switch}}}\n"


@pytest.fixture
def start_pair(start_lab):
    with ExitStack() as stack:
        yield lambda features: Pair(start_lab(fabric(""), control="none"), stack, features=features)


def test_a_bridge_with_vlans_a_bond_snooping_and_a_mirror_forwards_as_it_did(start_pair):
    pair = start_pair(features=True)
    hand_over(pair.lab, "ours", fabric_with(""))
    pair.play()
    reached = pair.ours.ports_reached
    assert reached("VLAN 10 broadcast") == dict.fromkeys(["a2", "a3", "trunk", "far"], 10)
    assert reached("VLAN 20 broadcast").keys() == {"b2", "trunk", "far", "mirror"}
    assert reached("trunk to access") == {"a1": 1}
    assert reached("joined group") == {"a2": 1}
    assert reached("link-local") == {}
    assert (reached("stream")["a3"], reached("video")["a1"]) == (350, 360)
    assert (reached("ARP beside the storm")["a2"], reached("DHCP")["a2"]) == (40, 40)

    hand_over(pair.lab, "ours", fabric_with("observe: true"))
    pair.play()
    hand_over(pair.lab, "ours", fabric_with("pipeline: one-table"), pipeline="one-table")
    pair.play()

    theirs = ["table=0,priority=1,actions=goto_table:2", "table=10,actions=NORMAL"]
    pair.lab.ovs.ofctl("add-flows", "ours", "-", lines=theirs)
    settings = "forwarding: {table: 10}\nfirst_table: 2\nobserve: true"
    hand_over(pair.lab, "ours", fabric_with(settings), forwarding="table")
    pair.play()
    for table in (0, 1, 10):
        assert "0x464c5244" not in pair.lab.ovs.ofctl("dump-flows", "ours", f"table={table}")


def test_our_own_forwarding_is_a_correct_bridge(start_pair):
    pair = start_pair(features=False)
    hand_over(pair.lab, "ours", fabric_with("forwarding: own"), forwarding="own")
    pair.play()
    reached = pair.ours.ports_reached
    assert (reached("to the MAC in VLAN 10"), reached("link-local")) == ({"far": 1}, {})
    assert reached("broadcast over the bond") == dict.fromkeys([*TAGS, "mirror"], 1)

    hand_over(pair.lab, "ours", fabric_with("forwarding: own\nobserve: true"), forwarding="own")
    pair.play()
    settings = "forwarding: own\npipeline: one-table"
    hand_over(pair.lab, "ours", fabric_with(settings), pipeline="one-table", forwarding="own")
    pair.play()
