"""The round engine's one door: every event comes in here, with the time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from flowround.wire import Declaration
from flowround_controller.engine.book import FlowBook
from flowround_controller.engine.budget import Budget
from flowround_controller.engine.clock import RoundClock
from flowround_controller.engine.declared import DeclaredFlows
from flowround_controller.engine.flows import LiveFlow, Sender
from flowround_controller.engine.granting import Granting
from flowround_controller.engine.network import ReportedPort
from flowround_controller.engine.observed import ObservedFlows
from flowround_controller.engine.observing import watching_rules
from flowround_controller.engine.packets import read_frame
from flowround_controller.engine.planning import Planning
from flowround_controller.engine.roster import Roster
from flowround_controller.engine.steering import Steering
from flowround_controller.engine.topology import Topology
from flowround_controller.fabric.model import Fabric
from flowround_controller.switch.rules import Table
from flowround_controller.switch.wanted import WantedState

STALL_CHECK_S = 0.05


class RuleCount(NamedTuple):
    tag: int
    packets: int
    frame_bytes: int


class RoundEngine:
    """It does no I/O, and one thread owns it.

    After each event the owner sends on what has changed in `wanted`, `granting.news`,
    `roster.evicted` and `roster.ended`, and calls `tick` again at `next_round_at`.
    """

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self.wanted = WantedState()
        self.topology = Topology(fabric, self.wanted)
        self.clock = RoundClock(fabric.round_s)
        self.budget = Budget(self.topology.network, fabric.round_s)
        self.book = FlowBook(self.clock, self.budget)
        self.steering = Steering(fabric, self.topology, self.wanted)
        self.granting = Granting(self.clock, self.budget, self.book, self.steering)
        self.roster = Roster(self.topology, self.budget, self.book, self.steering)
        self.declared = DeclaredFlows(self.roster, self.book, self.steering)
        self.observed = ObservedFlows(self.topology, self.roster, self.book, self.steering)
        self.planning = Planning(fabric.policy, fabric.objective)
        self._hosts_moved = False
        self._may_need_a_plan = False
        self._stalls_checked_at = 0.0
        self._follow_topology(0.0)

    @property
    def next_round_at(self) -> float | None:
        return self.clock.ends_at if self.clock.running else None

    def tick(self, now: float) -> None:
        """Runs a round, if one is due."""
        if not (self.clock.running and self.clock.is_due(now)):
            return
        self._open_round(now)
        if self._hosts_moved:
            self._hosts_moved = False
            self.roster.follow_hosts(now)
        if now - self._stalls_checked_at > STALL_CHECK_S:
            self._stalls_checked_at = now
            self.declared.check_stalls(now)
        backlog = self.book.backlog()
        self._may_need_a_plan = True
        if len(backlog):
            self.granting.serve_round(backlog, *self.planning.allocate(backlog), now)
        self.declared.charge_penalty_lanes(self.budget)
        self.steering.shut_expired(now)
        self.clock.running = bool(len(backlog) or self.steering.open)

    def plan_request(self) -> Any | None:
        """A question for the solver, after a round or an arrival. This round's grants are already
        taken off, so a plan that comes back within the round is exact for the next."""
        if not self._may_need_a_plan:
            return None
        self._may_need_a_plan = False
        backlog = self.book.backlog()
        return self.planning.request(backlog) if len(backlog) else None

    def declare(self, sender: Sender, flow_id: int, asked: Declaration, now: float) -> LiveFlow:
        flow = self.declared.prepare(sender, flow_id, asked, now)
        if flow.connection is not None:
            self.observed.sightings.forget(flow.connection)
        self._start_clock(now)
        self.roster.admit(flow)
        self.granting.serve_arrival(flow, now)
        self._may_need_a_plan |= flow.remaining > 0
        return flow

    def packet_in(self, switch: str, number: int, table: int, data: bytes, now: float) -> None:
        network = self.topology.network
        port, frame = network.at(switch, number), read_frame(data)
        if port is None or frame is None or not network.faces_hosts(port):
            return
        if table == Table.SOURCE:
            self._hosts_moved |= self.topology.learn(port, frame)
        elif self.fabric.observe and (flow := self.observed.see(port, frame, now)):
            self._start_clock(now)
            self.roster.admit(flow)
            self.steering.write(flow)

    def count(self, counts: Iterable[RuleCount], now: float) -> None:
        """Takes a reading of one switch's flow rules."""
        for tag, packets, frame_bytes in counts:
            flow = self.steering.by_tag.get(tag)
            if flow is None or flow.ended:
                continue
            if flow.sender is not None:
                self.declared.count(flow, frame_bytes, now)
            else:
                self.observed.count(flow, frame_bytes, packets, now)
                if flow.remaining:
                    self._start_clock(now)
        self.observed.expire(now)

    def report_ports(self, switch: str, ports: dict[int, ReportedPort], now: float) -> None:
        if self.topology.report(switch, ports):
            self._follow_topology(now)

    def reconfigure(self, fabric: Fabric, now: float) -> None:
        """Raises, with nothing changed, if the new policy cannot be loaded."""
        if (fabric.policy, fabric.objective) != (self.planning.name, self.planning.objective):
            self.planning = Planning(fabric.policy, fabric.objective)
        if fabric.observe is None:
            self.observed.expire(now, everything=True)
        self.fabric = self.steering.fabric = fabric
        self.clock.round_s = fabric.round_s
        self.clock.ends_at = min(self.clock.ends_at, now + fabric.round_s)
        self.topology.configure(fabric)
        self._follow_topology(now)

    def stand_down(self, now: float) -> None:
        """Ends every flow and takes out every rule that needs a controller."""
        self.observed.expire(now, everything=True)
        for flow in list(self.book.flows.values()):
            self.declared.end(flow, "cancelled", now)
        self.steering.shut_expired(float("inf"))
        self.wanted.put("watching", ())

    def _follow_topology(self, now: float) -> None:
        network = self.topology.network
        self.budget.configure(network, self.fabric.round_s)
        self.wanted.put("watching", watching_rules(self.fabric, network))
        self.roster.reroute_all(now)

    def _start_clock(self, now: float) -> None:
        if not self.clock.running and self.clock.is_due(now):
            self._open_round(now)
        self.clock.running = True

    def _open_round(self, now: float) -> None:
        self.budget.open_round(self.clock.advance(now))
        self.granting.matching = {}
