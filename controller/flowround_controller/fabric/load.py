"""Reads a fabric file. Every mistake in one is an InputError with its line."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowround.units import parse_round
from flowround_controller.fabric import settings
from flowround_controller.fabric.model import MODES, Fabric, Switch
from flowround_controller.fabric.services import read_services
from flowround_controller.fabric.shorthand import read_fat_tree, read_leaf_spine
from flowround_controller.fabric.switches import Speeds, read_switches
from flowround_controller.fabric.yaml_entries import Entry, read_document
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import suggestion

FORMAT_VERSION = 1
# The fabric of a controller that has no file. Agents add their hosts to it.
EMPTY_SWITCH = Switch("s1", 0, openflow=False)

_SHIPPED = Path(__file__).parent / "shipped"
_LAYOUTS = {"switches": read_switches, "leaf_spine": read_leaf_spine, "fat_tree": read_fat_tree}
# The keys that each become the field of `Fabric` with the same name.
_SECTIONS: dict[str, Callable[[Entry], Any]] = {
    "objective": lambda entry: entry.choice(("average", "max", "group")),
    "policy": settings.read_policy,
    "openflow": lambda entry: settings.read_listener(entry, Fabric.openflow, "allow"),
    "api": lambda entry: settings.read_listener(entry, Fabric.api, "token_file"),
    "observe": settings.read_observe,
    "priority": settings.read_priority,
    "limits": settings.read_limits,
    "election": settings.read_election,
    "mode": lambda entry: entry.choice(MODES),
    "trial": settings.read_trial,
    "services": read_services,
}
_PIPELINE_KEYS = ("forwarding", "first_table", "pipeline")


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.yaml"))


def find_fabric(path_or_name: Path | str) -> Path:
    """The user's file if there is one of that name, or else the shipped fabric."""
    path = Path(path_or_name)
    if str(path) == "-" or (path.exists() and not path.is_dir()):
        return path
    name = str(path).removesuffix(".yaml")
    if str(path) in shipped_names():
        return (_SHIPPED / f"{name}.yaml").resolve()
    raise InputError(
        f"{path} is neither a file nor a shipped fabric: {suggestion(name, shipped_names())}"
    )


def load_fabric(path_or_name: Path | str, *, text: str | None = None) -> Fabric:
    """A `text` is read in place of the file's own."""
    path = find_fabric(path_or_name) if text is None else Path(path_or_name)
    try:
        return _read_fabric(read_document(path, text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a fabric file") from None


def _read_fabric(root: Entry) -> Fabric:
    if (version := root.get("version")) and version.count(1, 10**6) > FORMAT_VERSION:
        raise version.error("this file is for a newer flowround: upgrade flowround")
    fields = root.fields(
        *_LAYOUTS, "capacity", "line_rate", "round", *_SECTIONS, *_PIPELINE_KEYS, "version"
    )
    switches, found = _read_layout(root, fields), settings.read_pipeline(fields)
    found |= {key: read(fields[key]) for key, read in _SECTIONS.items() if key in fields}
    if "round" in fields:
        found["round_s"] = fields["round"].parsed(parse_round)
    if "api" in fields and (token_file := fields["api"].get("token_file")):
        found["token_file"] = settings.read_path(token_file)
    fabric = Fabric(switches, file=root.path, **found)
    if fabric.api.port and fabric.api.address == fabric.openflow.address:
        entry = fields.get("api") or fields["openflow"]
        raise entry.error(f"`api` and `openflow` both listen on port {fabric.api.port}: move one")
    return fabric


def _read_layout(root: Entry, fields: dict[str, Entry]) -> tuple[Switch, ...]:
    speeds = Speeds().overridden(fields)
    layouts = [entry for key, entry in fields.items() if key in _LAYOUTS]
    if not layouts and "services" in fields:
        return (replace(EMPTY_SWITCH, joining_capacity=speeds.capacity),)
    if not layouts:
        raise root.error("the file names no switch: add `switches`, `leaf_spine` or `fat_tree`")
    if len(layouts) > 1:
        first, second = layouts[:2]
        raise second.error(f"`{first.key}` and `{second.key}` both describe the switches: keep one")
    return _LAYOUTS[layouts[0].key](layouts[0], speeds)
