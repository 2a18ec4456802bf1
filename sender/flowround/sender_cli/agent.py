"""`flowround agent`"""

import sys
from pathlib import Path

from flowround.addresses import parse_subnet
from flowround.errors import FlowroundError, InputError
from flowround.sender_cli import options
from flowround.sender_cli.help import flag, option
from flowround.shaping import parse_dscps, without_network_control
from flowround.units import parse_option, parse_rate, parse_size
from flowround.wire import find_token


def agent(
    controller: str | None = options.CONTROLLER,
    token_file: Path | None = options.TOKEN_FILE,
    cgroup: Path | None = option(
        "PATH", "Only this cgroup's programs.", show_default="the whole host"
    ),
    subnet: list[str] | None = option(
        "CIDR",
        "The peers that are on the fabric. Repeat it for more.",
        show_default="what the controller says",
    ),
    queues: bool = flag("--queues", "Give this host's interface priority queues meanwhile."),
    rate: str | None = option("RATE", "The speed of this host's port.", show_default="its card's"),
    memory: str | None = option(
        "SIZE",
        "The most that the agent may add to all send buffers.",
        show_default="1/32 of the host's",
    ),
    priority: str | None = option(
        "DSCP,...", "Use no controller, and mark by size in these classes, most urgent first."
    ),
) -> None:
    """Get this host's TCP flows scheduled, with no change to any program. It needs root."""
    if sys.platform != "linux":
        raise FlowroundError("the agent needs Linux, for eBPF")
    from flowround import event_loop, wire
    from flowround.agent import cgroups, host
    from flowround.agent.service import Settings, serve

    if priority is not None and (controller or not subnet):
        raise InputError("--priority takes the controller's place: give --subnet, not --controller")
    if priority is not None and queues and rate is None:
        raise InputError("with no controller, --queues needs the port's --rate")
    memory_bytes = host.default_memory_bytes()
    if memory is not None:
        memory_bytes = min(parse_option("--memory", memory, parse_size), wire.MAX_FLOW_BYTES)
    dscps = () if priority is None else parse_option("--priority", priority, parse_dscps)
    options.read_controllers(controller)
    settings = Settings(
        controller=controller,
        token=find_token(token_file) if priority is None else None,
        subnets=[parse_option("--subnet", text, parse_subnet) for text in subnet or ()],
        dscps=without_network_control(dscps),
        memory_bytes=memory_bytes,
        makes_queues=queues,
        rate_bps=None if rate is None else parse_option("--rate", rate, parse_rate),
        cgroup=(cgroups.whole_host() if cgroup is None else cgroups.at(cgroup)).folder,
    )
    options.show_warnings()
    event_loop.run(serve(settings, lambda sentence: print(sentence, file=sys.stderr, flush=True)))
