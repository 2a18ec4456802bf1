"""How fast a bridge's ports are: the speed of the wire, or less where something limits it."""

import re
from typing import NamedTuple

from flowround.agent.host import card_rate_bps
from flowround.programs import run
from flowround.units import parse_rate
from flowround_controller.fabric.switches import GUESS
from flowround_tools.bridge.openvswitch import Port, Row

# Mininet's TCLink gives its qdiscs this handle, and puts one on each end of the link.
TCLINK_HANDLE = "5"
_ROOT_QDISC = re.compile(r"^qdisc (htb|hfsc|tbf|netem|cake) (\w+): dev (\S+) root (.*)", re.M)
_QDISC_RATE = re.compile(r"\b(?:rate|bandwidth) (\d\w*bit)")
_TOP_CLASS_RATE = re.compile(
    r"(?:htb \S+ root .* ceil|hfsc \S+ parent \w+: .* ul .* m2) (\d\w*bit)"
)
# These report a speed that is made up: a tap says 10 Mbit/s on many kernels.
_VIRTUAL_DRIVERS = ("veth", "tun", "openvswitch", "dummy", "netkit")


class Rate(NamedTuple):
    bps: int
    is_guess: bool = False

    def limited_to(self, limit_bps: int) -> "Rate":
        """A limit replaces a guess or a higher rate. 0 is no limit."""
        return Rate(limit_bps) if limit_bps and (self.is_guess or limit_bps < self.bps) else self

    def __str__(self) -> str:
        """The rate as a fabric file has it, without rounding."""
        units = (("G", 10**9), ("M", 10**6), ("k", 10**3), ("", 1))
        prefix, unit = next(each for each in units if self.bps % each[1] == 0)
        return f"{GUESS * self.is_guess}{self.bps // unit}{prefix}bit/s"


def speed_bps(port: Port) -> int:
    """The speed of a port's wires together, or 0 if it is not known.

    A member of a bond that is down now is taken to be as fast as the others.
    """
    return max(map(_wire_bps, port.working)) * _wires_in_use(port)


def rates_of(ports: list[Port], default: Rate) -> dict[str, tuple[Rate, Rate]]:
    """Each port's ingress and egress rate, by its name. `default` is for an unknown speed."""
    shapers, rates = _read_shapers(), {}
    for port in ports:
        first, wires = port.working[0], _wires_in_use(port)
        ingress = egress = Rate(speed) if (speed := speed_bps(port)) else default
        if port.qos:
            most = port.qos["other_config"].get("max-rate", "")
            if port.qos["type"] in ("linux-htb", "linux-hfsc") and most.isdecimal():
                egress = egress.limited_to(int(most) * wires)
        elif first["name"] in shapers:
            shaped_bps, handle = shapers[first["name"]]
            egress = egress.limited_to(shaped_bps * wires)
            ingress = egress if handle == TCLINK_HANDLE else ingress
        rates[port.name] = ingress.limited_to(1000 * first["ingress_policing_rate"] * wires), egress
    return rates


def _wires_in_use(port: Port) -> int:
    return len(port.working) if port.shares_load else 1


def _wire_bps(interface: Row) -> int:
    is_virtual = interface["status"].get("driver_name") in _VIRTUAL_DRIVERS
    has_wire = interface["type"] in ("", "system", "dpdk", "afxdp") and not is_virtual
    if not has_wire or interface["link_state"] != "up":
        return 0
    # Before 3.2, Open vSwitch knows only the speeds that OpenFlow names, and not 2.5, 25 or 50G.
    return card_rate_bps(interface["name"]) or int(interface["link_speed"] or 0)


def _read_shapers() -> dict[str, tuple[int, str]]:
    """The rate and the qdisc's handle of each interface that `tc` limits.

    The text is parsed because `tc` 6.1 has no JSON for classes.
    """
    shapers = {}
    for kind, handle, name, settings in _ROOT_QDISC.findall(run("tc", "qdisc", "show")):
        # Without a default class, packets that no filter picks are not shaped.
        has_classes = kind in ("htb", "hfsc") and re.search(r"default (0x)?[1-9a-f]", settings)
        classes = run("tc", "class", "show", "dev", name) if has_classes else ""
        if rates := _TOP_CLASS_RATE.findall(classes) or _QDISC_RATE.findall(settings):
            shapers[name] = sum(map(parse_rate, rates)), handle
    return shapers
