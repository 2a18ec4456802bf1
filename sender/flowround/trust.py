"""TLS that the shared token vouches for, so that it needs no authority and no set-up.

The server shows a certificate of its own making. In place of the token, each end then gives a proof
that is derived from the token and that certificate. An impostor has another certificate, so it can
neither answer a client's proof nor use it. The server answers only a right proof, so a stranger who
connects gets nothing to test guesses against.
"""

import hashlib
import hmac
import os
import re
import ssl
import subprocess
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from flowround.addresses import cause_of, is_loopback
from flowround.errors import InputError

NO_TLS = "FLOWROUND_NO_TLS"
PROOF_HEADER = "Flowround-Proof"
TLS_HANDSHAKE = b"\x16"
# An impostor that has got a client's proof pays this many hashes for each guess of the token.
STRETCHING = 100_000


class Proofs(NamedTuple):
    client: str
    server: str


@lru_cache
def proofs(token: str, certificate: bytes) -> Proofs:
    key = hashlib.pbkdf2_hmac("sha256", os.fsencode(token), certificate, STRETCHING)
    return Proofs(*(hmac.digest(key, end.encode(), "sha256").hex() for end in Proofs._fields))


def proofs_on(connection: object, token: str | None) -> Proofs | None:
    """What a client must exchange, on a TLS connection whose peer no authority has vouched for."""
    if not (token and isinstance(connection, ssl.SSLObject | ssl.SSLSocket)):
        return None
    if connection.context.verify_mode == ssl.CERT_NONE:
        return proofs(token, connection.getpeercert(binary_form=True) or b"")
    return None


def authorize(connection: object, token: str | None) -> tuple[dict[str, str], str | None]:
    """The headers for an HTTP request, and the proof that its answer must hold, if any."""
    bearer, server_proof = proofs_on(connection, token) or (token, None)
    return {"Authorization": f"Bearer {bearer}"} if bearer else {}, server_proof


def tls_by_token(host: str, token: str | None, *, asked: bool = False) -> ssl.SSLContext | None:
    """TLS for a client with a token, by default off loopback only. Use it with `proofs_on`."""
    if not token or (not asked and (is_loopback(host) or os.environ.get(NO_TLS) == "1")):
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def controller_tls(host: str, token: str | None, *, https: bool) -> ssl.SSLContext | None:
    """TLS to a controller. `https://` needs an authority if one is named or no token is set."""
    authority = os.environ.get("FLOWROUND_CA_FILE") or None
    if https and (authority or not token):
        return ssl.create_default_context(cafile=authority)
    return tls_by_token(host, token, asked=https)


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


def tls_failure(error: ssl.SSLError) -> str:
    return f"TLS failed: {cause_of(error)}. For a controller with --no-tls, set {NO_TLS}=1"


def wrong_peer(address: object) -> str:
    return f"{address} did not prove that it has this token: check the address and the token"


def certificate_in(pem: bytes) -> bytes:
    """The first certificate of a chain, which is the server's own, in DER form."""
    found = re.search(rf"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", pem.decode("latin-1"), re.DOTALL)
    return ssl.PEM_cert_to_DER_cert(found[0]) if found else b""


def make_certificate(cert: Path, key: Path, names: Sequence[str] = ("DNS:localhost",)) -> None:
    """Writes a self-signed certificate. Its `names` are for browsers, curl and Prometheus."""
    command = ["openssl", "req", "-x509", "-nodes", "-days", "36500", "-subj", "/CN=flowround"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-addext", f"subjectAltName={','.join(names)}"]
    command += ["-keyout", str(key), "-out", str(cert)]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True, umask=0o077)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", "").strip() or "install it"
        raise InputError(f"openssl could not make a certificate for TLS: {cause}") from None
