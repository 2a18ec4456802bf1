"""`flowround run`"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from flowround.cli.controller_options import (
    FabricArgument,
    OpenFlowOption,
    PolicyOption,
    RoundOption,
    listening_at,
    read_round,
)
from flowround.cli.instance_options import parse_option

if TYPE_CHECKING:
    from flowround_controller.fabric.model import Fabric


def run(
    fabric: FabricArgument,
    openflow: OpenFlowOption = None,
    api: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the API and dashboard listen.")
    ] = None,
    policy: PolicyOption = None,
    round_length: RoundOption = None,
    observe: Annotated[
        bool, typer.Option("--observe", help="Also schedule the flows of unmodified programs.")
    ] = False,
    objective: Annotated[
        Literal["average", "max", "group"] | None,
        typer.Option(help="What the policy keeps low, instead of the fabric's objective."),
    ] = None,
    priority: Annotated[
        str | None,
        typer.Option(metavar="DSCP,...", help="The ports' priority classes, most urgent first."),
    ] = None,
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
    from flowround_controller.fabric.settings import parse_dscp_classes
    from flowround_controller.logs import start_logging
    from flowround_controller.service import Options, run_controller

    path = find_fabric(fabric)
    classes = None if priority is None else parse_option("--priority", priority, parse_dscp_classes)

    def read_fabric() -> "Fabric":
        found = load_fabric(path)
        switches_at = listening_at(found.openflow, "--openflow", openflow)
        api_at = listening_at(found.api, "--api", api)
        return replace(
            found,
            openflow=replace(switches_at, tls=None) if no_tls else switches_at,
            api=replace(api_at, tls=None) if no_tls else api_at,
            round_s=read_round(round_length) or found.round_s,
            policy=policy or found.policy,
            objective=objective or found.objective,
            priority=classes or found.priority,
            observe=found.observe or (Observe() if observe else None),
        )

    start_logging(as_json=log_json, verbose=verbose)
    run_controller(read_fabric, Options(path if watch else None, record, trace))
