"""`flowround relay`: schedules the HTTP of a server or a client that cannot be changed."""

import re
import sys
from pathlib import Path
from typing import Literal

import typer

from flowround.addresses import Address, is_loopback, routes_to
from flowround.errors import FlowroundError, InputError
from flowround.sender_cli import options
from flowround.sender_cli.help import flag, option
from flowround.wire import find_token

HTTP_PORT = 80
BACKLOG = 4096
HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def relay(
    listen: str = option("HOST:PORT", "Where clients connect. Port 0 picks a free port.", ...),
    to: str = option("HOST:PORT", "The HTTP server.", ...),
    controller: str | None = options.CONTROLLER,
    token_file: Path | None = options.TOKEN_FILE,
    tls_cert: Path | None = option(
        "FILE", "End clients' TLS here, with this certificate. It may be renewed."
    ),
    tls_key: Path | None = options.TLS_KEY,
    proxy_protocol: bool = flag(
        "--proxy-protocol", "Tell the server each client's address, in a PROXY line."
    ),
    hide_clients: bool = flag(
        "--hide-clients",
        "Let the server take every client for this host. It must trust no address.",
    ),
    declare: Literal["auto", "responses", "uploads", "both"] = typer.Option(
        "auto", help="Which bodies cross the fabric. With auto, those that leave this host."
    ),
    group_header: str = option(
        "NAME", "The request header that names a flow's group.", "Flowround-Group"
    ),
    weight_header: str = option(
        "NAME", "Let clients set their own weights in this request header.", "", show_default="none"
    ),
    idle_timeout: str = option(
        "TIME",
        "Close a connection that moves no byte this long. Grants may take any time.",
        "10min",
    ),
    max_connections: int = option("N", "Further clients wait.", 4096, min=1, max=100_000),
) -> None:
    """Pass HTTP on unchanged, and send each body of a stated length as a declared flow."""
    if sys.platform != "linux":
        raise FlowroundError("the relay needs Linux, for `splice`")
    from flowround import event_loop
    from flowround.client import AsyncClient
    from flowround.relay.connection import Shared
    from flowround.relay.server import serve
    from flowround.relay.tls import Certificate

    address = options.read_address("--listen", listen, HTTP_PORT, lowest_port=0)
    server = options.read_address("--to", to, HTTP_PORT)
    for setting, name in (("--group-header", group_header), ("--weight-header", weight_header)):
        if name and not HEADER_NAME.fullmatch(name):
            raise InputError(f"{setting} must be a header's name alone, such as X-Job")
    if proxy_protocol and hide_clients:
        raise InputError("give --proxy-protocol or --hide-clients, not both")
    idle_s = options.parse_time("--idle-timeout", idle_timeout, least_s=0.1)
    if tls_key and not tls_cert:
        raise InputError("--tls-key needs its certificate: add --tls-cert")
    certificate = Certificate(tls_cert, tls_key) if tls_cert else None
    options.read_controllers(controller)
    client = AsyncClient(controller, token=find_token(token_file))
    headers, limits = (group_header, weight_header), (idle_s, max_connections)
    shared = Shared(server, declare, *headers, *limits, certificate, proxy_protocol)
    listener, bound = options.listen_at(address, BACKLOG)
    if leads_back(server, bound):
        raise InputError(f"--to {server} is the relay itself: give the server's own port")
    if not (is_loopback(bound.host) or proxy_protocol or hide_clients):
        raise InputError(
            f"{server} would take every client for this host, so a rule like `allow 127.0.0.1` "
            "would let strangers in: give --proxy-protocol and set the server up for it, or "
            "--hide-clients if the server trusts no address"
        )
    options.show_warnings()
    announcement = f"Relaying to {server} from {bound}"
    event_loop.run(serve(listener, shared, client, lambda: print(announcement, file=sys.stderr)))


def leads_back(server: Address, bound: Address) -> bool:
    """Whether each client would make the relay connect to itself, without end."""
    if server.port != bound.port:
        return False
    for here, there in routes_to(server):
        wildcards = ("::",) if ":" in there else ("::", "0.0.0.0")
        is_local = here == there or is_loopback(there)
        if there == bound.host or (is_local and bound.host in wildcards):
            return True
    return False
