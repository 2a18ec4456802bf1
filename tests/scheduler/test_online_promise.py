from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from flowround_scheduler.errors import InputError
from flowround_scheduler.online import make_policy, policy_names, simulate, twins
from flowround_scheduler.online.estimates import MAX_SERVICES, RECENT_FLOWS, SizeHistory
from flowround_scheduler.online.promise import Promise
from flowround_scheduler.summary import summarise
from tests.scheduler.backlogs import CAPACITY, backlog_of, live_backlogs, paths
from tests.scheduler.fluid import (
    Flow,
    Scheduler,
    as_they_came,
    fair_sharing,
    longest_lag,
    run,
    times,
)
from tests.scheduler.small_instances import instance_of

LIVE = {"heeds": 0.9, "late_s": 0.1}


def arrivals(seed, kind):
    """Six ports at load 0.8 for 20 s."""
    random, flows, work = np.random.default_rng(seed), [], 6 * 0.8 * 20
    while sum(flow.size for flow in flows) < work:
        start, (dst, *others) = random.uniform(0, 20), random.permutation(6).tolist()
        if kind == "jobs":
            flows += [Flow(src, dst, 0.5, start, job=len(flows)) for src in others[:4]]
            continue
        flow = Flow(others[0], dst, 1 if kind == "equal" else 10 ** random.uniform(-2, 0.6), start)
        if kind == "uneven":
            flow.weight, flow.demand = random.choice([0.2, 1, 5]), random.choice([0.3, 1, 1])
        flow.has_size = kind != "unsized" or random.random() < 0.7
        flows.append(flow)
    return flows


def broken(flows, fair):
    """How many flows or jobs did not get what they were promised."""
    lags = [longest_lag(*pair) for pair in zip(flows, fair, strict=True) if not pair[0].has_size]
    return (times(flows) > 1.25 * times(fair) + 1).sum() + sum(lag > 2 for lag in lags)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_promise_holds_on_a_busy_switch_and_costs_little(seed):
    broken_without = 0
    for kind in "mixed", "equal", "jobs", "uneven", "unsized":
        flows = arrivals(seed, kind)
        fair, promised = run(flows, fair_sharing), run(flows, Scheduler("srpt"))
        assert broken(promised, fair) == 0, kind
        bare = run(flows, Scheduler("srpt", promise=False))
        broken_without += broken(bare, fair)
        # Without the promise, the flows of unknown size give way to all the others.
        if kind != "unsized":
            assert times(promised).mean() - times(bare).mean() < 0.06 * times(fair).mean(), kind
    assert broken_without > 5


@pytest.mark.parametrize("sender", [{}, LIVE])
@pytest.mark.parametrize("has_size", [True, False])
@pytest.mark.parametrize(
    "loops", [[(1, 3, 0.4), (2, 3, 0.4)], [(0, 1, 0.3), (2, 3, 0.4)], [(1, 3, 0.02), (2, 3, 0.3)]]
)
def test_senders_that_never_pause_starve_nobody(loops, has_size, sender):
    flows = [Flow(*loop, again_until=12) for loop in loops]
    flows.append(Flow(0, 3, 2.5, start=0.5, has_size=has_size))
    promised = run(flows, Scheduler(**sender))
    assert broken(promised, run(as_they_came(promised), fair_sharing)) == 0
    # Under fair sharing those senders would have begun fewer flows, so this is the harder test.
    large = [[f for f in all_ if f.size == 2.5] for all_ in (promised, run(flows, fair_sharing))]
    assert broken(*large) == 0


@pytest.mark.parametrize(
    "habit", [{"pauses": (0, 0.15)}, {"pauses": (0.18,)}, {"other_size": 0.02}]
)
def test_senders_that_pause_briefly_or_vary_their_sizes_count_as_one_flow_each(habit):
    loops = [Flow(1, 3, 0.2, start, again_until=15, **habit) for start in (0, 0.01)]
    flows = run([*loops, Flow(0, 3, 2.5, start=2)], Scheduler("srpt"))
    (large,) = [flow for flow in flows if flow.size == 2.5]
    assert large.end - large.start < 1.25 * 3 * large.size + 1


def test_flows_that_follow_each_other_by_chance_are_seldom_taken_for_a_loop():
    scheduler, in_loop = Scheduler("srpt"), {}

    def rates_of(waiting, now):
        rates = scheduler(waiting, now)
        known = scheduler.promise._account.twins
        in_loop.update(zip(known.key.tolist(), known.streak >= twins.LOOP_STREAK, strict=True))
        return rates

    random, sizes = np.random.default_rng(1), 10 ** np.linspace(-2.5, 0, 600)
    ends = [random.permutation(6)[:2].tolist() for _ in sizes]
    run([Flow(*e, s, random.uniform(0, 21)) for e, s in zip(ends, sizes, strict=True)], rates_of)
    assert np.mean([*in_loop.values()]) < 0.015


@pytest.mark.parametrize("policy", ["lp", "srpt"])
def test_equal_flows_still_go_one_after_another(policy):
    scheduler = Scheduler(policy)
    flows = run([Flow(port, 15, 2, port / 1000) for port in range(10)], scheduler)
    assert [flow.end for flow in flows] == pytest.approx(range(2, 21, 2))
    assert scheduler.floors_given == 0


def test_overlapping_jobs_still_go_one_after_another():
    flows = [Flow(job + n, 15, 0.5, job / 10, job) for job in range(4) for n in range(4)]
    assert times(run(flows, Scheduler())) == pytest.approx([2, 3.9, 5.8, 7.7])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(live_backlogs())
def test_floors_and_fair_rates_fit_every_capacity_and_demand(backlogs):
    promise = Promise(0.01)
    for backlog in backlogs:
        has_size = backlog.key % 3 > 0
        floors = promise.review(backlog, has_size)
        is_cut = has_size & (backlog.limit >= backlog.remaining)
        for rates in floors.floor, floors.fair:
            assert ((rates >= 0) & (is_cut | (rates <= backlog.limit * 1.000001))).all()
            room = backlog.capacity * 1.000001
            for path, rate in zip(paths(backlog), rates, strict=True):
                room[path] -= rate
            assert room.min() >= 0


def test_fair_rates_follow_weights_and_demands_as_the_fabric_grows():
    promise, sized = Promise(0.01), np.ones(3, dtype=bool)
    promise.review(backlog_of([]), sized[:0])
    flows = [(port, 9, 10**9) for port in range(3)]
    backlog = backlog_of(
        flows, now=5, capacity=[900] * 11, limit=[100, 900, 900], links=[[-1], [10], [-1]]
    )
    floors = promise.review(replace(backlog, weight=np.array([1, 1, 3.0])), sized)
    assert floors.fair.tolist() == pytest.approx([100, 200, 600])


def test_flows_that_pass_between_reviews_take_their_share():
    def first_floor(with_passed):
        promise = Promise(0.01)
        for now in range(0, 1000, 5):
            backlog = backlog_of([(0, 4, 200 * CAPACITY)], now=now, release=[0])
            passed = backlog_of([(1, 4, 5 * CAPACITY)], now=now - 5) if with_passed else None
            if promise.review(backlog, np.array([True]), passed).floor.any():
                return now
        return 1000

    # The flow is alone in the one fair world, and has half of the port in the other.
    assert 1000 > first_floor(True) > 1.5 * first_floor(False)


def test_ghosts_do_not_pile_up_in_overload(monkeypatch):
    monkeypatch.setattr(twins, "MAX_GHOSTS", 50)
    promise = Promise(0.01)
    for step in range(20):
        flows = [(10 * step + port, 200, 10**9) for port in range(10)]
        keys, capacity = range(10 * step, 10 * step + 10), [CAPACITY] * 201
        backlog = backlog_of(flows, now=5 * step, key=keys, capacity=capacity)
        promise.review(backlog, np.ones(10, dtype=bool))
    assert len(promise._account.twins) == 10 + 50


def starved():
    stream = [(1, 0, 20 * CAPACITY, start) for start in range(0, 1500, 20)]
    return replace(instance_of([(0, 0, 60 * CAPACITY, 0), *stream], CAPACITY), round_s=0.01)


def responses(instance, policy, **options):
    return summarise(
        instance, simulate(instance, make_policy(policy, "group"), **options)
    ).responses


@pytest.mark.parametrize("policy", policy_names())
def test_the_simulator_keeps_the_promise_under_any_policy(policy):
    promised = 1.25 * responses(starved(), "fair") + 100
    assert (responses(starved(), policy, promise=True) <= promised).all()


@pytest.mark.parametrize("hide_sizes", [False, True])
def test_lp_alone_starves_a_long_flow_and_the_promise_saves_it(hide_sizes):
    promised = 1.25 * responses(starved(), "fair")[0] + 100
    assert responses(starved(), "lp")[0] > promised
    assert responses(starved(), "lp", promise=True, hide_sizes=hide_sizes)[0] <= promised


def test_a_flow_whose_estimate_keeps_changing_is_kept_up_with_its_share():
    def first_floor(growth):
        promise = Promise(0.01)
        for review in range(40):
            size = 1000 * CAPACITY * growth ** min(review, 4)
            backlog = backlog_of([(0, 4, size)], now=5 * review, release=[0], key=[0])
            if promise.review(backlog, np.array([True])).floor.any():
                return backlog.round
        return 200

    assert first_floor(2) < 80 < first_floor(1)


def test_the_promise_needs_real_units():
    with pytest.raises(InputError, match="in seconds"):
        responses(instance_of([(0, 0, 1, 0)]), "lp", promise=True)


@pytest.mark.parametrize("policy", ["lp", "srpt"])
def test_hidden_sizes_go_in_order_of_arrival_until_there_is_a_history(policy):
    instance = instance_of([(0, 0, 30, 0), (1, 0, 10, 1), (2, 1, 30, 50), (3, 1, 10, 65)])
    # By round 65 the third flow has outgrown the shorter size, and counts as having 15 left.
    assert responses(instance, policy, hide_sizes=True).tolist() == [30, 39, 30, 25]


def gittins_rank(sizes, written):
    larger = np.array([size for size in sizes if size > written])
    ranks = [(np.minimum(larger, stop) - written).sum() / (larger <= stop).sum() for stop in larger]
    return round(min(ranks)) if ranks else None


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_is_the_gittins_rank_of_the_recent_sizes(seed):
    random, history = np.random.default_rng(seed), SizeHistory()
    sizes = (10 ** random.uniform(2, 7, 300)).astype(int)
    sizes = random.choice(sizes[: [3, 20, 300][seed % 3]], 300).tolist()
    for size in sizes:
        history.record("web", size)
    for written in [0, *sizes[:20], *random.integers(10**7, size=20).tolist(), 10**7]:
        assert history.left("web", written) == gittins_rank(sizes[-RECENT_FLOWS:], written)


def test_equal_sizes_give_what_is_left_and_old_services_are_forgotten():
    history = SizeHistory()
    for _ in range(100):
        history.record("shards", 5000)
    assert [history.left("shards", written) for written in (0, 1234, 5000)] == [5000, 3766, None]
    history.record("shards", 9000)
    assert history.left("shards", 5000) == 4000
    for service in range(MAX_SERVICES):
        history.record(service, 1)
    assert history.left("shards", 0) is None
