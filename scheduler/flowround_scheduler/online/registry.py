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
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from importlib.util import module_from_spec, spec_from_file_location
from inspect import getmodule, signature
from pathlib import Path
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
    def file(self) -> Path | None:
        """The user's own file that holds the policy, if it is in one."""
        return _file_of(self.name) if self.member else None

    @property
    def source(self) -> Path | None:
        """That file, or the module of an installed policy. A shipped one has none."""
        if self.file or (self.member is None and self.name in SHIPPED):
            return self.file
        path = Path(getattr(getmodule(_outside_factory(self)), "__file__", None) or "")
        return path if path.is_file() else None


def policy_names() -> list[str]:
    """Every name that `make_policy` knows, the shipped ones first."""
    return [*SHIPPED, *sorted(_plug_ins().keys() - SHIPPED.keys())]


def make_policy(name: str, objective: str = "average") -> Policy:
    """A fresh policy, from a name such as `srpt`, `mine:Eager`, `lp:max` or `sized:edges=1MB`.

    Its class is given `objective`, or the one in the name, if it has a parameter so called.
    """
    spec = PolicySpec.parse(name)
    objective = spec.objective or _check_objective(objective)
    if spec.member is None and spec.name in SHIPPED:
        module, _, member = SHIPPED[spec.name].partition(":")
        return _build(getattr(import_module(f"{__package__}.{module}"), member), spec, objective)
    try:
        return _build(_outside_factory(spec), spec, objective)
    except InputError:
        raise
    except Exception as error:
        if spec.member is None:
            source, cure = _plug_ins()[spec.name].value, "Mend or reinstall its package"
        else:
            source, cure = _place_of(error, spec.file or spec.name), "Mend it"
        raise InputError(
            f"The policy {name!r} ({source}) could not be loaded: "
            f"{type(error).__name__}: {error}. {cure}."
        ) from error


def _plug_ins() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def _outside_factory(spec: PolicySpec) -> Any:
    """The class or function behind a policy that does not ship."""
    if spec.member is None:
        if plug_in := _plug_ins().get(spec.name):
            return plug_in.load()
        if _file_of(spec.name):
            raise InputError(f"Name the policy's class after its file: {spec.name}:CLASS.")
        raise InputError(_unknown("policy", spec.name, policy_names()))
    module = _load_file(spec.file) if spec.file else _import(spec.name)
    if not hasattr(module, spec.member):
        own = [
            name
            for name, value in vars(module).items()
            if isinstance(value, type) and value.__module__ == module.__name__
        ]
        raise InputError(_unknown(f"class in {spec.name}", spec.member, own))
    return getattr(module, spec.member)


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


def _load_file(path: Path) -> ModuleType:
    """Under a name of its own, so that a user's `queue.py` does not stand in for Python's."""
    source = path.read_bytes()
    name = f"_flowround_policy_{zlib.crc32(bytes(path) + source):x}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec
        # The file may import the files beside it.
        sys.path += [] if str(path.parent) in sys.path else [str(path.parent)]
        sys.modules[name] = module = module_from_spec(spec)
        try:
            # Not by the loader, whose cache misses an edit that keeps the size within a second.
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _place_of(error: Exception, source: Path | str) -> str:
    lines = [at.lineno for at in extract_tb(error.__traceback__) if at.filename == str(source)]
    return f"{source}, line {lines[-1]}" if lines else str(source)


def _build(factory: Callable[..., Policy], spec: PolicySpec, objective: str) -> Policy:
    accepted = signature(factory).parameters
    named = [name for name, one in accepted.items() if one.kind is not one.VAR_POSITIONAL]
    takes_any = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
    arguments: dict[str, object] = {"objective": objective} if "objective" in accepted else {}
    for key, text in spec.parameters.items():
        if key not in named and not takes_any:
            raise InputError(_unknown(f"parameter of {spec.member or spec.name}", key, named))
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
    values: list[object] = []
    for item in text.split("/"):
        readers: tuple[Callable[[str], object], ...] = (int, float, parse_size, _truth)
        for read in readers:
            with suppress(ValueError):
                values.append(read(item))
                break
        else:
            return text
    return values[0] if len(values) == 1 else tuple(values)


def _truth(text: str) -> bool:
    return bool(("false", "true").index(text.lower()))


def _check_objective(objective: str) -> str:
    if objective not in OBJECTIVES:
        raise InputError(_unknown("objective", objective, list(OBJECTIVES)))
    return objective


def _unknown(kind: str, name: str, known: list[str]) -> str:
    by_case = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    choice = f"Choose from {', '.join(known)}." if known else "It has none."
    return f"There is no {kind} named {name!r}.{hint} {choice}"
