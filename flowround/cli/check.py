"""`flowround check`: validates a fabric file, and shows what it means."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.cli.controller_options import FabricArgument
from flowround.cli.output import JsonFlag, console, print_json, warn
from flowround.cli.results import check_destinations

if TYPE_CHECKING:
    from rich.table import Table

    from flowround_controller.fabric.model import Fabric, Listener


def check(
    fabric: FabricArgument,
    draw: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the fabric as PNG, SVG or PDF.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Validate a fabric file, show what it means, and find its bottleneck."""
    from flowround_controller.fabric.description import describe
    from flowround_controller.fabric.graph import find_blocking
    from flowround_controller.fabric.load import load_fabric

    check_destinations(fabric, None, draw)
    loaded = load_fabric(fabric)
    blocking = find_blocking(loaded)
    for sentence in _doubts(loaded):
        warn(sentence)
    if draw:
        from flowround.reports.fabric_drawing import fabric_figure
        from flowround.reports.saving import save_figure

        save_figure(fabric_figure(loaded, blocking), draw)
    if as_json:
        print_json(describe(loaded, blocking))
        return
    terminal = console()
    terminal.print(_port_table(loaded))
    for sentence in (*_settings(loaded), str(blocking)):
        terminal.print(sentence, soft_wrap=True)


def _doubts(fabric: "Fabric") -> Iterator[str]:
    """What is legal, but will not work as its writer hopes."""
    files = [fabric.token_file]
    for tls in (fabric.openflow.tls, fabric.api.tls):
        files += [tls.cert, tls.key, tls.client_ca] if tls else []
    for path in dict.fromkeys(files):
        if path and not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
            yield f"{path} was not found here, and `flowround run` will need it"
    for port in fabric.ports:
        fastest_bps = max(port.capacity.ingress_bps, port.capacity.egress_bps)
        if port.line_rate_bps and port.line_rate_bps < fastest_bps:
            yield f"the line_rate of {port.ref} is below its capacity, so the lab cannot fill it"


def _port_table(fabric: "Fabric") -> "Table":
    from rich import box
    from rich.table import Column, Table

    from flowround_scheduler.units import format_rate

    names = (Column(name, overflow="fold") for name in ("Switch", "Port", "Leads to", "Addresses"))
    rates = (Column(name, justify="right", no_wrap=True) for name in ("Ingress", "Egress"))
    table = Table(*names, *rates, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for switch in fabric.switches:
        rows = [
            (
                port.ref.key,
                str(port.peer or port.host or "a host"),
                "" if port.peer else "\n".join(map(str, filter(None, (*port.ips, port.mac)))),
                port.capacity,
            )
            for port in switch.ports
        ]
        if switch.default_capacity:
            rows.append(("any other" if rows else "any", "a host", "", switch.default_capacity))
        for place, (*cells, capacity) in enumerate(rows):
            title = "" if place else f"{switch.name} (dpid {switch.dpid:#x})"
            speeds = format_rate(capacity.ingress_bps), format_rate(capacity.egress_bps)
            table.add_row(title, *map(str, cells), *speeds)
    return table


def _settings(fabric: "Fabric") -> Iterator[str]:
    from flowround_scheduler.units import format_duration

    yield (
        f"Rounds last {format_duration(fabric.round_s)}, with the policy {fabric.policy} "
        f"and the objective {fabric.objective}."
    )
    yield f"Switches connect to {_address(fabric.openflow)}. The API is at {_address(fabric.api)}."
    if observe := fabric.observe:
        ports = ", ".join(map(str, observe.ports)) or "any"
        subnets = ", ".join(map(str, observe.subnets)) or "any"
        yield (
            f"Observes {' and '.join(observe.protocols)} (ports: {ports}; subnets: {subnets}), "
            f"steered by {observe.priority} {', '.join(map(str, observe.classes))}."
        )


def _address(listener: "Listener") -> str:
    host = f"[{listener.host}]" if ":" in listener.host else listener.host
    return f"{host}:{listener.port}{' with TLS' if listener.tls else ''}"
