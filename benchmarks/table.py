"""A benchmark's result: each figure beside its baseline from the same run."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Row:
    work: str
    figure: str
    baseline: str
    target: str
    met: bool | None = None


def show(rows: Iterable[Row]) -> None:
    table = Table("Work", "flowround", "Baseline", "Target", "Met", show_lines=True)
    for row in rows:
        verdict = {True: "yes", False: "NO", None: ""}[row.met]
        table.add_row(row.work, row.figure, row.baseline, row.target, verdict)
    Console(markup=False, width=None if sys.stdout.isatty() else 140).print(table)
