"""Puts an attached bridge right after someone else has reset it.

Open vSwitch empties a bridge when it restarts, and whenever the bridge gets its first controller or
loses its last. Its own reload does not help: the rules that it restores are flushed again when the
controller is let back in. netplan and ifupdown2 also reset the bridge's settings, or make it anew.
So what the bridge should hold is kept in a file, and is compared with what it does hold.
"""

import re
from dataclasses import replace

from flowround_tools.bridge.contents import (
    Contents,
    change,
    is_flowrounds_meter,
    read_contents,
    read_rules,
    set_fallback,
)
from flowround_tools.bridge.openvswitch import (
    Bridge,
    Row,
    apply_controller_settings,
    is_primary,
    vsctl,
)
from flowround_tools.bridge.saved import Attachment, Saved, SavedFile, set_controllers, settings_of
from flowround_tools.bridge.sharing import fit_around, without_jumps

# A controller that never answers. Under it the bridge is emptied and filled again, so that the
# operator's rules and meters are all in before flowround reads the bridge or forwards a packet.
STAND_IN: Row = {"target": "unix:flowround-stand-in", "connection_mode": "out-of-band"}
_PORT_NUMBER = re.compile(r"(?:port[=:]|output:|enqueue:|resubmit[:(])(\d+)")


def state_of(bridge: Bridge) -> str:
    """A fingerprint of a bridge's settings, by which a reset is noticed.

    It changes with everything that may have emptied the bridge, or cut it off from us.
    """
    controllers = [row["_uuid"] for row in bridge.controllers if is_primary(row)]
    settings = (bridge.row[column] for column in ("_uuid", "datapath_id", "fail_mode", "protocols"))
    return " ".join(map(str, (bridge.opened_at, *settings, *controllers)))


def fail_mode_for(saved: Saved, attached: Attachment) -> str:
    """The fail mode that an attached bridge should have.

    `standalone` forwards with nobody's help, but gets there by flushing every rule. So it suits
    only a watched bridge with no rules to lose.
    """
    original = saved.original
    stood_alone = original.fail_mode != "secure" and not any(map(is_primary, original.controllers))
    has_no_rules = all(rule.is_default for rule in attached.contents.rules)
    may_flush = attached.watch_only and stood_alone and has_no_rules and not saved.tables.start
    return "standalone" if may_flush else "secure"


def operators_part(contents: Contents) -> Contents:
    """The rules, meters and groups that are not flowround's own."""
    rules = contents.without_flowrounds().rules
    used = {meter for rule in rules for meter in re.findall(r"meter:(\d+)", rule.actions)}
    meters = {
        k: text for k, text in contents.meters.items() if k in used or not is_flowrounds_meter(k)
    }
    return Contents(rules, meters, contents.groups)


def noted(attached: Attachment, bridge: Bridge, contents: Contents) -> Attachment:
    """The attachment, with the operator's rules and the ports that they name as they are now."""
    own = operators_part(contents)
    texts = [*map(str, own.rules), *own.groups.values()]
    named = {int(number) for text in texts for number in _PORT_NUMBER.findall(text)}
    named -= set(attached.awaited_ports.values())
    ports = {
        each["name"]: each["ofport"] for each in bridge.interfaces if (each["ofport"] or 0) in named
    }
    return replace(attached, contents=own, ports=ports, bridge_uuid=bridge.row["_uuid"])


def mend(file: SavedFile, saved: Saved, attached: Attachment) -> tuple[Attachment, list[str]]:
    """Gives a bridge back the settings, the operator's rules and the controllers that it lost.

    It needs no controller. Returns the attachment as it is now, and what had to be done.
    """
    name = file.bridge
    # This returns only when Open vSwitch has caught up with its database, and has done any flush.
    apply_controller_settings()
    bridge, done = Bridge.read(name), []
    if attached.bridge_uuid not in ("", bridge.row["_uuid"]):
        done.append(f"{name} has been made anew since it was attached.")
        attached = replace(attached, awaited_ports=attached.awaited_ports | attached.ports)
    done += _mend_settings(bridge, attached)
    attached = number_ports(Bridge.read(name), attached)
    bridge = Bridge.read(name)
    found = read_contents(bridge)
    held = own = operators_part(found)
    was_cut_short = any(row["target"] == STAND_IN["target"] for row in bridge.controllers)
    is_lost = was_cut_short or all(rule.is_default for rule in own.rules if rule.table == 0)
    if is_lost and attached.contents.rules:
        own = attached.contents
    wanted = fit_around(without_jumps(own, saved.tables), saved.tables).contents
    if (
        is_lost
        and not set(wanted.rules) <= set(held.rules)
        and not all(r.is_default for r in own.rules)
    ):
        done.append(f"{name} had lost your rules, so they are loaded again.")
    elif not is_lost:
        done += _write_down_what_is_gone(file, attached.contents, wanted)
    attached = noted(attached, bridge, wanted)
    file.write(replace(saved, attached=attached))
    if not any(map(is_primary, bridge.controllers)):
        done.append(f"{name} had lost its controller, so it is attached again.")
        set_controllers(bridge, [*map(settings_of, bridge.controllers), STAND_IN], "secure")
        held, was_cut_short = Contents(), True
    change(Bridge.read(name), found.shared_with(wanted) if is_lost and held.rules else held, wanted)
    set_fallback(Bridge.read(name), saved.tables.start if attached.has_fallback else None)
    bridge, fail_mode = Bridge.read(name), fail_mode_for(saved, attached)
    if was_cut_short:
        set_controllers(bridge, attached.controllers, fail_mode)
    elif bridge.row["fail_mode"] != fail_mode:
        done.append(f"The fail mode of {name} is {fail_mode} again.")
        vsctl("set-fail-mode", name, fail_mode)
    return _closed(file, saved, attached, bridge), done


def number_ports(bridge: Bridge, attached: Attachment) -> Attachment:
    """Gives the ports of a bridge that was made anew the numbers by which the rules know them."""
    awaited = dict(attached.awaited_ports)
    for interface in bridge.interfaces:
        number = awaited.pop(interface["name"], None)
        if number and not interface["ofport_request"]:
            vsctl("set", "Interface", interface["_uuid"], f"ofport_request={number}")
    return replace(attached, awaited_ports=awaited)


def _mend_settings(bridge: Bridge, attached: Attachment) -> list[str]:
    uuid = bridge.row["_uuid"]
    if "OpenFlow13" not in bridge.versions:
        vsctl("add", "Bridge", uuid, "protocols", "OpenFlow13")
    # An id that someone has set is meant. One that follows the ports' addresses has just drifted.
    is_chosen = "datapath-id" in bridge.row["other_config"]
    if is_chosen or attached.datapath_id in ("", bridge.row["datapath_id"]):
        return []
    vsctl("set", "Bridge", uuid, f"other_config:datapath-id={attached.datapath_id}")
    return [f"{bridge.name} has its datapath id {attached.datapath_id} again."]


def _write_down_what_is_gone(file: SavedFile, before: Contents, now: Contents) -> list[str]:
    keys = {rule.key for rule in now.rules}
    gone = [str(r) for r in before.rules if not (r.key in keys or r.expires or r.is_default)]
    if not gone:
        return []
    return [
        f"{file.bridge} has other rules than before, and keeps them. "
        f"Those that it lacks are in {file.write_note(gone)}."
    ]


def _closed(file: SavedFile, saved: Saved, attached: Attachment, loaded: Bridge) -> Attachment:
    """Records the bridge as sound, unless it was reset again while it was being mended."""
    bridge = Bridge.read(file.bridge)
    keys = {rule.key for rule in read_rules(bridge)}
    is_whole = all(rule.key in keys or rule.expires for rule in attached.contents.rules)
    is_set = (
        bridge.row["fail_mode"] == fail_mode_for(saved, attached)
        and bridge.opened_at == loaded.opened_at
    )
    is_sound = is_whole and is_set and any(map(is_primary, bridge.controllers))
    attached = replace(
        attached, state=state_of(bridge) if is_sound else "", datapath_id=bridge.row["datapath_id"]
    )
    file.write(replace(saved, attached=attached))
    return attached
