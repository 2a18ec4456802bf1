"""The OpenFlow port on loopback, with peers that stall, vanish or are no switch at all."""

import asyncio
import socket
import struct
import threading

import pytest
from os_ken.ofproto import ofproto_v1_3 as of

from flowround_controller.engine.pipeline.difference import PutRule
from flowround_controller.engine.pipeline.rules import Rule
from flowround_controller.fabric.model import Listener
from flowround_controller.openflow.app_manager import OpenFlowServer
from flowround_scheduler.errors import InputError
from tests.loopback import free_port

HEADER = struct.Struct("!BBHI")
ANSWERS = {
    of.OFPT_FEATURES_REQUEST: (of.OFPT_FEATURES_REPLY, struct.pack("!QIB11x", 7, 0, 254)),
    of.OFPT_MULTIPART_REQUEST: (of.OFPT_MULTIPART_REPLY, struct.pack("!H6x", of.OFPMP_PORT_DESC)),
    of.OFPT_BARRIER_REQUEST: (of.OFPT_BARRIER_REPLY, b""),
    of.OFPT_ECHO_REQUEST: (of.OFPT_ECHO_REPLY, b""),
}


class Switch:
    """It answers the handshake and barriers, and counts rules, while `reading` is set."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.rules, self.reading = 0, threading.Event()
        self.reading.set()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with self.socket, self.socket.makefile("rb") as stream:
            self._send(of.OFPT_HELLO, b"", 0)
            while self.reading.wait() and (header := stream.read(HEADER.size)):
                _, kind, length, xid = HEADER.unpack(header)
                stream.read(length - HEADER.size)
                self.rules += kind == of.OFPT_FLOW_MOD
                if kind in ANSWERS:
                    self._send(*ANSWERS[kind], xid)

    def _send(self, kind, body, xid):
        self.socket.sendall(HEADER.pack(of.OFP_VERSION, kind, HEADER.size + len(body), xid) + body)


def with_server(scenario):
    """Runs `scenario(port, channels)`, where `channels` gives each switch's channel."""

    async def main():
        channels, port = asyncio.Queue(), free_port()

        async def serve(channel):
            channels.put_nowait(channel)
            await channel.closed.wait()

        server = OpenFlowServer(serve)
        await server.start(Listener("127.0.0.1", port))
        try:
            await asyncio.wait_for(scenario(port, channels), 60)
        finally:
            await server.stop()

    asyncio.run(main())


def test_a_switch_that_stops_reading_blocks_nothing_and_loses_nothing():
    async def scenario(port, channels):
        switch, batch, sent = Switch(port), [PutRule(Rule(0, 1))] * 2_000, 0
        channel = await channels.get()
        assert (channel.id, channel.tables) == (7, 254)
        switch.reading.clear()
        # More than the sockets and os-ken's queue hold. If a call blocked, the switch, which
        # only this task wakes, would be hung up on.
        for _ in range(100):
            channel.send_changes(batch)
            sent += len(batch)
            await asyncio.sleep(0)
        assert not channel.writable
        switch.reading.set()
        await channel.barrier()
        assert (switch.rules, channel.writable) == (sent, True)

    with_server(scenario)


def test_peers_that_leave_or_are_no_switch_leave_no_thread_behind():
    async def scenario(port, channels):
        before = set(threading.enumerate())
        for words in (b"", b"GET / HTTP/1.0\r\n\r\n" + bytes(60_000), b"\x04\x00\x00\x00abcd"):
            with socket.create_connection(("127.0.0.1", port)) as stranger:
                stranger.sendall(words)
        switch = Switch(port)
        channel = await channels.get()
        switch.socket.shutdown(socket.SHUT_RDWR)
        await channel.closed.wait()
        while set(threading.enumerate()) - before:
            await asyncio.sleep(0.05)
        assert channels.empty()

    with_server(scenario)


APP = "from os_ken.base.app_manager import OSKenApp\nclass App(OSKenApp):\n    "


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("no.such.module", None, "there is no such module or file"),
        ("absent.py", None, "there is no such module or file"),
        ("json", None, "holds no app"),
        ("broken.py", "def (:", r"cannot be loaded \(SyntaxError"),
        ("needy.py", "import nothing_such", "No module named 'nothing_such'"),
        ("ported.py", "from ryu.base import app_manager", "write `os_ken` for `ryu`"),
        ("ryu.app.simple_switch_13", None, "write `os_ken` for `ryu`"),
        ("old.py", APP + "OFP_VERSIONS = [1]", "must have OpenFlow 1.3"),
    ],
)
def test_an_app_that_cannot_run_is_named_with_the_cause(tmp_path, monkeypatch, name, text, words):
    monkeypatch.chdir(tmp_path)
    if text:
        (tmp_path / name).write_text(text)

    async def start():
        await OpenFlowServer(None, [name]).start(Listener("127.0.0.1", free_port()))

    with pytest.raises(InputError, match=f"--app {name}.*{words}"):
        asyncio.run(start())
