"""Gives a bridge's ports the priority queues of their fabric, and takes those away again.

Each row that flowround makes in the database is marked, by this module or by the script that
`flowround queues` prints. Such rows stay when their port goes, so unused ones are deleted.
"""

import zlib
from collections.abc import Mapping

from flowround import shaping
from flowround.errors import FlowroundError, InputError
from flowround.shaping import Qdiscs
from flowround_controller.engine.topology.ports import Network, ReportedPort
from flowround_controller.fabric.matching import LONGEST_NAME
from flowround_controller.fabric.model import Fabric, Priority, Switch
from flowround_tools.bridge.openvswitch import Bridge, Port, vsctl

# Keys in a QoS row's `external_ids`: that it is ours, what it was made for, and the row that the
# port had before.
OURS, MADE_FOR, REPLACED = "flowround", "flowround-made-for", "flowround-replaced"


def classes_of(fabric: Fabric) -> Priority:
    if fabric.classes is None:
        raise InputError(
            "the fabric names no priority classes: add "
            f"`priority: {{dscp: {list(shaping.RECOMMENDED_DSCPS)}}}` to its file"
        )
    return fabric.classes


def switch_of(bridge: Bridge, fabric: Fabric) -> Switch:
    """The fabric's entry for this bridge. Raises if the fabric has no queues for it."""
    classes_of(fabric)
    for switch in fabric.openflow_switches:
        if switch.dpid == int(bridge.row["datapath_id"], 16):
            return switch
    raise InputError(
        f"the fabric has no switch with the datapath id of {bridge.name}, "
        f"{bridge.row['datapath_id']}: add it with `flowround init --add-to`"
    )


def make_queues(bridge: Bridge, fabric: Fabric) -> list[str]:
    """Gives each port the queues that the fabric asks for, and returns what went wrong.

    It touches only the ports whose queues are outdated, or missing from the kernel.
    """
    if fabric.mode == "watch":
        remove_queues(bridge)
        return []
    switch, qdiscs, warnings = switch_of(bridge, fabric), shaping.read_qdiscs(), []
    reported = {
        each["ofport"]: ReportedPort(each["name"][:LONGEST_NAME], True, each["mac_in_use"] or "")
        for port in bridge.ports
        for each in port.working
    }
    network = Network(fabric, {switch.name: reported})
    for port in bridge.ports:
        # An internal port, a patch or a tunnel hands its packets on at once, and queues nothing.
        wires = [each for each in port.working if each["type"] in ("", "system")]
        ref = network.at(switch.name, wires[0]["ofport"]) if wires else None
        try:
            if ref is None or ref not in network.ports:
                _remove(bridge, port)
            elif port.qos and OURS not in port.qos["external_ids"]:
                warnings.append(f"{port.name} has QoS settings of its own, and keeps them.")
            elif (capacity := network.ports[ref].capacity).egress_guessed:
                raise shaping.SlowdownError(shaping.GUESSED_RATE)
            else:
                sharing = len(network.members[ref]) if port.shares_load else 1
                names = [wire["name"] for wire in wires]
                _make(port, classes_of(fabric), names, capacity.egress_bps // sharing, qdiscs)
        except FlowroundError as error:
            warnings.append(f"{port.name} has no priority queues: {error}")
            if isinstance(error, shaping.SlowdownError):
                _remove(bridge, port)  # Those that were made for a slower port, if any.
    _delete_unused_rows(bridge)
    return warnings


def remove_queues(bridge: Bridge) -> None:
    for port in bridge.ports:
        _remove(bridge, port)
    _delete_unused_rows(bridge)


def _make(
    port: Port, priority: Priority, wires: list[str], rate_bps: int, qdiscs: Mapping[str, Qdiscs]
) -> None:
    """Makes a port's queues, unless the database has these settings and the kernel has them too."""
    by_tc, classes = priority.kind == "dscp", priority.classes
    recipe = (shaping.tc_commands if by_tc else shaping.openflow_queues)("", rate_bps, classes)
    made_for = f"{zlib.crc32(''.join(recipe).encode()):x}"
    earlier = port.qos["external_ids"] if port.qos else {}
    marks = {OURS: "true", MADE_FOR: made_for, REPLACED: earlier.get(REPLACED, "none")}
    is_current = earlier.get(MADE_FOR) == made_for
    for wire in wires:
        shaping.require_full_speed(wire, rate_bps)
        if port.qos is None:
            shaping.require_default_qdisc(wire, qdiscs[wire])
    if by_tc:
        if not is_current:
            vsctl(*shaping.leave_to_tc(port.row["_uuid"], marks))
        for wire in wires:
            if not (is_current and qdiscs[wire].has_classes(classes)):
                shaping.replace_queues(wire, rate_bps, classes)
    elif not is_current or any(qdiscs[wire].kind != "htb" for wire in wires):
        # Open vSwitch makes a qdisc anew only when the type of the port's QoS changes.
        vsctl("clear", "Port", port.row["_uuid"], "qos")
        vsctl(*shaping.openflow_queues(port.row["_uuid"], rate_bps, classes, marks))


def _remove(bridge: Bridge, port: Port) -> None:
    """Takes flowround's queues off a port, and gives it back the QoS row that they replaced."""
    if not port.qos or OURS not in port.qos["external_ids"]:
        return
    replaced = bridge.rows_by_uuid.get(port.qos["external_ids"].get(REPLACED, ""))
    # Under the type linux-noop, Open vSwitch leaves whatever queues there are.
    for wire in port.interfaces if port.qos["type"] == "linux-noop" else ():
        shaping.remove_queues(wire["name"])
    vsctl("set", "Port", port.row["_uuid"], f"qos={replaced['_uuid'] if replaced else '[]'}")
    for wire in port.interfaces if replaced and replaced["type"] == "linux-noop" else ():
        shaping.remove_queues(wire["name"])


def _delete_unused_rows(bridge: Bridge) -> None:
    """Deletes flowround's QoS rows that no port uses, with their queues."""
    if not any("queues" in row for row in bridge.rows_by_uuid.values()):
        return
    rows = Bridge(bridge.name).rows_by_uuid
    in_use = {row["qos"] for row in rows.values() if row.get("qos")}
    words = []
    for uuid, row in rows.items():
        if "queues" in row and OURS in row["external_ids"] and uuid not in in_use:
            words += ["--", "--if-exists", "destroy", "QoS", uuid]
            for queue in row["queues"].values():
                words += ["--", "--if-exists", "destroy", "Queue", queue]
    if words:
        vsctl(*words)
