"""Keeps track of ended flows: how each was treated, their bytes, and a trial's result so far."""

import asyncio
import math
import time
from collections import Counter
from typing import Any

import numpy as np

from flowround.ethernet import FRAME_BYTES, HEADER_BYTES, SEGMENT_BYTES
from flowround_controller.controller import Controller
from flowround_controller.engine.effects import EndedFlow, Known
from flowround_controller.fabric.model import PortRef
from flowround_controller.recorded_flows import Means, RecordedFlow, Treated
from flowround_controller.trial import comparison
from flowround_controller.trial.modes import Modes

READ_PORTS_EVERY_S = 1.0
# The payload's share of the bytes that hosts send, with one acknowledgement for two segments.
PAYLOAD_SHARE = SEGMENT_BYTES / (FRAME_BYTES + HEADER_BYTES / 2)


class Ledger:
    """The byte counts run from the start. A trial's result is reset when the mode changes.

    Attributes:
        flow_bytes: The bytes of the flows that finished, by how they were known and treated.
        carried_bytes: The payload that hosts have sent into the fabric, by the ports' counters.
        run_at: When the controller started, in Unix time.
    """

    def __init__(self, controller: Controller, modes: Modes) -> None:
        self.flow_bytes: Counter[tuple[Known, Treated]] = Counter()
        self.carried_bytes = 0.0
        self.run_at = round(time.time() - (time.monotonic() - controller.started_at), 3)
        self._controller, self._modes = controller, modes
        self._port_bytes: dict[PortRef, int] = {}
        self._capacities: dict[str, tuple[int, int]] = {}
        self._network: object = None
        self._settings: object = None
        self._result: tuple[int, comparison.Change | None] = 0, None
        self._result_period: int | None = None
        self._reset_if_mode_changed()
        controller.on_ended.append(self._note)

    async def run(self) -> None:
        while True:
            self._read_ports()
            self._compare_new_flows()
            await asyncio.sleep(READ_PORTS_EVERY_S)

    def describe(self, flow: EndedFlow, lost: int = 0) -> RecordedFlow:
        """The flow as a recording has it, with its times counted from the controller's start."""
        zero, network = self._controller.started_at, self._controller.engine.network
        if network is not self._network:
            self._network = network
            for port in network.ports.values():
                self._capacities[port.label] = port.capacity.ingress_bps, port.capacity.egress_bps
        links = map(network.ports.get, flow.path)
        fabric, period = self._modes.fabric, self._modes.timeline.at(flow.began_at).period
        service = next((one for one in fabric.services if one.name == flow.service), None)
        began_as, changed_after = self._treatment(flow)
        return RecordedFlow(
            id=f"{flow.key}:{flow.label}" if flow.label else str(flow.key),
            src=flow.src,
            dst=flow.dst,
            size=flow.size,
            start=max(0.0, flow.began_at - zero),
            deadline=flow.deadline_at and max(flow.began_at, flow.deadline_at, zero) - zero,
            group=flow.group,
            weight=flow.weight,
            protocol="udp" if flow.protocol == "udp" else "tcp",
            response=max(0.0, flow.ended_at - flow.began_at) if flow.flows == 1 else None,
            outcome=flow.outcome,
            known=flow.known,
            means="protected" if service and service.protect else self._means(flow.known),
            treated=began_as if changed_after is None else "mixed",
            period=period,
            counted="partial" if flow.partial else "whole",
            timed="estimated" if flow.estimated else "measured",
            links=tuple((str(port.ref), port.capacity.egress_bps) for port in links if port),
            ingress_bps=self._capacities.get(flow.src, (None, None))[0],
            egress_bps=self._capacities.get(flow.dst, (None, None))[1],
            carried=round(self.carried_bytes),
            service=flow.service,
            flows=flow.flows,
            cap_bps=service.cap_bps if service else None,
            policy=fabric.policy,
            objective=fabric.objective,
            period_s=None if period is None else fabric.trial.period_s,
            began_as=None if changed_after is None else began_as,
            changed_after=changed_after,
            run_at=self.run_at,
            lost=lost,
        )

    def trial(self) -> dict[str, Any] | None:
        """The trial's state and its result so far, or None if there is no trial."""
        self._reset_if_mode_changed()
        fabric, timeline = self._modes.fabric, self._modes.timeline
        if fabric.mode != "trial":
            return None
        self._compare_new_flows()
        # Every page asks once a second, so the result is worked out only once a period.
        if self._result_period != timeline.present.period:
            self._result_period = timeline.present.period
            self._result = comparison.whole_pairs(self._periods), self._comparison.mean()
        pairs, change = self._result
        return {
            "period_s": fabric.trial.period_s,
            "now": "scheduling" if timeline.present.scheduled else "watching",
            "period_left_s": max(0.0, timeline.next_change_at - time.monotonic()),
            "pairs": pairs,
            "pairs_needed": comparison.LEAST_PAIRS,
            "compared_flows": sum(self._comparison.counts),
            "left_out_flows": self._left_out,
            "mean": change and change.as_json(),
        }

    def _reset_if_mode_changed(self) -> None:
        fabric = self._modes.fabric
        if (settings := (fabric.mode, fabric.trial)) != self._settings:
            self._settings = settings
            self._comparison, self._left_out = comparison.Comparison(), 0
            self._periods: set[int] = set()
            self._new_flows: list[tuple[int, bool, int, float, float, float]] = []
            self._result_period = None

    def _note(self, flow: EndedFlow) -> None:
        if flow.outcome != "finished":
            return
        self._reset_if_mode_changed()
        began_as, changed_after = self._treatment(flow)
        self.flow_bytes[flow.known, began_as if changed_after is None else "mixed"] += flow.size
        began = self._modes.timeline.at(flow.began_at)
        if began.period is None or flow.estimated or flow.flows > 1:
            self._left_out += flow.flows
            return
        changed_s = math.nan if changed_after is None else changed_after
        times = flow.ended_at - flow.began_at, changed_s, self._modes.fabric.trial.period_s
        self._new_flows.append((began.period, began.scheduled, flow.size, *times))
        self._periods.add(began.period)

    def _compare_new_flows(self) -> None:
        if self._new_flows:
            columns = map(np.array, zip(*self._new_flows, strict=True))
            self._comparison.add(comparison.Sample(*columns))
            self._new_flows.clear()

    def _means(self, known: Known) -> Means:
        if known != "observed":
            return "rate"
        return "guess" if self._modes.fabric.steers_observed else "none"

    def _treatment(self, flow: EndedFlow) -> tuple[Treated, float | None]:
        """How it was treated at its start, and how long it took until that changed, if it did."""
        timeline = self._modes.timeline
        changed_at = timeline.first_change(flow.began_at, flow.ended_at)
        changed_after = None if changed_at is None else changed_at - flow.began_at
        if not timeline.at(flow.began_at).scheduled:
            return "watched", changed_after
        return "plain" if self._means(flow.known) == "none" else "scheduled", changed_after

    def _read_ports(self) -> None:
        self._reset_if_mode_changed()
        network, gauges = self._controller.engine.network, self._controller.switchboard.gauges
        before, self._port_bytes = self._port_bytes, {}
        for ref in filter(network.faces_hosts, dict.fromkeys((*network.numbers, *network.ports))):
            counts = gauges[ref.switch].port_bytes.get(network.numbers.get(ref, 0))
            if counts is None and (card := self._controller.engine.use_of(ref)):
                counts = card.ingress_bytes, card.egress_bytes
            if counts:
                self._port_bytes[ref] = received = counts[0]
                self.carried_bytes += max(0, received - before.get(ref, received)) * PAYLOAD_SHARE
