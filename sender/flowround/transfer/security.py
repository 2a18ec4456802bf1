"""Who may store files (a shared token), and who may see them on the way (TLS)."""

import hmac
import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from flowround import trust
from flowround.errors import InputError

CHALLENGE_BYTES = 32


@dataclass(frozen=True)
class Security:
    """What one end asks of the other, or offers to it. With no token, anyone may send.

    A receiver has the `proofs` of its token and certificate. With `tls_only` it refuses a sender
    that has chosen to go in the clear.
    """

    token: str | None = None
    tls: ssl.SSLContext | None = None
    proofs: trust.Proofs | None = None
    tls_only: bool = False


def proof(token: str, challenge: bytes) -> bytes:
    """Shows that a sender has the token, without putting the token on the wire."""
    return hmac.digest(os.fsencode(token), b"flowround-files sender" + challenge, "sha256")


def server_tls(cert: Path, key: Path | None) -> ssl.SSLContext:
    """The TLS of `receive` and of the relay. Without a `key`, it is in the certificate's file."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password, a locked key would prompt for one.
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        files = f"{cert} and {key}" if key else cert
        raise InputError(
            f"{files} cannot be used for TLS ({error.strerror}): give --tls-cert a PEM "
            "certificate, and --tls-key its key, without a password"
        ) from None
    return context


def receiver_security(token: str | None, cert: Path | None, key: Path | None) -> Security:
    """With a token and no certificate, the receiver makes one, which lasts as long as it runs."""
    if not (token or cert):
        return Security()
    with TemporaryDirectory() as folder:
        if not (shown := cert):
            trust.make_certificate(shown := Path(folder, "cert"), key := Path(folder, "key"))
        tls = server_tls(shown, key)
        tls.num_tickets = 0  # No sender resumes a session.
        proofs = trust.proofs(token, trust.certificate_in(shown.read_bytes())) if token else None
    return Security(token, tls, proofs, tls_only=cert is not None)


def sender_tls(ca_file: Path | str | None) -> ssl.SSLContext:
    """The TLS of `send`, which trusts `ca_file`, or else the system's authorities."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(
            f"{ca_file} cannot be used for TLS ({error.strerror}): give the PEM certificate of "
            "the receiver, or of the authority that signed it"
        ) from None
