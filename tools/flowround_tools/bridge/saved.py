"""The file in which `attach` saves a bridge's original state, and its wanted state."""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

import msgspec

from flowround.errors import FlowroundError
from flowround_scheduler.textfile import replacing
from flowround_tools.bridge.contents import Contents, change, read_contents, require_writable
from flowround_tools.bridge.openvswitch import Bridge, Row, assignments, settings_of, vsctl

FORMAT_VERSION = 1
# The keeper holds a bridge for a moment each second, and for longer while it mends it.
LOCK_WAIT_S = 3.0
_UUID_START = "[0-9a-f]" * 8


@dataclass(frozen=True)
class Snapshot:
    """The part of a bridge that attaching changes, kept so that it can be put back."""

    controllers: list[Row]
    fail_mode: str | list[str]
    protocols: str | list[str]
    contents: Contents

    @classmethod
    def take(cls, bridge: Bridge) -> "Snapshot":
        """Reads a bridge. It turns on OpenFlow 1.3, which is needed to read the meters."""
        with ExitStack() as undo:
            if "OpenFlow13" not in bridge.versions:
                setting = ("Bridge", bridge.row["_uuid"], "protocols", "OpenFlow13")
                vsctl("add", *setting)
                undo.callback(vsctl, "remove", *setting)
            speaking = Bridge(bridge.name)
            require_writable(speaking, contents := read_contents(speaking))
            undo.pop_all()
        controllers = [settings_of(row) for row in bridge.controllers]
        return cls(controllers, bridge.row["fail_mode"], bridge.row["protocols"], contents)

    def restore(self, name: str) -> None:
        Bridge(name).set_controllers(self.controllers, self.fail_mode)
        bridge = Bridge(name)
        change(bridge, read_contents(bridge), self.contents)
        # Last, since meters can be written only while the bridge speaks OpenFlow 1.3.
        vsctl("set", "Bridge", bridge.row["_uuid"], *assignments({"protocols": self.protocols}))


@dataclass
class Attachment:
    """The wanted state of an attached bridge, from which it is repaired after a reset.

    Attributes:
        controllers: Empty until `attach` has succeeded. A file may then have no attachment at all.
        contents: The operator's rules, meters and groups as last seen, fitted around flowround's.
        has_fallback: Whether the bridge may forward as NORMAL while flowround's rules are missing.
        ports: The numbers of the interfaces that those rules name.
        awaited_ports: The same, for interfaces that a re-created bridge does not have yet.
        state: The bridge's fingerprint, from `state_of`, when it was last known to be intact.
        queues: The fabric file by which its ports get queues.
    """

    controllers: list[Row] = field(default_factory=list)
    contents: Contents = field(default_factory=Contents)
    datapath_id: str = ""
    bridge_uuid: str = ""
    has_fallback: bool = False
    ports: dict[str, int] = field(default_factory=dict)
    awaited_ports: dict[str, int] = field(default_factory=dict)
    state: str = ""
    is_kept: bool = False
    watch_only: bool = False
    queues: str | None = None


@dataclass
class Saved:
    """A bridge's saved file: the bridge's state before `attach`, and its wanted state.

    `tables` are flowround's, around which `attach` last fitted the operator's rules.
    """

    original: Snapshot
    tables: range
    attached: Attachment = field(default_factory=Attachment)


class BusyError(FlowroundError):
    """Another command is at work on the bridge."""


def saved_folder() -> Path:
    """Where the saved files are: beside Open vSwitch's database, so they outlast a reboot."""
    return Path(os.environ.get("OVS_DBDIR") or "/var/lib/openvswitch") / "flowround"


@contextmanager
def holding_lock(name: str, wait_s: float | None = None) -> Iterator[None]:
    """Locks a file beside the saved ones. Raises `BusyError` if that takes over `wait_s`."""
    began, folder = time.monotonic(), saved_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / name).open("a")
    except OSError as error:
        raise FlowroundError(
            f"cannot write in {folder} ({error.strerror}): run this as root, "
            "or name the folder of Open vSwitch's database in OVS_DBDIR"
        ) from None
    with lock:
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait_s is None else fcntl.LOCK_NB))
                break
            if time.monotonic() >= began + (wait_s or 0):
                raise BusyError(
                    "another `attach` or `detach` is at work on this bridge: wait for it to end"
                )
            time.sleep(0.01)
        yield


class SavedFile:
    """Reads, writes and locks what is saved of one bridge.

    A re-created bridge inherits the file of the last bridge with that name.
    """

    def __init__(self, bridge: Bridge) -> None:
        self.bridge = bridge.name
        stem = quote(bridge.name, safe="")
        self.path = saved_folder() / f"{stem}-{bridge.row['_uuid'][:8]}.json"
        with suppress(OSError, ValueError):
            if not self.path.exists():
                earlier = saved_folder().glob(f"{stem}-{_UUID_START}.json")
                self.path = max(earlier, key=lambda path: path.stat().st_mtime_ns)

    @staticmethod
    def kept_bridges() -> set[str]:
        """The bridges that the keeper looks after. A damaged file counts, so that it is logged."""
        names = set()
        for path in saved_folder().glob(f"*-{_UUID_START}.json"):
            with suppress(FlowroundError, OSError):
                if not ((saved := _read(path)) and saved.attached.is_kept):
                    continue
            names.add(unquote(path.stem.rpartition("-")[0]))
        return names

    def locked(self, wait_s: float = LOCK_WAIT_S) -> AbstractContextManager[None]:
        return holding_lock(f"{quote(self.bridge, safe='')}.bridge.lock", wait_s)

    def write_note(self, lines: list[str]) -> Path:
        """Writes rules down for the operator, in a file beside this one."""
        path = self.path.with_name(f"{self.path.stem}-{time.strftime('%Y%m%dT%H%M%S')}.txt")
        with path.open("a", encoding="utf-8") as note:
            note.writelines(f"{line}\n" for line in lines)
        return path

    def read(self) -> Saved | None:
        return _read(self.path)

    def write(self, saved: Saved | None) -> None:
        """Replaces the file, or with None removes it. It is on the disk when this returns."""
        if saved is None:
            self.path.unlink(missing_ok=True)
            return
        fields = asdict(saved) | {"tables": [saved.tables.start, saved.tables.stop]}
        with replacing(self.path, FlowroundError) as file:
            json.dump({"version": FORMAT_VERSION, **fields}, file, indent=1)


def _read(path: Path) -> Saved | None:
    try:
        fields = msgspec.convert(json.loads(path.read_bytes()), dict[str, object])
        if (version := fields.get("version")) != FORMAT_VERSION:
            raise ValueError(f"its version is {version!r}")
        fields["attached"] = fields.get("attached") or {}
        return msgspec.convert(fields, Saved, dec_hook=lambda _, ends: range(*ends))
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise FlowroundError(
            f"{path} is damaged, or comes from a newer flowround ({error}): "
            "mend it, or move it away to go on without what it saved"
        ) from None
