import math

import numpy as np
import pytest
from hypothesis import given, settings

from flowround_scheduler import lower_bound, plan, summarise
from flowround_scheduler.offline import bounds
from flowround_scheduler.offline.bounds import completion, relaxation, single_port
from flowround_scheduler.offline.problem import Problem
from tests.scheduler.small_instances import (
    brute_force,
    grouped,
    instance_of,
    instances,
    random_instance,
)


@pytest.mark.parametrize("objective", ["average", "max", "group"])
@pytest.mark.parametrize("whole", [True, False])
@settings(max_examples=30)
@given(instances(most_flows=4, in_parts=True, groups=True))
def test_no_bound_passes_the_optimum_of_its_kind(objective, whole, instance):
    optimum = brute_force(instance, objective, whole=whole)
    for seconds in (0, 10):
        assert 1 <= lower_bound(instance, objective, whole=whole, time_limit_s=seconds) <= optimum


@settings(max_examples=40)
@given(instances())
def test_any_prices_and_any_horizon_certify_a_true_bound(instance):
    problem, random = Problem.of(instance, whole=True).tightened(), np.random.default_rng(0)
    total = round(brute_force(instance, "average") * len(instance))
    for width in (1, 2, 5):
        start, stop = problem.release, problem.release + width
        grid = relaxation.every_round(start, stop)
        program, _ = relaxation.build_program(problem, start, stop, grid)
        assert program.certify(random.exponential(0.3, len(program.limit))) <= total


@settings(max_examples=40)
@given(instances(most_flows=4, in_parts=True))
def test_any_prices_for_rounds_or_for_slots_of_several_certify_a_true_bound(instance):
    problem, random = Problem.of(instance, whole=False), np.random.default_rng(0)
    total = round(brute_force(instance, "average", whole=False) * len(instance))
    for slot in (1, 2, 3):
        market = completion.Market(problem, problem.release + 1, slot)
        prices = random.exponential(0.5, market.slots)
        for _ in range(12):
            bound, _, sold = market.sell(prices)
            assert bound <= total
            prices = np.maximum(prices + 0.3 * slot * (sold - 1), 0)


def test_prices_see_that_a_flow_is_interrupted_which_the_lp_does_not(monkeypatch):
    # The long flow is held up at its ingress, and later at its egress.
    instance = instance_of([(0, 0, 12, 0), (0, 1, 2, 3), (1, 0, 2, 10)])
    assert lower_bound(instance) == brute_force(instance, "average") == 20 / 3
    monkeypatch.setattr(completion, "UNCOMPILED_STEPS", 0)
    assert lower_bound(instance) < 20 / 3


def test_the_group_lp_sees_queues_at_ports_that_are_not_a_groups_busiest():
    flows = [flow for g in range(4) for flow in [(0, 0, 4, 0), (g + 1, g + 1, 5, 0)]]
    instance = grouped(instance_of(flows), [0, 0, 1, 1, 2, 2, 3, 3])
    assert single_port.group_response_bound(Problem.of(instance, "group", whole=True)) == 4 * 5
    assert lower_bound(instance, "group") == (5 + 7 + 12 + 16) / 4


def test_a_flow_with_no_group_is_a_group_of_one():
    instance = random_instance(2, flows=30, ports=3, rounds=8)
    alone = grouped(instance, range(30))
    assert lower_bound(instance, "group") == lower_bound(alone, "group") == lower_bound(instance)


@pytest.mark.parametrize("columns", [20, 150, 600])
def test_a_coarse_grid_never_gives_more_than_the_finest(monkeypatch, columns):
    instance = random_instance(1, flows=25, ports=3, rounds=150, largest=90, capacity=(2, 3))
    problem = Problem.of(instance, whole=False)

    def lp_bound():
        solutions = relaxation.relax(problem, problem.release + problem.longest_response, 30)
        return max(math.ceil(one.program.certify(one.prices)) for one in solutions)

    finest = lp_bound()
    monkeypatch.setattr(relaxation, "MAX_COLUMNS_IN_PARTS", columns)
    assert problem.least_response.sum() / 2 < lp_bound() <= finest + 1


def test_the_lp_sees_what_no_port_alone_does(monkeypatch):
    instance = random_instance(2, flows=120, ports=8, rounds=18)
    with_lp = lower_bound(instance)
    monkeypatch.setattr(bounds, "MAX_LP_FLOWS", 0)
    assert (
        lower_bound(instance)
        < with_lp
        <= summarise(instance, plan(instance).schedule).average_response
    )


def test_whole_flows_that_cannot_share_a_round_get_a_higher_bound():
    instance = instance_of([(0, 1, 6, 0), (0, 1, 6, 0), (0, 1, 7, 0)], ingress=10)
    assert lower_bound(instance, "max", whole=False) == 2
    assert lower_bound(instance, "max", whole=True) == 3


def test_unit_flows_cannot_be_split_so_both_kinds_share_a_bound(monkeypatch):
    monkeypatch.setattr(relaxation, "MAX_COLUMNS_IN_PARTS", 100)
    instance = random_instance(2, flows=120, ports=8, rounds=18)
    assert lower_bound(instance, whole=False) == lower_bound(instance, whole=True)
