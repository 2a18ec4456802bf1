"""Writes a running fabric as a file: its own file, with the hosts that agents have brought."""

from itertools import count
from typing import Any

import yaml

from flowround.units import format_rate, parse_rate
from flowround_controller.fabric.model import Fabric, Port
from flowround_controller.fabric.switches import parse_port
from flowround_controller.fabric.yaml_entries import read_document


def fabric_text(fabric: Fabric) -> str:
    """The file's comments are lost. Raises `InputError` if the file is no longer valid YAML."""
    root = read_document(fabric.file).node if fabric.file else _node({})
    if fabric.takes_hosts:
        (switch,) = fabric.switches
        _value(_value(root, "api"), "listen", _node(str(fabric.api.address)))
        section = _value(_value(root, "switches"), switch.name)
        _value(section, "openflow", _node(False))
        listed = _value(section, "ports")
        taken = {parse_port(key.value) for key, _ in listed.value}
        numbers = (number for number in count(1) if number not in taken)
        for port in sorted(switch.ports, key=lambda port: port.label):
            if port.ref.port not in taken:
                listed.value.append((_node(next(numbers)), _node(_line_of(port))))
    return str(yaml.serialize(root, Dumper=yaml.BaseDumper, width=100, allow_unicode=True))


def _line_of(port: Port) -> dict[str, Any]:
    ips, capacity = list(map(str, port.ips)), port.capacity
    ingress, egress = map(_exactly, (capacity.ingress_bps, capacity.egress_bps))
    return {
        "host": port.label,
        "ip": ips if ips[1:] else ips[0],
        "capacity": ingress if ingress == egress else {"ingress": ingress, "egress": egress},
    }


def _exactly(rate_bps: int) -> str:
    text = format_rate(rate_bps).replace(" ", "")
    return text if parse_rate(text) == rate_bps else f"{rate_bps}bit/s"


def _value(mapping: yaml.Node, key: str, default: yaml.Node | None = None) -> yaml.Node:
    """The value of a key. One that is missing or empty becomes `default`, or an empty mapping."""
    mapping.flow_style = False  # type: ignore[attr-defined]
    for pair in list(mapping.value):
        if pair[0].value == key and pair[1].value not in ("", "~", "null", []):
            return pair[1]  # type: ignore[no-any-return]
        if pair[0].value == key:
            mapping.value.remove(pair)
    mapping.value.append((_node(key), value := default or _node({})))
    return value


def _node(value: object) -> Any:
    """On one line, and quoted where YAML would misread it: a host may be called null."""
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, allow_unicode=True)
    return yaml.compose(text, Loader=yaml.BaseLoader)
