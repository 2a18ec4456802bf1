"""A benchmark's result: each figure beside its baseline from the same run."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Row:
    """`met` says whether the figure is within `target`, and is None where there is no limit."""

    work: str
    figure: str
    baseline: str
    target: str
    met: bool | None = None


def show(rows: Iterable[Row]) -> None:
    """Prints the rows. If a figure missed its limit, the program then ends with status 1."""
    table = Table("Work", "flowround", "Baseline", "Limit", "Met", show_lines=True)
    missed = []
    for row in rows:
        verdict = "" if row.met is None else "yes" if row.met else "NO"
        table.add_row(row.work, row.figure, row.baseline, row.target, verdict)
        if verdict == "NO":
            missed.append(row.work)
    Console(markup=False, width=None if sys.stdout.isatty() else 140).print(table)
    if missed:
        sys.exit("\n".join(f"Missed its limit: {work}" for work in missed))
