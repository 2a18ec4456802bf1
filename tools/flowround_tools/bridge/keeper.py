"""Keeps this machine's attached bridges attached, for as long as it runs.

It notes the operator's rules while a bridge is sound, mends the bridge as soon as someone resets
it, and gives new ports their queues. It hears of a change from Open vSwitch's database at once.
"""

import fcntl
import logging
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from flowround.errors import FlowroundError
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Fabric
from flowround_tools.bridge.contents import Rule, read_contents, read_rules, set_fallback
from flowround_tools.bridge.managers import manager_of
from flowround_tools.bridge.mending import (
    STAND_IN,
    fail_mode_for,
    mend,
    noted,
    number_ports,
    state_of,
)
from flowround_tools.bridge.openvswitch import (
    Bridge,
    apply_controller_settings,
    is_primary,
    opened_at,
    program_path,
)
from flowround_tools.bridge.queues import make_queues
from flowround_tools.bridge.saved import Attachment, BusyError, Saved, SavedFile, saved_folder
from flowround_tools.bridge.sharing import forwards_as_normal, tables_of

log = logging.getLogger(__name__)

TICK_S = 0.05
# Nothing announces a new rule, so they are read this often, or less often if that is slow.
LOOK_EVERY_S = 1.0
MOST_OF_THE_TIME = 0.05
# Meters and groups seldom change unless a rule does.
READ_ALL_EVERY_S = 10.0
# After a change, a bridge that cannot be mended yet is tried at every tick for this long.
EAGER_S = 5.0
_WATCHED_COLUMNS = "name,controller,fail_mode,protocols,datapath_id,ports"


class KeptBridge:
    """Looks after one attached bridge, and remembers what it last saw of it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._look_at = self._eager_until = self._read_all_at = self._reading_s = 0.0
        self._opened_at = 0
        self._rules: set[Rule] = set()
        self._connected: set[str] = set()
        self._complaint = ""
        self._fabric: Fabric | None = None
        self._fabric_changed_at = 0
        self._warnings: list[str] = []

    def tick(self, database_changed: bool) -> None:
        """Looks at the bridge if something has changed, or if a look is due anyway."""
        began = time.monotonic()
        before, self._opened_at = self._opened_at, opened_at(self.name)
        if database_changed or before != self._opened_at:
            self._eager_until = began + EAGER_S
        elif began < self._look_at:
            return
        try:
            is_sound, self._complaint = self._look(), ""
        except BusyError:
            is_sound = False
        except (FlowroundError, OSError) as error:
            is_sound = False
            if began > self._eager_until and str(error) != self._complaint:
                self._complaint = str(error)
                log.warning("Cannot keep %s for now: %s", self.name, error)
        now = time.monotonic()
        rest_s = max(LOOK_EVERY_S, self._reading_s / MOST_OF_THE_TIME)
        self._look_at = (
            now if not is_sound and now < self._eager_until else now + min(rest_s, READ_ALL_EVERY_S)
        )

    def _look(self) -> bool:
        """Mends the bridge if it was reset, or else notes its rules. True if it is sound."""
        bridge = Bridge.read(self.name)
        if bridge.switch["other_config"].get("flow-restore-wait") == "true":
            self._eager_until = time.monotonic() + EAGER_S
            return False
        file = SavedFile(bridge)
        with file.locked(wait_s=0):
            saved = file.read()
            if not (saved and (attached := saved.attached) and attached.is_kept):
                return True
            bridge = Bridge.read(self.name)
            if _has_a_new_master(bridge, attached):
                raise FlowroundError("it has been handed to another controller")
            began = time.monotonic()
            rules = read_rules(bridge)  # This fails at once while ovs-vswitchd is down.
            self._reading_s = time.monotonic() - began
            is_reset = state_of(bridge) != attached.state
            if is_reset or bridge.row["fail_mode"] != fail_mode_for(saved, attached):
                attached, done = mend(file, saved, attached)
                for sentence in done:
                    log.warning("%s", sentence)
                self._connected = set()
                return bool(attached.state)
            self._note(file, saved, attached, bridge, rules)
            self._shorten_back_off(bridge)
            if attached.queues:
                self._make_queues(bridge, Path(attached.queues))
        return True

    def _note(
        self, file: SavedFile, saved: Saved, attached: Attachment, bridge: Bridge, rules: list[Rule]
    ) -> None:
        """Saves the operator's rules as they are now, so that a reset cannot lose them."""
        now = number_ports(bridge, attached)
        if now.has_fallback and tables_of(rules) and not forwards_as_normal(rules):
            set_fallback(bridge, None)  # A reload has given the forwarding to someone else.
            now = replace(now, has_fallback=False)
        others = {rule for rule in rules if not rule.is_flowrounds}
        is_due = others != self._rules or now != attached or time.monotonic() >= self._read_all_at
        # An empty table is a loss, or a script's half-way point. Nobody means it to stay so.
        if is_due and any(rule.table == 0 for rule in others):
            contents, bridge = read_contents(bridge), Bridge.read(self.name)
            if state_of(bridge) != attached.state:
                return  # It was reset while it was being read.
            now = noted(now, bridge, contents)
            self._rules, self._read_all_at = others, time.monotonic() + READ_ALL_EVERY_S
        if now != attached:
            file.write(replace(saved, attached=now))

    def _make_queues(self, bridge: Bridge, path: Path) -> None:
        try:
            if (changed_at := path.stat().st_mtime_ns) != self._fabric_changed_at:
                self._fabric, self._fabric_changed_at = load_fabric(path), changed_at
            warnings = make_queues(bridge, self._fabric) if self._fabric else []
        except (FlowroundError, OSError) as error:
            warnings = [f"The queues of {self.name} stay as they are: {error}"]
        for warning in warnings:
            if warning not in self._warnings:
                log.warning("%s", warning)
        self._warnings = warnings

    def _shorten_back_off(self, bridge: Bridge) -> None:
        connected = {row["_uuid"] for row in bridge.controllers if row["is_connected"]}
        if connected - self._connected:
            apply_controller_settings()
            self._connected |= connected


def _has_a_new_master(bridge: Bridge, attached: Attachment) -> bool:
    targets = {row["target"] for row in bridge.controllers if is_primary(row)}
    ours = {row["target"] for row in (*attached.controllers, STAND_IN)}
    return bool(manager_of(bridge)) or bool(targets and not targets & ours)


class DatabaseWatch:
    """Tells when a bridge's row changes. It outlasts a restart of the database."""

    def __init__(self) -> None:
        self._monitor: subprocess.Popen[bytes] | None = None
        self._start_at = 0.0

    def has_changed(self, wait_s: float) -> bool:
        if self._monitor is None and time.monotonic() >= self._start_at:
            client = program_path("ovsdb-client")
            command = [client, "monitor", "Open_vSwitch", "Bridge", _WATCHED_COLUMNS]
            self._monitor = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            self._start_at = time.monotonic() + LOOK_EVERY_S
        output = self._monitor.stdout if self._monitor else None
        if not select.select([output] if output else [], [], [], wait_s)[0] or output is None:
            return False
        if os.read(output.fileno(), 1 << 20):
            return True
        self.close()
        return False

    def close(self) -> None:
        if self._monitor is not None:
            with self._monitor:
                self._monitor.kill()
            self._monitor = None


def keep(*, until_detached: bool = False) -> None:
    """Keeps the bridges attached until it is stopped, or `until_detached`.

    Only one keeper works at a time. Another waits for it to end, or with `until_detached` leaves.
    """
    while True:
        with _sole_keeper(wait=not until_detached) as is_sole:
            if not is_sole:
                return
            _keep_bridges(until_detached)
        # An `attach` may have found the lock still taken, and so have left the work to us.
        if not SavedFile.kept_bridges():
            return


def start_in_background() -> None:
    """Starts a keeper that ends with the last `detach`, unless one runs already."""
    with _sole_keeper(wait=False) as is_needed:
        pass
    if is_needed:
        isolated = ["-P"] if sys.version_info >= (3, 11) else []
        keeper = [sys.executable, *isolated, "-m", "flowround", "keep", "--until-detached"]
        with (saved_folder() / "keeper.log").open("ab") as output:
            # The shell ends at once, so the keeper is nobody's child to wait for.
            subprocess.run(
                ["/bin/sh", "-c", '"$@" &', "sh", *keeper],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd="/",
                env=os.environ | _absolute_folders(),
                start_new_session=True,
                check=True,
            )


def _absolute_folders() -> dict[str, str]:
    names = ("OVS_RUNDIR", "OVS_DBDIR")
    return {name: os.path.realpath(os.environ[name]) for name in names if os.environ.get(name)}


def _keep_bridges(until_detached: bool) -> None:
    bridges: dict[str, KeptBridge] = {}
    watch, listed_at = DatabaseWatch(), -1
    try:
        while True:
            if (changed_at := _folder_changed_at()) != listed_at:
                listed_at = changed_at
                bridges = {n: bridges.get(n) or KeptBridge(n) for n in SavedFile.kept_bridges()}
            if until_detached and not bridges:
                return
            has_changed = watch.has_changed(TICK_S)
            for bridge in bridges.values():
                bridge.tick(has_changed)
    finally:
        watch.close()


def _folder_changed_at() -> int:
    """A number that changes when the saved files do.

    File times are coarse, so it also changes each second.
    """
    with suppress(OSError):
        return saved_folder().stat().st_mtime_ns + int(time.monotonic())
    return 0


@contextmanager
def _sole_keeper(*, wait: bool) -> Iterator[bool]:
    with SavedFile.open_lock(saved_folder() / "keeper.lock") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            yield False
        else:
            yield True
