"""`plan` on a large switch, and on flows of real sizes, beside the online policies."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.offline_quality import planned, simulated, unit_flows
from benchmarks.table import Row, show
from flowround_scheduler.workloads.distributions import load_distribution
from flowround_scheduler.workloads.generators import Hosts, poisson

RATE_BPS = 100_000_000


def large_switch() -> Row:
    instance = unit_flows(ports=150, load=0.9, rounds=50, seed=1)
    value, bound, seconds = planned(instance, "average")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return Row(
        f"150 ports, {len(instance):,} unit flows: average response over the bound",
        f"{value / bound:.4f} in {seconds:.1f} s and {peak_mb:.0f} MB",
        f"max-weight {simulated(instance, 'max-weight') / bound:.3f}",
        "at most 1.05, in 60 s and 2 GB",
        value / bound <= 1.05 and seconds <= 60 and peak_mb <= 2000,
    )


def web_search() -> Row:
    hosts = Hosts.numbered(8, RATE_BPS, real_units=True)
    flows = poisson(hosts, load_distribution("websearch"), load=0.7, duration=15, seed=1)
    instance = flows.to_instance(RATE_BPS, 0.01)
    value, bound, seconds = planned(instance, "average")
    online = {policy: simulated(instance, policy) for policy in ("lp", "srpt")}
    return Row(
        f"8 ports, {len(instance):,} web-search flows: average response in rounds",
        f"{value:.2f} in {seconds:.1f} s, bound {bound:.2f}",
        ", ".join(f"{policy} {average:.2f}" for policy, average in online.items()),
        "below the online policies",
        value < min(online.values()),
    )


def measure() -> list[Row]:
    # A process of its own, so that the peak memory is that of this plan.
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return [pool.submit(large_switch).result(), web_search()]


if __name__ == "__main__":
    show(measure())
