"""The figures by which schedules are compared."""

from dataclasses import dataclass

import numpy as np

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
    """

    responses: IntArray
    average_response: float
    p99_response: int
    max_response: int
    extra_capacity: int
    missed_deadlines: IntArray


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
    return Summary(
        responses=responses,
        average_response=sum(responses.tolist()) / len(responses),
        p99_response=int(np.quantile(responses, 0.99, method="inverted_cdf")),
        max_response=int(responses.max()),
        extra_capacity=max(0, *excess),
        missed_deadlines=np.flatnonzero(got.last > instance.deadline),
    )
