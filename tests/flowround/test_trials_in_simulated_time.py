"""Whole trials on flows that share a port, from the periods to the report's verdicts."""

import math

import numpy as np

from flowround_controller.fabric.model import Fabric, Trial
from flowround_controller.recorded_flows import RecordedFlow
from flowround_controller.trial.periods import Timeline
from flowround_scheduler.workloads import Hosts, load_distribution, poisson
from flowround_tools.reports.findings import find
from tests.controller.test_recording import save

RATE_BPS, LOAD = 10**9, 0.7
PERIOD_S, PERIODS = 8.0, 24


def responses_s(flows, is_shortest_first):
    """One port, which its flows share evenly, but for the times at which the shortest has it."""
    left_s, ends, now, started = {}, {}, 0.0, 0
    while len(ends) < len(flows):
        while started < len(flows) and flows[started].start <= now:
            left_s[started], started = 8 * flows[started].size / RATE_BPS, started + 1
        shortest = sorted(left_s, key=left_s.get)
        served = shortest[:1] if is_shortest_first(now) else shortest
        until = min(
            flows[started].start if started < len(flows) else math.inf,
            now + len(served) * left_s[served[0]] if served else math.inf,
            (now // PERIOD_S + 1) * PERIOD_S,
        )
        for flow in served:
            left_s[flow] -= (until - now) / len(served)
            if left_s[flow] < 1e-9:
                ends[flow] = until
                del left_s[flow]
        now = until
    return np.array([ends[place] - flow.start for place, flow in enumerate(flows)])


def trial_of(folder, seed, *, has_effect):
    """The report on web-search sizes from four hosts, and the flows."""
    hosts, sizes = Hosts.numbered(4, RATE_BPS, real_units=True), load_distribution("websearch")
    flows = list(poisson(hosts, sizes, load=LOAD / 4, duration=PERIOD_S * PERIODS, seed=seed))
    fabric = Fabric((), mode="trial", trial=Trial(PERIOD_S, seed))
    timeline = Timeline(fabric, 0.0)
    for _ in range(2 * PERIODS):
        timeline.follow(fabric, timeline.next_change_at)
    times_s = responses_s(flows, lambda now: has_effect and timeline.at(now).scheduled)
    recording = []
    for flow, response_s in zip(flows, times_s, strict=True):
        began = timeline.at(flow.start)
        facts = {"response": response_s, "period": began.period, "period_s": PERIOD_S}
        facts["treated"] = treated = "scheduled" if began.scheduled else "watched"
        if changed_at := timeline.first_change(flow.start, flow.start + response_s):
            facts |= {"treated": "mixed", "began_as": treated}
            facts["changed_after"] = changed_at - flow.start
        recording.append(RecordedFlow(flow.id, flow.src, "sink", flow.size, flow.start, **facts))
    return find([save(folder / "flows.csv", recording)]).trial, flows


def claims_an_effect(result):
    changes = [change for cohort in result.cohorts for change in (cohort.mean, cohort.tail)]
    return any(change and change.verdict != "unclear" for change in changes)


def test_of_twenty_trials_that_treat_all_periods_alike_at_most_two_claim_an_effect(tmp_path):
    results = [trial_of(tmp_path, seed, has_effect=False)[0] for seed in range(20)]
    assert sum(result.cohorts[0].mean is not None for result in results) >= 19
    assert all(result.decisive.name == "All flows" for result in results)
    assert sum(map(claims_an_effect, results)) <= 2


def test_trials_find_the_gain_of_shortest_first_and_their_intervals_hold_it(tmp_path):
    found = held = 0
    for seed in range(10):
        result, flows = trial_of(tmp_path, seed, has_effect=True)
        ratio = responses_s(flows, lambda _: True).sum() / responses_s(flows, lambda _: False).sum()
        mean = result.cohorts[0].mean
        found, held = found + (mean.verdict == "faster"), held + (mean.low <= ratio <= mean.high)
    assert min(found, held) >= 8
