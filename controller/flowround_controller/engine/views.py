"""How the flows under way look to an operator."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from heapq import nlargest
from itertools import islice

from flowround_controller.engine.effects import ChosenBy, FlowState, FlowView, GroupView
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.allocator import Allocator
from flowround_controller.engine.tuning import SAME_RATE_WITHIN


def listing(
    flows: Iterable[Flow], listed: int, allocator: Allocator, now: float
) -> tuple[tuple[FlowView, ...], tuple[GroupView, ...], dict[str | None, Counter[FlowState]]]:
    """Of more than `listed` flows, the fastest senders are kept, and then the oldest others."""
    states = {flow: _state_of(flow) for flow in flows}
    counts: defaultdict[str | None, Counter[FlowState]] = defaultdict(Counter)
    groups: dict[str, GroupView] = {}
    for flow, state in states.items():
        counts[flow.service_name][state] += 1
        if (name := flow.group) is not None:
            _, count, left, began_at = groups.get(name) or (name, 0, 0, flow.began_at)
            groups[name] = GroupView(name, count + 1, left + flow.remaining(now), began_at)
    kept = sorted(nlargest(listed, states, lambda f: f.used or f.rate), key=lambda f: f.key)
    views = tuple(view_of(flow, allocator, now) for flow in kept)
    return views, tuple(islice(groups.values(), listed)), counts


def view_of(flow: Flow, allocator: Allocator, now: float) -> FlowView:
    conduct = "stalled" if flow.pace and not flow.demand.share else "good"
    if _state_of(flow) == "unscheduled":
        conduct = "watched"
    elif flow.holder == "switch" and flow.sender:
        conduct = "overrunning"
    return FlowView(
        flow.key,
        flow.label,
        flow.group,
        *flow.placement.labels,
        flow.known,
        flow.size,
        flow.remaining(now),
        flow.rate,
        flow.began_at,
        flow.deadline_at,
        conduct,
        tuple(map(str, flow.placement.paths[flow.path])),
        min(flow.used, flow.pace) if flow.holder != "nobody" else flow.used,
        flow.holder,
        flow.service_name,
        flow.connection,
        flow.progress(now),
        _state_of(flow),
        _chosen_by(flow, allocator),
        flow.placement.full_rate,
        flow.expected_size == flow.size,
    )


def _has_only_its_floor(flow: Flow) -> bool:
    return flow.rate <= flow.floor * (1 + SAME_RATE_WITHIN)


def _state_of(flow: Flow) -> FlowState:
    """A flow that only gets a thin floor is still waiting for its turn."""
    if flow.holder == "nobody":
        if flow.known == "requested" and not flow.sent:
            return "expected"
        return "sending" if flow.is_scheduled else "unscheduled"
    is_thin = _has_only_its_floor(flow) and 2 * flow.pace < flow.placement.full_rate
    return "waiting" if is_thin else "sending"


def _chosen_by(flow: Flow, allocator: Allocator) -> ChosenBy | None:
    if not flow.rate:
        return None
    if allocator.is_alone(flow):
        return "alone"
    if _has_only_its_floor(flow):
        return "floor"
    if allocator.planning.plans:
        return "lp" if flow.planned else "shortcut"
    return "policy"
