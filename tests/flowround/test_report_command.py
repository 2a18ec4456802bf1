"""`flowround report`, on recordings whose right answer is known."""

import json
from pathlib import Path

import numpy as np
import pytest

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.recorded_flows import RecordedFlow, RecordingWriter
from flowround_controller.trial.periods import is_scheduled
from flowround_scheduler import make_policy, simulate, summarise
from flowround_scheduler.workloads import Flow, FlowTable
from flowround_tools.reports import prediction
from flowround_tools.reports.answers import answers
from flowround_tools.reports.findings import as_json, find
from flowround_tools.reports.replay import CAUTIOUS, HOPEFUL, PLAIN, Traffic, replay

# Such a port carries 1 MB in a second.
PORT_BPS = round(8e6 * WIRE_BYTES / SEGMENT_BYTES)
MB = 10**6
UNDECLARED = {"known": "observed", "means": "none"}


def flow(src, dst, size, start, response, **more):
    usual = {"known": "declared", "means": "rate", "treated": "watched"}
    ports = {"ingress_bps": PORT_BPS, "egress_bps": PORT_BPS}
    name = f"{src}-{dst}-{start}"
    return RecordedFlow(name, src, dst, size, start, response=response, **usual | ports | more)


def incast(response=4.0, **more):
    """Four equal flows into one port. In turn they would take 2.5 s on average, and not 4."""
    return [flow(f"h{n}", "<b>sink", MB, 0.0, response, **more) for n in range(4)]


def trial(periods=16, ratios=(1.0, 1.0)):
    """Small flows, and large ones in jobs. Scheduling multiplies their responses by `ratios`."""
    noise, flows = np.random.default_rng(0), []
    for period in range(periods):
        scheduled = is_scheduled(period, 0)
        more = {"period": period, "treated": "scheduled" if scheduled else "watched"}
        for n in range(60):
            size, ratio = (10_000, ratios[0]) if n % 2 else (2 * MB, ratios[1])
            response = size / MB * noise.lognormal(0, 0.1) * (ratio if scheduled else 1)
            group = None if n % 2 else f"job{period}-{n // 10}"
            flows.append(flow("a", "b", size, 60 * period + n / 10, response, group=group, **more))
    return flows


def sentences(flows):
    return " ".join(part for part in answers(find([flows])) if isinstance(part, str))


def save(path, flows):
    writer = RecordingWriter(path)
    for one in flows:
        writer.write(one)
    writer.close()
    return path


def traffic(sizes, steered, limits=None):
    """They start together, from ports of their own, into one that carries 1 a second."""
    count = len(sizes)
    path = np.array([[n + 1, 0] for n in range(count)])
    limit = np.array(limits or [np.inf] * count)
    sizes = np.array(sizes, dtype=float)
    return Traffic(np.zeros(count), sizes, limit, np.array(steered), path, np.ones(count + 1))


@pytest.mark.parametrize(
    ("flows", "scenario", "responses"),
    [
        (traffic([1, 2], [True, True]), PLAIN, [2, 3]),
        (traffic([1, 2], [True, True]), CAUTIOUS, [1, 3]),
        (traffic([3, 1], [False, False], [np.inf, 0.1]), PLAIN, [3 / 0.9, 10]),
        (traffic([2, 2, 9], [True, True, False]), HOPEFUL, [3, 7, 13]),
        (traffic([2, 2, 9], [True, True, False]), CAUTIOUS, [6, 6, 13]),
        (traffic([1, 1.5], [True, True], [0.25, np.inf]), HOPEFUL, [4, 2]),
    ],
)
def test_the_replay_gives_the_responses_worked_out_by_hand(flows, scenario, responses):
    assert replay(flows, scenario).response_s == pytest.approx(responses)


@pytest.mark.parametrize(("scenario", "policy"), [(PLAIN, "fair"), (HOPEFUL, "srpt")])
def test_with_every_flow_declared_the_replay_agrees_with_the_simulator(scenario, policy):
    draw, count = np.random.default_rng(1), 320
    src, dst = draw.integers(0, 4, (2, count))
    size, start = draw.integers(10**7, 10**9, count), np.sort(draw.integers(0, 7 * 10**5, count))
    rows = zip(src, dst, size.tolist(), start.tolist(), strict=True)
    flows = [Flow(str(n), f"h{s}", f"h{d}", *rest) for n, (s, d, *rest) in enumerate(rows)]
    instance = FlowTable.from_flows(flows, real_units=False).to_instance(10**5, 10**5)
    expected = summarise(instance, simulate(instance, make_policy(policy))).average_response
    path, everyone = np.column_stack([src, dst + 4]), np.ones(count, dtype=bool)
    fluid = Traffic(
        start * 1.0, size * 1.0, np.full(count, np.inf), everyone, path, np.full(8, 1e5)
    )
    assert replay(fluid, scenario).response_s.mean() == pytest.approx(expected, rel=0.01)


def test_after_watching_it_gives_the_contended_port_and_a_range(flowround, tmp_path):
    recording, page = save(tmp_path / "flows.csv", incast()), tmp_path / "report.html"
    result = json.loads(flowround("report", recording, "--json", "-o", page).stdout)
    watch = result["watch"]
    assert (watch["gain_low"], watch["gain_high"]) == pytest.approx((0.305, 0.445), abs=1e-3)
    [port] = watch["contended"]
    assert (port["name"], port["direction"]) == ("<b>sink", "egress")
    assert port["contended_s"] == pytest.approx(4, rel=1e-3)
    assert (result["schedulable_share"], result["trial"]) == (1, None)
    assert "to &lt;b&gt;sink" in page.read_text()
    assert "<b>sink" not in page.read_text()
    assert "Yes. With scheduling, the mean response" in flowround("report", recording).stdout


def test_flows_that_cannot_be_scheduled_gain_nothing_until_their_hosts_have_the_agent():
    found = as_json(find([incast(**UNDECLARED)]))
    assert (found["schedulable_share"], found["watch"]["nothing_to_gain"]) == (0, True)
    assert found["watch"]["with_agents"]["gain_low"] == pytest.approx(0.305, abs=1e-3)
    assert "With the agent on h0, h1, h2 and h3" in sentences(incast(**UNDECLARED))
    assert "agent" not in sentences(incast(protocol="udp", **UNDECLARED))


@pytest.mark.parametrize(
    "flows",
    [[flow("a", "b", MB, 2.0 * n, 1.1) for n in range(9)], incast(response=40)],
    ids=["one at a time", "slow by themselves"],
)
def test_with_no_contention_it_says_that_there_is_nothing_to_gain(flows):
    assert "There is nothing to gain" in sentences(flows)
    assert "No port was full" in sentences(flows)


def test_a_capacity_below_the_wires_speed_is_predicted_to_cost_time():
    flows = [flow("a", "b", MB, 2.0 * n, 0.5) for n in range(3)]
    assert "should be 93% to 107% longer. 3 flows went faster than" in sentences(flows)


def test_a_link_that_flows_share_is_contended_too():
    uplink = (("leaf1:9", PORT_BPS),)
    flows = [flow(f"a{n}", f"b{n}", MB, 0.0, 4.0, links=uplink) for n in range(4)]
    watch = as_json(find([flows]))["watch"]
    assert [port["name"] for port in watch["contended"]] == ["leaf1:9"]
    assert watch["gain_low"] > 0.3


def test_bytes_that_the_ports_carried_in_no_flow_lower_the_share_and_the_low_end():
    flows = [one._replace(carried=n * 16 * MB // 3) for n, one in enumerate(incast())]
    found = as_json(find([flows]))
    assert found["schedulable_share"] == 0.25
    assert 0 < found["watch"]["gain_low"] < 0.375 / 4


def test_a_long_recording_is_sampled_and_says_so(monkeypatch):
    flows = [one._replace(start=5.0 * n) for n in range(60) for one in incast()]
    monkeypatch.setattr(prediction, "MOST_WORK", 600)
    watch = as_json(find([flows]))["watch"]
    assert watch["replayed_share"] == pytest.approx(1 / 3)
    assert watch["gain_high"] == pytest.approx(0.445, abs=1e-3)
    assert watch["contended"][0]["contended_s"] == pytest.approx(240, rel=1e-3)
    assert "33.3% of the flows" in sentences(flows)


def test_after_a_trial_it_gives_the_change_and_says_who_got_slower():
    flows = trial(ratios=(1.5, 0.7))
    flows += [flow("a", "b", MB, 59.0, 50.0, period=0, treated="mixed")]
    result = as_json(find([flows]))["trial"]
    assert (
        result["mean"]["gain_low"] < 1 - (1.5 * 0.01 + 0.7 * 2) / 2.01 < result["mean"]["gain_high"]
    )
    assert result["slower"] == ["Flows under 100 kB"]
    assert (result["pairs"], result["left_out"]["mixed"]) == (8, 1)
    jobs = result["cohorts"][-1]
    assert (jobs["name"], jobs["scheduled"], jobs["mean"]["verdict"]) == ("Jobs", 48, "faster")
    assert "Flows under 100 kB got slower: their mean is" in sentences(flows)


def test_a_trial_with_no_effect_or_too_little_data_says_so():
    assert "No effect can be shown" in sentences(trial())
    assert "There is too little data: 240 watched flows" in sentences(trial(8, (0.1, 0.1)))
    untimed = [one._replace(timed="estimated") for one in trial(ratios=(0.1, 0.1))]
    assert "960 whose senders do not report" in sentences(untimed)


def test_a_released_recording_is_not_taken_to_be_all_declared(flowround):
    recording = Path(__file__).parents[1] / "released/first/files/recorded.csv"
    assert "add --fabric FILE" in flowround("report", recording).stdout
    assert flowround("report", recording, "--fabric", "small").returncode == 0
    bare = incast(response=None, known=None, means=None, treated=None)
    assert "if none were, there would be nothing to gain" in sentences(bare)
    assert as_json(find([bare]))["watch"]["gain_low"] == 0


def test_a_recording_with_no_flows_yet_is_no_error(flowround, tmp_path):
    done = flowround("report", save(tmp_path / "flows.csv", []))
    assert (done.returncode, done.stdout.split(",")[0]) == (0, "No flow has ended yet")


def test_what_unfair_tcp_has_gained_already_is_not_promised_again():
    responses = (2.0, 3.0, 3.5, 4.0)
    flows = [one._replace(response=s) for one, s in zip(incast(), responses, strict=True)]
    gain = find([flows]).gain
    assert (gain.low + gain.high) / 2 == pytest.approx(1 - 10 / sum(responses), abs=0.01)
