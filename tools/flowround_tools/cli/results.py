"""The options for what a command aims at, and for the files that it saves."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import typer

from flowround.sender_cli.help import option
from flowround_scheduler.errors import InputError

PLOT_SUFFIXES = (".png", ".svg", ".pdf")


Objective = Literal["average", "max", "deadline", "group"]
OBJECTIVE = typer.Option(
    "average",
    help="Least average response, least maximum response, meet the deadlines, or least "
    "average response of the groups.",
)
OUTPUT = option("--output -o FILE", "Save the schedule as .csv or .json.")
PLOT = option("FILE", "Draw the result as .png, .svg or .pdf.")
REPORT = option("--report FILE", "Write the tables and plots as one .html page.")
BOUND = typer.Option(True, help="Compare with a certified lower bound.")


def policies_in(texts: Sequence[str]) -> list[str]:
    """The names in these lists, each once, with `all` spelt out."""
    from flowround_scheduler.online import policy_names

    words = map(str.strip, ",".join(texts).split(","))
    names = (name for word in words for name in (policy_names() if word == "all" else [word]))
    return list(dict.fromkeys(names))


def check_destinations(
    flows: Path | str,
    output: Path | None,
    plot: Path | None,
    page: Path | None = None,
    *,
    per_flow: Path | None = None,
) -> None:
    """Refuses now, and not after the work, a file that could not be saved."""
    from flowround_scheduler.schedule_files import check_suffix

    if output is not None:
        check_suffix(output)
    if plot is not None and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"{plot} names no picture format: end the name with .png, .svg or .pdf")
    if page is not None and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page} is no name for a report: end it with .html")
    if per_flow is not None and per_flow.suffix.lower() != ".csv":
        raise InputError(f"{per_flow} is no name for a table of flows: end it with .csv")
    if per_flow is not None and output is not None and per_flow.resolve() == output.resolve():
        raise InputError(f"--per-flow and --output both name {output}: choose two files")
    for path in filter(None, (output, plot, page, per_flow)):
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: make the folder {path.parent} first")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: choose a place that you may write to")
        if path.exists() and Path(flows).exists() and path.samefile(flows):
            raise InputError(f"{path} is the flow file, and would be lost: choose another name")
