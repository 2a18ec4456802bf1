"""The fabric, and the overrides of its file, that `run`, `probe`, `lab` and `demo` share."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.cli.instance_options import parse_option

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
OpenFlowOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where switches connect.")
]


def read_round(text: str | None) -> float | None:
    from flowround_scheduler.units import parse_round

    return None if text is None else parse_option("--round", text, parse_round)


def listening_at(listener: "Listener", flag: str, address: str | None) -> "Listener":
    from flowround_controller.fabric.settings import parse_address

    if address is None:
        return listener
    host, port = parse_option(flag, address, partial(parse_address, default=listener))
    return replace(listener, host=host, port=port)
