import subprocess
import sys
from dataclasses import replace
from itertools import combinations, pairwise, permutations

import numpy as np
import pytest

from benchmarks import online_quality as quality
from flowround_scheduler.checker import check_schedule
from flowround_scheduler.online import make_policy, simulate
from flowround_scheduler.online.lp import planner
from flowround_scheduler.online.lp.deadlines import keepable_deadlines
from tests.scheduler.backlogs import CAPACITY, backlog_of, plan_for
from tests.scheduler.small_instances import grouped, instance_of, random_instance

# The smallest flow stands in the way of both others, so it pays to send it last.
CROSSED = [(0, 4, 30 * CAPACITY), (0, 5, 40 * CAPACITY), (1, 4, 50 * CAPACITY)]


def run(instance, name="lp", objective="average", plan_delay=0):
    return quality.result(instance, make_policy(name, objective), plan_delay)


def served(policy, backlog):
    return np.flatnonzero(policy.allocate(backlog)).tolist()


@pytest.mark.parametrize("releases", [(0, 0, 0), *permutations(range(3))])
def test_the_lp_finds_a_better_order_than_srpt(releases):
    flows = [(*flow, release) for flow, release in zip(CROSSED, releases, strict=True)]
    instance = instance_of(flows, CAPACITY)
    assert run(instance, "srpt").responses.argsort().tolist() == [0, 1, 2]
    assert run(instance, plan_delay=2).responses.argsort().tolist() == [1, 2, 0]


def test_without_a_plan_the_smallest_flow_goes_first():
    assert served(make_policy("lp"), backlog_of(CROSSED)) == [0]


@pytest.mark.parametrize(("rounds", "expected"), [(2, [2, 3]), (90, [1, 2])])
def test_a_flow_newer_than_the_plan_pre_empts_only_larger_ones(rounds, expected):
    policy = plan_for(make_policy("lp"), backlog_of(CROSSED))
    backlog = backlog_of([*CROSSED, (2, 5, rounds * CAPACITY)], now=1)
    assert served(policy, backlog) == expected
    assert policy.planned(backlog).tolist() == [True, True, True, False]


def test_a_plan_is_asked_for_until_one_fits_the_waiting_flows():
    policy, backlog = make_policy("lp"), backlog_of(CROSSED)
    assert policy.plan_request(backlog) is not None
    assert policy.plan_request(backlog) is not None, "the first solve may have failed"
    plan_for(policy, backlog)
    assert policy.plan_request(backlog_of(CROSSED, now=1)) is None
    assert policy.plan_request(backlog_of([*CROSSED, (2, 5, CAPACITY)], now=1)) is None
    assert policy.plan_request(backlog_of([*CROSSED, (2, 5, 25 * CAPACITY)], now=1)) is not None


def test_flows_that_do_not_compete_need_no_solve():
    apart = [(0, 4, 30 * CAPACITY), (1, 5, 40 * CAPACITY), (2, 5, CAPACITY)]
    policy, backlog = make_policy("lp"), backlog_of(apart)
    assert policy.plan_request(backlog) is None
    assert not policy.planned(backlog).any()


def test_a_queue_at_one_port_goes_shortest_first_without_a_solve():
    backlog = backlog_of([(port, 4, (40 - 5 * port) * CAPACITY) for port in range(4)])
    policy = make_policy("lp")
    assert served(policy, backlog) == [3]
    assert policy.plan_request(backlog) is None
    assert not policy.planned(backlog).any()


def test_only_the_flows_that_compete_go_to_the_solver():
    policy = make_policy("lp")
    backlog = backlog_of([*CROSSED, (2, 6, 30 * CAPACITY), (3, 4, 100)])
    assert policy.plan_request(backlog).rivals.key.tolist() == [0, 1, 2]
    assert not policy.planned(backlog).any()
    assert plan_for(policy, backlog).planned(backlog).tolist() == [True, True, True, False, False]


def test_a_departure_asks_for_a_plan_only_if_the_order_may_have_changed():
    incast = [(port, 4, (30 + port) * CAPACITY) for port in range(4)]
    policy = plan_for(make_policy("lp", "max"), backlog_of(incast))
    assert policy.plan_request(backlog_of(incast[1:], now=30, key=[1, 2, 3])) is None

    policy = plan_for(
        make_policy("lp"), backlog_of([*CROSSED, (2, 6, 20 * CAPACITY), (3, 6, 25 * CAPACITY)])
    )
    assert policy.plan_request(backlog_of(CROSSED, now=45)) is not None


def test_a_flow_whose_estimate_grows_becomes_a_rival():
    policy = plan_for(make_policy("lp"), backlog_of(CROSSED))
    assert policy.plan_request(backlog_of([*CROSSED, (2, 5, 100)], now=1)) is None
    assert policy.plan_request(backlog_of([*CROSSED, (2, 5, 25 * CAPACITY)], now=2)) is not None


def test_a_small_flow_passes_a_large_one_that_has_a_little_less_left():
    instance = instance_of([(0, 0, 100, 0), (1, 0, 6, 95)])
    assert run(instance).responses.tolist() == [106, 6]
    assert run(instance, "srpt").responses.tolist() == [100, 11]


def test_the_lp_keeps_a_lead_in_the_mean_without_a_loss_in_slowdown():
    flows = quality.web_search(8, 0.8, seed=1, duration_s=20)
    ours, theirs = run(flows), run(flows, "srpt")
    alone = np.ceil(flows.demand / flows.ingress[0])
    assert ours.average_response < 0.99 * theirs.average_response
    assert (ours.responses / alone).mean() < 1.01 * (theirs.responses / alone).mean()


@pytest.mark.parametrize("objective", ["average", "deadline", "group"])
@pytest.mark.parametrize(("weight", "order"), [(1.2, [1, 2, 0]), (10, [0, 1, 2])])
def test_a_flow_of_enough_weight_goes_before_two_that_it_blocks(objective, weight, order):
    instance = instance_of([(*flow, 0) for flow in CROSSED], CAPACITY)
    instance = replace(instance, weight=np.array([weight, 1, 1]))
    instance = grouped(instance, [0, 1, 2]) if objective == "group" else instance
    assert run(instance, objective=objective).responses.argsort().tolist() == order


def test_a_background_flow_gives_way_to_a_larger_one_unless_the_maximum_is_the_aim():
    instance = replace(instance_of([(0, 0, 10, 0), (1, 0, 30, 2)]), weight=np.array([0.01, 1]))
    assert run(instance).responses.tolist() == [40, 30]
    assert run(instance, objective="max").responses.tolist() == [10, 38]


def test_the_deadline_that_is_given_up_has_the_least_weight():
    instance = replace(instance_of([(0, 0, 4, 0, 5), (1, 0, 6, 0, 5)]), weight=np.array([1, 5.0]))
    assert run(instance, objective="deadline").missed_deadlines.tolist() == [0]


@pytest.mark.parametrize(("rounds", "expected"), [(48, [0]), (30, [1])])
def test_the_running_flow_keeps_its_turn_in_a_near_tie(rounds, expected):
    running = (0, 4, 50 * CAPACITY)
    policy = make_policy("lp")
    policy.allocate(backlog_of([running]))
    backlog = backlog_of([running, (1, 4, rounds * CAPACITY)], now=1)
    assert served(policy, backlog) == expected


@pytest.mark.parametrize("running", [0, 1])
def test_a_solve_keeps_the_running_flow_in_a_near_tie(running):
    twins = [(0, 4, 50 * CAPACITY), (0, 4, 49 * CAPACITY)]
    policy, backlog = make_policy("lp"), backlog_of(twins, now=1)
    policy.allocate(backlog_of([twins[running]], key=[running]))
    assert served(plan_for(policy, backlog), backlog) == [running]


def test_rounds_load_no_solver():
    script = (
        "import sys; from flowround_scheduler.online import *; policy_names()\n"
        "from tests.scheduler.backlogs import backlog_of\n"
        f"backlog = backlog_of({CROSSED})\n"
        "for policy in map(make_policy, ['lp', 'batch', 'srpt', 'fair']):\n"
        "    policy.allocate(backlog)\n"
        "    if isinstance(policy, PlanningPolicy):\n"
        "        policy.planner(), policy.plan_request(backlog)\n"
        "assert not {'ortools', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("plan_delay", [0, 3])
def test_an_incast_ends_one_flow_after_another(plan_delay):
    instance = instance_of([(port, 0, 500_000, port // 3) for port in range(1, 8)], CAPACITY)
    schedule = simulate(instance, make_policy("lp"), plan_delay=plan_delay)
    assert all(earlier <= later for earlier, later in pairwise(schedule.flow))


def test_a_shuffle_keeps_every_port_busy():
    pairs = permutations(range(6), 2)
    instance = instance_of([(src, dst, 10, 0) for src, dst in pairs])
    assert run(instance).average_response == 30 < run(instance, "srpt").average_response


def test_the_max_objective_serves_an_old_flow_before_a_small_new_one():
    instance = instance_of([(0, 0, 50, 0), (1, 0, 10, 30)])
    assert run(instance, objective="max").responses.tolist() == [50, 30]
    assert run(instance).responses.tolist() == [60, 10]


def test_a_deadline_is_kept_under_every_objective():
    instance = instance_of([(0, 0, 40, 0, 41), (1, 0, 10, 0), (2, 0, 5, 20)])
    for objective in ("average", "max", "deadline"):
        assert run(instance, objective=objective).missed_deadlines.tolist() == []


def test_deadlines_are_planned_beside_flows_of_unknown_size():
    flows, random = quality.web_search(8, 0.9, seed=1, duration_s=1), np.random.default_rng(1)
    due = flows.release + random.integers(1, 60, len(flows))
    flows = replace(flows, deadline=np.where(random.random(len(flows)) < 0.4, due, flows.deadline))
    assert check_schedule(flows, simulate(flows, make_policy("lp"), hide_sizes=True)) == []


def test_slack_before_a_deadline_goes_to_smaller_flows_unless_deadlines_are_the_aim():
    instance = instance_of([(0, 0, 40, 0, 999), (1, 0, 5, 0)])
    assert run(instance).responses.tolist() == [45, 5]
    assert run(instance, objective="deadline").responses.tolist() == [40, 45]


def test_one_deadline_is_given_up_to_keep_several():
    instance = instance_of([(0, 0, 10, 0, 9), *((port, 0, 4, 0, 11) for port in (1, 2, 3))])
    assert run(instance, objective="deadline").missed_deadlines.tolist() == [0]
    assert len(quality.result(instance, make_policy("edf")).missed_deadlines) == 3


@pytest.mark.parametrize("seed", range(10))
def test_one_port_keeps_as_many_deadlines_as_can_be_kept(seed):
    random = np.random.default_rng(seed)
    size, deadline = random.integers(1, 9, size=7), np.sort(random.integers(25, size=7))
    backlog = backlog_of([(0, 1, one) for one in size], capacity=[1, 1], deadline=deadline)
    choices = (list(kept) for count in range(8) for kept in combinations(range(7), count))
    most = max(len(kept) for kept in choices if (size[kept].cumsum() <= deadline[kept] + 1).all())
    assert keepable_deadlines(backlog).sum() == most


@pytest.mark.parametrize("seed", range(10))
def test_one_port_meets_deadlines_that_leave_no_slack_at_all(seed):
    flows = random_instance(seed, 14, ports=1, rounds=150, largest=30)
    flows = replace(flows, deadline=np.random.default_rng(seed).permutation(14))
    responses = quality.result(flows, make_policy("edf")).responses
    instance = replace(flows, deadline=flows.release + responses - 1)
    assert run(instance, objective="deadline").missed_deadlines.tolist() == []


def test_unit_flows_fare_as_well_as_under_the_heuristics():
    flows = [quality.unit_flows(16, 1.0, seed) for seed in (1, 2)]
    assert sum(quality.averages(flows, "lp")) <= 1.01 * sum(quality.averages(flows, "max-weight"))
    assert run(flows[0], objective="max").max_response <= run(flows[0], "min-rtime").max_response


def test_merging_the_far_flows_costs_little(monkeypatch):
    instance = random_instance(1, 64, ports=4, rounds=3, largest=20)
    whole = run(instance).average_response
    monkeypatch.setattr(planner, "NEAR_FLOWS", 0)
    assert run(instance).average_response <= 1.02 * whole
