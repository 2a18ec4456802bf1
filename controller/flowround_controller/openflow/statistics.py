"""A switch's port use, meter drops and errors, for the operator to see."""

import time
from collections import Counter

from flowround_controller.engine.pipeline.counting import NOTHING, Count, FlowCounters
from flowround_controller.engine.pipeline.rules import MeterName
from flowround_controller.openflow import reading
from flowround_controller.openflow.channel import Channel

# A table is read whole, so a larger one is read less often.
READ_S_PER_RULE = 0.005


class SwitchGauges:
    """One switch's totals. They survive reconnections, and changes that zero a meter.

    `used_bps` has each port number's ingress and egress frame rate over the last reading, and
    `span` that reading's start and end. `had_guard_rules` is whether rules of the operator's stood
    ahead of ours when we last looked.
    """

    def __init__(self) -> None:
        self.errors = 0
        self.last_error: str | None = None
        self.last_error_at: float | None = None
        self.packet_ins = 0
        self.used_bps: dict[int, tuple[float, float]] = {}
        self.dropped_packets: Counter[MeterName] = Counter()
        self.port_bytes: dict[int, tuple[int, int]] = {}
        self.flows = FlowCounters()
        self._meter_drops: dict[int, Count] = {}
        self.span = 0.0, 0.0
        self.had_guard_rules, self._count_rules_at = False, 0.0

    async def read(
        self, channel: Channel, meter_ids: dict[MeterName, int], ports: list[tuple[int, ...]]
    ) -> None:
        """`ports` are the numbers of each port's members. A bond is counted under its first."""
        counted = await reading.read_port_bytes(channel)
        port_bytes = {}
        for numbers in ports:
            if members := [counted[number] for number in numbers if number in counted]:
                received, sent = map(sum, zip(*members, strict=True))
                port_bytes[numbers[0]] = received, sent
        now = time.monotonic()
        per_byte = 8 / (now - self.span[1])
        self.used_bps = {
            port: (max(0, received - before[0]) * per_byte, max(0, sent - before[1]) * per_byte)
            for port, (received, sent) in port_bytes.items()
            if (before := self.port_bytes.get(port))
        }
        self.port_bytes, self.span = port_bytes, (self.span[1], now)
        meters = await reading.read_meter_counts(channel) if meter_ids else {}
        drops = {number: count.dropped for number, count in meters.items()}
        for name, number in meter_ids.items():
            new = drops.get(number, NOTHING).since(self._meter_drops.get(number, NOTHING))
            self.dropped_packets[name] += new.packets
        self._meter_drops = drops
        if time.monotonic() >= self._count_rules_at:
            total, _, guards = await reading.count_rules_in_table_0(channel)
            self.had_guard_rules = guards > 0
            self._count_rules_at = time.monotonic() + total * READ_S_PER_RULE
