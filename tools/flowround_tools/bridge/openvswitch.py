"""Open vSwitch's own programs, and what its database says about one bridge.

The programs find the switch as usual: in OVS_RUNDIR, or else in the system's folder.
"""

import json
import os
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from flowround.errors import FlowroundError, InputError
from flowround.printable import printable
from flowround.programs import find_program

Row = dict[str, Any]
TIMEOUT_S = 30
_ALL_VERSIONS = [f"OpenFlow1{minor}" for minor in range(6)]
_NOT_SETTINGS = ("_uuid", "is_connected", "role", "status")
_TABLES = ("Open_vSwitch", "Bridge", "Port", "Interface", "Controller", "QoS", "Mirror")


def program_path(program: str) -> str:
    if (path := find_program(program)) is None:
        raise FlowroundError(f"{program} is not installed: run this where the bridge is")
    return path


def opened_at(bridge: str) -> int:
    """When ovs-vswitchd last set the bridge up, going by its socket. 0 if it has none."""
    usual = os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch"
    for folder in (usual, "/usr/local/var/run/openvswitch"):
        with suppress(OSError):
            return Path(folder, f"{bridge}.mgmt").stat().st_mtime_ns
    return 0


def run(program: str, *arguments: str, lines: Iterable[str] = ()) -> str:
    """The output of one of Open vSwitch's programs. A failure is an error that names its cause."""
    command = [program_path(program), f"--timeout={TIMEOUT_S}", *arguments]
    script = "".join(f"{line}\n" for line in lines)
    done = subprocess.run(command, input=script, capture_output=True, errors="replace", check=False)
    if done.returncode == 0:
        return done.stdout
    said = done.stderr.strip().splitlines() or [f"{program} ended with status {done.returncode}"]
    # A switch's error takes several lines, of which the first names the cause.
    cause = printable(said[0] if said[0].startswith("OFPT_ERROR") else said[-1])
    if "Permission denied" in cause and os.geteuid():
        cause += ": run this as root"
    elif "database connection failed" in cause:
        cause += ": start Open vSwitch, or name its folder in OVS_RUNDIR"
    raise FlowroundError(cause)


def vsctl(*arguments: str) -> str:
    """Runs `ovs-vsctl`, which returns once the switch has carried out the change."""
    return run("ovs-vsctl", *arguments)


def assignments(row: Row) -> list[str]:
    """Columns and their values, as `ovs-vsctl set` and `create` take them: JSON, with = for :."""
    return [
        f"{column}={json.dumps(value, ensure_ascii=False, separators=(',', '='))}"
        for column, value in row.items()
    ]


def apply_controller_settings() -> None:
    """Makes `max_backoff` take effect for every controller that is connected now.

    Before version 3.3, Open vSwitch starts each connection with a back-off of 8 s. It copies the
    configured one only to connections that are up while it rereads its database, which it does
    after any change. The value then lasts until ovs-vswitchd ends.
    """
    vsctl("set", "Open_vSwitch", ".", "external_ids:flowround-reread=true")
    vsctl("remove", "Open_vSwitch", ".", "external_ids", "flowround-reread")


def as_list(value: Any) -> list[Any]:
    """A column's values as a list. The database gives a set of one as the bare member."""
    return value if isinstance(value, list) else [value]


def is_primary(controller: Row) -> bool:
    """Whether a controller steers its bridge. A service connection, such as `ptcp:`, does not."""
    passive = controller["target"].startswith("p")
    return bool(controller["type"] == "primary" if controller["type"] else not passive)


def settings_of(controller: Row) -> Row:
    return {column: value for column, value in controller.items() if column not in _NOT_SETTINGS}


@dataclass(frozen=True)
class Port:
    """A port of a bridge. A bond has several interfaces, which are sorted by name."""

    name: str
    row: Row
    interfaces: list[Row]
    qos: Row | None

    @property
    def working(self) -> list[Row]:
        """The interfaces that Open vSwitch has opened."""
        return [each for each in self.interfaces if (each["ofport"] or 0) > 0]

    @property
    def shares_load(self) -> bool:
        """Whether it is a bond that uses all its members at once."""
        return self.row["bond_mode"] in ("balance-slb", "balance-tcp")


class Bridge:
    """A bridge's settings, read from the database when this object is made.

    Make a new one to see a change. A column with no value is an empty list.
    """

    def __init__(self, name: str) -> None:
        listing = [word for table in _TABLES for word in ("--", "list", table)]
        answers = vsctl("--format=json", *listing).splitlines()
        tables = dict(zip(_TABLES, map(_rows, answers), strict=True))
        bridges = {row["name"]: row for row in tables["Bridge"]}
        if name not in bridges:
            others = printable(", ".join(sorted(bridges))) or "none"
            raise InputError(f"Open vSwitch has no bridge named {name!r}: it has {others}")
        if not bridges[name]["datapath_id"]:
            raise FlowroundError(
                f"ovs-vswitchd has not set up {name}: start it, or see `ovs-vsctl show` for a fault"
            )
        self.name, self.row, self.switch = name, bridges[name], tables["Open_vSwitch"][0]
        self.rows_by_uuid = {row["_uuid"]: row for rows in tables.values() for row in rows}
        self.opened_at = opened_at(name)
        self.versions = as_list(self.row["protocols"]) or _ALL_VERSIONS
        self.controllers = sorted(self.referred(self.row["controller"]), key=itemgetter("target"))
        self.primaries = [row for row in self.controllers if is_primary(row)]
        self.ports = []
        for row in self.referred(self.row["ports"]):
            interfaces = sorted(self.referred(row["interfaces"]), key=itemgetter("name"))
            qos = self.rows_by_uuid[row["qos"]] if row["qos"] else None
            self.ports.append(Port(row["name"], row, interfaces, qos))
        self.interfaces = [each for port in self.ports for each in port.interfaces]

    def referred(self, uuids: Any) -> list[Row]:
        return [self.rows_by_uuid[uuid] for uuid in as_list(uuids)]

    def set_controllers(self, controllers: list[Row], fail_mode: str | list[str]) -> None:
        """Sets the controllers and the fail mode in one step.

        Open vSwitch empties a bridge that gets its first primary controller or loses its last.
        """
        words, references = [], []
        for place, wanted in enumerate(controllers):
            # A row that is right already is kept, and with it what the switch reports in it.
            same = [row["_uuid"] for row in self.controllers if wanted.items() <= row.items()]
            references.append(same[0] if same else f"@c{place}")
            if not same:
                words += ["--", f"--id=@c{place}", "create", "Controller", *assignments(wanted)]
        words += ["--", "set", "Bridge", self.row["_uuid"], f"controller=[{','.join(references)}]"]
        vsctl(*words, *assignments({"fail_mode": fail_mode}))

    def ofctl(
        self, command: str, *arguments: str, lines: Iterable[str] = (), version: str = ""
    ) -> str:
        """Runs `ovs-ofctl`, by default in the newest version of OpenFlow that the bridge speaks."""
        options = [f"--protocols={version or ','.join(self.versions)}", "--no-names", "--no-stats"]
        return run("ovs-ofctl", *options, "--", command, self.name, *arguments, lines=lines)


def _rows(answer: str) -> list[Row]:
    table = json.loads(answer)
    return [dict(zip(table["headings"], map(_plain, row), strict=True)) for row in table["data"]]


def _plain(value: Any) -> Any:
    match value:
        case ["set", members]:
            return [_plain(member) for member in members]
        case ["map", pairs]:
            return {key: _plain(each) for key, each in pairs}
        case ["uuid", uuid]:
            return uuid
    return value
