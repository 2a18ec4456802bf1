"""Shell scripts that give real ports the queues that the lab's ports have."""

import json
import re
import shlex
from collections.abc import Iterator

from flowround import shaping
from flowround_controller.fabric.matching import is_mac, port_addresses
from flowround_controller.fabric.model import LOCAL_PORT, Capacity, Fabric, Priority, Switch
from flowround_scheduler.errors import InputError
from flowround_scheduler.textfile import quoted, suggestion
from flowround_tools.bridge.queues import OURS, REPLACED, classes_of

PORT = '"$port"'
# A fabric file knows a switch by its datapath id, and may know a port only by its number.
LOOK_UPS = """\
ports_of() {
    bridge=$(ovs-vsctl --bare --columns=name find Bridge "datapath_id=\\"$1\\"")
    [ "$bridge" ] || { echo "no bridge here has the datapath id $1: see --switch" >&2; return 1; }
    ovs-vsctl list-ifaces "$bridge"
}
port_numbered() {
    for name in $ports; do
        if [ "$(ovs-vsctl get Interface "$name" ofport)" = "$1" ]; then echo "$name"; return; fi
    done
    echo "the switch has no port $1" >&2
    return 1
}"""
# The rows that the script makes are marked, so that it and `flowround detach` can clear them up.
MARKS = {OURS: "true", REPLACED: '"$replaced"'}
HOUSEKEEPING = f"""\
replaced_qos() {{
    qos=$(ovs-vsctl get Port "$1" qos)
    if [ "$qos" = "[]" ]; then echo none; return; fi
    first=$(ovs-vsctl --if-exists get QoS "$qos" external-ids:{REPLACED} | tr -d '"')
    echo "${{first:-$qos}}"
}}
remove_unused_rows() {{
    for qos in $(ovs-vsctl --bare --columns=_uuid find QoS external-ids:{OURS}=true); do
        [ -z "$(ovs-vsctl --bare --columns=name find Port qos="$qos")" ] || continue
        queues=$(ovs-vsctl --bare --columns=queues list QoS "$qos" | sed 's/[0-9]*=//g')
        ovs-vsctl destroy QoS "$qos"
        for queue in $queues; do ovs-vsctl destroy Queue "$queue"; done
    done
}}
trap remove_unused_rows EXIT
has_a_wire() {{
    case $(ovs-vsctl get Interface "$1" type) in '""' | system) ;; *) return 1 ;; esac
    [ -e "/sys/class/net/$1" ] && [ "$(ovs-vsctl --if-exists get Port "$1" name)" ]
}}"""


def switch_script(fabric: Fabric, name: str | None = None) -> list[str]:
    """For the machine that runs the named switch, or all of them. It may be run again."""
    priority = classes_of(fabric)
    switches = [switch for switch in fabric.openflow_switches if name in (None, switch.name)]
    if name is not None and not switches:
        names = [switch.name for switch in fabric.openflow_switches]
        raise InputError(f"the fabric has no switch {quoted(name)}: {suggestion(name, names)}")
    lines = [*opening(priority, "where Open vSwitch runs"), "", LOOK_UPS, HOUSEKEEPING]
    for switch in switches:
        lines += ["", f"# Switch {json.dumps(switch.name)}", *switch_lines(switch, priority)]
    return [*lines, "", 'exit "$status"']


def host_script(fabric: Fabric, name: str, interface: str) -> list[str]:
    """For a host, so that its small flows do not wait behind its own large ones."""
    priority = classes_of(fabric)
    if priority.kind != "dscp":
        raise InputError(
            "OpenFlow queues exist only on a switch: for hosts too, use `priority: {dscp: [...]}`"
        )
    ports = {port.label: port for port in fabric.host_ports}
    if name not in ports:
        raise InputError(f"the fabric has no host {quoted(name)}: {suggestion(name, list(ports))}")
    if ports[name].capacity.ingress_guessed:
        raise InputError(f"{quoted(name)} gets no queues: {shaping.GUESSED_RATE}")
    wire_bps = ports[name].capacity.ingress_bps
    queues = unless_multiqueue(wire_bps, tc_lines(wire_bps, priority))
    lines = opening(priority, f"on the host {json.dumps(name)}")
    return [*lines, "", f"port={shlex.quote(interface)}", *queues, 'exit "$status"']


def opening(priority: Priority, where: str) -> list[str]:
    kind = "DSCP" if priority.kind == "dscp" else "OpenFlow queue"
    unmarked = "Unmarked traffic (DSCP 0)" if priority.kind == "dscp" else "The first queue"
    return [
        "#!/bin/sh",
        f"# Priority by {kind}, most urgent first: {', '.join(map(str, priority.classes))}.",
        f"# {unmarked} goes first up to {shaping.UNMARKED_SHARE:.0%} of a port, and then last.",
        f"# Each other class is guaranteed {shaping.CLASS_SHARE:.0%}.",
        f"# Run this as root {where}. It replaces the queues that are there.",
        "set -eu",
        "status=0",
    ]


def switch_lines(switch: Switch, priority: Priority) -> Iterator[str]:
    """The ports that the file lists come last, so that their settings win."""
    patterns = {shell_pattern(each.pattern): each.capacity for each in switch.patterns}
    if not switch.ports and switch.default_capacity is not None:
        patterns = {"*": switch.default_capacity}
    if patterns or any(isinstance(p.ref.port, int) or is_mac(p.ref.port) for p in switch.ports):
        yield f"ports=$(ports_of {switch.dpid:016x})"
    if patterns:
        yield "# Ports that are made later need this script again, or `flowround attach --queues`."
        yield from for_each_port(PORT, patterns, priority)
    for port in switch.ports:
        key = port.ref.port
        yield ""
        if key == LOCAL_PORT:
            yield "# LOCAL gets no queues: the switch hands its packets straight to this machine."
        elif port.members:
            note = f"the bond {key} gets its queues only from `flowround attach --queues`"
            yield f"echo {shlex.quote(note)} >&2"
        elif isinstance(key, str) and is_mac(key):
            cases = {" | ".join(port_addresses(key)): port.capacity}
            yield from for_each_port('$(cat "/sys/class/net/$port/address")', cases, priority)
        else:
            is_number = isinstance(key, int)
            yield f"port=$(port_numbered {key})" if is_number else f"port={shlex.quote(str(key))}"
            yield from port_lines(port.capacity, priority)


def for_each_port(word: str, cases: dict[str, Capacity], priority: Priority) -> Iterator[str]:
    """Gives each port the rate of the first shell pattern that `word` fits."""
    yield "for port in $ports; do"
    yield f"    has_a_wire {PORT} || continue"
    yield f"    case {word} in"
    for pattern, capacity in cases.items():
        yield f"    {pattern})"
        yield from (f"        {line}" for line in (*port_lines(capacity, priority), ";;"))
    yield from ("    esac", "done")


def shell_pattern(pattern: str) -> str:
    """The pattern for the shell's `case`, with everything quoted except its wildcards."""
    parts = re.split(r"(\*|\?|\[!?[\w-]+\])", pattern)
    return "".join(part if n % 2 or not part else shlex.quote(part) for n, part in enumerate(parts))


def port_lines(capacity: Capacity, priority: Priority) -> list[str]:
    wire_bps = capacity.egress_bps
    try:
        if capacity.egress_guessed:
            raise shaping.SlowdownError(shaping.GUESSED_RATE)
        if priority.kind == "dscp":
            arguments, lines = shaping.leave_to_tc(PORT, MARKS), tc_lines(wire_bps, priority)
        else:
            arguments, lines = shaping.openflow_queues(PORT, wire_bps, priority.classes, MARKS), []
    except shaping.SlowdownError as error:
        return [refusal_line(f"has no priority queues: {error}")]
    vsctl = f"ovs-vsctl {' '.join(arguments)} >/dev/null".replace(" -- ", " \\\n    -- ")
    return unless_multiqueue(wire_bps, [f"replaced=$(replaced_qos {PORT})", vsctl, *lines])


def unless_multiqueue(wire_bps: int, lines: list[str]) -> list[str]:
    if wire_bps <= shaping.MOST_MULTIQUEUE_BPS:
        return lines
    condition = f"if [ -e {shaping.second_transmit_queue(PORT)} ]; then"
    return [condition, refusal_line(shaping.multiqueue_refusal(wire_bps)), "else", *lines, "fi"]


def refusal_line(reason: str) -> str:
    """The script goes on with the other ports, and fails at its end."""
    return f"echo {PORT} {shlex.quote(reason)} >&2; status=1"


def tc_lines(wire_bps: int, priority: Priority) -> list[str]:
    commands = shaping.tc_commands(PORT, wire_bps, priority.classes)
    return [f"tc qdisc delete dev {PORT} root 2>/dev/null || true", *(f"tc {c}" for c in commands)]
