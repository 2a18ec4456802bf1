"""The parts of a report, shown on a terminal or as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from flowround.printable import printable
from flowround.sender_cli.output import console
from flowround.sender_cli.table import Table, print_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light dark; --line: #8885; }
body { max-width: 1100px; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif }
h1 { font-size: 1.5rem; letter-spacing: -0.02em; }
h1, p { overflow-wrap: anywhere; }
h2 { margin: 2rem 0 0.5rem; font-size: 1.1rem; }
body > h2 { margin-top: 2.5rem; font-size: 1.3rem; }
section { overflow-x: auto; break-inside: avoid; }
table { min-width: 50%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.35rem 0.8rem; border-bottom: 1px solid var(--line); text-align: right; }
th { background: #8882; }
td { white-space: pre; vertical-align: top; }
.text { max-width: 24em; text-align: left; white-space: pre-line; overflow-wrap: break-word; }
.bars { display: grid; grid-template-columns: minmax(7em, max-content) minmax(0, 36em) max-content;
  gap: 0.4rem 0.8rem; align-items: center; font-variant-numeric: tabular-nums; }
.bars svg { width: 100%; height: 1.6em; background: #8881; stroke: currentColor; }
.faster { fill: #21a878; } .slower { fill: #e2604a; } .unclear { fill: #999; }
img { max-width: 100%; border-radius: 8px; }
footer { margin-top: 2rem; font-size: 0.85rem; opacity: 0.7; }
/* With no room for the columns, a row becomes a block whose cells have their own headings. */
@media (max-width: 640px) {
  table, tbody { display: block; }
  thead, td:empty { display: none; }
  tr { display: grid; grid-template-columns: repeat(3, 1fr); border-top: 1px solid var(--line); }
  td, .text { min-width: 0; padding: 0.2rem 0.5rem 0.3rem 0; border: 0; text-align: left;
    white-space: pre-line; overflow-wrap: break-word; }
  td:first-child { grid-column: 1 / -1; max-width: none; font-weight: 600; }
  td::before { content: attr(data-heading); display: block; font-size: 0.75rem; font-weight: 400;
    opacity: 0.7; }
  td:first-child::before { content: none; }
  .bars { grid-template-columns: 1fr max-content; }
  .bars svg { grid-column: 1; } .bars b { grid-column: 1 / -1; }
}
"""
SHOWN_DPI = 90


class Picture(NamedTuple):
    title: str
    figure: "Figure"


class Heading(NamedTuple):
    text: str


class Bar(NamedTuple):
    """A range of changes in a time, where -0.2 is a fifth shorter, and an estimate within it."""

    name: str
    low: float
    high: float
    estimate: float | None = None


class Bars(NamedTuple):
    title: str
    bars: Sequence[Bar]


Part = str | Heading | Table | Picture | Bars


def print_parts(parts: Iterable[Part]) -> None:
    """The pictures are for the page alone: the sentences and tables hold their figures."""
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


def write_page(path: Path, title: str, parts: Iterable[Part]) -> None:
    """Every string is taken as text. The file is touched only once the whole page is made."""
    lines = [
        "<!doctype html>",
        '<html lang="en">',
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>",
        f"<style>{STYLE}</style>",
        f"<h1>{escape(title)}</h1>",
        *map(markup, parts),
        f"<footer>Made by flowround {version('flowround')}.</footer>",
        "</html>\n",
    ]
    # A file's name, and so a title, may hold bytes that are no text.
    path.write_text("\n".join(lines), encoding="utf-8", errors="backslashreplace")


def markup(part: Part) -> str:
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>"
    if isinstance(part, Heading):
        return f"<h2>{escape(part.text)}</h2>"
    if isinstance(part, Bars):
        body = f'<div class="bars">{"".join(map(bar_markup, part.bars))}</div>'
        body += "<p>The thin line is no change. Left of it is faster.</p>"
    else:
        body = table_markup(part) if isinstance(part, Table) else picture_markup(part)
    return f"<section><h2>{escape(part.title)}</h2>\n{body}</section>"


def table_markup(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ["text" if n in table.text_columns else "number" for n in range(len(cells))]
        parts = (
            f'<{tag} class="{kind}" data-heading="{escape(column)}">{escape(cell)}</{tag}>'
            for kind, column, cell in zip(kinds, table.columns, cells, strict=False)
        )
        return f"<tr>{''.join(parts)}</tr>\n"

    body = "".join(row("td", cells) for cells in table.rows if cells)
    return f"<table><thead>{row('th', table.columns)}</thead><tbody>\n{body}</tbody></table>"


def bar_markup(bar: Bar) -> str:
    """The scale runs from -100% to +100%, so that the line for no change is in the middle."""
    changes = bar.low, bar.high, bar.estimate or 0
    left, right, estimate = (50 + 50 * max(-1, min(1, change)) for change in changes)
    kind = "faster" if bar.high < 0 else "slower" if bar.low > 0 else "unclear"
    box = f'x="{left:.1f}%" width="{max(0.5, right - left):.1f}%" y="20%" height="60%"'
    line = '<line x1="{0:.1f}%" x2="{0:.1f}%" y2="100%" stroke-width="{1}"/>'
    lines = line.format(50, 1) + ("" if bar.estimate is None else line.format(estimate, 3))
    return (
        f'<b>{escape(bar.name)}</b><svg aria-hidden="true"><rect class="{kind}" {box} '
        f'stroke="none"/>{lines}</svg><span>{bar.low:+.0%} to {bar.high:+.0%}</span>\n'
    )


def picture_markup(picture: Picture) -> str:
    """A PNG, since its size does not grow with the number of flows."""
    from flowround_tools.reports.plotting import save_figure

    save_figure(picture.figure, image := io.BytesIO())
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    width = round(picture.figure.get_figwidth() * SHOWN_DPI)
    return f'<img alt="{escape(picture.title)}" width="{width}" src="{source}">'
