import asyncio
import math
import signal
import socket
import struct
import subprocess
import sys
import threading

import pytest

from flowround.client import AsyncClient, Client, RefusedError, declare, declare_async
from flowround.client.sockets import SO_MAX_PACING_RATE
from flowround.programs import wait_until
from tests.loopback import FABRIC, LoopbackController, free_port

DATA = bytes(range(256)) * 2_000


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    controller = LoopbackController(tmp_path_factory.mktemp("client"))
    yield controller
    controller.kill()


class Receiver(threading.Thread):
    def __init__(self, ip="127.0.0.2"):
        super().__init__(daemon=True)
        self.listener = socket.create_server((ip, 0))
        self.sock = socket.create_connection(self.listener.getsockname(), None, ("127.0.0.1", 0))
        self.start()

    def run(self):
        with self.listener, self.listener.accept()[0] as sock:
            self.data = sock.makefile("rb").read()

    def got(self):
        self.sock.close()
        self.join(5)
        return self.data


def wait_for_the_ports_rate(sock):
    wait_until(lambda: 18e6 < settings_of(sock)[0] * 8 < 20e6, "the flow's rate")


def test_one_with_block_sends_at_the_granted_pace(controller):
    receiver = Receiver()
    with declare(receiver.sock, len(DATA), controller=controller.url) as flow:
        flow.sendall(DATA[:7])
        wait_for_the_ports_rate(receiver.sock)
        flow.sendall(DATA[7:])
        assert flow.scheduled
    assert receiver.got() == DATA
    wait_until(lambda: len(DATA) in [f["size"] for f in controller.status()["recent"]], "its end")


def test_so_does_one_async_with_block(controller):
    async def send(sock):
        async with declare_async(sock, len(DATA), controller=controller.url) as flow:
            await asyncio.to_thread(wait_for_the_ports_rate, sock)
            await flow.sendall(DATA)

    receiver = Receiver()
    receiver.sock.setblocking(False)
    asyncio.run(send(receiver.sock))
    assert receiver.got() == DATA


def test_hundreds_of_flows_share_one_connection(controller):
    async def send(client):
        async with client.flow_between("h1", "h2", 500) as flow:
            while flow.sent < 500:
                await flow.take(500 - flow.sent)
            return flow.scheduled, flow.sent

    async def send_all():
        async with AsyncClient(controller.url) as client:
            return await asyncio.gather(*(send(client) for _ in range(400)))

    assert asyncio.run(send_all()) == [(True, 500)] * 400


def test_datagrams_are_never_cut_to_fit_a_grant(controller):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as far,
        socket.socket(type=socket.SOCK_DGRAM) as near,
    ):
        far.bind(("127.0.0.2", 0))
        near.connect(far.getsockname())
        with declare(near, 70_000, controller=controller.url) as flow:
            for _ in range(10):
                flow.sendall(DATA[:7_000])
                assert len(far.recv(9_000)) == 7_000


def test_leaving_the_block_early_cancels_and_sending_too_much_is_an_error(controller):
    cancelled = controller.status()["ended_flows"]["cancelled"]
    with (
        pytest.raises(ValueError, match="100 of the declared 100"),
        declare(Receiver().sock, 100, controller=controller.url) as flow,
    ):
        flow.sendall(DATA[:101])
    wait_until(lambda: controller.status()["ended_flows"]["cancelled"] > cancelled, "the cancel")


def test_a_refusal_is_raised_and_the_client_goes_on(controller):
    with Client(controller.url) as client:
        with (
            pytest.raises(RefusedError, match="no host 'h9'") as refusal,
            client.flow_between("h1", "h9", 100),
        ):
            pass
        assert refusal.value.status == 404
        with client.flow_between("h1", "h2", 100) as flow:
            while flow.sent < 100:
                flow.take(100 - flow.sent)
            assert (flow.scheduled, flow.sent) == (True, 100)


def test_with_no_controller_it_warns_and_sends_as_plain_tcp(caplog):
    receiver = Receiver()
    with declare(receiver.sock, len(DATA), controller=f"127.0.0.1:{free_port()}") as flow:
        flow.sendall(DATA)
    assert not flow.scheduled
    assert receiver.got() == DATA
    assert "plain TCP" in caplog.text


def settings_of(sock):
    """The pacing rate, the limit on unsent bytes, and the DSCP."""
    (pacing,) = struct.unpack("L", sock.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 8))
    unsent = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT)
    return pacing, unsent, sock.getsockopt(socket.IPPROTO_IP, socket.IP_TOS) >> 2


def test_the_kernel_paces_and_the_sockets_own_settings_come_back(start_controller):
    controller = start_controller(FABRIC + "priority: {dscp: [46, 8]}\n")
    sock = Receiver().sock
    sock.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 50_000_000)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 10 << 2)
    own = settings_of(sock)
    with Client(controller.url) as client:
        with client.flow(sock, 100) as flow:
            assert settings_of(sock) == (*own[:2], 46)
            flow.sendall(DATA[:100])
        assert settings_of(sock)[:2] == own[:2]
        wait_until(lambda: settings_of(sock) == own, "the socket's own mark")
        with client.flow(sock, 50_000) as flow:
            wait_for_the_ports_rate(sock)
            wait_until(lambda: 0 < settings_of(sock)[1] < 20_000, "the limit on unsent bytes")
            assert settings_of(sock)[2] == 8
            flow.sendall(DATA[:50_000])
        assert settings_of(sock)[:2] == own[:2]
        wait_until(lambda: settings_of(sock) == own, "the socket's own mark")
        with client.flow(sock, 10**9) as flow:
            wait_until(lambda: settings_of(sock) != own, "the flow's rate")
            controller.kill()
            wait_until(lambda: not flow.scheduled, "the client to notice")
            assert settings_of(sock) == own


def test_small_flows_never_ask_and_a_large_one_does_not_wait_for_a_frozen_controller(
    start_controller, monkeypatch
):
    monkeypatch.setattr("flowround.connection.SILENCE_LIMIT_S", math.inf)
    controller = start_controller()
    receiver = Receiver()
    with Client(controller.url) as client:
        controller.process.send_signal(signal.SIGSTOP)
        for _ in range(3):
            with client.flow(receiver.sock, 5_000, label="quick") as flow:
                flow.sendall(DATA[:5_000])
                assert (flow.scheduled, flow._pacer.id) == (True, 0)  # A flow that asks has an id.
        controller.process.send_signal(signal.SIGCONT)
        wait_until(lambda: len(controller.status()["recent"]) == 3, "the batch")
        assert {flow["label"] for flow in controller.status()["recent"]} == {"quick"}
        controller.process.send_signal(signal.SIGSTOP)
        with client.flow(receiver.sock, 100_000) as flow:
            flow.sendall(DATA[:100_000])
            assert flow.scheduled
    assert receiver.got() == DATA[:5_000] * 3 + DATA[:100_000]


def test_a_flow_to_a_host_off_the_fabric_goes_as_plain_tcp_and_is_no_error(controller, caplog):
    receiver = Receiver("127.0.0.77")
    with Client(controller.url) as client, client.flow(receiver.sock, len(DATA)) as flow:
        wait_until(lambda: not flow.scheduled, "the answer")
        flow.sendall(DATA)
    assert receiver.got() == DATA
    assert caplog.text.count("no host '127.0.0.77'") == 1


def test_a_flow_that_was_turned_away_is_scheduled_once_its_host_is_known(start_controller):
    controller, receiver = start_controller(), Receiver("127.0.0.77")
    with Client(controller.url) as client, client.flow(receiver.sock, 10**9, weight=2) as flow:
        wait_until(lambda: not flow.scheduled, "the answer")
        controller.fabric_file.write_text(FABRIC.replace("127.0.0.4", "127.0.0.77"))
        controller.http.post("/v1/reload").raise_for_status()
        (listed,) = wait_until(lambda: controller.status()["flows"], "the second declaration")
        assert listed["dst"] == "h4"


@pytest.mark.parametrize("kind", ["blocking", "asyncio"])
def test_a_file_is_sent_from_an_offset_and_its_end_is_told(controller, tmp_path, kind):
    (tmp_path / "file").write_bytes(DATA[:100_000])
    receiver = Receiver()

    async def send_async(file):
        receiver.sock.setblocking(False)
        async with declare_async(receiver.sock, 200_000, controller=controller.url) as flow:
            return await flow.sendfile(file, 7, 1_000), await flow.sendfile(file, 50_000)

    def send(file):
        with declare(receiver.sock, 200_000, controller=controller.url) as flow:
            return flow.sendfile(file, 7, 1_000), flow.sendfile(file, 50_000)

    with (tmp_path / "file").open("rb") as file:
        assert (send(file) if kind == "blocking" else asyncio.run(send_async(file))) == (
            1_000,
            50_000,
        )
    assert receiver.got() == DATA[7:1_007] + DATA[50_000:100_000]


def test_a_flow_that_pauses_gives_up_its_turn_and_has_it_again_when_it_writes(controller):
    receiver = Receiver()
    with declare(receiver.sock, 60_000, controller=controller.url, group="job") as flow:
        flow.sendall(DATA[:30_000])
        wait_until(
            lambda: [f["standing"] for f in controller.status()["flows"]] == ["stalled"],
            "the stall",
        )
        assert controller.status()["groups"][0]["group"] == "job"
        flow.sendall(DATA[30_000:60_000])
        assert flow.scheduled
    assert receiver.got() == DATA[:60_000]


def test_of_several_controllers_it_finds_the_one_that_answers_and_declares_what_is_left(
    controller, start_controller
):
    doomed, receiver = start_controller(), Receiver()
    controller.process.send_signal(signal.SIGSTOP)
    try:
        urls = f"127.0.0.1:{free_port()}, {controller.url},{doomed.url}"
        with Client(urls) as client, client.flow(receiver.sock, len(DATA)) as flow:
            flow.sendall(DATA[:12_000])
            doomed.kill()
            controller.process.send_signal(signal.SIGCONT)
            (declared,) = wait_until(lambda: controller.status()["flows"], "the flow to move")
            assert declared["size"] == len(DATA) - 12_000
            flow.sendall(DATA[12_000:])
    finally:
        controller.process.send_signal(signal.SIGCONT)
    assert receiver.got() == DATA


def test_the_client_and_the_help_load_no_solver_and_no_openflow():
    program = (
        "import sys, flowround.client, flowround.sender_cli as c; c.build_app()\n"
        "print({'numpy', 'ortools', 'os_ken', 'fastapi', 'networkx'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
