"""The API's token. Off loopback, a controller that is given none makes it and a certificate."""

import os
import secrets
import shlex
import socket
import ssl
import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from ipaddress import ip_address
from pathlib import Path

from flowround.addresses import Address, is_loopback
from flowround.agent.host import read_network
from flowround.errors import FlowroundError
from flowround.trust import pin_of, pinned_token
from flowround.wire import find_token
from flowround_controller.fabric.model import Fabric, Tls
from flowround_controller.listening import address_of
from flowround_scheduler.errors import InputError

# Senders know the certificate by its fingerprint, so it is valid whatever their clocks say.
VALID_FROM = datetime(2000, 1, 1, tzinfo=timezone.utc)
VALID_UNTIL = datetime(9999, 12, 31, tzinfo=timezone.utc)


def token_for(fabric: Fabric) -> str | None:
    """Raises `InputError` if the API would be open to other machines with no token."""
    token = _given_token(fabric)
    if token is None and not is_loopback(fabric.api.host):
        raise InputError(
            f"The API would listen on {address_of(fabric.api)}, off loopback, with no token. "
            "Set FLOWROUND_TOKEN, or `api.token_file` in the fabric file."
        )
    return token


def with_credentials(fabric: Fabric) -> Fabric:
    """Off loopback and with no token given, the fabric with a token and a certificate of its own.

    A certificate that the fabric file names is used as it is. The controllers of an election must
    share a token, so none of them makes one.
    """
    given = _given_token(fabric)
    if not pin_of(given) and (given or fabric.election or is_loopback(fabric.api.host)):
        return fabric
    folder = _state_folder()
    tls = fabric.api.tls or Tls(folder / "certificate.pem", folder / "key.pem")
    token_file = folder / "token"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not fabric.api.tls and not (tls.cert.exists() and tls.key.exists()):
            _make_certificate(tls, _reachable_host(fabric.api.host))
        kept = token_file.read_text().strip() if token_file.exists() else ""
        token = kept.rpartition(".")[2] or secrets.token_urlsafe(24)
        if not fabric.api.tls:
            token = pinned_token(ssl.PEM_cert_to_DER_cert(tls.cert.read_text()), token)
        if token != kept:
            _keep(token_file, f"{token}\n".encode())
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot keep a token and a certificate in {folder}: "
            f"{getattr(error, 'strerror', None) or error}. Name another place in XDG_STATE_HOME, "
            "or give a token in FLOWROUND_TOKEN."
        ) from error
    if given and given != token:
        raise InputError(
            f"The token that was given is for another certificate than {tls.cert}. Give none, or "
            "copy the folder of the controller that made it."
        )
    api = replace(fabric.api, tls=tls)
    return replace(fabric, api=api, token_file=token_file, has_own_token=True)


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
    try:
        return find_token(None if os.environ.get("FLOWROUND_TOKEN") else fabric.token_file)
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read the token file: {error}. Give a text file.") from error
    except ValueError as error:
        raise InputError(f"The API's token is unusable, because {error}.") from error


def _state_folder() -> Path:
    if of_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(of_systemd.partition(":")[0])
    try:
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "flowround")
    except RuntimeError:
        raise InputError("This user has no home for a token: set XDG_STATE_HOME.") from None


def _make_certificate(tls: Tls, host: str) -> None:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    # The names are for browsers, curl and Prometheus, which are given the certificate's file.
    names: list[x509.GeneralName] = []
    for name in dict.fromkeys((host, socket.gethostname())):
        try:
            names.append(x509.IPAddress(ip_address(name)))
        except ValueError:
            with suppress(ValueError):
                names.append(x509.DNSName(name))
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "flowround")])
    certificate = (
        x509.CertificateBuilder(
            subject, subject, key.public_key(), x509.random_serial_number(), VALID_FROM, VALID_UNTIL
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    _keep(tls.key, key.private_bytes(pem, form, serialization.NoEncryption()))
    _keep(tls.cert, certificate.public_bytes(pem))


def _keep(path: Path, contents: bytes) -> None:
    """Writes the file in one step. Only its owner can ever read it."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(contents)
        draft.flush()
        os.fsync(draft.fileno())
    Path(draft.name).replace(path)
