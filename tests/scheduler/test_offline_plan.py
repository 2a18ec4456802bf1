import math
import pickle
import signal
import threading
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from flowround_scheduler import (
    InfeasibleError,
    InputError,
    check_schedule,
    make_policy,
    plan,
    simulate,
    summarise,
)
from flowround_scheduler.offline import bounds, exact, planner, practical, problem, timeline
from flowround_scheduler.offline.practical import first_schedule, time_windows
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from tests.scheduler.small_instances import (
    brute_force,
    grouped,
    instance_of,
    instances,
    random_instance,
    timetable_exists,
    timetable_instance,
)

SMALL = instances(groups=True) | instances(most_flows=4, in_parts=True, groups=True)
TIMED = instances(deadlines=True) | instances(most_flows=4, in_parts=True, deadlines=True)


def value(instance, result, objective):
    assert check_schedule(instance, result.schedule, whole=True) == []
    summary = summarise(instance, result.schedule)
    if objective == "group":
        return summary.average_group_response
    return summary.max_response if objective == "max" else summary.average_response


@pytest.mark.parametrize("objective", ["average", "max", "group"])
@settings(max_examples=30)
@given(SMALL)
def test_the_optimum_lies_between_the_bound_and_the_schedule(objective, instance):
    optimum, result = brute_force(instance, objective), plan(instance, objective)
    assert result.lower_bound <= optimum <= value(instance, result, objective)
    assert result.optimal == (result.lower_bound == value(instance, result, objective))

    result = plan(instance, objective, "exact")
    assert result.optimal
    assert result.lower_bound == optimum == value(instance, result, objective)


@pytest.mark.parametrize("objective", ["average", "max", "group"])
@settings(max_examples=20)
@given(SMALL)
def test_cp_sat_alone_proves_the_optimum_from_a_poor_start(objective, instance):
    search = Search(Problem.of(instance, objective, whole=True), objective, time_limit_s=0)
    first_schedule(search)
    search.stop_s, search.bound = search.stop_s + 60, 0
    exact.search_exactly(search)
    assert search.optimal
    assert search.in_unit(search.bound) == brute_force(instance, objective)
    assert check_schedule(instance, search.schedule, whole=True) == []


@pytest.mark.parametrize("algorithm", ["practical", "exact"])
@settings(max_examples=60)
@given(TIMED)
def test_deadlines_are_met_exactly_when_they_can_be(algorithm, instance):
    optimum = brute_force(instance, "deadline")
    if math.isinf(optimum):
        with pytest.raises(InfeasibleError):
            plan(instance, "deadline", algorithm)
        return
    result = plan(instance, "deadline", algorithm)
    assert check_schedule(instance, result.schedule, deadlines=True) == []
    assert result.lower_bound <= optimum <= value(instance, result, "deadline")
    assert result.optimal or algorithm == "practical"


def random_teachers(seed):
    random = np.random.default_rng(seed)
    weeks = [[(1, 2), (1, 3), (2, 3), (1, 2, 3)][n] for n in random.integers(4, size=4)]
    return [(hours, random.choice(4, len(hours), replace=False).tolist()) for hours in weeks]


# Both classes need all three hours. Fractions of lessons would fit, but whole ones do not.
HALVES_ONLY = [((1, 2), [0, 1]), ((1, 3), [0, 2]), ((1, 3), [1, 2]), ((2, 3), [0, 1])]


def test_timetables_reach_a_maximum_of_three_exactly_when_they_exist():
    answers = set()
    for teachers in [HALVES_ONLY, *map(random_teachers, range(10))]:
        instance, exists = timetable_instance(teachers, 4), timetable_exists(teachers)
        answers.add(exists)
        optimum = value(instance, plan(instance, "max", "exact"), "max")
        assert (optimum == 3) == exists

        quick = plan(instance, "max")
        assert quick.lower_bound <= optimum <= value(instance, quick, "max") <= optimum + 1
        guaranteed = plan(instance, "max", "guaranteed").schedule
        assert check_schedule(instance, guaranteed, whole=True, extra_capacity=1) == []
        assert summarise(instance, guaranteed).max_response <= optimum
    assert answers == {True, False}


def test_practical_is_near_the_bound_on_unit_flows():
    instance = random_instance(1, flows=200, ports=12, rounds=17)
    average, maximum = plan(instance), plan(instance, "max")
    assert value(instance, average, "average") <= 1.02 * average.lower_bound
    assert value(instance, maximum, "max") <= maximum.lower_bound + 1


def test_a_far_release_changes_nothing_but_the_rounds():
    near = random_instance(3, flows=60, ports=4, rounds=15)
    far = replace(near, release=near.release + 10**18)
    assert (plan(far).schedule.first - 10**18 == plan(near).schedule.first).all()


@pytest.mark.parametrize("algorithm", ["practical", "guaranteed", "exact"])
def test_bursts_far_apart_are_planned_like_one(algorithm):
    burst = [(0, 2, 1, 0), (0, 3, 1, 0), (1, 2, 1, 0), (1, 2, 1, 1), (0, 3, 1, 1)]
    instance = instance_of([*burst, *((*flow[:3], flow[3] + 10**18) for flow in burst)])
    assert plan(instance, "average", algorithm).lower_bound == 1.4
    assert plan(instance, "max", algorithm).lower_bound == 2


def test_a_flow_of_many_rounds_takes_few_runs():
    instance = instance_of(
        [(0, 1, 10**12, 0), (0, 2, 10**9, 5), (1, 1, 3, 7), (2, 2, 10**10, 0)], 10
    )
    result = plan(instance)
    assert value(instance, result, "average") <= 1.01 * result.lower_bound
    assert len(result.schedule.flow) < 30


@pytest.mark.parametrize("algorithm", ["practical", "guaranteed", "exact"])
def test_with_no_time_there_is_still_a_schedule_and_a_bound(algorithm):
    instance = random_instance(4, flows=300, ports=8, rounds=40)
    result = plan(instance, algorithm=algorithm, time_limit_s=0)
    assert (result.timed_out, result.optimal) == (True, False)
    assert 1 < result.lower_bound < value(instance, result, "average")


def test_progress_ends_at_the_result():
    instance, seen = random_instance(5, flows=60, ports=5, rounds=12), []
    result = plan(instance, on_progress=seen.append)
    bests = [step.best for step in seen if step.best is not None]
    assert bests == sorted(bests, reverse=True)
    assert (bests[-1], seen[-1].lower_bound) == (
        value(instance, result, "average"),
        result.lower_bound,
    )


@pytest.mark.parametrize(
    ("flows", "reason"),
    [
        ([(0, 1, 3, 4, 5)], "'f0' is released in round 4 and cannot end before round 6"),
        ([(0, 1, 1, 4, 2)], "is due in round 2"),
        (
            [(0, 1, 1, 0, 9), (0, 1, 2, 3, 5), (0, 2, 2, 3, 5)],
            r"2 flows \('f1' and 'f2'\) need the ingress of port 'h0' in rounds 3 to 5",
        ),
        (
            [(0, 0, 1, 0, 0), (0, 1, 1, 0, 1), (1, 1, 1, 1, 1)],
            "cross the ingress of port 'h0' and the egress of port 'h1'",
        ),
    ],
)
def test_impossible_deadlines_are_explained(flows, reason):
    with pytest.raises(InfeasibleError, match=reason):
        plan(instance_of(flows), "deadline")


@pytest.mark.parametrize(
    ("flows", "options", "sentence"),
    [
        ([(0, 1, 2, 0)], {"algorithm": "guaranteed"}, "does not fit in one round.*practical"),
        ([(0, 1, 1, 0)], {"objective": "deadline"}, "No flow has a deadline"),
        ([(0, 1, 1, 0)], {"objective": "least"}, "no objective 'least'"),
        ([(0, 1, 1, 0)], {"objective": "group", "algorithm": "guaranteed"}, "no guarantee for gr"),
        ([(0, 1, 1, 0)], {"extra": 1}, "only for --algorithm guaranteed"),
        ([(0, 1, 1, 0)], {"algorithm": "guaranteed", "extra": 0}, "from 1 up"),
        ([(0, 1, 1, 0)], {"time_limit_s": math.nan}, "time limit"),
        ([(0, 1, 0, 0)], {}, "'f0' needs a demand of at least 1"),
        (
            [(0, 1, 1, 0)] * (planner.MAX_FLOWS["exact"] + 1),
            {"algorithm": "exact"},
            "at most 20,000",
        ),
    ],
)
def test_what_cannot_be_planned_is_refused(flows, options, sentence):
    with pytest.raises(InputError, match=sentence):
        plan(instance_of(flows), **options)


def test_too_many_flows_for_the_lp_are_planned_no_worse_than_online(monkeypatch):
    monkeypatch.setattr(bounds, "MAX_LP_FLOWS", 0)
    for limit in ("QUICK_LP_FLOWS", "MOST_PASSES"):
        monkeypatch.setattr(practical, limit, 0)
    instance = random_instance(1, flows=200, ports=12, rounds=17)
    online = summarise(instance, simulate(instance, make_policy("max-weight")))
    assert value(instance, plan(instance), "average") <= online.average_response


UNEVEN = random_instance(6, flows=150, ports=5, rounds=330, largest=60, capacity=(3, 5))


@pytest.fixture
def many_windows(monkeypatch):
    monkeypatch.setattr(time_windows, "LEAST_FLOWS", 10)
    monkeypatch.setattr(time_windows, "MOST_FLOWS", 30)
    monkeypatch.setattr(practical, "REORDERS_A_JOB", 30)
    monkeypatch.setattr(practical, "MOST_PASSES", 2)


def test_flows_in_parts_are_planned_window_by_window_better_than_online(many_windows):
    planned = value(UNEVEN, plan(UNEVEN, time_limit_s=150), "average")
    for policy in ("srpt", "lp"):
        assert planned < summarise(UNEVEN, simulate(UNEVEN, make_policy(policy))).average_response


def test_planning_for_groups_ends_them_sooner_than_planning_for_flows(many_windows):
    instance = grouped(UNEVEN, UNEVEN.release // 40 * 4 + np.arange(len(UNEVEN)) % 4)
    result = plan(instance, "group", time_limit_s=150)
    for_flows = plan(instance, time_limit_s=0)
    assert (
        result.lower_bound < value(instance, result, "group") < value(instance, for_flows, "group")
    )


def test_compiled_loops_give_the_same_schedule_as_plain_ones(monkeypatch):
    def improved(threshold):
        monkeypatch.setattr(problem, "LARGE_UNEVEN", threshold)
        search = Search(Problem.of(UNEVEN, whole=True), "average", 150)
        first_schedule(search)
        time_windows.improve_windows(search, search.problem, 1, 150, 0)
        return search.last.tolist()

    assert improved(threshold=0) == improved(threshold=1000)


def test_flows_that_the_time_limit_leaves_unplaced_go_last(monkeypatch):
    monkeypatch.setattr(timeline, "GRACE_S", 0)
    monkeypatch.setattr(timeline, "FILL_BATCH", 40)
    assert check_schedule(UNEVEN, plan(UNEVEN, time_limit_s=0).schedule, whole=True) == []


CROWDED = random_instance(7, flows=1000, ports=20, rounds=40)
# The calls in which the planner waits for a worker.
ON_THREAD, ON_CHILD = (Future, "result"), (pickle, "load")


@pytest.mark.parametrize(
    ("instance", "algorithm", "stage", "wait"),
    [
        (UNEVEN, "practical", "Improving", ON_THREAD),
        (CROWDED, "practical", "Solving the LP", ON_CHILD),
        (
            random_instance(7, flows=500, ports=12, rounds=35),
            "guaranteed",
            "Rounding",
            ON_THREAD,
        ),
        (
            random_instance(8, flows=20, ports=3, rounds=9, largest=9, capacity=(2, 3)),
            "exact",
            "Exact search",
            ON_THREAD,
        ),
    ],
)
def test_ctrl_c_gives_the_best_schedule_so_far_and_leaves_nothing_running(
    instance, algorithm, stage, wait, monkeypatch
):
    threads, seen, real_wait = threading.active_count(), [], getattr(*wait)

    def ctrl_c_as_the_stage_waits_for_its_worker(*arguments):
        if seen[-1].stage == stage and threading.current_thread() is threading.main_thread():
            monkeypatch.setattr(*wait, real_wait)
            signal.raise_signal(signal.SIGINT)
        return real_wait(*arguments)

    monkeypatch.setattr(*wait, ctrl_c_as_the_stage_waits_for_its_worker)
    result = plan(instance, algorithm=algorithm, on_progress=seen.append, interruptible=True)
    assert "Ctrl-C ended the search." in result.notes
    assert result.timed_out
    assert result.lower_bound <= value(instance, result, "average") == seen[-1].best
    assert (seen[-1].stage, threading.active_count()) == (stage, threads)


def test_ctrl_c_is_left_to_a_caller_that_did_not_ask_for_that():
    def interrupt(progress):
        if progress.best:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan(CROWDED, on_progress=interrupt)
