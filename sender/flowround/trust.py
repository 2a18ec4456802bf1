"""How a sender knows that it speaks to its controller, before it sends the token.

A controller that has made its own certificate puts that certificate's fingerprint in its token. A
sender with such a token always uses TLS, and accepts no other certificate. Any other sender trusts
the authorities in FLOWROUND_CA_FILE, or else the system's.
"""

import base64
import hashlib
import os
import re
import ssl

PINNED_TOKEN = re.compile(r"flowround\.([\w-]{43})\.[\w-]+")


def fingerprint(certificate: bytes) -> str:
    """Of a certificate in DER form."""
    return base64.urlsafe_b64encode(hashlib.sha256(certificate).digest()).decode().rstrip("=")


def pinned_token(certificate: bytes, secret: str) -> str:
    return f"flowround.{fingerprint(certificate)}.{secret}"


def pin_of(token: str | None) -> str | None:
    found = PINNED_TOKEN.fullmatch(token or "")
    return found[1] if found else None


def tls_for(token: str | None) -> ssl.SSLContext:
    """Call `is_pinned_peer` on each connection that is made with it."""
    if pin_of(token) is None:
        return ssl.create_default_context(cafile=os.environ.get("FLOWROUND_CA_FILE") or None)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def is_pinned_peer(connection: ssl.SSLObject | ssl.SSLSocket, token: str | None) -> bool:
    """True also if the token names no certificate."""
    pin = pin_of(token)
    return pin is None or pin == fingerprint(connection.getpeercert(binary_form=True) or b"")


def wrong_peer(address: str) -> str:
    return (
        f"the certificate of {address} is not the one that this token was made for, so the token "
        "was not sent: use the address and the token that `flowround run` printed"
    )
