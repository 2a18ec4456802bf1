"""The fabric, and the overrides of its file, that `run`, `probe`, `lab` and `demo` share."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import typer

from flowround.addresses import parse_listen_address
from flowround.sender_cli.help import flag, option
from flowround.units import parse_option, parse_round
from flowround_controller.fabric.model import Listener

FabricArgument = Annotated[
    str, typer.Argument(metavar="FABRIC", help="A fabric file, or the name of a shipped one.")
]
POLICY = option("NAME", "The policy, instead of the fabric's.")
ROUND = option("--round TIME", "The round length, instead of the fabric's.")
OBSERVE = flag("--observe", "Also measure other flows, and class them by size.")
OPENFLOW = option("HOST:PORT", "Where switches connect.")
Objective = Literal["average", "max", "group"]
OBJECTIVE = typer.Option(None, help="What the policy keeps low, instead of the fabric's objective.")
Pipeline = Literal["auto", "multi-table", "one-table", "grants"]
PIPELINE = typer.Option(
    None, help="How the switch's tables are used, instead of the fabric's pipeline."
)


def read_round(text: str | None) -> float | None:
    return None if text is None else parse_option("--round", text, parse_round)


def listening_at(listener: Listener, name: str, address: str | None) -> Listener:
    if address is None:
        return listener
    parse = partial(parse_listen_address, default=listener.address)
    host, port = parse_option(name, address, parse)
    return replace(listener, host=host, port=port)
