"""Recognises who else manages a bridge: a system that owns its tables, or one that resets it."""

import re
from contextlib import suppress
from pathlib import Path

from flowround.errors import FlowroundError
from flowround_tools.bridge.openvswitch import Bridge

INTERFACES = Path("/etc/network/interfaces")


def manager_of(bridge: Bridge) -> str | None:
    """The name of the system that programs this bridge, if one does.

    Each of these rewrites the whole bridge at will, and keeps its firewall in the rules.
    """
    host, marks = bridge.switch["external_ids"], bridge.row["external_ids"]
    # ovn-controller reaches the bridge through its management socket, so it is no controller.
    runs_ovn = any(key.startswith(("ovn-remote", "ovn-bridge", "ovn-encap")) for key in host)
    is_made_like_ovns = (
        bridge.name == "br-int" and bridge.row["other_config"].get("disable-in-band") == "true"
    )
    if (
        (runs_ovn and bridge.name == host.get("ovn-bridge", "br-int"))
        or any(key.startswith(("ovn-nb-cfg", "ovn-startup-ts", "ct-zone-")) for key in marks)
        or any("ovn-installed" in each["external_ids"] for each in bridge.interfaces)
        or (is_made_like_ovns and bridge.row["fail_mode"] == "secure")
    ):
        return "OVN"
    if any("antrea-type" in port.row["external_ids"] for port in bridge.ports):
        return "Antrea"
    if any("net_uuid" in port.row["other_config"] for port in bridge.ports):
        return "OpenStack Neutron"
    return None


def require_unmanaged(bridge: Bridge) -> None:
    if manager := manager_of(bridge):
        raise FlowroundError(
            f"{bridge.name} belongs to {manager}, whose rules flowround would break, so it was "
            "left as it is: use the bridge that has this machine's network card instead"
        )


def ifupdown_warnings(name: str) -> list[str]:
    """Warns of a bridge that `ifreload` or `ifup` would open to the traffic that its rules drop.

    They clear its controller and its fail mode in one step, so Open vSwitch flushes the rules and
    forwards everything. No keeper can act sooner than that. Only their own settings can prevent it.
    """
    stanzas = {}
    for file in (INTERFACES, *sorted(INTERFACES.with_suffix(".d").glob("*"))):
        with suppress(OSError):
            text = re.sub(r"(?m)^\s*#.*", "", file.read_text(errors="replace"))
            parts = re.split(r"(?m)^\s*iface\s+", text)[1:]
            stanzas[file] = " ".join(part for part in parts if part.split()[:1] == [name])
    # A `fail_mode` in `ovs_options` does not count, since `ifreload` clears it afterwards.
    if re.search(r"ovs[-_]extra\s.*fail[-_]mode.*secure", "\n".join(stanzas.values())):
        return []
    return [
        f"after `ifreload` or `ifup`, {name} forwards everything until your rules are back. To "
        f"prevent that, add `ovs_extra set-fail-mode {name} secure` to it in {file}."
        for file, stanza in stanzas.items()
        if "OVSBridge" in stanza
    ][:1]
