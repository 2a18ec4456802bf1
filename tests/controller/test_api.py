import json
import signal
import socket
import ssl
import time
from contextlib import suppress

import httpx
import pytest
import trustme
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from flowround.client import Client, RefusedError
from flowround.programs import wait_until
from tests.loopback import FABRIC, LoopbackController

TOKEN = "s3cret-t0ken"
FLOW = {"src": "h1", "dst": "127.0.0.2", "size": 1_000_000}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    controller = LoopbackController(tmp_path_factory.mktemp("api"), flags=["-v"], token=TOKEN)
    yield controller
    controller.kill()


@pytest.fixture
def api(shared):
    yield shared
    wait_until(lambda: shared.status()["waiting_flows"] == 0, "no flow to be left")
    assert "Traceback" not in shared.log()
    assert TOKEN not in shared.log()


def stream_to(controller, token=TOKEN, **options):
    headers = {"Authorization": f"Bearer {token}"}
    url = controller.url.replace("http", "ws") + "/v1/stream"
    return connect(url, additional_headers=headers, proxy=None, **options)


def exchange(stream, frame):
    stream.send(frame if isinstance(frame, str) else json.dumps(frame))
    while not (answers := json.loads(stream.recv(20))):
        pass
    return answers


def test_a_flow_over_plain_http_is_granted_as_it_reports(api):
    flow = api.http.post("/v1/flows", json=FLOW | {"size": 400_000}).json()
    path, began = f"/v1/flows/{flow['id']}", time.monotonic()
    while flow["granted"] < 400_000:
        api.http.post(f"{path}/progress", json={"delivered": flow["granted"]})
        flow = api.http.get(path, params={"after": flow["granted"]}).json()
    assert time.monotonic() - began > 0.14
    assert api.http.post(f"{path}/finish").status_code == 204
    assert api.http.get(path).status_code == 404
    assert api.status()["recent"][-1]["size"] == 400_000


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (FLOW | {"dst": "10.9.9.9"}, 404, "no host '10.9.9.9'"),
        (FLOW | {"src": "<b>"}, 404, "no host '<b>'"),
        (FLOW | {"size": 0}, 422, "size: expected `int` >= 1"),
        (FLOW | {"size": -5}, 422, "size: expected `int` >= 1"),
        (FLOW | {"size": 10**30}, 422, "size: expected `int` <= 1125899906842624"),
        (FLOW | {"size": "big"}, 422, "size: expected `int`, got `str`"),
        (FLOW | {"size": True}, 422, "size: expected `int`, got `bool`"),
        (FLOW | {"dst_port": 70_000}, 422, "dst_port: expected `int` <= 65535"),
        (FLOW | {"deadline_s": float("nan")}, 400, "not JSON"),
        (FLOW | {"src": "::1"}, 422, "IPv4 and an IPv6"),
        (FLOW | {"sise": 1}, 422, "unknown field `sise`"),
        ({"src": "h1"}, 422, "missing required field `dst`"),
        ([], 422, "expected `object`"),
        (b'{"src": ', 400, "not JSON"),
        (b"\xff\xfe", 400, "not JSON"),
        (b" " * 20_000, 413, "16384 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_declaration_is_refused_in_words_and_harms_nothing(api, body, status, words):
    answer = api.http.post(
        "/v1/flows", content=body if isinstance(body, bytes) else json.dumps(body)
    )
    assert answer.status_code == status
    assert words in answer.json()["detail"]


def test_a_body_in_chunks_is_cut_off_at_the_limit(api):
    assert api.http.post("/v1/flows", content=iter([b" " * 9_000] * 3)).status_code == 413


def test_one_bad_message_on_a_stream_costs_only_itself(api):
    with stream_to(api) as stream:
        assert exchange(stream, "{")[0]["status"] == 400
        assert exchange(stream, " " * 20_000)[0]["status"] == 413
        small = {"type": "declare", **FLOW, "size": 10}
        answers = exchange(stream, [small | {"id": 1, "size": 0}, small | {"id": 2}])
        answers += [] if len(answers) == 2 else json.loads(stream.recv(20))
        by_id = {answer["id"]: answer for answer in answers}
        assert (by_id[1]["status"], by_id[2]["granted"]) == (422, 10)
        assert exchange(stream, [small | {"id": 2}])[0]["status"] == 409


def test_a_sender_that_asks_for_rates_gets_terms_then_a_rate_and_is_heard_on_small_flows(api):
    with stream_to(api, subprotocols=["flowround.rates"]) as stream:
        (terms,) = json.loads(stream.recv(20))
        assert (terms["type"], terms["src"], terms["small_bytes"] // 1000) == ("terms", None, 14)
        small = {"type": "sent", **FLOW, "size": 77, "group": "job", "age_s": 0.5, "took_s": 0.25}
        for_the_pair, rate = exchange(stream, [small, {"type": "declare", "id": 1, **FLOW}])
        assert (for_the_pair["src"], for_the_pair["dst"]) == (FLOW["src"], FLOW["dst"])
        assert 18e6 < rate["rate"] * 8 < 20e6 * 1448 / 1538
        recent = api.status()["recent"][-1]
        assert (recent["size"], recent["group"]) == (77, "job")
        assert recent["response_ms"] == pytest.approx(250)


def test_a_client_cannot_cancel_or_report_on_anothers_flow(api):
    declare = {"type": "declare", "id": 1, **FLOW, "src": "127.0.0.1", "src_port": 5, "dst_port": 6}
    with stream_to(api) as owner, stream_to(api) as other:
        exchange(owner, [declare])
        (flow,) = api.status()["flows"]
        for message in ({"type": "cancel"}, {"type": "progress", "delivered": 9}):
            assert exchange(other, [message | {"id": 1}])[0]["status"] == 404
        assert exchange(other, [declare])[0]["status"] == 409
        for guess in (1, flow["flow"]):
            assert api.http.delete(f"/v1/flows/{guess}").status_code == 404
        assert api.status()["waiting_flows"] == 1


@pytest.mark.parametrize("header", ["", "Bearer wrong", f"Basic {TOKEN}", f"Bearer {TOKEN}x"])
def test_without_the_token_only_the_health_check_and_the_page_answer(api, header):
    def status_of(path):
        return api.http.get(path, headers={"Authorization": header}).status_code

    assert [status_of(path) for path in ("/v1/status", "/metrics", "/v1/flows/1")] == [401] * 3
    assert status_of("/healthz") == 200


def test_a_client_with_the_wrong_token_is_told_the_cure(api):
    with pytest.raises(RefusedError, match="FLOWROUND_TOKEN"), Client(api.url, token="wrong"):
        pass


@pytest.mark.parametrize("origin", ["http://elsewhere.example", "http://127.0.0.1:1", "null"])
def test_a_page_from_another_origin_gets_neither_the_api_nor_the_stream(api, origin):
    assert api.http.post("/v1/flows", json=FLOW, headers={"Origin": origin}).status_code == 403
    with pytest.raises(InvalidStatus, match="403"):
        stream_to(api, origin=origin)
    assert api.http.get("/v1/status", headers={"Origin": api.url}).status_code == 200


def test_the_api_describes_itself(api):
    declare = api.http.get("/v1/openapi.json").json()["paths"]["/v1/flows"]["post"]
    schema = declare["requestBody"]["content"]["application/json"]["schema"]
    assert schema["required"] == ["src", "dst", "size"]


def test_what_is_not_openflow_is_hung_up_on(api):
    with socket.create_connection(("127.0.0.1", api.openflow_port), timeout=20) as sock:
        sock.sendall(b"GET / HTTP/1.1\r\n\r\n")
        with suppress(ConnectionResetError):
            while sock.recv(4096):
                pass
    assert not any(switch["connected"] for switch in api.status()["switches"])


def test_on_loopback_there_is_no_token_but_limits_hold_and_names_must_be_loopback(start_controller):
    api = start_controller(FABRIC + "limits: {requests_per_s: 20, flows_per_client: 2}\n")
    assert api.http.get("/v1/status", headers={"Host": "rebound.example"}).status_code == 403
    answers = [api.http.post("/v1/flows", json=FLOW) for _ in range(3)]
    assert [answer.status_code for answer in answers] == [201, 201, 429]
    assert "limit of 2 flows" in answers[2].text
    refused = wait_until(lambda: (a := api.http.get("/v1/status")).is_error and a, "429", every_s=0)
    assert "20 requests a second" in refused.text


def test_off_loopback_and_without_tls_it_will_not_start_without_a_token(flowround, monkeypatch):
    monkeypatch.delenv("FLOWROUND_TOKEN", raising=False)
    done = flowround("run", "small", "--api", "192.0.2.1", "--no-tls", timeout=60)
    assert done.returncode == 2
    assert "Set FLOWROUND_TOKEN" in done.stderr


def test_the_api_speaks_tls_and_logs_json(start_controller, tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    trusting = ssl.create_default_context()
    authority.configure_trust(trusting)
    settings = f"api: {{tls: {{cert: {tmp_path}/pem, key: {tmp_path}/pem}}}}\n"
    api = start_controller(FABRIC + settings, ["--log-json"], tls=trusting)
    with Client(api.url, tls=trusting) as client, client.flow_between("h1", "h2", 99) as flow:
        assert (flow.scheduled, flow.take(99)) == (True, 99)
    with pytest.raises(httpx.TransportError):
        httpx.get(api.url.replace("https", "http") + "/healthz", trust_env=False)
    api.process.send_signal(signal.SIGINT)
    assert api.process.wait(20) == 0
    assert json.loads(api.log().splitlines()[-1])["message"].startswith("Stopped")
