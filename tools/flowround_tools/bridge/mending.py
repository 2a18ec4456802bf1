"""Repairs an attached bridge after someone else has reset it.

Open vSwitch empties a bridge when it restarts, and whenever the bridge gets its first controller or
loses its last. Its own reload does not help: the rules that it restores are flushed again when the
controller is let back in. netplan and ifupdown2 also reset the bridge's settings, or make it anew.
So what the bridge should hold is kept in a file, and is compared with what it does hold.
"""

import re

from flowround_tools.bridge import contents, openvswitch
from flowround_tools.bridge.contents import Contents, read_contents, read_rules
from flowround_tools.bridge.openvswitch import Bridge, Row, is_primary, settings_of, vsctl
from flowround_tools.bridge.saved import Attachment, Saved, SavedFile
from flowround_tools.bridge.sharing import fit_around, without_jumps

# A controller that never answers. Under it the bridge is emptied and filled again, so that the
# operator's rules and meters are all in before flowround reads the bridge or forwards a packet.
STAND_IN: Row = {"target": "unix:flowround-stand-in", "connection_mode": "out-of-band"}
_PORT_NUMBER = re.compile(r"(?:port[=:]|output:|enqueue:|resubmit[:(])(\d+)")


def state_of(bridge: Bridge) -> str:
    """A fingerprint of a bridge's settings, by which a reset is noticed.

    It changes with everything that may have emptied the bridge, or cut it off from us.
    """
    controllers = [row["_uuid"] for row in bridge.primaries]
    settings = (bridge.row[column] for column in ("_uuid", "datapath_id", "fail_mode", "protocols"))
    return " ".join(map(str, (bridge.opened_at, *settings, *controllers)))


def fail_mode_for(saved: Saved) -> str:
    """The fail mode that an attached bridge should have.

    `standalone` forwards without a controller, but flushes every rule to do so. So it suits
    only a watched bridge with no rules to lose.
    """
    original, attached = saved.original, saved.attached
    stood_alone = original.fail_mode != "secure" and not any(map(is_primary, original.controllers))
    has_no_rules = not (attached.contents.has_rules or saved.tables.start)
    return "standalone" if attached.watch_only and stood_alone and has_no_rules else "secure"


def note(attached: Attachment, bridge: Bridge, found: Contents) -> None:
    """Notes the operator's rules, and the ports that they name, as they are now."""
    attached.contents, attached.bridge_uuid = found.operators_part(), bridge.row["_uuid"]
    texts = [*map(str, attached.contents.rules), *found.groups.values()]
    named = {int(number) for text in texts for number in _PORT_NUMBER.findall(text)}
    named -= set(attached.awaited_ports.values())
    ports = (each for each in bridge.interfaces if (each["ofport"] or 0) in named)
    attached.ports = {each["name"]: each["ofport"] for each in ports}


def load(bridge: Bridge, held: Contents, wanted: Contents) -> None:
    """Writes the operator's rules so that they are not flushed when a controller is set."""
    if not bridge.primaries:
        bridge.set_controllers([*map(settings_of, bridge.controllers), STAND_IN], "secure")
        held = Contents()
    contents.change(bridge, held, wanted)


def mend(file: SavedFile, saved: Saved) -> list[str]:
    """Gives a bridge back the settings, the operator's rules and the controllers that it lost.

    It needs no controller. It brings `saved` and its file up to date, and returns what it did.
    """
    name, attached = file.bridge, saved.attached
    # This returns only when Open vSwitch has caught up with its database, and has done any flush.
    openvswitch.apply_controller_settings()
    done = _mend_settings(Bridge(name), attached)
    number_ports(Bridge(name), attached)
    bridge = Bridge(name)
    found = read_contents(bridge)
    held = found.operators_part()
    was_cut_short = any(row["target"] == STAND_IN["target"] for row in bridge.controllers)
    is_lost = was_cut_short or all(rule.is_default for rule in held.rules if rule.table == 0)
    own = attached.contents if is_lost and attached.contents.rules else held
    wanted = fit_around(without_jumps(own, saved.tables), saved.tables).contents
    if not is_lost:
        done += _write_down_what_is_gone(file, attached.contents, wanted)
    elif own.has_rules and not set(wanted.rules) <= set(held.rules):
        done.append(f"{name} had lost your rules, so they are loaded again.")
    note(attached, bridge, wanted)
    file.write(saved)
    if not bridge.primaries:
        done.append(f"{name} had lost its controller, so it is attached again.")
    load(bridge, found.shared_with(wanted) if is_lost and held.rules else held, wanted)
    contents.set_fallback(Bridge(name), saved.tables.start if attached.has_fallback else None)
    loaded, fail_mode = Bridge(name), fail_mode_for(saved)
    if was_cut_short or not bridge.primaries:
        loaded.set_controllers(attached.controllers, fail_mode)
    elif loaded.row["fail_mode"] != fail_mode:
        done.append(f"The fail mode of {name} is {fail_mode} again.")
        vsctl("set-fail-mode", name, fail_mode)

    # The bridge counts as intact unless it was reset again while it was being mended.
    bridge = Bridge(name)
    keys = {rule.key for rule in read_rules(bridge)}
    is_whole = all(rule.key in keys or rule.expires for rule in attached.contents.rules)
    is_set = bridge.row["fail_mode"] == fail_mode and bridge.opened_at == loaded.opened_at
    attached.state = state_of(bridge) if is_whole and is_set and bridge.primaries else ""
    attached.datapath_id = bridge.row["datapath_id"]
    file.write(saved)
    return done


def number_ports(bridge: Bridge, attached: Attachment) -> None:
    """Gives the ports of a re-created bridge their old numbers, which the rules refer to."""
    awaited = dict(attached.awaited_ports)
    for interface in bridge.interfaces:
        number = awaited.pop(interface["name"], None)
        if number and not interface["ofport_request"]:
            vsctl("set", "Interface", interface["_uuid"], f"ofport_request={number}")
    attached.awaited_ports = awaited


def _mend_settings(bridge: Bridge, attached: Attachment) -> list[str]:
    uuid, done = bridge.row["_uuid"], []
    if attached.bridge_uuid not in ("", uuid):
        done.append(f"{bridge.name} has been made anew since it was attached.")
        attached.awaited_ports = attached.awaited_ports | attached.ports
    if "OpenFlow13" not in bridge.versions:
        vsctl("add", "Bridge", uuid, "protocols", "OpenFlow13")
    # Keep an id that the operator set. One derived from the ports' addresses changes by accident.
    is_chosen = "datapath-id" in bridge.row["other_config"]
    if not is_chosen and attached.datapath_id not in ("", bridge.row["datapath_id"]):
        vsctl("set", "Bridge", uuid, f"other_config:datapath-id={attached.datapath_id}")
        done.append(f"{bridge.name} has its datapath id {attached.datapath_id} again.")
    return done


def _write_down_what_is_gone(file: SavedFile, before: Contents, now: Contents) -> list[str]:
    keys = {rule.key for rule in now.rules}
    gone = [str(r) for r in before.rules if not (r.key in keys or r.expires or r.is_default)]
    if not gone:
        return []
    return [
        f"{file.bridge} has other rules than before, and keeps them. "
        f"Those that it lacks are in {file.write_note(gone)}."
    ]
