"""Flows on a switch, and schedules for them."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

IntArray = NDArray[np.int64]
FloatArray = NDArray[np.float64]
BoolArray = NDArray[np.bool_]
Values = TypeVar("Values", IntArray, FloatArray)

# Far past any round, yet small enough that sums and differences of rounds fit in 64 bits.
NO_DEADLINE = 2**61

# A wider range of weights than this would be lost in the solvers' tolerances.
MIN_WEIGHT, MAX_WEIGHT = 0.001, 1000.0

# 1, 3, 10, 30 and so on: the possible edges between classes of flow size.
SIZE_STEPS = tuple(digit * 10**power for power in range(19) for digit in (1, 3))

# The promise: a flow ends within this many times its fair time, plus the slack.
PROMISED_STRETCH, PROMISED_SLACK_S = 1.25, 1.0

OBJECTIVES = ("average", "max", "deadline", "group")


@dataclass(frozen=True, eq=False)
class Instance:
    """Flows and port capacities, with one array entry a flow or a port.

    `src` and `dst` index `ports`. `deadline` is the last round allowed, or `NO_DEADLINE`.
    `ingress` and `egress` are what each port carries in a round. With real units, demands and
    capacities are bytes and `round_s` is the length of a round. In the paper's units it is None.

    A group (a coflow) is a job of several flows, which ends with its last. `group` indexes
    `groups`, their names, and a flow that named no group has a number of its own. It is None when
    no flow named one.

    `weight` is how much each flow's response counts in the average, or None when all count alike.
    A group has the largest weight of its flows.
    """

    ids: Sequence[str]
    src: IntArray
    dst: IntArray
    demand: IntArray
    release: IntArray
    deadline: IntArray
    ports: Sequence[str]
    ingress: IntArray
    egress: IntArray
    round_s: float | None = None
    group: IntArray | None = None
    groups: Sequence[str] = ()
    weight: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Runs of service: flow `flow[i]` sends `amount[i]` in each of `rounds[i]` rounds in a row,
    from round `first[i]`. `flow` indexes the instance's flows."""

    flow: IntArray
    first: IntArray
    rounds: IntArray
    amount: IntArray


def only_flows(instance: Instance, flows: IntArray) -> Instance:
    """The same switch with just these flows. Groups that keep a flow are numbered afresh."""
    ids = [instance.ids[flow] for flow in flows.tolist()]
    part = replace(instance, ids=ids, **entries(instance, flows, but=("ingress", "egress")))
    if instance.group is None:
        return part
    numbers, group = np.unique(instance.group[flows], return_inverse=True)
    return replace(part, group=group, groups=[instance.groups[n] for n in numbers.tolist()])


def entries(record: Any, chosen: IntArray | BoolArray, but: Container[str] = ()) -> dict[str, Any]:
    """The chosen entries of each array in a dataclass, by name, except those named in `but`."""
    named = ((one.name, getattr(record, one.name)) for one in fields(record) if one.name not in but)
    return {name: array[chosen] for name, array in named if isinstance(array, np.ndarray)}


def largest_by(number: IntArray, values: Values) -> Values:
    """For each number from 0, such as a group's, the largest of the values that have it."""
    largest = np.full(number.max(initial=-1) + 1, values.min(initial=0))
    np.maximum.at(largest, number, values)
    return largest


def ranges(start: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Every pair (i, t) with start[i] <= t < stop[i], sorted, as two arrays."""
    length = stop - start
    owner = np.repeat(np.arange(len(start)), length)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(length))[owner]
