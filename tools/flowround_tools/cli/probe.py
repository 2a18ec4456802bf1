"""`flowround probe`"""

import asyncio
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import typer

from flowround.printable import printable
from flowround.sender_cli.help import option
from flowround.sender_cli.options import parse_time
from flowround.sender_cli.output import JsonFlag, console, print_json, warn
from flowround.sender_cli.table import Table, print_table
from flowround_tools.cli.controller_options import OPENFLOW, FabricArgument, listening_at

if TYPE_CHECKING:
    from flowround_controller.openflow.probing import Findings


def probe(
    fabric: FabricArgument,
    openflow: str | None = OPENFLOW,
    wait: str = option("TIME", "How long to wait for the switches to connect.", "15s"),
    as_json: JsonFlag = False,
) -> None:
    """Try the pipeline on the switches, and advise a round length. Stop `run` first."""
    from flowround_controller.fabric.load import load_fabric
    from flowround_controller.openflow.probing import probe_switches

    wait_s = parse_time("--wait", wait, least_s=0.1)
    loaded = load_fabric(fabric)
    loaded = replace(loaded, openflow=listening_at(loaded.openflow, "--openflow", openflow))
    console(stderr=True).print(f"Waiting for switches at {loaded.openflow.address} ...")
    found = asyncio.run(probe_switches(loaded, wait_s))
    missing = [switch.name for switch in loaded.openflow_switches if switch.name not in found]
    advice = [findings.advised_round_ms for findings in found.values()]
    advised_ms = max(filter(None, advice), default=None)
    if as_json:
        switches = {name: asdict(findings) for name, findings in found.items()}
        print_json({"switches": switches, "missing": missing, "advised_round_ms": advised_ms})
    else:
        for name, findings in found.items():
            print_table(Table("", [f"Switch {name}", ""], list(describe(findings)), (0, 1)))
            for warning in findings.warnings:
                warn(f"switch {name} {warning}")
        if advised_ms:
            console().print(f"Use rounds of {advised_ms:g} ms or longer.")
    if missing:
        warn(f"these switches did not connect in {wait}: {', '.join(missing)}")
    if unfit := [name for name, findings in found.items() if findings.pipeline is None]:
        warn(f"these switches cannot forward with flowround's rules: {', '.join(unfit)}")
    if missing or unfit:
        raise typer.Exit(1)


def describe(found: "Findings") -> Iterator[tuple[str, str]]:
    def against(has: int, needs: int) -> str:
        return f"{has:,}{'' if has >= needs else ', too few'}: flowround needs {needs}"

    yield "Datapath id", f"{found.dpid:016x}"
    yield "Make", printable(found.description)
    yield "OpenFlow", ", ".join(found.versions)
    yield "Pipeline", found.pipeline or "none: it would not forward"
    if found.forwarding:
        yield "Forwarding", found.forwarding
    yield "Tables", against(found.tables, found.tables_needed)
    yield "Meters", against(found.meters, found.meters_needed) + ", and one for each waiting flow"
    queues = "; ".join(f"port {port}: {ids}" for port, ids in found.queues.items())
    yield "Queues", queues or "none, so priority needs DSCP marks"
    yield "Not verified", "\n".join(found.unverified)
    if found.refusal:
        yield "Installing a rule", f"refused: {found.refusal}"
    elif found.rule_install_ms is not None:
        yield "Installing a rule", f"{found.rule_install_ms:.2f} ms"
        yield f"Installing {found.ports}, one a port", f"{found.round_of_rules_ms:.2f} ms"
