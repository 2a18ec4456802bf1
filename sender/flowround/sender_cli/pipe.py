"""`flowround pipe`: paces a stream that another program, such as ssh, carries."""

from functools import partial
from pathlib import Path

from flowround.errors import FlowroundError, InputError
from flowround.sender_cli import options
from flowround.sender_cli.help import option
from flowround.sender_cli.output import warn
from flowround.units import format_size, parse_option, parse_size
from flowround.wire import MAX_FLOW_BYTES, find_token

STDIN, STDOUT = 0, 1


def pipe(
    to: str = option("HOST[:PORT]", "Where the next program carries the bytes.", ...),
    size: str | None = option(
        "N", "How much will come, such as 1.5GB. Not needed if input is a file."
    ),
    source: str | None = option(
        "--from HOST", "Where they enter the fabric. Default: this machine's address toward --to."
    ),
    controller: str | None = options.CONTROLLER,
    token_file: Path | None = options.TOKEN_FILE,
    deadline: str | None = options.DEADLINE,
    group: str | None = options.GROUP,
    weight: float | None = options.WEIGHT,
) -> None:
    """Copy standard input to standard output at the granted pace, for another program to carry."""
    from flowround.client import Client
    from flowround.transfer.pipe import Pipe, find_route, size_of_file

    address = options.read_address("--to", to, 0)
    if source is not None:
        source = options.read_address("--from", source, 0).host
    size_bytes = size_of_file(STDIN) if size is None else parse_option("--size", size, parse_size)
    if size_bytes is None:
        raise InputError("the input is a stream: say how much will come with --size, such as 20MB")
    if size_bytes > MAX_FLOW_BYTES:
        raise InputError(f"--size is past the limit of a flow, {format_size(MAX_FLOW_BYTES)}")
    deadline_s = options.parse_deadline(deadline)
    options.read_controllers(controller)
    client = Client(controller, token=find_token(token_file))
    src, dst = find_route(*address)
    between = partial(client.flow_between, source or src, dst, dst_port=address.port or None)
    copier = Pipe(partial(between, label="pipe", group=group, weight=weight), STDIN, STDOUT)
    options.show_warnings()
    try:
        with client:
            took_s = copier.copy(size_bytes, deadline_s)
    except BrokenPipeError:
        raise FlowroundError(
            f"the next program stopped reading after at most {copier.copied:,} bytes: "
            "see its own error"
        ) from None
    if copier.copied != size_bytes:
        warn(
            f"the input had {copier.copied:,} bytes, not the {size_bytes:,} expected. "
            "All of it was copied, but the right --size gets a better schedule."
        )
    if deadline_s is not None and took_s > deadline_s:
        warn(f"the last byte left after the deadline of {deadline}")
