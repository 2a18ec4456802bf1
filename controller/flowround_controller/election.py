"""An election through etcd: whoever holds one key, on a lease that it keeps renewing, leads.

The client library blocks, so it runs on another thread, and the rounds never wait for etcd.
"""

import asyncio
import logging
import os
import secrets
import socket
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from flowround.threads import in_daemon_thread
from flowround_controller.fabric.model import Election
from flowround_controller.openflow.roles import Bid, Roles
from flowround_scheduler.errors import InputError

log = logging.getLogger(__name__)

# The shortest lease that etcd grants with its default settings.
LEASE_S = 2
ASK_EVERY_S = 0.2
TIMEOUT_S = 0.5
RESIGN_S = 0.3


class Candidate:
    """Makes the bids of `roles`, and tells it whether this controller holds the key."""

    def __init__(self, election: Election, roles: Roles) -> None:
        self._clients = {url: client_for(url) for url in election.etcd}
        self._key = f"/flowround/{election.name}/active"
        self._name = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(4)}"
        self._roles, self._in_use = roles, election.etcd[0]

    async def run(self) -> None:
        """Takes part until it is cancelled, and then gives up the key."""
        roles = self._roles
        try:
            while True:
                try:
                    elected, problem = await in_daemon_thread(self._ask, roles.bid()), None
                except ConnectionError as error:
                    elected, problem = None, str(error)
                if problem and not roles.problem:
                    log.warning("%s The switches decide the roles meanwhile.", problem)
                elif roles.problem and not problem:
                    log.info("etcd answers again.")
                roles.hear_election(elected, problem)
                await asyncio.sleep(ASK_EVERY_S)
        finally:
            with suppress(ConnectionError, asyncio.TimeoutError):
                await asyncio.wait_for(in_daemon_thread(self._ask, Bid.WAIT), RESIGN_S)

    def _ask(self, bid: Bid) -> bool:
        from etcd3gw.exceptions import Etcd3Exception

        failures = []
        for url in sorted(self._clients, key=lambda url: url != self._in_use):
            try:
                elected = self._take_part(self._clients[url], bid)
            except (Etcd3Exception, OSError, ValueError, KeyError) as error:
                failures.append(f"{url} ({cause_of(error)})")
            else:
                self._in_use = url
                return elected
        raise ConnectionError(f"etcd cannot be reached at {', '.join(failures)}.")

    def _take_part(self, client: Any, bid: Bid) -> bool:
        from etcd3gw.lease import Lease

        for holder, facts in client.get(self._key, metadata=True):
            lease, ours = Lease(int(facts["lease"]), client), holder == self._name.encode()
            if ours and bid != Bid.WAIT:
                if lease.refresh() > 0:
                    return True
            elif ours or bid == Bid.DEPOSE:
                lease.revoke()
            else:
                return False
        return bid != Bid.WAIT and client.create(self._key, self._name, client.lease(LEASE_S))


def client_for(url: str) -> Any:
    """TLS is set up by the variables that `etcdctl` reads."""
    try:
        from etcd3gw.client import Etcd3Client
    except ImportError:
        raise InputError(
            "The fabric file asks for an election through etcd, and its client is not installed. "
            "In flowround's checkout, run: pip install '.[etcd]'"
        ) from None
    place = urlsplit(url)
    client = Etcd3Client(
        place.hostname or "",
        place.port,
        place.scheme,
        ca_cert=os.environ.get("ETCDCTL_CACERT"),
        cert_key=os.environ.get("ETCDCTL_KEY"),
        cert_cert=os.environ.get("ETCDCTL_CERT"),
        timeout=TIMEOUT_S,
        api_path="/v3/",
    )
    # A web proxy has no place between a controller and its etcd.
    client.session.trust_env = False
    return client


def cause_of(error: BaseException) -> str:
    """The client wraps a socket's error in four others, and puts etcd's own words in a field."""
    while error.__context__ is not None:
        error = error.__context__
    words = getattr(error, "strerror", None) or getattr(error, "detail_text", None) or error
    return " ".join(str(words).split())[:200]
