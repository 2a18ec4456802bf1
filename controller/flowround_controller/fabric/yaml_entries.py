"""A YAML file as entries that know their line.

Every scalar stays text until the key that holds it says what it is. YAML 1.1's own guesses would
make `no` false, `0000000000000010` octal, and a MAC a number in base 60.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import yaml

from flowround.units import parse_count
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import clean_label, error_at, quoted, read_text, suggestion

MAX_FABRIC_BYTES = 10**6
_MAX_KEYS = 20_000
_FLAGS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str)
_Pairs = dict[str, tuple[yaml.Node, yaml.Node]]


@dataclass(frozen=True)
class Entry:
    """A value, with the key that holds it and the line of that key."""

    path: Path
    key: str
    line: int
    node: yaml.Node
    # Shared by the whole file, so that a mapping merged many times is resolved once.
    _resolved: dict[int, _Pairs | None] = field(default_factory=dict, repr=False)

    def error(self, sentence: object) -> InputError:
        return error_at(self.path, self.line, sentence)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    @property
    def is_empty(self) -> bool:
        if isinstance(self.node, yaml.ScalarNode):
            return self.node.style is None and self.node.value in ("", "~", "null")
        return not self.node.value

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error(f"{quoted(self.key)} takes one value, not a list or keys")
        text = self._checked(clean_label, self.node.value)
        if self.is_empty or not text:
            raise self.error(f"{quoted(self.key)} has no value: give one, or remove the key")
        return text

    def parsed(self, parse: Callable[[str], T]) -> T:
        return self._checked(parse, self.text())

    def _checked(self, parse: Callable[[str], T], text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise self.error(f"{self.key}: {error}") from None

    def count(self, least: int, most: int) -> int:
        number = self.parsed(parse_count)
        if not least <= number <= most:
            raise self.error(f"{self.key}: {number} must be from {least} to {most:,}")
        return number

    def choice(self, choices: Collection[Choice]) -> Choice:
        text = self.text()
        for choice in sorted(choices, key=lambda choice: choice != text):
            if choice.lower() == text.lower():
                return choice
        raise self.error(f"{self.key}: {quoted(text)} is unknown: {suggestion(text, choices)}")

    def flag(self) -> bool | None:
        """What YAML would take for true or false, or None for any other value."""
        word = self.node.value.strip().lower() if isinstance(self.node, yaml.ScalarNode) else ""
        return _FLAGS.get(word)

    def boolean(self) -> bool:
        return _FLAGS[self.choice(("true", "false"))] if self.flag() is None else bool(self.flag())

    def distinct(self, parse: Callable[[str], T]) -> tuple[T, ...]:
        """The items of a list, parsed, and each only once."""
        return tuple(dict.fromkeys(item.parsed(parse) for item in self.values()))

    def values(self) -> list["Entry"]:
        """The items of a list. A lone value is a list of one."""
        if not isinstance(self.node, yaml.SequenceNode):
            return [] if self.is_empty else [self]
        return [self._child(self.key, node, node) for node in self.node.value]

    def entries(self) -> list["Entry"]:
        """The entries of a mapping whose keys the user chooses."""
        if self.is_empty:
            return []
        return [self._child(name, *nodes) for name, nodes in self._pairs(self.node).items()]

    def get(self, key: str) -> "Entry | None":
        return next((entry for entry in self.entries() if entry.key == key), None)

    def fields(self, *known: str, required: tuple[str, ...] = ()) -> dict[str, "Entry"]:
        """The entries of a mapping whose keys are all among `required` and `known`."""
        names = (*required, *known)
        if not self.is_mapping and not self.is_empty:
            raise self.error(f"{quoted(self.key)} must hold keys, such as `{names[0]}: ...`")
        found = {entry.key: entry for entry in self.entries()}
        for name, entry in found.items():
            if name not in names:
                cure = "put a space after the colon" if ":" in name else suggestion(name, names)
                raise entry.error(f"unknown key {quoted(name)}: {cure}")
        for name in required:
            if name not in found:
                raise self.error(f"{quoted(self.key)} needs the key {quoted(name)}: add it")
        return found

    def _child(self, key: str, place: yaml.Node, node: yaml.Node) -> "Entry":
        return Entry(self.path, key, place.start_mark.line + 1, node, self._resolved)

    def _pairs(self, node: yaml.Node) -> _Pairs:
        if not isinstance(node, yaml.MappingNode):
            raise self.error(f"{quoted(self.key)} must hold `name: value` lines, with no dashes")
        if id(node) not in self._resolved:
            self._resolved[id(node)] = None
            self._resolved[id(node)] = self._merge(node)
        pairs = self._resolved[id(node)]
        if pairs is None:
            raise self.error(f"{quoted(self.key)} merges itself: remove the `<<` that does so")
        return pairs

    def _merge(self, node: yaml.MappingNode) -> _Pairs:
        own: _Pairs = {}
        merged: _Pairs = {}
        for key, value in node.value:
            place = self._child("key", key, key)
            name = place.text()
            if name == "<<":
                for source in self._child(name, key, value).values():
                    merged = source._pairs(source.node) | merged
            elif name in own:
                what = f"port {name}" if self.key == "ports" else f"the key {quoted(name)}"
                first = own[name][0].start_mark.line + 1
                raise place.error(f"{what} appears twice, first on line {first}: keep one")
            else:
                own[name] = key, value
        if len(merged) + len(own) > _MAX_KEYS:
            raise self.error(f"{quoted(self.key)} is past the limit of {_MAX_KEYS:,} keys")
        return merged | own


def plain_yaml(text: str) -> str:
    """The text as PyYAML can read it, with every character in its old place."""
    # Text pasted from a web page or a word processor brings no-break spaces and curly quotes.
    plain = str.maketrans("\u00a0\u201c\u201d\u2018\u2019", " \"\"''")
    text = text.translate(plain)
    # PyYAML refuses a tab even where YAML allows one: anywhere but in the indentation.
    return re.sub(r"(?m)^[ \t]+(?=#|$)|(?<=\S)[ \t]+", lambda gap: " " * len(gap[0]), text)


def read_document(path: Path, text: str | None = None) -> Entry:
    text = plain_yaml(read_text(path, limit_bytes=MAX_FABRIC_BYTES) if text is None else text)
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, text, error) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise error_at(path, line, "this line holds a control character: remove it") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(
            f"{path} is not a fabric file: it needs the keys `capacity` and `switches`"
        )
    return Entry(path, "the file", root.start_mark.line + 1, root)


def _syntax_error(path: Path, text: str, error: yaml.MarkedYAMLError) -> InputError:
    lines = text.split("\n")
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    if re.match(r" *\t", lines[line - 1]):
        return error_at(path, line, "there is a tab in the indentation: indent with spaces")
    if re.match(r" *\* *:", lines[line - 1]):
        return error_at(path, line, 'YAML needs quotes round a star: write "*"')
    context = ""
    if error.context and error.context_mark:
        context = f" ({error.context} from line {error.context_mark.line + 1})"
    cure = "check the indentation, brackets and quotes"
    return error_at(path, line, f"this is not valid YAML, {error.problem}{context}: {cure}")
