import asyncio
import socket
import subprocess
import sys
import threading
import time

import pytest

from flowround.client import AsyncClient, Client, RefusedError, declare, declare_async
from flowround_lab.programs import wait_until
from tests.loopback import LoopbackController, free_port

DATA = bytes(range(256)) * 2_000


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    controller = LoopbackController(tmp_path_factory.mktemp("client"))
    yield controller
    controller.kill()


class Receiver(threading.Thread):
    def __init__(self):
        super().__init__(daemon=True)
        self.listener = socket.create_server(("127.0.0.2", 0))
        self.sock = socket.create_connection(self.listener.getsockname(), None, ("127.0.0.1", 0))
        self.start()

    def run(self):
        with self.listener, self.listener.accept()[0] as sock:
            self.data = sock.makefile("rb").read()

    def got(self):
        self.sock.close()
        self.join(5)
        return self.data


def test_one_with_block_sends_at_the_granted_pace(controller):
    receiver, began = Receiver(), time.monotonic()
    with declare(receiver.sock, len(DATA), controller=controller.url) as flow:
        flow.sendall(DATA[:7])
        flow.sendall(DATA[7:])
        assert flow.scheduled
    assert time.monotonic() - began > 0.19
    assert receiver.got() == DATA
    assert controller.status()["recent"][-1]["size"] == len(DATA)


def test_so_does_one_async_with_block(controller):
    async def send(sock):
        async with declare_async(sock, len(DATA), controller=controller.url) as flow:
            await flow.sendall(DATA)

    receiver, began = Receiver(), time.monotonic()
    receiver.sock.setblocking(False)
    asyncio.run(send(receiver.sock))
    assert time.monotonic() - began > 0.19
    assert receiver.got() == DATA


def test_hundreds_of_flows_share_one_connection(controller):
    async def send(client):
        async with client.flow_between("h1", "h2", 500) as flow:
            return flow.scheduled and await flow.take(500)

    async def send_all():
        async with AsyncClient(controller.url) as client:
            return await asyncio.gather(*(send(client) for _ in range(400)))

    assert asyncio.run(send_all()) == [500] * 400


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
            assert flow.take(100) == 100


def test_with_no_controller_it_warns_and_sends_as_plain_tcp(caplog):
    receiver = Receiver()
    with declare(receiver.sock, len(DATA), controller=f"127.0.0.1:{free_port()}") as flow:
        flow.sendall(DATA)
    assert not flow.scheduled
    assert receiver.got() == DATA
    assert "plain TCP" in caplog.text


def test_the_client_and_the_help_load_no_solver_and_no_openflow():
    program = (
        "import sys, flowround.client, flowround.cli; flowround.cli.build_app()\n"
        "print({'numpy', 'ortools', 'os_ken', 'fastapi', 'networkx'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
