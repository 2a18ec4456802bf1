"""Tells from the switch's counters whether a sender ignores its rates, or reports unsent bytes.

The switch then holds the flow, and its counters replace the sender's word. A counter may be late,
which only ever makes it too low, so a sender that obeys is never blamed.
"""

from typing import Literal

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.metered import OPTION_BYTES, payload_of
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.pipeline.counting import RuleCount

# Room for retransmissions.
RESENT_SHARE = 0.02
# A sender that takes rates may report this late, if its machine is busy.
LATEST_REPORT_S = 0.5
# Open vSwitch refreshes its counters twice a second, and hardware switches every 5 to 20 s.
OLDEST_COUNT_S = 22.0


Verdict = Literal["obeys", "may overrun", "untrustworthy"]


def judge(flow: Flow, count: RuleCount, now: float) -> Verdict:
    """A sender that overruns slows a better flow, and is then granted nearly all that it takes. So
    a small excess is reported too, each time that it has grown."""
    audit = flow.audit
    assert audit is not None
    packets, full_rate = count.packets + count.dropped_packets, flow.placement.full_rate
    offered = payload_of(flow, packets, count.frame_bytes + count.dropped_bytes)
    if audit.first_count is None and packets:
        audit.first_count = offered
    slack = full_rate * (tuning.STOPPING_S + 2 * flow.distance_s) + wire.BURST_BYTES

    if now - audit.checked_at > OLDEST_COUNT_S:
        if audit.reported_then - audit.reported_at_first > 2 * offered + slack:
            return "untrustworthy"
        audit.checked_at, audit.reported_then = now, flow.report.delivered
    if flow.was_free:
        return "obeys"

    # A sender that knows nothing of us is granted much, but reports none of it.
    late_s = LATEST_REPORT_S if flow.sender and flow.sender.marks else 0.0
    allowed = min(flow.granted, flow.report.delivered + full_rate * late_s)
    allowed -= min(allowed, audit.reported_at_first)
    excess = offered - (audit.first_count or 0) - allowed
    if excess > slack + RESENT_SHARE * allowed + OPTION_BYTES * packets:
        return "untrustworthy"
    if excess > audit.excess + full_rate * tuning.TRANSIENT_S + wire.BURST_BYTES:
        audit.excess = excess
        return "may overrun"
    return "obeys"
