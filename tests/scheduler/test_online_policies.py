import pickle
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings

from flowround_scheduler.checker import check_schedule
from flowround_scheduler.model import OBJECTIVES
from flowround_scheduler.offline.bounds import lower_bound
from flowround_scheduler.online import PlanningPolicy, batch, make_policy, simulate
from flowround_scheduler.online.fair import max_min_shares
from flowround_scheduler.online.registry import SHIPPED
from flowround_scheduler.summary import summarise
from tests.scheduler.backlogs import backlog_of, live_backlogs, paths, room_left
from tests.scheduler.small_instances import (
    brute_force,
    instance_of,
    instances,
    random_instance,
    timetable_instance,
)

EVERY_POLICY = [(name, "average") for name in SHIPPED] + [("lp", aim) for aim in OBJECTIVES[1:]]
WITHIN_CAPACITY = [policy for policy in EVERY_POLICY if policy[0] not in ("batch", "proportional")]
WITHIN_CAPACITY += [("proportional:extra=0", "average")]


def run(instance, name, objective="average", **allowed):
    schedule = simulate(instance, make_policy(name, objective))
    assert check_schedule(instance, schedule, **allowed) == []
    return summarise(instance, schedule)


@pytest.mark.parametrize(("name", "objective"), EVERY_POLICY)
@settings(max_examples=25)
@given(live_backlogs())
def test_a_live_round_keeps_to_limits_and_room_and_wastes_none(name, objective, backlogs):
    policy = make_policy(name, objective)
    for backlog in backlogs:
        amounts = policy.allocate(backlog)
        room = room_left(backlog, amounts)
        assert amounts.dtype == np.int64
        assert policy.allocate(backlog).tolist() == amounts.tolist(), "a round is decided again"
        assert ((amounts >= 0) & (amounts <= backlog.limit)).all()
        assert (room >= 0).all()
        for path, amount, limit in zip(paths(backlog), amounts, backlog.limit, strict=True):
            assert amount == limit or room[path].min() == 0
        if isinstance(policy, PlanningPolicy) and (request := policy.plan_request(backlog)):
            planner, request = pickle.loads(pickle.dumps((policy.planner(), request)))
            policy.adopt(pickle.loads(pickle.dumps(planner(request))))
            assert policy.planned(backlog).any()


@pytest.mark.parametrize(("name", "objective"), EVERY_POLICY)
def test_an_empty_backlog_gets_nothing(name, objective):
    assert make_policy(name, objective).allocate(backlog_of([])).tolist() == []


@settings(max_examples=30)
@given(instances(most_flows=5, in_parts=True))
def test_no_policy_beats_the_optimum_and_the_optimum_does_not_beat_the_bound(instance):
    best = {goal: brute_force(instance, goal, whole=False) for goal in ("average", "max")}
    for goal, optimum in best.items():
        assert lower_bound(instance, goal, whole=False) <= optimum + 1e-9
    for policy in WITHIN_CAPACITY:
        summary = run(instance, *policy)
        assert summary.average_response >= best["average"] - 1e-9
        assert summary.max_response >= best["max"]


def batch_headroom(instance):
    return {"capacity_factor": 2, "extra_capacity": 2 * (2 * int(instance.demand.max()) - 1)}


@settings(max_examples=40)
@given(instances(most_flows=6))
def test_batch_is_within_twice_the_optimum_and_keeps_flows_whole(instance):
    summary = run(instance, "batch", whole=True, **batch_headroom(instance))
    assert summary.max_response <= 2 * brute_force(instance, "max")


@pytest.mark.parametrize("seed", range(6))
def test_batch_keeps_its_promise_under_overload(seed):
    instance = random_instance(seed, 150, ports=4, rounds=20, largest=2, capacity=(2, 4))
    summary = run(instance, "batch", whole=True, **batch_headroom(instance))
    assert summary.max_response <= 2 * lower_bound(instance, "max")


@pytest.mark.parametrize("largest", [1, 9, 10**6])
@pytest.mark.parametrize("seed", range(4))
def test_batch_drains_flows_in_parts_at_twice_the_capacity(seed, largest, monkeypatch):
    monkeypatch.setattr(batch, "MAX_COLUMNS", 0)
    instance = random_instance(seed, 80, 4, rounds=6 * largest, largest=largest, capacity=(1, 3))
    summary = run(instance, "batch", capacity_factor=2)
    assert summary.max_response <= 2 * run(instance, "fifo").max_response


def test_batch_drains_a_very_slow_port_beside_a_very_fast_one():
    instance = instance_of([(0, 0, 10**9, 0), (1, 1, 10**17, 0), (1, 0, 5, 0)], [1, 10**16])
    assert run(instance, "batch").max_response == 10**9 + 5


def test_every_policy_finishes_a_timetable_instance():
    teachers = [((1, 2, 3), (0, 1, 2)), ((1, 3), (0, 1)), ((1, 2), (1, 2))]
    instance = timetable_instance(teachers, classes=3)
    for policy in WITHIN_CAPACITY:
        assert run(instance, *policy).max_response >= 3
    assert run(instance, "batch", whole=True, **batch_headroom(instance)).max_response <= 6


@pytest.mark.parametrize(
    ("name", "responses"),
    [("fifo", [5, 6, 8]), ("srpt", [8, 1, 3]), ("fair", [8, 2, 6])],
)
def test_the_baselines_share_one_port_as_their_names_say(name, responses):
    instance = instance_of([(0, 3, 30, 0), (1, 3, 4, 0), (2, 3, 14, 0)], 6)
    assert run(instance, name).responses.tolist() == responses


def test_fair_takes_turns_where_a_share_is_less_than_a_unit():
    instance = instance_of([(port, 0, 10, 0) for port in range(3)])
    assert run(instance, "fair").responses.tolist() == [28, 29, 30]


@settings(max_examples=25)
@given(live_backlogs())
def test_each_fair_share_is_at_its_limit_or_the_largest_at_a_full_resource(backlogs):
    backlog = backlogs[0]
    share, routes = max_min_shares(backlog), paths(backlog)
    at_resource = [
        share[[resource in path for path in routes]] for resource in range(len(backlog.room))
    ]
    level = [
        shares.max(initial=0) if shares.sum() >= room * (1 - 1e-9) else np.inf
        for shares, room in zip(at_resource, backlog.room, strict=True)
    ]
    for flow, path in enumerate(routes):
        most = min(backlog.limit[flow], *(level[resource] for resource in path))
        assert share[flow] == pytest.approx(most, abs=1e-6)


@pytest.mark.parametrize("name", ["max-card", "min-rtime", "max-weight"])
@pytest.mark.parametrize("seed", range(10))
def test_a_heuristic_picks_a_heaviest_matching(name, seed):
    random = np.random.default_rng(seed)
    src, dst = random.integers(4, size=(2, 8))
    release = np.sort(random.integers(10, size=8))
    flows = np.column_stack([src, dst + 4, [1] * 8])
    backlog = backlog_of(flows, now=10, capacity=[1] * 8, release=release)
    weights = {
        "max-card": np.ones(8),
        "min-rtime": 11 - release,
        "max-weight": (src == src[:, None]).sum(axis=1) + (dst == dst[:, None]).sum(axis=1),
    }[name]
    table = np.zeros((4, 4))
    np.maximum.at(table, (src, dst), weights)
    best = max(table[range(4), partners].sum() for partners in permutations(range(4)))
    assert make_policy(name).allocate(backlog) @ weights == best
