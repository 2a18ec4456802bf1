"""A bridge as it was before `attach`, and as it should be since: in memory and in a file."""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TextIO
from urllib.parse import quote, unquote

import msgspec

from flowround.errors import FlowroundError
from flowround_tools.bridge.contents import Contents, change, read_contents
from flowround_tools.bridge.openvswitch import Bridge, Row, assignments, vsctl

FORMAT_VERSION = 1
# The keeper holds a bridge for a moment each second, and for longer while it mends it.
LOCK_WAIT_S = 3.0
_UUID_START = "[0-9a-f]" * 8
_NOT_SETTINGS = ("_uuid", "is_connected", "role", "status")


@dataclass(frozen=True)
class Snapshot:
    """The part of a bridge that attaching changes, kept so that it can be put back."""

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
    """Sets a bridge's controllers and its fail mode in one step.

    Open vSwitch empties a bridge that gets its first primary controller or loses its last.
    """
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
class Attachment:
    """What an attached bridge should be like, so that it can be made so again.

    Attributes:
        contents: The operator's rules, meters and groups as last seen, fitted around flowround's.
        has_fallback: Whether the bridge may forward as NORMAL while flowround's rules are missing.
        ports: The numbers of the interfaces that those rules name.
        awaited_ports: The same, of those that a bridge made anew has yet to get back.
        state: `state_of` the bridge when it was last known to be sound.
        queues: The fabric file by which its ports get queues.
    """

    controllers: list[Row]
    contents: Contents
    datapath_id: str = ""
    bridge_uuid: str = ""
    has_fallback: bool = False
    ports: dict[str, int] = field(default_factory=dict)
    awaited_ports: dict[str, int] = field(default_factory=dict)
    state: str = ""
    is_kept: bool = False
    watch_only: bool = False
    queues: str | None = None


@dataclass(frozen=True)
class Saved:
    """A bridge's saved file: the bridge before `attach`, and as it should be since.

    `tables` are flowround's, around which `attach` last fitted the operator's rules.

    `attached` is None until `attach` has succeeded, and in the files of earlier releases.
    """

    original: Snapshot
    tables: range
    attached: Attachment | None = None


class BusyError(FlowroundError):
    """Another command is at work on the bridge."""


def saved_folder() -> Path:
    """Where the saved files are: beside Open vSwitch's database, so they outlast a reboot."""
    return Path(os.environ.get("OVS_DBDIR") or "/var/lib/openvswitch") / "flowround"


class SavedFile:
    """Reads, writes and locks what is saved of one bridge.

    A bridge that is made anew takes over the file of the last one with its name.
    """

    def __init__(self, bridge: Bridge) -> None:
        self.bridge = bridge.name
        stem = quote(bridge.name, safe="")
        self._lock_path = saved_folder() / f"{stem}.bridge.lock"
        self.path = saved_folder() / f"{stem}-{bridge.row['_uuid'][:8]}.json"
        with suppress(OSError, ValueError):
            if not self.path.exists():
                earlier = saved_folder().glob(f"{stem}-{_UUID_START}.json")
                self.path = max(earlier, key=lambda path: path.stat().st_mtime_ns)

    @staticmethod
    def kept_bridges() -> set[str]:
        """The names of the bridges that are to be kept attached."""
        names = set()
        for path in saved_folder().glob(f"*-{_UUID_START}.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                if json.loads(path.read_bytes())["attached"]["is_kept"]:
                    names.add(unquote(path.stem.rpartition("-")[0]))
        return names

    @staticmethod
    def open_lock(path: Path) -> TextIO:
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            return path.open("a")
        except OSError as error:
            raise FlowroundError(
                f"cannot write in {path.parent} ({error.strerror}): run this as root, "
                "or name the folder of Open vSwitch's database in OVS_DBDIR"
            ) from None

    @contextmanager
    def locked(self, wait_s: float = LOCK_WAIT_S) -> Iterator[None]:
        give_up_at = time.monotonic() + wait_s
        with self.open_lock(self._lock_path) as lock:
            while True:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                if time.monotonic() >= give_up_at:
                    raise BusyError(
                        "another `attach` or `detach` is at work on this bridge: wait for it to end"
                    )
                time.sleep(0.01)
            yield

    def write_note(self, lines: list[str]) -> Path:
        """Writes rules down for the operator, in a file beside this one."""
        path = self.path.with_name(f"{self.path.stem}-{time.strftime('%Y%m%dT%H%M%S')}.txt")
        with path.open("a", encoding="utf-8") as note:
            note.writelines(f"{line}\n" for line in lines)
        return path

    def read(self) -> Saved | None:
        try:
            fields = json.loads(self.path.read_bytes())
            if fields["version"] != FORMAT_VERSION:
                raise ValueError
            return msgspec.convert(fields, Saved, dec_hook=lambda _, ends: range(*ends))
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise FlowroundError(
                f"{self.path} is damaged, or comes from a newer flowround: "
                "mend it, or move it away to go on without what it saved"
            ) from None

    def write(self, saved: Saved | None) -> None:
        """Replaces the file, or with None removes it. It is on the disk when this returns."""
        if saved is None:
            self.path.unlink(missing_ok=True)
            return
        fields = asdict(saved) | {"tables": [saved.tables.start, saved.tables.stop]}
        draft = self.path.with_suffix(".new")
        with draft.open("w", encoding="utf-8") as file:
            json.dump({"version": FORMAT_VERSION, **fields}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
