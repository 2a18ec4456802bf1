"""Replays flows as fluids, when only some of them can be scheduled.

`simulate` gives a policy every flow and whole ports. Here the flows that cannot be scheduled go on
as ideal TCP, with max-min fair shares, and the others are served shortest first beside them. Time
is continuous, and rates change only when a flow starts or ends.

What scheduling achieves on a port that also carries other traffic has two bounds:

- `HOPEFUL`: the scheduled flows together keep their share as TCP, and take turns in it.
- `CAUTIOUS`: no flow is held back there, since none is seen to fill the port.
"""

import math
from typing import NamedTuple

import numpy as np

from flowround_scheduler.compiling import compiled
from flowround_scheduler.model import BoolArray, FloatArray, IntArray

PLAIN, CAUTIOUS, HOPEFUL = range(3)
NO_RESOURCE = -1
# Below this many flows, loading the compiler takes longer than it saves.
COMPILE_FROM_FLOWS = 300
# Of a rate or a size: what is left of it only by rounding.
DUST = 1e-9


class Traffic(NamedTuple):
    """Flows in the order of their starts. Sizes are bytes, and rates bytes a second.

    Attributes:
        limit: The most that each flow can send, for reasons of its own, or infinity.
        path: A row for each flow, of the resources that it crosses, padded with `NO_RESOURCE`.
        capacity: Of each resource: one direction of a port or of a link.
    """

    start_s: FloatArray
    size: FloatArray
    limit: FloatArray
    steered: BoolArray
    path: IntArray
    capacity: FloatArray


class Replayed(NamedTuple):
    """`contended_s` is how long each resource was full, with two flows or more on it."""

    response_s: FloatArray
    contended_s: FloatArray


class _Work(NamedTuple):
    """Arrays for the compiled loop, which cannot make its own. The last two are by resource."""

    active: IntArray
    unsettled: IntArray
    left: FloatArray
    rate: FloatArray
    want: FloatArray
    room: FloatArray
    sharers: IntArray


def replay(traffic: Traffic, scenario: int) -> Replayed:
    flows, resources = len(traffic.size), len(traffic.capacity)
    result = Replayed(np.zeros(flows), np.zeros(resources))
    active, unsettled = np.zeros((2, flows), np.int64)
    rate, want = np.zeros((2, flows))
    by_resource = np.zeros(resources), np.zeros(resources, np.int64)
    work = _Work(active, unsettled, traffic.size.copy(), rate, want, *by_resource)
    compiled(_run, flows >= COMPILE_FROM_FLOWS)(traffic, scenario, work, result)
    return result


def _run(traffic: Traffic, scenario: int, work: _Work, result: Replayed) -> None:
    flows, started, active, now = len(traffic.size), 0, 0, 0.0
    while started < flows or active:
        while started < flows and traffic.start_s[started] <= now:
            work.active[active] = started
            started, active = started + 1, active + 1
        _set_rates(traffic, scenario, work, active)
        next_start_s = traffic.start_s[started] if started < flows else math.inf
        step_s = next_start_s - now
        for flow in work.active[:active]:
            if work.rate[flow] > 0:
                step_s = min(step_s, work.left[flow] / work.rate[flow])
        _count_contention(traffic, work, active, step_s, result.contended_s)
        now = next_start_s if step_s == next_start_s - now else now + step_s
        kept = 0
        for flow in work.active[:active]:
            work.left[flow] -= work.rate[flow] * step_s
            if work.left[flow] > traffic.size[flow] * DUST:
                work.active[kept] = flow
                kept += 1
            else:
                result.response_s[flow] = now - traffic.start_s[flow]
        active = kept


def _set_rates(traffic: Traffic, scenario: int, work: _Work, active: int) -> None:
    for flow in work.active[:active]:
        work.want[flow] = traffic.limit[flow]
    _share_afresh(traffic, work, active)
    if scenario == PLAIN:
        return
    _sort_shortest_first(work, active)
    _empty_the_ports(traffic, work, active)
    for flow in work.active[:active]:
        if not traffic.steered[flow]:
            takes_all = scenario == CAUTIOUS and traffic.limit[flow] == math.inf
            _take(traffic, work, flow, -math.inf if takes_all else work.rate[flow])
    for flow in work.active[:active]:
        _give_turn(traffic, scenario, work, flow)
    if scenario == HOPEFUL:
        _share(traffic, work, active)
    else:
        _share_afresh(traffic, work, active)


def _give_turn(traffic: Traffic, scenario: int, work: _Work, flow: int) -> None:
    """Sets what the flow wants in the sharing that follows. A port with other traffic that takes
    all it can has endless room in the cautious scenario, so that it holds nobody back."""
    limit = traffic.limit[flow]
    if not traffic.steered[flow]:
        work.want[flow] = limit - work.rate[flow] if scenario == HOPEFUL else limit
        return
    turn, is_crowded = limit, False
    for resource in traffic.path[flow]:
        if resource != NO_RESOURCE:
            turn = min(turn, max(0.0, work.room[resource]))
            is_crowded = is_crowded or work.room[resource] == math.inf
    if scenario == HOPEFUL:
        work.rate[flow], work.want[flow] = turn, 0.0
    else:
        work.want[flow] = turn
    _take(traffic, work, flow, min(turn, work.rate[flow]) if is_crowded else turn)


def _share_afresh(traffic: Traffic, work: _Work, active: int) -> None:
    _empty_the_ports(traffic, work, active)
    for flow in work.active[:active]:
        work.rate[flow] = 0.0
    _share(traffic, work, active)


def _share(traffic: Traffic, work: _Work, active: int) -> None:
    """Water-filling: raises each flow's rate, by at most what it wants, until the room is gone."""
    unsettled = 0
    for flow in work.active[:active]:
        if work.want[flow] > 0:
            work.unsettled[unsettled] = flow
            unsettled += 1
            _count(traffic, work, flow, 1)
    while unsettled:
        # Shares only grow as flows settle. So the flows that want no more than theirs settle
        # first, and failing any, those with the least share.
        level, any_content = math.inf, False
        for flow in work.unsettled[:unsettled]:
            share = _fair_share(traffic, work, flow)
            level, any_content = min(level, share), any_content or work.want[flow] <= share
        kept = 0
        for flow in work.unsettled[:unsettled]:
            share, want = _fair_share(traffic, work, flow), work.want[flow]
            if want <= share if any_content else share <= level * (1 + DUST):
                work.rate[flow] += min(want, share)
                _take(traffic, work, flow, min(want, share))
                _count(traffic, work, flow, -1)
            else:
                work.unsettled[kept] = flow
                kept += 1
        unsettled = kept


def _fair_share(traffic: Traffic, work: _Work, flow: int) -> float:
    share = math.inf
    for resource in traffic.path[flow]:
        if resource != NO_RESOURCE:
            share = min(share, max(0.0, work.room[resource]) / work.sharers[resource])
    return share


def _take(traffic: Traffic, work: _Work, flow: int, rate: float) -> None:
    for resource in traffic.path[flow]:
        if resource != NO_RESOURCE:
            work.room[resource] -= rate


def _count(traffic: Traffic, work: _Work, flow: int, change: int) -> None:
    for resource in traffic.path[flow]:
        if resource != NO_RESOURCE:
            work.sharers[resource] += change


def _empty_the_ports(traffic: Traffic, work: _Work, active: int) -> None:
    for flow in work.active[:active]:
        for resource in traffic.path[flow]:
            if resource != NO_RESOURCE:
                work.room[resource] = traffic.capacity[resource]


def _sort_shortest_first(work: _Work, active: int) -> None:
    """By insertion, since the order hardly changes from one event to the next."""
    for end in range(1, active):
        flow, place = work.active[end], end
        while place and work.left[work.active[place - 1]] > work.left[flow]:
            work.active[place] = work.active[place - 1]
            place -= 1
        work.active[place] = flow


def _count_contention(
    traffic: Traffic, work: _Work, active: int, step_s: float, contended_s: FloatArray
) -> None:
    for flow in work.active[:active]:
        _count(traffic, work, flow, 1)
    for flow in work.active[:active]:
        for resource in traffic.path[flow]:
            if resource != NO_RESOURCE:
                is_full = work.room[resource] <= traffic.capacity[resource] * DUST
                if is_full and work.sharers[resource] > 1:
                    contended_s[resource] += step_s
                work.sharers[resource] = 0
