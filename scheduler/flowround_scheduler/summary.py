"""The figures by which schedules are compared."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flowround_scheduler.checker import peak_loads, service
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import Instance, IntArray, Schedule


@dataclass(frozen=True, eq=False)
class Summary:
    """Responses are in rounds. A flow served in its release round has response 1.

    Attributes:
        responses: The response of each flow.
        p99_response: The least response that 99% of the flows do not pass.
        extra_capacity: The most by which a port's load in a round passes its capacity, or 0.
        missed_deadlines: The flows that end after their deadlines, as indices.
        group_responses: For each group, the rounds from its first release to its last flow's end.
            It and `average_group_response` are None when the flows have no groups.
    """

    responses: IntArray
    average_response: float
    p99_response: int
    max_response: int
    extra_capacity: int
    missed_deadlines: IntArray
    group_responses: IntArray | None = None
    average_group_response: float | None = None


def p99(values: ArrayLike) -> float:
    """The least of the values that 99% of them do not pass. There must be at least one."""
    return float(np.quantile(np.asarray(values), 0.99, method="inverted_cdf"))


def group_responses(group: IntArray, release: IntArray, last: IntArray) -> IntArray:
    """Each group's response, given every flow's group, release and last round of service."""
    start = np.full(group.max() + 1, release.max())
    end = np.full(len(start), last.min())
    np.minimum.at(start, group, release)
    np.maximum.at(end, group, last)
    responses: IntArray = end + 1 - start
    return responses


def summarise(instance: Instance, schedule: Schedule) -> Summary:
    """Measures a schedule. An unfinished flow has no response, so it raises `InputError`."""
    if not len(instance):
        nothing = np.empty(0, np.int64)
        return Summary(nothing, 0.0, 0, 0, 0, nothing)
    got = service(instance, schedule)
    unfinished = np.flatnonzero(got.sent < instance.demand)
    if len(unfinished):
        raise InputError(
            f"The schedule never finishes flow {instance.ids[unfinished[0]]!r}, so it has no "
            "response times. Send every flow in full."
        )
    responses = got.last + 1 - instance.release
    excess = [int((peaks.load - peaks.capacity).max()) for peaks in peak_loads(instance, schedule)]
    by_group = None
    if instance.group is not None:
        by_group = group_responses(instance.group, instance.release, got.last)
    return Summary(
        responses=responses,
        average_response=_mean(responses),
        p99_response=int(p99(responses)),
        max_response=int(responses.max()),
        extra_capacity=max(0, *excess),
        missed_deadlines=np.flatnonzero(got.last > instance.deadline),
        group_responses=by_group,
        average_group_response=None if by_group is None else _mean(by_group),
    )


def _mean(responses: IntArray) -> float:
    # Summed as Python integers, which cannot overflow.
    total: int = sum(responses.tolist())
    return total / len(responses)
