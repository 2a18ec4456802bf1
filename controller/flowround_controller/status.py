"""The controller's state as one JSON object, for `flowround status`, the page and the metrics."""

import time
from collections import Counter, deque
from heapq import nlargest
from pathlib import Path
from typing import Any

from flowround_controller.controller import Controller
from flowround_controller.dashboard import flows
from flowround_controller.dashboard.notices import find_advice, find_problems
from flowround_controller.dashboard.traffic import Traffic
from flowround_controller.engine.effects import EndedFlow, PortUse, RefusedError
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.pipeline.rules import MeterName, Purpose
from flowround_controller.fabric.graph import find_islands
from flowround_controller.fabric.model import Port, Switch
from flowround_controller.openflow.session import NOT_OURS
from flowround_controller.recording import Recording
from flowround_controller.reloading import Reloader
from flowround_controller.trial.ledger import Ledger

LISTED_FLOWS = 200
DIRECTIONS = ("ingress", "egress")


class Status:
    def __init__(
        self, controller: Controller, reloader: Reloader, ledger: Ledger, recording: Path | None
    ) -> None:
        self.ledger, self._recording = ledger, recording
        self.traffic = Traffic(controller, reloader.modes, ledger)
        self.recordings: list[Recording] = []
        self._outcomes: Counter[str] = Counter(finished=0, cancelled=0, missed_deadline=0)
        self._controller, self._engine, self._reloader = controller, controller.engine, reloader
        self._switchboard = controller.switchboard
        self._recent: dict[str, deque[EndedFlow]] = {
            outcome: deque(maxlen=LISTED_FLOWS) for outcome in ("finished", "cancelled")
        }
        controller.on_ended.append(self._count_ended)

    def snapshot(
        self, port_name: str = "", containing: str = "", listed: int = LISTED_FLOWS
    ) -> dict[str, Any]:
        """The status now. `port_name` and `containing` filter the flows, their counts and groups.

        At most `listed` flows are listed: the fastest, and then the oldest.
        """
        self.traffic.count()
        engine, now = self._engine, time.monotonic()
        view, live = engine.view(), engine.flows()
        port = self._port_named(port_name) if port_name else None
        chosen = live if listed else []
        if port:
            chosen = [flow for flow in chosen if flows.uses_port(flow, port)]
        if text := containing.strip().lower():
            chosen = [flow for flow in chosen if text in flows.searchable_text(flow)]
        shown = sorted(nlargest(listed, chosen, lambda f: f.used or f.rate), key=lambda f: f.key)
        running = engine.running() if listed else []
        states = Counter(map(flows.state_of, chosen))
        listener = engine.fabric.openflow
        status = {
            "uptime_s": now - self._controller.started_at,
            "role": self._controller.roles.role,
            "mode": self._reloader.modes.fabric.mode,
            "trial": self.ledger.trial(),
            "scheduled_share": self.traffic.scheduled_share(),
            "recording": self._recording and str(self._recording),
            "recording_losses": [
                {"path": str(each.path), "rows": each.lost, "error": each.error}
                for each in self.recordings
                if each.lost or each.error
            ],
            "openflow": f"{'ssl' if listener.tls else 'tcp'}:{listener.address}",
            "election_error": self._controller.roles.problem,
            "round_ms": engine.fabric.round_s * 1000,
            "policy": engine.fabric.policy,
            "objective": engine.fabric.objective,
            "rounds": view.rounds,
            "late_rounds": view.late_rounds,
            "granted_bytes": view.granted_bytes,
            "planned_share": view.planned_bytes / max(1, view.granted_bytes),
            "reload_error": self._reloader.last_error,
            "solver": self._solver(now, has_flows=bool(live)),
            "switches": [self._switch(switch) for switch in engine.fabric.switches],
            "islands": find_islands(engine.fabric),
            "ignored_switches": [
                {"address": channel.address, "dpid": channel.id, "reason": reason}
                for channel, reason in self._switchboard.bystanders.items()
            ],
            "ports": list(map(self._port, engine.network.ports.values())),
            "matching": [flows.describe_match(flow, engine.fabric.round_s) for flow in running],
            "waiting_flows": len(live),
            "flow_states": {state: states[state] for state in flows.STATES},
            "flows": [flows.describe_live(flow, engine.chosen_by(flow), now) for flow in shown],
            "services": self._services(chosen, port, view.unmatched_services),
            "unknown_hosts": view.unknown_hosts,
            "hosts_without_a_rate": view.hosts_without_a_rate,
            "groups": flows.describe_groups(chosen, now)[:listed],
            "flows_without_a_rule": view.flows_without_a_rule,
            "ended_flows": dict(self._outcomes),
            "turned_away_flows": self._controller.turned_away_flows,
            "recent": [flows.describe_ended(flow, now) for flow in self._recent["finished"]],
            "recently_cancelled": [flows.describe_ended(f, now) for f in self._recent["cancelled"]],
        }
        return {**status, "problems": find_problems(status), "advice": find_advice(status)}

    def _solver(self, now: float, *, has_flows: bool) -> dict[str, Any]:
        solver, planning = self._controller.solver, self._engine.planning
        planned_at = planning.planned_at if has_flows else None
        return {
            "state": solver.state,
            "pid": solver.pid,
            "solves": solver.solves,
            "failures": solver.failures,
            "policy_failures": planning.failures,
            "last_error": solver.last_error,
            "last_solve_ms": solver.last_solve_s and solver.last_solve_s * 1000,
            "plan_age_ms": None if planned_at is None else (now - planned_at) * 1000,
        }

    def _switch(self, switch: Switch) -> dict[str, Any]:
        session = self._switchboard.sessions.get(switch.name)
        gauges = self._switchboard.gauges[switch.name]
        return {
            "name": switch.name,
            "dpid": switch.dpid,
            "openflow": switch.openflow,
            "connected": switch.name in self._switchboard.connected,
            "packet_ins": gauges.packet_ins,
            "errors": gauges.errors,
            "last_error": gauges.last_error,
            "last_error_ago_s": gauges.last_error_at and time.monotonic() - gauges.last_error_at,
            **(session.describe() if session else NOT_OURS | {"ready": not switch.openflow}),
        }

    def _port(self, port: Port) -> dict[str, Any]:
        network = self._engine.network
        gauges = self._switchboard.gauges[port.ref.switch]
        number = network.numbers.get(port.ref, 0)
        counted, use = self._use_of(port), {}
        measured = counted.span[1] > 0
        for way in DIRECTIONS:
            bps, count = (getattr(counted, f"{way}_{key}") for key in ("bps", "bytes"))
            scheduled_bps = self.traffic.scheduled_bps(port.label, way, counted.span) if bps else 0
            use[f"{way}_used_bps"], use[f"{way}_bytes"] = bps, count
            use[f"{way}_unscheduled_bps"] = max(0.0, bps - scheduled_bps)
        up = port.ref not in network.down
        known = port.ref.switch in self._switchboard.sessions or (measured and not port.peer)
        return {
            "switch": port.ref.switch,
            "port": port.ref.key,
            "label": port.label,
            "peer": str(port.peer) if port.peer else None,
            "up": up,
            "state": ("up" if up else "down") if known else "unknown",
            "ingress_bps": port.capacity.ingress_bps,
            "egress_bps": port.capacity.egress_bps,
            "measured": measured,
            **use,
            "dropped_packets": {
                "ingress": gauges.dropped_packets[MeterName(Purpose.INGRESS, number)],
                "egress": gauges.dropped_packets[MeterName(Purpose.EGRESS, number)],
                "lane": gauges.flows.dropped_packets[number],
            },
        }

    def _use_of(self, port: Port) -> PortUse:
        """The port's traffic, as measured by its switch, the link's far end or the host's agent, in
        that order. If none has measured it, the `span` is empty."""
        numbers, gauges = self._engine.network.numbers, self._switchboard.gauges
        counts = gauges[port.ref.switch].port_bytes.get(numbers.get(port.ref, 0), (0, 0))
        for end in filter(None, (port.ref, port.peer)):
            if rates := gauges[end.switch].used_bps.get(numbers.get(end, 0)):
                ingress_bps, egress_bps = rates if end is port.ref else rates[::-1]
                return PortUse(ingress_bps, egress_bps, *counts, span=gauges[end.switch].span)
        return self._engine.use_of(port.ref) or PortUse(0.0, 0.0, *counts)

    def _port_named(self, name: str) -> Port:
        for port in self._engine.network.ports.values():
            if name in (port.label, str(port.ref)):
                return port
        raise RefusedError(400, f"there is no port {name!r}: give a host's name, or SWITCH:PORT")

    def _services(self, chosen: list[Flow], port: Port | None, unmatched: list[str]) -> list[Any]:
        """A row for each service in the fabric file, and a last one for all other flows."""
        if not (services := self._engine.fabric.services):
            return []
        rates = self.traffic.service_bps(port)
        counts = Counter((flow.service_name, flows.state_of(flow)) for flow in chosen)
        settings: dict[str | None, str] = {each.name: each.treatment() for each in services}
        return [
            {
                "service": name,
                "settings": words,
                "matched": name not in unmatched,
                "used_bps": rates[name],
                "ended": self.traffic.service_flows[name],
                "bytes": self.traffic.service_bytes(name),
                "flow_states": {state: counts[name, state] for state in flows.STATES},
            }
            for name, words in (settings | {None: ""}).items()
        ]

    def _count_ended(self, flow: EndedFlow) -> None:
        """Counts an ended flow. Small flows reported as one sum have no response time to list."""
        self._outcomes[flow.outcome] += flow.flows
        self._outcomes["missed_deadline"] += flow.missed_deadline
        if flow.flows == 1:
            self._recent[flow.outcome].append(flow)
