"""A bridge as it was before `attach`: in memory, in a file, and put back."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flowround.bridge.contents import Contents, Rule, change, read_contents
from flowround.bridge.openvswitch import Bridge, Row, assignments, vsctl
from flowround_scheduler.errors import FlowroundError

FORMAT_VERSION = 1
_NOT_SETTINGS = ("_uuid", "is_connected", "role", "status")


@dataclass(frozen=True)
class Snapshot:
    """All that attaching changes."""

    controllers: list[Row]
    fail_mode: str | list[str]
    protocols: str | list[str]
    contents: Contents

    @classmethod
    def of(cls, bridge: Bridge, contents: Contents) -> "Snapshot":
        controllers = [settings_of(row) for row in bridge.controllers]
        return cls(controllers, bridge.row["fail_mode"], bridge.row["protocols"], contents)

    def restore(self, name: str) -> None:
        set_controllers(Bridge.read(name), self.controllers, self.fail_mode)
        bridge = Bridge.read(name)
        change(bridge, read_contents(bridge), self.contents)
        # Last, since meters can be written only while the bridge speaks OpenFlow 1.3.
        vsctl("set", "Bridge", bridge.row["_uuid"], *assignments({"protocols": self.protocols}))


def settings_of(controller: Row) -> Row:
    return {column: value for column, value in controller.items() if column not in _NOT_SETTINGS}


def set_controllers(bridge: Bridge, controllers: list[Row], fail_mode: str | list[str]) -> None:
    """Open vSwitch empties a bridge that gets its first primary controller or loses its last."""
    words, references = [], []
    for place, wanted in enumerate(controllers):
        # A row that is right already is kept, and with it what the switch reports in it.
        same = [row["_uuid"] for row in bridge.controllers if wanted.items() <= row.items()]
        references.append(same[0] if same else f"@c{place}")
        if not same:
            words += ["--", f"--id=@c{place}", "create", "Controller", *assignments(wanted)]
    words += ["--", "set", "Bridge", bridge.row["_uuid"], f"controller=[{','.join(references)}]"]
    vsctl(*words, *assignments({"fail_mode": fail_mode}))


@dataclass(frozen=True)
class Saved:
    """`tables` are flowround's, around which `attach` last fitted the operator's rules."""

    original: Snapshot
    tables: range


class SavedFile:
    """It lies beside Open vSwitch's database, and so outlasts a reboot as the settings do.

    Its name holds the bridge's UUID, so a new bridge of the same name starts afresh.
    """

    def __init__(self, bridge: Bridge) -> None:
        folder = Path(os.environ.get("OVS_DBDIR") or "/var/lib/openvswitch") / "flowround"
        self.path = folder / f"{quote(bridge.name, safe='')}-{bridge.row['_uuid'][:8]}.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = self.path.with_suffix(".lock").open("w")
        except OSError as error:
            raise FlowroundError(
                f"cannot write in {self.path.parent} ({error.strerror}): run this as root, "
                "or name the folder of Open vSwitch's database in OVS_DBDIR"
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FlowroundError(
                    "another `attach` or `detach` is at work on this bridge: wait for it to end"
                ) from None
            yield

    def read(self) -> Saved | None:
        try:
            fields = json.loads(self.path.read_bytes())
            if fields["version"] != FORMAT_VERSION:
                raise ValueError
            original = fields["original"] | {"contents": _contents(fields["original"]["contents"])}
            return Saved(Snapshot(**original), range(*fields["tables"]))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise FlowroundError(
                f"{self.path} is damaged, or comes from a newer flowround: "
                "mend it, or move it away to go on without what it saved"
            ) from None

    def write(self, saved: Saved | None) -> None:
        """The file is whole and on the disk when this returns. None removes it."""
        if saved is None:
            self.path.unlink(missing_ok=True)
            return
        tables = [saved.tables.start, saved.tables.stop]
        fields = {"original": asdict(saved.original), "tables": tables}
        draft = self.path.with_suffix(".new")
        with draft.open("w", encoding="utf-8") as file:
            json.dump({"version": FORMAT_VERSION, **fields}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)


def _contents(fields: dict[str, Any]) -> Contents:
    rules = [Rule(*rule) for rule in fields["rules"]]
    return Contents(rules, dict(fields["meters"]), dict(fields["groups"]))
