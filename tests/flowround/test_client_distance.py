"""The client against a scripted controller: how far away it is, and whether it is overloaded."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from websockets.asyncio.server import serve

from flowround import wire
from flowround.client import AsyncClient
from flowround.stream import ROUND_TRIPS_KEPT

TERMS = json.dumps([{"type": "terms", "small_bytes": 1_000, "rate": 10**6}])
SLOW_OPENING_S = 0.5


@asynccontextmanager
async def scripted_controller(opening_s=0):
    """Gives a client, and the controller's end of its stream."""
    ends = asyncio.Queue()

    async def welcome(end):
        await asyncio.sleep(opening_s)
        await end.send(TERMS)
        ends.put_nowait(end)
        await end.wait_closed()

    async with serve(welcome, "127.0.0.1", 0, subprotocols=[wire.RATES_PROTOCOL]) as server:
        address = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with AsyncClient(address) as client:
            yield client, await ends.get()


async def next_declaration(end):
    while True:
        for message in json.loads(await end.recv()):
            if message["type"] == "declare":
                return message


def test_a_slow_opening_is_not_taken_for_distance():
    async def declared_round_trip_s():
        async with scripted_controller(SLOW_OPENING_S) as (client, end):
            await asyncio.sleep(2 * ROUND_TRIPS_KEPT * wire.REPORT_INTERVAL_S)
            async with client.flow_between("10.0.0.1", "10.0.0.2", 10**8):
                return (await next_declaration(end))["round_trip_s"]

    assert 0 < asyncio.run(declared_round_trip_s()) < SLOW_OPENING_S


def test_the_slow_answers_to_one_burst_are_not_taken_for_distance():
    async def declared_round_trip_s():
        async with scripted_controller() as (client, end), AsyncExitStack() as flows:

            async def declare():
                await flows.enter_async_context(client.flow_between("10.0.0.1", "10.0.0.2", 10**9))
                return await next_declaration(end)

            await asyncio.sleep(2 * ROUND_TRIPS_KEPT * wire.REPORT_INTERVAL_S)
            burst = [await declare() for _ in range(2 * ROUND_TRIPS_KEPT)]
            await asyncio.sleep(SLOW_OPENING_S)
            await end.send(json.dumps([{"type": "rate", "id": f["id"], "rate": 0} for f in burst]))
            await (await end.ping())
            return (await declare())["round_trip_s"]

    assert 0 < asyncio.run(declared_round_trip_s()) < SLOW_OPENING_S


def test_the_distance_follows_a_path_that_has_become_slow(monkeypatch):
    delay_s = 0.03

    async def last_declared_round_trip_s():
        async with scripted_controller() as (client, end):
            await asyncio.sleep(2 * ROUND_TRIPS_KEPT * wire.REPORT_INTERVAL_S)
            loop = asyncio.get_running_loop()
            monkeypatch.setattr(
                end, "data_received", partial(loop.call_later, delay_s, end.data_received)
            )
            for _ in range(20 * ROUND_TRIPS_KEPT):
                async with client.flow_between("10.0.0.1", "10.0.0.2", 10**9):
                    round_trip_s = (await next_declaration(end))["round_trip_s"]
                if round_trip_s > delay_s / 2:
                    break
            return round_trip_s

    assert asyncio.run(last_declared_round_trip_s()) > delay_s / 2


def test_an_overloaded_controller_is_spared_though_the_refused_flow_has_ended(monkeypatch):
    async def next_flow_is_scheduled():
        async with scripted_controller() as (client, end):
            async with client.flow_between("10.0.0.1", "10.0.0.2", 10**8):
                flow_id = (await next_declaration(end))["id"]
            refusal = {"type": "refusal", "id": flow_id, "status": 503, "reason": "no time"}
            await end.send(json.dumps([refusal]))
            await (await end.ping())
            async with client.flow_between("10.0.0.1", "10.0.0.2", 10**8) as flow:
                return flow.scheduled

    monkeypatch.setattr(wire, "REPORT_INTERVAL_S", 60)
    assert not asyncio.run(next_flow_is_scheduled())
