"""`flowround detach`"""

from flowround.sender_cli.output import JsonFlag
from flowround_tools.cli.attach import BridgeArgument, report


def detach(bridge: BridgeArgument, as_json: JsonFlag = False) -> None:
    """Give a bridge back the rules, meters, groups and settings that `attach` saved."""
    from flowround_tools.bridge import handover

    report(bridge, handover.detach(bridge), f"{bridge} is back as it was.", as_json)
