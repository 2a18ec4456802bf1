"""Who may store files (a shared token), and who may see them on the way (TLS)."""

import hmac
import os
import ssl
from pathlib import Path
from tempfile import TemporaryDirectory

from flowround import trust
from flowround.errors import InputError


class Security:
    """What a receiver asks of senders. With no token, anyone may send.

    With a certificate it takes only TLS. With a token alone it makes a certificate, which lasts as
    long as it runs, and offers TLS.
    """

    def __init__(self, token: str | None = None, cert: Path | None = None, key: Path | None = None):
        self.token, self.tls_only = token, cert is not None
        self.tls: ssl.SSLContext | None = None
        self.proofs: trust.Proofs | None = None
        if token or cert:
            with TemporaryDirectory() as folder:
                if cert is None:
                    cert, key = Path(folder, "cert"), Path(folder, "key")
                    trust.make_certificate(cert, key)
                self.tls = trust.server_tls(cert, key)
                self.tls.num_tickets = 0  # No sender resumes a session.
                if token:
                    self.proofs = trust.proofs(token, trust.certificate_in(cert.read_bytes()))


def proof(token: str, challenge: bytes) -> bytes:
    """Shows that a sender has the token, without putting the token on the wire."""
    return hmac.digest(os.fsencode(token), b"flowround-files sender" + challenge, "sha256")


def sender_tls(ca_file: Path | str | None) -> ssl.SSLContext:
    """The TLS of `send`, which trusts `ca_file`, or else the system's authorities."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(
            f"{ca_file} cannot be used for TLS ({error.strerror}): give the PEM certificate of "
            "the receiver, or of the authority that signed it"
        ) from None
