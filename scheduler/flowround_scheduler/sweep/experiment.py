"""A sweep as independent jobs. Each draws its own flows from its seed, so it can run anywhere."""

import time
import zlib
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowround_scheduler import model
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE, FloatArray, Instance, IntArray
from flowround_scheduler.offline.bounds import lower_bound
from flowround_scheduler.online.registry import PolicySpec, make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.summary import SizeClass, Summary, by_size, summarise, summarise_ends
from flowround_scheduler.sweep.workload import Trace, Traffic

# The name, in place of a policy's, of the job that computes the lower bounds.
BOUND = "(bound)"
MAX_JOBS = 100_000
BATCHES = 8


@dataclass(frozen=True)
class Job:
    """One run. `checksum` is of the policy's file, so that after an edit its jobs run again."""

    policy: str
    load: float
    seed: int
    time_limit_s: float | None = None
    ports: int | None = None
    checksum: int | None = None


@dataclass(frozen=True)
class Outcome:
    """The figures of one run's measured flows. Responses are in rounds, and averages weighted.

    A bound has only responses. `batches` splits the flows into equal parts in order of arrival, and
    has each measure's mean in each part.
    """

    flows: int
    average_response: float
    p99_response: float | None
    max_response: float
    extra_capacity: int
    cpu_s: float
    average_group_response: float | None = None
    average_slowdown: float | None = None
    p99_slowdown: float | None = None
    missed_share: float | None = None
    by_size: list[SizeClass] = field(default_factory=list)
    batches: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Sweep:
    """Every policy at every load, seed and number of `ports`, which is the workload's by default.

    A policy is named as for `make_policy`, and has the sweep's objective unless it names one. The
    others are compared with `baseline`: by default `srpt`, or else the first. Each bound gets
    `time_limit_s`, and none is computed without `bounds`.
    """

    workload: Traffic
    policies: tuple[str, ...]
    loads: tuple[float, ...]
    seeds: tuple[int, ...]
    time_limit_s: float = 10
    objective: str = "average"
    ports: tuple[int, ...] = ()
    baseline: str | None = None
    bounds: bool = True

    def __post_init__(self) -> None:
        if not (self.policies and self.loads and self.seeds):
            raise InputError("a sweep needs at least one policy, one load and one seed")
        if len(self.contenders) * len(self.points) * len(self.seeds) > MAX_JOBS:
            raise InputError(f"the sweep is past the limit of {MAX_JOBS:,} runs: split it")
        if not 0 <= self.time_limit_s <= 10**6:
            raise InputError("the time limit must be from 0 to 1,000,000 seconds")
        if self.compared_with not in self.policies:
            raise InputError(f"the baseline {self.baseline!r} must be one of the policies: add it")
        # A mistake should show now, and not after hours of other jobs.
        for policy in self.policies:
            make_policy(policy, self.objective)
        for ports, load in (self.points[0], self.points[-1]):
            self.workload.measured(self.workload.instance(load, min(self.seeds), ports), load)

    @property
    def points(self) -> list[tuple[int, float]]:
        """Each number of ports with each load, ascending."""
        return sorted(product(self.ports or (self.workload.ports,), self.loads))

    @property
    def contenders(self) -> tuple[str, ...]:
        """The policies, after the bound if there is one."""
        return (BOUND, *self.policies) if self.bounds else self.policies

    @property
    def compared_with(self) -> str:
        return self.baseline or ("srpt" if "srpt" in self.policies else self.policies[0])

    @property
    def by_batches(self) -> bool:
        """Whether intervals come from stretches of a run. A trace's seeds share their flows."""
        return len(self.seeds) == 1 or isinstance(self.workload, Trace)

    @cached_property
    def jobs(self) -> dict[tuple[int, float, str], list[Job]]:
        """For each number of ports, load and policy, a job for each seed.

        The slowest come first, so that no core is left with a long job at the end.
        """
        makers = {BOUND: partial(Job, BOUND, time_limit_s=self.time_limit_s)}
        for policy in self.policies:
            spec = PolicySpec.parse(policy)
            is_complete = spec.objective or self.objective == "average"
            name = policy if is_complete else f"{policy}:{self.objective}"
            checksum = zlib.crc32(source.read_bytes()) if (source := spec.source) else None
            makers[policy] = partial(Job, name, checksum=checksum)
        return {
            (ports, load, policy): [makers[policy](load, seed, ports=ports) for seed in self.seeds]
            for (ports, load), policy in product(self.points[::-1], self.contenders)
        }


def run_job(workload: Traffic, job: Job) -> Outcome:
    started_s = time.process_time()
    instance = workload.instance(job.load, job.seed, job.ports)
    chosen = workload.measured(instance, job.load)
    measured = model.only_flows(instance, chosen)
    if job.time_limit_s is not None:
        # The flows that are not measured can only delay these, so a bound without them holds.
        # A policy may split any flow, unless none is larger than one unit.
        whole = bool(measured.demand.max() == 1)
        bound = partial(lower_bound, measured, whole=whole, time_limit_s=job.time_limit_s)
        average, longest = bound("average"), bound("max")
        by_group = None if measured.group is None else bound("group")
        cpu_s = time.process_time() - started_s
        return Outcome(len(measured), average, None, longest, 0, cpu_s, by_group)
    of_all = summarise(instance, simulate(instance, make_policy(job.policy)))
    last = (instance.release + of_all.responses - 1)[chosen]
    summary = summarise_ends(measured, last, of_all.extra_capacity)
    timed = int(np.count_nonzero(measured.deadline < NO_DEADLINE))
    return Outcome(
        flows=len(measured),
        average_response=summary.value_of("average"),
        p99_response=summary.p99_response,
        max_response=summary.max_response,
        extra_capacity=summary.extra_capacity,
        cpu_s=time.process_time() - started_s,
        average_group_response=None if measured.group is None else summary.value_of("group"),
        average_slowdown=summary.average_slowdown,
        p99_slowdown=summary.p99_slowdown,
        missed_share=len(summary.missed_deadlines) / timed if timed else None,
        by_size=by_size(measured, summary),
        batches=_batches(measured, summary),
    )


def _batches(flows: Instance, summary: Summary) -> dict[str, list[float]]:
    """Each measure over stretches of a run, to show a drift and to give one seed an interval."""

    def means(values: NDArray[Any], start: IntArray, weight: FloatArray | None) -> list[float]:
        weighted = values if weight is None else values * weight / weight.mean()
        parts = np.array_split(weighted[start.argsort(kind="stable")], BATCHES)
        return [float(part.mean()) for part in parts if len(part)]

    timed = flows.deadline < NO_DEADLINE
    late = flows.release + summary.responses - 1 > flows.deadline
    batches = {
        "average": means(summary.responses, flows.release, flows.weight),
        "slowdown": means(summary.slowdowns, flows.release, None),
        "missed": means(late[timed], flows.release[timed], None),
    }
    if flows.group is not None and summary.group_responses is not None:
        start = flows.release[np.unique(flows.group, return_index=True)[1]]
        weight = None if flows.weight is None else model.largest_by(flows.group, flows.weight)
        batches["average_group"] = means(summary.group_responses, start, weight)
    return batches
