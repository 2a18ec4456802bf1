"""The fabric file of a bridge, and what its operator should know before attaching it."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from flowround.errors import FlowroundError, InputError
from flowround.printable import listed
from flowround_controller.fabric.matching import LONGEST_NAME, port_addresses
from flowround_controller.fabric.model import PortRef
from flowround_controller.fabric.switches import GUESS, parse_port
from flowround_scheduler.textfile import quoted, suggestion
from flowround_tools.bridge.contents import Contents, read_contents
from flowround_tools.bridge.managers import require_unmanaged
from flowround_tools.bridge.openvswitch import Bridge, Row, as_list, is_primary
from flowround_tools.bridge.saved import SavedFile
from flowround_tools.bridge.shapers import Shaper, read_shapers
from flowround_tools.bridge.sharing import fit_around, free_table

# Flows are paced even to a guess, so it errs upward: a virtual port is often faster than the card.
GUESSED_BPS = 100_000_000_000
LOCAL_NUMBER = 65_534
# The fabric file's reader would take other names for numbers, ranges or patterns.
_USABLE_NAME = re.compile(r"(?!(?i:local)$|[-+\d]|.*[*?[])[!-~]+")
_PLAIN_YAML = re.compile(r"(?!(?i:null|true|false|yes|no|on|off|y|n)$)[A-Za-z_][A-Za-z0-9_.-]*")
# These report a speed that is made up: a tap says 10 Mbit/s on many kernels.
_VIRTUAL_DRIVERS = ("veth", "tun", "openvswitch", "dummy", "netkit")


@dataclass(frozen=True)
class Description:
    """What `init` found out about a bridge.

    `fabric` is a whole file. `switch_lines` are the bridge alone, for a file that has others.

    `peers` are the switches that its uplinks lead to.
    """

    fabric: str
    warnings: list[str]
    name: str
    dpid: int
    switch_lines: list[str]
    peers: list[str]
    first_table: int


class _Rate(NamedTuple):
    bps: int
    is_guess: bool = False

    def limited_to(self, limit_bps: int | None) -> "_Rate":
        return _Rate(limit_bps) if limit_bps and (self.is_guess or limit_bps < self.bps) else self

    def __str__(self) -> str:
        """Exact, where a rate for people would be rounded."""
        units = (("G", 10**9), ("M", 10**6), ("k", 10**3), ("", 1))
        prefix, unit = next(each for each in units if self.bps % each[1] == 0)
        return f"{GUESS * self.is_guess}{self.bps // unit}{prefix}bit/s"


@dataclass(frozen=True)
class _Port:
    """One of the bridge's ports, with those of its interfaces that work."""

    row: Row
    interfaces: list[Row]

    @property
    def is_bond(self) -> bool:
        return len(as_list(self.row["interfaces"])) > 1

    @property
    def interfaces_in_use(self) -> int:
        shares_load = self.row["bond_mode"] in ("balance-slb", "balance-tcp")
        return len(self.interfaces) if shares_load else 1

    @property
    def speed_bps(self) -> int:
        """The speed of the port's wires together, or 0 if it is not known.

        A member that is down now counts as one like the others.
        """
        return max(map(_wire_bps, self.interfaces)) * self.interfaces_in_use


def parse_uplink(text: str) -> tuple[str, PortRef]:
    """A port of the bridge, and the port at the other end of its cable."""
    parts = re.fullmatch(r"\s*([^=\s]+)\s*=\s*(\S.*?)\s*:\s*([^:\s]+)\s*", text)
    if not parts:
        raise InputError(f"{quoted(text)} is not PORT=SWITCH:PORT, such as eth0=tor:1")
    return parts[1], PortRef(parts[2], parse_port(parts[3]))


def describe(
    name: str,
    capacity_bps: int | None = None,
    *,
    uplinks: Mapping[str, PortRef] | None = None,
    switch_name: str | None = None,
) -> Description:
    """Reads a bridge, and writes the fabric file that fits it. The bridge is not changed.

    `capacity_bps` is for the ports that have no wire, and so no speed of their own.

    `switch_name` is for a bridge among others, which may all have the same name and ports.
    """
    bridge, uplinks = Bridge.read(name), uplinks or {}
    require_unmanaged(bridge)
    ports, warnings = _ports(bridge)
    cabled = [port.row["name"] for port in ports if port.row["name"] != name]
    for uplink, peer in uplinks.items():
        if uplink not in cabled:
            raise InputError(
                f"{name} has no port {quoted(uplink)} that could be an uplink: "
                f"{suggestion(uplink, cabled)}"
            )
        if peer.switch == (switch_name or name):
            raise InputError(
                f"the uplink {uplink} leads back to {peer.switch}: name another switch"
            )
    fastest_bps = max([GUESSED_BPS, *(port.speed_bps for port in ports)])
    default = _Rate(capacity_bps or fastest_bps, is_guess=not capacity_bps)
    shapers = read_shapers()
    rates = {port.row["name"]: _rates_of(bridge, port, default, shapers) for port in ports}
    if guessed := [port for port, both in rates.items() if any(rate.is_guess for rate in both)]:
        warnings.append(
            f"no link speed is known for {listed(guessed)}, so the file guesses {default}. "
            "Flows take no turns on a port that is slower: correct it, or give --capacity."
        )
    capacity = f"capacity: {default}"
    lines = [capacity, "forwarding: normal"]
    own, first = _own_contents(bridge), 0
    fit = fit_around(own)
    if fit.changes or fit.is_bypassed:
        first = free_table(own)
        fit = fit_around(own, range(first, first + 10))
        lines.append(f"first_table: {first}  # behind the bridge's own rules")
    switch = [f"{yaml_text(switch_name or name)}:", f'  dpid: "{bridge.row["datapath_id"]}"']
    switch += [f"  {capacity}"] if switch_name else []
    switch.append("  ports:")
    for port in ports:
        leads_to = _leads_to(bridge, port, uplinks, switch_name)
        switch.append(f"    {_port_line(bridge, port, rates[port.row['name']], default, leads_to)}")
    switch.append('    "*": {}  # every port that is made later')
    peers = list(dict.fromkeys(peer.switch for peer in uplinks.values()))
    lines += ["switches:", *(f"  {yaml_text(peer)}: {{openflow: false}}" for peer in peers)]
    lines += [f"  {line}" for line in switch]
    warnings += [*fit.warnings, *_port_warnings(bridge, ports), *_bridge_warnings(bridge, ports)]
    warnings += _meter_warnings(bridge)
    fabric, dpid = "".join(f"{line}\n" for line in lines), int(bridge.row["datapath_id"], 16)
    return Description(fabric, warnings, switch_name or name, dpid, switch, peers, first)


def _ports(bridge: Bridge) -> tuple[list[_Port], list[str]]:
    """The ports that can be capped, and a warning for each interface that does not work."""
    mirrors = bridge.referred(bridge.row["mirrors"])
    mirror_outputs = {uuid for mirror in mirrors for uuid in as_list(mirror["output_port"])}
    ports, warnings = [], []
    for row in bridge.referred(bridge.row["ports"]):
        interfaces = sorted(bridge.referred(row["interfaces"]), key=lambda each: each["name"])
        working = [each for each in interfaces if (each["ofport"] or 0) > 0]
        warnings += [
            f"{each['name']} is left out, and so will not be capped: "
            f"{each['error'] or 'Open vSwitch has not opened it'}."
            for each in interfaces
            if each not in working
        ]
        # A mirror's port carries only copies, which no rule can meter.
        if working and row["_uuid"] not in mirror_outputs:
            ports.append(_Port(row, working))
    return sorted(ports, key=lambda port: port.interfaces[0]["ofport"]), warnings


def _wire_bps(interface: Row) -> int:
    is_virtual = interface["status"].get("driver_name") in _VIRTUAL_DRIVERS
    has_wire = interface["type"] in ("", "system", "dpdk", "afxdp") and not is_virtual
    if not has_wire or interface["link_state"] != "up":
        return 0
    # Before 3.2, Open vSwitch knows only the speeds that OpenFlow names, and not 2.5, 25 or 50G.
    with suppress(OSError, ValueError):
        speed_mbps = int(Path("/sys/class/net", interface["name"], "speed").read_text())
        if speed_mbps > 0:
            return speed_mbps * 10**6
    return int(interface["link_speed"] or 0)


def _own_contents(bridge: Bridge) -> Contents:
    try:
        saved = SavedFile(bridge).read()
    except OSError:
        saved = None  # Reading a bridge needs no right to that folder.
    return (saved.original.contents if saved else read_contents(bridge)).without_flowrounds()


def _leads_to(
    bridge: Bridge, port: _Port, uplinks: Mapping[str, PortRef], switch_name: str | None
) -> str:
    name = port.row["name"]
    if name in uplinks:
        return f"peer: {yaml_text(str(uplinks[name]))}"
    if switch_name:
        name = switch_name if name == bridge.name else f"{switch_name}-{name}"
    return f"host: {yaml_text(name)}"


def _port_line(
    bridge: Bridge, port: _Port, rates: tuple[_Rate, _Rate], default: _Rate, leads_to: str
) -> str:
    """A port's entry in the file. It has a capacity only if that differs from the default."""
    name = port.row["name"]
    keys = [_key(bridge, interface) for interface in port.interfaces]
    fields = [leads_to]
    if port.is_bond:
        usable = name if _USABLE_NAME.fullmatch(name) else "bond-" + re.sub(r"\W", "-", name)
        keys, members = [yaml_text(usable)], keys
        fields.append(f"bond: [{', '.join(members)}]")
    ingress, egress = rates
    if ingress != egress:
        fields.append(f"capacity: {{ingress: {ingress}, egress: {egress}}}")
    elif ingress != default:
        fields.append(f"capacity: {ingress}")
    return f"{keys[0]}: {{{', '.join(fields)}}}"


def _rates_of(
    bridge: Bridge, port: _Port, default: _Rate, shapers: Mapping[str, Shaper]
) -> tuple[_Rate, _Rate]:
    """Ingress and egress. A limit that is already on the port is all that the port can carry."""
    first, in_use = port.interfaces[0], port.interfaces_in_use
    ingress = egress = _Rate(port.speed_bps) if port.speed_bps else default
    if not port.row["qos"] and (shaper := shapers.get(first["name"])):
        egress = egress.limited_to(shaper.rate_bps * in_use)
        ingress = egress if shaper.is_on_both_ends else ingress
    return (
        ingress.limited_to(1000 * first["ingress_policing_rate"] * in_use),
        egress.limited_to(_shaped_bps(bridge, port)),
    )


def _shaped_bps(bridge: Bridge, port: _Port) -> int | None:
    for qos in bridge.referred(port.row["qos"]):
        rate = qos["other_config"].get("max-rate", "")
        if qos["type"] in ("linux-htb", "linux-hfsc") and rate.isdecimal():
            return int(rate) * port.interfaces_in_use
    return None


def _key(bridge: Bridge, interface: Row) -> str:
    """Of all that OpenFlow tells of a port, what is likeliest to outlast its being made anew."""
    if interface["ofport"] == LOCAL_NUMBER:
        return "LOCAL"
    name, machine = interface["name"], interface["external_ids"].get("attached-mac", "").lower()
    if machine and interface["mac_in_use"] in port_addresses(machine):
        return f'"{machine}"'
    alike = [
        each for each in bridge.interfaces if each["name"][:LONGEST_NAME] == name[:LONGEST_NAME]
    ]
    is_usable = _USABLE_NAME.fullmatch(name) and len(alike) == 1
    return yaml_text(name) if is_usable else str(interface["ofport"])


def _port_warnings(bridge: Bridge, ports: list[_Port]) -> Iterator[str]:
    interfaces = [each for port in ports for each in port.interfaces if not each["ofport_request"]]
    if loose := [each["name"] for each in interfaces if _key(bridge, each).isdecimal()]:
        yield (
            f"the file knows {listed(loose)} only by number, which changes if a port is made anew. "
            "Fix the number with `ofport_request` wherever the port is made."
        )


def _bridge_warnings(bridge: Bridge, ports: list[_Port]) -> Iterator[str]:
    """The bridge's settings that would surprise its operator once it is attached."""
    name, settings = bridge.name, bridge.switch["other_config"]
    interfaces = [interface for port in ports for interface in port.interfaces]
    veths = [each["name"] for each in interfaces if each["status"].get("driver_name") == "veth"]
    in_userspace = bridge.row["datapath_type"] == "netdev"
    if veths and in_userspace and settings.get("userspace-tso-enable") != "true":
        yield (
            f"the userspace datapath does not finish offloaded checksums, so TCP fails across "
            f"{listed(veths)} while ping works, unless the far end has had "
            "`ethtool -K INTERFACE tx off`."
        )
    if settings.get("hw-offload") == "true":
        yield (
            "rules are offloaded to the network card. Traffic falls back to the processor if the "
            "card cannot meter it."
        )
    if not {"datapath-id", "hwaddr"} & bridge.row["other_config"].keys():
        yield (
            f"the datapath id of {name} follows its ports' addresses, and so may change. Fix it "
            f"with `ovs-vsctl set bridge {name} other-config:datapath-id="
            f"{bridge.row['datapath_id']}`."
        )
    if controllers := [row["target"] for row in bridge.controllers if is_primary(row)]:
        yield (
            f"{name} has the controller {listed(controllers)}, so `attach` will need "
            "--keep-controllers or --replace-controllers."
        )
    if bridge.row["flow_tables"]:
        yield f"{name} has settings for its tables, which may limit flowround's rules."


def _meter_warnings(bridge: Bridge) -> Iterator[str]:
    if "OpenFlow13" not in bridge.versions:
        yield f"{bridge.name} does not offer OpenFlow 1.3, so `attach` will turn that on."
        return
    try:
        has_meters = "max_meter:0 " not in bridge.ofctl("meter-features", version="OpenFlow13")
    except FlowroundError:
        has_meters = False
    if not has_meters:
        yield "this datapath has no meters, so flows will be scheduled but nothing will be capped."


def yaml_text(name: str) -> str:
    if _PLAIN_YAML.fullmatch(name):
        return name
    return json.dumps(name, ensure_ascii=not name.isprintable())
