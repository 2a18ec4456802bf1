"""Compares what the switch counted for a declared flow with its grants and its reports."""

from enum import Enum
from typing import NamedTuple

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES

# Counted bytes for each granted one: headers, with room for small segments and retransmission.
COUNTED_PER_GRANTED = 1.1 * FRAME_BYTES / SEGMENT_BYTES
# The same rule counts the acknowledgements of whatever the connection carries the other way.
ACK_ALLOWANCE = 0.04
SLACK_BYTES = 16 * FRAME_BYTES
# A rule's counter can be half a second old.
STALE_S = 0.75
PROBATION_S = 0.5
LONGEST_PROBATION_S = 16.0


class Verdict(Enum):
    GOOD = "good"
    # The switch counted far less than the sender reported. The flow gets only what is left over.
    DOUBTED = "doubted"
    # The switch counted more than was granted.
    OVERRUNNING = "overrunning"


class Reading(NamedTuple):
    """Running totals: the frame bytes that the flow's rule has `counted`, the payload that its
    grants have `allowed`, and the payload that its sender says it has `delivered`."""

    at: float
    counted: int
    allowed: float
    delivered: int


class Audit:
    """One flow's running balance."""

    def __init__(self) -> None:
        self.verdict = Verdict.GOOD
        self._last: Reading | None = None
        self._credit = self._unseen = 0.0
        self._offences = 0
        self._overran_at = 0.0

    def read(self, reading: Reading, full_rate: float, round_s: float) -> Verdict:
        stale_bytes = full_rate * max(STALE_S, 4 * round_s) + SLACK_BYTES
        last, self._last = self._last, reading
        if last is None or reading.counted < last.counted:
            # A new rule may be credited with packets from before it, so its first count is zero.
            self._credit = min(reading.allowed * COUNTED_PER_GRANTED, stale_bytes) + SLACK_BYTES
            return self.verdict
        sent = reading.counted - last.counted
        allowed = (reading.allowed - last.allowed) * COUNTED_PER_GRANTED
        allowed += full_rate * (reading.at - last.at) * ACK_ALLOWANCE
        self._credit = min(self._credit + allowed - sent, stale_bytes * COUNTED_PER_GRANTED)
        unseen = self._unseen + reading.delivered - last.delivered - sent
        self._unseen = min(max(0.0, unseen), 2 * stale_bytes)
        self.verdict = self._judge(reading.at, stale_bytes)
        return self.verdict

    def _judge(self, now: float, stale_bytes: float) -> Verdict:
        on_probation = self.verdict is Verdict.OVERRUNNING
        if self._credit < 0:
            self._offences += not on_probation
            self._credit, self._overran_at = 0.0, now
            return Verdict.OVERRUNNING
        if on_probation:
            self._credit = min(self._credit, SLACK_BYTES)
            probation_s = min(PROBATION_S * 2 ** min(self._offences, 10), LONGEST_PROBATION_S)
            return Verdict.GOOD if now - self._overran_at > probation_s else Verdict.OVERRUNNING
        return Verdict.DOUBTED if self._unseen > stale_bytes else Verdict.GOOD
