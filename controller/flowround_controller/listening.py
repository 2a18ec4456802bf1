"""The sockets that the controller listens on, and their TLS."""

import ipaddress
import socket
import ssl

from flowround_controller.fabric.model import Listener
from flowround_scheduler.errors import FlowroundError, InputError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def address_of(listener: Listener) -> str:
    host = f"[{listener.host}]" if ":" in listener.host else listener.host
    return f"{host}:{listener.port}"


def bind(listener: Listener, key: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
    try:
        return socket.create_server((listener.host, listener.port), family=family, backlog=1024)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise FlowroundError(
            f"Cannot listen on {address_of(listener)}: {cause}. Give another address with "
            f"--{key}, or as `{key}.listen` in the fabric file."
        ) from error


def tls_context(listener: Listener) -> ssl.SSLContext | None:
    tls = listener.tls
    if tls is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # An empty password makes a locked key an error, and not a prompt that nobody answers.
        context.load_cert_chain(tls.cert, tls.key, password="")
        if tls.client_ca is not None:
            context.load_verify_locations(tls.client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        files = ", ".join(str(path) for path in (tls.cert, tls.key, tls.client_ca) if path)
        raise InputError(
            f"Cannot set up TLS from {files}: {error.strerror or error}. Give readable PEM files, "
            "with a key that has no password and belongs to the certificate."
        ) from error
    return context
