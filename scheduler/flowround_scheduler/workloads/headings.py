"""What the headings of a table mean: a column's own name, its other names, and its unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, suggestion
from flowround_scheduler.workloads.table import MAX_FLOWS

_UNIT_SUFFIX = re.compile(
    r"(?P<name>.*?)(?:\s*[(\[](?:in )?(?P<bracketed>[^)\]]+)[)\]]"
    r"|(?:[ _/.-](?:in[ _])?|(?-i:(?<=[a-z])(?=[A-Z])))"
    r"(?P<bare>[kmgt]i?b|b|(?:kilo|mega|giga|[kmg])?(?:byte|bit)s?|rounds?"
    r"|[munp\u03bc]?s|[mun]?secs?|(?:milli|micro|nano)(?:s|seconds)"
    r"|seconds|min|minutes|hours|days))",
    re.IGNORECASE,
)
# These hold names. So `src_bytes` is some other column, and not `src` counted in bytes.
_LABELS = ("id", "src", "dst", "group")
_LISTED = 16
CHOSEN, OWN_NAME, OTHER_NAME, FALLBACK = range(4)


@dataclass(frozen=True)
class Heading:
    """A heading names a column, and may add its unit, as in `Size (MB)`.

    Where several headings name one column, that of the lowest `rank` is read.
    """

    text: str
    column: str
    unit: str
    rank: int


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of file.

    Attributes:
        names: For each column, the other names that people give it, with spaces between them.
        fallbacks: Less certain names, best first. One is read only if the column has no other.
        guarded: The columns for which a misspelt heading is an error. By default, all.
        footer: Words that start a summary. Its rows are skipped, up to the next header.
        chosen: The headings that the user named. None if this kind of file has no `--columns`.
    """

    names: Mapping[str, str]
    example: str
    max_rows: int = MAX_FLOWS
    fallbacks: Mapping[str, str] = field(default_factory=dict)
    guarded: Sequence[str] | None = None
    footer: tuple[str, ...] = ()
    chosen: Mapping[str, Heading] | None = None

    def choosing(self, texts: Mapping[str, str]) -> "Layout":
        """This layout with the user's heading for some columns. An empty one leaves its column out.

        A key may add a unit, as in `start_ms`.
        """
        chosen = {}
        for key, text in texts.items():
            named = self.read_heading(key)
            if named is None:
                cure = suggestion(key, self.names)
                raise InputError(f"--columns: {quoted(key)} is not a column: {cure}")
            if named.column in chosen:
                raise InputError(f"--columns gives `{named.column}` twice: keep one")
            unit = named.unit or ("" if named.column in _LABELS else split_unit(text)[1])
            chosen[named.column] = Heading(text, named.column, unit, CHOSEN)
        return replace(self, chosen=chosen)

    @property
    def is_by_place(self) -> bool:
        """Whether the user counted the columns, as for a file with no header."""
        texts = [heading.text for heading in (self.chosen or {}).values() if heading.text]
        return bool(texts) and all(text.isdecimal() for text in texts)

    def read_heading(self, text: str) -> Heading | None:
        """What a heading means, or None if it names no column of this layout."""
        text, chosen = text.strip(), self.chosen or {}
        if len(text) >= 100:
            return None
        for heading in chosen.values():
            if heading.text and letters(heading.text) == letters(text):
                return heading
        name, unit = split_unit(text)
        for column in self.names:
            if column in chosen:
                continue
            takes_unit = unit and (column not in _LABELS or text.endswith((")", "]")))
            if takes_unit and (rank := self._rank(column, name)):
                return Heading(text, column, unit, rank)
            if rank := self._rank(column, text):
                return Heading(text, column, "", rank)
        return None

    def match(self, texts: Sequence[str]) -> dict[Heading, int]:
        """The best heading for each column that these texts name, with its place among them."""
        headings = {place: one for place, one in enumerate(map(self.read_heading, texts)) if one}
        ranks = {place: (one.rank, bool(one.unit)) for place, one in headings.items()}
        found: dict[str, int] = {}
        for place in sorted(ranks, key=ranks.__getitem__):
            column = headings[place].column
            if (best := found.setdefault(column, place)) != place and ranks[best] == ranks[place]:
                raise InputError(
                    f"{quoted(texts[best])} and {quoted(texts[place])} both give "
                    f"`{column}`: keep one{self.or_choose(column)}"
                )
        unknown = [text for place, text in enumerate(texts) if place not in headings]
        self._refuse_misspelt(unknown, {*found, *(self.chosen or ())})
        return {headings[place]: place for place in found.values()}

    def or_choose(self, column: str) -> str:
        """The end of a sentence that offers `--columns`, where there is such an option."""
        return "" if self.chosen is None else f", or add --columns {column}=HEADING"

    def _rank(self, column: str, name: str) -> int | None:
        word, fallbacks = letters(name), self.fallbacks.get(column, "").split()
        if word == column:
            return OWN_NAME
        if word in self.names[column].split():
            return OTHER_NAME
        return FALLBACK + fallbacks.index(word) if word in fallbacks else None

    def _refuse_misspelt(self, unknown: list[str], settled: set[str]) -> None:
        """Other columns are ignored, so a misspelt optional one would be dropped unseen."""
        guarded = self.names if self.guarded is None else self.guarded
        # Too many words are one letter away from a name as short as `id`.
        names = [name for name in guarded if name not in settled and len(name) > 3]
        for text in unknown:
            if nearest := resembled(text, names):
                cure = "If not, give it a name further from that one"
                if self.chosen is not None:
                    cure = (
                        f"If so, add --columns {nearest}=HEADING. If not, add --columns {nearest}="
                    )
                raise InputError(
                    f"the column {quoted(text)} is unknown: did you mean {quoted(nearest)}? {cure}"
                )


def split_unit(text: str) -> tuple[str, str]:
    """A heading's name, and its unit if it gives one."""
    suffix = _UNIT_SUFFIX.fullmatch(unicodedata.normalize("NFKC", text.strip()[:100]))
    if not suffix:
        return text, ""
    return suffix["name"], (suffix["bracketed"] or suffix["bare"]).strip()


def resembled(text: str, names: Sequence[str]) -> str | None:
    word = letters(text)[:100]
    begun = [name for name in names if word.startswith(name)]
    return next(iter(begun or get_close_matches(word, names, n=1, cutoff=0.8)), None)


def letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def listed(texts: Sequence[str]) -> str:
    """Headings for a message."""
    shown = [quoted(text.strip()) for text in texts if text.strip()]
    more = f" and {len(shown) - _LISTED:,} more" if len(shown) > _LISTED else ""
    return ", ".join(shown[:_LISTED]) + more
