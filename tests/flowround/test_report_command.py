"""`flowround report`, on recordings whose right answer is known."""

import json
from pathlib import Path

import numpy as np
import pytest

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.recorded_flows import RecordedFlow
from flowround_controller.recording import parse_rotation
from flowround_controller.trial.periods import is_scheduled
from flowround_scheduler import make_policy, simulate, summarise
from flowround_scheduler.workloads import Flow, FlowTable
from flowround_tools.reports import jobs, prediction
from flowround_tools.reports.answers import answers
from flowround_tools.reports.findings import as_json, find
from flowround_tools.reports.replay import Traffic, replay
from tests.controller.test_recording import record, save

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
        more |= {"ingress_bps": 100 * PORT_BPS, "egress_bps": 100 * PORT_BPS}
        for n in range(60):
            size, ratio = (10_000, ratios[0]) if n % 2 else (2 * MB, ratios[1])
            response = size / MB * noise.lognormal(0, 0.1) * (ratio if scheduled else 1)
            group = None if n % 2 else f"job{period}-{n // 10}"
            flows.append(flow("a", "b", size, 60 * period + n / 10, response, group=group, **more))
    return flows


@pytest.fixture
def report(tmp_path):
    """The JSON of a recording of these flows, with the report's sentences under `text`."""

    def of(flows):
        found = find([save(tmp_path / "flows.csv", flows)])
        text = " ".join(part for part in answers(found) if isinstance(part, str))
        return json.loads(json.dumps(as_json(found), allow_nan=False)) | {"text": text}

    return of


def middle(gain):
    return (gain["gain_low"] + gain["gain_high"]) / 2


def traffic(sizes, steered, limits=None, **more):
    """They start together, from ports of their own, into one that carries 1 MB a second."""
    count, zeros = len(sizes), np.zeros(len(sizes), dtype=np.int64)
    return Traffic(
        start_s=zeros * 1.0,
        size=np.array(sizes, dtype=float) * MB,
        limit=np.array(limits or [np.inf] * count) * MB,
        weight=np.ones(count),
        steered=np.array(steered),
        grouped=zeros > 0,
        service=zeros - 1,
        job=zeros,
        awaited=zeros,
        gap_s=zeros + 0.5,
        path=np.array([[n + 1, 0] for n in range(count)]),
        capacity=np.full(count + 1, 1.0 * MB),
    )._replace(**more)


@pytest.mark.parametrize(
    ("flows", "policy", "cautious", "ends_s"),
    [
        (traffic([1, 2], [True, True]), None, False, [2, 3]),
        (traffic([1, 2], [True, True]), "srpt", True, [1, 3]),
        (traffic([3, 1], [False, False], [np.inf, 0.1]), None, False, [3 / 0.9, 10]),
        (traffic([2, 2, 9], [True, True, False]), "srpt", False, [3, 7, 13]),
        (traffic([2, 2, 9], [True, True, False]), "srpt", True, [6, 6, 13]),
        (traffic([1, 4], [True, True], [0.25, np.inf]), "srpt", False, [4, 5]),
        (traffic([1, 1, 1], [True] * 3, awaited=np.array([0, 0, 1])), None, False, [2, 2, 3.5]),
        (traffic([1, 1, 1], [True] * 3, awaited=np.array([0, 0, 1])), "srpt", False, [1, 2, 3]),
    ],
)
def test_the_replay_gives_the_ends_worked_out_by_hand(flows, policy, cautious, ends_s):
    result = replay(flows, policy and make_policy(policy), cautious=cautious)
    assert result.end_s == pytest.approx(ends_s, rel=0.01)


@pytest.mark.parametrize("policy", ["fair", "srpt", "lp"])
def test_with_every_flow_declared_the_replay_agrees_with_the_simulator(policy):
    draw, count = np.random.default_rng(1), 100
    src, dst = draw.integers(0, 4, (2, count))
    size, start = draw.integers(10**5, 10**7, count), np.sort(draw.integers(0, 2 * 10**4, count))
    rows = zip(src, dst, size.tolist(), start.tolist(), strict=True)
    flows = [Flow(str(n), f"h{s}", f"h{d}", *rest) for n, (s, d, *rest) in enumerate(rows)]
    instance = FlowTable.from_flows(flows, real_units=False).to_instance(10**4, 10**4)
    expected = summarise(instance, simulate(instance, make_policy(policy))).average_response
    ports = {"path": np.column_stack([src, dst + 4]), "capacity": np.full(8, 1e9)}
    fluid = traffic(size / MB, [True] * count, start_s=start / 1e5, **ports)
    result = replay(fluid, None if policy == "fair" else make_policy(policy))
    assert (result.end_s - result.start_s).mean() == pytest.approx(expected / 1e5, rel=0.03)


def test_the_replay_keeps_the_promise_to_a_flow_that_shortest_first_would_starve():
    sizes, queue = [2] + [0.2] * 100, np.maximum(0, np.arange(101) - 2)
    flows = traffic(sizes, [True] * 101, awaited=queue, gap_s=np.zeros(101))
    flows = flows._replace(job=np.minimum(1, np.arange(101)), path=flows.path.clip(0, 2))
    fair_s = replay(flows).end_s[0]
    assert fair_s == pytest.approx(6, rel=0.01)
    assert fair_s * 0.9 < replay(flows, make_policy("srpt")).end_s[0] <= 1.25 * fair_s + 1


def test_after_watching_it_gives_the_contended_port_and_a_range(flowround, tmp_path):
    recording, page = save(tmp_path / "flows.csv", incast()), tmp_path / "report.html"
    result = json.loads(flowround("report", recording, "--json", "-o", page).stdout)
    watch = result["watch"]
    assert (watch["gain_low"], watch["gain_high"]) == pytest.approx((0.305, 0.445), abs=5e-3)
    [port] = watch["contended"]
    assert (port["name"], port["direction"]) == ("<b>sink", "egress")
    assert port["contended_s"] == pytest.approx(4, rel=1e-3)
    assert (result["schedulable_share"], result["trial"]) == (1, None)
    assert "to &lt;b&gt;sink" in page.read_text()
    assert "<b>sink" not in page.read_text()
    assert "Yes. With scheduling, the mean response" in flowround("report", recording).stdout


def test_the_prediction_is_for_the_policy_that_the_controller_runs(report, tmp_path):
    flows = [flow("a", "x", 900_000, 0.0, 1.0), flow("b", "x", 100_000, 0.001, 0.2)]
    gains = {
        name: middle(report([one._replace(policy=name) for one in flows])["watch"])
        for name in ("lp", "fair", "fifo")
    }
    assert gains["lp"] == pytest.approx(1 - 1.1 / 1.2, abs=0.01)
    assert gains["fifo"] < -0.2 < -0.01 < gains["fair"] < 0.01
    (tmp_path / "mine.py").write_text("raise SystemExit")
    found = report(incast(policy=f"{tmp_path}/mine.py:Mine"))
    assert (found["answer"], "lp stood in for the policy" in found["text"]) == ("perhaps", True)


def test_flows_that_cannot_be_scheduled_gain_nothing_until_their_hosts_have_the_agent(report):
    found = report(incast(**UNDECLARED))
    assert (found["schedulable_share"], found["answer"]) == (0, "no")
    assert found["watch"]["with_agents"]["gain_low"] == pytest.approx(0.25, abs=0.02)
    assert "With the agent on h0, h1, h2 and h3" in found["text"]
    assert "agent" not in report(incast(protocol="udp", **UNDECLARED))["text"]


@pytest.mark.parametrize(
    "flows",
    [[flow("a", "b", MB, 2.0 * n, 1.1) for n in range(9)], incast(response=40)],
    ids=["one at a time", "slow by themselves"],
)
def test_with_no_contention_it_says_that_there_is_nothing_to_gain(report, flows):
    text = report(flows)["text"]
    assert "There is nothing to gain" in text
    assert "No port was full" in text


def test_each_service_has_its_own_range_and_a_cap_counts(report):
    backup = flow("c", "d", MB, 0.0, 1.0, service="backup", cap_bps=4_000_000)
    protected = flow("e", "f", MB, 0.0, 1.0, service="db", means="protected")
    found = report([*incast(service="web"), backup, protected])
    gains = {part["service"]: middle(part) for part in found["watch"]["parts"]}
    expected = {None: 5 / 18, "web": 0.375, "backup": -1, "db": 0}
    assert gains == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "flows",
    [
        [flow("a", "b", MB, 2.0 * n, 0.5) for n in range(3)],
        incast(response=1.5),
        [one._replace(size=100 * one.size) for one in trial(ratios=(0.5, 0.5))],
    ],
    ids=["each flow", "only together", "in a trial"],
)
def test_more_bytes_than_a_port_can_carry_is_a_fault_and_no_ground_for_a_verdict(report, flows):
    found = report(flows)
    assert (found["answer"], found["watch"], found["trial"]) == ("unknown", None, None)
    assert flows[0].dst in [port["name"] for port in found["overloads"]]
    assert f"The flows to {flows[0].dst} hold" in found["text"]


def test_a_link_that_flows_share_is_contended_too(report):
    uplink = (("leaf1:9", PORT_BPS),)
    watch = report([flow(f"a{n}", f"b{n}", MB, 0.0, 4.0, links=uplink) for n in range(4)])["watch"]
    assert [port["name"] for port in watch["contended"]] == ["leaf1:9"]
    assert watch["gain_low"] > 0.3


def test_bytes_that_the_ports_carried_in_no_flow_lower_the_share_and_the_low_end(report):
    found = report([one._replace(carried=n * 16 * MB // 3) for n, one in enumerate(incast())])
    assert found["schedulable_share"] == 0.25
    assert 0 < found["watch"]["gain_low"] < 0.375 / 4


def test_sums_count_as_flows_and_bytes_but_in_no_time_and_the_gaps_are_named(report):
    found = report([*incast(), flow("a", "b", MB, 0.0, None, flows=500, lost=7)])
    assert (found["flows"], found["summed_flows"], found["lost_rows"]) == (504, 500, 7)
    assert (found["bytes"]["declared"], found["watch"]["mean_ms"]) == (5 * MB, 4000)
    assert "only as sums, because of the load: 500" in found["text"]
    assert "could not write, as when the disk is full: 7" in found["text"]
    result = report([*trial(), flow("a", "b", MB, 0.0, None, flows=500, period=0)])["trial"]
    assert (result["left_out"]["summed"], result["cohorts"][0]["watched"]) == (500, 480)


def test_a_long_recording_is_sampled_and_says_so(report, monkeypatch):
    monkeypatch.setattr(prediction, "STRETCH_FLOWS", 20)
    found = report([one._replace(start=5.0 * n) for n in range(60) for one in incast()])
    assert found["watch"]["replayed_share"] == pytest.approx(1 / 3)
    assert found["watch"]["gain_high"] == pytest.approx(0.445, abs=5e-3)
    assert found["watch"]["contended"][0]["contended_s"] == pytest.approx(240, rel=1e-3)
    assert "33.33% of the flows" in found["text"]


def test_a_rotated_recording_is_read_whole_and_once_without_the_earlier_runs(tmp_path):
    path = save(tmp_path / "flows.csv", incast(run_at=1.0))
    record(path, range(100), parse_rotation("2kB"))
    found = find([path])
    assert (found.counts["flows"], found.span_s, found.other_runs) == (100, 99, 1)
    assert len(found.files) > 4
    assert find(sorted(tmp_path.iterdir())).counts["flows"] == 104


def test_the_result_does_not_depend_on_where_files_and_batches_end(report, tmp_path, monkeypatch):
    flows = [one._replace(run_at=1.0) for one in trial(ratios=(1.5, 0.7))]
    whole = report(flows)["trial"]["cohorts"]
    monkeypatch.setattr(jobs, "BATCH_ROWS", 200)
    files = [save(tmp_path / f"{n}.csv", flows[n : n + 107]) for n in range(0, len(flows), 107)]
    for one, other in zip(whole, as_json(find(files))["trial"]["cohorts"], strict=True):
        assert (one["scheduled"], one["mean"]) == (other["scheduled"], pytest.approx(other["mean"]))


def test_after_a_trial_it_gives_the_change_and_says_who_got_slower(report):
    found = report(trial(ratios=(1.5, 0.7)))
    result, of_flows = found["trial"], found["trial"]["cohorts"][0]["mean"]
    assert of_flows["gain_low"] < 1 - (1.5 * 0.01 + 0.7 * 2) / 2.01 < of_flows["gain_high"]
    assert (found["answer"], result["slower"]) == ("partly", ["Flows under 100 kB"])
    of_jobs = next(one for one in result["cohorts"] if one["name"] == "Jobs of group job*-*")
    assert (result["pairs"], of_jobs["scheduled"], of_jobs["mean"]["verdict"]) == (8, 48, "faster")
    assert "Flows under 100 kB got slower: their mean rose from 10" in found["text"]


def test_a_host_a_service_and_a_group_that_got_slower_are_named(report):
    flows, noise = trial(ratios=(0.5, 0.5)), np.random.default_rng(0)
    for one in flows[::20]:
        response = (0.93 if one.treated == "scheduled" else 0.545) * noise.lognormal(0, 0.03)
        step = {"src": "gpu1", "size": 2 * MB, "service": "sync", "group": "train2"}
        flows.append(one._replace(response=response, **step))
    found = report(flows)
    names = {"Flows from gpu1", "Flows of service sync", "Jobs of group train2"}
    assert names <= set(found["trial"]["slower"])
    assert "Jobs of group train2 got slower: their mean rose from 5" in found["text"]


def test_a_trial_that_found_harm_outweighs_the_prediction_in_the_one_answer(flowround, tmp_path):
    path = save(tmp_path / "flows.csv", [*incast(), *trial(ratios=(1.5, 1.5))])
    text = flowround("report", path, "-o", tmp_path / "page.html").stdout
    assert text.startswith("Is it worth switching on?\nNo. With scheduling, the mean response")
    assert "Yes" not in text + (tmp_path / "page.html").read_text()


def test_in_a_recording_of_the_last_release_a_flow_that_spans_a_change_counts_too(report):
    flows = trial(ratios=(0.8, 0.8))
    held = [one for one in flows[::60] if one.treated == "scheduled"]
    flows += [one._replace(treated="mixed", response=70.0, group=None) for one in held]
    result = report(flows)["trial"]
    assert (result["left_out"]["mixed"], result["cohorts"][0]["mean"]["verdict"]) == (0, "slower")


def test_a_trial_with_no_effect_or_too_little_data_says_so(report):
    assert "No overall effect can be shown" in report(trial())["text"]
    assert "too little data: 240 watched flows" in report(trial(8, (0.1, 0.1)))["text"]
    text = report([one._replace(timed="estimated") for one in trial(ratios=(0.1, 0.1))])["text"]
    assert "960 whose senders do not report" in text
    assert "a longer trial may not help" in text


@pytest.mark.parametrize("name", ["recorded.csv", "recorded.jsonl"])
@pytest.mark.parametrize(("release", "flows"), [("first", 2), ("second", 2), ("third", 3)])
def test_every_releases_recordings_are_reported_whole(release, flows, name):
    found = find([Path(__file__).parents[1] / "released" / release / "files" / name])
    assert (found.counts["flows"], found.size_bytes.total()) == (flows, 31_200)
    assert list(answers(found))


def test_a_released_recording_is_not_taken_to_be_all_declared(flowround, report):
    recording = Path(__file__).parents[1] / "released/first/files/recorded.csv"
    assert "add --fabric FILE" in flowround("report", recording).stdout
    assert "nothing to gain" in flowround("report", recording, "--fabric", "small").stdout
    bare = report(incast(response=None, known=None, means=None, treated=None))
    assert "if none were, there would be nothing to gain" in bare["text"]
    assert bare["watch"]["gain_low"] == 0


def test_a_recording_with_no_flows_yet_is_no_error(report):
    assert report([])["text"].startswith("No flow has ended yet")


def test_what_unfair_tcp_has_gained_already_is_not_promised_again(report):
    responses = (2.0, 3.0, 3.5, 4.0)
    flows = [one._replace(response=s) for one, s in zip(incast(), responses, strict=True)]
    assert middle(report(flows)["watch"]) == pytest.approx(1 - 10 / sum(responses), abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_rows_gives_a_report(report, seed):
    draw = np.random.default_rng(seed)
    choices = {
        "known": ["declared", "agent", "observed", "requested"],
        "means": ["rate", "none", "protected"],
        "outcome": ["finished", "cancelled"],
        "timed": ["measured", "estimated"],
        "treated": ["watched", "scheduled", "mixed"],
        "period": [None, 4, 5],
        "group": [None, "job", "s@h1"],
        "service": [None, "s"],
        "weight": [None, 0.1, 1000],
        "cap_bps": [None, 10**6],
        "links": [(), (("leaf:1", PORT_BPS),)],
        "flows": [1, 1, 9],
        "run_at": [1.0, 2.0],
        "policy": [("lp", "srpt", "sebf", "batch")[seed % 4]],
    }
    # Each seed varies some columns, and keeps the others at one value.
    choices = {name: some if draw.random() < 0.6 else some[:1] for name, some in choices.items()}
    flows = []
    for _ in range(1 if seed < 3 else 40):
        size = int(draw.choice([0, 1, 10**4, 10**5, 3 * 10**5]))
        facts = {name: some[draw.integers(len(some))] for name, some in choices.items()}
        ends = (f"h{host}" for host in draw.integers(0, 3, 2))
        flows.append(flow(*ends, size, draw.uniform(0, 2), 8 * size / MB, **facts))
    found = report(flows)
    assert found["flows"] == sum(one.flows for one in flows)
    assert sum(found["bytes"].values()) == sum(f.size for f in flows if f.outcome == "finished")
    for part in (found["watch"] or {}).get("parts", []):
        assert part["gain_low"] < part["gain_high"] <= 1


def test_a_recording_of_sums_alone_says_that_it_has_no_times(report):
    found = report([flow("a", "b", MB, 0.0, None, flows=500)])
    assert (found["answer"], found["flows"]) == ("unknown", 500)
    assert "No finished flow here has its own times" in found["text"]


def test_parallel_ranges_are_a_job_though_a_pause_of_the_server_cut_one_short(report):
    ranges = [flow("s3", "h1", MB, n / 20, 6.0 + n / 10) for n in range(6)]
    assert report([*ranges, flow("s3", "h1", 30_000, 0.02, 0.04)])["watch"]["of"] == "jobs"
