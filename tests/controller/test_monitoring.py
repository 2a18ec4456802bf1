"""The metrics, their Grafana dashboard, the notices, and how the page's files are served."""

import json
import math
import re
import time
from pathlib import Path

import httpx
import msgspec
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from flowround import wire
from flowround.programs import wait_until
from flowround_controller.dashboard import metrics
from flowround_controller.dashboard.notices import find_problems
from tests.loopback import FABRIC, LoopbackController

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/monitoring.md").read_text()
ODD_HOST = 'a"b\\c} \u00e9'


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    """It has finished a small flow and cancelled one, and has three planned ones waiting."""
    fabric = FABRIC.replace("h4", f"'{ODD_HOST}'") + "services: {web: {ports: [80]}}\n"
    running = LoopbackController(tmp_path_factory.mktemp("metrics"), fabric, token="secret")
    try:
        wait_until(lambda: running.status()["solver"]["state"] == "ok", "the solver", 60)
        flows = [("h1", "h2", 100), ("h1", "h2", 10**6)]
        flows += [("h1", "h2", 10**9), ("h1", "h3", 10**9), ("h3", "h2", 10**9)]
        small, dropped, *_ = [
            running.http.post(
                "/v1/flows",
                json={"src": src, "dst": dst, "size": size, "group": src + dst, "dst_port": 80},
            ).json()
            for src, dst, size in flows
        ]
        running.http.post(f"/v1/flows/{small['id']}/finish").raise_for_status()
        running.http.delete(f"/v1/flows/{dropped['id']}").raise_for_status()
        wait_until(lambda: running.status()["solver"]["plan_age_ms"], "a plan")
        wait_until(lambda: running.status()["scheduled_share"], "the first count of bytes")
        running.first_scrape, running.first_status = running.http.get("/metrics"), running.status()
        yield running
    finally:
        running.kill()


@pytest.fixture(scope="module")
def families(controller):
    return list(text_string_to_metric_families(controller.first_scrape.text))


@pytest.fixture(scope="module")
def samples(families):
    return [sample for family in families for sample in family.samples]


def test_the_metrics_tell_what_happened(samples):
    def value(name, **labels):
        named = [sample for sample in samples if sample.name == f"flowround_{name}"]
        [found] = [sample for sample in named if labels.items() <= sample.labels.items()]
        return found.value

    assert value("waiting_flows") == 3
    assert value("service_ended_flows_total", service="web") == 2
    assert value("service_matched", service="web") == 1
    assert (value("mode", mode="schedule"), value("mode", mode="watch")) == (1, 0)
    assert value("flow_bytes_total", known="declared", treated="scheduled") == 100
    assert value("scheduled_share") == value("scheduling") == 1
    assert math.isnan(value("trial_gain", bound="low"))
    assert (value("role", role="active"), value("role", role="standby")) == (1, 0)
    assert value("ended_flows_total", outcome="finished") == 1
    assert value("ended_flows_total", outcome="cancelled") == 1
    assert value("response_seconds_count", mode="declared", size="small") == 1
    assert value("response_seconds_count", mode="declared", size="large") == 0
    assert value("solve_seconds_count") >= 1
    assert value("plan_age_seconds") > 0
    assert value("round_seconds") == 0.01
    assert value("solver_state", state="failing") == 0
    assert value("switch_pipeline", switch="s1", pipeline="multi-table") == 0
    assert value("switch_ready", switch="s1") == 0
    assert value("port_capacity_bits_per_second", label=ODD_HOST, direction="egress") == 20e6


def test_on_an_ordinary_switch_agents_measure_ports_and_services_and_no_bridge_is_advised(
    start_controller,
):
    def say(*messages):
        agent.send(msgspec.json.encode(messages).decode())

    services = "services: {db: {ports: [5432], protect: true}, idle: {ports: [1]}}\n"
    controller = start_controller(services + "switches: {tor: {openflow: false}}\n")
    [advice] = controller.status()["advice"]
    assert advice.startswith("No host has joined.")
    url = controller.url.replace("http", "ws") + wire.STREAM_PATH
    with connect(url, subprotocols=[wire.RATES_PROTOCOL], proxy=None) as agent:
        say(wire.Hello(addresses=("10.0.0.1/24",), name="web", rate_bps=10**8))
        wait_until(lambda: controller.status()["ports"], "the host to join")
        time.sleep(wire.USE_INTERVAL_S)
        say(
            wire.Declare(id=1, src="10.0.0.1", dst="10.0.0.9", size=10**9),
            wire.Use(span_s=0.2, sent=100_000, received=0, services={"db": (100_000, 0)}),
            wire.Use(span_s=0.2, sent=300_000, received=0, services={"db": (0, 0)}),
        )
        wait_until(lambda: controller.status()["ports"][0]["measured"], "the agent's counts")
        status = controller.status()
    [port], (db, *_) = status["ports"], status["services"]
    assert (port["label"], port["state"]) == ("web", "up")
    assert port["ingress_used_bps"] == port["ingress_unscheduled_bps"] == pytest.approx(8e6)
    assert (db["settings"], db["used_bps"], db["bytes"]) == ("protected", pytest.approx(2e6), 10**5)
    idle, unknown = (problem["text"] for problem in status["problems"])
    assert idle.startswith("Service idle has matched nothing yet.")
    assert unknown.startswith("Host 10.0.0.9 has neither an agent nor a line in the fabric file")
    assert "attach" not in str(status["advice"])


def test_a_sum_of_small_flows_is_counted_whole_and_has_no_response_time(start_controller):
    controller = start_controller()
    url = controller.url.replace("http", "ws") + wire.STREAM_PATH
    with connect(url, subprotocols=[wire.RATES_PROTOCOL], proxy=None) as sender:
        total = wire.Sent(src="h1", dst="h2", size=70_000, flows=700)
        sender.send(msgspec.json.encode([total]).decode())
        wait_until(lambda: controller.status()["ended_flows"]["finished"] == 700, "the sum")
    assert controller.status()["recent"] == []
    counts = re.findall(r"response_seconds_count\S* (.*)", controller.http.get("/metrics").text)
    assert set(counts) == {"0.0"}


def test_a_long_family_written_in_pieces_is_the_same_text():
    long = metrics.family("drops_total", "Drops.", [({"port": str(n)}, n) for n in range(250)])
    pieces = list(metrics.text_in_pieces(long))
    assert len(pieces) == 3
    assert b"".join(pieces) == generate_latest(metrics.OneFamily(long))


def test_grafana_asks_only_for_metrics_and_labels_that_are_served(samples):
    labels_of = {sample.name: {*sample.labels, "instance"} for sample in samples}
    board = json.loads((ROOT / "deploy/grafana-dashboard.json").read_text())
    queries = [
        (target["expr"], target.get("legendFormat", ""))
        for panel in board["panels"]
        for target in panel["targets"]
    ]
    queries += [(v["query"], "") for v in board["templating"]["list"] if v["type"] == "query"]
    for query, legend in queries:
        asked = re.findall(r"(flowround_\w+)(\{.*?\})?", query)
        assert asked, query
        for name, selector in asked:
            used = re.findall(r"(\w+)=", selector) + re.findall(r"\{\{(\w+)\}\}", legend)
            assert set(used) <= labels_of[name], query


def test_the_manual_names_every_metric_and_no_other(families):
    served = {
        family.name + "_total" * (family.type == "counter")
        for family in families
        if family.name.startswith("flowround_") and not family.name.endswith("_created")
    }
    assert set(re.findall(r"flowround_\w+", MANUAL)) == served


def test_the_manual_names_every_field_of_the_status(controller):
    status = controller.first_status
    parts = [status, status["solver"], status["ended_flows"]]
    parts += [
        status[name][0]
        for name in ("switches", "ports", "services", "flows", "groups", "recent", "problems")
    ]
    assert [field for part in parts for field in part if f"`{field}`" not in MANUAL] == []


def test_only_the_pages_own_files_come_without_the_token(controller):
    with httpx.Client(base_url=controller.url, trust_env=False) as stranger:
        assert stranger.get("/metrics").status_code == 401
        assert stranger.get("/static/page.py").status_code == 404
        assert stranger.get("/static/main.js").headers["content-type"].startswith("text/javascript")
        policy = stranger.get("/").headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


@pytest.mark.parametrize(
    ("part", "change", "sentence"),
    [
        ("solver", {"state": "failing", "last_error": "boom"}, "The solver is failing (boom)"),
        ("solver", {"state": "slow"}, "The solver takes over a second"),
        ("solver", {"policy_failures": 2}, "The policy lp failed 2 times"),
        ("switch", {"warnings": ["has no meters."]}, "Switch s1 has no meters."),
        ("switch", {"last_error": "refused x", "last_error_ago_s": 1}, "Switch s1 refused x."),
        ("switch", {"last_error": "refused x", "last_error_ago_s": 3600}, None),
        ("switch", {"refused_rules": 13}, "Switch s1 is not ready"),
        ("port", {"state": "down"}, "Port h1 is down."),
        ("port", {"state": "down", "port": "LOCAL"}, None),
        (
            "whole",
            {"ignored_switches": [{"address": "A", "dpid": 0xAB, "reason": "r"}]},
            "The switch at A, with datapath id 0xab, is ignored",
        ),
        ("whole", {"election_error": "etcd cannot be reached."}, "etcd cannot be reached. The"),
        ("whole", {"hosts_without_a_rate": ["a", "b"]}, "Hosts a and b have not joined"),
        ("whole", {"flows_without_a_rule": 1}, "Flows without a rule: 1"),
    ],
)
def test_each_kind_of_trouble_gets_one_notice(controller, part, change, sentence):
    status = controller.status()
    [switch] = status["switches"]
    switch["connected"], status["solver"]["state"] = True, "ok"
    parts = {"whole": status, "solver": status["solver"], "switch": switch}
    parts.get(part, status["ports"][0]).update(change)
    starts = [problem["text"][: len(sentence or "")] for problem in find_problems(status)]
    assert starts == ([sentence] if sentence else [])
