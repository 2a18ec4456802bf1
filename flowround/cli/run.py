"""`flowround run`"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.cli.instance_options import parse_option

if TYPE_CHECKING:
    from flowround_controller.fabric.model import Fabric, Listener

FabricArgument = Annotated[
    str, typer.Argument(metavar="FABRIC", help="A fabric file, or the name of a shipped fabric.")
]
OpenFlowOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where switches connect.")
]


def listening_at(listener: "Listener", flag: str, address: str | None) -> "Listener":
    from flowround_controller.fabric.settings import parse_address

    if address is None:
        return listener
    host, port = parse_option(flag, address, partial(parse_address, default=listener))
    return replace(listener, host=host, port=port)


def run(
    fabric: FabricArgument,
    openflow: OpenFlowOption = None,
    api: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the API and dashboard listen.")
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="The policy.")] = None,
    round_length: Annotated[
        str | None, typer.Option("--round", metavar="TIME", help="A round's length, such as 10ms.")
    ] = None,
    observe: Annotated[
        bool, typer.Option("--observe", help="Also schedule the flows of unmodified programs.")
    ] = False,
    no_tls: Annotated[
        bool, typer.Option("--no-tls", help="Pass over the file's TLS settings, as in a lab.")
    ] = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Reload whenever the fabric file changes.")
    ] = False,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the flows seen to a new flow file.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each round's grants as JSON Lines.")
    ] = None,
    log_json: Annotated[bool, typer.Option("--log-json", help="Log in JSON Lines.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every flow.")] = False,
) -> None:
    """Run the controller for real switches. The options override the fabric file."""
    from flowround_controller.fabric.load import find_fabric, load_fabric
    from flowround_controller.fabric.model import Observe
    from flowround_controller.logs import start_logging
    from flowround_controller.service import Options, run_controller
    from flowround_scheduler.units import parse_round

    path = find_fabric(fabric)

    def read_fabric() -> "Fabric":
        found = load_fabric(path)
        switches_at = listening_at(found.openflow, "--openflow", openflow)
        api_at = listening_at(found.api, "--api", api)
        if round_length is not None:
            found = replace(found, round_s=parse_option("--round", round_length, parse_round))
        return replace(
            found,
            openflow=replace(switches_at, tls=None) if no_tls else switches_at,
            api=replace(api_at, tls=None) if no_tls else api_at,
            policy=policy or found.policy,
            observe=found.observe or (Observe() if observe else None),
        )

    start_logging(as_json=log_json, verbose=verbose)
    run_controller(read_fabric, Options(path if watch else None, record, trace))
