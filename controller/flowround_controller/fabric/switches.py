"""The `switches` section of a fabric file: datapath ids, ports, and the links between them."""

import re
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_interface
from itertools import count
from typing import Any

from flowround.addresses import parse_subnet
from flowround.units import parse_rate
from flowround_controller.fabric import model
from flowround_controller.fabric.matching import is_mac, is_pattern
from flowround_controller.fabric.model import Capacity, Port, PortRef, Switch
from flowround_controller.fabric.yaml_entries import Entry
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, suggestion

# The word before a capacity that is only a guess.
GUESS = "about "
MAX_SWITCHES = 384
MAX_PORTS = 16_384
_MAX_PORT_NUMBER = 0xFFFFFF00
_MAX_BOND_MEMBERS = 16
_MAX_PATTERNS = 64
_HOST_KEYS = ("host", "ip", "mac", "bond", "gateway")


@dataclass(frozen=True)
class Speeds:
    """What a level of the file says about speed, with what it inherits from the level above."""

    capacity: Capacity | None = None
    line_rate_bps: int | None = None

    def overridden(self, fields: dict[str, Entry]) -> "Speeds":
        capacity, line_rate = fields.get("capacity"), fields.get("line_rate")
        return Speeds(
            read_capacity(capacity, self.capacity) if capacity else self.capacity,
            line_rate.parsed(parse_rate) if line_rate else self.line_rate_bps,
        )

    def needed_capacity(self, entry: Entry, what: str) -> Capacity:
        if self.capacity is None:
            raise entry.error(
                f"{what} has no capacity: add `capacity: 20Mbit/s`, with its real rate, "
                "here or at the top of the file"
            )
        return self.capacity


@dataclass
class _Draft:
    """A port as written. Its speeds may still come from the other end of its link."""

    ref: PortRef
    entry: Entry
    fields: dict[str, Entry]
    speeds: Speeds
    peer: PortRef | None = None


def read_switches(section: Entry, speeds: Speeds) -> tuple[Switch, ...]:
    entries = section.entries()
    if not 1 <= len(entries) <= MAX_SWITCHES:
        raise section.error(
            f"`switches` must name from 1 to {MAX_SWITCHES} switches, such as `s1:`"
        )
    fields = {
        entry.key: entry.fields("dpid", "ports", "capacity", "line_rate", "openflow")
        for entry in entries
    }
    ordinary = {name for name, own in fields.items() if _is_ordinary(own)}
    inherited = {name: speeds.overridden(own) for name, own in fields.items()}
    drafts = _draft_ports(fields, inherited)
    patterns = _take_patterns(drafts, ordinary)
    listing = {ref.switch for ref in drafts} | patterns.keys() | ordinary
    _join_links(drafts, inherited, ordinary)
    ports: dict[str, list[Port]] = {name: [] for name in fields}
    owners: dict[tuple[str, object], PortRef] = {}
    for draft in drafts.values():
        ports[draft.ref.switch].append(_finish_port(draft, drafts, owners))
    dpids = _assign_dpids([entry for entry in entries if entry.key not in ordinary], fields)
    for entry in entries:
        if not ports[entry.key] and entry.key not in listing:
            inherited[entry.key].needed_capacity(entry, f"switch {entry.key}")
    defaults = {name: inherited[name].capacity for name in fields.keys() - listing}
    return tuple(
        Switch(
            name,
            dpids.get(name, 0),
            tuple(ports[name]),
            defaults.get(name),
            tuple(patterns.get(name, ())),
            openflow=name not in ordinary,
            joining_capacity=inherited[name].capacity if name in ordinary else None,
        )
        for name in ports
    )


def _is_ordinary(fields: dict[str, Entry]) -> bool:
    entry = fields.get("openflow")
    if entry is None or entry.flag():
        return False
    if entry.flag() is None:
        raise entry.error("openflow: write `false` for a switch that flowround does not control")
    if "dpid" in fields:
        raise fields["dpid"].error("a switch without OpenFlow has no datapath id: remove `dpid`")
    return True


def read_capacity(entry: Entry, inherited: Capacity | None = None) -> Capacity:
    directions = ("ingress", "egress")
    fields = dict.fromkeys(directions, entry)
    if entry.is_mapping:
        fields = entry.fields(*directions) if inherited else entry.fields(required=directions)
    found: dict[str, Any] = {}
    for direction, value in fields.items():
        found[f"{direction}_bps"] = value.parsed(lambda text: parse_rate(text.removeprefix(GUESS)))
        found[f"{direction}_guessed"] = value.text().startswith(GUESS)
    return replace(inherited, **found) if inherited else Capacity(**found)


def parse_dpid(text: str) -> int:
    """Hexadecimal with `0x`, with colons, or as the sixteen digits that switches print."""
    digits = text.lower().removeprefix("dpid:")
    if re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5,7}|[0-9a-f]{16}|0x[0-9a-f]{1,16}", digits):
        return int(re.sub("[:-]", "", digits), 16)
    if re.fullmatch(r"[0-9]{1,20}", digits) and int(digits) < 2**64:
        if len(digits) > 8 and digits.startswith("0") and int(digits) > 9:
            raise InputError(
                f"{quoted(text)} may have lost a digit: write all sixteen, or 0x first"
            )
        return int(digits)
    raise InputError(f"{quoted(text)} is not a datapath id: write it like 0x1 or 0000a2b4c6d8e0f1")


def parse_port(text: str) -> int | str:
    if text.upper() == "LOCAL":
        return model.LOCAL_PORT
    if is_mac(text):
        return text.lower()
    if not re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?|0x[0-9a-fA-F]+", text):
        if re.fullmatch(r"[0-9]+ *(-|\.\.) *[0-9]+", text):
            raise InputError(f"{quoted(text)} is a range: give each port a line of its own")
        return text
    number = 0 if "." in text else int(text, 16 if "x" in text else 10)
    if not 1 <= number <= _MAX_PORT_NUMBER and number != model.LOCAL_PORT:
        raise InputError(f"{quoted(text)} is not an OpenFlow port: they count from 1")
    return number


def _assign_dpids(entries: list[Entry], fields: dict[str, dict[str, Entry]]) -> dict[str, int]:
    names: dict[int, str] = {}
    for entry in entries:
        given, digits = fields[entry.key].get("dpid"), re.search(r"[1-9][0-9]{0,17}", entry.key)
        dpid = given.parsed(parse_dpid) if given else int(digits[0]) if digits else None
        if dpid is not None and names.setdefault(dpid, entry.key) != entry.key:
            raise (given or entry).error(
                f"switches {names[dpid]} and {entry.key} both have the datapath id {dpid:#x}: "
                "give each a `dpid` of its own"
            )
    unnumbered = [entry.key for entry in entries if entry.key not in names.values()]
    free = (dpid for dpid in count(1) if dpid not in names)
    return {name: dpid for dpid, name in names.items()} | dict(zip(unnumbered, free, strict=False))


def _draft_ports(
    switches: dict[str, dict[str, Entry]], inherited: dict[str, Speeds]
) -> dict[PortRef, _Draft]:
    drafts: dict[PortRef, _Draft] = {}
    for name, switch in switches.items():
        for entry in switch["ports"].entries() if "ports" in switch else ():
            try:
                ref = PortRef(name, parse_port(entry.key))
            except InputError as error:
                raise entry.error(error) from None
            if ref in drafts:
                first = drafts[ref].entry.line
                raise entry.error(f"port {ref.key} appears twice, first on line {first}: keep one")
            if len(drafts) == MAX_PORTS:
                raise entry.error(f"the fabric is past the limit of {MAX_PORTS:,} ports")
            fields = entry.fields(*_HOST_KEYS, "capacity", "line_rate", "peer")
            drafts[ref] = _Draft(ref, entry, fields, inherited[name].overridden(fields))
    return drafts


def _take_patterns(
    drafts: dict[PortRef, _Draft], ordinary: set[str]
) -> dict[str, list[model.PortPattern]]:
    """Takes out the drafts that stand for many ports. `*` comes last, wherever it was written."""
    patterns: dict[str, list[model.PortPattern]] = {}
    for ref in sorted((ref for ref in drafts if is_pattern(ref.port)), key=lambda r: r.port == "*"):
        draft = drafts[ref]
        if of_one_port := draft.fields.keys() - {"capacity", "line_rate"}:
            if "*" not in ref.key:
                continue  # It leads to one host or switch, so the odd signs are part of its name.
            raise draft.entry.error(
                f"{quoted(ref.key)} stands for many ports, so it cannot have "
                f"`{min(of_one_port)}`: list that port by itself"
            )
        if ref.switch in ordinary:
            raise draft.entry.error(
                f"{ref.switch} has no OpenFlow, so it reports no ports for {quoted(ref.key)} to "
                "match: list each port"
            )
        capacity = drafts.pop(ref).speeds.needed_capacity(draft.entry, f"port {ref}")
        patterns.setdefault(ref.switch, []).append(model.PortPattern(ref.key, capacity))
        if len(patterns[ref.switch]) > _MAX_PATTERNS:
            raise draft.entry.error(f"{ref.switch} is past the limit of {_MAX_PATTERNS} patterns")
    return patterns


def _join_links(
    drafts: dict[PortRef, _Draft], inherited: dict[str, Speeds], ordinary: set[str]
) -> None:
    for near in [draft for draft in drafts.values() if "peer" in draft.fields]:
        entry = near.fields["peer"]
        ref = _read_peer(entry, near.ref, inherited)
        far = drafts.setdefault(ref, _Draft(ref, entry, {}, inherited[ref.switch]))
        for end, other in ((near, far), (far, near)):
            if end.peer not in (None, other.ref):
                raise entry.error(
                    f"{end.ref} is linked to both {end.peer} and {other.ref}: keep one link"
                )
            # A bond needs the bridge's own forwarding, which is used under an ordinary switch.
            allowed = {"bond"} if other.ref.switch in ordinary else set()
            if for_host := (end.fields.keys() & _HOST_KEYS) - allowed:
                raise entry.error(
                    f"{end.ref} leads to the switch {other.ref.switch}, so it cannot have "
                    f"`{min(for_host)}`: remove one of the two"
                )
            end.peer = other.ref
            _mirror_speeds(end, other)


def _read_peer(entry: Entry, near: PortRef, switches: dict[str, Speeds]) -> PortRef:
    switch, _, port = (part.strip() for part in entry.text().rpartition(":"))
    if not switch or not port:
        raise entry.error(f"peer: {quoted(entry.text())} is not SWITCH:PORT, such as spine1:1")
    if switch not in switches:
        raise entry.error(
            f"peer: no switch is named {quoted(switch)}: {suggestion(switch, switches)}"
        )
    if switch == near.switch:
        raise entry.error(f"peer: {near} leads back to its own switch: name another switch")
    far = PortRef(switch, entry.parsed(lambda _: parse_port(port)))
    if model.LOCAL_PORT in (near.port, far.port):
        raise entry.error("peer: LOCAL is a bridge's own port and has no cable: name another port")
    return far


def _mirror_speeds(end: _Draft, other: _Draft) -> None:
    """An end of a link that names no speed takes the one that the other end names."""
    theirs = other.speeds.capacity
    named = "capacity" in other.fields and "capacity" not in end.fields
    if theirs and (named or end.speeds.capacity is None):
        end.speeds = replace(end.speeds, capacity=theirs.reversed)
    if "line_rate" in other.fields and "line_rate" not in end.fields:
        end.speeds = replace(end.speeds, line_rate_bps=other.speeds.line_rate_bps)


def _finish_port(
    draft: _Draft, drafts: dict[PortRef, _Draft], owners: dict[tuple[str, object], PortRef]
) -> Port:
    fields = draft.fields
    port = Port(
        draft.ref,
        draft.speeds.needed_capacity(draft.entry, f"port {draft.ref}"),
        draft.speeds.line_rate_bps,
        host=fields["host"].text() if "host" in fields else None,
        ips=fields["ip"].distinct(_parse_ip) if "ip" in fields else (),
        mac=fields["mac"].parsed(_parse_mac) if "mac" in fields else None,
        peer=draft.peer,
        members=_read_bond(fields["bond"], draft.ref, drafts) if "bond" in fields else (),
        beyond=_read_gateway(fields["gateway"]) if "gateway" in fields else (),
    )
    for member in port.members:
        ref = PortRef(port.ref.switch, member)
        if owners.setdefault(("bond", ref), port.ref) != port.ref:
            raise fields["bond"].error(
                f"{ref} is in both the bonds {owners['bond', ref]} and {port.ref}: keep it in one"
            )
    for key, value in [
        ("host", port.host),
        ("mac", port.mac),
        *(("ip", ip) for ip in port.ips),
        *(("gateway", subnet) for subnet in port.beyond),
    ]:
        if value is not None and owners.setdefault((key, value), port.ref) != port.ref:
            raise fields[key].error(
                f"the {key} {value} is on both {owners[key, value]} and {port.ref}: "
                "give each port its own"
            )
    return port


def _read_bond(entry: Entry, bond: PortRef, drafts: dict[PortRef, _Draft]) -> tuple[int | str, ...]:
    members = entry.distinct(parse_port)
    if entry.flag() is not None or not 1 <= len(members) <= _MAX_BOND_MEMBERS:
        raise entry.error(f"bond: list its 1 to {_MAX_BOND_MEMBERS} members, such as [eth1, eth2]")
    for member in members:
        if "," in str(member):
            raise entry.error(f"bond: put the members in brackets, as in [{member}]")
        if member != bond.port and PortRef(bond.switch, member) in drafts:
            raise entry.error(
                f"bond: the member {member} is also listed as a port: list only the bond"
            )
    return members


def _read_gateway(entry: Entry) -> tuple[IPv4Network | IPv6Network, ...]:
    if (everywhere := entry.flag()) is not None:
        return model.EVERYWHERE if everywhere else ()
    if not entry.values():
        raise entry.error("gateway: write `true`, or the subnets beyond it, as in [10.8.0.0/16]")
    return entry.distinct(parse_subnet)


def _parse_ip(text: str) -> IPv4Address | IPv6Address:
    try:
        address = ip_interface(text).ip
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not an address, such as 10.0.0.1, or a list, "
            "such as [10.0.0.1, 'fd00::1']"
        ) from None
    if address.is_multicast or address.is_unspecified:
        raise InputError(f"{address} cannot belong to one host: give the host's own address")
    return address


def _parse_mac(text: str) -> str:
    digits = re.sub("[-:.]", "", text.lower())
    if not re.fullmatch("[0-9a-f]{12}", digits):
        raise InputError(f"{quoted(text)} is not a MAC address, such as 02:00:00:00:00:01")
    if int(digits[:2], 16) & 1:
        raise InputError(f"{text} is a multicast address: give the host's own")
    return ":".join(re.findall("..", digits))
