"""How near `plan` comes to its certified bound on unit flows, beside the online heuristics."""

import time
from itertools import product
from statistics import mean

from benchmarks.table import Row, show
from flowround_scheduler import Instance, check_schedule, make_policy, plan, simulate, summarise
from flowround_scheduler.workloads.distributions import load_distribution
from flowround_scheduler.workloads.generators import Hosts, poisson

PORTS = (8, 16, 32)
LOADS = (0.6, 0.8, 1.0, 1.2)
FLOWS = (100, 350, 700)
HEURISTICS = ("max-weight", "max-card", "min-rtime", "fifo")


def unit_flows(ports: int, load: float, rounds: int, seed: int) -> Instance:
    return poisson(Hosts.numbered(ports), load=load, duration=rounds, seed=seed).to_instance(1)


def web_search(
    ports: int, rate_bps: int, seconds: float, round_s: float, seed: int = 1
) -> Instance:
    hosts, sizes = Hosts.numbered(ports, rate_bps, real_units=True), load_distribution("websearch")
    flows = poisson(hosts, sizes, load=0.7, duration=seconds, seed=seed)
    return flows.to_instance(rate_bps, round_s)


def planned(
    instance: Instance, objective: str, time_limit_s: float | None = None
) -> tuple[float, float, float]:
    """The objective's value, its bound, and the seconds taken."""
    start_s = time.perf_counter()
    result = plan(instance, objective, time_limit_s=time_limit_s)
    seconds = time.perf_counter() - start_s
    assert not check_schedule(instance, result.schedule, whole=True)
    summary = summarise(instance, result.schedule)
    values = {"max": summary.max_response, "group": summary.average_group_response}
    return values.get(objective) or summary.average_response, result.lower_bound, seconds


def simulated(instance: Instance, policy: str) -> float:
    return summarise(instance, simulate(instance, make_policy(policy))).average_response


def measure() -> list[Row]:
    instances = [
        unit_flows(ports, load, round(flows / ports / load), seed)
        for seed, (ports, load, flows) in enumerate(product(PORTS, LOADS, FLOWS), start=1)
    ]
    averages = [planned(instance, "average") for instance in instances]
    maxima = [planned(instance, "max") for instance in instances]
    ratios = [value / bound for value, bound, _ in averages]
    gaps = [value - bound for value, bound, _ in maxima]
    seconds = [seconds for _, _, seconds in averages + maxima]
    online = {
        policy: mean(
            simulated(instance, policy) / bound
            for instance, (_, bound, _) in zip(instances, averages, strict=True)
        )
        for policy in HEURISTICS
    }
    return [
        Row(
            f"Average response over the bound, mean of {len(instances)} instances",
            f"{mean(ratios):.4f}",
            ", ".join(f"{policy} {ratio:.2f}" for policy, ratio in online.items()),
            "at most 1.02",
            mean(ratios) <= 1.02,
        ),
        Row(
            "The same, worst instance",
            f"{max(ratios):.4f}",
            "",
            "at most 1.04",
            max(ratios) <= 1.04,
        ),
        Row(
            "Maximum response, rounds above the bound",
            f"at most {max(gaps):g}; at the bound in {gaps.count(0)} of {len(gaps)}",
            "",
            "at most 1",
            max(gaps) <= 1,
        ),
        Row(
            "Time for one plan",
            f"mean {mean(seconds):.1f} s, longest {max(seconds):.1f} s",
            "",
            "",
        ),
    ]


if __name__ == "__main__":
    show(measure())
