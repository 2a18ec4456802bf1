"""The controller's state as one JSON object, for `flowround status` and the dashboard."""

import time
from collections import Counter, deque
from pathlib import Path
from typing import Any

from flowround_controller.controller import Controller
from flowround_controller.dashboard.advice import find_advice
from flowround_controller.dashboard.problems import find_problems
from flowround_controller.engine.effects import EndedFlow, FlowView
from flowround_controller.engine.pipeline.rules import MeterName, Purpose
from flowround_controller.fabric.graph import find_islands
from flowround_controller.fabric.model import Port, PortRef, Switch
from flowround_controller.listening import address_of
from flowround_controller.openflow.session import NOT_OURS
from flowround_controller.recording import Recording
from flowround_controller.reloading import Reloader
from flowround_controller.trial.ledger import Ledger

LISTED_FLOWS = 200


def milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else seconds * 1000


class Status:
    def __init__(
        self, controller: Controller, reloader: Reloader, ledger: Ledger, recording: Path | None
    ) -> None:
        self.ledger, self._recording = ledger, recording
        self.recordings: list[Recording] = []
        self.outcomes: Counter[str] = Counter(finished=0, cancelled=0, missed_deadline=0)
        self._controller, self._engine, self._reloader = controller, controller.engine, reloader
        self._recent: dict[str, deque[EndedFlow]] = {
            outcome: deque(maxlen=LISTED_FLOWS) for outcome in ("finished", "cancelled")
        }

        self._islands_of: tuple[Switch, ...] = ()
        self._found_islands: tuple[tuple[str, ...], ...] = ()
        controller.on_ended.append(self._note)

    @property
    def election_error(self) -> str | None:
        return self._controller.switchboard.roles.problem

    @property
    def reload_error(self) -> str | None:
        return self._reloader.last_error

    @property
    def mode(self) -> str:
        return self._reloader.modes.fabric.mode

    def snapshot(self) -> dict[str, Any]:
        """`flows` lists the oldest of the `waiting_flows`, and `recent` the newest finished."""
        engine, now = self._engine, time.monotonic()
        view = engine.view(LISTED_FLOWS)
        listener = engine.fabric.openflow
        status = {
            "uptime_s": now - self._controller.started_at,
            "role": self._controller.role,
            "mode": self.mode,
            "trial": self.ledger.trial(),
            "scheduled_share": self.ledger.scheduled_share(),
            "recording": self._recording and str(self._recording),
            "recording_losses": [
                {"path": str(each.path), "rows": each.lost, "error": each.error}
                for each in self.recordings
                if each.lost or each.error
            ],
            "openflow": f"{'ssl' if listener.tls else 'tcp'}:{address_of(listener)}",
            "election_error": self.election_error,
            "round_ms": milliseconds(engine.fabric.round_s),
            "policy": engine.fabric.policy,
            "objective": engine.fabric.objective,
            "rounds": view.rounds,
            "late_rounds": view.late_rounds,
            "granted_bytes": view.granted_bytes,
            "planned_share": view.planned_bytes / max(1, view.granted_bytes),
            "reload_error": self.reload_error,
            "solver": self.solver(now),
            "switches": [self.switch(switch) for switch in engine.fabric.switches],
            "islands": self._islands(),
            "ignored_switches": [
                {"address": channel.address, "dpid": channel.id, "reason": reason}
                for channel, reason in self._controller.switchboard.bystanders.items()
            ],
            "ports": [self.port(port) for port in engine.network.ports.values()],
            "matching": [
                {"flow": flow.key, "src": flow.src, "dst": flow.dst, "bytes": flow.size}
                for flow in view.matching
            ],
            "waiting_flows": view.waiting_flows,
            "flows": [self._flow(flow, now) for flow in view.flows],
            "groups": [
                {
                    "group": group.name,
                    "flows": group.flows,
                    "remaining": group.remaining,
                    "waited_ms": milliseconds(now - group.began_at),
                }
                for group in view.groups
            ],
            "flows_without_a_rule": view.flows_without_a_rule,
            "ended_flows": dict(self.outcomes),
            "turned_away_flows": self._controller.turned_away_flows,
            "recent": [self._ended(flow, now) for flow in self._recent["finished"]],
            "recently_cancelled": [self._ended(flow, now) for flow in self._recent["cancelled"]],
        }
        return {**status, "problems": find_problems(status), "advice": find_advice(status)}

    def solver(self, now: float) -> dict[str, Any]:
        solver, view = self._controller.solver, self._engine.view()
        in_use = view.planned_at is not None and view.waiting_flows > 0
        return {
            "state": solver.state,
            "pid": solver.pid,
            "solves": solver.solves,
            "failures": solver.failures,
            "policy_failures": view.policy_failures,
            "last_error": solver.last_error,
            "last_solve_ms": milliseconds(solver.last_solve_s),
            "plan_age_ms": milliseconds(now - (view.planned_at or 0) if in_use else None),
        }

    def switch(self, switch: Switch) -> dict[str, Any]:
        session = self._controller.switchboard.sessions.get(switch.name)
        gauges = self._controller.switchboard.gauges[switch.name]
        return {
            "name": switch.name,
            "dpid": switch.dpid,
            "openflow": switch.openflow,
            "connected": switch.name in self._controller.switchboard.connected,
            "packet_ins": gauges.packet_ins,
            "errors": gauges.errors,
            "last_error": gauges.last_error,
            "last_error_ago_s": gauges.last_error_at and time.monotonic() - gauges.last_error_at,
            **(session.describe() if session else NOT_OURS | {"ready": not switch.openflow}),
        }

    def port(self, port: Port) -> dict[str, Any]:
        network = self._engine.network
        gauges = self._controller.switchboard.gauges[port.ref.switch]
        number = network.numbers.get(port.ref, 0)
        used_bps = self._used_bps(port.ref)
        if used_bps is None and port.peer and (at_the_peer := self._used_bps(port.peer)):
            used_bps = at_the_peer[::-1]
        ingress_used_bps, egress_used_bps = used_bps or (0.0, 0.0)
        ingress_bytes, egress_bytes = gauges.port_bytes.get(number, (0, 0))
        up = port.ref not in network.down
        known = port.ref.switch in self._controller.switchboard.sessions
        return {
            "switch": port.ref.switch,
            "port": port.ref.key,
            "label": port.label,
            "peer": str(port.peer) if port.peer else None,
            "up": up,
            "state": ("up" if up else "down") if known else "unknown",
            "ingress_bps": port.capacity.ingress_bps,
            "egress_bps": port.capacity.egress_bps,
            "measured": used_bps is not None,
            "ingress_used_bps": ingress_used_bps,
            "egress_used_bps": egress_used_bps,
            "ingress_bytes": ingress_bytes,
            "egress_bytes": egress_bytes,
            "dropped_packets": {
                "ingress": gauges.dropped_packets[MeterName(Purpose.INGRESS, number)],
                "egress": gauges.dropped_packets[MeterName(Purpose.EGRESS, number)],
                "lane": gauges.flows.dropped_packets[number],
            },
        }

    def _used_bps(self, port: PortRef) -> tuple[float, float] | None:
        used_bps = self._controller.switchboard.gauges[port.switch].used_bps
        return used_bps.get(self._engine.network.numbers.get(port, 0))

    def _islands(self) -> tuple[tuple[str, ...], ...]:
        fabric = self._engine.fabric
        if self._islands_of is not fabric.switches:
            self._islands_of, self._found_islands = fabric.switches, find_islands(fabric)
        return self._found_islands

    def _flow(self, flow: FlowView, now: float) -> dict[str, Any]:
        return {
            "flow": flow.key,
            "label": flow.label,
            "group": flow.group,
            "src": flow.src,
            "dst": flow.dst,
            "observed": flow.known == "observed",
            "known": flow.known,
            "size": flow.size,
            "remaining": flow.remaining,
            "granted_bps": flow.rate * 8,
            "waited_ms": milliseconds(now - flow.began_at),
            "deadline_ms": milliseconds(flow.deadline_at and flow.deadline_at - now),
            "standing": flow.conduct,
            "path": list(flow.path),
        }

    def _ended(self, flow: EndedFlow, now: float) -> dict[str, Any]:
        return {
            "flow": flow.key,
            "label": flow.label,
            "group": flow.group,
            "src": flow.src,
            "dst": flow.dst,
            "observed": flow.known == "observed",
            "known": flow.known,
            "size": flow.size,
            "response_ms": milliseconds(flow.ended_at - flow.began_at),
            "ago_s": max(0.0, now - flow.ended_at),
            "missed_deadline": flow.missed_deadline,
        }

    def _note(self, flow: EndedFlow) -> None:
        self.outcomes[flow.outcome] += 1
        self.outcomes["missed_deadline"] += flow.missed_deadline
        self._recent[flow.outcome].append(flow)
