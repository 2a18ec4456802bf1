"""A fabric as JSON, as `check --json` prints it. Keys may be added, but none changes."""

from dataclasses import asdict
from typing import Any

import msgspec

from flowround.units import NS_PER_S
from flowround_controller.fabric.graph import Blocking
from flowround_controller.fabric.model import Capacity, Fabric, Listener, Port, PortRef, Switch


def describe(fabric: Fabric, blocking: Blocking) -> dict[str, Any]:
    observe, cut = fabric.observe, blocking.bottleneck
    return {
        "round_ms": round(fabric.round_s * NS_PER_S) / 10**6,
        "mode": fabric.mode,
        "trial": asdict(fabric.trial),
        "objective": fabric.objective,
        "policy": fabric.policy,
        "openflow": _listener(fabric.openflow),
        "api": _listener(fabric.api) | {"token_file": _text(fabric.token_file)},
        "observe": observe and asdict(observe) | {"subnets": list(map(str, observe.subnets))},
        "priority": fabric.classes and {fabric.classes.kind: list(fabric.classes.classes)},
        "forwarding": _forwarding(fabric),
        "first_table": fabric.first_table,
        "pipeline": fabric.pipeline or "auto",
        "election": fabric.election and asdict(fabric.election),
        "limits": asdict(fabric.limits),
        "services": {each.name: msgspec.structs.asdict(each) for each in fabric.services},
        "switches": {switch.name: _switch(switch) for switch in fabric.switches},
        "non_blocking": blocking.non_blocking,
        "islands": blocking.islands,
        "bottleneck": cut
        and {
            "links": [{"from": str(link.src), "to": str(link.dst)} for link in cut.links],
            "capacity_bps": cut.capacity_bps,
            "demand_bps": cut.demand_bps,
            "oversubscription": cut.oversubscription,
        },
    }


def _forwarding(fabric: Fabric) -> str | dict[str, int | None]:
    if fabric.forwarding is None:
        return "own" if fabric.is_openflow_mesh else "normal"
    kind = fabric.forwarding.kind
    return {kind: fabric.forwarding.table} if kind == "table" else kind


def _listener(listener: Listener) -> dict[str, Any]:
    tls = listener.tls and {key: _text(path) for key, path in asdict(listener.tls).items()}
    return {"host": listener.host, "port": listener.port, "tls": tls}


def _switch(switch: Switch) -> dict[str, Any]:
    default: Capacity | None = switch.default_capacity
    return {
        "dpid": switch.dpid if switch.openflow else None,
        "openflow": switch.openflow,
        "patterns": {each.pattern: asdict(each.capacity) for each in switch.patterns},
        "default_capacity": default and asdict(default),
        "ports": {port.ref.key: _port(port) for port in switch.ports},
    }


def _port(port: Port) -> dict[str, Any]:
    return asdict(port.capacity) | {
        "line_rate_bps": port.line_rate_bps,
        "host": port.host,
        "ips": list(map(str, port.ips)),
        "mac": port.mac,
        "peer": _text(port.peer),
        "bond": [PortRef(port.ref.switch, member).key for member in port.members],
        "gateway": list(map(str, port.beyond)),
    }


def _text(value: object) -> str | None:
    return None if value is None else str(value)
