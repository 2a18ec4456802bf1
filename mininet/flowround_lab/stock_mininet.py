"""A fabric in stock Mininet, on the machine's own Open vSwitch, with a remote controller."""

import shlex
import sysconfig
from pathlib import Path
from typing import Any

from mininet.node import Host
from mininet.nodelib import LinuxBridge
from mininet.topo import Topo

from flowround_controller.fabric.load import find_fabric, load_fabric, shipped_names
from flowround_lab.layout import LabPort, lay_out
from flowround_scheduler.errors import InputError

CUSTOM_FILE = Path(__file__).with_name("mn_custom.py")


class ChecksummingHost(Host):  # type: ignore[misc]
    """With the userspace datapath, TCP fails unless hosts compute their own checksums."""

    def config(self, **params: Any) -> Any:
        result = super().config(**params)
        interface = self.defaultIntf().name
        self.pexec(["ethtool", "-K", interface, "tx", "off"])
        for ip in params["other_ips"]:
            self.pexec(["ip", "address", "add", ip, "dev", interface])
        self.pexec(["ip", "route", "add", "default", "dev", interface])
        return result


def fabric_topology(source: str) -> Any:
    layout = lay_out(load_fabric(str(source)))
    topology = Topo()
    for bridge in layout.linux_bridges.values():
        topology.addSwitch(bridge, cls=LinuxBridge, dpid="0")
    for switch in layout.fabric.openflow_switches:
        topology.addSwitch(layout.bridges[switch.name], dpid=f"{switch.dpid:016x}")
    for station in layout.stations:
        others = [f"{ip}/{8 if ip.version == 4 else 64}" for ip in station.other_ips]
        addresses = {"ip": f"{station.ip}/8", "mac": station.mac, "other_ips": others}
        topology.addHost(station.name, cls=ChecksummingHost, **addresses)
        topology.addLink(station.name, station.port.bridge, **switch_end(station.port))
    for near, far in layout.trunks:
        topology.addLink(near.bridge, far.bridge, **near.end(1), **switch_end(far))
    return topology


def switch_end(port: LabPort) -> dict[str, object]:
    # Only `--link tc` reads `bw`. It gives both directions one rate, and meters cap the slower.
    return port.end(2) | {"bw": max(port.ingress_bps, port.egress_bps) / 1e6}


def mn_command(source: str) -> str:
    """The shell command that starts this fabric in stock Mininet, with the kernel datapath."""
    fabric = load_fabric(source)
    lay_out(fabric)
    path = find_fabric(source).resolve()
    if source in shipped_names() and not Path(source).is_file():
        topology = source
    elif {",", "="} & set(str(path)):
        raise InputError(f"`mn` splits its arguments at commas and equals signs: rename {path}")
    else:
        topology = f"fabric,{path}"
    listener = fabric.openflow
    host = "127.0.0.1" if listener.host in ("0.0.0.0", "::") else listener.host
    words = ["sudo", str(Path(sysconfig.get_path("scripts"), "mn"))]
    words += ["--custom", str(CUSTOM_FILE), "--topo", topology]
    words += ["--controller", f"remote,ip={host},port={listener.port}"]
    return shlex.join([*words, "--switch", "ovs,protocols=OpenFlow13"])
