"""One HTML page that needs no other file: sentences, tables and pictures."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
:root { color-scheme: light dark; --line: #8885; }
body { max-width: 1100px; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif }
h1 { font-size: 1.5rem; letter-spacing: -0.02em; }
h1, p, .text { overflow-wrap: anywhere; }
h2 { margin: 2rem 0 0.5rem; font-size: 1.1rem; }
section { overflow-x: auto; break-inside: avoid; }
table { min-width: 50%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.35rem 0.8rem; border-bottom: 1px solid var(--line); text-align: right; }
th { background: #8882; }
td { white-space: pre-line; vertical-align: top; }
.text { text-align: left; }
img { max-width: 100%; border-radius: 8px; }
footer { margin-top: 2rem; font-size: 0.85rem; opacity: 0.7; }
"""
PICTURE_DPI = 130
SHOWN_DPI = 90


@dataclass(frozen=True)
class Table:
    """The first `text_columns` hold words, and the rest numbers."""

    heading: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


@dataclass(frozen=True)
class Picture:
    heading: str
    figure: Figure


Part = str | Table | Picture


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
    body = table_markup(part) if isinstance(part, Table) else picture_markup(part)
    return f"<section><h2>{escape(part.heading)}</h2>\n{body}</section>"


def table_markup(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        starts = [f'<{tag} class="text">'] * table.text_columns + [f"<{tag}>"] * len(cells)
        parts = (
            f"{start}{escape(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=False)
        )
        return f"<tr>{''.join(parts)}</tr>\n"

    body = "".join(row("td", cells) for cells in table.rows)
    return f"<table><thead>{row('th', table.columns)}</thead><tbody>\n{body}</tbody></table>"


def picture_markup(picture: Picture) -> str:
    """A PNG, since its size does not grow with the number of flows."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture.figure.savefig(image, format="png", dpi=PICTURE_DPI)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    width = round(picture.figure.get_figwidth() * SHOWN_DPI)
    return f'<img alt="{escape(picture.heading)}" width="{width}" src="{source}">'
