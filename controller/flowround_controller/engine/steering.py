"""Each flow's own rules: open while it holds the round, and in the lane while it waits."""

from math import log

from flowround_controller.engine.flows import LiveFlow, Standing
from flowround_controller.engine.packets import Connection
from flowround_controller.engine.topology import Topology
from flowround_controller.fabric.model import Fabric, PortRef
from flowround_controller.switch.rules import (
    TAG_MASK,
    Action,
    Match,
    MeterName,
    Purpose,
    Rule,
    Table,
)
from flowround_controller.switch.wanted import WantedState

FLOW_PRIORITY = 40
# A rule outlives its round: packets are still on their way, and a flow that a small one pushed
# aside is back within a few rounds. Each change spared is also a cache flush spared in the switch.
OVERLAP_ROUNDS = 3
LEAST_OVERLAP_S = 0.05
# It stays a little longer for a sender that is behind, whose backlog would drain the lane.
LATE_BYTES = 8_000
WAIT_FOR_LATE_BYTES_S = 0.15
# Waiting observed flows sink one class each time they have sent this many times more.
CLASS_STEP = 4
FIRST_CLASS_BYTES = 64_000


def class_action(fabric: Fabric, rank: int) -> tuple[Action, ...]:
    """Puts a packet in the class of this rank, where 0 is the most urgent."""
    if fabric.observe is None:
        return ()
    classes = fabric.observe.classes
    kind = "dscp" if fabric.observe.priority == "dscp" else "queue"
    return (Action(kind, classes[min(rank, len(classes) - 1)]),)


class Steering:
    def __init__(self, fabric: Fabric, topology: Topology, wanted: WantedState) -> None:
        self.fabric = fabric
        self.by_connection: dict[Connection, LiveFlow] = {}
        self.by_tag: dict[int, LiveFlow] = {}
        self.open: dict[int, LiveFlow] = {}
        self.unruled: set[int] = set()
        self._topology = topology
        self._wanted = wanted

    def claim(self, flow: LiveFlow) -> None:
        """The flow takes over its connection from any flow that had it before."""
        if flow.connection is not None:
            before = self.by_connection.get(flow.connection)
            if before is not None:
                self._forget(before)
            flow.match = flow.connection.match()
            self.by_connection[flow.connection] = flow
            self.by_tag[flow.key & TAG_MASK] = flow

    def hold_open(self, flow: LiveFlow, now: float, *, write: bool = True) -> None:
        """Without `write`, a flow that ends within the overlap never gets a rule."""
        was_open = flow.open_until is not None
        flow.open_until = now + max(LEAST_OVERLAP_S, OVERLAP_ROUNDS * self.fabric.round_s)
        if not was_open:
            self.open[flow.key] = flow
            if write:
                self.write(flow)

    def shut(self, flow: LiveFlow) -> None:
        flow.open_until = None
        self.open.pop(flow.key, None)
        if flow.ended:
            self._forget(flow)
        else:
            self.write(flow)

    def shut_expired(self, now: float) -> None:
        for flow in [flow for flow in self.open.values() if (flow.open_until or 0) <= now]:
            late_bytes = 0 if flow.ended else flow.granted - flow.delivered
            if late_bytes < LATE_BYTES or now > (flow.open_until or 0) + WAIT_FOR_LATE_BYTES_S:
                self.shut(flow)

    def release(self, flow: LiveFlow) -> None:
        """An ended flow's rule stays for its last bytes, if it is open."""
        if flow.open_until is None:
            self._forget(flow)

    def write(self, flow: LiveFlow) -> None:
        if flow.connection is None or self.by_connection.get(flow.connection) is not flow:
            return
        rules = self._rules(flow, flow.match)
        limit = self.fabric.limits.rules_per_switch
        if not self._wanted.owns(flow.connection) and any(
            self._wanted.switches[switch].flow_rules >= limit for switch, _ in rules
        ):
            self.unruled.add(flow.key)
            return
        self.unruled.discard(flow.key)
        self._wanted.put(flow.connection, rules)

    def _forget(self, flow: LiveFlow) -> None:
        self.unruled.discard(flow.key)
        self.open.pop(flow.key, None)
        if flow.connection is not None and self.by_connection.get(flow.connection) is flow:
            del self.by_connection[flow.connection]
            del self.by_tag[flow.key & TAG_MASK]
            self._wanted.put(flow.connection, ())

    def _rules(self, flow: LiveFlow, match: Match) -> list[tuple[str, Rule]]:
        """The first switch meters, marks and counts. Later ones need a rule only to pin the path,
        or to choose a queue."""
        actions = class_action(self.fabric, self._rank(flow)) if self.fabric.observe else ()
        first, *later = *flow.paths[flow.path], flow.dst
        lane = self._lane(flow, self._topology.network.numbers.get(first))
        pin = self._pin(flow, first) if later else None
        tag = flow.key & TAG_MASK
        rule = Rule(Table.FLOW, FLOW_PRIORITY, match, actions, lane, pin, Table.INGRESS, 0, tag)
        rules = [(first.switch, rule)]
        for hop in later:
            pin = self._pin(flow, hop)
            if pin is not None or any(action.kind == "queue" for action in actions):
                rules.append((hop.switch, rule._replace(meter=None, leave_by=pin, tag=0)))
        return rules

    def _pin(self, flow: LiveFlow, hop: PortRef) -> int | None:
        """The port to leave by, unless ordinary traffic leaves by it too."""
        if hop in (flow.dst, self._topology.routes.exit_toward(hop.switch, flow.dst)):
            return None
        return self._topology.network.numbers.get(hop)

    @staticmethod
    def _lane(flow: LiveFlow, port: int | None) -> MeterName | None:
        """An observed flow is never metered: dropping its packets would only make it back off."""
        if flow.sender is None or port is None:
            return None
        if flow.standing is Standing.OVERRUNNING:
            return MeterName(Purpose.PENALTY, port)
        return MeterName(Purpose.LANE, port) if flow.open_until is None else None

    def _rank(self, flow: LiveFlow) -> int:
        if flow.sender is not None:
            return 2 if flow.standing is Standing.OVERRUNNING else 1
        if not flow.estimate:
            return 0
        if flow.open_until is not None:
            return 1
        return 2 + max(0, int(log(flow.estimate / FIRST_CLASS_BYTES, CLASS_STEP)))
