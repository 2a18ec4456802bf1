"""Rules and meters as values that can be compared."""

from enum import IntEnum
from typing import Any, NamedTuple

# The top half of a cookie marks a rule as ours. The bottom half is the rule's tag.
COOKIE = 0x464C5244_00000000
COOKIE_MASK = 0xFFFFFFFF_00000000
TAG_MASK = 0xFFFFFFFF
NORMAL_PORT = 0xFFFFFFFA
CONTROLLER_PORT = 0xFFFFFFFD
# The rules of single flows have our highest priorities, and no other rule has any of them.
FLOW_PRIORITY = 40
LOWEST_FLOW_PRIORITY = 35
# A rule that holds a flow back lapses this long after the controller last renewed it.
LEASE_S = 2


class Purpose(IntEnum):
    """Which direction a port's meter caps. A switch with few meters gets them in this order."""

    EGRESS = 0
    INGRESS = 1


class MeterName(NamedTuple):
    purpose: Purpose
    port: int


class Meter(NamedTuple):
    """In kbit/s and kbit, or with `per_packet` in packets a second and packets."""

    rate: int
    burst: int
    per_packet: bool = False


class HoldMeter(NamedTuple):
    """The meter that holds back the flow with this `tag`, on its way out of `port`.

    If the switch has no meter to spare, the flow's rule uses the cap named by `otherwise`.
    """

    tag: int
    meter: Meter
    port: int
    otherwise: MeterName | None = None


class Action(NamedTuple):
    kind: str  # "output", "dscp" or "queue"
    value: int


# OpenFlow field names with their values, sorted by name. A masked value is a pair.
Match = tuple[tuple[str, Any], ...]
RuleKey = tuple[int, int, Match]


class Rule(NamedTuple):
    """`meter` is a name in the wanted state, and an id on a switch.

    `leave_by` pins the port by which the packet leaves. It travels in the packet's metadata.
    """

    table: int
    priority: int
    match: Match = ()
    actions: tuple[Action, ...] = ()
    meter: MeterName | HoldMeter | int | None = None
    leave_by: int | None = None
    goto: int | None = None
    timeout_s: int = 0
    tag: int = 0

    @property
    def key(self) -> RuleKey:
        """A switch holds one rule for each key."""
        return self.table, self.priority, self.match

    @property
    def is_of_one_flow(self) -> bool:
        return self.priority >= LOWEST_FLOW_PRIORITY


def match(**fields: Any) -> Match:
    return tuple(sorted(fields.items()))


def output(*ports: int) -> tuple[Action, ...]:
    return tuple(Action("output", port) for port in ports)


COPY = output(CONTROLLER_PORT)
