"""Keeps this machine's attached bridges attached, for as long as it runs.

It saves the operator's rules while a bridge is intact, mends the bridge as soon as someone resets
it, and gives new ports their queues. It monitors Open vSwitch's database, to see a change at once.
"""

import logging
import os
import select
import subprocess
import time
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from flowround.errors import FlowroundError
from flowround.programs import python_module
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Fabric
from flowround_tools.bridge import mending, openvswitch
from flowround_tools.bridge.contents import Rule, read_contents, read_rules, set_fallback
from flowround_tools.bridge.managers import manager_of
from flowround_tools.bridge.openvswitch import Bridge, program_path
from flowround_tools.bridge.queues import make_queues
from flowround_tools.bridge.saved import BusyError, Saved, SavedFile, holding_lock, saved_folder
from flowround_tools.bridge.sharing import forwards_as_normal, tables_of

log = logging.getLogger(__name__)

TICK_S = 0.05
# Nothing announces a new rule, so they are read this often, or less often if that is slow.
LOOK_EVERY_S = 1.0
MAX_SHARE_SPENT_READING = 0.05
# Meters and groups seldom change unless a rule does.
READ_ALL_EVERY_S = 10.0
# After a change, a bridge that cannot be mended yet is tried at every tick for this long.
RETRY_FOR_S = 5.0
LOCK_NAME = "keeper.lock"
_WATCHED_COLUMNS = "name,controller,fail_mode,protocols,datapath_id,ports"


class KeptBridge:
    """Looks after one attached bridge, and remembers what it last saw of it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._look_at = self._retry_until = self._read_all_at = self._reading_s = 0.0
        self._opened_at = 0
        self._rules: set[Rule] = set()
        self._connected: set[str] = set()
        self._last_error = ""
        self._fabric: Fabric | None = None
        self._fabric_changed_at = 0
        self._warnings: list[str] = []

    def tick(self, database_changed: bool) -> None:
        """Looks at the bridge if something has changed, or if a look is due anyway."""
        began = time.monotonic()
        before, self._opened_at = self._opened_at, openvswitch.opened_at(self.name)
        if database_changed or before != self._opened_at:
            self._retry_until = began + RETRY_FOR_S
        elif began < self._look_at:
            return
        try:
            is_intact, self._last_error = self._look(), ""
        except BusyError:
            is_intact = False
        except (FlowroundError, OSError) as error:
            is_intact = False
            if began > self._retry_until and str(error) != self._last_error:
                self._last_error = str(error)
                log.warning("Cannot keep %s for now: %s", self.name, error)
        now = time.monotonic()
        rest_s = max(LOOK_EVERY_S, self._reading_s / MAX_SHARE_SPENT_READING)
        is_retrying = not is_intact and now < self._retry_until
        self._look_at = now if is_retrying else now + min(rest_s, READ_ALL_EVERY_S)

    def _look(self) -> bool:
        """Mends the bridge if it was reset, or else saves its rules. True if it is intact."""
        bridge = Bridge(self.name)
        if bridge.switch["other_config"].get("flow-restore-wait") == "true":
            self._retry_until = time.monotonic() + RETRY_FOR_S
            return False
        file = SavedFile(bridge)
        with file.locked(wait_s=0):
            saved = file.read()
            if not (saved and (attached := saved.attached).is_kept):
                return True
            bridge = Bridge(self.name)
            targets = {row["target"] for row in bridge.primaries}
            ours = {row["target"] for row in (*attached.controllers, mending.STAND_IN)}
            if manager_of(bridge) or (targets and not targets & ours):
                raise FlowroundError("it has been handed to another controller")
            began = time.monotonic()
            rules = read_rules(bridge)  # This fails at once while ovs-vswitchd is down.
            self._reading_s = time.monotonic() - began
            is_reset = mending.state_of(bridge) != attached.state
            if is_reset or bridge.row["fail_mode"] != mending.fail_mode_for(saved):
                for sentence in mending.mend(file, saved):
                    log.warning("%s", sentence)
                self._connected = set()
                return bool(attached.state)
            self._save_rules(file, saved, bridge, rules)
            connected = {row["_uuid"] for row in bridge.controllers if row["is_connected"]}
            if connected - self._connected:
                openvswitch.apply_controller_settings()  # This shortens their back-off.
                self._connected |= connected
            if attached.queues:
                self._make_queues(bridge, Path(attached.queues))
        return True

    def _save_rules(self, file: SavedFile, saved: Saved, bridge: Bridge, rules: list[Rule]) -> None:
        """Saves the operator's rules as they are now, so that a reset cannot lose them."""
        now, before = saved.attached, replace(saved.attached)
        mending.number_ports(bridge, now)
        if now.has_fallback and tables_of(rules) and not forwards_as_normal(rules):
            set_fallback(bridge, None)  # A reload has given the forwarding to someone else.
            now.has_fallback = False
        others = {rule for rule in rules if not rule.is_flowrounds}
        is_due = others != self._rules or now != before or time.monotonic() >= self._read_all_at
        # An empty table 0 is not saved: the rules were lost, or a script is replacing them.
        if is_due and any(rule.table == 0 for rule in others):
            contents, bridge = read_contents(bridge), Bridge(self.name)
            if mending.state_of(bridge) != now.state:
                return  # It was reset while it was being read.
            mending.note(now, bridge, contents)
            self._rules, self._read_all_at = others, time.monotonic() + READ_ALL_EVERY_S
        if now != before:
            file.write(saved)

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


def _ticks() -> Generator[bool, None, None]:
    """Yields at each tick whether a bridge's row has changed. Reconnects if ovsdb restarts."""
    command = [program_path("ovsdb-client"), "monitor", "Open_vSwitch", "Bridge", _WATCHED_COLUMNS]
    while True:
        restart_at = time.monotonic() + LOOK_EVERY_S
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as client:
            assert client.stdout
            try:
                while True:
                    has_changed = bool(select.select([client.stdout], [], [], TICK_S)[0])
                    if has_changed and not os.read(client.stdout.fileno(), 1 << 20):
                        break
                    yield has_changed
            finally:
                client.kill()
        while time.monotonic() < restart_at:
            time.sleep(TICK_S)
            yield False


def keep(*, until_detached: bool = False) -> None:
    """Keeps the bridges attached until it is stopped, or `until_detached`.

    Only one keeper works at a time. Another waits for it to end, or with `until_detached` leaves.
    """
    with suppress(BusyError):
        while True:
            with holding_lock(LOCK_NAME, 0 if until_detached else None):
                _keep_bridges(until_detached)
            # An `attach` may have found the lock still taken, and so have left the work to us.
            if not SavedFile.kept_bridges():
                return


def start_in_background() -> None:
    """Starts a keeper that ends with the last `detach`, unless one runs already."""
    try:
        with holding_lock(LOCK_NAME, 0):
            pass
    except BusyError:
        return
    keeper = [*python_module("flowround"), "keep", "--until-detached"]
    folders = filter(os.environ.get, ("OVS_RUNDIR", "OVS_DBDIR"))
    with (saved_folder() / "keeper.log").open("ab") as output:
        # The shell ends at once, so the keeper is nobody's child to wait for.
        subprocess.run(
            ["/bin/sh", "-c", '"$@" &', "sh", *keeper],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd="/",
            env=os.environ | {name: os.path.realpath(os.environ[name]) for name in folders},
            start_new_session=True,
            check=True,
        )


def _keep_bridges(until_detached: bool) -> None:
    bridges: dict[str, KeptBridge] = {}
    listed_at = -1
    with closing(_ticks()) as ticks:
        for has_changed in ticks:
            changed_at = 0
            with suppress(OSError):
                # File times are coarse, so the files are also listed each second.
                changed_at = saved_folder().stat().st_mtime_ns + int(time.monotonic())
            if changed_at != listed_at:
                listed_at = changed_at
                bridges = {n: bridges.get(n) or KeptBridge(n) for n in SavedFile.kept_bridges()}
            if until_detached and not bridges:
                return
            for bridge in bridges.values():
                bridge.tick(has_changed)
