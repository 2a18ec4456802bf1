"""The options that the commands which study flows share, and the check of the files they save."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import typer

from flowround.errors import InputError
from flowround.printable import listed
from flowround.sender_cli.help import option

SUFFIXES = {
    "schedule": (".csv", ".json"),
    "picture": (".png", ".svg", ".pdf"),
    "report": (".html", ".htm"),
    "table": (".csv",),
}

FLOWS = typer.Argument(
    metavar="FLOWS",
    help="CSV, JSON Lines, a monitor's log or a simulator's trace. With -, standard input.",
)
CAPACITY = option(
    "N|RATE", "What each port carries: a number per round (1 by default), or a rate: 20Mbit/s."
)
ROUND = option("TIME", "A round's length, such as 10ms, for flows in real units.")
FABRIC = option("FABRIC", "Take the ports from a fabric file, or from a shipped fabric by name.")
COLUMNS = option(
    "COLUMN=HEADING,...",
    "Which of the file's headings to read, such as src=sa,size=ibyt,start_ms=t0.",
)
SIZES = option(
    "--sizes --distribution NAME|FILE|SIZE",
    "websearch, hadoop, vl2, unit, a CDF file, or one size, such as 500kB. "
    "By default unit, or websearch in real units.",
)
SCALE = option("X", "Multiply every size by this.", 1.0)
SKEW = option("S", "For poisson: host n receives 1 / n^S as much as the first. 0 by default.")
DURATION = option(
    "ROUNDS|TIME", "How long flows keep arriving: 50 rounds by default, or 20s in real units."
)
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


def check_destinations(*inputs: Path | str | None, **outputs: Path | None) -> None:
    """Refuses now, not after the work, a file that could not be saved or would replace an input.

    Each output is passed under the name of its kind in `SUFFIXES`.
    """
    for kind, path in outputs.items():
        if path is None:
            continue
        if path.suffix.lower() not in SUFFIXES[kind]:
            suffixes = listed(SUFFIXES[kind]).replace(" and ", " or ")
            raise InputError(f"{path} names no {kind} format: end the name with {suffixes}")
        if path.is_dir():
            raise InputError(f"{path} is a folder: name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: make the folder {path.parent} first")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: choose a place that you may write to")
        if path.exists() and any(
            path.samefile(one) for one in inputs if one and Path(one).exists()
        ):
            raise InputError(f"{path} is also an input, and would be lost: choose another name")
