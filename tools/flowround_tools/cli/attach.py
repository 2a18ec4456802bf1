"""`flowround attach`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.errors import InputError
from flowround.printable import printable
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.options import parse_time
from flowround.sender_cli.output import JsonFlag, print_json, warn

if TYPE_CHECKING:
    from flowround_tools.bridge.handover import Outcome

BridgeArgument = Annotated[
    str, typer.Argument(metavar="BRIDGE", help="An Open vSwitch bridge on this machine.")
]


def attach(
    bridge: BridgeArgument,
    openflow: list[str] | None = option(
        "[ssl:]HOST:PORT",
        "Where the controller listens for switches. For a standby, give several, "
        "separated by commas.",
        show_default="127.0.0.1:6653",
    ),
    wait: str = option("TIME", "How long the controller may take.", "6s"),
    in_band: bool = flag("--in-band", "The way to the controller crosses this bridge."),
    keep_controllers: bool = flag("--keep-controllers", "Keep the bridge's other controllers."),
    replace_controllers: bool = flag("--replace-controllers", "Take their place until `detach`."),
    as_json: JsonFlag = False,
    watch_only: bool = flag(
        "--watch-only", "For `mode: watch`: the bridge must never depend on flowround."
    ),
    no_keeper: bool = flag("--no-keeper", "Do not have the bridge mended after a reset."),
    queues: Path | None = option(
        "FABRIC", "Give the ports this file's priority queues, new ports too."
    ),
) -> None:
    """Save a bridge's rules and settings, and hand it to the controller.

    If the controller does not take the bridge in time, everything is put back. Afterwards a
    keeper in the background mends the bridge whenever something resets it.
    """
    from flowround_controller.fabric.load import find_fabric
    from flowround_tools.bridge import handover, keeper

    if str(queues) == "-":
        raise InputError("--queues needs a file that stays, since the keeper reads it again")
    if keep_controllers and replace_controllers:
        raise InputError("give --keep-controllers or --replace-controllers, not both")
    wait_s = parse_time("--wait", wait, least_s=0.1)
    written = ",".join(openflow or ["127.0.0.1"]).split(",")
    targets = [handover.Target.parse(text) for text in written]
    outcome = handover.attach(
        bridge,
        targets,
        wait_s=wait_s,
        in_band=in_band,
        keep_controllers=keep_controllers,
        replace_controllers=replace_controllers,
        watch_only=watch_only,
        is_kept=not no_keeper,
        queues=queues and find_fabric(queues),
    )
    if not no_keeper:
        keeper.start_in_background()
    summary = (
        f"{bridge} is attached to {', '.join(map(str, targets))}. "
        f"`flowround detach {bridge}` puts back what is saved in {outcome.saved_in}."
    )
    report(bridge, outcome, summary, as_json)


def report(bridge: str, outcome: "Outcome", summary: str, as_json: bool) -> None:
    if as_json:
        print_json({"bridge": bridge, **outcome._asdict(), "saved_in": str(outcome.saved_in)})
    else:
        for sentence in (summary, *outcome.changes):
            print(printable(sentence))
    for sentence in outcome.warnings:
        warn(printable(sentence))
