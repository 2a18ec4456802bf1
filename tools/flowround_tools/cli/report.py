"""`flowround report`"""

from pathlib import Path

import typer

from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, print_json
from flowround_tools.cli.study_options import check_destinations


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
    from flowround_tools.reports import findings, rendering
    from flowround_tools.reports.answers import answers

    check_destinations(*recordings, fabric, report=page)
    found = findings.find(recordings, load_fabric(fabric) if fabric else None)
    if page is not None:
        more = f" and {len(recordings) - 1} more" if len(recordings) > 1 else ""
        rendering.write_page(page, f"Report on {recordings[0].name}{more}", answers(found))
    if as_json:
        print_json(findings.as_json(found))
    else:
        rendering.print_parts(answers(found))
