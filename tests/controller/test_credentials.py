"""What a controller makes and admits off loopback, and how its senders know it."""

import asyncio
import re
import ssl
import stat
import threading
from contextlib import suppress
from dataclasses import replace

import httpx
import msgspec
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from flowround import trust, wire
from flowround.client import Client, RefusedError
from flowround.errors import FlowroundError, InputError
from flowround.sender_cli.remote import Remote
from flowround_controller.api import guard
from flowround_controller.credentials import join_command, token_for, with_credentials
from flowround_controller.engine.topology.joining import Joining
from flowround_controller.fabric.load import EMPTY_SWITCH, load_fabric
from flowround_controller.fabric.model import Election, Fabric, Listener
from flowround_controller.fabric.writing import fabric_text
from flowround_controller.listening import admits
from tests.loopback import FABRIC

OFF_LOOPBACK = Fabric((EMPTY_SWITCH,), api=Listener("192.0.2.1", 8653))


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("FLOWROUND_TOKEN", "FLOWROUND_TOKEN_FILE", "STATE_DIRECTORY", trust.NO_TLS):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "flowround"


def test_the_token_and_the_certificate_are_kept_where_only_their_owner_can_read_them(state):
    token = token_for(with_credentials(OFF_LOOPBACK))
    assert token_for(with_credentials(OFF_LOOPBACK)) == token
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (state, *state.iterdir())}
    assert modes == {"flowround": 0o700, "token": 0o600, "key.pem": 0o600, "certificate.pem": 0o600}


def test_nothing_is_made_on_loopback_and_no_token_for_an_election(state):
    elected = replace(OFF_LOOPBACK, election=Election(("http://192.0.2.2:2379",)))
    with pytest.raises(InputError, match="with no token"):
        token_for(with_credentials(elected))
    with_credentials(Fabric((EMPTY_SWITCH,)))
    assert not state.exists()


@pytest.mark.parametrize("contents", [b"", b" \n", "caf\u00e9".encode(), b"\xff\xfe"])
def test_a_token_file_with_no_usable_token_does_not_leave_the_api_open(tmp_path, contents):
    (file := tmp_path / "token").write_bytes(contents)
    with pytest.raises(InputError, match="holds no usable token"):
        token_for(Fabric((EMPTY_SWITCH,), token_file=file))


def test_the_operators_own_token_gets_a_certificate_and_is_not_shown(state, monkeypatch):
    monkeypatch.setenv("FLOWROUND_TOKEN", "mine")
    fabric = with_credentials(OFF_LOOPBACK)
    assert {path.name for path in state.iterdir()} == {"certificate.pem", "key.pem"}
    assert (token_for(fabric), fabric.api.tls.cert) == ("mine", state / "certificate.pem")
    assert "mine" not in join_command(fabric)


@pytest.mark.parametrize(
    ("host", "token", "variable", "has_tls"),
    [
        ("192.0.2.1", "mine", "", True),
        ("controller.example", "mine", "0", True),
        ("192.0.2.1", "mine", "1", False),
        ("192.0.2.1", None, "", False),
        ("127.0.0.1", "mine", "", False),
    ],
)
def test_a_token_leaves_the_machine_in_the_clear_only_by_choice(
    monkeypatch, host, token, variable, has_tls
):
    monkeypatch.setenv(trust.NO_TLS, variable)
    assert bool(trust.controller_tls(host, token, https=False)) == has_tls


def test_one_port_serves_senders_by_their_token_and_curl_with_or_without_tls(
    state, start_controller, monkeypatch
):
    plain = start_controller(FABRIC + "api: {listen: 0.0.0.0}\n", token="mine")
    assert plain.status()["role"] == "active"

    monkeypatch.setattr(trust, "is_loopback", lambda _: False)
    for url in (plain.url, plain.url.replace("http", "https")):
        assert Remote(url, "mine", 30).ask("GET", "/v1/status", expecting="ports")
        with Client(url, token="mine") as client, client.flow_between("h1", "h2", 99) as flow:
            assert (flow.scheduled, flow.take(99)) == (True, 99)
        with pytest.raises(FlowroundError, match="refused this token"):
            Remote(url, "wrong", 30).ask("GET", "/v1/status", expecting="ports")

    authority = ssl.create_default_context(cafile=state / "certificate.pem")
    authority.check_hostname = False
    with httpx.Client(base_url=url, verify=authority, trust_env=False) as curl:
        answers = [
            curl.get("/metrics", headers={"Authorization": f"Bearer {token}"})
            for token in ("mine", "wrong", trust.proofs("mine", b"another certificate").client)
        ]
    assert [answer.status_code for answer in answers] == [200, 401, 401]
    assert not any(trust.PROOF_HEADER in answer.headers for answer in answers)
    assert "Traceback" not in plain.log()


def test_another_machines_browser_is_led_to_tls_before_the_page_asks_for_the_token():
    async def ask(client, scheme):
        transport = httpx.ASGITransport(guarded, client=(client, 1))
        async with httpx.AsyncClient(transport=transport) as browser:
            return (await browser.get(f"{scheme}://controller:8653/")).headers.get("location")

    guarded = guard.Guard(guard.JSONResponse({}), "mine", guard.Quotas(lambda: OFF_LOOPBACK.limits))
    guarded.certificate = lambda: b"ours"
    cases = ("192.0.2.2", "http"), ("192.0.2.2", "https"), ("127.0.0.1", "http")
    assert [asyncio.run(ask(*case)) for case in cases] == ["https://controller:8653/", None, None]


def test_the_answer_to_a_reload_that_replaces_the_token_proves_the_old_one():
    async def reload(scope, receive, send):
        guarded.token = "new"
        await guard.JSONResponse({})(scope, receive, send)

    async def ask():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(guarded)) as client:
            headers = {"Authorization": f"Bearer {proofs.client}"}
            return await client.post("https://controller/v1/reload", headers=headers)

    guarded = guard.Guard(reload, "old", guard.Quotas(lambda: OFF_LOOPBACK.limits))
    guarded.certificate, proofs = lambda: b"ours", trust.proofs("old", b"ours")
    assert asyncio.run(ask()).headers[trust.PROOF_HEADER] == proofs.server


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_a_server_without_the_token_neither_hears_it_nor_is_believed(scheme, monkeypatch):
    monkeypatch.setattr(trust, "is_loopback", lambda _: False)
    other, heard = with_credentials(OFF_LOOPBACK).api.tls, []
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(other.cert, other.key)

    def answer(connection, request):
        heard.append(request.headers["Authorization"])
        if request.path == "/v1/status":
            return connection.respond(200, '{"ports": []}')
        return None

    def welcome(connection):
        with suppress(ConnectionClosed):
            connection.send(msgspec.json.encode([wire.Terms(1, (), rate=10**6)]).decode())
            connection.recv()

    options = {"ssl": tls, "process_request": answer, "subprotocols": [wire.RATES_PROTOCOL]}
    with serve(welcome, "127.0.0.1", 0, **options) as impostor:
        threading.Thread(target=impostor.serve_forever, daemon=True).start()
        url = f"{scheme}://127.0.0.1:{impostor.socket.getsockname()[1]}"
        with pytest.raises(FlowroundError, match="did not prove"):
            Remote(url, "mine", 30).ask("GET", "/v1/status", expecting="ports")
        with pytest.raises(RefusedError, match="did not prove"), Client(url, token="mine"):
            pass
    assert [header.partition(" ")[2] == "mine" for header in heard] == [False, False]


@pytest.mark.parametrize(
    ("settings", "admitted"),
    [
        ("{}", "127.0.0.2 192.0.2.1"),
        ("{allow: 192.0.2.2}", "127.0.0.2 192.0.2.1 192.0.2.2 ::ffff:192.0.2.2"),
        ("{allow: ['fd00::/64']}", "127.0.0.2 192.0.2.1 fd00::2"),
        ("{tls: {cert: a, key: a}}", "127.0.0.2 192.0.2.1"),
        ("{tls: {cert: a, key: a, client_ca: a}}", None),
    ],
)
def test_a_switch_on_another_machine_needs_a_listed_address_or_a_certificate(
    tmp_path, settings, admitted
):
    (tmp_path / "fabric.yaml").write_text(f"{FABRIC}openflow: {settings}\n")
    listener = load_fabric(tmp_path / "fabric.yaml").openflow
    peers = ["127.0.0.2", "192.0.2.1", "192.0.2.2", "::ffff:192.0.2.2", "fd00::2"]
    found = [peer for peer in peers if admits(listener, peer, own_host="192.0.2.1")]
    assert found == (admitted.split() if admitted else peers)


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
