from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowround_scheduler import InputError, check_schedule, checker, summarise
from tests.scheduler.small_instances import instance_of, schedule_of

FLOWS = instance_of([(0, 1, 2, 1, 2), (0, 2, 6, 0)], ingress=2, egress=[2, 2, 3])
GOOD = [(0, 1, 1, 2), (1, 0, 1, 2), (1, 2, 2, 2)]


def test_a_valid_schedule_passes_every_option():
    assert check_schedule(FLOWS, schedule_of(GOOD), whole=True, deadlines=True) == []


@pytest.mark.parametrize(
    ("runs", "sentence"),
    [
        (GOOD[1:], "Flow 'f0' is never sent."),
        (GOOD[:2], "Flow 'f1' sends 2, but its demand is 6."),
        ([*GOOD, (1, 9, 1, 1)], "Flow 'f1' sends 7, but its demand is 6."),
        ([(0, 0, 1, 2), (1, 1, 3, 2)], "sent in round 0, before its release in round 1"),
        ([(0, 1, 2, 1), (1, 3, 3, 2)], "fits in one round, but is split over rounds 1 to 2"),
        ([(0, 3, 1, 2), (1, 0, 3, 2)], "ends in round 3, after its deadline in round 2"),
        (
            [(0, 2, 1, 2), (1, 0, 3, 2)],
            "ingress of port 'h0' carries 4 in round 2, but may carry 2",
        ),
        ([*GOOD, (2, 0, 1, 1)], "names no flow"),
        ([*GOOD, (1, 0, 1, -1), (1, 9, 1, 1)], "amount below 1"),
        ([*GOOD, (1, 9, 2**32, 2**32)], "add up to more"),
    ],
)
def test_each_broken_rule_is_named(runs, sentence):
    [violation] = check_schedule(FLOWS, schedule_of(runs), whole=True, deadlines=True)
    assert sentence in violation


def test_faults_past_the_examples_are_counted():
    instance = instance_of([(port, port, 1, 1) for port in range(7)])
    violations = check_schedule(instance, schedule_of([(flow, 0, 1, 2) for flow in range(7)]))
    # Each flow sends too much, too early, and overloads an ingress and an egress.
    assert violations[5::6] == ["The same goes for 2 more."] * 4
    assert len(violations) == 24


def test_splits_late_flows_and_extra_capacity_can_be_allowed():
    schedule = schedule_of([(0, 2, 2, 1), (1, 0, 3, 2)])
    assert len(check_schedule(FLOWS, schedule)) == 1
    assert check_schedule(FLOWS, schedule, extra_capacity=1) == []
    assert check_schedule(FLOWS, schedule, capacity_factor=2) == []


def test_a_run_of_many_rounds_is_not_expanded():
    instance = instance_of([(0, 1, 10**15, 0), (0, 9, 1, 0)])
    schedule = schedule_of([(0, 0, 10**15, 1), (1, 2**60, 1, 1)])
    assert check_schedule(instance, schedule) == []


@given(st.lists(st.tuples(*(st.integers(low, 5) for low in (0, 0, 1, 1))), min_size=1, max_size=25))
def test_peak_loads_match_a_count_by_round(runs):
    instance = instance_of([(flow % 2, flow % 3, 1, 0) for flow in range(6)])
    loads = defaultdict(lambda: [0] * 11)
    for flow, first, rounds, amount in runs:
        for when in range(first, first + rounds):
            loads["ingress", flow % 2][when] += amount
            loads["egress", flow % 3][when] += amount
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checker, "BATCH", 4)
        found = list(checker.peak_loads(instance, schedule_of(runs)))
    assert {(peak.direction, peak.port): (peak.load, peak.round) for peak in found} == {
        port: (max(by_round), by_round.index(max(by_round))) for port, by_round in loads.items()
    }


def test_the_summary_measures_responses_excess_and_misses():
    summary = summarise(FLOWS, schedule_of([(0, 3, 1, 2), (1, 2, 2, 3)]))
    assert summary.responses.tolist() == [3, 4]
    assert (summary.average_response, summary.p99_response, summary.max_response) == (3.5, 4, 4)
    assert summary.extra_capacity == 3
    assert summary.missed_deadlines.tolist() == [0]


def test_an_unfinished_flow_is_not_dropped_from_the_summary():
    with pytest.raises(InputError, match="never finishes flow 'f1'"):
        summarise(FLOWS, schedule_of(GOOD[:2]))
