"""Seeded workloads. No flow goes from a host to itself, and flows come in order of start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flowround.units import NS_PER_S
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import FloatArray, IntArray
from flowround_scheduler.workloads.distributions import SizeDistribution
from flowround_scheduler.workloads.table import MAX_FLOWS, MAX_PORTS, MAX_TOTAL, UNSET, FlowTable

MAX_SKEW = 5

Sizes = SizeDistribution | int
_Ends = tuple[IntArray, ...]


@dataclass(frozen=True)
class Hosts:
    """The ends of generated flows, with one capacity for all or one for each.

    With `real_units`, capacities are bit/s, sizes bytes and times seconds. Otherwise capacities
    are demand a round, and times are rounds. `egress` is `ingress` unless it is given.
    """

    labels: Sequence[str]
    ingress: int | Sequence[int] = 1
    egress: int | Sequence[int] | None = None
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
    draw = _Draw(hosts, sizes, seed)
    ingress, egress = draw.capacities()
    sending, receiving = _balanced_weights(ingress, egress)
    receiving = receiving / np.arange(1.0, len(receiving) + 1) ** skew
    if skew:
        # Each host still sends in proportion to its capacity.
        sending = ingress / _sum_of_others(receiving)
    sent, received = sending * _sum_of_others(receiving), receiving * _sum_of_others(sending)
    full_rate = sent.sum() * min((ingress / sent).min(), (egress / received).min())
    start = draw.arrivals(load * full_rate * duration, duration)
    src = draw.random.choice(len(sent), size=len(start), p=sent / sent.sum())
    return draw.table(src, draw.other_hosts(src, receiving), start)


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
    draw, count = _Draw(hosts, sizes, seed), len(hosts.labels)
    fan_in = count - 1 if senders is None else senders
    if not 1 <= fan_in < count:
        raise InputError(f"with {count} hosts, an incast has from 1 to {count - 1} senders")

    def burst() -> _Ends:
        chosen = draw.random.choice(count, size=fan_in + 1, replace=False)
        return np.sort(chosen[1:]), np.full(fan_in, chosen[0])

    return draw.bursts(burst, fan_in, bursts, interval)


def shuffle(
    hosts: Hosts, sizes: Sizes = 1, *, bursts: int = 1, interval: float = 0, seed: int = 1
) -> FlowTable:
    """In each burst, every host sends to every other."""
    draw, count = _Draw(hosts, sizes, seed), len(hosts.labels)
    pairs = count * (count - 1)
    return draw.bursts(lambda: np.nonzero(~np.eye(count, dtype=bool)), pairs, bursts, interval)


def permutation(
    hosts: Hosts, sizes: Sizes = 1, *, bursts: int = 1, interval: float = 0, seed: int = 1
) -> FlowTable:
    """In each burst, every host sends one flow and receives one."""
    draw, src = _Draw(hosts, sizes, seed), np.arange(len(hosts.labels))

    def burst() -> _Ends:
        while ((dst := draw.random.permutation(src)) == src).any():
            pass
        return src, dst

    return draw.bursts(burst, len(src), bursts, interval)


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
    draw, width = _Draw(hosts, sizes, seed), readers * shards
    start = draw.arrivals(load * duration * count * np.min(draw.capacities()), duration, width)
    jobs = len(start)
    dst = np.repeat(draw.distinct(jobs, readers, count), shards)
    src = (dst + 1 + draw.distinct(jobs * readers, shards, count - 1)) % count
    return replace(
        draw.table(src, dst, np.repeat(start, width)),
        size=np.repeat(draw.sizes.sample(draw.random, jobs), width),
        group=np.repeat(np.arange(jobs), width),
        groups=[f"job{n}" for n in range(1, jobs + 1)],
    )


class _Draw:
    """The random choices behind one workload."""

    def __init__(self, hosts: Hosts, sizes: Sizes, seed: int) -> None:
        if seed < 0:
            raise InputError(f"the seed {seed} must be a whole number from 0")
        self._hosts, self.random = hosts, np.random.default_rng(seed)
        self.sizes = sizes if isinstance(sizes, SizeDistribution) else SizeDistribution.fixed(sizes)

    def capacities(self) -> list[FloatArray]:
        """The hosts' ingress and egress capacities, in bytes a second or demand a round."""
        hosts, bits = self._hosts, 8 if self._hosts.real_units else 1
        both = hosts.ingress, hosts.ingress if hosts.egress is None else hosts.egress
        return [np.broadcast_to(rates, len(hosts.labels)) / bits for rates in both]

    def arrivals(self, offered: float, duration: float, width: int = 1) -> IntArray:
        """The starts of jobs of `width` flows each, whose sizes add up to about `offered`."""
        if not (self._ticks(duration) > 0 and offered > 0):
            raise InputError("the load and the duration must be above 0")
        expected = offered / self.sizes.mean_drawn
        _check_flow_count(expected)
        jobs = int(self.random.poisson(expected / width))
        _check_flow_count(jobs * width)
        return np.sort(self.random.integers(self._ticks(duration), size=jobs))

    def distinct(self, times: int, each: int, below: int) -> IntArray:
        """`times` runs of `each` different numbers under `below`, end to end."""
        runs = [self.random.choice(below, size=each, replace=False) for _ in range(times)]
        return np.array(runs, dtype=np.int64).ravel()

    def other_hosts(self, src: IntArray, weights: FloatArray) -> IntArray:
        """For each source, another host, drawn by weight from a circle that starts just past it."""
        ends = np.cumsum(np.tile(weights, 2))
        point = ends[src] + self.random.random(len(src)) * _sum_of_others(weights)[src]
        drawn = np.clip(np.searchsorted(ends, point, side="right"), src + 1, src + len(weights) - 1)
        others: IntArray = drawn % len(weights)
        return others

    def bursts(self, ends: Callable[[], _Ends], each: int, count: int, gap: float) -> FlowTable:
        """`count` bursts of `each` flows, a `gap` apart. `ends` draws the hosts of one burst."""
        if count < 1:
            raise InputError("there must be at least 1 burst")
        _check_flow_count(each * count)
        self._ticks(gap * count)
        src, dst = np.concatenate([ends() for _ in range(count)], axis=1)
        return self.table(src, dst, np.repeat(np.arange(count) * self._ticks(gap), each))

    def table(self, src: IntArray, dst: IntArray, start: IntArray) -> FlowTable:
        ids, ports = [f"f{n}" for n in range(1, len(start) + 1)], list(self._hosts.labels)
        size, deadline = self.sizes.sample(self.random, len(ids)), np.full(len(ids), UNSET)
        return FlowTable(ids, src, dst, size, start, deadline, ports, self._hosts.real_units)

    def _ticks(self, time: float) -> int:
        """A time in nanoseconds or in rounds, as a `FlowTable` holds it."""
        ticks = time * NS_PER_S if self._hosts.real_units else time
        if not 0 <= ticks <= MAX_TOTAL:
            raise InputError("a workload must last from 0 to 10^18 rounds, or 30 years")
        return round(ticks)


def _balanced_weights(ingress: FloatArray, egress: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weights whose products, over pairs of different hosts, load each port by its capacity.

    This is Sinkhorn's scaling.
    """
    # A host can send no more than all the others can take, nor take more than they send.
    receiving = np.minimum(egress, _sum_of_others(ingress))
    ingress, egress = np.minimum(ingress, _sum_of_others(egress)), receiving
    for _ in range(200):
        sending = ingress / _sum_of_others(receiving)
        receiving = egress / _sum_of_others(sending)
        sending, receiving = sending / sending.sum(), receiving / receiving.sum()
    return sending, receiving


def _sum_of_others(weights: FloatArray) -> FloatArray:
    others: FloatArray = np.maximum(weights.sum() - weights, np.finfo(float).eps)
    return others


def _check_host_count(count: int) -> None:
    if not 2 <= count <= MAX_PORTS:
        raise InputError(f"a workload needs from 2 to {MAX_PORTS:,} hosts, not {count:,}")


def _check_flow_count(count: float) -> None:
    if count > MAX_FLOWS:
        raise InputError(
            f"that makes about {count:,.0f} flows, past the limit of {MAX_FLOWS:,}: "
            "use fewer hosts, larger sizes or a shorter time"
        )
