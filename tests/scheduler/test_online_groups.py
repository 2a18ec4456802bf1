from dataclasses import astuple, replace
from itertools import permutations, product

import numpy as np
import pytest

from flowround_scheduler.checker import check_schedule
from flowround_scheduler.online import make_policy, simulate
from flowround_scheduler.online.lp.groups import best_order, relaxed_ends
from flowround_scheduler.summary import summarise
from tests.scheduler.backlogs import CAPACITY, backlog_of, plan_for
from tests.scheduler.small_instances import instance_of, random_instance

BOTH = pytest.mark.parametrize("name", ["sebf", "lp"])
# The group with the smallest bottleneck stands in the way of all three others.
WIDE = [(port, port, 9, 0) for port in range(3)]
NARROW = [(port, port, 10, 0) for port in range(3)]


def grouped(instance, group):
    return replace(instance, group=np.array(group), groups=[f"g{n}" for n in range(max(group) + 1)])


def run(instance, name, plan_delay=0):
    schedule = simulate(instance, make_policy(name, "group"), plan_delay=plan_delay)
    assert check_schedule(instance, schedule) == []
    return summarise(instance, schedule)


def runs_of(instance, policy):
    return np.column_stack(astuple(simulate(instance, policy))).tolist()


def test_a_group_runs_from_its_first_release_to_its_last_end():
    instance = grouped(instance_of([(0, 0, 2, 3), (1, 1, 4, 10), (2, 2, 2, 5)]), [0, 0, 1])
    summary = run(instance, "fifo")
    assert summary.group_responses.tolist() == [11, 2]
    assert summary.average_group_response == 6.5
    assert run(replace(instance, group=None), "fifo").average_group_response is None


@BOTH
def test_a_small_group_goes_before_a_large_group_of_smaller_flows(name):
    flows = [(port, 0, 4, 0) for port in range(5)] + [(5, 0, 6, 0)]
    instance = grouped(instance_of(flows), [0] * 5 + [1])
    assert run(instance, name).group_responses.tolist() == [26, 6]
    assert run(instance, "srpt").group_responses.tolist() == [20, 26]


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_a_shuffle_ends_close_to_its_bottleneck(name, seed):
    size = np.random.default_rng(seed).integers(50, 400, size=(6, 6))
    flows = [(src, dst, size[src, dst], 0) for src, dst in product(range(6), repeat=2)]
    bottleneck = max(size.sum(axis=0).max(), size.sum(axis=1).max())
    assert run(grouped(instance_of(flows), [0] * 36), name).max_response <= 1.05 * bottleneck


def test_the_lp_sees_that_a_wide_group_delays_many():
    instance = grouped(instance_of(WIDE + NARROW), [0, 0, 0, 1, 2, 3])
    assert run(instance, "sebf").group_responses.tolist() == [9, 19, 19, 19]
    assert run(instance, "lp").group_responses.tolist() == [19, 10, 10, 10]
    assert run(instance, "lp", plan_delay=2).group_responses.tolist() == [19, 12, 12, 12]


@pytest.mark.parametrize("seed", range(12))
def test_the_order_is_near_the_best_and_the_lp_is_below_it(seed):
    random = np.random.default_rng(seed)
    work = random.exponential(size=(6, 9)) * (random.random((6, 9)) < 0.5) + np.eye(6, 9)

    weight = random.choice([0.2, 1, 5], 6) if seed % 2 else np.ones(6)

    def total(order):
        rows = work[list(order)]
        return (rows.cumsum(axis=0) * (rows > 0)).max(axis=1) @ weight[list(order)]

    best = min(map(total, permutations(range(6))))
    assert relaxed_ends(work, weight) @ weight <= best + 1e-6
    assert total(best_order(work, weight)) <= 1.02 * best


def test_a_group_declared_flow_by_flow_is_planned_again_as_it_grows():
    flows = [(src, 4, size * CAPACITY) for src, size in enumerate([9, 3, 3, 5])]
    policy = make_policy("lp", "group")
    alone = backlog_of(flows[:2], group=[70, 70])
    assert policy.plan_request(alone) is None
    assert not policy.planned(alone).any()

    three = backlog_of(flows[:3], group=[70, 3, 3])
    assert plan_for(policy, three).allocate(three).tolist() == [0, CAPACITY, 0]
    assert policy.plan_request(three) is None

    four = backlog_of(flows, group=[70, 3, 3, 3])
    assert policy.planned(four).tolist() == [True, True, True, False]
    assert plan_for(policy, four).allocate(four).tolist() == [CAPACITY, 0, 0, 0]


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_skipping_steady_rounds_changes_nothing(name, seed):
    flows = random_instance(seed, 18, 3, 150, largest=600, capacity=(7, 14))
    instance = grouped(flows, [flow % 5 for flow in range(18)])
    round_by_round = make_policy(name, "group")
    round_by_round.steady_rounds = lambda backlog, amounts: 1
    assert runs_of(instance, make_policy(name, "group")) == runs_of(instance, round_by_round)


@pytest.mark.parametrize("group", [None, range(40)])
def test_without_jobs_the_objective_is_the_average(group):
    instance, random = random_instance(1, 40, 4, 30, largest=20), np.random.default_rng(1)
    deadline = np.where(random.random(40) < 0.3, instance.release + 30, instance.deadline)
    instance = replace(instance, weight=random.choice([0.2, 1, 5], 40), deadline=deadline)
    instance = instance if group is None else grouped(instance, group)
    assert runs_of(instance, make_policy("lp", "group")) == runs_of(instance, make_policy("lp"))


@pytest.mark.parametrize("name", ["lp", "srpt", "fair"])
def test_groups_change_nothing_under_another_objective(name):
    instance = random_instance(1, 40, 4, 30, largest=20)
    with_groups = grouped(instance, [flow % 3 for flow in range(40)])
    assert runs_of(with_groups, make_policy(name)) == runs_of(instance, make_policy(name))


def test_the_lp_keeps_a_deadline_in_a_large_group():
    instance = grouped(instance_of([(0, 0, 10, 0, 11), (1, 0, 30, 0), (2, 0, 5, 0)]), [0, 0, 1])
    assert run(instance, "lp").missed_deadlines.tolist() == []
    assert run(instance, "sebf").missed_deadlines.tolist() == [0]
