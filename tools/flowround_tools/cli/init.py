"""`flowround init`"""

import socket
from pathlib import Path

from flowround.printable import printable
from flowround.sender_cli.help import option
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.units import parse_option, parse_rate
from flowround_tools.cli.attach import BridgeArgument


def init(
    bridge: BridgeArgument,
    capacity: str | None = option("RATE", "The capacity of ports that have no link speed."),
    as_json: JsonFlag = False,
    uplink: list[str] | None = option(
        "PORT=SWITCH:PORT",
        "A port that leads to a switch without OpenFlow: eth0=tor:1. May be repeated.",
    ),
    add_to: Path | None = option(
        "FILE",
        "Add the bridge to this fabric file. With -, "
        "read the file from standard input and print the result.",
    ),
    name: str | None = option(
        "--name NAME",
        "The bridge's name in the fabric. With --uplink or --add-to, "
        "the default is this machine's.",
    ),
) -> None:
    """Describe a bridge in a fabric file, and warn of what would change or not work."""
    from flowround_scheduler.textfile import replacing
    from flowround_tools.bridge.describing import describe, parse_uplink
    from flowround_tools.bridge.joining import joined

    capacity_bps = None if capacity is None else parse_option("--capacity", capacity, parse_rate)
    uplinks = dict(parse_option("--uplink", text, parse_uplink) for text in uplink or ())
    if name is None and (uplinks or add_to):
        name = socket.gethostname().partition(".")[0]
    described = describe(bridge, capacity_bps, uplinks, name)
    fabric, warnings = joined(add_to, described) if add_to else (described.fabric, [])
    warnings = described.warnings + warnings
    in_place = add_to if str(add_to) != "-" else None
    if in_place:
        with replacing(in_place) as file:
            file.write(fabric)
    if as_json:
        print_json({"bridge": bridge, "fabric": fabric, "warnings": warnings})
    elif in_place:
        print(printable(f"{bridge} is in {in_place} as the switch {described.name}."))
    else:
        print(fabric, end="")
    for sentence in warnings:
        warn(printable(sentence))
