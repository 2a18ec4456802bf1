"""The parts of a message: other people's text made safe for a terminal, counts and lists."""

from collections.abc import Sequence


def printable(text: object) -> str:
    """Escapes each character that could steer a terminal or forge a line of a log."""
    if (text := str(text)).isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def quoted(text: str) -> str:
    """A user's text for a message: short, and with no control character left to act."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(number: int, one: str, several: str = "") -> str:
    """Such as "1 flow" or "1,200 flows". Give `several` if the plural is irregular."""
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """Such as "a, b and c", or past the `most` that are named, "a, b and 7 more"."""
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
