"""The API's token and certificate. Off loopback, the controller makes what it is not given."""

import os
import re
import secrets
import shlex
import socket
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flowround.addresses import Address, is_loopback
from flowround.agent.host import read_network
from flowround.errors import FlowroundError
from flowround.trust import make_certificate
from flowround.wire import find_token
from flowround_controller.fabric.model import Fabric, Tls
from flowround_scheduler.errors import InputError


def token_for(fabric: Fabric) -> str | None:
    """Raises `InputError` if the API would be open to other machines with no token."""
    token = _given_token(fabric)
    if token is None and not is_loopback(fabric.api.host):
        raise InputError(
            f"The API would listen on {fabric.api.address}, off loopback, with no token. "
            "Set FLOWROUND_TOKEN, or `api.token_file` in the fabric file."
        )
    return token


def with_credentials(fabric: Fabric) -> Fabric:
    """Adds a token and a certificate where they are missing. The controllers of an election must
    share a token, so none of them makes one."""
    given = _given_token(fabric)
    if is_loopback(fabric.api.host) or (fabric.api.tls if given else fabric.election):
        return fabric
    folder = _state_folder()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not fabric.api.tls:
            tls = Tls(folder / "certificate.pem", folder / "key.pem")
            if not (_is_kept(tls.cert) and _is_kept(tls.key)):
                make_certificate(tls.cert, tls.key, _names_of(fabric.api.host))
            fabric = replace(fabric, api=replace(fabric.api, tls=tls), has_own_certificate=True)
        if not given:
            if not _is_kept(token_file := folder / "token"):
                token_file.touch(0o600)
                token_file.write_text(f"{secrets.token_urlsafe(24)}\n")
            fabric = replace(fabric, token_file=token_file, has_own_token=True)
    except OSError as error:
        raise InputError(
            f"Cannot keep a token and a certificate in {folder}: {error.strerror}. "
            "Name another place in XDG_STATE_HOME."
        ) from error
    return fabric


def join_command(fabric: Fabric) -> str:
    """The token goes by the environment, where other users of the host cannot read it. One that
    the operator gave is not shown."""
    address = Address(_reachable_host(fabric.api.host), fabric.api.port)
    url = shlex.quote(f"{'https' if fabric.api.tls else 'http'}://{address}")
    if (token := token_for(fabric)) is None:
        return f"sudo flowround agent --controller {url}"
    shown = token if fabric.has_own_token else "..."
    sudo = f"FLOWROUND_TOKEN={shown} sudo --preserve-env=FLOWROUND_TOKEN"
    return f"{sudo} flowround agent --controller {url}"


def _reachable_host(listening_on: str) -> str:
    """For a listener on every address, this machine's first IPv4 address, or else its name."""
    if listening_on not in ("0.0.0.0", "::"):
        return listening_on
    with suppress(FlowroundError, StopIteration):
        return next(str(each.ip) for each in read_network().addresses if each.version == 4)
    return socket.gethostname()


def _given_token(fabric: Fabric) -> str | None:
    return find_token(None if os.environ.get("FLOWROUND_TOKEN") else fabric.token_file)


def _state_folder() -> Path:
    if of_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(of_systemd.partition(":")[0])
    try:
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "flowround")
    except RuntimeError:
        raise InputError("This user has no home for a token: set XDG_STATE_HOME.") from None


def _is_kept(path: Path) -> bool:
    """A crash may have left a new file empty."""
    return path.exists() and path.stat().st_size > 0


def _names_of(listening_on: str) -> list[str]:
    """This machine's address and name, as a certificate lists them."""
    hosts = dict.fromkeys((_reachable_host(listening_on).partition("%")[0], socket.gethostname()))
    return [
        f"{'IP' if re.fullmatch('[0-9.]+|.*:.*', host) else 'DNS'}:{host}"
        for host in hosts
        if re.fullmatch(r"[\w.:-]+", host, re.ASCII)
    ]
