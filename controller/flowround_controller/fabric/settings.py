"""The sections of a fabric file that set up the controller: all but the switches."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from flowround.addresses import parse_address, parse_listen_address, parse_subnet
from flowround.units import parse_duration, parse_size
from flowround_controller.fabric import model
from flowround_controller.fabric.yaml_entries import Entry
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted

# Each observed port and subnet costs rules in every switch.
MAX_OBSERVED_PORTS = 128
MAX_OBSERVED_SUBNETS = 16
MAX_CLASSES = 8
_HIGHEST_CLASS = {"dscp": 63, "queues": 2**32 - 2}
_DEFAULT_QUEUES = (0, 1, 2)
_ETCD_PORT = 2379
SHORTEST_PERIOD_S, LONGEST_PERIOD_S = 1.0, 86_400.0


def read_policy(entry: Entry) -> str:
    from flowround_scheduler.online.registry import policy_names

    return entry.choice(policy_names())


def read_listener(section: Entry, default: model.Listener, *other_keys: str) -> model.Listener:
    fields = section.fields("listen", "tls", *other_keys)
    address, tls = default.address, None
    if "listen" in fields:
        address = fields["listen"].parsed(lambda text: parse_listen_address(text, default.address))
    subnets = fields["allow"].values() if "allow" in fields else ()
    if "tls" in fields:
        files = fields["tls"].fields("client_ca", required=("cert", "key"))
        tls = model.Tls(**{key: read_path(entry) for key, entry in files.items()})
    return model.Listener(*address, tls, tuple(item.parsed(parse_subnet) for item in subnets))


def read_path(entry: Entry) -> Path:
    """Relative to the fabric file, so that it means the same from any working folder."""
    try:
        return entry.path.absolute().parent / Path(entry.text()).expanduser()
    except RuntimeError:
        raise entry.error(
            f"{entry.key}: that home folder is unknown: give the whole path"
        ) from None


def read_observe(section: Entry) -> model.Observe | None:
    if not section.is_mapping and not section.is_empty:
        return model.Observe() if section.boolean() else None
    fields = section.fields("protocols", "ports", "subnets", "priority", "classes")
    found: dict[str, Any] = {}
    if entry := fields.get("protocols"):
        found["protocols"] = tuple({item.choice(("tcp", "udp")): 0 for item in entry.values()})
        if not found["protocols"]:
            raise entry.error("protocols: the list is empty: name tcp, udp or both")
    if entry := fields.get("ports"):
        found["ports"] = _read_ports(entry)
    if entry := fields.get("subnets"):
        found["subnets"] = entry.distinct(parse_subnet)
        if len(found["subnets"]) > MAX_OBSERVED_SUBNETS:
            raise entry.error(f"subnets: at most {MAX_OBSERVED_SUBNETS} fit: use wider ones")
    if entry := fields.get("priority"):
        found["priority"] = entry.choice(_HIGHEST_CLASS)
    priority = found.get("priority", model.Observe.priority)
    if entry := fields.get("classes"):
        found["classes"] = _read_classes(entry, _HIGHEST_CLASS[priority])
    elif priority == "queues":
        found["classes"] = _DEFAULT_QUEUES
    return model.Observe(**found)


def read_priority(section: Entry) -> model.Priority:
    fields = section.fields(*_HIGHEST_CLASS)
    if len(fields) != 1:
        raise section.error("priority: give either `dscp` or `queues`, as in {dscp: [0, 3, 5]}")
    ((kind, entry),) = fields.items()
    classes = tuple(item.count(0, _HIGHEST_CLASS[kind]) for item in entry.values())
    if not 2 <= len(set(classes)) == len(classes) <= MAX_CLASSES:
        raise entry.error(f"{kind}: give 2 to {MAX_CLASSES}, all different, most urgent first")
    return model.Priority("dscp" if kind == "dscp" else "queues", classes)


def read_limits(section: Entry) -> model.Limits:
    fields = section.fields(*(field.name for field in dataclasses.fields(model.Limits)))
    found = {key: entry.count(1, 10**9) for key, entry in fields.items() if key != "body_bytes"}
    if entry := fields.get("body_bytes"):
        found["body_bytes"] = entry.parsed(parse_size)
        if not 256 <= found["body_bytes"] <= 10**9:
            raise entry.error("body_bytes must be from 256 B, which a request needs, to 1 GB")
    return model.Limits(**found)


def read_pipeline(fields: dict[str, Entry]) -> dict[str, Any]:
    """`pipeline`, `first_table` and `forwarding`, which must leave each other room."""
    found: dict[str, Any] = {}
    if (entry := fields.get("pipeline")) and entry.choice(("auto", *model.TABLES_USED)) != "auto":
        found["pipeline"] = entry.choice(model.TABLES_USED)
    tables = model.TABLES_USED[found.get("pipeline", "multi-table")]
    if entry := fields.get("first_table"):
        found["first_table"] = entry.count(0, model.LAST_TABLE + 1 - max(1, tables))
    if entry := fields.get("forwarding"):
        found["forwarding"] = _read_forwarding(entry, found.get("first_table", 0), tables)
    return found


def _read_forwarding(entry: Entry, first_table: int, tables: int) -> model.Forwarding | None:
    if not entry.is_mapping:
        if entry.text().lower().startswith("table") or entry.text().isdecimal():
            raise entry.error("forwarding: write another application's table like {table: 10}")
        kind = entry.choice(("auto", "normal", "own"))
        return None if kind == "auto" else model.Forwarding("own" if kind == "own" else "normal")
    table = entry.fields(required=("table",))["table"]
    number, free = table.count(0, model.LAST_TABLE), first_table + tables
    if number < free:
        ours = f"tables {first_table} to {free - 1}" if tables > 1 else f"table {first_table}"
        raise table.error(
            f"table: flowround uses {ours}, and a packet can only go on to a later table: "
            f"name table {free} or higher, or change `first_table` or `pipeline`"
        )
    return model.Forwarding("table", number)


def read_trial(section: Entry) -> model.Trial:
    fields = section.fields("period", "seed")
    return model.Trial(
        fields["period"].parsed(parse_period) if "period" in fields else model.Trial.period_s,
        fields["seed"].count(0, 2**63) if "seed" in fields else None,
    )


def parse_period(text: str) -> float:
    period_s = parse_duration(text)
    if not SHORTEST_PERIOD_S <= period_s <= LONGEST_PERIOD_S:
        raise InputError(f"{quoted(text)} is not a period from 1s to 24h: write it like 60s")
    return period_s


def read_election(section: Entry) -> model.Election:
    fields = section.fields("name", required=("etcd",))
    entry = fields["etcd"]
    urls = entry.distinct(_parse_etcd_url)
    if not urls:
        raise entry.error("etcd: the list is empty: name a server, such as http://10.0.0.9:2379")
    return model.Election(urls, fields["name"].text() if "name" in fields else model.Election.name)


def _parse_etcd_url(text: str) -> str:
    parts = re.fullmatch(r"(?:(https?)://)?([^/@]+)/?", text, re.IGNORECASE)
    if not parts:
        raise InputError(f"{quoted(text)} is not a server's URL, such as http://10.0.0.9:2379")
    return f"{(parts[1] or 'http').lower()}://{parse_address(parts[2], _ETCD_PORT)}"


def _read_ports(entry: Entry) -> tuple[int, ...]:
    ports: dict[int, None] = {}
    for item in entry.values():
        first, last = item.parsed(parse_port_range)
        ports |= dict.fromkeys(range(first, last + 1))
        if len(ports) > MAX_OBSERVED_PORTS:
            raise item.error(
                f"ports: at most {MAX_OBSERVED_PORTS} fit, since each costs rules: "
                "name fewer, or remove the key to observe every port"
            )
    return tuple(ports)


def parse_port_range(text: str) -> tuple[int, int]:
    ends = re.fullmatch(r"([0-9]+)(?: *(?:[-\u2013:]|\.\.) *([0-9]+))?", text)
    first, last = (int(ends[1]), int(ends[2] or ends[1])) if ends else (0, 0)
    if not 1 <= first <= last <= 65535:
        raise InputError(
            f"{quoted(text)} is not a port from 1 to 65535 or a range: write [80, 5201-5210]"
        )
    return first, last


def _read_classes(entry: Entry, highest: int) -> tuple[int, ...]:
    classes = tuple(item.count(0, highest) for item in entry.values())
    if len(classes) < 3 or len(set(classes)) < len(classes):
        raise entry.error(
            "classes: give at least 3, all different: for small, medium and large flows"
        )
    return classes
