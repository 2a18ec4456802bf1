"""Seeded workloads. No flow goes from a host to itself, and flows come in order of start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from flowround.units import NS_PER_S
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.workloads.distributions import SizeDistribution
from flowround_scheduler.workloads.table import (
    MAX_FLOWS,
    MAX_PORTS,
    MAX_TOTAL,
    UNSET,
    FlowTable,
    PerPort,
)

MAX_SKEW = 5

Sizes = SizeDistribution | int
_Ends = tuple[IntArray, IntArray]


@dataclass(frozen=True)
class Hosts:
    """The ends of generated flows, with one capacity for all or one for each.

    With `real_units`, capacities are bit/s, sizes bytes and times seconds. Otherwise capacities
    are demand a round, and times are rounds. `egress` is `ingress` unless it is given.
    """

    labels: Sequence[str]
    ingress: PerPort = 1
    egress: PerPort | None = None
    real_units: bool = False

    def __post_init__(self) -> None:
        _check_host_count(len(self.labels))

    @classmethod
    def numbered(cls, count: int, capacity: int = 1, *, real_units: bool = False) -> "Hosts":
        """Hosts h1, h2 and so on, all alike."""
        _check_host_count(count)
        return cls([f"h{n}" for n in range(1, count + 1)], capacity, real_units=real_units)


def poisson(
    hosts: Hosts, sizes: Sizes = 1, *, load: float, duration: float, skew: float = 0, seed: int = 1
) -> FlowTable:
    """Poisson arrivals that offer each port `load` times its capacity, for `duration`.

    Where uneven capacities make that impossible, the busiest port is offered that much. So it is
    with a `skew`, under which the n-th host receives 1 / n^skew as much as the first (Zipf's law).
    """
    if not 0 <= skew <= MAX_SKEW:
        raise InputError(f"the skew must be from 0 to {MAX_SKEW}")
    ingress, egress = (
        np.broadcast_to(rates, len(hosts.labels)) / (8 if hosts.real_units else 1)
        for rates in (hosts.ingress, hosts.ingress if hosts.egress is None else hosts.egress)
    )
    sending, receiving = _balanced_weights(ingress, egress)
    receiving = receiving / np.arange(1.0, len(receiving) + 1) ** skew
    if skew:
        # Each host still sends in proportion to its capacity.
        sending = ingress / _sum_of_others(receiving)
    sent, received = sending * _sum_of_others(receiving), receiving * _sum_of_others(sending)
    full_rate = sent.sum() * min((ingress / sent).min(), (egress / received).min())
    random = _random(seed)
    start = _arrivals(hosts, sizes, random, load * full_rate * duration, duration)
    src = random.choice(len(sent), size=len(start), p=sent / sent.sum())
    return _table(hosts, sizes, random, (src, _draw_others(random, receiving, src)), start)


def incast(
    hosts: Hosts,
    sizes: Sizes = 1,
    *,
    senders: int | None = None,
    bursts: int = 1,
    interval: float = 0,
    seed: int = 1,
) -> FlowTable:
    """In each burst, `senders` hosts (all others by default) send to one host drawn at random."""
    count = len(hosts.labels)
    fan_in = count - 1 if senders is None else senders
    if not 1 <= fan_in < count:
        raise InputError(f"with {count} hosts, an incast has from 1 to {count - 1} senders")

    def burst(random: Generator) -> _Ends:
        chosen = random.choice(count, size=fan_in + 1, replace=False)
        return np.sort(chosen[1:]), np.full(fan_in, chosen[0])

    return _bursts(hosts, sizes, burst, fan_in, bursts, interval, seed)


def shuffle(
    hosts: Hosts, sizes: Sizes = 1, *, bursts: int = 1, interval: float = 0, seed: int = 1
) -> FlowTable:
    """In each burst, every host sends to every other."""
    count = len(hosts.labels)

    def burst(_: Generator) -> _Ends:
        src, dst = np.nonzero(~np.eye(count, dtype=bool))
        return src, dst

    return _bursts(hosts, sizes, burst, count * (count - 1), bursts, interval, seed)


def permutation(
    hosts: Hosts, sizes: Sizes = 1, *, bursts: int = 1, interval: float = 0, seed: int = 1
) -> FlowTable:
    """In each burst, every host sends one flow and receives one."""
    src = np.arange(len(hosts.labels))

    def burst(random: Generator) -> _Ends:
        while ((dst := random.permutation(src)) == src).any():
            pass
        return src, dst

    return _bursts(hosts, sizes, burst, len(src), bursts, interval, seed)


def restores(
    hosts: Hosts,
    sizes: Sizes = 1,
    *,
    load: float,
    duration: float,
    readers: int = 2,
    shards: int = 4,
    seed: int = 1,
) -> FlowTable:
    """Jobs that load a checkpoint or a model's weights, and arrive at random for `duration`.

    In each job, `readers` hosts each read `shards` shards, from as many other hosts. A job is one
    group, and all its shards have one size, drawn from `sizes`. Hosts are drawn evenly, so the
    slowest port is offered `load` times its capacity.
    """
    count = len(hosts.labels)
    if not (1 <= readers <= count and 1 <= shards < count):
        raise InputError(
            f"with {count} hosts, a restore has from 1 to {count} readers, "
            f"of 1 to {count - 1} shards each"
        )
    rates = np.append(hosts.ingress, hosts.ingress if hosts.egress is None else hosts.egress)
    offered = load * duration * count * rates.min() / (8 if hosts.real_units else 1)
    random, width = _random(seed), readers * shards
    start = _arrivals(hosts, sizes, random, offered, duration, width)
    jobs = len(start)
    dst = np.repeat(_draw_distinct(random, jobs, readers, count), shards)
    src = (dst + 1 + _draw_distinct(random, jobs * readers, shards, count - 1)) % count
    return replace(
        _table(hosts, 1, random, (src, dst), np.repeat(start, width)),
        size=np.repeat(_distribution(sizes).sample(random, jobs), width),
        group=np.repeat(np.arange(jobs), width),
        groups=[f"job{n}" for n in range(1, jobs + 1)],
    )


def _arrivals(
    hosts: Hosts, sizes: Sizes, random: Generator, offered: float, duration: float, width: int = 1
) -> IntArray:
    """The starts of jobs of `width` flows each, whose sizes add up to about `offered`."""
    if not (_ticks(hosts, duration) > 0 and offered > 0):
        raise InputError("the load and the duration must be above 0")
    expected = offered / _distribution(sizes).mean_drawn
    _check_flow_count(expected)
    jobs = int(random.poisson(expected / width))
    _check_flow_count(jobs * width)
    return np.sort(random.integers(_ticks(hosts, duration), size=jobs))


def _draw_distinct(random: Generator, times: int, each: int, below: int) -> IntArray:
    """`times` runs of `each` different numbers under `below`, end to end."""
    runs = [random.choice(below, size=each, replace=False) for _ in range(times)]
    return np.array(runs, dtype=np.int64).ravel()


def _bursts(
    hosts: Hosts,
    sizes: Sizes,
    burst: Callable[[Generator], _Ends],
    flows_each: int,
    bursts: int,
    interval: float,
    seed: int,
) -> FlowTable:
    if bursts < 1:
        raise InputError("there must be at least 1 burst")
    _check_flow_count(flows_each * bursts)
    _ticks(hosts, interval * bursts)
    random = _random(seed)
    src, dst = np.concatenate([burst(random) for _ in range(bursts)], axis=1)
    start = np.repeat(np.arange(bursts) * _ticks(hosts, interval), flows_each)
    return _table(hosts, sizes, random, (src, dst), start)


def _table(
    hosts: Hosts, sizes: Sizes, random: Generator, ends: _Ends, start: IntArray
) -> FlowTable:
    return FlowTable(
        ids=[f"f{n}" for n in range(1, len(start) + 1)],
        src=ends[0],
        dst=ends[1],
        size=_distribution(sizes).sample(random, len(start)),
        start=start,
        deadline=np.full(len(start), UNSET, dtype=np.int64),
        ports=list(hosts.labels),
        real_units=hosts.real_units,
    )


def _balanced_weights(ingress: FloatArray, egress: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weights whose products, over pairs of different hosts, load each port by its capacity.

    This is Sinkhorn's scaling.
    """
    # A host can send no more than all the others can take, nor take more than they send.
    ingress, egress = (
        np.minimum(ingress, _sum_of_others(egress)),
        np.minimum(egress, _sum_of_others(ingress)),
    )
    receiving = egress
    for _ in range(200):
        sending = ingress / _sum_of_others(receiving)
        receiving = egress / _sum_of_others(sending)
        sending, receiving = sending / sending.sum(), receiving / receiving.sum()
    return sending, receiving


def _sum_of_others(weights: FloatArray) -> FloatArray:
    others: FloatArray = np.maximum(weights.sum() - weights, np.finfo(float).eps)
    return others


def _draw_others(random: Generator, weights: FloatArray, src: IntArray) -> IntArray:
    """For each source, another host, drawn by weight from a circle that starts just past it."""
    ends = np.cumsum(np.tile(weights, 2))
    point = ends[src] + random.random(len(src)) * _sum_of_others(weights)[src]
    drawn = np.clip(np.searchsorted(ends, point, side="right"), src + 1, src + len(weights) - 1)
    others: IntArray = drawn % len(weights)
    return others


def _distribution(sizes: Sizes) -> SizeDistribution:
    return sizes if isinstance(sizes, SizeDistribution) else SizeDistribution.fixed(sizes)


def _random(seed: int) -> Generator:
    if seed < 0:
        raise InputError(f"the seed {seed} must be a whole number from 0")
    return np.random.default_rng(seed)


def _ticks(hosts: Hosts, time: float) -> int:
    ticks = time * NS_PER_S if hosts.real_units else time
    if not 0 <= ticks <= MAX_TOTAL:
        raise InputError("a workload must last from 0 to 10^18 rounds, or 30 years")
    return round(ticks)


def _check_host_count(count: int) -> None:
    if not 2 <= count <= MAX_PORTS:
        raise InputError(f"a workload needs from 2 to {MAX_PORTS:,} hosts, not {count:,}")


def _check_flow_count(count: float) -> None:
    if count > MAX_FLOWS:
        raise InputError(
            f"that makes about {count:,.0f} flows, past the limit of {MAX_FLOWS:,}: "
            "use fewer hosts, larger sizes or a shorter time"
        )
