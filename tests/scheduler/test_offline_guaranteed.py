import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowround_scheduler import (
    NO_DEADLINE,
    InfeasibleError,
    check_schedule,
    lower_bound,
    plan,
    summarise,
)
from flowround_scheduler.offline.guaranteed.edge_colouring import colour_blocks
from flowround_scheduler.offline.guaranteed.pseudo_schedule import pseudo_schedule
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.timeline import whole_schedule
from tests.scheduler.small_instances import brute_force, instance_of, instances, random_instance

CROWDED = [
    *(random_instance(seed, 150, ports=6, rounds=12) for seed in range(2)),
    *(random_instance(seed, 200, ports=5, rounds=10, capacity=(1, 3)) for seed in range(2)),
    *(
        random_instance(seed, 150, ports=6, rounds=10, largest=4, capacity=(4, 7))
        for seed in range(3)
    ),
]


def headroom(instance):
    return 2 * int(instance.demand.max()) - 1


def pseudo_rounds(instance):
    problem = Problem.of(instance, whole=True)
    return problem, pseudo_schedule(problem, np.ones(len(problem), np.int64), math.inf)


@settings(max_examples=40)
@given(instances())
def test_small_instances_reach_the_optimum_with_the_promised_capacity(instance):
    result = plan(instance, "max", "guaranteed")
    assert not check_schedule(
        instance, result.schedule, whole=True, extra_capacity=headroom(instance)
    )
    maximum = summarise(instance, result.schedule).max_response
    assert maximum <= result.lower_bound <= brute_force(instance, "max")

    _, rounds = pseudo_rounds(instance)
    assert (rounds + 1 - instance.release).mean() <= brute_force(instance, "average")


@settings(max_examples=60)
@given(instances(deadlines=True))
def test_deadlines_that_can_be_met_are_met(instance):
    try:
        schedule = plan(instance, "deadline", "guaranteed").schedule
    except InfeasibleError:
        assert math.isinf(brute_force(instance, "deadline"))
    else:
        allowed = {"whole": True, "deadlines": True, "extra_capacity": headroom(instance)}
        assert check_schedule(instance, schedule, **allowed) == []


@pytest.mark.parametrize("instance", CROWDED)
def test_crowded_windows_are_rounded_within_the_headroom(instance):
    result = plan(instance, "max", "guaranteed")
    allowed = {"whole": True, "deadlines": True, "extra_capacity": headroom(instance)}
    due = instance.release + int(result.lower_bound) - 1
    assert check_schedule(replace(instance, deadline=due), result.schedule, **allowed) == []

    some = replace(instance, deadline=np.where(np.arange(len(due)) % 4, due, NO_DEADLINE))
    assert check_schedule(some, plan(some, "deadline", "guaranteed").schedule, **allowed) == []


@pytest.mark.parametrize("instance", CROWDED)
def test_a_pseudo_schedule_beats_the_bound_and_overloads_no_span_by_much(instance):
    problem, rounds = pseudo_rounds(instance)
    assert (rounds >= instance.release).all()
    assert (rounds + 1 - instance.release).mean() <= lower_bound(instance)

    load = np.zeros((len(problem.capacity), rounds.max() + 2))
    for port in (problem.src, problem.dst):
        np.add.at(load, (port, rounds + 1), problem.demand / problem.capacity[port])
    surplus = np.cumsum(load - 1, axis=1)
    worst_span = (surplus - np.minimum.accumulate(surplus, axis=1)).max()
    assert worst_span <= 4 + math.log2(len(instance))


@pytest.mark.parametrize("extra", [1, 3])
@pytest.mark.parametrize("instance", CROWDED[:4])
def test_colouring_keeps_the_capacity_and_delays_no_flow_past_two_blocks(instance, extra):
    problem, pseudo = pseudo_rounds(instance)
    rounds, block = colour_blocks(problem, pseudo, problem.capacity * (1 + extra))
    assert not check_schedule(instance, whole_schedule(problem, rounds), capacity_factor=1 + extra)
    assert (rounds - pseudo).max() <= 2 * block
    assert block <= math.ceil((4 + math.log2(len(instance))) / extra)


@pytest.mark.parametrize("extra", [1, 2, 10**30])
def test_the_planned_average_keeps_the_promise_that_it_states(extra):
    instance = CROWDED[2]
    result = plan(instance, "average", "guaranteed", extra=extra)
    assert check_schedule(instance, result.schedule, whole=True, capacity_factor=1 + extra) == []
    stated = int(result.notes[0].split("at most ")[1].split()[0])
    assert summarise(instance, result.schedule).average_response <= result.lower_bound + stated


def test_uneven_demands_get_the_pseudo_schedule_and_are_told_so():
    result = plan(CROWDED[-1], "average", "guaranteed")
    assert "pseudo-schedule" in result.notes[0]
    assert check_schedule(CROWDED[-1], result.schedule, whole=True, capacity_factor=12) == []
    assert summarise(CROWDED[-1], result.schedule).average_response <= result.lower_bound


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(5, 9)), min_size=1, max_size=60))
def test_edges_take_as_many_colours_as_the_largest_degree(edges):
    instance = instance_of([(src, dst, 1, 0) for src, dst in edges])
    problem = Problem.of(instance, whole=True)
    rounds, block = colour_blocks(problem, problem.release, problem.capacity)
    assert check_schedule(instance, whole_schedule(problem, rounds)) == []
    assert len(set(rounds)) == block == np.bincount(np.ravel(edges)).max()
