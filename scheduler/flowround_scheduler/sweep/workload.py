"""The flows of a sweep: generated or taken from a trace, for any load and seed.

A run starts with an empty switch and ends with no new arrivals, so flows at both ends meet too
little competition. They are simulated but not *measured*: the `warm_up` is left out at the start,
and as much time again at the end.
"""

import zlib
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from flowround_scheduler.errors import InputError
from flowround_scheduler.model import NO_DEADLINE, FloatArray, Instance, IntArray
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.summary import rounds_alone
from flowround_scheduler.workloads import Hosts, SizeDistribution, poisson, restores

# A run has settled once it lasts this many times as long as a queue takes to forget its start.
SETTLING_TIMES = 10


@dataclass(frozen=True, kw_only=True)
class Traffic(ABC):
    """What a sweep needs of its flows, wherever they come from.

    Attributes:
        warm_up: The share of the arrivals' time that is not measured at each end, under a half.
        deadlines: A flow's deadline is its time on an empty switch times a factor from this range.
        weights: Each flow or group gets one of these, at random.
    """

    warm_up: float = 0
    deadlines: tuple[float, float] | None = None
    weights: tuple[float, ...] = ()

    @property
    @abstractmethod
    def ports(self) -> int: ...

    @abstractmethod
    def rounds(self, load: float) -> float:
        """For how long flows arrive, from round 0."""

    @abstractmethod
    def _arrivals(self, load: float, seed: int, ports: int) -> Instance: ...

    def description(self) -> dict[str, Any]:
        """Everything that decides the flows. A sweep resumes only a journal that has the same."""
        return asdict(self)

    def instance(self, load: float, seed: int, ports: int | None = None) -> Instance:
        """The same load, seed and ports always give the same flows."""
        flows = self._arrivals(load, seed, ports or self.ports)
        if self.deadlines:
            times = np.random.default_rng([seed, 1]).uniform(*self.deadlines, len(flows))
            allowed = np.ceil(rounds_alone(flows) * times).clip(max=NO_DEADLINE / 2)
            flows = replace(flows, deadline=flows.release + allowed.astype(np.int64) - 1)
        if self.weights:
            drawn = np.random.default_rng([seed, 2]).choice(self.weights, len(flows))
            weight = drawn if flows.group is None else drawn[flows.group]
            flows = replace(flows, weight=weight.astype(np.float64))
        return flows

    def measured(self, flows: Instance, load: float) -> IntArray:
        """The flows outside the warm-up. A group is in or out as a whole, by its first release."""
        if not self.warm_up:
            return np.arange(len(flows))
        problem, rounds = Problem.of(flows, "group", whole=False), self.rounds(load)
        start = problem.job_release[problem.job]
        inside = (start >= self.warm_up * rounds) & (start < (1 - self.warm_up) * rounds)
        if not inside.any():
            raise InputError(
                f"at load {load:g}, no flow arrives between the warm-up and the end: "
                "use a longer run, or --warm-up 0"
            )
        return np.flatnonzero(inside)


@dataclass(frozen=True)
class Workload(Traffic):
    """Random arrivals for `duration`: rounds, or seconds if the hosts are in real units.

    `pattern` and `skew` are as for the generators. With a `group_size` above 1, that many flows in
    a row make a group, and start with its first.
    """

    hosts: Hosts
    sizes: SizeDistribution
    duration: float
    round_s: float | None = None
    group_size: int = 1
    pattern: Literal["poisson", "restores"] = "poisson"
    skew: float = 0

    def __post_init__(self) -> None:
        if self.pattern == "restores" and (self.skew or self.group_size > 1):
            raise InputError(
                "restores makes its own groups on even ports: it takes no skew or group size"
            )

    @property
    def ports(self) -> int:
        return len(self.hosts.labels)

    def rounds(self, load: float) -> float:
        return self.duration / (self.round_s or 1)

    def rounds_to_settle(self, load: float, seed: int, ports: int | None = None) -> float:
        """About how long a run must be for its mean to stop growing with its length.

        A queue at load p, whose jobs need S rounds, forgets its start in about
        p E[S^2] / E[S] / (1 - p)^2 rounds (the relaxation time of an M/G/1 queue in heavy traffic).
        """
        if load >= 1:
            return np.inf
        work = Problem.of(self.instance(load, seed, ports), "group", whole=False).tasks.work
        return float(SETTLING_TIMES * load * (work @ work) / work.sum() / (1 - load) ** 2)

    def _arrivals(self, load: float, seed: int, ports: int) -> Instance:
        hosts = self.hosts
        if ports != self.ports:
            if np.ndim(hosts.ingress) or np.ndim(hosts.egress):  # type: ignore[arg-type]
                raise InputError("the number of ports can vary only if they are all alike")
            hosts = replace(hosts, labels=Hosts.numbered(ports).labels)
        generate = restores if self.pattern == "restores" else partial(poisson, skew=self.skew)
        flows = generate(hosts, self.sizes, load=load, duration=self.duration, seed=seed)
        if not len(flows):
            raise InputError(
                f"no flow arrives at load {load:g} with seed {seed}: use a longer duration"
            )
        instance = flows.to_instance(hosts.ingress, self.round_s, egress=hosts.egress)
        if self.group_size == 1:
            return instance
        group = np.arange(len(instance)) // self.group_size
        names = [f"g{number + 1}" for number in range(group[-1] + 1)]
        release = instance.release[group * self.group_size]
        return replace(instance, release=release, group=group, groups=names)


@dataclass(frozen=True, eq=False)
class Trace(Traffic):
    """A user's own flows, played faster or slower so that the busiest port has the given load.

    `start` is when each flow arrives, in any unit. It is finer than the releases, which a slower
    replay would otherwise show as bursts. A deadline keeps its distance from its flow's release.
    """

    flows: Instance
    start: IntArray

    def __post_init__(self) -> None:
        if self.start.min() == self.start.max():
            raise InputError("all the trace's flows start together, so it has no load to vary")

    @property
    def ports(self) -> int:
        return len(self.flows.ports)

    @property
    def own_load(self) -> float:
        """The load of the busiest port as the trace stands."""
        return self.rounds(1) / max(int(np.ptp(self.flows.release)), 1)

    def rounds(self, load: float) -> float:
        flows = self.flows
        busiest = max(
            (np.bincount(port, flows.demand, self.ports) / capacity).max()
            for port, capacity in ((flows.src, flows.ingress), (flows.dst, flows.egress))
        )
        return float(busiest / load)

    def description(self) -> dict[str, Any]:
        arrays = [self.start, *(a for a in vars(self.flows).values() if isinstance(a, np.ndarray))]
        checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))
        settings = {"warm_up": self.warm_up, "deadlines": self.deadlines, "weights": self.weights}
        return {"trace": checksum, "round_s": self.flows.round_s, **settings}

    def _arrivals(self, load: float, seed: int, ports: int) -> Instance:
        if self.rounds(load) > NO_DEADLINE / 4:
            raise InputError(f"at load {load:g} the trace would last too long: raise the load")
        flows = self.flows
        elapsed: FloatArray = (self.start - self.start.min()) / np.ptp(self.start)
        release = np.ceil(elapsed * self.rounds(load)).astype(np.int64)
        moved = flows.deadline - flows.release + release
        deadline = np.where(flows.deadline < NO_DEADLINE, moved, NO_DEADLINE)
        return replace(flows, release=release, deadline=deadline)
