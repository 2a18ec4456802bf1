"""The figures by which schedules are compared."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flowround_scheduler import model
from flowround_scheduler.checker import peak_loads, service
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import FloatArray, Instance, IntArray, Schedule, largest_by


@dataclass(frozen=True, eq=False)
class Summary:
    """Responses are in rounds. A flow served in its release round has response 1.

    Attributes:
        responses: The response of each flow.
        p99_response: The smallest response that 99% of the flows do not exceed.
        extra_capacity: The largest excess of a port's load in a round over its capacity, or 0.
        missed_deadlines: The flows that end after their deadlines, as indices.
        group_responses: For each group, the rounds from its first release to its last flow's end.
            It and `average_group_response` are None when the flows have no groups.
        slowdowns: Each flow's response over the rounds that it would take on an empty switch.
        weighted_response: The average in which each flow counts by its weight. It is None when the
            flows have no weights, and `weighted_group_response` unless they have groups too.
    """

    responses: IntArray
    average_response: float
    p99_response: int
    max_response: int
    extra_capacity: int
    missed_deadlines: IntArray
    group_responses: IntArray | None = None
    average_group_response: float | None = None
    slowdowns: FloatArray = field(default_factory=lambda: np.empty(0))
    average_slowdown: float = 0.0
    p99_slowdown: float = 0.0
    weighted_response: float | None = None
    weighted_group_response: float | None = None

    def value_of(self, objective: str) -> float:
        """The figure that an objective minimises. The objective's lower bound applies to it."""
        if objective == "max":
            return self.max_response
        if objective == "group" and self.average_group_response is not None:
            return self.weighted_group_response or self.average_group_response
        return self.weighted_response or self.average_response


@dataclass(frozen=True)
class SizeClass:
    """The flows larger than `above` and no larger than `up_to`. Responses are in rounds."""

    above: int
    up_to: int
    flows: int
    average_response: float
    average_slowdown: float
    p99_slowdown: float


def p99(values: ArrayLike) -> float:
    """The smallest value that 99% of the values do not exceed. There must be at least one."""
    return float(np.quantile(np.asarray(values), 0.99, method="inverted_cdf"))


def summarise(instance: Instance, schedule: Schedule) -> Summary:
    """Measures a schedule. An unfinished flow has no response, so it raises `InputError`."""
    if not len(instance):
        nothing = np.empty(0, np.int64)
        return Summary(nothing, 0.0, 0, 0, 0, nothing)
    sent, _, last = service(instance, schedule)
    unfinished = np.flatnonzero(sent < instance.demand)
    if len(unfinished):
        raise InputError(
            f"The schedule never finishes flow {instance.ids[unfinished[0]]!r}, so it has no "
            "response times. Send every flow in full."
        )
    excess = [peak.load - peak.capacity for peak in peak_loads(instance, schedule)]
    return summarise_ends(instance, last, max(0, *excess))


def summarise_ends(instance: Instance, last: IntArray, extra_capacity: int = 0) -> Summary:
    """Measures at least one flow, given the last round in which each was served."""
    responses = last + 1 - instance.release
    slowdowns, group, weight = responses / rounds_alone(instance), instance.group, instance.weight
    by_group = weighted_by_group = None
    if group is not None:
        by_group = largest_by(group, last) + 1 + largest_by(group, -instance.release)
        if weight is not None:
            weighted_by_group = float(np.average(by_group, weights=largest_by(group, weight)))
    return Summary(
        responses=responses,
        average_response=_mean(responses),
        p99_response=int(p99(responses)),
        max_response=int(responses.max()),
        extra_capacity=extra_capacity,
        missed_deadlines=np.flatnonzero(last > instance.deadline),
        group_responses=by_group,
        average_group_response=None if by_group is None else _mean(by_group),
        slowdowns=slowdowns,
        average_slowdown=float(slowdowns.mean()),
        p99_slowdown=p99(slowdowns),
        weighted_response=None if weight is None else float(np.average(responses, weights=weight)),
        weighted_group_response=weighted_by_group,
    )


def beside_fair(instance: Instance, summary: Summary, fair: Summary) -> dict[str, float]:
    """The worst ratio of a response to that under fair sharing, and how many break the promise.

    A group counts once, and ends with its last flow. The promise needs real units.
    """
    own, shared = (
        one.responses if one.group_responses is None else one.group_responses
        for one in (summary, fair)
    )
    figures = {"worst_over_fair": float((own / shared).max(initial=0))}
    if instance.round_s:
        promised = model.PROMISED_STRETCH * shared + model.PROMISED_SLACK_S / instance.round_s
        figures["past_promise"] = int(np.count_nonzero(own > promised))
    return figures


def rounds_alone(instance: Instance) -> IntArray:
    """The response that each flow would have on an otherwise empty switch."""
    rate = np.minimum(instance.ingress[instance.src], instance.egress[instance.dst])
    rounds: IntArray = -(-instance.demand // rate)
    return rounds


def by_size(instance: Instance, summary: Summary) -> list[SizeClass]:
    """The figures for each class of size that has a flow.

    Classes end at 1, 3, 10, 30 and so on, so those of different runs can be compared.
    """
    edges, classes = (0, *model.SIZE_STEPS), []
    size_class = np.searchsorted(model.SIZE_STEPS, instance.demand)
    for number in np.unique(size_class).tolist():
        own = np.flatnonzero(size_class == number)
        slowdowns = summary.slowdowns[own]
        figures = _mean(summary.responses[own]), float(slowdowns.mean()), p99(slowdowns)
        classes.append(SizeClass(edges[number], edges[number + 1], len(own), *figures))
    return classes


def in_milliseconds(figures: Mapping[str, Any], round_s: float | None) -> dict[str, float | None]:
    """The responses among the figures, as `NAME_ms`. There are none without real units."""
    return {
        f"{name}_ms": rounds and rounds * round_s * 1000
        for name, rounds in figures.items()
        if round_s and name.endswith("_response")
    }


def _mean(responses: IntArray) -> float:
    # Summed as Python integers, which cannot overflow.
    total: int = sum(responses.tolist())
    return total / len(responses)
