"""A flow is timed until its last byte is acknowledged, even if its socket is closed."""

import asyncio
import socket
import time
from contextlib import suppress

import pytest

from flowround.client.stopwatch import Stopwatch, note_written


def stuffed_connection(address):
    """A server's listener, both ends, and how much it could write with nothing being read."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    listener = socket.create_server((address, 0), family=family)
    receiving = socket.create_connection(listener.getsockname()[:2])
    sending = listener.accept()[0]
    sending.setblocking(False)
    size = 0
    with suppress(BlockingIOError):
        while True:
            size += sending.send(bytes(1 << 20))
    return listener, sending, receiving, size


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("closes", [False, True], ids=["kept open", "closed"])
def test_a_flow_has_arrived_only_when_its_receiver_has_taken_it(address, closes):
    async def time_it():
        listener, sending, receiving, size = stuffed_connection(address)
        stopwatch, arrival = Stopwatch(), asyncio.get_running_loop().create_future()
        stopwatch.follow(note_written(sending), time.monotonic(), arrival.set_result)
        if closes:
            sending.close()
        await asyncio.sleep(0.05)
        assert not arrival.done()
        with listener, sending:
            with receiving:
                assert len(receiving.recv(size, socket.MSG_WAITALL)) == size
                assert not closes or receiving.recv(1) == b""
            assert await asyncio.wait_for(arrival, 10) is not None
        assert not stopwatch
        stopwatch.stop()

    asyncio.run(time_it())


def test_flows_on_one_connection_are_timed_each_by_its_own_last_byte():
    async def time_them():
        listener, sending, receiving, size = stuffed_connection("127.0.0.1")
        stopwatch, last = Stopwatch(), note_written(sending)
        arrivals = [asyncio.get_running_loop().create_future() for _ in range(2)]
        for total, arrival in zip((size // 2, last.total), arrivals, strict=True):
            stopwatch.follow(last._replace(total=total), time.monotonic(), arrival.set_result)
        with listener, sending, receiving:
            while not arrivals[0].done():
                size -= len(receiving.recv(10_000))
                await asyncio.sleep(0.001)
            assert not arrivals[1].done()
            receiving.recv(size, socket.MSG_WAITALL)
            assert await asyncio.wait_for(arrivals[1], 10) > arrivals[0].result()
        stopwatch.stop()

    asyncio.run(time_them())


def test_datagrams_cannot_be_timed():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        assert note_written(sock) is None
