"""All that enters the engine, beside the switches' events in `pipeline/pipeline.py`."""

from typing import Any, NamedTuple

from flowround import wire
from flowround_controller.engine.pipeline.pipeline import SwitchEvent
from flowround_controller.fabric.model import Fabric


class SenderOpened(NamedTuple):
    """`sender` is a new number. A sender that `marks` gives its own sockets their classes."""

    sender: int
    client: str
    marks: bool


class SenderClosed(NamedTuple):
    """Its flows are cancelled."""

    sender: int


class SenderSaid(NamedTuple):
    """If the engine raises `RefusedError` for the message, it has changed nothing."""

    sender: int
    message: wire.SenderMessage


class AllGranted(NamedTuple):
    """The flow needs no more rates, though its sender has not ended it yet."""

    sender: int
    id: int
    unsent: int


class Requested(NamedTuple):
    """`id` is a new name for the request. If the engine raises `RefusedError`, nothing changed."""

    id: str
    client: str
    asked: wire.Request


class Withdrawn(NamedTuple):
    id: str


class PlanSolved(NamedTuple):
    """The answer to the last `Planning.request`."""

    plan: Any
    asked_at: float


class Reconfigured(NamedTuple):
    """If its policy cannot be loaded, the engine raises and has changed nothing."""

    fabric: Fabric


class StoodDown(NamedTuple):
    """Every flow ends. If the controller is `leaving`, so do all the rules that need it."""

    leaving: bool


Event = (
    SenderOpened
    | SenderClosed
    | SenderSaid
    | AllGranted
    | Requested
    | Withdrawn
    | PlanSolved
    | Reconfigured
    | StoodDown
    | SwitchEvent
)
