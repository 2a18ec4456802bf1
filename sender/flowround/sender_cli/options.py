"""The options that several commands share, and how their values are read."""

import logging
import os
import socket
from functools import partial
from pathlib import Path

from flowround import wire
from flowround.addresses import Address, listen_on, parse_address
from flowround.errors import InputError
from flowround.sender_cli.help import option
from flowround.transfer.protocol import ALIVE_EVERY_S
from flowround.units import format_duration, parse_duration, parse_option
from flowround.wire import MAX_DEADLINE_S, MAX_LABEL_LENGTH, MAX_WEIGHT, MIN_WEIGHT


def check_group(group: str | None) -> str | None:
    if group is not None and not (0 < len(group) <= MAX_LABEL_LENGTH and group.isprintable()):
        raise InputError(f"--group must be a name of 1 to {MAX_LABEL_LENGTH} printable characters")
    return group


def check_weight(weight: float | None) -> float | None:
    if weight is not None and not MIN_WEIGHT <= weight <= MAX_WEIGHT:
        raise InputError(f"--weight is {weight:g}: give {MIN_WEIGHT} to {MAX_WEIGHT}")
    return weight


CONTROLLER = option(
    "URL", "The controller's API. Default: FLOWROUND_CONTROLLER, then this machine."
)
TOKEN_FILE = option(
    "FILE", "The controller's token. Default: FLOWROUND_TOKEN, then FLOWROUND_TOKEN_FILE."
)
TLS_KEY = option("FILE", "The certificate's key, if it is in a file of its own.")
DEADLINE = option("TIME", "Ask to be done this long from now, such as 500ms.")
GROUP = option(
    "NAME", "The job that this is part of. A job ends with its last flow.", callback=check_group
)
WEIGHT = option("N", "How much its time counts beside a flow of weight 1.", callback=check_weight)
TIMEOUT = option(
    "TIME", "Give up on the other end once it is silent this long. Grants may take any time.", "60s"
)


def read_address(name: str, text: str, default_port: int, *, lowest_port: int = 1) -> Address:
    """Reads an option's HOST:PORT, and names the option if it is wrong."""
    parse = partial(parse_address, default_port=default_port, lowest_port=lowest_port)
    return parse_option(name, text, parse)


def listen_at(address: Address, backlog: int) -> tuple[socket.socket, Address]:
    """The socket that `--listen` asks for, and the address that it got."""
    listener = listen_on(address, "--listen", backlog)
    return listener, Address(*listener.getsockname()[:2])


def parse_time(name: str, text: str, *, least_s: float) -> float:
    """Reads an option's duration in seconds, from `least_s` to a year."""
    seconds = parse_option(name, text, parse_duration)
    if not least_s <= seconds <= MAX_DEADLINE_S:
        raise InputError(f"{name} is {text}: give from {format_duration(least_s)} to a year")
    return seconds


def parse_deadline(text: str | None) -> float | None:
    return None if text is None else parse_time("--deadline", text, least_s=0.001)


def parse_timeout(text: str) -> float:
    return parse_time("--timeout", text, least_s=2 * ALIVE_EVERY_S)


def read_receiver_token(token_file: Path | None) -> str | None:
    """The token that guards a receiver, if there is one.

    It has a variable of its own, since a host may have FLOWROUND_TOKEN only for the controller.
    """
    if token_file is not None:
        return wire.find_token(token_file)
    return os.environ.get("FLOWROUND_RECEIVER_TOKEN", "").strip() or None


def read_controllers(controller: str | None) -> list[str]:
    """The URLs in `--controller`, or else in the environment. A wrong one is refused."""
    from flowround.stream import stream_uri

    try:
        urls = wire.find_controllers(controller)
        for url in urls:
            stream_uri(url)
    except ValueError as error:
        source = "--controller" if controller else "FLOWROUND_CONTROLLER"
        raise InputError(f"{source}: {error}") from None
    return urls


def show_warnings() -> None:
    """Prints the library's logged warnings as the command's own."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger("flowround").addHandler(handler)
    # asyncio remarks on writes to a lost connection, which the commands report themselves.
    logging.getLogger("asyncio").setLevel(logging.ERROR)
