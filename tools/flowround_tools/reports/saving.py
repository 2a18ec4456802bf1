"""Saves a picture in the format that its file's name gives, or else as PNG."""

import warnings
from pathlib import Path
from typing import BinaryIO

from matplotlib import rc_context
from matplotlib.figure import Figure


def save_figure(figure: Figure, path: Path | BinaryIO) -> None:
    # Publishers refuse the Type 3 fonts that Matplotlib puts in a PDF by default.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        # A label in a script that the font lacks is drawn as boxes, which says it well enough.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=130)
