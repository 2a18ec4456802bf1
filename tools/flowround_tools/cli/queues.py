"""`flowround queues`"""

from dataclasses import replace

from flowround.errors import InputError
from flowround.sender_cli.help import option
from flowround.shaping import parse_dscps
from flowround.units import parse_option
from flowround_controller.fabric.model import Priority
from flowround_tools.cli.controller_options import FabricArgument


def queues(
    fabric: FabricArgument,
    switch: str | None = option("NAME", "Only this switch's ports.", show_default="every switch"),
    host: str | None = option("NAME", "This host's own interface instead."),
    interface: str = option("NAME", "The interface of --host.", "eth0"),
    priority: str | None = option("DSCP,...", "The classes, instead of the fabric's."),
) -> None:
    """Print the tc or ovs-vsctl commands that give a fabric's ports their priority queues."""
    from flowround_controller.fabric.load import load_fabric
    from flowround_lab.queue_scripts import host_script, switch_script

    if switch is not None and host is not None:
        raise InputError("a script is for one machine: give --switch or --host, not both")
    found = load_fabric(fabric)
    if priority is not None:
        dscps = parse_option("--priority", priority, parse_dscps)
        found = replace(found, priority=Priority("dscp", dscps))
    lines = switch_script(found, switch) if host is None else host_script(found, host, interface)
    print("\n".join(lines))
