"""`flowround send`: copies files to a receiver, each as a scheduled flow."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import typer

from flowround.printable import counted, printable
from flowround.sender_cli import options
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, console, fail, print_json, warn
from flowround.transfer.protocol import DEFAULT_PORT
from flowround.units import format_duration, format_size
from flowround.wire import find_token

LINES_SHOWN = 20


def send(
    files: list[Path] = typer.Argument(
        metavar="FILE...", readable=False, help="Files and folders."
    ),
    to: str = option("HOST:PORT", "Where `receive` listens.", ...),
    controller: str | None = options.CONTROLLER,
    token_file: Path | None = options.TOKEN_FILE,
    deadline: str | None = options.DEADLINE,
    group: str | None = options.GROUP,
    weight: float | None = options.WEIGHT,
    receiver_token_file: Path | None = option(
        "FILE", "The receiver's token. Default: FLOWROUND_RECEIVER_TOKEN, then the controller's."
    ),
    tls: bool | None = typer.Option(
        None,
        help="--tls has an authority vouch for the receiver, and --no-tls sends in the clear.",
        show_default="off loopback, TLS that the token vouches for",
    ),
    ca_file: Path | None = option(
        "FILE", "Use TLS, and trust this authority. Default: FLOWROUND_CA_FILE, then the system."
    ),
    check: Literal["xxh3", "sha256"] | None = typer.Option(
        None, help="The one checksum to compute. Default: xxh3, and for --json sha256 too."
    ),
    parallel: int = option("N", "How many files to declare at once.", 16, min=1, max=256),
    follow_links: bool = flag("--follow-links -L", "Send what the links inside folders lead to."),
    timeout: str = options.TIMEOUT,
    as_json: JsonFlag = False,
) -> None:
    """Send files and folders to `flowround receive`, each file as a declared flow."""
    import asyncio

    from flowround.client import AsyncClient
    from flowround.transfer.link import Destination
    from flowround.transfer.security import sender_tls
    from flowround.transfer.sender import FileSender
    from flowround.transfer.sources import select
    from flowround.trust import tls_by_token

    address = options.read_address("--to", to, DEFAULT_PORT)
    deadline_s = options.parse_deadline(deadline)
    token = options.read_receiver_token(receiver_token_file) or find_token(token_file)
    authority = ca_file or os.environ.get("FLOWROUND_CA_FILE") or None
    context = sender_tls(authority) if tls or ca_file else tls_by_token(address.host, token)
    timeout_s = options.parse_timeout(timeout)
    context = None if tls is False else context
    receiver = Destination(address, timeout_s, token, context, check or "xxh3")
    options.read_controllers(controller)
    client = AsyncClient(controller, token=find_token(token_file))
    selection = select(files, follow_links=follow_links)
    options.show_warnings()
    sizes = [source.offer.size for source in selection.sources]
    with progress_bar(sizes) as advance:
        sender = FileSender(client, receiver, advance, parallel, deadline_s, group, weight)
        asyncio.run(sender.send(selection.sources, with_sha256=as_json and not check))

    flows = [vars(outcome) for outcome in sender.arrived]
    failed = [*selection.failed.items(), *sender.failed]
    if as_json:
        failures = [{"file": name, "error": error} for name, error in failed]
        print_json({"flows": flows, "failed": failures, "skipped": [*selection.skipped]})
    elif flows or not (failed or selection.skipped):
        show(flows)
    if late := sum(flow["deadline_met"] is False for flow in flows):
        warn(f"{late} of {len(flows)} files arrived after the deadline of {deadline}")
    if missing := [*failed, *selection.skipped.items()]:
        report_failures(missing, len(flows) + len(missing))


def show(flows: list[dict[str, Any]]) -> None:
    """Prints a line for each file if they are few, and the totals."""
    there = sum(flow["already_there"] for flow in flows)
    flows = [flow for flow in flows if not flow["already_there"]]
    for flow in flows if len(flows) <= LINES_SHOWN else ():
        size, response = format_size(flow["bytes"]), format_duration(flow["response_ms"] / 1000)
        how = "scheduled" if flow["scheduled"] else "plain TCP"
        print(f"{size:>9}  {response:>9}  {how}  {printable(flow['file'])}")
    if len(flows) > 1 or not (flows or there):
        size = format_size(sum(flow["bytes"] for flow in flows))
        took = format_duration(max((flow["response_ms"] for flow in flows), default=0) / 1000)
        scheduled = sum(flow["scheduled"] for flow in flows)
        print(f"Sent {len(flows):,} files, {size}, in {took}; {scheduled:,} scheduled.")
    if there:
        print(f"{counted(there, 'file was', 'files were')} already there.")


def report_failures(failed: list[tuple[str, str]], total: int) -> None:
    """Ends the command with status 1. `failed` has each name with its error."""
    lines = [f"{printable(name)}: {error}" for name, error in failed]
    if len(failed) == 1:
        fail(lines[0], status=1)
    count = f"{len(failed):,} of {total:,} files did not arrive"
    if len({error for _, error in failed}) == 1:
        fail(f"{count}, such as {lines[0]}", status=1)
    for line in lines[:LINES_SHOWN]:
        warn(line)
    fail(count if len(lines) <= LINES_SHOWN else f"{count}: --json lists them all", status=1)


@contextmanager
def progress_bar(sizes: list[int]) -> Iterator[Callable[[int, int], None]]:
    """Shows progress on a terminal. It yields the function that adds bytes and files."""
    if not sys.stderr.isatty():
        yield lambda _bytes, _files: None
        return
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn(f"{{task.fields[files]:,}}/{len(sizes):,} files"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=console(stderr=True),
        transient=True,
    )
    task = bar.add_task("", total=sum(sizes), files=0)

    def advance(size_bytes: int, files: int) -> None:
        bar.update(task, advance=size_bytes, files=bar.tasks[0].fields["files"] + files)

    with bar:
        yield advance
