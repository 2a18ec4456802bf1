"""Proves that flows cannot all be on time, and says why with the simplest reason that there is.

One port alone is tested by earliest due first, and several together by an LP's prices. A limit on
the maximum response is a deadline for every flow, so the same proof bounds the maximum.
"""

import heapq

import numpy as np

from flowround.printable import listed
from flowround.units import NS_PER_S, format_duration, format_instant
from flowround_scheduler.errors import InfeasibleError
from flowround_scheduler.model import NO_DEADLINE, Instance, IntArray, ranges
from flowround_scheduler.offline.linear_program import NO_ROW, slotted_program
from flowround_scheduler.offline.problem import Problem

MAX_COLUMNS = 300_000
MAX_COLUMNS_IN_PARTS = 40_000
TOLERANCE = 1e-6


def intervals(problem: Problem) -> tuple[IntArray, IntArray, IntArray]:
    """The rounds at which a window opens or closes, and each flow's window as places among them."""
    cuts = np.union1d(problem.release, problem.due + 1)
    return cuts, np.searchsorted(cuts, problem.release), np.searchsorted(cuts, problem.due + 1)


def largest_timed_flows(problem: Problem) -> IntArray:
    """As many of the flows with a due round as the LP can hold. Leaving some out is safe."""
    most = MAX_COLUMNS if problem.whole.all() else MAX_COLUMNS_IN_PARTS
    flows = np.flatnonzero(problem.due < NO_DEADLINE)
    flows = flows[np.argsort(-problem.demand[flows], kind="stable")]
    while True:
        _, opens, closes = intervals(problem.only(flows))
        if (closes - opens).sum() <= most:
            return np.sort(flows)
        flows = flows[: len(flows) * 4 // 5]


def refute(problem: Problem, seconds: float) -> IntArray | None:
    """Ports whose capacities together rule out every schedule, or None if none were found.

    The LP minimises what is not sent on time, for which each flow has a last column.
    """
    timed = problem.only(largest_timed_flows(problem))
    if not len(timed):
        return None
    cuts, opens, closes = intervals(timed)
    flow, slot = ranges(opens, closes + 1)
    unsent = slot == closes[flow]
    slot[unsent] = NO_ROW
    cost = unsent * timed.work[flow]
    program, port = slotted_program(timed, flow, cost, slot, np.diff(cuts).astype(np.float64))
    _, prices = program.solve_roughly(seconds, TOLERANCE)
    if program.certify(prices) <= 0:
        return None
    worth = prices * program.limit
    return np.unique(port[worth > worth.max() / 1000])


def first_missed_due(problem: Problem, port: int, flows: IntArray) -> int | None:
    """The first due round that a port alone misses, if it serves the earliest due first."""
    capacity = int(problem.capacity[port])
    arrivals = [release * capacity for release in problem.release[flows].tolist()]
    dues, demands = problem.due[flows].tolist(), problem.demand[flows].tolist()
    ends = [*arrivals[1:], arrivals[-1] + sum(demands)]
    waiting: list[tuple[int, int]] = []
    for clock, end, due, demand in zip(arrivals, ends, dues, demands, strict=True):
        heapq.heappush(waiting, (due, demand))
        while waiting and clock < end:
            soonest, remaining = heapq.heappop(waiting)
            if clock + remaining > (soonest + 1) * capacity:
                return soonest
            if clock + remaining > end:
                heapq.heappush(waiting, (soonest, clock + remaining - end))
            clock += remaining
    return None


def refuse_impossible_deadlines(instance: Instance, seconds: float) -> None:
    """Raises `InfeasibleError` if the deadlines provably cannot be met."""
    problem = Problem.of(instance, "deadline", whole=True)
    tight = problem.tightened()
    hopeless = np.flatnonzero(problem.release + problem.least_response - 1 > problem.due)
    if len(hopeless):
        reason = too_short(instance, problem, int(hopeless[0]))
    elif overload := find_overload(instance, problem) or find_overload(instance, tight):
        reason = overload
    elif (ports := refute(tight, seconds)) is not None:
        names = listed([port_name(instance, port) for port in ports.tolist()])
        reason = (
            f"no one port is overloaded, but the flows that cross {names} "
            "cannot all be fitted into their rounds"
        )
    else:
        return
    raise InfeasibleError(
        f"No schedule meets the deadlines: {reason}. Move a deadline later, or raise the capacity."
    )


def too_short(instance: Instance, problem: Problem, flow: int) -> str:
    release, due = int(problem.release[flow]), int(problem.due[flow])
    needed = int(problem.least_response[flow])
    alone = (
        f"even with its ports {instance.ports[instance.src[flow]]!r} and "
        f"{instance.ports[instance.dst[flow]]!r} to itself"
    )
    if round_s := instance.round_s:
        return (
            f"flow {instance.ids[flow]!r} needs {format_duration(needed * round_s)} {alone}, and "
            f"has {format_duration(max(due + 1 - release, 0) * round_s)} before its deadline, "
            f"counted in whole rounds of {format_duration(round_s)}"
        )
    return (
        f"flow {instance.ids[flow]!r} is released in round {release} and cannot end before round "
        f"{release + needed - 1} {alone}, but is due in round {due}"
    )


def span(instance: Instance, first: int, last: int) -> str:
    if instance.round_s:
        round_ns = round(instance.round_s * NS_PER_S)
        return f"from {format_instant(first * round_ns)} to {format_instant((last + 1) * round_ns)}"
    if first == last:
        return f"in round {first}"
    return f"in rounds {first} {'and' if last == first + 1 else 'to'} {last}"


def find_overload(instance: Instance, problem: Problem) -> str | None:
    """Names a port and a short span of rounds that hold more than they can carry, if any do."""
    for port, queue in problem.queues():
        timed = queue[problem.due[queue] < NO_DEADLINE]
        if not len(timed) or (last := first_missed_due(problem, port, timed)) is None:
            continue
        due, volume = timed[problem.due[timed] <= last], 0
        for flow in due[::-1].tolist():
            first, volume = int(problem.release[flow]), volume + int(problem.demand[flow])
            if volume > int(problem.capacity[port]) * (last + 1 - first):
                break
        flows = due[problem.release[due] >= first].tolist()
        volume, unit = sum(problem.demand[flows].tolist()), " bytes" if instance.round_s else ""
        room = int(np.append(instance.ingress, instance.egress)[port]) * (last + 1 - first)
        shortage = (
            f"it carries only {room:,}" if volume > room else "as whole flows they do not fit"
        )
        return (
            f"{len(flows):,} flows ({listed([repr(instance.ids[flow]) for flow in flows])}) need "
            f"{port_name(instance, port)} {span(instance, first, last)}. "
            f"They send {volume:,}{unit}, and {shortage} in that time"
        )
    return None


def port_name(instance: Instance, port: int) -> str:
    is_egress, label = divmod(port, len(instance.ports))
    return f"the {'egress' if is_egress else 'ingress'} of port {instance.ports[label]!r}"
