"""Prometheus metrics. They are read from the controller when scraped, so a round pays nothing."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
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
from flowround_controller.recorded_flows import Treated
from flowround_controller.status import DIRECTIONS, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "flowround_"
# About a millisecond of work.
SAMPLES_A_PIECE = 100
SMALL_FLOW_BYTES = 20_000
SOLVER_STATES = ("unused", "starting", "ok", "slow", "failing")
ROLES = ("active", "standby")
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
    """Only the first piece has the lines HELP and TYPE. A histogram has two such heads, so it
    stays whole."""
    if metric.type == "histogram":
        yield generate_latest(OneFamily(metric))
        return
    for start in range(0, len(metric.samples), SAMPLES_A_PIECE):
        part = copy(metric)
        part.samples = metric.samples[start : start + SAMPLES_A_PIECE]
        text = generate_latest(OneFamily(part))
        yield text.split(b"\n", 2)[2] if start else text


class Metrics:
    def __init__(self, controller: Controller, status: Status) -> None:
        self._controller, self._engine, self._status = controller, controller.engine, status
        self._version = version("flowround")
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
        # A series that appears with its first flow would hide that flow from `rate`.
        self._responses_of = {
            (known, small): self._responses.labels(known, size)
            for known in get_args(Known)
            for small, size in ((True, "small"), (False, "large"))
        }
        controller.on_ended.append(self._note)
        controller.solver.on_solved.append(self._solves.observe)

    async def scrape(self) -> bytes:
        """A round may run between any two pieces, so a large fabric does not make it late."""
        pieces = []
        for metric in self.collect():
            for piece in text_in_pieces(metric):
                pieces.append(piece)
                await asyncio.sleep(0)
        return b"".join(pieces)

    def collect(self) -> Iterator[Metric]:
        self._status.traffic.count()
        yield from self._of_role()
        yield from self._of_mode()
        yield from self._of_rounds()
        yield from self._of_flows()
        yield from self._of_services()
        yield from self._of_solver()
        yield from self._of_switches()
        yield from self._of_ports()
        yield from self._process.collect()

    def _note(self, flow: EndedFlow) -> None:
        if flow.outcome == "finished" and flow.flows == 1:
            histogram = self._responses_of[flow.known, flow.size < SMALL_FLOW_BYTES]
            histogram.observe(flow.ended_at - flow.began_at)

    def _of_role(self) -> Iterator[Metric]:
        roles = [({"role": role}, role == self._controller.role) for role in ROLES]
        reachable = self._status.election_error is None
        yield family("role", "1 for the role that the controller has.", roles)
        yield family("election_reachable", "0 while etcd cannot be reached.", reachable)

    def _of_mode(self) -> Iterator[Metric]:
        """A figure that is not known yet is NaN, which is a gap in a graph and not a zero."""
        ledger = self._status.ledger
        share, trial = self._status.traffic.scheduled_share(), ledger.trial() or {}
        modes: Series = [({"mode": mode}, mode == self._status.mode) for mode in MODES]
        flow_bytes = [
            ({"known": known, "treated": treated}, ledger.flow_bytes[known, treated])
            for known, treated in product(get_args(Known), get_args(Treated))
        ]
        gains = [
            ({"bound": bound}, (trial.get("mean") or {}).get(key, nan))
            for bound, key in (("estimate", "gain"), ("low", "gain_low"), ("high", "gain_high"))
        ]
        scheduling = self._engine.fabric.mode != "watch"
        yield family("mode", "1 for the mode that the controller is in.", modes)
        yield family("scheduling", "0 while it only watches, in a trial too.", scheduling)
        yield family("scheduled_share", "Of all bytes.", nan if share is None else share)
        lost = sum(recording.lost for recording in self._status.recordings)
        yield family("recording_lost_rows_total", "Rows that could not be written.", lost)
        yield family("flow_bytes_total", "Bytes of the flows that finished.", flow_bytes)
        yield family("trial_gain", "The share of the mean response that scheduling saves.", gains)
        yield family("trial_pairs", "Pairs of periods that were compared.", trial.get("pairs", 0))

    def _of_rounds(self) -> Iterator[Metric]:
        fabric, totals = self._engine.fabric, self._engine.view()
        settings = {
            "version": self._version,
            "policy": fabric.policy,
            "objective": fabric.objective,
        }
        yield family("info", "The version and the settings, as labels.", [(settings, 1)])
        yield family("round_seconds", "The length of a round.", fabric.round_s)
        yield family("rounds_total", "Rounds run. None run while no flow waits.", totals.rounds)
        yield family("late_rounds_total", "Rounds over half a round late.", totals.late_rounds)
        yield family("granted_bytes_total", "Bytes granted.", totals.granted_bytes)
        yield family(
            "planned_bytes_total",
            "Those that the LP placed.",
            totals.planned_bytes,
        )
        refused = self._status.reload_error is not None
        yield family("reload_refused", "1 if the last reload was refused.", refused)

    def _of_flows(self) -> Iterator[Metric]:
        view, outcomes = self._engine.view(), self._status.outcomes
        ended = [({"outcome": outcome}, outcomes[outcome]) for outcome in ("finished", "cancelled")]
        missed, unruled = outcomes["missed_deadline"], view.flows_without_a_rule
        yield family("waiting_flows", "Flows that have not ended.", view.waiting_flows)
        yield family("flows_without_a_rule", "Flows that the rule limit left without one.", unruled)
        yield family("ended_flows_total", "Flows that have ended.", ended)
        turned_away = self._controller.turned_away_flows
        yield family("turned_away_flows_total", "Flows that it had no time for.", turned_away)
        yield family("missed_deadlines_total", "Flows that ended after their deadline.", missed)
        yield from self._responses.collect()

    def _of_services(self) -> Iterator[Metric]:
        traffic, unmatched = self._status.traffic, self._engine.unmatched_services
        names = [service.name for service in self._engine.fabric.services]

        def each(value_of: Callable[[str], float]) -> Series:
            return [({"service": name}, value_of(name)) for name in names]

        yield family("service_bytes_total", "Bytes that it sent.", each(traffic.service_bytes))
        yield family(
            "service_ended_flows_total",
            "Its flows that ended.",
            each(lambda name: traffic.service_flows[name]),
        )
        yield family(
            "service_matched",
            "0 until it has any traffic.",
            each(lambda name: name not in unmatched),
        )
        yield family(
            "unknown_hosts",
            "Hosts with no agent and no line in the file.",
            len(self._engine.unknown_hosts),
        )

    def _of_solver(self) -> Iterator[Metric]:
        solver = self._status.solver(time.monotonic())
        states = [({"state": state}, state == solver["state"]) for state in SOLVER_STATES]
        age_s = (solver["plan_age_ms"] or 0) / 1000
        yield family("solver_state", "1 for the state that the solver is in.", states)
        yield family("solver_failures_total", "Solves that gave no plan.", solver["failures"])
        yield family("policy_failures_total", "Errors in the policy.", solver["policy_failures"])
        yield family("plan_age_seconds", "The age of the plan in use, or 0 with none.", age_s)
        yield from self._solves.collect()

    def _of_switches(self) -> Iterator[Metric]:
        switches = [self._status.switch(switch) for switch in self._engine.fabric.openflow_switches]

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

    def _of_ports(self) -> Iterator[Metric]:
        ports = [self._status.port(port) for port in self._engine.network.ports.values()]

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
        yield family(
            "port_bytes_total", "Frame bytes, by the switch or the agent.", both_ways("bytes")
        )
        unscheduled = both_ways("unscheduled_bps")
        yield family("port_unscheduled_bits_per_second", "Traffic in no plan.", unscheduled)
        yield family("meter_dropped_packets_total", "Packets that a port's meter dropped.", drops)
