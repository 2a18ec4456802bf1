"""The one type of table. Commands print it, and reports also draw it as HTML."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from flowround.printable import printable
from flowround.sender_cli.output import console

# In a file or a pipe nothing should be folded.
PIPE_WIDTH = 400


class Table(NamedTuple):
    """A cell may have several lines. An empty row separates two sections.

    `text_columns` has the places of the columns that hold words. The others hold numbers.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Container[int] = (0,)


def print_table(table: Table) -> None:
    """Escapes whatever in a cell could steer the terminal. A table with no rows prints nothing."""
    import rich.box
    import rich.table

    def safe(cell: str) -> str:
        return "\n".join(map(printable, cell.split("\n")))

    if not table.rows:
        return
    drawn = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for place, heading in enumerate(table.columns):
        side: rich.console.JustifyMethod = "left" if place in table.text_columns else "right"
        drawn.add_column(safe(heading), justify=side, overflow="fold")
    for cells in table.rows:
        if cells:
            drawn.add_row(*map(safe, cells))
        else:
            drawn.add_section()
    screen = console()
    if not screen.is_terminal:
        screen.width = PIPE_WIDTH
    screen.print(printable(table.title), soft_wrap=True)
    screen.print(drawn)
