"""The fabric file of a bridge, and what its operator should know before attaching it."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from flowround.errors import FlowroundError, InputError
from flowround.printable import listed
from flowround_controller.fabric.matching import LONGEST_NAME, port_addresses
from flowround_controller.fabric.model import PortRef
from flowround_controller.fabric.switches import parse_port
from flowround_scheduler.textfile import quoted, suggestion
from flowround_tools.bridge.contents import read_contents
from flowround_tools.bridge.managers import require_unmanaged
from flowround_tools.bridge.openvswitch import Bridge, Port, Row, as_list
from flowround_tools.bridge.rates import Rate, rates_of, speed_bps
from flowround_tools.bridge.saved import SavedFile
from flowround_tools.bridge.sharing import fit_around, free_table

# Flows are paced to a guessed capacity too, so guess high: a virtual port often outruns the card.
GUESSED_BPS = 100_000_000_000
LOCAL_NUMBER = 65_534
# The fabric file's reader would take other names for numbers, ranges or patterns.
_USABLE_NAME = re.compile(r"(?!(?i:local)$|[-+\d]|.*[*?[])[!-~]+")
_PLAIN_YAML = re.compile(r"(?!(?i:null|true|false|yes|no|on|off|y|n)$)[A-Za-z_][A-Za-z0-9_.-]*")


@dataclass(frozen=True)
class Description:
    """What `init` found out about a bridge.

    `fabric` is a whole file, and `switch_lines` are the bridge alone, for a file that has others.
    `peers` has the file's line for each switch that an uplink leads to, by the switch's name.
    """

    fabric: str
    warnings: list[str]
    name: str
    dpid: int
    switch_lines: list[str]
    peers: dict[str, str]
    first_table: int


def parse_uplink(text: str) -> tuple[str, PortRef]:
    """A port of the bridge, and the port at the other end of its cable."""
    parts = re.fullmatch(r"\s*([^=\s]+)\s*=\s*(\S.*?)\s*:\s*([^:\s]+)\s*", text)
    if not parts:
        raise InputError(f"{quoted(text)} is not PORT=SWITCH:PORT, such as eth0=tor:1")
    return parts[1], PortRef(parts[2], parse_port(parts[3]))


def describe(
    name: str, capacity_bps: int | None, uplinks: Mapping[str, PortRef], switch_name: str | None
) -> Description:
    """Reads a bridge, and writes the fabric file that fits it. The bridge is not changed.

    `capacity_bps` is for the ports that have no wire, and so no speed of their own.
    `switch_name` is for a bridge among others, which may all have the same name and ports.
    """
    bridge = Bridge(name)
    require_unmanaged(bridge)
    # A mirror's port carries only copies, which no rule can meter.
    mirrors = bridge.referred(bridge.row["mirrors"])
    copies = {uuid for mirror in mirrors for uuid in as_list(mirror["output_port"])}
    ports = [port for port in bridge.ports if port.working and port.row["_uuid"] not in copies]
    ports.sort(key=lambda port: port.working[0]["ofport"])
    cabled = [port.name for port in ports if port.name != name]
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
    fastest_bps = max([GUESSED_BPS, *map(speed_bps, ports)])
    default = Rate(capacity_bps or fastest_bps, is_guess=not capacity_bps)
    rates = rates_of(ports, default)
    warnings = [
        f"{each['name']} is left out, and so will not be capped: "
        f"{each['error'] or 'Open vSwitch has not opened it'}."
        for each in bridge.interfaces
        if (each["ofport"] or 0) <= 0
    ]
    if guessed := [port for port, both in rates.items() if any(rate.is_guess for rate in both)]:
        warnings.append(
            f"no link speed is known for {listed(guessed)}, so the file guesses {default}. "
            "Flows take no turns on a port that is slower: correct it, or give --capacity."
        )

    capacity = f"capacity: {default}"
    lines = [capacity, "forwarding: normal"]
    try:
        saved = SavedFile(bridge).read()
    except OSError:
        saved = None  # Reading a bridge needs no right to that folder.
    own = (saved.original.contents if saved else read_contents(bridge)).without_flowrounds()
    fit, first = fit_around(own), 0
    if fit.changes or fit.is_bypassed:
        first = free_table(own)
        fit = fit_around(own, range(first, first + 10))
        lines.append(f"first_table: {first}  # behind the bridge's own rules")

    switch = [f"{_yaml_text(switch_name or name)}:", f'  dpid: "{bridge.row["datapath_id"]}"']
    switch += [f"  {capacity}"] if switch_name else []
    switch.append("  ports:")
    for port in ports:
        host = port.name
        if switch_name:
            host = switch_name if port.name == name else f"{switch_name}-{port.name}"
        kind, far_end = ("peer", uplinks[port.name]) if port.name in uplinks else ("host", host)
        leads_to = f"{kind}: {_yaml_text(str(far_end))}"
        switch.append(f"    {_port_line(bridge, port, rates[port.name], default, leads_to)}")
    switch.append('    "*": {}  # every port that is made later')
    peers = {p.switch: f"{_yaml_text(p.switch)}: {{openflow: false}}" for p in uplinks.values()}
    lines += ["switches:", *(f"  {line}" for line in (*peers.values(), *switch))]
    warnings += [*fit.warnings, *_bridge_warnings(bridge, ports)]
    fabric, dpid = "".join(f"{line}\n" for line in lines), int(bridge.row["datapath_id"], 16)
    return Description(fabric, warnings, switch_name or name, dpid, switch, peers, first)


def _port_line(
    bridge: Bridge, port: Port, rates: tuple[Rate, Rate], default: Rate, leads_to: str
) -> str:
    """A port's entry in the file. It has a capacity only if that differs from the default."""
    name, fields = port.name, [leads_to]
    keys = [_key(bridge, interface) for interface in port.working]
    if len(port.interfaces) > 1:
        usable = name if _USABLE_NAME.fullmatch(name) else "bond-" + re.sub(r"\W", "-", name)
        keys, members = [_yaml_text(usable)], keys
        fields.append(f"bond: [{', '.join(members)}]")
    ingress, egress = rates
    if ingress != egress:
        fields.append(f"capacity: {{ingress: {ingress}, egress: {egress}}}")
    elif ingress != default:
        fields.append(f"capacity: {ingress}")
    return f"{keys[0]}: {{{', '.join(fields)}}}"


def _key(bridge: Bridge, interface: Row) -> str:
    """The port's key in the file: the MAC, name or number likeliest to survive re-creation."""
    if interface["ofport"] == LOCAL_NUMBER:
        return "LOCAL"
    name, machine = interface["name"], interface["external_ids"].get("attached-mac", "").lower()
    if machine and interface["mac_in_use"] in port_addresses(machine):
        return f'"{machine}"'
    alike = [
        each for each in bridge.interfaces if each["name"][:LONGEST_NAME] == name[:LONGEST_NAME]
    ]
    is_usable = _USABLE_NAME.fullmatch(name) and len(alike) == 1
    return _yaml_text(name) if is_usable else str(interface["ofport"])


def _bridge_warnings(bridge: Bridge, ports: list[Port]) -> Iterator[str]:
    """The bridge's settings that would surprise its operator once it is attached."""
    name, settings = bridge.name, bridge.switch["other_config"]
    interfaces = [interface for port in ports for interface in port.working]
    unfixed = [each for each in interfaces if not each["ofport_request"]]
    if loose := [each["name"] for each in unfixed if _key(bridge, each).isdecimal()]:
        yield (
            f"the file knows {listed(loose)} only by number, which changes if a port is made anew. "
            "Fix the number with `ofport_request` wherever the port is made."
        )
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
    if controllers := [row["target"] for row in bridge.primaries]:
        yield (
            f"{name} has the controller {listed(controllers)}, so `attach` will need "
            "--keep-controllers or --replace-controllers."
        )
    if bridge.row["flow_tables"]:
        yield f"{name} has settings for its tables, which may limit flowround's rules."
    if "OpenFlow13" not in bridge.versions:
        yield f"{name} does not offer OpenFlow 1.3, so `attach` will turn that on."
        return
    try:
        has_meters = "max_meter:0 " not in bridge.ofctl("meter-features", version="OpenFlow13")
    except FlowroundError:
        has_meters = False
    if not has_meters:
        yield "this datapath has no meters, so flows will be scheduled but nothing will be capped."


def _yaml_text(name: str) -> str:
    if _PLAIN_YAML.fullmatch(name):
        return name
    return json.dumps(name, ensure_ascii=not name.isprintable())
