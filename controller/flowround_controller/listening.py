"""The sockets that the controller listens on, and their TLS."""

import socket
import ssl
from collections.abc import Callable
from dataclasses import astuple
from ipaddress import ip_address

from flowround.addresses import address_on_the_wire, listen_on
from flowround.trust import certificate_in
from flowround_controller.fabric.model import Listener, Tls
from flowround_scheduler.errors import InputError


def bind(listener: Listener, key: str) -> socket.socket:
    return listen_on(listener.address, f"--{key}, or `{key}.listen` in the fabric file")


def admits(listener: Listener, host: str, own_host: str) -> bool:
    """OpenFlow has no token, so a switch is known by its certificate, or else by its address."""
    peer = ip_address(address_on_the_wire(host))
    is_known = peer.is_loopback or host == own_host or any(peer in net for net in listener.allow)
    return is_known or bool(listener.tls and listener.tls.client_ca)


def needs_restart(old: Listener, new: Listener) -> bool:
    """A reload renews certificates. It does not move a socket, or switch a check on or off."""

    def fixed(listener: Listener) -> tuple[object, ...]:
        tls = listener.tls
        return listener.address, tls is None, tls is None or tls.client_ca is None

    return fixed(old) != fixed(new)


class Certificates:
    """`context` is None without TLS. Each new connection gets the newest certificate chain, and
    `shown` is that chain's first certificate."""

    def __init__(self, listener: Listener) -> None:
        self.context: ssl.SSLContext | None = None
        self.shown = b""
        if listener.tls is not None:
            self._newest, self._contents = load_tls(listener.tls)
            self.context, self.shown = self._newest, certificate_in(self._contents[0])
            self.context.sni_callback = self._use_newest

    def renewal(self, listener: Listener) -> Callable[[], None] | None:
        """Reads the files again. If they have changed, returns the call that puts them to use."""
        if listener.tls is None:
            return None
        context, contents = load_tls(listener.tls)

        def renew() -> None:
            self._newest, self._contents = context, contents
            self.shown = certificate_in(contents[0])

        return None if contents == self._contents else renew

    def _use_newest(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        """OpenSSL calls this in every handshake, whether or not the client names a server."""
        connection.context = self._newest


def load_tls(tls: Tls) -> tuple[ssl.SSLContext, list[bytes]]:
    """The context, and the contents of the files that it was made from."""
    files = [path for path in astuple(tls) if path]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        contents = [path.read_bytes() for path in files]
        # An empty password makes a locked key an error, and not a prompt that nobody answers.
        context.load_cert_chain(tls.cert, tls.key, password="")
        if tls.client_ca is not None:
            context.load_verify_locations(tls.client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
            # A resumed session would skip the check against a renewed authority.
            context.num_tickets = 0
            context.options |= ssl.OP_NO_TICKET
    except OSError as error:
        raise InputError(
            f"Cannot set up TLS from {', '.join(map(str, files))}: {error.strerror or error}. Give "
            "readable PEM files, with a key that has no password and belongs to the certificate."
        ) from error
    return context, contents
