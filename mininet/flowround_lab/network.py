"""A Mininet network for a fabric: a private Open vSwitch, and Linux bridges for the rest."""

import json
import socket
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from mininet.link import Intf, Link
from mininet.net import Mininet
from mininet.node import Switch

from flowround import shaping
from flowround.linux import in_network
from flowround.programs import run
from flowround_controller.fabric.model import Priority
from flowround_lab import wiring
from flowround_lab.layout import LabPort, Layout, Station
from flowround_lab.openvswitch import OpenVSwitch
from flowround_scheduler.errors import FlowroundError, InputError

# Settings of the lab's own network namespace: its wires send no IPv6 and skip the firewall.
QUIET_WIRES = {
    "ipv6/conf/default/disable_ipv6": "1",
    "bridge/bridge-nf-call-iptables": "0",
    "bridge/bridge-nf-call-ip6tables": "0",
    "bridge/bridge-nf-call-arptables": "0",
}


class WiredIntf(Intf):  # type: ignore[misc]
    """An interface that `wiring` has set up, in one batch with all the others."""

    def config(self, **_: object) -> dict[str, object]:
        return {}


class WiredLink(Link):  # type: ignore[misc]
    @classmethod
    def makeIntfPair(cls, *_: object, **__: object) -> None:  # noqa: N802
        """`wiring` has made the interfaces."""

    def __str__(self) -> str:
        return "<->".join(f"{end.node}:{end}" for end in (self.intf1, self.intf2))


class Bridge(Switch):  # type: ignore[misc]
    """A switch of the fabric, as the Mininet prompt sees it."""

    def dpctl(self, command: str, *arguments: str) -> Any:
        if not self.params["bridge"]:
            return "This switch is a Linux bridge, which has no OpenFlow rules.\n"
        return self.cmd("ovs-ofctl -O OpenFlow13", command, self.params["bridge"], *arguments)


class Network(Mininet):  # type: ignore[misc]
    """`network["h1"]` is a Mininet host, with `eth0` on the fabric and `mgmt0` toward the API."""

    def __init__(self, layout: Layout) -> None:
        self.ovs = OpenVSwitch()
        self.layout = layout
        self.priority: Priority | None = None
        Mininet.inited = True  # Or Mininet would raise machine-wide limits, in `fixLimits`.
        super().__init__(switch=Bridge, link=WiredLink, intf=WiredIntf, controller=None)

    def open_management(self) -> None:
        for setting, value in QUIET_WIRES.items():
            if (path := Path("/proc/sys/net", setting)).exists():
                path.write_text(value)
        run("ip", "-batch", "-", lines=wiring.MANAGEMENT_COMMANDS)

    def start(self, priority: Priority | None = None) -> None:
        """Makes hosts, wires and switches. OpenFlow switches forward nothing without rules."""
        if self.layout.bridges:
            self.ovs.open(offloads=wiring.uses_offloads(self.layout))
        for station in self.layout.stations:
            self.addHost(station.name)
        for switch in self.layout.fabric.switches:
            bridge = self.layout.bridges.get(switch.name)
            self.addSwitch(switch.name, dpid=f"{switch.dpid:016x}", bridge=bridge)
        pids = {host.name: host.pid for host in self.hosts}
        run("ip", "-batch", "-", lines=wiring.link_commands(self.layout, pids, self.ovs.datapath))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self._set_up_host, self.layout.stations))
        self._register_links()
        if self.layout.bridges:
            self._add_bridges()
        self.shape(priority)
        self.built = True

    def stop(self) -> None:
        self.ovs.close()
        for node in self.values():
            node.terminate()
        # The links are deleted as one group, since each deletion takes tens of milliseconds.
        names = [link["ifname"] for link in json.loads(run("ip", "-json", "link"))]
        regroup = [f"link set dev {name} group 1" for name in names if name != "lo"]
        with suppress(FlowroundError):  # The cables of hosts that have just ended vanish meanwhile.
            run("ip", "-force", "-batch", "-", lines=[*regroup, "link delete group 1"])

    def cable(self, port: LabPort) -> str:
        """The interface that holds a switch port's queues."""
        return wiring.cable(port, self.ovs.datapath)

    def shape(self, priority: Priority | None, *, strict: bool = False) -> None:
        """Gives both ends of every wire its rate, and a queue for each class or else just one.

        With `strict`, DSCP queues give unmarked traffic no share of its own.
        """
        self.priority = priority
        dscps = priority.classes if priority and priority.kind == "dscp" else ()
        queues = partial(shaping.tc_commands, dscps=dscps, strict=strict)
        for station in self.layout.stations:
            lines = self._unshape(wiring.HOST_INTERFACE)
            lines += queues(wiring.HOST_INTERFACE, station.port.ingress_bps)
            self.run_on(station.name, "tc", "-batch", "-", lines=lines)
        lines = []
        for port in self.layout.ports:
            cable, wire_bps = self.cable(port), self.layout.sending_bps(port)
            if self.ovs.datapath == "userspace" or port not in self.layout.openflow_ports:
                lines += self._unshape(cable)
                lines += queues(cable, wire_bps)
            elif priority and priority.kind == "queues":
                run("tc", "-batch", "-", lines=self._unshape(cable))
                self.ovs.vsctl(*shaping.openflow_queues(cable, wire_bps, priority.classes))
                lines += wiring.openflow_queue_leaves(self.layout, port, priority.classes)
            else:
                self.ovs.vsctl(*shaping.leave_to_tc(cable))
                lines += self._unshape(cable)
                lines.append(f"qdisc add dev {cable} root handle 2: {wiring.DISOWN} limit 100000")
                lines += queues(cable, wire_bps, parent="parent 2:1")
        run("tc", "-batch", "-", lines=lines)

    def _unshape(self, interface: str) -> list[str]:
        return [f"qdisc delete dev {interface} root"] if self.built else []

    @property
    def queues_a_port(self) -> int:
        """Only the kernel datapath has working OpenFlow queues."""
        in_kernel = self.layout.bridges and self.ovs.datapath == "kernel"
        if self.priority and (self.priority.kind == "dscp" or in_kernel):
            return len(self.priority.classes)
        return 1

    def queue_drops(self) -> int:
        """The packets that found a switch port's queue full."""
        queues = json.loads(run("tc", "-statistics", "-json", "qdisc", "show"))
        return sum(queue["drops"] for queue in queues if queue["kind"] == "htb")

    def connect_to(self, *targets: str) -> None:
        """Points every switch at controllers, such as `tcp:127.0.0.1:6653`.

        Once they are connected, `apply_controller_settings` makes the short back-off count.
        """
        words: list[str] = []
        for index, bridge in enumerate(self.layout.bridges.values()):
            records = [f"@c{index}_{number}" for number in range(len(targets))]
            for record, target in zip(records, targets, strict=True):
                words += ["--", f"--id={record}", "create", "Controller", f'target="{target}"']
                words += ["max_backoff=1000", "connection_mode=out-of-band"]
            words += ["--", "set", "Bridge", bridge, f"controller={','.join(records)}"]
        self.ovs.vsctl(*words)

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:  # noqa: N802
        """Sets the links between two nodes `up` or `down`. A switch at either end sees that."""
        # A host's own interface stays up, or it would lose its routes and IPv6 addresses.
        ends = [(s.port, s.name) for s in self.layout.stations]
        ends += [(port, port.spec.peer.switch) for port in self.layout.ports if port.spec.peer]
        ports = [port for port, far in ends if {port.switch, far} == {src, dst}]
        if not ports:
            raise InputError(f"no link joins {src!r} and {dst!r}")
        names = [self.cable(port) for port in ports]
        names += [port.interface for port in ports if port in self.layout.openflow_ports]
        run("ip", "-batch", "-", lines=[f"link set dev {name} {status}" for name in names])

    def run_on(self, host: str, *command: object, lines: Iterable[str] = ()) -> str:
        """The output of a command on a host. Failure is an error."""
        return run("mnexec", "-a", self[host].pid, *command, lines=lines)

    def enter_command(self, host: str) -> list[str]:
        """A prefix that enters only a host's network. `mnexec` would also hide the cgroups."""
        return ["nsenter", f"--net=/proc/{self[host].pid}/ns/net"]

    def socket_on(self, host: str, *arguments: int) -> socket.socket:
        """A socket of that host, for this process to use. `arguments` go to `socket.socket`."""
        with in_network(Path(f"/proc/{self[host].pid}/ns/net")):
            return socket.socket(*arguments)

    def unreachable(
        self, pairs: Iterable[tuple[str, str]] | None = None, timeout_s: int = 5
    ) -> list[tuple[str, str]]:
        """Pings between these hosts, or all, and returns the pairs that got no answer."""

        def is_silent(pair: tuple[str, str]) -> bool:
            ping = ["ping", "-nq", "-c1", "-i0.2", f"-w{timeout_s}", self[pair[1]].IP()]
            return bool(self[pair[0]].pexec(ping)[2])

        wanted = list(combinations([h.name for h in self.hosts], 2) if pairs is None else pairs)
        with ThreadPoolExecutor(16) as pool:
            silent = list(pool.map(is_silent, wanted))
        return [pair for pair, lost in zip(wanted, silent, strict=True) if lost]

    def _set_up_host(self, station: Station) -> None:
        name, interface = station.name, wiring.HOST_INTERFACE
        if self.ovs.datapath == "userspace" and not wiring.uses_offloads(self.layout):
            # The userspace datapath would pass on frames whose checksums were left to hardware.
            offloads = ["tx", "off", "tso", "off", "gso", "off", "gro", "off"]
            self.run_on(name, "ethtool", "-K", interface, *offloads)
        self.run_on(name, "ip", "-batch", "-", lines=wiring.address_commands(station))

    def _register_links(self) -> None:
        for station in self.layout.stations:
            ends = {"intfName1": wiring.HOST_INTERFACE, "addr1": station.mac, **station.port.end(2)}
            link = self.addLink(station.name, station.port.switch, **ends)
            link.intf1.ip, link.intf1.prefixLen = str(station.ip), 8
        for near, far in self.layout.trunks:
            self.addLink(near.switch, far.switch, **near.end(1), **far.end(2))

    def _add_bridges(self) -> None:
        words: list[str] = []
        in_kernel = self.ovs.datapath == "kernel"
        datapath_type, port_type = ("system", "system") if in_kernel else ("netdev", "tap")
        for switch in self.layout.fabric.openflow_switches:
            bridge = self.layout.bridges[switch.name]
            words += ["--", "add-br", bridge, "--", "set", "Bridge", bridge]
            words += [f"datapath_type={datapath_type}", "fail_mode=secure", "protocols=OpenFlow13"]
            words += [f"other_config:datapath-id={switch.dpid:016x}"]
        for port in self.layout.openflow_ports:
            words += ["--", "add-port", port.bridge, port.interface]
            words += ["--", "set", "Interface", port.interface]
            words += [f"type={port_type}", f"ofport_request={port.number}"]
        self.ovs.vsctl(*words)
