"""The client against a scripted controller: how far away it is, and whether it is overloaded."""

import asyncio
import json
import math
from contextlib import AsyncExitStack, asynccontextmanager
from types import SimpleNamespace

import pytest
from websockets.asyncio.server import ServerConnection, serve
from websockets.frames import Opcode

from flowround import wire
from flowround.client import AsyncClient
from flowround.stream import ROUND_TRIPS_KEPT

TERMS = json.dumps([{"type": "terms", "small_bytes": 1_000, "rate": 10**6}])
DISTANCE_S, SLOW_S = 0.002, 0.5


@pytest.fixture
def clock(monkeypatch):
    """The client's clock, which moves only when the controller or the test takes time."""
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    for module in ("stream", "connection", "client.connection", "client.pacing"):
        monkeypatch.setattr(f"flowround.{module}.time", clock)
    monkeypatch.setattr("flowround.connection.SILENCE_LIMIT_S", math.inf)
    monkeypatch.setattr("flowround.connection.CONNECT_TIMEOUT_S", None)
    return clock


@asynccontextmanager
async def scripted_controller(clock, opening_s=DISTANCE_S):
    """Gives a client that has measured its distance, and the controller's end of its stream."""
    ends, pings = asyncio.Queue(), asyncio.Queue()

    class End(ServerConnection):
        distance_s = DISTANCE_S

        def process_event(self, event):
            if getattr(event, "opcode", None) is Opcode.PING:
                clock.now += self.distance_s
                pings.put_nowait(event)
            super().process_event(event)

        async def answer_a_ping(self):
            await asyncio.wait_for(pings.get(), 30)
            await self.be_heard()

        async def be_heard(self):
            await (await self.ping())

    async def welcome(end):
        clock.now += opening_s
        await end.send(TERMS)
        ends.put_nowait(end)
        await end.wait_closed()

    options = {"subprotocols": [wire.RATES_PROTOCOL], "create_connection": End}
    async with (
        serve(welcome, "127.0.0.1", 0, **options) as server,
        AsyncClient(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as client,
    ):
        end = await ends.get()
        for _ in range(ROUND_TRIPS_KEPT - 1):
            await end.answer_a_ping()
        yield client, end


def new_flow(client):
    return client.flow_between("10.0.0.1", "10.0.0.2", 10**9)


async def next_declaration(end):
    while True:
        for message in json.loads(await end.recv()):
            if message["type"] == "declare":
                return message


def test_a_slow_opening_is_not_taken_for_distance(clock):
    async def declared_round_trip_s():
        async with scripted_controller(clock, SLOW_S) as (client, end), new_flow(client):
            return (await next_declaration(end))["round_trip_s"]

    assert asyncio.run(declared_round_trip_s()) == DISTANCE_S


def test_the_slow_answers_to_one_burst_are_not_taken_for_distance(clock):
    async def declared_round_trip_s():
        async with scripted_controller(clock) as (client, end), AsyncExitStack() as flows:

            async def declare():
                await flows.enter_async_context(new_flow(client))
                return await next_declaration(end)

            burst = [await declare() for _ in range(2 * ROUND_TRIPS_KEPT)]
            clock.now += SLOW_S
            await end.send(json.dumps([{"type": "rate", "id": f["id"], "rate": 0} for f in burst]))
            await end.be_heard()
            return (await declare())["round_trip_s"]

    assert asyncio.run(declared_round_trip_s()) == DISTANCE_S


def test_the_distance_follows_a_path_that_has_become_slow(clock):
    async def declared_round_trips_s():
        async with scripted_controller(clock) as (client, end):
            end.distance_s = SLOW_S
            for _ in range(ROUND_TRIPS_KEPT + 1):
                async with new_flow(client):
                    declared.append((await next_declaration(end))["round_trip_s"])
                await end.answer_a_ping()

    declared = []
    asyncio.run(declared_round_trips_s())
    assert declared == [DISTANCE_S] * ROUND_TRIPS_KEPT + [SLOW_S]


@pytest.mark.parametrize(("later_s", "scheduled"), [(0, False), (SLOW_S, True)])
def test_an_overloaded_controller_is_spared_for_a_moment_though_the_refused_flow_has_ended(
    clock, later_s, scheduled
):
    async def next_flow_is_scheduled():
        async with scripted_controller(clock) as (client, end):
            async with new_flow(client):
                flow_id = (await next_declaration(end))["id"]
            refusal = {"type": "refusal", "id": flow_id, "status": 503, "reason": "no time"}
            await end.send(json.dumps([refusal]))
            await end.be_heard()
            clock.now += later_s
            async with new_flow(client) as flow:
                return flow.scheduled

    assert asyncio.run(next_flow_is_scheduled()) is scheduled
