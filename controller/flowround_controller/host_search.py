"""Looks for a flow's host that the switches have not seen yet."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from flowround import wire
from flowround_controller.engine.effects import UnscheduledError
from flowround_controller.engine.flows.places import canonical_ip

# A search waits for an answer to each probe in turn, and a failure is remembered.
PROBE_WAITS_S = (0.005, 0.02, 0.1, 0.375)
LISTENING_WAITS_S = (0.002, 0.005, 0.013)
NOT_FOUND_S = 5.0
MAX_SEARCHES, MAX_NOT_FOUND = 64, 4_096


class Search(NamedTuple):
    """A search for a host's address, with probes or only by listening.

    A TCP connection that crosses the fabric has shown both its hosts with its handshake, so for one
    of those it is enough to listen a moment. A probe would be answered for a host's other network
    cards too, whose flows never come our way.
    """

    ip: str
    probes: bool


class HostSearch:
    """`probe` has the switches ask for an address, and `knows` says whether it has been seen."""

    def __init__(self, probe: Callable[[str], None], knows: Callable[[str], bool]) -> None:
        self._probe, self._knows = probe, knows
        self._searches: dict[Search, asyncio.Task[None]] = {}
        self._not_found_until: dict[Search, float] = {}

    def search_for(self, name: str, asked: wire.Declaration) -> Search | None:
        """How to look for a flow's unknown host, or None if looking would not help."""
        if (ip := canonical_ip(name)) is None:
            return None
        is_connected = asked.protocol == "tcp" and asked.src_port and asked.dst_port
        search = Search(ip, probes=not is_connected or isinstance(asked, wire.Request))
        return None if time.monotonic() < self._not_found_until.get(search, 0.0) else search

    async def find(self, search: Search) -> bool:
        if search not in self._searches:
            if len(self._searches) >= MAX_SEARCHES:
                reason = "too many hosts are being looked for: try again shortly"
                raise UnscheduledError(429, reason)
            self._searches[search] = asyncio.create_task(self._look(search))
        await asyncio.shield(self._searches[search])
        return self._knows(search.ip)

    async def _look(self, search: Search) -> None:
        try:
            for wait_s in PROBE_WAITS_S if search.probes else LISTENING_WAITS_S:
                if search.probes:
                    self._probe(search.ip)
                await asyncio.sleep(wait_s)
                if self._knows(search.ip):
                    return
            if len(self._not_found_until) >= MAX_NOT_FOUND:
                self._not_found_until.clear()
            self._not_found_until[search] = time.monotonic() + NOT_FOUND_S
        finally:
            del self._searches[search]
