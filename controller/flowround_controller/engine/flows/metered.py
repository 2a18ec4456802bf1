"""Flows that the switch holds, and whose progress is known only from its counters.

They are requested flows, and those whose senders ignore their rates. Each goes through these steps:

1. It is only watched until its traffic begins.
2. It is allocated like any other flow, and `rounds/rules.py` turns its pace into a meter.
3. Just before its last bytes it is only watched again. That lets the next flow through early, since
   TCP needs a moment to find that its hold is gone.
4. It ends once it is quiet. If it goes on well past its size, it returns to step 2 with no size.
"""

import math
from dataclasses import dataclass

from flowround import wire
from flowround.ethernet import HEADER_BYTES, UDP_HEADER_BYTES
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import EndedFlow
from flowround_controller.engine.flows.live import LiveFlows
from flowround_controller.engine.flows.model import Flow, Report
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.rounds.demand import Demand, Reading

# An acknowledgement can seem to have this much payload, which is really TCP's options.
OPTION_BYTES = 40


def payload_of(flow: Flow, packets: int, frame_bytes: int) -> int:
    return frame_bytes - packets * (HEADER_BYTES if flow.protocol == "tcp" else UDP_HEADER_BYTES)


@dataclass(slots=True)
class Progress:
    """What the counters have shown of one flow.

    Attributes:
        active_at: When it last had payload, whether that passed or was dropped. Until it
            `has_begun`, that may be the future time until which its traffic is awaited.
        awake_at: When it should have reached its speed, after its last hold.
        reading_from: The time and the bytes sent at which the next reading of its rate begins.
    """

    active_at: float
    last: RuleCount
    has_begun: bool = False
    sent: int = 0
    awake_at: float = 0.0
    reading_from: tuple[float, int] = (0.0, 0)


class MeteredFlows:
    def __init__(self, flows: LiveFlows) -> None:
        self.progress: dict[Flow, Progress] = {}
        self._flows, self._allocator = flows, flows.allocator

    def expect(self, flow: Flow, until: float, sent: int = 0) -> None:
        """Watches a new flow's rule for its traffic."""
        self.progress[flow] = Progress(until, RuleCount(0, 0, 0), sent=sent)

    def take_over(self, flow: Flow, count: RuleCount, now: float) -> None:
        """From now on the switch holds a flow that is under way."""
        sent = payload_of(flow, count.packets, count.frame_bytes)
        self.progress[flow] = Progress(now, count, True, sent, now + tuning.WAKE_S, (now, sent))
        with self._flows.changing([flow], now):
            flow.is_metered, flow.sent = True, sent
            flow.demand = Demand()

    def count(self, flow: Flow, count: RuleCount, now: float) -> None:
        progress, full_rate = self.progress[flow], flow.placement.full_rate
        last, progress.last = progress.last, count
        packets = count.packets - last.packets
        passed = payload_of(flow, packets, count.frame_bytes - last.frame_bytes)
        if passed > OPTION_BYTES * packets:
            progress.sent += passed
        if passed > OPTION_BYTES * packets or count.dropped_packets > last.dropped_packets:
            progress.active_at = max(progress.active_at, now)
        if not progress.has_begun:
            if progress.sent < min(wire.UNSCHEDULED_BYTES, flow.size):
                return
            progress.has_begun, progress.active_at, flow.began_at = True, now, now
        if flow in self._allocator:
            self._allocator.count(flow, now)
        flow.sent = progress.sent
        flow.report = Report(progress.sent, flow.granted, flow.running_s)

        # The counters see retransmissions too, so a little more than the size proves nothing.
        slack = max(tuning.PAST_SIZE_SHARE * flow.size, full_rate * tuning.SHORTEST_METERED_S)
        left = (flow.expected_size or progress.sent + slack) - progress.sent
        is_ending = -slack <= left <= full_rate * tuning.EARLY_TURN_S
        if is_ending != flow.is_watched or left < -slack:
            progress.awake_at, progress.reading_from = now + tuning.WAKE_S, (now, progress.sent)
            with self._flows.changing([flow], now):
                flow.is_watched = is_ending
                if left < -slack:
                    flow.size, flow.expected_size = progress.sent, None
        elif flow in self._allocator:
            self._flows.rules.follow(flow, now)  # A hold that had to wait may now be due.
            self._measure(flow, progress, now)
        elif passed > full_rate * tuning.METERED_READING_S / 10:
            # Its last bytes share the port with the next flow, which is not slow by itself.
            self._allocator.usage.note_full(flow, now + 2 * tuning.METERED_READING_S)
        if flow.expected_size is None:
            flow.size = max(flow.size, progress.sent)

    def gone_quiet(self, now: float) -> list[Flow]:
        """Those that have sent their size and stopped, or that have long been idle."""
        return [
            flow
            for flow, seen in self.progress.items()
            if now - seen.active_at
            > (tuning.WAKE_S if flow.is_watched and seen.sent >= flow.size else tuning.IDLE_S)
        ]

    def close(self, flow: Flow) -> EndedFlow:
        """Stops following the flow. Returns its record, which has no bytes if it never began."""
        progress = self.progress.pop(flow)
        record = flow.record("finished", progress.active_at, estimated=True)
        return record._replace(size=min(flow.size, progress.sent) * progress.has_begun)

    def _measure(self, flow: Flow, progress: Progress, now: float) -> None:
        """A flow is slow because of us while it is held, and afterwards for as long as it gathers
        speed. TCP leaves a hold with a window of one segment."""
        if flow in self._flows.rules.held:
            progress.awake_at = now + tuning.WAKE_S
        since, sent_then = progress.reading_from
        if (span_s := now - since) < tuning.METERED_READING_S:
            return
        progress.reading_from = now, progress.sent
        rate = (progress.sent - sent_then) / span_s
        excused = since < progress.awake_at or rate > tuning.GROWTH * flow.used
        # Counters cannot show why a flow is slow. If it was just as slow while its port had room,
        # its program is the cause.
        as_before = math.isclose(rate, flow.used, rel_tol=1 - wire.FULL_SHARE)
        congested = rate > 0 and not excused and not (as_before and flow.demand.wasted_s)
        self._allocator.measure(flow, Reading(rate, span_s, flow.pace, excused, congested), now)
