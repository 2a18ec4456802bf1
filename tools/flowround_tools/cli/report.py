"""`flowround report`"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from flowround.printable import printable
from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, console, print_json
from flowround.sender_cli.table import Table, print_table
from flowround_tools.cli.results import check_destinations

if TYPE_CHECKING:
    from flowround_tools.reports.html_page import Part


def report(
    recordings: list[Path] = typer.Argument(
        metavar="RECORDING...",
        help="What `run --record` wrote. A run's rotated files are found by themselves.",
    ),
    page: Path | None = option("--output --report -o FILE", "Also write it as one .html page."),
    fabric: str | None = option(
        "FILE", "The policy to predict with, and any capacities that the recording lacks."
    ),
    as_json: JsonFlag = False,
) -> None:
    """Tell from a recording what scheduling would gain, or after a trial what it gained."""
    from flowround_controller.fabric.load import load_fabric
    from flowround_tools.reports import findings
    from flowround_tools.reports.answers import answers
    from flowround_tools.reports.html_page import write_page

    for path in recordings:
        check_destinations(path, None, None, page)
    found = findings.find(recordings, load_fabric(fabric) if fabric else None)
    if as_json:
        print_json(findings.as_json(found))
    else:
        print_parts(answers(found))
    if page is not None:
        more = f" and {len(recordings) - 1} more" if len(recordings) > 1 else ""
        write_page(page, f"Report on {recordings[0].name}{more}", answers(found))


def print_parts(parts: "Iterable[Part]") -> None:
    """The pictures are for the page alone: the sentences and tables hold their figures."""
    from flowround_tools.reports.html_page import Heading

    screen, after_table = console(), False
    for place, part in enumerate(parts):
        if isinstance(part, Heading):
            screen.print("\n" * bool(place) + part.text, style="bold")
        elif isinstance(part, str):
            screen.print("\n" * after_table + printable(part), soft_wrap=not screen.is_terminal)
        elif isinstance(part, Table):
            screen.print()
            print_table(part)
        after_table = isinstance(part, Table)
