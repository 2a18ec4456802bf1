"""Each port's recent traffic, by service, and how much of it was scheduled.

Bytes are counted as they are sent, in short slices of time. So they can be compared with a port's
counter over the same interval, and short and cancelled flows count too.
"""

import asyncio
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from flowround.ethernet import FRAME_BYTES, HEADER_BYTES, SEGMENT_BYTES
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow, Origin
from flowround_controller.fabric.model import Port
from flowround_controller.trial.ledger import Ledger
from flowround_controller.trial.modes import Modes

SLICE_S = 0.25
KEPT_S = 4.0
OPPOSITE = {"ingress": "egress", "egress": "ingress"}

# A start and an end, on the controller's clock.
Span = tuple[float, float]


class Slice(NamedTuple):
    """Payload bytes. `scheduled` is by a port's label and a direction. `services` is by a port's
    label, or None for the whole fabric, and then by service."""

    span: Span
    scheduled: Counter[tuple[str, str]]
    services: defaultdict[str | None, Counter[str | None]]


class Traffic:
    """A service's bytes are counted twice: from its flows, and by agents, which see UDP too. Either
    may miss some bytes, so the larger is used. `service_flows` counts ended flows."""

    def __init__(self, controller: Controller, modes: Modes, ledger: Ledger) -> None:
        self._service_bytes: Counter[str | None] = Counter()
        self.service_flows: Counter[str | None] = Counter()
        self._engine, self._modes, self._ledger = controller.engine, modes, ledger
        self._new: Counter[Origin] = Counter()
        self._slices: deque[Slice] = deque()
        self._counted_at = time.monotonic()
        self._reset_share()
        controller.on_ended.append(self._count_ended)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(SLICE_S)
            self.count()

    def count(self) -> None:
        """Closes a slice, unless the last one has only just been closed."""
        now, ports = time.monotonic(), self._engine.network.ports
        if now - self._counted_at < SLICE_S / 10:
            return
        if self._modes.fabric.mode != self._mode:
            self._reset_share()
        for origin, size in self._engine.take_progress(now):
            self._new[origin] += size
        new = Slice((self._counted_at, now), Counter(), defaultdict(Counter))
        for ((src, dst), path, service, is_scheduled), size in self._new.items():
            crossed = [(src, "ingress"), (dst, "egress")]
            for link in filter(None, map(ports.get, path)):
                crossed += [(link.label, "egress"), (str(link.peer), "ingress")]
            for label, direction in crossed:
                new.scheduled[label, direction] += size * is_scheduled
                new.services[label][service] += size
            new.services[None][service] += size
            self._service_bytes[service] += size
            self._seen_bytes += size
            self._scheduled_bytes += size * is_scheduled
        self._new.clear()
        self._slices.append(new)
        self._counted_at = now
        while self._slices[0].span[1] < now - KEPT_S:
            self._slices.popleft()

    def scheduled_share(self) -> float | None:
        """The scheduled share of the bytes since the mode last changed. None if there were none."""
        total = max(self._seen_bytes, self._ledger.carried_bytes - self._carried_before)
        return self._scheduled_bytes / total if total else None

    def scheduled_bps(self, label: str, direction: str, span: Span) -> float:
        """The frame rate of scheduled flows, with the ACKs of those that go the other way."""
        frame_bytes = sum(
            per_s * each.scheduled[label, direction] * FRAME_BYTES
            + per_s * each.scheduled[label, OPPOSITE[direction]] * HEADER_BYTES
            for each, per_s in self._within(span)
        )
        return 8 * frame_bytes / SEGMENT_BYTES

    def service_bytes(self, service: str | None) -> int:
        counted = self._engine.counted_by_agents.get(service or "", 0)
        return max(self._service_bytes[service], counted)

    def service_bps(self, port: Port | None = None) -> defaultdict[str | None, float]:
        """Each service's rate over the last second: both ways on one port, or on the fabric."""
        rates: defaultdict[str | None, float] = defaultdict(float)
        for each, per_s in self._within((self._counted_at - 1, self._counted_at)):
            for service, size in each.services.get(port.label if port else None, {}).items():
                rates[service] += 8 * size * per_s
        counted: defaultdict[str, float] = defaultdict(float)
        refs = [port.ref] if port else self._engine.network.ports
        for card in filter(None, map(self._engine.use_of, refs)):
            for name, (ingress_bps, egress_bps) in card.services.items():
                counted[name] += ingress_bps + egress_bps * bool(port)
        rates.update({name: max(bps, rates[name]) for name, bps in counted.items()})
        return rates

    def _within(self, span: Span) -> Iterator[tuple[Slice, float]]:
        """The slices that overlap the span, each with its factor from bytes to bytes a second."""
        for each in self._slices:
            if (overlap_s := min(span[1], each.span[1]) - max(span[0], each.span[0])) > 0:
                yield each, overlap_s / (each.span[1] - each.span[0]) / (span[1] - span[0])

    def _reset_share(self) -> None:
        self._mode, self._carried_before = self._modes.fabric.mode, self._ledger.carried_bytes
        self._seen_bytes = self._scheduled_bytes = 0

    def _count_ended(self, flow: EndedFlow) -> None:
        origin = (flow.src, flow.dst), flow.path, flow.service, flow.scheduled
        self._new[origin] += max(0, flow.size - flow.unsent - flow.tallied)
        self.service_flows[flow.service] += flow.flows
