"""Reads a fabric file. Every mistake in one is an InputError with its line."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from flowround.units import parse_round
from flowround_controller.fabric.model import MODES, Fabric, Switch
from flowround_controller.fabric.services import read_services
from flowround_controller.fabric.settings import (
    read_election,
    read_limits,
    read_listener,
    read_observe,
    read_path,
    read_pipeline,
    read_priority,
    read_trial,
)
from flowround_controller.fabric.shorthand import read_fat_tree, read_leaf_spine
from flowround_controller.fabric.switches import Speeds, read_switches
from flowround_controller.fabric.yaml_entries import Entry, read_document
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import suggestion

__all__ = ["find_fabric", "load_fabric", "shipped_names"]

FORMAT_VERSION = 1
# The fabric of a controller that has no file. Agents add their hosts to it.
EMPTY_SWITCH = Switch("s1", 0, openflow=False)

_SHIPPED = Path(__file__).parent / "shipped"
_LAYOUTS = {"switches": read_switches, "leaf_spine": read_leaf_spine, "fat_tree": read_fat_tree}
_SETTINGS = (
    "round",
    "objective",
    "policy",
    "openflow",
    "api",
    "observe",
    "priority",
    "limits",
    "forwarding",
    "first_table",
    "pipeline",
    "election",
    "mode",
    "trial",
    "services",
)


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
    for entry in root.entries():
        if entry.key == "version" and entry.count(1, 10**6) > FORMAT_VERSION:
            raise entry.error("this file is for a newer flowround: upgrade flowround")
    fields = root.fields(*_LAYOUTS, "capacity", "line_rate", *_SETTINGS, "version")
    fabric = Fabric(_read_layout(root, fields), file=root.path, **_read_settings(fields))
    if fabric.api.port and (fabric.api.host, fabric.api.port) == (
        fabric.openflow.host,
        fabric.openflow.port,
    ):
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


def _read_settings(fields: dict[str, Entry]) -> dict[str, Any]:
    found = read_pipeline(fields)
    found |= _read_mode(fields)
    if entry := fields.get("round"):
        found["round_s"] = entry.parsed(parse_round)
    if entry := fields.get("objective"):
        found["objective"] = entry.choice(("average", "max", "group"))
    if entry := fields.get("policy"):
        from flowround_scheduler.online.registry import policy_names

        found["policy"] = entry.choice(policy_names())
    if entry := fields.get("openflow"):
        found["openflow"] = read_listener(entry.fields("listen", "tls"), Fabric.openflow)
    if entry := fields.get("api"):
        api = entry.fields("listen", "tls", "token_file")
        found["api"] = read_listener(api, Fabric.api)
        found["token_file"] = read_path(api["token_file"]) if "token_file" in api else None
    if entry := fields.get("observe"):
        found["observe"] = read_observe(entry)
    if entry := fields.get("priority"):
        found["priority"] = read_priority(entry)
    if entry := fields.get("limits"):
        found["limits"] = read_limits(entry)
    if entry := fields.get("election"):
        found["election"] = read_election(entry)
    if entry := fields.get("services"):
        found["services"] = read_services(entry)
    return found


def _read_mode(fields: dict[str, Entry]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if entry := fields.get("mode"):
        found["mode"] = entry.choice(MODES)
    if entry := fields.get("trial"):
        found["trial"] = read_trial(entry)
    return found
