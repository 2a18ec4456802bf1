"""The rates to which Linux's traffic control limits this machine's interfaces."""

import re
from typing import NamedTuple

from flowround.shaping import run_iproute
from flowround.units import parse_rate

# Mininet's TCLink gives its qdiscs this handle, and puts one on each end of the link.
TCLINK_HANDLE = "5"
_ROOT_QDISC = re.compile(r"^qdisc (htb|hfsc|tbf|netem|cake) (\w+): dev (\S+) root (.*)", re.M)
_QDISC_RATE = re.compile(r"\b(?:rate|bandwidth) (\d\w*bit)")
_TOP_CLASS_RATE = re.compile(
    r"(?:htb \S+ root .* ceil|hfsc \S+ parent \w+: .* ul .* m2) (\d\w*bit)"
)


class Shaper(NamedTuple):
    rate_bps: int
    is_on_both_ends: bool


def read_shapers() -> dict[str, Shaper]:
    """By interface. The text is parsed because `tc` 6.1 has no JSON for classes."""
    shapers = {}
    for kind, handle, name, settings in _ROOT_QDISC.findall(run_iproute("tc", "qdisc", "show")):
        # Without a default class, packets that no filter picks are not shaped.
        has_classes = kind in ("htb", "hfsc") and re.search(r"default (0x)?[1-9a-f]", settings)
        classes = run_iproute("tc", "class", "show", "dev", name) if has_classes else ""
        if rates := _TOP_CLASS_RATE.findall(classes) or _QDISC_RATE.findall(settings):
            shapers[name] = Shaper(sum(map(parse_rate, rates)), handle == TCLINK_HANDLE)
    return shapers
