"""Says why a set of deadlines cannot be met, with the simplest reason that there is."""

import numpy as np

from flowround_scheduler.errors import InfeasibleError
from flowround_scheduler.model import Instance
from flowround_scheduler.offline.feasibility import refute
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.sides import Overload, find_overload

NAMED = 5


def refuse_impossible_deadlines(instance: Instance, seconds: float) -> None:
    """Raises `InfeasibleError` if the deadlines provably cannot be met."""
    problem = Problem.of(instance, whole=True, deadlines=True)
    hopeless = np.flatnonzero(problem.release + problem.least_response - 1 > problem.due)
    if len(hopeless):
        reason = too_short(instance, problem, int(hopeless[0]))
    elif overload := find_overload(problem) or find_overload(problem.tightened()):
        reason = overloaded(instance, problem, overload)
    elif (sides := refute(problem.tightened(), seconds)) is not None:
        names = listed([side_name(instance, side) for side in sides.tolist()])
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
    release = problem.release[flow]
    return (
        f"flow {instance.ids[flow]!r} is released in round {release} and cannot end before round "
        f"{release + problem.least_response[flow] - 1} even with its ports "
        f"{instance.ports[instance.src[flow]]!r} and {instance.ports[instance.dst[flow]]!r} "
        f"to itself, but is due in round {problem.due[flow]}"
    )


def overloaded(instance: Instance, problem: Problem, overload: Overload) -> str:
    first, last, flows = overload.first, overload.last, overload.flows.tolist()
    span = {0: f"round {first}", 1: f"rounds {first} and {last}"}.get(
        last - first, f"rounds {first} to {last}"
    )
    volume = sum(problem.demand[flows].tolist())
    room = int(problem.capacity[overload.side]) * (last + 1 - first)
    unit = " bytes" if instance.round_s else ""
    shortage = f"it carries only {room:,}" if volume > room else "as whole flows they do not fit"
    return (
        f"{len(flows):,} flows ({listed([repr(instance.ids[flow]) for flow in flows])}) need "
        f"{side_name(instance, overload.side)} in {span}. They send {volume:,}{unit}, and "
        f"{shortage} in that time"
    )


def side_name(instance: Instance, side: int) -> str:
    is_egress, port = divmod(side, len(instance.ports))
    return f"the {'egress' if is_egress else 'ingress'} of port {instance.ports[port]!r}"


def listed(names: list[str]) -> str:
    if len(names) > NAMED:
        names = [*names[:NAMED], f"{len(names) - NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
