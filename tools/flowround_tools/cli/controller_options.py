"""The fabric, and the overrides of its file, that `run`, `probe`, `lab` and `demo` share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from flowround.addresses import Address, AddressError, parse_listen_address
from flowround_scheduler.errors import InputError
from flowround_tools.cli.instance_options import parse_option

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
PipelineOption = Annotated[
    Literal["auto", "multi-table", "one-table", "grants"] | None,
    typer.Option(help="How the switch's tables are used, instead of the fabric's pipeline."),
]
OpenFlowOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where switches connect.")
]


def read_round(text: str | None) -> float | None:
    from flowround.units import parse_round

    return None if text is None else parse_option("--round", text, parse_round)


def listening_at(listener: "Listener", flag: str, address: str | None) -> "Listener":
    if address is None:
        return listener
    try:
        host, port = parse_listen_address(address, Address(listener.host, listener.port))
    except AddressError as error:
        raise InputError(f"{flag}: {error}") from None
    return replace(listener, host=host, port=port)
