"""The demo's workloads on a fabric's hosts: six by name, or the user's flow file."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

from flowround.units import format_duration
from flowround_controller.fabric.hosts import hosts_of, place_flows
from flowround_controller.fabric.model import Fabric
from flowround_lab.layout import Layout
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, suggestion
from flowround_scheduler.workloads import Flow, FlowTable, generators, load_distribution, read_flows

DEFAULT_LOAD = 0.6
POISSON_WORKLOADS = ("websearch", "hadoop")
WORKLOADS = (*POISSON_WORKLOADS, "incast", "shuffle", "jobs", "restores")
INCAST_SENDERS = 7
MOST_HOSTS_A_STAGE = 8
# The mean flow of the largest job is this many times that of the smallest.
JOB_SIZE_RANGE = 30
MOST_FLOWS_A_HOST = 50_000
LONGEST_RUN_S = 3600
RESTORES_LOAD, SHARDS_A_READER = 0.75, 4


@dataclass(frozen=True)
class Scale:
    """How large and how long a workload is, so that a short run holds over a thousand flows.

    A shard of `restores` takes `shard_s` alone on the slowest wire. Real ones take seconds, and at
    a quarter of this length TCP's slow start would be a large part of each.
    """

    websearch: float
    burst_flow_bytes: int
    duration_s: float
    shard_s: float = 0.2


# A fabric takes the first scale whose key, in bit/s, its slowest wire reaches.
SCALES = {
    500_000_000: Scale(websearch=1.0, burst_flow_bytes=10_000_000, duration_s=8.0, shard_s=0.16),
    200_000_000: Scale(websearch=0.5, burst_flow_bytes=2_500_000, duration_s=13.0),
    0: Scale(websearch=0.1, burst_flow_bytes=500_000, duration_s=20.0),
}


def make_flows(
    layout: Layout,
    workload: str,
    *,
    load: float | None = None,
    duration_s: float | None = None,
    seed: int = 1,
    shard_s: float | None = None,
    read: Callable[[str], FlowTable] = read_flows,
) -> list[Flow]:
    """Flows between the lab's hosts, in bytes and seconds. A flow file sets its own pace."""
    scale = next(scale for least_bps, scale in SCALES.items() if layout.slowest_bps >= least_bps)
    if load is None:
        load = RESTORES_LOAD if workload == "restores" else DEFAULT_LOAD
    duration_s = scale.duration_s if duration_s is None else duration_s
    if not (0 < load <= 10 and 0 < duration_s <= LONGEST_RUN_S):
        raise InputError(
            "the load must be above 0 and at most 10, such as 0.6, and the duration above 0 and "
            "at most 1h"
        )
    load /= relative_uplink_load(layout.fabric)
    fabric = layout.named_fabric
    hosts = hosts_of(fabric)
    others = len(hosts.labels) - 1
    if workload in POISSON_WORKLOADS:
        sizes = load_distribution(workload, scale.websearch if workload == "websearch" else 1.0)
        flows = list(generators.poisson(hosts, sizes, load=load, duration=duration_s, seed=seed))
    elif workload in ("incast", "shuffle"):
        incast = partial(generators.incast, senders=min(INCAST_SENDERS, others))
        pattern = incast if workload == "incast" else generators.shuffle
        generate = partial(pattern, hosts, scale.burst_flow_bytes, seed=seed)
        # Bursts are so far apart that a burst's busiest port is in use for `load` of the time.
        interval_s = busiest_port_s(fabric, generate()) / load
        flows = list(generate(bursts=max(1, int(duration_s / interval_s)), interval=interval_s))
    elif workload == "jobs":
        flows = overlapping_shuffles(fabric, scale.burst_flow_bytes, load, duration_s, seed)
    elif workload == "restores":
        shard_bytes = max(1, round((shard_s or scale.shard_s) * layout.slowest_bps / 8))
        restores = partial(generators.restores, load=load, duration=duration_s, seed=seed)
        flows = list(restores(hosts, shard_bytes, shards=min(SHARDS_A_READER, others)))
    else:
        flows = list(from_file(fabric, workload, read))
    check_playable(fabric, flows, workload)
    return flows


def relative_uplink_load(fabric: Fabric) -> float:
    """The load of the busiest server's uplink under even traffic, relative to that of the hosts.

    Under a switch without OpenFlow the uplinks fill up first, so `load` refers to them.
    """
    ordinary = {switch.name for switch in fabric.switches if not switch.openflow}
    hosts, relative_load = fabric.host_ports, 1.0
    for uplink in fabric.ports:
        if uplink.peer and uplink.peer.switch in ordinary:
            behind = [port for port in hosts if port.ref.switch == uplink.ref.switch]
            leaving = (len(hosts) - len(behind)) / max(1, len(hosts) - 1)
            sent_bps = leaving * sum(port.capacity.ingress_bps for port in behind)
            relative_load = max(relative_load, sent_bps / uplink.capacity.egress_bps)
    return relative_load


def overlapping_shuffles(
    fabric: Fabric, largest_mean_bytes: int, load: float, duration_s: float, seed: int
) -> list[Flow]:
    """Jobs that arrive at random. In each, some hosts each send to some hosts, as one group.

    Jobs differ in width and in size, and a job's flows are skewed, as real partitions are.
    """
    draw = random.Random(seed)
    hosts = [port.label for port in fabric.host_ports]
    if len(hosts) < 2:
        raise InputError("a shuffle needs two hosts or more")
    left_bytes = load * duration_s * sum(p.capacity.ingress_bps for p in fabric.host_ports) / 8
    widths = (2, min(len(hosts), MOST_HOSTS_A_STAGE))
    flows: list[Flow] = []
    jobs = 0
    while left_bytes > 0 and len(flows) <= MOST_FLOWS_A_HOST * len(hosts):
        jobs += 1
        group, start = f"job{jobs}", draw.uniform(0, duration_s)
        mappers, reducers = (draw.sample(hosts, draw.randint(*widths)) for _ in range(2))
        mean_bytes = largest_mean_bytes / JOB_SIZE_RANGE ** draw.random()
        for src, dst in product(mappers, reducers):
            if src != dst:
                size = 1 + int(draw.expovariate(1 / mean_bytes))
                flows.append(Flow(f"{group}-{src}-{dst}", src, dst, size, start, group=group))
                left_bytes -= size
    return sorted(flows, key=lambda flow: flow.start)


def busiest_port_s(fabric: Fabric, flows: Iterable[Flow]) -> float:
    capacity = {port.label: port.capacity for port in fabric.host_ports}
    busy_s = defaultdict[tuple[str, str], float](float)
    for flow in flows:
        busy_s[flow.src, "ingress"] += 8 * flow.size / capacity[flow.src].ingress_bps
        busy_s[flow.dst, "egress"] += 8 * flow.size / capacity[flow.dst].egress_bps
    return max(busy_s.values())


def from_file(fabric: Fabric, name: str, read: Callable[[str], FlowTable]) -> Iterator[Flow]:
    """The file's flows, with the clock set to 0 at the first start."""
    if name != "-" and not Path(name).exists():
        raise InputError(f"{name} is neither a file nor a workload: {suggestion(name, WORKLOADS)}")
    table = read(name)
    if not table.real_units:
        raise InputError(
            f"{name} gives `demand` and rounds, and the lab sends real bytes: use the columns "
            "`size` and `start`, with values such as 1.5MB and 20ms"
        )
    try:
        flows = list(place_flows(table, fabric))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    zero_s = min(flow.start for flow in flows)
    for flow in flows:
        deadline = None if flow.deadline is None else flow.deadline - zero_s
        yield replace(flow, start=flow.start - zero_s, deadline=deadline)


def check_playable(fabric: Fabric, flows: list[Flow], workload: str) -> None:
    if not flows:
        raise InputError(f"no flow of {workload} arrives so soon: raise the duration or the load")
    if looped := next((flow for flow in flows if flow.src == flow.dst), None):
        raise InputError(
            f"{workload}: flow {quoted(looped.id)} goes from {quoted(looped.src)} to itself, and "
            "would never reach a switch: remove it"
        )
    [(busiest, count)] = Counter(flow.src for flow in flows).most_common(1)
    if count > MOST_FLOWS_A_HOST:
        raise InputError(
            f"{workload}: {quoted(busiest)} sends {count:,} flows, and a lab host sends at most "
            f"{MOST_FLOWS_A_HOST:,}: use fewer"
        )
    length_s = max(busiest_port_s(fabric, flows), max(flow.start for flow in flows))
    if length_s > LONGEST_RUN_S:
        raise InputError(
            f"{workload} would take {format_duration(length_s)} or more, and a run in the lab "
            "lasts at most 1h: use fewer, smaller or closer flows, or `flowround simulate`"
        )
