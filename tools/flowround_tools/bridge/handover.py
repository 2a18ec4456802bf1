"""Hands a bridge to the controller, and takes it back."""

import math
import re
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from flowround.addresses import Address, cause_of, parse_address
from flowround.errors import FlowroundError, InputError
from flowround_controller.fabric.load import load_fabric
from flowround_tools.bridge import contents, mending, openvswitch, sharing
from flowround_tools.bridge.contents import Contents, read_contents, read_rules
from flowround_tools.bridge.managers import ifupdown_warnings, require_unmanaged
from flowround_tools.bridge.openvswitch import Bridge, Row, as_list, is_primary, settings_of, vsctl
from flowround_tools.bridge.queues import make_queues, remove_queues, switch_of
from flowround_tools.bridge.saved import Saved, SavedFile, Snapshot
from flowround_tools.bridge.sharing import USUAL_TABLES, fit_around, tables_of, without_jumps

OPENFLOW_PORT = 6653
POLL_S = 0.05
# Open vSwitch writes the state of its connections to the database this often.
STATUS_EVERY_S = 5
# A controller that has been master this long, and has written no rule, works with grants alone.
IDLE_MASTER_S = 0.8
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGQUIT}
_VLAN_WARNING = (
    "Open vSwitch does not tell how `{}` was written. If it had mod_vlan_vid, it is saved with "
    "push_vlan, which gives a tagged frame a second tag."
)


class Target(NamedTuple):
    """Where a controller listens for switches."""

    method: str
    address: Address

    def __str__(self) -> str:
        return f"{self.method}:{self.address}"

    @classmethod
    def parse(cls, text: str) -> "Target":
        """Reads `[ssl:]HOST[:PORT]`.

        A host's name is looked up now, since not every Open vSwitch can do that.
        """
        method, _, rest = text.strip().partition(":")
        if method not in ("tcp", "ssl"):
            method, rest = "tcp", text
        try:
            host, port = parse_address(rest, OPENFLOW_PORT)
            choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except InputError as error:
            raise InputError(f"{error}, with ssl: in front for TLS") from None
        except OSError as error:
            raise InputError(f"cannot find the host of {text!r}: {cause_of(error)}") from None
        where = min(choices, key=lambda choice: choice[0] != socket.AF_INET)[4]
        return cls(method, Address(str(where[0]), port))

    def listens(self) -> bool:
        with suppress(OSError), socket.create_connection(self.address, timeout=1):
            return True
        return False


class Outcome(NamedTuple):
    """What `attach` or `detach` has to tell the operator."""

    saved_in: Path
    changes: list[str]
    warnings: list[str]


def attach(
    name: str,
    targets: Sequence[Target],
    *,
    wait_s: float,
    in_band: bool = False,
    keep_controllers: bool = False,
    replace_controllers: bool = False,
    watch_only: bool = False,
    is_kept: bool = False,
    queues: Path | None = None,
) -> Outcome:
    """Saves what a bridge holds, and hands the bridge to the controllers at `targets`.

    Either the controller has the bridge when this returns, or the bridge is as it was.

    With `is_kept`, a keeper that runs on this machine will mend the bridge from then on. `queues`
    is the fabric file by which its ports get their priority queues.
    """
    file = SavedFile(Bridge(name))
    with file.locked(), _signals_blocked():
        bridge, earlier = Bridge(name), file.read()
        require_unmanaged(bridge)
        fabric = load_fabric(queues) if queues else None
        if fabric:
            switch_of(bridge, fabric)
            if watch_only and fabric.mode != "watch":
                raise InputError(
                    f"{queues} does not say `mode: watch`, so its queues would limit the ports: "
                    "add that line, or leave out --watch-only"
                )
        _require_reachable(bridge, targets, wait_s)
        controllers, warnings = _controllers(bridge, targets, in_band, keep_controllers)
        if warnings and not (earlier or replace_controllers):
            raise InputError(
                f"{name} has another controller, which may be doing its forwarding: give "
                "--keep-controllers or --replace-controllers"
            )
        before = Snapshot.take(bridge)
        doubtful = contents.doubtful_rules(Bridge(name))
        warnings += [_VLAN_WARNING.format(rule.key) for rule in doubtful[:1]]
        found = tables_of(before.contents.rules)
        saved = deepcopy(earlier) or Saved(before, found or USUAL_TABLES)
        if not (attached := saved.attached).controllers:
            own = saved.original.contents.operators_part().lasting()
            attached.contents = fit_around(own, saved.tables).contents
        file.write(saved)
        attached.controllers, attached.watch_only = controllers, watch_only
        attached.is_kept, attached.queues = is_kept, str(queues.absolute()) if queues else None
        try:
            if earlier:
                mended = mending.mend(file, saved)
                own, held = without_jumps(attached.contents, saved.tables), attached.contents
            elif attached.contents.has_rules and (gaps := ifupdown_warnings(name)):
                # A later `attach` only warns, since it may be what brings the rules back.
                raise FlowroundError(f"once attached, {gaps[0].rstrip('.')}")
            else:
                # The operator's rules go where flowround's are not expected to hide them.
                mended, own = [], before.contents.without_flowrounds()
                held = sharing.with_normal_ahead(fit_around(own, saved.tables).contents)
                mending.load(Bridge(name), own, held)
            Bridge(name).set_controllers(controllers, "secure")
            tables = _wait_until_taken(name, targets, wait_s, had_rules=found is not None)
            _require_vlans_and_bonds_kept(Bridge(name))
            saved.tables = tables or USUAL_TABLES
            fit = fit_around(own, saved.tables)
            if tables is None:
                fit.warnings = ["the controller installs no rules, so caps nothing."]
            contents.change(Bridge(name), held, fit.contents)
            _record(file, saved, fit.contents)
            warnings += _absent_controllers(name, targets)
            openvswitch.apply_controller_settings()
        except BaseException as error:
            _restore(name, before, file)
            file.write(earlier)
            if isinstance(error, FlowroundError | OSError):
                raise FlowroundError(f"{error}. {name} is back as it was") from None
            raise
        try:
            warnings += make_queues(Bridge(name), fabric) if fabric else []
        except FlowroundError as error:  # The bridge is attached by now, and needs its keeper.
            warnings.append(f"{name} has no priority queues: {error}")
    warnings += ifupdown_warnings(name) if fit.contents.has_rules else []
    if fit.contents.has_rules and not is_kept:
        warnings.append(
            f"with no keeper, a restart of Open vSwitch loses the rules of {name} "
            "until you attach again."
        )
    return Outcome(file.path, mended + fit.changes, warnings + fit.warnings)


def _record(file: SavedFile, saved: Saved, own: Contents) -> None:
    """Sets what the bridge does without its controller, and saves the state for the keeper."""
    bridge, attached = Bridge(file.bridge), saved.attached
    # If the controller forwards by NORMAL, the bridge may do the same without it.
    attached.has_fallback = sharing.forwards_as_normal(read_rules(bridge))
    contents.set_fallback(bridge, saved.tables.start if attached.has_fallback else None)
    # With no keeper, nobody notices when a rule times out, so such rules are not saved.
    mending.note(attached, bridge, own if attached.is_kept else own.lasting())
    attached.datapath_id = bridge.row["datapath_id"]
    vsctl("set-fail-mode", bridge.name, mending.fail_mode_for(saved))
    attached.state = mending.state_of(Bridge(bridge.name))
    file.write(saved)


def detach(name: str) -> Outcome:
    """Gives a bridge back the contents and settings that `attach` saved, with no controller."""
    file = SavedFile(Bridge(name))
    with file.locked(), _signals_blocked():
        saved = file.read()
        if saved is None:
            raise InputError(
                f"{name} is not attached, so there is nothing to put back: "
                f"`flowround attach` would have saved it in {file.path}"
            )
        now = read_contents(Bridge(name))
        warnings = _keep_later_changes(now, saved, file)
        # Do not restore a rule that has timed out since.
        alive = {(rule.match, rule.options) for rule in now.rules}
        own = saved.original.contents
        rules = [r for r in own.rules if not r.expires or (r.match, r.options) in alive]
        _restore(name, replace(saved.original, contents=replace(own, rules=rules)), file)
        remove_queues(Bridge(name))
        file.write(None)
    return Outcome(file.path, [], warnings)


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Blocks signals, so that none leaves the bridge half changed.

    SIGHUP is ignored, since the operator's own login may run over the bridge.
    """
    held = {*_STOP_SIGNALS, signal.SIGHUP, signal.SIGTSTP}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, held)
    try:
        yield
    finally:
        while signal.sigtimedwait(held, 0):
            pass
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _polls(wait_s: float) -> Iterator[None]:
    """Yields at once, and then at intervals for `wait_s`. Only here does a signal interrupt."""
    deadline, pause_s = time.monotonic() + wait_s, 0.0
    while not pause_s or time.monotonic() < deadline:
        if signal.sigtimedwait(_STOP_SIGNALS, pause_s):
            raise FlowroundError("interrupted")
        pause_s = POLL_S
        yield


def _require_vlans_and_bonds_kept(bridge: Bridge) -> None:
    """Refuses rules that would break a VLAN or a bond, which the controller cannot see by OpenFlow.

    Only NORMAL obeys a port's VLANs and runs its bond.
    """
    ours = [rule.actions for rule in read_rules(bridge) if rule.is_flowrounds]
    outputs = [set(map(int, re.findall(r"output:(\d+)", actions))) for actions in ours]
    for port in bridge.ports if any(outputs) else ():
        members = {each["ofport"] or 0 for each in port.interfaces}
        if as_list(port.row["tag"]) or as_list(port.row["trunks"]):
            fault = f"ignore the VLANs of {port.name}: remove them"
        elif len(members) > 1 and port.row["lacp"] in ("active", "passive"):
            fault = f"use one member of the LACP bond {port.name}: turn LACP off"
        elif any(len(members & ports) > 1 for ports in outputs):
            fault = f"make a loop of {port.name}: list it as a `bond` in the fabric file"
        else:
            continue
        raise FlowroundError(f"the controller's own forwarding would {fault}, or use `normal`")


def _require_reachable(bridge: Bridge, targets: Sequence[Target], wait_s: float) -> None:
    if any(target.method == "ssl" for target in targets) and not bridge.switch["ssl"]:
        raise InputError(
            "Open vSwitch has no certificate for TLS: give it one with "
            "`ovs-vsctl set-ssl KEY CERTIFICATE AUTHORITY`"
        )
    if not any(target.listens() for _ in _polls(wait_s) for target in targets):
        named = " or ".join(map(str, targets))
        raise FlowroundError(
            f"no controller listens at {named}, so {bridge.name} was left as it is: "
            "start `flowround run`, or give its address with --openflow"
        )


def _controllers(
    bridge: Bridge, targets: Sequence[Target], in_band: bool, keep_others: bool
) -> tuple[list[Row], list[str]]:
    """The controllers that the bridge is to have, and a warning for each that it loses."""
    mode = "in-band" if in_band else "out-of-band"
    names = list(dict.fromkeys(map(str, targets)))
    rows: list[Row] = [{"target": n, "max_backoff": 1000, "connection_mode": mode} for n in names]
    warnings = []
    for row in bridge.controllers:
        if row["target"] in (*names, mending.STAND_IN["target"]):
            continue
        if keep_others or not is_primary(row):
            rows.append(settings_of(row))
        else:
            warnings.append(f"{row['target']} is no longer a controller of {bridge.name}.")
    return rows, warnings


def _wait_until_taken(
    name: str, targets: Sequence[Target], wait_s: float, *, had_rules: bool
) -> range | None:
    """The tables that the controller has filled, or None if it works with grants alone.

    New rules are the quickest sign. Otherwise the sign is that the controller has become the
    bridge's master, which it does only if its fabric file names the bridge.
    """
    tables, master_since = None, math.inf
    for _ in _polls(wait_s + STATUS_EVERY_S * had_rules):
        bridge = Bridge(name)
        rules = read_rules(bridge)
        masters = {row["target"] for row in bridge.controllers if row["role"] == "master"}
        is_master = not masters.isdisjoint(map(str, targets))
        last_tables, tables = tables, tables_of(rules)
        if tables and tables == last_tables and (is_master or not had_rules):
            return tables
        master_since = min(master_since, time.monotonic()) if is_master else math.inf
        # A controller may be waiting for table 0 to be filled, before it adds its own rules.
        has_rules = any(rule.is_flowrounds for rule in rules)
        is_idle = time.monotonic() > master_since + IDLE_MASTER_S and not has_rules
        if is_idle and any(rule.table == 0 for rule in rules):
            return None
    if is_idle:
        return None
    if empty := sharing.dead_ends(rules):
        raise FlowroundError(
            f"the controller's rules lead to table {min(empty)}, which is empty and so drops every "
            "packet. Check `forwarding` in its fabric file, and its log for rules that were refused"
        )
    named = " or ".join(map(str, targets))
    raise FlowroundError(
        f"no controller at {named} took {name} in {wait_s:g} s. Its log says why: "
        f"check that its fabric file has the dpid {bridge.row['datapath_id']}, "
        "and that both ends agree on TLS"
    )


def _absent_controllers(name: str, targets: Sequence[Target]) -> list[str]:
    if len(set(targets)) == 1:
        return []
    listening = [target for target in targets if target.listens()]
    for _ in _polls(STATUS_EVERY_S + 1):
        connected = {r["target"] for r in Bridge(name).controllers if r["is_connected"]}
        if connected >= set(map(str, listening)):
            break
    return [
        f"{name} is not connected to {target}. Once that controller runs, attach again."
        for target in targets
        if str(target) not in connected
    ]


def _restore(name: str, snapshot: Snapshot, file: SavedFile) -> None:
    try:
        snapshot.restore(name)
    except FlowroundError as error:
        raise FlowroundError(
            f"{name} could not be put back ({error}). What it held is safe in {file.path}: "
            f"mend the cause, and run `flowround detach {name}`"
        ) from None


def _keep_later_changes(now: Contents, saved: Saved, file: SavedFile) -> list[str]:
    """Writes down what the operator added after `attach`, since `detach` removes it."""
    own = saved.original.contents.without_flowrounds()
    forms = (own, fit_around(own).contents)
    known = [own, *(fit_around(form, saved.tables).contents for form in forms)]
    rules = {(rule.key, rule.actions) for each in known for rule in each.rules}
    texts = {text for each in known for text in (*each.meters.values(), *each.groups.values())}
    meters = [text for key, text in now.meters.items() if not contents.is_flowrounds_meter(key)]
    lines = [text for text in (*meters, *now.groups.values()) if text not in texts]
    operators = now.without_flowrounds().lasting().rules
    lines += [str(rule) for rule in operators if (rule.key, rule.actions) not in rules]
    if not lines:
        return []
    path = file.write_note(lines)
    return [f"the rules, meters and groups that were added after `attach` are now only in {path}."]
