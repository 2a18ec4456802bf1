"""An instance in the form that the offline algorithms work on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowround_scheduler import model
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import BoolArray, FloatArray, Instance, IntArray, largest_by

# Rounds and amounts up to this can be added without overflowing 64 bits.
MAX_COUNT = 2**60
# With more flows than these, compiled loops repay the time that they take to load.
LARGE_UNIFORM, LARGE_UNEVEN = 2_000, 20
# Weights are rounded down to multiples of 1 / WEIGHT_STEPS, which keeps every bound valid.
WEIGHT_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """Flows between one-way ports: of the instance's n ports, p is an ingress and n + p its egress.

    `due` is the last round in which a flow is on time, or `NO_DEADLINE`. A `whole` flow must be
    sent in one round. `group` numbers the flows' groups from 0, if it is their responses that
    count. A *job* is what has a response: a group if so, and otherwise a flow.

    `weight` is that of each flow's job, scaled to a mean of 1 over the jobs, or None if all count
    alike. Every weight is a whole multiple of `weight_step`, and so is every weighted total. A
    bound can therefore be rounded up to one, which is what proves a schedule optimal.
    """

    src: IntArray
    dst: IntArray
    demand: IntArray
    release: IntArray
    due: IntArray
    whole: BoolArray
    capacity: IntArray
    group: IntArray | None = None
    weight: FloatArray | None = None
    weight_step: float = 1.0

    @classmethod
    def of(cls, instance: Instance, objective: str = "average", *, whole: bool) -> "Problem":
        """With `whole`, each flow that fits in one round of its ports must stay whole."""
        if objective not in model.OBJECTIVES:
            choices = ", ".join(model.OBJECTIVES)
            raise InputError(f"There is no objective {objective!r}. Use {choices}.")
        check_instance(instance)
        src, dst = instance.src, instance.dst + len(instance.ports)
        capacity = np.concatenate([instance.ingress, instance.egress])
        fits = whole & (instance.demand <= np.minimum(capacity[src], capacity[dst]))
        # Amounts are whole numbers, so a demand of 1 cannot be split by any schedule.
        fits |= instance.demand == 1
        due = instance.deadline if objective == "deadline" else np.full_like(src, model.NO_DEADLINE)
        group = None
        if objective == "group" and instance.group is not None:
            numbers, place = np.unique(instance.group, return_inverse=True)
            group = place if len(numbers) < len(instance) else None
        problem = cls(src, dst, instance.demand, instance.release, due, fits, capacity, group)
        if instance.weight is None or objective == "max" or not len(instance):
            return problem
        given = problem.job_max(instance.weight)
        if (given == given[0]).all():
            return problem
        steps, mean = (given * WEIGHT_STEPS + 1e-3).astype(np.int64), given.mean() * WEIGHT_STEPS
        step = float(np.gcd.reduce(steps) / mean)
        return replace(problem, weight=(steps / mean)[problem.job], weight_step=step)

    def __len__(self) -> int:
        return len(self.src)

    @cached_property
    def uniform(self) -> bool:
        """Whether the flows are all whole and of one size, and so behave as unit flows."""
        return bool(self.whole.all() and (self.demand == self.demand[:1]).all())

    @cached_property
    def in_parts(self) -> bool:
        """Whether some flow is too large for one round."""
        return bool((self.demand > self.rate).any())

    @property
    def large(self) -> bool:
        return len(self) > (LARGE_UNIFORM if self.uniform and self.group is None else LARGE_UNEVEN)

    @property
    def large_to_reorder(self) -> bool:
        """Reordering runs its loops so often that it repays compiling for unit flows too."""
        return len(self) > LARGE_UNEVEN

    @cached_property
    def rate(self) -> IntArray:
        """The most that each flow can send in a round."""
        return np.minimum(self.capacity[self.src], self.capacity[self.dst])

    @cached_property
    def work(self) -> FloatArray:
        """The rounds that each flow needs at its full rate, not rounded up."""
        return self.demand / self.rate

    @cached_property
    def least_response(self) -> IntArray:
        """The response of each flow on an otherwise empty switch."""
        return -(-self.demand // self.rate)

    @cached_property
    def longest_response(self) -> IntArray:
        """An upper bound on the response that each flow needs, under any objective.

        A flow that cannot move earlier is blocked at one of its ports in every round that it
        waits, and the other flows of a port can block it only so often.
        """
        volume, pieces = np.zeros((2, len(self.capacity)), np.int64)
        for port in (self.src, self.dst):
            np.add.at(volume, port, self.demand)
            np.add.at(pieces, port, np.where(self.whole, 1, self.demand))
        response = np.ones(len(self), np.int64)
        for port in (self.src, self.dst):
            blocking_load = np.where(self.whole, self.capacity[port] - self.demand + 1, 1)
            blocked = np.minimum((volume[port] - self.demand) // blocking_load, pieces[port] - 1)
            response += np.where(self.whole, blocked, volume[port] // self.capacity[port])
        return response

    @cached_property
    def job(self) -> IntArray:
        """The job of each flow: its group, or else the flow itself."""
        return np.arange(len(self)) if self.group is None else self.group

    @cached_property
    def job_release(self) -> IntArray:
        return -self.job_max(-self.release)

    @cached_property
    def job_weight(self) -> FloatArray:
        return self.job_max(np.ones(len(self)) if self.weight is None else self.weight)

    @cached_property
    def job_steps(self) -> IntArray:
        """Each job's weight as a whole number of `weight_step`."""
        return (self.job_weight / self.weight_step).round().astype(np.int64)

    @cached_property
    def job_length(self) -> FloatArray:
        """The rounds of work that each job has at its busiest port."""
        return self.work if self.group is None else self.tasks.job_max(self.tasks.work)

    @cached_property
    def job_soonest(self) -> IntArray:
        """A lower bound on the round after each job's last."""
        soonest = self.job_max(self.release + self.least_response)
        if self.group is not None:
            np.maximum.at(soonest, self.tasks.job, self.tasks.release + self.tasks.least_response)
        return soonest

    @cached_property
    def tasks(self) -> "Problem":
        """The easier problem in which each port works alone.

        Its flows are *tasks*: all that one job sends through one port. A task goes from that port
        to a copy of it, which nothing else uses.
        """
        keys, task = self._task_keys
        job, port = np.divmod(keys, len(self.capacity))
        demand, release = np.zeros_like(keys), np.full_like(keys, MAX_COUNT)
        np.add.at(demand, task, np.tile(self.demand, 2))
        np.minimum.at(release, task, np.tile(self.release, 2))
        due, copy = np.full_like(keys, model.NO_DEADLINE), port + len(self.capacity)
        alone = Problem(port, copy, demand, release, due, demand == 1, np.tile(self.capacity, 2))
        weight = None if self.weight is None else self.job_weight[job]
        return replace(alone, group=job, weight=weight, weight_step=self.weight_step)

    @cached_property
    def _task_keys(self) -> tuple[IntArray, IntArray]:
        """A key for each task, and the task of each flow at its ingress and then at its egress."""
        first = self.job * len(self.capacity)
        return np.unique(np.append(first + self.src, first + self.dst), return_inverse=True)

    def queues(self) -> Iterator[tuple[int, IntArray]]:
        """Each port in use, with its flows in order of release. The ingresses come first."""
        for port_of in (self.src, self.dst):
            yield from split_by(port_of, self.release)

    def flows_by(self, jobs: IntArray) -> IntArray:
        """The flows of the jobs in turn. In a group, those at its busiest ports go first."""
        if self.group is None:
            return jobs
        work = self.tasks.work[self._task_keys[1]].reshape(2, -1).sum(axis=0)
        # Among equals, a diagonal of the traffic matrix is a matching.
        diagonal = (self.dst - self.src) % (len(self.capacity) // 2)
        return np.lexsort((diagonal, -work, np.argsort(jobs)[self.group]))

    def job_max(self, values: model.Values) -> model.Values:
        """For each job, the greatest of its flows' values."""
        return values if self.group is None else largest_by(self.group, values)

    def only(self, flows: IntArray) -> "Problem":
        part = model.entries(self, flows, but=("capacity",))
        if self.group is not None:
            part["group"] = np.unique(part["group"], return_inverse=True)[1]
        return replace(self, **part)

    def within(self, response: int) -> "Problem":
        """The same flows, each due in time for the given response."""
        return replace(self, due=self.release + response - 1)

    def tightened(self) -> "Problem":
        """The same problem, less the capacity that no set of whole flows could fill."""
        grain = np.zeros_like(self.capacity)
        for port in (self.src, self.dst):
            np.gcd.at(grain, port, np.where(self.whole, self.demand, 1))
        return replace(self, capacity=self.capacity - self.capacity % np.maximum(grain, 1))


def check_instance(instance: Instance) -> None:
    """Refuses an instance, built by hand, that no schedule could serve."""
    ports = len(instance.ports)
    by_flow = [instance.src, instance.dst, instance.demand, instance.release, instance.deadline]
    by_flow += [] if instance.group is None else [instance.group]
    by_port = [instance.ingress, instance.egress]
    for arrays, length in ((by_flow, len(instance)), (by_port, ports)):
        if any(array.shape != (length,) or array.dtype != np.int64 for array in arrays):
            raise InputError("An instance needs int64 arrays, with one entry a flow or a port.")
    if any(((ends < 0) | (ends >= ports)).any() for ends in (instance.src, instance.dst)):
        raise InputError("An instance's src and dst must be places in its list of ports.")
    faults = {
        "a demand of at least 1": instance.demand < 1,
        "a release from round 0 to 2**60": (instance.release < 0) | (instance.release > MAX_COUNT),
        "a capacity of at least 1 at both of its ports": (instance.ingress[instance.src] < 1)
        | (instance.egress[instance.dst] < 1),
    }
    if (weight := instance.weight) is not None:
        if weight.shape != (len(instance),):
            raise InputError("An instance's weights must have one entry a flow.")
        in_range = (weight >= model.MIN_WEIGHT) & (weight <= model.MAX_WEIGHT)
        faults[f"a weight from {model.MIN_WEIGHT:g} to {model.MAX_WEIGHT:g}"] = ~in_range
    for need, wrong in faults.items():
        if wrong.any():
            raise InputError(f"Flow {instance.ids[int(wrong.argmax())]!r} needs {need}.")
    if instance.demand.sum(dtype=np.float64) > MAX_COUNT:
        raise InputError("The demands add up to more than 2**60. Count them in a larger unit.")


def split_by(label: IntArray, rank: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each label in use, such as a port, with the places that have it in order of `rank`."""
    order = np.lexsort((rank, label))
    for places in np.split(order, np.flatnonzero(np.diff(label[order])) + 1):
        if len(places):
            yield int(label[places[0]]), places
