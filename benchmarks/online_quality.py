"""`lp` beside the other online policies, on the same flows.

Nothing here is timed and every run is seeded, so the rows are worked out on all the cores at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from statistics import mean

import numpy as np

from benchmarks.table import Row, show
from flowround_scheduler.checker import check_schedule
from flowround_scheduler.model import Instance
from flowround_scheduler.offline.practical.time_windows import usable_cores
from flowround_scheduler.online import Policy, make_policy, simulate
from flowround_scheduler.summary import Summary, beside_fair, summarise
from flowround_scheduler.workloads import Hosts, load_distribution, poisson, restores
from flowround_tools.executors import local_cores

RATE_BPS = 20_000_000
ROUND_S = 0.01
SEEDS = (1, 2, 3)
WEB_SEARCH_CASES = list(product((8, 16), (0.7, 0.85)))
UNIT_CASES = list(product((8, 16, 32), (0.6, 0.8, 1.0, 1.2), SEEDS))
PROMISE_CASES = [
    *product(("web-search sizes", "flows of 5 MB", "restores"), (0.6, 0.8)),
    ("web-search sizes", 0.6, True),
    ("flows of 5 MB", 0.6, True),
]
MORE_SEEDS = (1, 2, 3, 4, 5, 6)
WITHIN_CAPACITY = ("max-weight", "max-card", "min-rtime", "srpt", "fifo", "fair")
RIVALS = (*WITHIN_CAPACITY, "edf", "sized", "aged", "sebf", "sincronia", "proportional:extra=0")


def web_search(ports: int, load: float, seed: int, duration_s: float) -> Instance:
    """The published sizes divided by 10, as in the demo."""
    hosts = Hosts.numbered(ports, RATE_BPS, real_units=True)
    sizes = load_distribution("websearch", 0.1)
    flows = poisson(hosts, sizes, load=load, duration=duration_s, seed=seed)
    return flows.to_instance(RATE_BPS, ROUND_S)


def gigabit(
    sizes: str, ports: int, load: float, seed: int, duration_s: float, round_s: float = ROUND_S
) -> Instance:
    hosts = Hosts.numbered(ports, 10**9, real_units=True)
    flows = poisson(hosts, load_distribution(sizes), load=load, duration=duration_s, seed=seed)
    return flows.to_instance(10**9, round_s)


def unit_flows(ports: int, load: float, seed: int) -> Instance:
    """About 600 flows."""
    rounds = round(600 / ports / load)
    return poisson(Hosts.numbered(ports), load=load, duration=rounds, seed=seed).to_instance(1)


def with_deadlines(instance: Instance, seed: int) -> Instance:
    """Each flow is allowed 1 to 8 times the rounds that it needs alone."""
    alone = np.ceil(instance.demand / instance.ingress[instance.src])
    allowed = np.ceil(alone * np.random.default_rng([seed, 1]).uniform(1, 8, len(instance)))
    return replace(instance, deadline=instance.release + allowed.astype(np.int64) - 1)


def result(instance: Instance, policy: Policy, plan_delay: int = 0) -> Summary:
    schedule = simulate(instance, policy, plan_delay=plan_delay)
    assert not check_schedule(instance, schedule)
    return summarise(instance, schedule)


def averages(instances: Sequence[Instance], name: str, plan_delay: int = 0) -> list[float]:
    return [result(flows, make_policy(name), plan_delay).value_of("average") for flows in instances]


def ratio_row(
    work: str, ours: list[float], peer: str, theirs: list[float], most: float | None
) -> Row:
    ratio = mean(ours) / mean(theirs)
    each = [one / other for one, other in zip(ours, theirs, strict=True)]
    figure = f"{mean(ours):.2f}, or {ratio:.3f} times (runs: {min(each):.3f} to {max(each):.3f})"
    if most is None:
        return Row(work, figure, f"{peer} {mean(theirs):.2f}", "")
    return Row(work, figure, f"{peer} {mean(theirs):.2f}", f"at most {most}", ratio <= most)


def web_search_row(ports: int, load: float) -> Row:
    instances = [web_search(ports, load, seed, duration_s=30) for seed in SEEDS]
    work = f"Mean response, web-search sizes, {ports} ports at load {load}"
    return ratio_row(work, averages(instances, "lp"), "srpt", averages(instances, "srpt"), 0.97)


def late_plans_row() -> Row:
    instances = [web_search(8, 0.7, seed, duration_s=30) for seed in SEEDS]
    work = "Mean response, 8 ports at load 0.7, with each plan a round late as on a switch"
    ours = averages(instances, "lp", plan_delay=1)
    return ratio_row(work, ours, "srpt", averages(instances, "srpt"), 1)


def unit_row() -> Row:
    instances = short_runs("unit flows")
    peers = {name: averages(instances, name) for name in WITHIN_CAPACITY}
    best = min(peers, key=lambda name: mean(peers[name]))
    work = "Mean response, unit flows, 8 to 32 ports at loads 0.6 to 1.2"
    return ratio_row(work, averages(instances, "lp"), f"the best, {best},", peers[best], 1.01)


def short_runs(kind: str) -> list[Instance]:
    if kind == "unit flows":
        return [unit_flows(*case) for case in UNIT_CASES]
    if kind == "web-search sizes":
        cases = product(WEB_SEARCH_CASES, SEEDS)
        return [web_search(ports, load, seed, duration_s=4) for (ports, load), seed in cases]
    return [gigabit("32MB", 8, 0.8, seed, 20) for seed in SEEDS]


def maximum_row(kind: str) -> Row:
    ours, theirs = (
        [float(result(flows, make_policy(name)).max_response) for flows in short_runs(kind)]
        for name in ("lp:max", "min-rtime")
    )
    return ratio_row(f"Maximum response, {kind}", ours, "min-rtime", theirs, 1)


def deadline_row(kind: str) -> Row:
    dated = [with_deadlines(flows, seed) for seed, flows in enumerate(short_runs(kind))]
    missed = {
        name: sum(len(result(flows, make_policy(name)).missed_deadlines) for flows in dated)
        for name in ("lp:deadline", "lp", *RIVALS)
    }
    ours, by_average = missed.pop("lp:deadline"), missed.pop("lp")
    best = min(missed, key=missed.__getitem__)
    return Row(
        f"Deadlines missed of {sum(map(len, dated)):,}, {kind}",
        f"{ours:,}",
        f"the objective average {by_average:,}; the best rival, {best}, {missed[best]:,}; "
        f"srpt {missed['srpt']:,}; edf {missed['edf']:,}",
        "fewer than all",
        ours < min(by_average, missed[best]),
    )


def slowdown_rows() -> list[Row]:
    instances = [gigabit("websearch", 8, 0.8, seed, 10, round_s=0.001) for seed in MORE_SEEDS]
    means, slowdowns = {}, {}
    for name in ("lp", "srpt", "sincronia"):
        runs = [result(flows, make_policy(name)) for flows in instances]
        means[name] = [run.average_response for run in runs]
        slowdowns[name] = [run.average_slowdown for run in runs]
    work = "web-search sizes at a gigabit, 8 ports at load 0.8"
    return [
        ratio_row(f"Mean response, {work}", means["lp"], "srpt", means["srpt"], 0.99),
        ratio_row("The same", means["lp"], "sincronia", means["sincronia"], None),
        ratio_row(f"Mean slowdown, {work}", slowdowns["lp"], "srpt", slowdowns["srpt"], 1.01),
        ratio_row("The same", slowdowns["lp"], "sincronia", slowdowns["sincronia"], 1),
    ]


def equal_flows_rows() -> list[Row]:
    """The paper's own case: sizes say nothing, so only a good matching helps."""
    instances = [gigabit("32MB", 16, 0.9, seed, 20) for seed in SEEDS]
    ours, work = averages(instances, "lp"), "Mean response, flows of 32 MB, 16 ports at load 0.9"
    return [
        ratio_row(work, ours, peer, averages(instances, peer), most)
        for peer, most in (("srpt", 0.85), ("sized", 0.6), ("sincronia", 1), ("max-weight", None))
    ]


def weighted_row(weights: list[float]) -> Row:
    instances = []
    for seed in SEEDS:
        flows = web_search(8, 0.85, seed, duration_s=30)
        drawn = np.random.default_rng([seed, 2]).choice(weights, len(flows))
        instances.append(replace(flows, weight=drawn))
    work = f"Weighted mean, web-search sizes, 8 ports at load 0.85, weights {weights}"
    return ratio_row(work, averages(instances, "lp"), "srpt", averages(instances, "srpt"), 1.02)


def promise_row(kind: str, load: float, hide_sizes: bool = False) -> Row:
    """What the promise costs `lp`, on ports so slow that flows last seconds and it has work."""
    hosts, duration_s = Hosts.numbered(8, 100_000_000, real_units=True), 30
    pattern = restores if kind == "restores" else poisson
    sizes = load_distribution("websearch") if kind == "web-search sizes" else 5_000_000
    means, late, count = np.zeros(3), np.zeros(2, dtype=int), 0
    for seed in SEEDS:
        flows = pattern(hosts, sizes, load=load, duration=duration_s, seed=seed)
        instance = flows.to_instance(100_000_000, ROUND_S)
        fair = result(instance, make_policy("fair"))
        runs = [
            summarise(
                instance,
                simulate(instance, make_policy("lp", "group"), promise=on, hide_sizes=hide_sizes),
            )
            for on in (False, True)
        ]
        means += [run.value_of("group") for run in (*runs, fair)]
        late += [int(beside_fair(instance, run, fair)["past_promise"]) for run in runs]
        count += len(instance.groups) or len(instance)
    bare, promised = means[:2] / means[2]
    return Row(
        f"The promise, {kind}{', hidden' * hide_sizes}, 8 ports of 100 Mbit/s at load {load}",
        f"{promised:.3f} of fair's mean, {late[1]} of {count:,} late",
        f"without it {bare:.3f}, {late[0]} late",
        "" if hide_sizes else "none late, at most 0.06 more",
        None if hide_sizes else bool(late[1] == 0 and promised <= bare + 0.06),
    )


def measure() -> list[Row]:
    kinds = ("unit flows", "web-search sizes")
    with local_cores(usable_cores()) as cores:
        parts = [
            *(cores.submit(web_search_row, *case) for case in WEB_SEARCH_CASES),
            *map(cores.submit, (late_plans_row, slowdown_rows, equal_flows_rows, unit_row)),
            *(cores.submit(weighted_row, weights) for weights in ([1.0, 4.0], [0.1, 1.0, 10.0])),
            *(cores.submit(deadline_row, kind) for kind in ("32 MB at load 0.8", *kinds)),
            *(cores.submit(maximum_row, kind) for kind in kinds),
            *(cores.submit(promise_row, *case) for case in PROMISE_CASES),
        ]
        done = [part.result() for part in parts]
    return [row for rows in done for row in ([rows] if isinstance(rows, Row) else rows)]


if __name__ == "__main__":
    show(measure())
