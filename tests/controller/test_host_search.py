"""A flow whose host cannot be found is turned away, and the next ones do not wait for a search."""

import asyncio

import pytest

from flowround import wire
from flowround_controller import host_search
from flowround_controller.controller import Controller, Sender
from flowround_controller.engine.effects import UnknownHostError
from flowround_controller.fabric.load import load_fabric


@pytest.mark.parametrize("remembered_s", [60, 0])
@pytest.mark.parametrize("ports", [{}, {"src_port": 1, "dst_port": 2}], ids=["bare", "connected"])
def test_a_failed_search_is_remembered_for_a_while(monkeypatch, ports, remembered_s):
    async def probes_after_each_flow():
        controller, probes, counts = Controller(load_fabric("rack")), [], []
        monkeypatch.setattr(controller.switchboard, "sessions", {"s1": None}, raising=False)
        monkeypatch.setattr(controller, "settle", lambda: None)
        monkeypatch.setattr(controller, "settle_soon", lambda: None)
        controller.hosts = host_search.HostSearch(probes.append, controller.engine.knows_host)
        sender = Sender(controller, "h1", None)
        asked = wire.Declare(id=1, src="10.0.0.1", dst="192.0.2.9", size=10**6, **ports)
        for _ in range(2):
            with pytest.raises(UnknownHostError):
                await sender.find_and_declare(asked)
            counts.append(len(probes))
        return counts, controller.search_for(asked.dst, asked)

    monkeypatch.setattr(host_search, "NOT_FOUND_S", remembered_s)
    monkeypatch.setattr(host_search, "PROBE_WAITS_S", (0, 0))
    counts, next_search = asyncio.run(probes_after_each_flow())
    assert counts == ([0, 0] if ports else [2, 2] if remembered_s else [2, 4])
    assert (next_search is None) == bool(remembered_s)
