"""`flowround run`"""

import logging
from dataclasses import replace
from pathlib import Path

import typer

from flowround.addresses import parse_subnet
from flowround.errors import InputError
from flowround.sender_cli.help import flag, option
from flowround.shaping import parse_dscps
from flowround.units import parse_option
from flowround_tools.cli import controller_options as options


def run(
    fabric: str | None = typer.Argument(
        None,
        metavar="FABRIC",
        help="A fabric file, or the name of a shipped one. With none, agents add hosts.",
    ),
    openflow: str | None = options.OPENFLOW,
    allow: list[str] | None = option("CIDR", "Also admit switches from there. May be repeated."),
    api: str | None = option("HOST:PORT", "Where the API and dashboard listen."),
    policy: str | None = options.POLICY,
    round_length: str | None = options.ROUND,
    observe: bool = options.OBSERVE,
    watch_only: bool = flag("--watch-only", "Measure, and change nothing: `mode: watch`."),
    trial: str | None = option(
        "PERIOD", "Schedule and watch in random periods this long: `mode: trial`."
    ),
    objective: options.Objective | None = options.OBJECTIVE,
    priority: str | None = option("DSCP,...", "The ports' priority classes, most urgent first."),
    pipeline: options.Pipeline | None = options.PIPELINE,
    no_tls: bool = flag("--no-tls", "Speak only in the clear, as in a lab."),
    watch: bool = flag("--watch", "Reload whenever the fabric file changes."),
    record: Path | None = option("FILE", "Write the flows seen to a flow file."),
    trace: Path | None = option("FILE", "Write each round's grants as JSON Lines."),
    rotate: str | None = option(
        "SIZE|TIME", "Set the files of --record and --trace aside at this size or age: 100MB, 24h."
    ),
    keep: str | None = option(
        "SIZE", "Delete the oldest files of --record or --trace past this total: 2GB by default."
    ),
    app: list[str] | None = option(
        "MODULE", "Also run this os-ken app: a module or a file. May be repeated."
    ),
    app_config: Path | None = option("FILE", "os-ken's options for those apps, as INI."),
    log_json: bool = flag("--log-json", "Log in JSON Lines."),
    verbose: bool = typer.Option(False, "--verbose", "-v", help="Log every flow."),
) -> None:
    """Run the controller for real switches. The options override the fabric file."""
    from flowround_controller.credentials import with_credentials
    from flowround_controller.fabric.graph import describe_islands, find_islands
    from flowround_controller.fabric.load import EMPTY_SWITCH, find_fabric, load_fabric
    from flowround_controller.fabric.model import Fabric, Observe, Priority
    from flowround_controller.fabric.settings import parse_period
    from flowround_controller.logs import start_logging
    from flowround_controller.recording import parse_rotation
    from flowround_controller.service import Options, run_controller

    path = None if fabric is None else find_fabric(fabric)
    if watch and path is None:
        raise InputError("--watch has no fabric file to watch: name one")
    dscps = None if priority is None else parse_option("--priority", priority, parse_dscps)
    period_s = None if trial is None else parse_option("--trial", trial, parse_period)
    allowed = tuple(parse_option("--allow", text, parse_subnet) for text in allow or ())
    if watch_only and trial:
        raise InputError("--watch-only and --trial are two modes: give one")

    def read_fabric() -> Fabric:
        # With no file no switch will come, so the OpenFlow port is any that is free.
        no_switch = Fabric.openflow if openflow else replace(Fabric.openflow, port=0)
        found = load_fabric(path) if path else Fabric((EMPTY_SWITCH,), openflow=no_switch)
        if islands := find_islands(found):
            logging.getLogger("flowround_controller.fabric").warning(describe_islands(islands))
        switches_at = options.listening_at(found.openflow, "--openflow", openflow)
        switches_at = replace(switches_at, allow=switches_at.allow + allowed)
        api_at = options.listening_at(found.api, "--api", api)
        found = replace(
            found,
            as_written=found,
            openflow=replace(switches_at, tls=None) if no_tls else switches_at,
            api=replace(api_at, tls=None) if no_tls else api_at,
            round_s=options.read_round(round_length) or found.round_s,
            policy=policy or found.policy,
            objective=objective or found.objective,
            priority=Priority("dscp", dscps) if dscps else found.priority,
            pipeline=None if pipeline == "auto" else pipeline or found.pipeline,
            mode="watch" if watch_only else "trial" if trial else found.mode,
            trial=replace(found.trial, period_s=period_s or found.trial.period_s),
            observe=found.observe or (Observe() if observe else None),
        )
        return found if no_tls else with_credentials(found)

    rotation = parse_rotation(rotate, keep)
    if (rotate or keep) and not (record or trace):
        raise InputError("--rotate and --keep have no file to rotate: add --record or --trace")
    if record and trace and record.resolve() == trace.resolve():
        raise InputError("--record and --trace name the same file: give each its own")
    extras = Options(path if watch else None, record, trace, rotation, tuple(app or ()), app_config)
    start_logging(as_json=log_json, verbose=verbose)
    run_controller(read_fabric, extras)
