"""Reads a user's file as text, however it was saved, and replaces a file in one step."""

import gzip
import io
import os
import re
import shutil
import sys
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TextIO

from charset_normalizer import from_bytes

from flowround.printable import quoted as quoted
from flowround_scheduler.errors import InputError

MAX_FILE_BYTES = 256 * 10**6
MAX_LABEL_LENGTH = 256

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA = re.compile(r"'*[-=+@#]")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def read_text(
    path: Path | str, *, limit_bytes: int = MAX_FILE_BYTES, notes: list[str] | None = None
) -> str:
    """The text of a file, or of standard input for `-`, with every line ended by a line feed.

    It may be UTF-8, UTF-16, UTF-32 or Windows-1252, and compressed by gzip. One legacy code page
    cannot be told from another, so Windows-1252 adds to `notes`.
    """
    data = _read_bytes(path, limit_bytes)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text: save it as CSV")
    # Short files are mistaken for the wide encodings, so those need their many zero bytes.
    encodings = _WIDE if 10 * data.count(0, 0, 400) > len(data[:400]) else _NARROW
    # A table of numbers is mostly punctuation, which must not count as a sign of a wrong guess.
    matches = from_bytes(data, cp_isolation=encodings, threshold=1e9, preemptive_behaviour=False)
    # Nearly any bytes are valid Windows-1252, so it comes last however good it looks.
    found = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    if found is None or "\0" in (text := str(found).rstrip("\x1a\0")):
        raise InputError(f"{path} is not a text file: save it as UTF-8 text")
    if found.encoding == "cp1252" and notes is not None:
        notes.append("it is not UTF-8, so it was read as Windows-1252. Check the names' letters.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    if text.startswith("```"):
        # It was copied from Markdown with its fences. The first line stays, empty, for the count.
        text = text[len(text.partition("\n")[0]) :].rstrip().removesuffix("```")
    return text


@contextmanager
def replacing(path: Path | str, failure: type[Exception] = InputError) -> Iterator[TextIO]:
    """Writes a draft, and renames it to `path` once it is on the disk, so nobody reads half."""
    target = Path(path).resolve()
    draft = target.with_name(f".flowround-{os.getpid()}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            with suppress(OSError):  # There may be no old file, or no right to keep its owner.
                shutil.copymode(target, draft)
                os.chown(draft, target.stat().st_uid, target.stat().st_gid)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise failure(f"{path} cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def error_at(path: Path | str, line: int, sentence: object) -> InputError:
    return InputError(f"{path}, line {line}: {sentence}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: the nearest choice, or else the choices."""
    names = list(choices)
    if nearest := get_close_matches(word.lower()[:100], names, n=1):
        return f"did you mean {quoted(nearest[0])}?"
    return f"use one of {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"


def clean_label(text: str) -> str:
    """A name from a file, trimmed, so that names that look the same are the same."""
    label = text.strip()
    if not label.isascii():
        if "\N{REPLACEMENT CHARACTER}" in label:
            raise InputError(f"{quoted(label)} is not valid UTF-8: save the file as UTF-8")
        visible = label.translate(_INVISIBLE).replace("\u00a0", " ")
        label = unicodedata.normalize("NFC", visible).strip()
    if len(label) > MAX_LABEL_LENGTH:
        raise InputError(f"{quoted(label)} is too long: use at most {MAX_LABEL_LENGTH} characters")
    if not label.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in label):
        raise InputError(f"{quoted(label)} holds a control character: remove it")
    return label


def spreadsheet_safe(label: str) -> str:
    """A label as a CSV cell that is neither run as a formula nor skipped as a comment."""
    return f"'{label}" if _FORMULA.match(label) else label


def spreadsheet_plain(cell: str) -> str:
    """The label that `spreadsheet_safe` was given."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


@contextmanager
def open_bytes(path: Path | str) -> Iterator[Any]:
    """Opens a file, or standard input for `-`. A failure to read or unpack it is an InputError."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check its name and folder") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged gzip file: fetch or compress it again") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def _read_bytes(path: Path | str, limit_bytes: int) -> bytes:
    with open_bytes(path) as file:
        data: bytes = file.read(limit_bytes + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= limit_bytes:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit_bytes + 1)
    if len(data) > limit_bytes:
        raise InputError(f"{path} is past the limit of {limit_bytes:,} bytes: use a smaller file")
    return data
