"""A trial's periods, and whether its intervals hold what they claim to."""

from dataclasses import replace

import numpy as np
import pytest

from flowround_controller.fabric.model import Fabric, Priority, Trial
from flowround_controller.trial.comparison import Comparison, Sample
from flowround_controller.trial.periods import Timeline, is_scheduled

TRIAL = Fabric((), mode="trial", trial=Trial(10.0, seed=1))


def sample_of(seed, ratio, periods=24, flows=80):
    """Heavy-tailed sizes, and a load that all the flows of a period share."""
    random = np.random.default_rng(seed)
    period = np.repeat(np.arange(periods), flows)
    scheduled = np.array([is_scheduled(number, seed) for number in range(periods)])[period]
    size = random.lognormal(11, 1.5, len(period)).astype(np.int64) + 1
    slowdown = random.lognormal(0, 0.3, periods)[period] * random.lognormal(0, 0.3, len(period))
    response_s = size / 1e7 * slowdown * np.where(scheduled, ratio, 1)
    return Sample(period, scheduled, size, response_s, *np.full((2, len(period)), np.nan))


def compared(sample):
    comparison = Comparison(with_tail=True)
    comparison.add(sample)
    return comparison


def change_in_mean(sample):
    return compared(sample).mean()


def change_in_tail(sample, quantile):
    return compared(sample).tail(quantile)


def test_each_pair_has_one_period_of_each_kind_in_an_order_that_follows_the_seed():
    firsts = [is_scheduled(2 * pair, 1) for pair in range(200)]
    assert firsts == [not is_scheduled(2 * pair + 1, 1) for pair in range(200)]
    assert 70 < sum(firsts) < 130
    assert firsts != [is_scheduled(2 * pair, 2) for pair in range(200)]


def test_a_flow_spans_a_change_only_if_its_treatment_changed_even_if_it_changed_back():
    timeline, kinds = Timeline(TRIAL, 0.0), []
    for _ in range(20):
        kinds.append(timeline.in_force.mode)
        timeline.follow(TRIAL, timeline.next_change_at)
    assert kinds == ["trial" if is_scheduled(period, 1) else "watch" for period in range(20)]
    for first in range(17):
        for last in range(first, first + 4):
            changes = [10 * n for n in range(first, last + 1) if kinds[n] != kinds[first]]
            assert timeline.first_change(10 * first + 1, 10 * last + 9) == min(
                changes, default=None
            )


def test_watching_takes_away_the_classes_and_a_trial_observes_without_steering():
    timeline = Timeline(replace(TRIAL, priority=Priority("dscp", (0, 8))), 0.0)
    seen = set()
    for _ in range(2):
        fabric = timeline.in_force
        seen.add((fabric.mode, bool(fabric.classes), bool(fabric.observe), fabric.steers_observed))
        timeline.follow(timeline.fabric, timeline.next_change_at)
    assert seen == {("watch", False, True, False), ("trial", True, True, False)}


def test_a_reload_that_changes_the_mode_is_a_change_too():
    timeline = Timeline(replace(TRIAL, mode="watch"), 0.0)
    timeline.follow(replace(TRIAL, mode="watch", policy="srpt"), 5.0)
    timeline.follow(replace(TRIAL, mode="schedule"), 10.0)
    assert (timeline.first_change(1, 9), timeline.first_change(9, 11)) == (None, 10)
    assert timeline.at(11).period is None


@pytest.mark.parametrize("ratio", [1.0, 0.6])
def test_the_interval_of_the_mean_holds_the_truth_about_19_times_in_20(ratio):
    changes = [change_in_mean(sample_of(seed, ratio)) for seed in range(300)]
    assert 0.92 <= np.mean([change.low <= ratio <= change.high for change in changes]) <= 0.99
    if ratio < 1:
        assert np.mean([change.verdict == "faster" for change in changes]) > 0.7


def test_the_interval_of_the_tail_holds_the_truth():
    changes = [change_in_tail(sample_of(seed, 0.6), 0.9) for seed in range(60)]
    assert np.mean([change.low <= 0.6 <= change.high for change in changes]) >= 0.9
    assert np.mean([change.verdict == "faster" for change in changes]) > 0.4


def test_larger_flows_in_one_kind_of_period_are_not_taken_for_an_effect():
    sample = sample_of(0, 1.0)
    size = np.where(sample.scheduled & (np.arange(len(sample.size)) % 2 == 0), 2**20, 2**10)
    size[::7] = 2**20
    change = change_in_mean(sample._replace(size=size, response_s=size / 1e7))
    assert (change.ratio, change.verdict) == (pytest.approx(1), "unclear")


@pytest.mark.parametrize("released", [False, True], ids=["held on", "released by the change"])
def test_the_flows_that_scheduling_delays_most_count_though_they_span_a_change(released):
    """Flows of 3 s, of which scheduling makes 98% a fifth faster and holds 2% for 70 s."""
    random, periods = np.random.default_rng(0), 400
    kinds = np.array([is_scheduled(number, 0) for number in range(periods + 4)])
    changes_s = 60.0 * (np.flatnonzero(np.diff(kinds)) + 1)
    start_s = random.uniform(0, 60 * periods, 400_000)
    period = (start_s // 60).astype(np.int64)
    change_s = changes_s[changes_s.searchsorted(start_s)] - start_s
    held_s = np.minimum(70, change_s + 3) if released else 70
    scheduled_s = np.where(random.random(len(period)) < 0.02, held_s, 2.4)
    response_s, ones = np.where(kinds[period], scheduled_s, 3.0), np.ones(len(period))
    change_s[change_s > response_s] = np.nan
    change = change_in_mean(Sample(period, kinds[period], ones, response_s, change_s, 60 * ones))
    truth = (0.98 * 2.4 + 0.02 * 70) / 3
    assert change.ratio == pytest.approx(truth, abs=0.05)
    assert 1 < change.low < truth < change.high


def test_an_interval_that_says_nothing_is_too_little_data():
    sample = sample_of(0, 1.0, periods=10)
    wild = sample._replace(response_s=sample.response_s * np.where(sample.period == 3, 1e4, 1))
    assert change_in_mean(sample) is not None
    assert (change_in_mean(wild), change_in_tail(wild, 0.9)) == (None, None)


def test_few_pairs_or_few_flows_give_no_result():
    assert change_in_mean(sample_of(0, 0.1, periods=8, flows=1_000)) is None
    assert change_in_mean(sample_of(0, 0.1, flows=1)) is None
    assert change_in_tail(sample_of(0, 0.1, flows=30), 0.99) is None


def test_a_long_trial_keeps_an_honest_interval_in_bounded_memory():
    changes = [change_in_mean(sample_of(seed, 0.9, periods=600, flows=4)) for seed in range(40)]
    assert np.mean([change.low <= 0.9 <= change.high for change in changes]) >= 0.9
    assert np.mean([change.ratio for change in changes]) == pytest.approx(0.9, abs=0.02)
