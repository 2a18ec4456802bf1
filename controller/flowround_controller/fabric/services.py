"""The `services` section of a fabric file."""

import re
from pathlib import PurePosixPath
from typing import Any

from flowround import wire
from flowround.services import MAX_SERVICES, Service
from flowround.units import parse_rate
from flowround_controller.fabric.settings import parse_port_range
from flowround_controller.fabric.yaml_entries import Entry
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted

LONGEST_NAME = 64
MAX_SELECTORS = 64
# The units that have a cgroup. Like systemctl, we take a bare name for a service.
UNIT_TYPES = (".service", ".scope", ".slice", ".socket", ".mount", ".swap")
CGROUP_MOUNT = "/sys/fs/cgroup"


def read_services(section: Entry) -> tuple[Service, ...]:
    entries = section.entries()
    if len(entries) > MAX_SERVICES:
        raise entries[MAX_SERVICES].error(f"the file is past the limit of {MAX_SERVICES} services")
    services: list[Service] = []
    for entry in entries:
        services.append(_read_service(entry, services))
    return tuple(services)


def _read_service(entry: Entry, earlier: list[Service]) -> Service:
    if len(entry.key) > LONGEST_NAME:
        raise entry.error(f"a service's name has at most {LONGEST_NAME} characters: shorten it")
    fields = entry.fields("ports", "unit", "cgroup", "weight", "cap", "protect", "jobs")
    found: dict[str, Any] = {}
    for key, field, parse in (
        ("ports", "ports", parse_port_range),
        ("unit", "units", _parse_unit),
        ("cgroup", "cgroups", _parse_cgroup),
    ):
        items = fields[key].values() if key in fields else []
        if len(items) > MAX_SELECTORS:
            raise fields[key].error(f"{key}: a service has at most {MAX_SELECTORS}: name fewer")
        found[field] = tuple(item.parsed(parse) for item in items)
        for item, own in zip(items, found[field], strict=True):
            for other in earlier:
                if any(_overlap(own, theirs) for theirs in getattr(other, field)):
                    raise item.error(
                        f"{key}: {item.text()} also belongs to {quoted(other.name)}: keep it in one"
                    )
    if not any(found.values()):
        raise entry.error(
            f"{quoted(entry.key)} matches nothing: give its `ports`, its `unit` or its `cgroup`"
        )
    found |= {key: fields[key].boolean() for key in ("protect", "jobs") if key in fields}
    if "weight" in fields:
        found["weight"] = fields["weight"].parsed(_parse_weight)
    if "cap" in fields:
        found["cap_bps"] = fields["cap"].parsed(parse_rate)
    for key in ("cap", "weight"):
        if key in fields and found.get("protect"):
            raise fields[key].error(
                f"a protected service is never held, so `{key}` would do nothing: keep one of them"
            )
    return Service(entry.key, **found)


def _overlap(one: tuple[int, int] | str, other: Any) -> bool:
    return bool(one == other if isinstance(one, str) else one[0] <= other[1] and other[0] <= one[1])


def _parse_unit(text: str) -> str:
    if "/" in text:
        raise InputError(f"{quoted(text)} is a path: give it as `cgroup`, or name only the unit")
    if not re.fullmatch(r"[\w:.@\\*?\[\]-]{1,255}", text, re.ASCII):
        raise InputError(f"{quoted(text)} is not a unit's name, such as restic.service")
    if text.endswith((".timer", ".path", ".target")):
        raise InputError(f"{text} runs no program of its own: name the service that it starts")
    return text if text.endswith(UNIT_TYPES) else f"{text}.service"


def _parse_cgroup(text: str) -> str:
    """As /proc/PID/cgroup names it. Its folder is taken too."""
    path = PurePosixPath("/", text.removeprefix("0::").lstrip("/"))
    if path.is_relative_to(CGROUP_MOUNT):
        path = "/" / path.relative_to(CGROUP_MOUNT)
    if not path.name or ".." in path.parts or len(text) > wire.MAX_CGROUP_LENGTH:
        raise InputError(f"{quoted(text)} is not one cgroup, such as /system.slice/docker.service")
    return str(path)


def _parse_weight(text: str) -> float:
    is_number = re.fullmatch(r"[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", text)
    if not is_number or not wire.MIN_WEIGHT <= float(text) <= wire.MAX_WEIGHT:
        raise InputError(
            f"{quoted(text)} is not a number from {wire.MIN_WEIGHT} to {wire.MAX_WEIGHT}: "
            "other flows have 1"
        )
    return float(text)
