"""Prometheus metrics. They are worked out when scraped, so they cost the rounds nothing."""

import asyncio
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from importlib.metadata import version
from itertools import product
from math import nan
from typing import Any, get_args

from prometheus_client import Histogram, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow, Known
from flowround_controller.fabric.model import MODES, TABLES_USED
from flowround_controller.openflow.roles import Role
from flowround_controller.recorded_flows import Treated
from flowround_controller.status import DIRECTIONS, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "flowround_"
# About a millisecond of work.
SAMPLES_PER_PIECE = 100
SMALL_FLOW_BYTES = 20_000
SOLVER_STATES = ("unused", "starting", "ok", "slow", "failing")
RESPONSE_BUCKETS_S = [step * 10**power / 1000 for power in range(6) for step in (1, 2, 5)]
SOLVE_BUCKETS_S = [step * 10**power / 1000 for power in range(4) for step in (1, 2, 5)] + [10, 30]

Series = Iterable[tuple[dict[str, str], float]]


def family(name: str, meaning: str, series: Series | float) -> Metric:
    """A counter if the name ends in `_total`, and otherwise a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(PREFIX + name, meaning)
    for labels, value in [({}, series)] if isinstance(series, int | float) else series:
        metric.add_sample(PREFIX + name, labels, value)
    return metric


@dataclass
class OneFamily:
    metric: Metric

    def collect(self) -> list[Metric]:
        return [self.metric]


def text_in_pieces(metric: Metric) -> Iterator[bytes]:
    """A metric's text, a few samples at a time. Only the first piece has the HELP and TYPE lines.
    A histogram has those lines twice, so it stays whole."""
    if metric.type == "histogram":
        yield generate_latest(OneFamily(metric))
        return
    for start in range(0, len(metric.samples), SAMPLES_PER_PIECE):
        part = copy(metric)
        part.samples = metric.samples[start : start + SAMPLES_PER_PIECE]
        text = generate_latest(OneFamily(part))
        yield text.split(b"\n", 2)[2] if start else text


class Metrics:
    def __init__(self, controller: Controller, status: Status) -> None:
        self._status, self._version = status, version("flowround")
        self._process = ProcessCollector(registry=None)
        self._responses = Histogram(
            PREFIX + "response_seconds",
            "From a flow's arrival until it finished. A small flow is under 20 kB.",
            ["mode", "size"],
            buckets=RESPONSE_BUCKETS_S,
            registry=None,
        )
        self._solves = Histogram(
            PREFIX + "solve_seconds",
            "From asking for a plan until it came.",
            buckets=SOLVE_BUCKETS_S,
            registry=None,
        )
        # Create every series now. Prometheus's `rate` misses the first flow of a new series.
        self._responses_of = {
            (known, small): self._responses.labels(known, size)
            for known in get_args(Known)
            for small, size in ((True, "small"), (False, "large"))
        }
        controller.on_ended.append(self._observe_response)
        controller.solver.on_solved.append(self._solves.observe)

    async def scrape(self) -> bytes:
        """Yields to the event loop after each piece, so that a large fabric delays no round."""
        pieces = []
        for metric in self.collect():
            for piece in text_in_pieces(metric):
                pieces.append(piece)
                await asyncio.sleep(0)
        return b"".join(pieces)

    def collect(self) -> Iterator[Metric]:
        status = self._status.snapshot(listed=0)
        yield from _of_controller(status, self._version)
        yield from self._of_flows(status)
        yield from _of_switches([switch for switch in status["switches"] if switch["openflow"]])
        yield from _of_ports(status["ports"])
        for collector in (self._responses, self._solves, self._process):
            yield from collector.collect()

    def _observe_response(self, flow: EndedFlow) -> None:
        if flow.outcome == "finished" and flow.flows == 1:
            histogram = self._responses_of[flow.known, flow.size < SMALL_FLOW_BYTES]
            histogram.observe(flow.ended_at - flow.began_at)

    def _of_flows(self, status: dict[str, Any]) -> Iterator[Metric]:
        ledger, outcomes = self._status.ledger, status["ended_flows"]
        flow_bytes = [
            ({"known": known, "treated": treated}, ledger.flow_bytes[known, treated])
            for known, treated in product(get_args(Known), get_args(Treated))
        ]
        ended = [({"outcome": outcome}, outcomes[outcome]) for outcome in ("finished", "cancelled")]
        yield family("flow_bytes_total", "Bytes of the flows that finished.", flow_bytes)
        yield family("ended_flows_total", "Flows that have ended.", ended)
        yield family("missed_deadlines_total", "Flows that were late.", outcomes["missed_deadline"])
        services = [service for service in status["services"] if service["service"]]
        for name, meaning, key in (
            ("service_bytes_total", "Bytes that it sent.", "bytes"),
            ("service_ended_flows_total", "Its flows that ended.", "ended"),
            ("service_matched", "0 until it has had any traffic.", "matched"),
        ):
            yield family(name, meaning, [({"service": s["service"]}, s[key]) for s in services])


def _of_controller(status: dict[str, Any], release: str) -> Iterator[Metric]:
    """A figure that is not known yet is NaN, which is a gap in a graph and not a zero."""
    solver, trial, share = status["solver"], status["trial"] or {}, status["scheduled_share"]
    for name, meaning in {
        "rounds_total": "Rounds run. None run while no flow waits.",
        "late_rounds_total": "Rounds over half a round late.",
        "granted_bytes_total": "Bytes granted.",
        "waiting_flows": "Flows that have not ended.",
        "flows_without_a_rule": "Flows past the limit on rules.",
        "turned_away_flows_total": "Flows that it had no time for.",
    }.items():
        yield family(name, meaning, status[name.removesuffix("_total")])
    for name, label, present, choices in (
        ("role", "role", status["role"], get_args(Role)),
        ("mode", "mode", status["mode"], MODES),
        ("solver_state", "state", solver["state"], SOLVER_STATES),
    ):
        series = [({label: choice}, choice == present) for choice in choices]
        yield family(name, f"1 for the present {label}.", series)
    settings = {"version": release, "policy": status["policy"], "objective": status["objective"]}
    watching = status["mode"] == "watch" or trial.get("now") == "watching"
    planned = round(status["planned_share"] * status["granted_bytes"])
    lost = sum(loss["rows"] for loss in status["recording_losses"])
    gains = [
        ({"bound": bound}, (trial.get("mean") or {}).get(key, nan))
        for bound, key in (("estimate", "gain"), ("low", "gain_low"), ("high", "gain_high"))
    ]
    yield family("info", "The version and the settings, as labels.", [(settings, 1)])
    yield family("election_reachable", "0 while etcd is away.", not status["election_error"])
    yield family("reload_refused", "1 if the last one was.", bool(status["reload_error"]))
    yield family("scheduling", "0 while it only watches, in a trial too.", not watching)
    yield family("scheduled_share", "Of all bytes.", nan if share is None else share)
    yield family("unknown_hosts", "Hosts with no agent or line.", len(status["unknown_hosts"]))
    yield family("recording_lost_rows_total", "Rows that could not be written.", lost)
    yield family("trial_gain", "The share of the mean response that scheduling saves.", gains)
    yield family("trial_pairs", "Pairs of periods that were compared.", trial.get("pairs", 0))
    yield family("round_seconds", "The length of a round.", status["round_ms"] / 1000)
    yield family("planned_bytes_total", "Granted bytes that the LP placed.", planned)
    yield family("solver_failures_total", "Solves that gave no plan.", solver["failures"])
    yield family("policy_failures_total", "Errors in the policy.", solver["policy_failures"])
    yield family("plan_age_seconds", "0 with no plan in use.", (solver["plan_age_ms"] or 0) / 1000)


def _of_switches(switches: list[dict[str, Any]]) -> Iterator[Metric]:
    def each(key: str) -> Series:
        return [({"switch": switch["name"]}, switch[key]) for switch in switches]

    warnings = [({"switch": switch["name"]}, len(switch["warnings"])) for switch in switches]
    pipelines = [
        ({"switch": switch["name"], "pipeline": name}, name == switch["pipeline"])
        for switch in switches
        for name in TABLES_USED
    ]
    yield family("switch_connected", "1 if the switch is connected.", each("connected"))
    yield family("switch_ready", "1 if the switch is connected and set up.", each("ready"))
    yield family("switch_warnings", "Things that the switch cannot do as asked.", warnings)
    yield family("switch_rules", "Rules of ours in the switch.", each("rules"))
    yield family("switch_refused_rules", "Rules that it refused.", each("refused_rules"))
    yield family("switch_pipeline", "1 for the pipeline in use.", pipelines)
    yield family("switch_meters", "Meters of ours in the switch.", each("meters"))
    yield family("packet_ins_total", "Packets sent up to the controller.", each("packet_ins"))
    yield family("openflow_errors_total", "Messages that the switch refused.", each("errors"))


def _of_ports(ports: list[dict[str, Any]]) -> Iterator[Metric]:
    def named(port: dict[str, Any], **more: str) -> dict[str, str]:
        return {"switch": port["switch"], "port": port["port"], "label": port["label"], **more}

    def both_ways(key: str) -> Series:
        return (
            (named(port, direction=way), port[f"{way}_{key}"])
            for port in ports
            for way in DIRECTIONS
        )

    drops = (
        (named(port, meter=meter), count)
        for port in ports
        for meter, count in port["dropped_packets"].items()
    )
    up = ((named(port), port["state"] == "up") for port in ports)
    yield family("port_up", "1 if the port is up, and known to be.", up)
    yield family("port_capacity_bits_per_second", "The port's capacity.", both_ways("bps"))
    yield family("port_bytes_total", "Frame bytes, by the switch or the agent.", both_ways("bytes"))
    unscheduled = both_ways("unscheduled_bps")
    yield family("port_unscheduled_bits_per_second", "Traffic in no plan.", unscheduled)
    yield family("meter_dropped_packets_total", "Packets that a port's meter dropped.", drops)
