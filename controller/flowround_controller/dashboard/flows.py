"""The flows and their groups, as the status lists them."""

from collections.abc import Iterable
from typing import Any

from flowround.addresses import Address
from flowround_controller.engine.effects import ChosenBy, EndedFlow
from flowround_controller.engine.flows.model import Flow
from flowround_controller.fabric.model import Port

# A requested flow is `expected` until its traffic begins.
STATES = ("sending", "waiting", "unscheduled", "expected")


def state_of(flow: Flow) -> str:
    """A flow whose only rate is a small floor still counts as waiting."""
    if flow.holder == "nobody":
        if flow.known == "requested" and not flow.sent:
            return "expected"
        return "sending" if flow.is_scheduled else "unscheduled"
    is_slow = flow.has_only_its_floor and 2 * flow.pace < flow.placement.full_rate
    return "waiting" if is_slow else "sending"


def describe_live(flow: Flow, chosen_by: ChosenBy | None, now: float) -> dict[str, Any]:
    state, (src, dst) = state_of(flow), flow.placement.labels
    src_address, dst_address = _addresses(flow)
    used = flow.used if flow.holder == "nobody" else min(flow.used, flow.pace)
    standing = "stalled" if flow.pace and not flow.demand.share else "good"
    if state == "unscheduled":
        standing = "watched"
    elif flow.holder == "switch" and flow.sender:
        standing = "overrunning"
    return _identity(flow, flow.service_name, src, dst) | {
        "src_address": src_address,
        "dst_address": dst_address,
        "sent": flow.progress(now),
        "size_known": flow.expected_size == flow.size,
        "remaining": flow.remaining(now),
        "used_bps": used * 8,
        "granted_bps": flow.rate * 8,
        "full_bps": flow.placement.full_rate * 8,
        "waited_ms": (now - flow.began_at) * 1000,
        "deadline_ms": flow.deadline_at and (flow.deadline_at - now) * 1000,
        "state": state,
        "chosen_by": chosen_by,
        "holder": flow.holder,
        "standing": standing,
        "path": list(map(str, flow.placement.paths[flow.path])),
    }


def describe_ended(flow: EndedFlow, now: float) -> dict[str, Any]:
    return _identity(flow, flow.service, flow.src, flow.dst) | {
        "response_ms": (flow.ended_at - flow.began_at) * 1000,
        "ago_s": max(0.0, now - flow.ended_at),
        "missed_deadline": flow.missed_deadline,
    }


def describe_match(flow: Flow, round_s: float) -> dict[str, Any]:
    src, dst = flow.placement.labels
    size = min(flow.rate * round_s, flow.expected_size or 2**62)
    return {"flow": flow.key, "src": src, "dst": dst, "bytes": round(size)}


def describe_groups(flows: Iterable[Flow], now: float) -> list[dict[str, Any]]:
    """A group has waited as long as its first flow."""
    groups: dict[str, dict[str, Any]] = {}
    for flow in flows:
        if (name := flow.group) is not None:
            waited_ms = (now - flow.began_at) * 1000
            empty = {"group": name, "flows": 0, "remaining": 0, "waited_ms": waited_ms}
            group = groups.setdefault(name, empty)
            group["flows"] += 1
            group["remaining"] += flow.remaining(now)
    return list(groups.values())


def uses_port(flow: Flow, port: Port) -> bool:
    """Whether the flow crosses the port, or waits for a path that may."""
    if port.peer is None:
        return port.label in flow.placement.labels
    paths = flow.placement.paths
    possible = [paths[flow.path]] if flow.rate or not flow.is_scheduled else paths
    return any(port.ref in path or port.peer in path for path in possible)


def searchable_text(flow: Flow) -> str:
    names = [flow.label, flow.group, flow.service_name, *flow.placement.labels, *_addresses(flow)]
    return " ".join(filter(None, names)).lower()


def _addresses(flow: Flow) -> list[str | None]:
    if (ends := flow.connection) is None:
        return [None, None]
    pairs = (ends.src_ip, ends.src_port), (ends.dst_ip, ends.dst_port)
    return [str(Address(ip, port)) if port else ip for ip, port in pairs]


def _identity(flow: Flow | EndedFlow, service: str | None, src: str, dst: str) -> dict[str, Any]:
    named = {name: getattr(flow, name) for name in ("label", "group", "known", "size")}
    ends = {"service": service, "src": src, "dst": dst}
    return {"flow": flow.key, **named, **ends, "observed": flow.known == "observed"}
