"""Other people's text, made safe for a terminal or a log."""


def printable(text: object) -> str:
    """Escapes each character that could steer a terminal or forge a line of a log."""
    if (text := str(text)).isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def quoted(text: str) -> str:
    """A user's text for a message: short, and with no control character left to act."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
