"""All that leaves the engine: effects to carry out, views to show, and refusals."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from flowround import wire
from flowround_controller.engine.pipeline.wanted import SwitchUpdate
from flowround_controller.fabric.model import PortRef

Outcome = Literal["finished", "cancelled"]
# Where a flow's size comes from, and who can hold it back.
Known = Literal["declared", "agent", "requested", "observed"]
Holder = Literal["sender", "agent", "switch", "nobody"]
ChosenBy = Literal["lp", "shortcut", "policy", "floor", "alone"]
# What traffic is tallied by: its ports' labels, its path, its service, and whether it is scheduled.
Origin = tuple[tuple[str, str], tuple[PortRef, ...], str | None, bool]


class RefusedError(Exception):
    """A request that the controller will not carry out. `status` is an HTTP status."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status

    def as_notice(self, flow_id: int | None) -> wire.Refusal:
        return wire.Refusal(flow_id, self.status, str(self))


class UnscheduledError(RefusedError):
    """Nothing is wrong with the request, but the flow is not scheduled. It goes as plain TCP."""


class OverloadedError(UnscheduledError):
    def __init__(self) -> None:
        super().__init__(503, "it has no time for more flows")


class LeftAloneError(UnscheduledError):
    """The switch cannot schedule a requested flow."""

    def __init__(self, reason: str) -> None:
        super().__init__(200, reason)


class OffFabricError(UnscheduledError):
    """The flow crosses no port that has a capacity, as far as the controller can tell."""

    def __init__(self, reason: str) -> None:
        super().__init__(404, reason)


class UnknownHostError(OffFabricError):
    def __init__(self, name: str) -> None:
        cure = "check the address, or give the host's `ip` in the fabric file"
        super().__init__(f"no host {name!r} was found on the fabric: {cure}")
        self.name = name


class EndedFlow(NamedTuple):
    """`src` and `dst` are the labels of ports. The times are on the engine's clock.

    Attributes:
        path: The ports by which it left for another switch.
        partial: Whether it may have sent more than `size`.
        estimated: Whether nobody saw its last byte arrive.
        flows: Above 1, this is a sum of that many small flows, which have no times of their own.
        unsent: The part of `size` that a cancelled flow never sent.
        tallied: The part that `Engine.take_progress` has handed out.
    """

    key: int
    label: str | None
    src: str
    dst: str
    size: int
    began_at: float
    ended_at: float
    deadline_at: float | None
    outcome: Outcome
    known: Known
    group: str | None = None
    weight: float | None = None
    protocol: str = "tcp"
    path: tuple[PortRef, ...] = ()
    partial: bool = False
    estimated: bool = False
    service: str | None = None
    flows: int = 1
    scheduled: bool = False
    unsent: int = 0
    tallied: int = 0

    @property
    def missed_deadline(self) -> bool:
        return self.deadline_at is not None and self.ended_at > self.deadline_at


class Served(NamedTuple):
    """The bytes that one flow is granted in one round."""

    src: str
    dst: str
    size: int
    key: int


class RoundAccount(NamedTuple):
    """A round that has ended, and the flows that it served."""

    began_at: float
    round_s: float
    served: tuple[Served, ...]


class Effects(NamedTuple):
    """What the engine's owner must do now, in this order. Rules go out before the grants that
    rely on them.

    Attributes:
        switch_updates: The changes to what each switch should hold.
        notices: The messages for each sender, by the sender's number.
        ended: The flows that have ended.
        round: The round that has ended, if it is traced and served a flow.
        wake_at: When to call `Engine.advance` again, if no event comes sooner.
    """

    switch_updates: tuple[SwitchUpdate, ...]
    notices: Mapping[int, Sequence[wire.Notice]]
    ended: tuple[EndedFlow, ...]
    round: RoundAccount | None
    wake_at: float | None


class PortUse(NamedTuple):
    """All that a port carries, as its host's agent counted it over the times of `span`.

    `services` has the ingress and the egress rate of each service in that, in bits a second.
    """

    ingress_bps: float = 0.0
    egress_bps: float = 0.0
    ingress_bytes: int = 0
    egress_bytes: int = 0
    services: Mapping[str, tuple[float, float]] = {}
    span: tuple[float, float] = (0.0, 0.0)


class EngineView(NamedTuple):
    """The engine's totals, and what an operator should look into. `unknown_hosts` are those of
    recent large flows that have neither an agent nor a line in the fabric file."""

    rounds: int
    late_rounds: int
    granted_bytes: int
    planned_bytes: int
    flows_without_a_rule: int
    unknown_hosts: list[str]
    hosts_without_a_rate: list[str]
    unmatched_services: list[str]
