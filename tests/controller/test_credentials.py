"""A controller with no file and no token, and the senders that trust it by its token."""

import re
import socket
import ssl
import stat
import threading
from contextlib import suppress
from dataclasses import replace

import pytest

from flowround import wire
from flowround.client import Client, RefusedError
from flowround.errors import FlowroundError, InputError
from flowround.sender_cli.remote import Remote
from flowround_controller.credentials import join_command, token_for, with_credentials
from flowround_controller.engine.topology.joining import Joining
from flowround_controller.fabric.load import EMPTY_SWITCH, load_fabric
from flowround_controller.fabric.model import Election, Fabric, Listener
from flowround_controller.fabric.writing import fabric_text

OFF_LOOPBACK = Fabric((EMPTY_SWITCH,), api=Listener("192.0.2.1", 8653))


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("FLOWROUND_TOKEN", "FLOWROUND_TOKEN_FILE", "STATE_DIRECTORY"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "flowround"


def test_the_token_and_the_certificate_are_kept_where_only_their_owner_can_read_them(state):
    token = token_for(with_credentials(OFF_LOOPBACK))
    assert token_for(with_credentials(OFF_LOOPBACK)) == token
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (state, *state.iterdir())}
    assert modes == {"flowround": 0o700, "token": 0o600, "key.pem": 0o600, "certificate.pem": 0o600}


def test_nothing_is_made_on_loopback_with_a_token_or_for_an_election(state, monkeypatch):
    elected = replace(OFF_LOOPBACK, election=Election(("http://192.0.2.2:2379",)))
    with pytest.raises(InputError, match="with no token"):
        token_for(with_credentials(elected))
    with_credentials(Fabric((EMPTY_SWITCH,)))
    monkeypatch.setenv("FLOWROUND_TOKEN", "mine")
    assert (with_credentials(OFF_LOOPBACK), state.exists()) == (OFF_LOOPBACK, False)
    assert "mine" not in join_command(OFF_LOOPBACK)


def test_a_controller_that_is_given_its_own_token_back_keeps_its_certificate(state, monkeypatch):
    first = with_credentials(OFF_LOOPBACK)
    monkeypatch.setenv("FLOWROUND_TOKEN", token_for(first))
    assert with_credentials(OFF_LOOPBACK) == first
    (state / "key.pem").unlink()
    with pytest.raises(InputError, match="for another certificate"):
        with_credentials(OFF_LOOPBACK)


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_the_token_is_sent_only_to_the_certificate_that_it_names(state, scheme):
    token = token_for(with_credentials(OFF_LOOPBACK))
    (state / "key.pem").unlink()
    other, heard = with_credentials(OFF_LOOPBACK).api.tls, []
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(other.cert, other.key)

    def listen():
        for _ in range(2):
            with suppress(OSError), tls.wrap_socket(server.accept()[0], server_side=True) as peer:
                heard.append(peer.recv(4096))

    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"{scheme}://127.0.0.1:{server.getsockname()[1]}"
        (listener := threading.Thread(target=listen, daemon=True)).start()
        with pytest.raises(FlowroundError, match="the token was not sent"):
            Remote(url, token, 30).ask("GET", "/v1/status", expecting="ports")
        with pytest.raises(RefusedError, match="the token was not sent"), Client(url, token=token):
            pass
        listener.join()
    assert not any(heard)


@pytest.mark.parametrize(
    "text",
    [
        None,
        "services:\n  db: {ports: [5432], protect: true}\n",
        "switches: {tor: {openflow: no, ports: {1: {host: db, capacity: 5Mbit/s}}}}\napi:\n",
    ],
)
def test_the_printed_fabric_loads_as_the_same_hosts_and_settings(tmp_path, text):
    path = tmp_path / "fabric.yaml"
    path.write_text(text or "")
    joining = Joining(replace(load_fabric(path), api=OFF_LOOPBACK.api) if text else OFF_LOOPBACK)
    for host, name in enumerate(["web", "null", "a: {b", "007", ""], start=1):
        addresses = (f"10.0.0.{host}/24", f"fd00::{host}/64")
        hello = wire.Hello(addresses=addresses, name=name, rate_bps=10**9 + host - 1, on_card=host)
        joining.hear(host, hello, 0.0)
    running = joining.fabric(0.0)
    path.write_text(printed := fabric_text(running))
    loaded = load_fabric(path)
    assert re.search(r"\d: \{host: web, ip: 10.0.0.1, capacity: 1Gbit/s\}", printed)
    assert {(p.label, p.ips, p.capacity) for p in loaded.ports} == {
        (p.label, p.ips, p.capacity) for p in running.ports
    }
    assert replace(loaded, switches=()) == replace(running, switches=())
