"""Whole trials on flows that share ports, from the periods to the report's verdicts."""

import numpy as np

from flowround_controller.fabric.model import Fabric, Trial
from flowround_controller.recorded_flows import RecordedFlow
from flowround_controller.trial.periods import Timeline
from flowround_scheduler.workloads import Hosts, load_distribution, poisson
from flowround_tools.reports.replay import HOPEFUL, PLAIN, Traffic, replay
from flowround_tools.reports.trial_result import judge_trial

HOSTS, RATE_BPS = 4, 10**9
PERIOD_S, PERIODS = 2.0, 16


def trial_of(seed, when_scheduled):
    """Web-search sizes at load 0.7, as ideal TCP. Scheduled periods follow `when_scheduled`."""
    hosts = Hosts.numbered(HOSTS, RATE_BPS, real_units=True)
    sizes = load_distribution("websearch")
    flows = poisson(hosts, sizes, load=0.7, duration=PERIOD_S * PERIODS, seed=seed)
    traffic = Traffic(
        flows.start / 1e9,
        flows.size * 1.0,
        np.full(len(flows), np.inf),
        np.ones(len(flows), dtype=bool),
        np.column_stack([flows.src, flows.dst + HOSTS]),
        np.full(2 * HOSTS, RATE_BPS / 8),
    )
    responses = [replay(traffic, scenario).response_s for scenario in (PLAIN, when_scheduled)]
    fabric = Fabric((), mode="trial", trial=Trial(PERIOD_S, seed))
    timeline = Timeline(fabric, 0.0)
    for _ in range(2 * PERIODS):
        timeline.follow(fabric, timeline.next_change_at)
    recording = []
    for place, flow in enumerate(flows):
        began = timeline.at(flow.start)
        response_s = responses[began.scheduled][place]
        treated = "scheduled" if began.scheduled else "watched"
        treated = (
            "mixed" if timeline.spans_a_change(flow.start, flow.start + response_s) else treated
        )
        facts = {"response": response_s, "treated": treated, "period": began.period}
        recording.append(RecordedFlow(flow.id, flow.src, flow.dst, flow.size, flow.start, **facts))
    return judge_trial([recording]), responses[1].mean() / responses[0].mean()


def claims_an_effect(result):
    changes = [change for cohort in result.cohorts for change in (cohort.mean, cohort.tail)]
    return any(change and change.verdict != "unclear" for change in changes)


def test_of_twenty_trials_that_treat_both_kinds_of_period_alike_at_most_two_claim_an_effect():
    results = [trial_of(seed, PLAIN)[0] for seed in range(20)]
    assert all(result.cohorts[0].mean is not None for result in results)
    assert sum(map(claims_an_effect, results)) <= 2


def test_trials_find_the_gain_of_shortest_first_and_their_intervals_hold_it():
    trials = [trial_of(seed, HOPEFUL) for seed in range(10)]
    means = [(result.cohorts[0].mean, ratio) for result, ratio in trials]
    assert sum(mean.verdict == "faster" for mean, _ in means) >= 8
    assert sum(mean.low <= ratio <= mean.high for mean, ratio in means) >= 8
