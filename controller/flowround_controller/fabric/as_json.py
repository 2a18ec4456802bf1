"""A fabric as JSON, as `check --json` prints it. Keys may be added, but none changes."""

from dataclasses import asdict
from typing import Any

import msgspec

from flowround.units import NS_PER_S
from flowround_controller.fabric.graph import Blocking
from flowround_controller.fabric.model import Fabric, Port, PortRef, Switch


def describe(fabric: Fabric, blocking: Blocking) -> Any:
    cut, forwarding = blocking.bottleneck, fabric.forwarding
    kind = forwarding.kind if forwarding else "own" if fabric.is_openflow_mesh else "normal"
    api = {key: getattr(fabric.api, key) for key in ("host", "port", "tls")}
    described = {
        "round_ms": round(fabric.round_s * NS_PER_S) / 10**6,
        "mode": fabric.mode,
        "trial": fabric.trial,
        "objective": fabric.objective,
        "policy": fabric.policy,
        "openflow": fabric.openflow,
        "api": api | {"token_file": fabric.token_file},
        "observe": fabric.observe,
        "priority": fabric.classes and {fabric.classes.kind: fabric.classes.classes},
        "forwarding": {kind: forwarding.table} if forwarding and kind == "table" else kind,
        "first_table": fabric.first_table,
        "pipeline": fabric.pipeline or "auto",
        "election": fabric.election,
        "limits": fabric.limits,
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
    # Paths, addresses and subnets become their text.
    return msgspec.to_builtins(described, enc_hook=str)


def _switch(switch: Switch) -> dict[str, Any]:
    return {
        "dpid": switch.dpid if switch.openflow else None,
        "openflow": switch.openflow,
        "patterns": {each.pattern: each.capacity for each in switch.patterns},
        "default_capacity": switch.default_capacity,
        "ports": {port.ref.key: _port(port) for port in switch.ports},
    }


def _port(port: Port) -> dict[str, Any]:
    return asdict(port.capacity) | {
        "line_rate_bps": port.line_rate_bps,
        "host": port.host,
        "ips": port.ips,
        "mac": port.mac,
        "peer": port.peer and str(port.peer),
        "bond": [PortRef(port.ref.switch, member).key for member in port.members],
        "gateway": port.beyond,
    }
