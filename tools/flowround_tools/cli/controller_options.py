"""The fabric, and the overrides of its file, that `run`, `probe`, `lab` and `demo` share."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from flowround.addresses import Address, parse_listen_address
from flowround.units import parse_option, parse_round

if TYPE_CHECKING:
    from flowround_controller.fabric.model import Listener

FabricArgument = Annotated[
    str, typer.Argument(metavar="FABRIC", help="A fabric file, or the name of a shipped one.")
]
PolicyOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The policy, instead of the fabric's.")
]
RoundOption = Annotated[
    str | None,
    typer.Option("--round", metavar="TIME", help="The round length, instead of the fabric's."),
]
ObjectiveOption = Annotated[
    Literal["average", "max", "group"] | None,
    typer.Option(help="What the policy keeps low, instead of the fabric's objective."),
]
ObserveFlag = Annotated[
    bool, typer.Option("--observe", help="Also measure other flows, and class them by size.")
]
PipelineOption = Annotated[
    Literal["auto", "multi-table", "one-table", "grants"] | None,
    typer.Option(help="How the switch's tables are used, instead of the fabric's pipeline."),
]
OpenFlowOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where switches connect.")
]


def read_round(text: str | None) -> float | None:
    return None if text is None else parse_option("--round", text, parse_round)


def listening_at(listener: "Listener", flag: str, address: str | None) -> "Listener":
    if address is None:
        return listener
    default = Address(listener.host, listener.port)
    host, port = parse_option(flag, address, partial(parse_listen_address, default=default))
    return replace(listener, host=host, port=port)
