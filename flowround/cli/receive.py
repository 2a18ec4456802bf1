import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowround.cli import transfer_options as options
from flowround.cli.output import JsonFlag, print_json, warn
from flowround.printable import printable

if TYPE_CHECKING:
    from flowround.transfer.protocol import Offer


def receive(
    folder: Annotated[Path, typer.Argument(help="Where to store files. It is made if need be.")],
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT",
            help="Whoever reaches this address can store files. Port 0 picks a free port.",
        ),
    ] = "127.0.0.1:8654",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that are already there.")
    ] = False,
    sync: Annotated[
        bool, typer.Option("--sync", help="Confirm a file only once it is on the disk itself.")
    ] = False,
    timeout: options.TimeoutOption = "60s",
    as_json: JsonFlag = False,
) -> None:
    """Store the files that `flowround send` brings, until stopped."""
    from flowround.transfer.inbox import Inbox
    from flowround.transfer.protocol import DEFAULT_PORT
    from flowround.transfer.receiver import Receiver

    address = options.read_address("--listen", listen, DEFAULT_PORT, lowest_port=0)
    timeout_s = options.parse_timeout(timeout)
    tally = Tally(quiet=as_json)
    inbox = Inbox(folder, overwrite=overwrite, sync=sync)
    receiver = Receiver(inbox, address, timeout_s, tally.note)
    options.show_warnings()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        print(f"Receiving into {folder} on {receiver.address}", file=sys.stderr)
        receiver.serve()
    if as_json:
        print_json(tally.counts)


class Tally:
    def __init__(self, *, quiet: bool) -> None:
        self.counts = {"files": 0, "bytes": 0, "failed": 0}
        self._quiet = quiet
        self._lock = threading.Lock()

    def note(self, offer: "Offer", host: str, failure: str | None) -> None:
        from flowround_scheduler.units import format_size

        name = printable(offer.name[:4096])
        # Files go on arriving even if nobody reads these lines any more.
        with self._lock, suppress(OSError):
            if failure is not None:
                self.counts["failed"] += 1
                warn(f"did not store {name} from {host}: {failure}")
            elif not offer.is_folder:
                self.counts["files"] += 1
                self.counts["bytes"] += offer.size
                if not self._quiet:
                    print(f"{format_size(offer.size):>9}  from {host}  {name}", flush=True)
