"""`flowround report`"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.printable import printable
from flowround.sender_cli.output import JsonFlag, console, print_json
from flowround.sender_cli.table import Table, print_table
from flowround_tools.cli.results import check_destinations

if TYPE_CHECKING:
    from flowround_controller.recorded_flows import RecordedFlow
    from flowround_tools.reports.html_page import Part


def report(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="The files that `run --record` wrote."),
    ],
    page: Annotated[
        Path | None,
        typer.Option(
            "--output", "--report", "-o", metavar="FILE", help="Also write it as one .html page."
        ),
    ] = None,
    fabric: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The capacities, for a recording that has none."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Tell from a recording what scheduling would gain, or after a trial what it gained."""
    from flowround_controller.recorded_flows import read_recording
    from flowround_tools.reports import findings
    from flowround_tools.reports.answers import answers
    from flowround_tools.reports.html_page import write_page

    for path in recordings:
        check_destinations(path, None, None, page)
    # A file that a pattern names twice would count as twice the evidence.
    paths = list({path.resolve(): path for path in recordings}.values())
    flows = [read_recording(path) for path in paths]
    found = findings.find([with_capacities(one, fabric) for one in flows] if fabric else flows)
    if as_json:
        print_json(findings.as_json(found))
    else:
        print_parts(answers(found))
    if page is not None:
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        write_page(page, f"Report on {paths[0].name}{more}", answers(found))


def with_capacities(flows: "list[RecordedFlow]", fabric: str) -> "list[RecordedFlow]":
    from flowround_controller.fabric.load import load_fabric
    from flowround_scheduler.errors import InputError
    from flowround_scheduler.textfile import quoted

    capacities = {port.label: port.capacity for port in load_fabric(fabric).host_ports}
    lacking = {port for flow in flows if not flow.egress_bps for port in (flow.src, flow.dst)}
    if unknown := lacking - capacities.keys():
        raise InputError(
            f"{fabric} has no port {quoted(min(unknown))}: give the recording's fabric"
        )
    return [
        flow
        if flow.egress_bps
        else flow._replace(
            ingress_bps=capacities[flow.src].ingress_bps, egress_bps=capacities[flow.dst].egress_bps
        )
        for flow in flows
    ]


def print_parts(parts: "Iterable[Part]") -> None:
    """The pictures are for the page alone: the sentences and tables hold their figures."""
    from flowround_tools.reports.html_page import Heading

    screen = console()
    for place, part in enumerate(parts):
        if isinstance(part, Heading):
            screen.print("\n" * bool(place) + part.text, style="bold")
        elif isinstance(part, str):
            screen.print(printable(part), soft_wrap=not screen.is_terminal)
        elif isinstance(part, Table):
            screen.print()
            print_table(part)
            screen.print()
