"""Compares what the switch counted for a declared flow with its grants and its reports."""

from flowround_controller.engine.budget import FRAME_BYTES, SEGMENT_BYTES
from flowround_controller.engine.flows import Audit, LiveFlow, Standing

# Counted bytes for each granted one: headers, with room for small segments and retransmission.
COUNTED_PER_GRANTED = 1.1 * FRAME_BYTES / SEGMENT_BYTES
# The same rule counts the acknowledgements of whatever the connection carries the other way.
ACK_ALLOWANCE = 0.04
SLACK_BYTES = 16 * FRAME_BYTES
# A rule's counter can be half a second old.
STALE_S = 0.75
PROBATION_S = 0.5
LONGEST_PROBATION_S = 16.0


def judge(flow: LiveFlow, counted: int, now: float, round_s: float) -> Standing:
    bytes_per_s = flow.round_bytes / round_s
    stale_bytes = bytes_per_s * max(STALE_S, 4 * round_s) + SLACK_BYTES
    audit = flow.audit
    if audit is None or counted < audit.counted:
        # A new rule may be credited with packets from before it, so its first count is the zero.
        credit = min(flow.granted * COUNTED_PER_GRANTED, stale_bytes) + SLACK_BYTES
        flow.audit = Audit(now, counted, flow.granted, flow.delivered, credit)
        return flow.standing
    sent, span_s = counted - audit.counted, now - audit.read_at
    allowed = (flow.granted - audit.granted) * COUNTED_PER_GRANTED
    allowed += bytes_per_s * span_s * ACK_ALLOWANCE
    audit.credit = min(audit.credit + allowed - sent, stale_bytes * COUNTED_PER_GRANTED)
    if flow.standing is Standing.OVERRUNNING:
        audit.credit = min(audit.credit, SLACK_BYTES)
    audit.unseen = min(
        max(0.0, audit.unseen + flow.delivered - audit.delivered - sent), 2 * stale_bytes
    )
    audit.read_at, audit.counted = now, counted
    audit.granted, audit.delivered = flow.granted, flow.delivered
    if audit.credit < 0:
        audit.offences += flow.standing is not Standing.OVERRUNNING
        audit.credit, audit.overran_at = 0.0, now
        return Standing.OVERRUNNING
    if flow.standing is Standing.OVERRUNNING:
        probation_s = min(PROBATION_S * 2 ** min(audit.offences, 10), LONGEST_PROBATION_S)
        return Standing.GOOD if now - audit.overran_at > probation_s else Standing.OVERRUNNING
    return Standing.DOUBTED if audit.unseen > stale_bytes else Standing.GOOD
