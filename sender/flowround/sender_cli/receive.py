"""`flowround receive`: the far end of `flowround send`."""

import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import typer

from flowround.addresses import is_loopback
from flowround.errors import InputError
from flowround.printable import printable
from flowround.sender_cli import options
from flowround.sender_cli.help import flag, option
from flowround.sender_cli.output import JsonFlag, print_json, warn
from flowround.transfer.protocol import DEFAULT_PORT, Kind, Offer
from flowround.units import format_size
from flowround.wire import find_token


def receive(
    folder: Path = typer.Argument(help="Where to store files. It is made if need be."),
    listen: str = option(
        "HOST:PORT", "Where senders connect. Port 0 picks a free port.", "127.0.0.1:8654"
    ),
    token_file: Path | None = option(
        "FILE",
        "Admit only senders that have this token. Default: FLOWROUND_RECEIVER_TOKEN, "
        "and off loopback then the controller's.",
    ),
    allow_anyone: bool = flag("--allow-anyone", "Off loopback, need no token or TLS."),
    tls_cert: Path | None = option("FILE", "A certificate of your own, for TLS."),
    tls_key: Path | None = options.TLS_KEY,
    overwrite: bool = flag("--overwrite", "Replace files that are already there."),
    sync: bool = typer.Option(True, help="--no-sync confirms a file before it is on the disk."),
    timeout: str = options.TIMEOUT,
    as_json: JsonFlag = False,
) -> None:
    """Store the files that `flowround send` brings, until stopped."""
    from flowround.transfer.inbox import Inbox
    from flowround.transfer.receiver import MAX_CONNECTIONS, Settings, serve
    from flowround.transfer.security import Security

    address = options.read_address("--listen", listen, DEFAULT_PORT, lowest_port=0)
    timeout_s = options.parse_timeout(timeout)
    if tls_key and not tls_cert:
        raise InputError("--tls-key needs --tls-cert, the certificate that the key belongs to")
    token = options.read_receiver_token(token_file)
    listener, bound = options.listen_at(address, MAX_CONNECTIONS)
    needs_token = not (is_loopback(bound.host) or allow_anyone)
    if needs_token and not (token := token or find_token()):
        raise InputError(
            f"anyone who can reach {bound} could store files in {folder}: give --token-file "
            "here and to `send`, or else --allow-anyone"
        )
    tally = Tally(quiet=as_json)
    inbox = Inbox(folder, overwrite=overwrite, sync=sync)
    settings = Settings(inbox, Security(token, tls_cert, tls_key), timeout_s, tally.note)
    options.show_warnings()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        print(f"Receiving into {folder} on {bound}", file=sys.stderr)
        serve(listener, settings)
    if as_json:
        print_json(tally.counts)


class Tally:
    """Counts the files that have come, and reports each as it ends."""

    def __init__(self, *, quiet: bool) -> None:
        self.counts = {"files": 0, "bytes": 0, "failed": 0, "already_there": 0}
        self._quiet = quiet
        self._lock = threading.Lock()

    def note(self, offer: Offer, host: str, verdict: Kind, reason: str) -> None:
        name = printable(offer.name[:4096])
        # Files go on arriving even if nobody reads these lines any more.
        with self._lock, suppress(OSError):
            if verdict == Kind.REFUSED:
                self.counts["failed"] += 1
                warn(f"did not store {name} from {host}: {reason}")
            elif verdict == Kind.ALREADY_THERE:
                self.counts["already_there"] += 1
            elif not offer.is_folder:
                self.counts["files"] += 1
                self.counts["bytes"] += offer.size
                if not self._quiet:
                    print(f"{format_size(offer.size):>9}  from {host}  {name}", flush=True)
