"""A sweep as independent jobs. Each draws its own flows from its seed, so it can run anywhere."""

import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import Instance
from flowround_scheduler.offline.bounds import lower_bound
from flowround_scheduler.online.policy import Policy
from flowround_scheduler.online.registry import make_policy
from flowround_scheduler.online.simulator import simulate
from flowround_scheduler.summary import summarise
from flowround_scheduler.workloads import Hosts, SizeDistribution, poisson

# Stands where a policy's name would, for the job that computes the lower bounds.
BOUND = "(bound)"
MAX_JOBS = 100_000


@dataclass(frozen=True)
class Workload:
    """Poisson arrivals for `duration`: rounds, or seconds if the hosts are in real units.

    With a `group_size` above 1, that many flows in a row make a group, and start with its first.
    """

    hosts: Hosts
    sizes: SizeDistribution
    duration: float
    round_s: float | None = None
    group_size: int = 1

    def instance(self, load: float, seed: int) -> Instance:
        flows = poisson(self.hosts, self.sizes, load=load, duration=self.duration, seed=seed)
        if not len(flows):
            raise InputError(
                f"no flow arrives at load {load:g} with seed {seed}: use a longer duration"
            )
        instance = flows.to_instance(self.hosts.ingress, self.round_s, egress=self.hosts.egress)
        if self.group_size == 1:
            return instance
        group = np.arange(len(instance)) // self.group_size
        names = [f"g{number + 1}" for number in range(group[-1] + 1)]
        release = instance.release[group * self.group_size]
        return replace(instance, release=release, group=group, groups=names)


@dataclass(frozen=True)
class Job:
    policy: str
    load: float
    seed: int
    time_limit_s: float | None = None


@dataclass(frozen=True)
class Outcome:
    """Responses are in rounds. A bound has no p99."""

    flows: int
    average_response: float
    p99_response: float | None
    max_response: float
    extra_capacity: int
    cpu_s: float
    average_group_response: float | None = None


@dataclass(frozen=True)
class Sweep:
    """A policy is a name, or NAME:OBJECTIVE. Each bound gets `time_limit_s`.

    A policy that names no objective has the sweep's.
    """

    workload: Workload
    policies: tuple[str, ...]
    loads: tuple[float, ...]
    seeds: tuple[int, ...]
    time_limit_s: float = 10
    objective: str = "average"

    def __post_init__(self) -> None:
        if not (self.policies and self.loads and self.seeds):
            raise InputError("a sweep needs at least one policy, one load and one seed")
        if (len(self.policies) + 1) * len(self.loads) * len(self.seeds) > MAX_JOBS:
            raise InputError(f"the sweep is past the limit of {MAX_JOBS:,} runs: split it")
        if not 0 <= self.time_limit_s <= 10**6:
            raise InputError("the time limit must be from 0 to 1,000,000 seconds")
        # A mistake should show now, and not after hours of other jobs.
        for policy in self.policies:
            _make(self._aimed(policy))
        for load in (min(self.loads), max(self.loads)):
            self.workload.instance(load, min(self.seeds))

    def jobs(self) -> list[Job]:
        """The slowest first, so that no core is left with a long job at the end."""
        loads = sorted(self.loads, reverse=True)
        return [
            self.job(policy, load, seed)
            for load, policy, seed in product(loads, (BOUND, *self.policies), self.seeds)
        ]

    def job(self, policy: str, load: float, seed: int) -> Job:
        if policy == BOUND:
            return Job(policy, load, seed, self.time_limit_s)
        return Job(self._aimed(policy), load, seed)

    def _aimed(self, policy: str) -> str:
        """The name under which the journal knows the policy's runs."""
        plain = ":" in policy or self.objective == "average"
        return policy if plain else f"{policy}:{self.objective}"


def run_job(workload: Workload, job: Job) -> Outcome:
    started_s = time.process_time()
    instance = workload.instance(job.load, job.seed)
    if job.time_limit_s is not None:
        # A policy may split any flow, unless none is larger than one unit.
        whole = bool(instance.demand.max() == 1)
        bound = partial(lower_bound, instance, whole=whole, time_limit_s=job.time_limit_s)
        average, longest = bound("average"), bound("max")
        by_group = None if instance.group is None else bound("group")
        cpu_s = time.process_time() - started_s
        return Outcome(len(instance), average, None, longest, 0, cpu_s, by_group)
    summary = summarise(instance, simulate(instance, _make(job.policy)))
    return Outcome(
        len(instance),
        summary.average_response,
        summary.p99_response,
        summary.max_response,
        summary.extra_capacity,
        time.process_time() - started_s,
        summary.average_group_response,
    )


def _make(policy: str) -> Policy:
    name, _, objective = policy.partition(":")
    return make_policy(name, objective or "average")
