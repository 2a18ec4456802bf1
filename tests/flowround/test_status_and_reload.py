import json
import os
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import certifi
import httpx
import pytest
import trustme

from flowround.sender_cli.remote import ask_each
from flowround_scheduler.errors import FlowroundError, InputError
from tests.loopback import FABRIC, LoopbackController

TLS = "api: {tls: {cert: api.pem, key: api.pem}, token_file: token}\n"


def issue_certificate(folder):
    """By a new authority, whose certificate is `ca.pem`. Returns a context that trusts it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "api.pem")
    return ssl.create_default_context(cafile=folder / "ca.pem")


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")
    running = LoopbackController(
        folder, FABRIC + TLS, token="secret", tls=issue_certificate(folder)
    )
    yield running
    running.kill()


@pytest.fixture
def closed_address():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(autouse=True)
def environment(monkeypatch, controller, closed_address):
    """All that a command needs, and a proxy that it must not use."""
    monkeypatch.setenv("FLOWROUND_CONTROLLER", controller.url)
    monkeypatch.setenv("FLOWROUND_TOKEN", "secret")
    monkeypatch.setenv("FLOWROUND_CA_FILE", str(controller.fabric_file.with_name("ca.pem")))
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.setenv(name, closed_address)
    for name in ("no_proxy", "NO_PROXY", "FLOWROUND_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)


def ask(address=None):
    ask_each(address, None, "GET", "/v1/status", expecting="switches")


def test_status_shows_switches_ports_and_flows_with_labels_as_text(flowround, controller):
    flow = {"src": "h1", "dst": "h2", "size": 10**9, "label": "[red]\x1b[2J", "group": "job"}
    controller.http.post("/v1/flows", json=flow).raise_for_status()
    shown = flowround("status", "--controller", controller.url).stdout
    rows = [" ".join(line.split()) for line in shown.splitlines()]
    assert "s1 0x1 not connected 0 0 0 0" in rows
    assert "s1:3 h3 unknown 20 Mbit/s unknown unknown 0" in rows
    assert any(row.startswith(r"1 [red]\x1b[2J, group") for row in rows)
    assert any(row.startswith("job 1 ") for row in rows)
    assert any(", group job h1 h2" in row and "has the turn" in row for row in rows)
    assert rows[0] == f"The controller at {controller.url} is active."
    assert "Error: Switch s1 is not connected." in rows


def test_status_of_a_port_lists_only_its_flows_and_a_wrong_port_is_bad_input(flowround, controller):
    for src, dst in ("h3", "h4"), ("h2", "h1"):
        flow = {"src": src, "dst": dst, "size": 10**9}
        controller.http.post("/v1/flows", json=flow).raise_for_status()
    flows = json.loads(flowround("status", "--json", "--port", "s1:4").stdout)["flows"]
    assert [flow["src"] for flow in flows] == ["h3"]
    wrong = flowround("status", "--port", "h9 & more")
    assert (wrong.returncode, wrong.stderr[:36]) == (2, "error: there is no port 'h9 & more':")


def test_a_reload_that_a_flag_overrides_says_so_and_claims_no_change(flowround, start_controller):
    flagged = start_controller(FABRIC, ["--watch-only", "--policy", "srpt"])
    flagged.fabric_file.write_text(FABRIC + "mode: trial\ntrial: {period: 5s}\n")
    done = flowround("reload", "--controller", flagged.url)
    assert done.stdout == "Reloaded. Nothing changed.\n"
    [warning] = done.stderr.splitlines()
    assert "`mode` has no effect, since a flag overrides it" in warning


def test_status_as_json_takes_the_token_from_a_file(flowround, tmp_path):
    (tmp_path / "token").write_text("secret\n")
    wrong = {**os.environ, "FLOWROUND_TOKEN": "wrong"}
    done = flowround("status", "--json", "--token-file", tmp_path / "token", env=wrong)
    assert [port["label"] for port in json.loads(done.stdout)["ports"]] == ["h1", "h2", "h3", "h4"]


def test_reload_applies_a_good_file_and_gives_the_reason_for_a_bad_one(flowround, controller):
    controller.fabric_file.write_text(FABRIC + "round: 20ms\n")
    done = flowround("reload")
    assert (done.returncode, done.stdout) == (0, "Reloaded. Changed: round.\n")
    assert "the change to api takes effect only after a restart" in done.stderr

    controller.fabric_file.write_text(FABRIC + "round: 30ms\npolcy: lp\n")
    done = flowround("reload")
    assert (done.returncode, done.stdout) == (2, "")
    assert "fabric.yaml" in done.stderr
    assert "polcy" in done.stderr
    assert controller.status()["round_ms"] == 20


def test_a_reload_renews_the_token_and_the_certificate_together_or_not_at_all(tmp_path):
    def answer(token, trust, route="GET /v1/status"):
        headers = {"Authorization": f"Bearer {token}"}
        method, path = route.split()
        url = f"https://127.0.0.1:{running.api_port}{path}"
        return httpx.request(method, url, headers=headers, verify=trust, trust_env=False)

    (tmp_path / "token").write_text("first\n")
    old = issue_certificate(tmp_path)
    running = LoopbackController(tmp_path, FABRIC + TLS, tls=old)
    try:
        assert answer("first", old, "POST /v1/reload").json()["changed"] == []
        (tmp_path / "token").write_text("second\n")
        (tmp_path / "api.pem").write_text("half written")
        assert answer("first", old, "POST /v1/reload").status_code == 422
        assert answer("first", old).status_code == 200

        new = issue_certificate(tmp_path)
        reloaded = answer("first", old, "POST /v1/reload").json()
        assert reloaded == {"changed": ["token", "api.tls"], "needs_restart": [], "overridden": []}
        assert [answer(token, new).status_code for token in ("first", "second")] == [401, 200]
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            answer("second", old)
    finally:
        running.kill()


def test_of_several_controllers_status_needs_one_and_reload_needs_all(
    flowround, controller, closed_address
):
    controller.fabric_file.write_text(FABRIC + TLS)
    both = ["--controller", f"{closed_address}, {controller.url}"]
    shown, reloaded = flowround("status", *both), flowround("reload", *both)
    assert (shown.returncode, reloaded.returncode) == (0, 1)
    assert shown.stdout.startswith(f"The controller at {controller.url} is active.")
    assert reloaded.stdout.startswith(f"Reloaded {controller.url}. ")
    for done in (shown, reloaded):
        assert f"no controller answers at {closed_address}" in done.stderr


def test_no_controller_is_a_failure_in_one_sentence(flowround, closed_address):
    done = flowround("status", "--json", "--controller", closed_address)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith(f"error: no controller answers at {closed_address} (")


@pytest.mark.parametrize(
    ("variable", "value", "kind", "words"),
    [
        ("FLOWROUND_TOKEN", "", FlowroundError, "needs a token"),
        ("FLOWROUND_TOKEN", "wrong", FlowroundError, "refused this token"),
        ("FLOWROUND_CA_FILE", certifi.where(), FlowroundError, "is not trusted"),
        ("FLOWROUND_CA_FILE", "absent.pem", InputError, "absent.pem, which cannot be used"),
        ("FLOWROUND_CONTROLLER", "ftp://127.0.0.1", InputError, "no controller address"),
        ("FLOWROUND_CONTROLLER", "127.0.0.1:port", InputError, "FLOWROUND_CONTROLLER"),
    ],
)
def test_a_wrong_setting_is_named(monkeypatch, variable, value, kind, words):
    monkeypatch.setenv(variable, value)
    with pytest.raises(kind, match=words) as raised:
        ask()
    assert raised.type is kind


def test_with_no_authority_the_token_vouches_for_a_named_certificate(monkeypatch):
    monkeypatch.delenv("FLOWROUND_CA_FILE")
    assert ask_each(None, None, "GET", "/v1/status", expecting="switches")[0]


def test_plain_http_to_a_port_with_tls_suggests_https(controller):
    with pytest.raises(FlowroundError, match="https:// if it has TLS"):
        ask(controller.url.replace("https", "http"))


def test_another_web_server_is_not_taken_for_a_controller():
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(FlowroundError, match="not as a flowround controller does"):
            ask(f"127.0.0.1:{server.server_port}")
