"""Makes a policy from the text by which a user names it.

| Text | Means |
|---|---|
| `srpt` | A policy that ships, or that another package adds by an entry point |
| `mine:Eager`, `study/mine.py:Eager` | A class in the user's own file, or in an installed module |
| `lp:max` | The policy with an objective of its own |
| `sized:edges=100kB/1MB` | The policy with parameters, which go to its class by name |
"""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from inspect import getmembers, getmodule, isclass, signature
from pathlib import Path
from pkgutil import resolve_name
from traceback import extract_tb
from types import ModuleType
from typing import Any

from flowround.units import parse_size
from flowround_scheduler.errors import InputError
from flowround_scheduler.model import OBJECTIVES
from flowround_scheduler.online.policy import Policy

ENTRY_POINT_GROUP = "flowround.policies"

# Named, not imported, so that listing the policies loads none of them.
SHIPPED = {
    "lp": "lp.groups:make_lp",
    "srpt": "ordering_policies:Srpt",
    "fifo": "ordering_policies:Fifo",
    "sebf": "groups:Sebf",
    "max-card": "heuristics:MaxCard",
    "min-rtime": "heuristics:MinRTime",
    "max-weight": "heuristics:MaxWeight",
    "batch": "batch:Batch",
    "fair": "fair:Fair",
    "sized": "fair:Sized",
    "aged": "fair:Aged",
    "sincronia": "groups:Sincronia",
    "edf": "ordering_policies:Edf",
    "proportional": "proportional:make_proportional",
}


@dataclass(frozen=True)
class PolicySpec:
    """The parts of a policy's text. `member` is the class, if `name` is a file or a module."""

    name: str
    member: str | None
    objective: str | None
    parameters: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "PolicySpec":
        name, *parts = (part.strip() for part in text.split(":"))
        member = objective = None
        if parts and parts[0].isidentifier() and parts[0] not in OBJECTIVES:
            # After a known name, a word is a misspelt objective unless there is such a file.
            member = parts.pop(0) if _file_of(name) or name not in policy_names() else None
        parameters = {}
        for part in parts:
            key, equals, value = part.partition("=")
            if equals:
                parameters[key.strip().replace("-", "_")] = value.strip()
            elif part:
                objective = _check_objective(part)
        return cls(name, member, objective, parameters)

    @property
    def is_shipped(self) -> bool:
        return self.member is None and self.name in SHIPPED

    @property
    def source(self) -> Path | None:
        """The file that holds a policy which does not ship."""
        if self.is_shipped:
            return None
        own_file = _file_of(self.name) if self.member else None
        path = own_file or Path(getattr(getmodule(self.factory()), "__file__", None) or "")
        return path if path.is_file() else None

    def factory(self) -> Any:
        """The class or function that makes the policy."""
        if self.is_shipped:
            return resolve_name(f"{__package__}.{SHIPPED[self.name]}")
        if self.member is None:
            if plug_in := _plug_ins().get(self.name):
                return plug_in.load()
            if _file_of(self.name):
                raise InputError(f"Name the policy's class after its file: {self.name}:CLASS.")
            raise _unknown("policy", self.name, policy_names())
        path = _file_of(self.name)
        module = _load_file(path, path.read_bytes()) if path else _import(self.name)
        if not hasattr(module, self.member):
            classes = getmembers(module, isclass)
            own = [name for name, one in classes if one.__module__ == module.__name__]
            raise _unknown(f"class in {self.name}", self.member, own)
        return getattr(module, self.member)


def policy_names() -> list[str]:
    """Every name that `make_policy` knows, the shipped ones first."""
    return [*SHIPPED, *sorted(_plug_ins().keys() - SHIPPED.keys())]


def make_policy(name: str, objective: str = "average") -> Policy:
    """A fresh policy, from a name such as `srpt`, `mine:Eager`, `lp:max` or `sized:edges=1MB`.

    Its class is given `objective`, or the one in the name, if it has a parameter so called.
    """
    spec = PolicySpec.parse(name)
    objective = spec.objective or _check_objective(objective)
    try:
        return _build(spec, objective)
    except Exception as error:
        if spec.is_shipped or isinstance(error, InputError):
            raise
        if spec.member is None:
            source, cure = _plug_ins()[spec.name].value, "Mend or reinstall its package"
        else:
            source, cure = str(_file_of(spec.name) or spec.name), "Mend it"
            if frames := [at for at in extract_tb(error.__traceback__) if at.filename == source]:
                source += f", line {frames[-1].lineno}"
        raise InputError(
            f"The policy {name!r} ({source}) could not be loaded: "
            f"{type(error).__name__}: {error}. {cure}."
        ) from error


def _plug_ins() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def _file_of(name: str) -> Path | None:
    path = Path(name if name.endswith(".py") else f"{name}.py")
    with suppress(OSError):
        return path.resolve() if path.is_file() else None
    return None


def _import(name: str) -> ModuleType:
    missing = InputError(
        f"There is no file {name.removesuffix('.py')}.py in {Path.cwd()}, and no installed module "
        f"{name!r}. Name a policy of your own as FILE:CLASS, such as mine:Eager for mine.py."
    )
    if name.endswith(".py") or not all(map(str.isidentifier, name.split("."))):
        raise missing
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise missing from None
        raise


@cache
def _load_file(path: Path, source: bytes) -> ModuleType:
    """Runs a user's file as a module, and again only when it has been edited.

    Python's own loader would miss an edit that keeps the size and comes within a second.
    """
    # A name of its own, so that a user's `queue.py` does not stand in for Python's.
    module = ModuleType(f"_flowround_policy_{zlib.crc32(bytes(path) + source):x}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    # The file may import the files beside it.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _build(spec: PolicySpec, objective: str) -> Policy:
    factory: Callable[..., Policy] = spec.factory()
    accepted = signature(factory).parameters
    named = [name for name, one in accepted.items() if one.kind is not one.VAR_POSITIONAL]
    takes_any = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
    arguments: dict[str, object] = {"objective": objective} if "objective" in accepted else {}
    for key, text in spec.parameters.items():
        if key not in named and not takes_any:
            raise _unknown(f"parameter of {spec.member or spec.name}", key, named)
        is_text = key in accepted and accepted[key].annotation in (str, "str")
        arguments[key] = text if is_text else _value(text)
    if "objective" in spec.parameters:
        _check_objective(spec.parameters["objective"])
    try:
        policy = factory(**arguments)
    except InputError as error:
        raise InputError(f"The policy {spec.member or spec.name!r}: {error}") from None
    if not callable(getattr(policy, "allocate", None)):
        raise TypeError("it has no method `allocate`")
    return policy


def _value(text: str) -> object:
    """A parameter as a number, a size in bytes or a truth value, a tuple of those, or else text."""
    try:
        values = tuple(map(_single_value, text.split("/")))
    except ValueError:
        return text
    return values[0] if len(values) == 1 else values


def _single_value(text: str) -> object:
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text.lower() == "true" if text.lower() in ("true", "false") else parse_size(text)


def _check_objective(objective: str) -> str:
    if objective not in OBJECTIVES:
        raise _unknown("objective", objective, list(OBJECTIVES))
    return objective


def _unknown(kind: str, name: str, known: list[str]) -> InputError:
    by_case = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    choice = f"Choose from {', '.join(known)}." if known else "It has none."
    return InputError(f"There is no {kind} named {name!r}.{hint} {choice}")
