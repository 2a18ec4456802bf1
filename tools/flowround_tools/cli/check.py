"""`flowround check`: validates a fabric file, and shows what it means."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from flowround.printable import counted
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.sender_cli.table import Table, print_table
from flowround.services import Service
from flowround.units import format_duration, format_rate
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Capacity, Fabric, Switch
from flowround_tools.cli.controller_options import FabricArgument
from flowround_tools.cli.study_options import check_destinations

# Past this many ports, a row for each would hide what the fabric is like.
LISTED_PORTS = 64
PORT_COLUMNS = ("Switch", "Port", "Leads to", "Addresses", "Ingress", "Egress")
# The most kinds of switch, or of port on one switch, that a summary lists.
LISTED_KINDS = 20


def check(
    fabric: FabricArgument,
    draw: Path | None = option("FILE", "Draw the fabric as PNG, SVG or PDF."),
    as_json: JsonFlag = False,
    every_port: bool = flag("--ports", "List every port, even of a large fabric."),
) -> None:
    """Validate a fabric file, show what it means, and find its bottleneck."""
    from flowround_controller.fabric.as_json import describe
    from flowround_controller.fabric.graph import find_blocking

    check_destinations(fabric, picture=draw)
    loaded = load_fabric(fabric)
    blocking = find_blocking(loaded)
    for sentence in _warnings(loaded):
        warn(sentence)
    if draw:
        from flowround_tools.reports import fabric_drawing, plotting

        plotting.save_figure(fabric_drawing.fabric_figure(loaded, blocking), draw)
    if as_json:
        print_json(describe(loaded, blocking))
        return
    if len(loaded.ports) <= LISTED_PORTS:
        print_table(_port_table(loaded))
    elif every_port:
        print(*_port_lines(loaded), sep="\n")
    else:
        print(*_summary(loaded), sep="\n")
    print(*_settings(loaded), blocking, sep="\n")


def _warnings(fabric: Fabric) -> Iterator[str]:
    """Warnings about settings that are valid, but will not work as intended."""
    files = [fabric.token_file]
    for tls in (fabric.openflow.tls, fabric.api.tls):
        files += [tls.cert, tls.key, tls.client_ca] if tls else []
    for path in dict.fromkeys(files):
        if path and not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
            yield f"{path} was not found here, and `flowround run` will need it"
    slow = [
        port.ref
        for port in fabric.ports
        if port.line_rate_bps
        and port.line_rate_bps < max(port.capacity.ingress_bps, port.capacity.egress_bps)
    ]
    if slow:
        others = f" (and of {len(slow) - 1:,} more)" if slow[1:] else ""
        yield f"the line_rate of {slow[0]}{others} is below its capacity, so the lab cannot fill it"


def _port_table(fabric: Fabric) -> Table:
    rows = []
    for switch in fabric.switches:
        kind = f"dpid {switch.dpid:#x}" if switch.openflow else "no OpenFlow"
        for place, cells in enumerate(_port_rows(switch, "\n")):
            rows.append(("" if place else f"{switch.name} ({kind})", *cells))
    return Table("", PORT_COLUMNS, rows, text_columns=range(4))


def _port_lines(fabric: Fabric) -> Iterator[str]:
    """The same as plain lines, since drawing a table takes seconds for each thousand rows."""
    rows: list[tuple[str, ...]] = [PORT_COLUMNS]
    rows += [(switch.name, *row) for switch in fabric.switches for row in _port_rows(switch, " ")]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _port_rows(switch: Switch, between_addresses: str) -> Iterator[tuple[str, ...]]:
    for port in switch.ports:
        members = ", ".join(replace(port.ref, port=member).key for member in port.members)
        addresses = () if port.peer else filter(None, (*port.ips, port.mac))
        routed = (f"gateway to {subnet}" for subnet in port.beyond)
        yield (
            port.ref.key + (f" (bond of {members})" if members else ""),
            str(port.peer or port.host or "a host"),
            between_addresses.join(map(str, (*addresses, *routed))),
            *_rates(port.capacity),
        )
    for each in switch.patterns:
        yield each.pattern, "a host each", "", *_rates(each.capacity)
    if switch.default_capacity:
        yield "any other" if switch.ports else "any", "a host", "", *_rates(switch.default_capacity)


def _rates(capacity: Capacity) -> tuple[str, str]:
    return (
        "about " * capacity.ingress_guessed + format_rate(capacity.ingress_bps),
        "about " * capacity.egress_guessed + format_rate(capacity.egress_bps),
    )


def _summary(fabric: Fabric) -> Iterator[str]:
    """Totals, and a line for each set of switches whose ports are alike."""
    hosts = len(fabric.host_ports)
    yield (
        f"{counted(len(fabric.switches), 'switch', 'switches')}, with "
        f"{counted(hosts, 'host port')} and {counted((len(fabric.ports) - hosts) // 2, 'link')}. "
        "--ports lists every port."
    )
    alike: dict[str, list[str]] = {}
    for switch in fabric.switches:
        alike.setdefault(_describe_ports(switch), []).append(switch.name)
    for ports, names in list(alike.items())[:LISTED_KINDS]:
        several = f"{len(names):,} switches ({names[0]} ... {names[-1]}), each"
        yield f"  {several if names[2:] else ' and '.join(names)}: {ports}"
    if unlisted := sum(map(len, list(alike.values())[LISTED_KINDS:])):
        yield f"  and {counted(unlisted, 'other switch', 'other switches')}"


def _describe_ports(switch: Switch) -> str:
    def speed(capacity: Capacity) -> str:
        ingress, egress = _rates(capacity)
        return ingress if ingress == egress else f"{ingress} in and {egress} out"

    kinds = Counter((port.peer is not None, speed(port.capacity)) for port in switch.ports)
    parts = [
        f"{counted(count, 'link' if is_link else 'host port')} at {rate}"
        for (is_link, rate), count in sorted(kinds.items())[:LISTED_KINDS]
    ]
    if len(kinds) > LISTED_KINDS:
        parts.append("ports at other rates")
    parts += [f"{each.pattern} at {speed(each.capacity)}" for each in switch.patterns]
    if switch.default_capacity:
        parts.append(f"any unlisted port at {speed(switch.default_capacity)}")
    return ", ".join(parts) or "no ports"


def _settings(fabric: Fabric) -> Iterator[str]:
    yield (
        f"Rounds last {format_duration(fabric.round_s)}, with the policy {fabric.policy} "
        f"and the objective {fabric.objective}."
    )
    if fabric.mode == "watch":
        yield "The mode is watch, so none of this is enforced: flows are only measured."
    if fabric.mode == "trial":
        yield f"The mode is trial, in periods of {format_duration(fabric.trial.period_s)}."
    listeners = fabric.openflow, fabric.api
    openflow, api = (f"{one.address}{' with TLS' if one.tls else ''}" for one in listeners)
    yield f"Switches connect to {openflow}. The API is at {api}."
    yield _pipeline(fabric)
    if priority := fabric.classes:
        kind = "DSCP values" if priority.kind == "dscp" else "queues"
        classes = ", ".join(map(str, priority.classes))
        yield f"Priority comes from the {kind} {classes}, most urgent first."
    if observe := fabric.observe:
        ports = ", ".join(map(str, observe.ports)) or "any"
        subnets = ", ".join(map(str, observe.subnets)) or "any"
        yield f"Observes {' and '.join(observe.protocols)} (ports: {ports}; subnets: {subnets})."
    if fabric.takes_hosts:
        yield "Each agent adds its host, unless that is listed."
    yield from map(_service, fabric.services)
    if election := fabric.election:
        servers = ", ".join(election.etcd)
        yield f"The controllers of {election.name} elect the active one through etcd at {servers}."


def _service(service: Service) -> str:
    ranges = ("-".join(map(str, dict.fromkeys(ends))) for ends in service.ports)
    chosen = [*(f"port {each}" for each in ranges), *service.units, *service.cgroups]
    treated = service.treatment() or "only named"
    return f"The service {service.name} ({', '.join(chosen)}): {treated}."


def _pipeline(fabric: Fabric) -> str:
    forwarding = fabric.forwarding
    kind = forwarding.kind if forwarding else "own" if fabric.is_openflow_mesh else "normal"
    mover = {
        "own": "flowround's own rules",
        "normal": "the switch's NORMAL action",
        "table": f"another application, from table {forwarding and forwarding.table}",
    }[kind]
    pipeline = (
        f"The pipeline is {fabric.pipeline}"
        if fabric.pipeline
        else "Each switch gets the best pipeline that it can hold"
    )
    return f"{pipeline}, from table {fabric.first_table}. Packets are forwarded by {mover}."
