"""Compares what the switch counted for a declared flow with its grants and its reports.

A counter may be as much as `OLDEST_COUNT_S` behind, and nothing says how far behind it is. So a
sender is judged only on what is true however late the counts come:

- It *overran* if the counter rose, over some span, by more than was granted in that span and in
  the `OLDEST_COUNT_S` before it. A late count is too low, never too high.
- It is *doubted* if the counter has still not shown what it reported `OLDEST_COUNT_S` ago.
"""

from collections import deque
from enum import Enum
from typing import NamedTuple

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES

# Counted bytes for each granted one: headers, with room for small segments and retransmission.
COUNTED_PER_GRANTED = 1.1 * FRAME_BYTES / SEGMENT_BYTES
# The same rule counts the acknowledgements of whatever the connection carries the other way.
ACK_ALLOWANCE = 0.04
SLACK_BYTES = 16 * FRAME_BYTES
# Open vSwitch refreshes its counters twice a second, offloading network cards every 1 or 2 s, and
# hardware switches every 5 to 20 s.
OLDEST_COUNT_S = 22.0
# What was granted may wait this long in the sender's socket, and in the queues before the switch.
QUEUED_S = 0.75
MARK_EVERY_S = 1.0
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


class Mark(NamedTuple):
    """The totals at an earlier reading. `earned` is the allowance in frame bytes."""

    at: float
    earned: float
    delivered: int


class Audit:
    """One flow's running balance."""

    def __init__(self) -> None:
        self.verdict = Verdict.GOOD
        self._last: Reading | None = None
        self._marks: deque[Mark] = deque()
        self._earned = self._spent = 0.0
        self._seen = 0.0
        self._counts_this_flow = False
        self._offences = 0
        self._overran_at = 0.0

    def read(self, reading: Reading, full_rate: float, round_s: float) -> Verdict:
        now, queued_bytes = reading.at, full_rate * max(QUEUED_S, 4 * round_s) + SLACK_BYTES
        last, self._last = self._last, reading
        self._earned += (reading.allowed - (last.allowed if last else 0)) * COUNTED_PER_GRANTED
        if last is None or reading.counted < last.counted:
            # The rule is new, and has missed what was delivered so far.
            self._seen, self._counts_this_flow = reading.delivered, False
            sent = 0
        else:
            self._earned += full_rate * (now - last.at) * ACK_ALLOWANCE
            sent = reading.counted - last.counted
        self._seen = min(self._seen + sent, reading.delivered + queued_bytes)
        # A new rule may be credited with the connection's earlier packets, as late as the first
        # time that its counter moves.
        self._spent += sent if self._counts_this_flow else 0
        self._counts_this_flow |= sent > 0
        old = self._mark(Mark(now, self._earned, reading.delivered))
        # What was earned so long ago, and is still not counted, was never used.
        self._spent = max(self._spent, old.earned - queued_bytes)
        if self._spent > self._earned + SLACK_BYTES:
            self._offences += self.verdict is not Verdict.OVERRUNNING
            self._spent, self._overran_at = self._earned + SLACK_BYTES, now
            self.verdict = Verdict.OVERRUNNING
        elif self.verdict is not Verdict.OVERRUNNING or self._has_reformed(now, moved=sent > 0):
            doubted = old.delivered - self._seen > queued_bytes
            self._seen = max(self._seen, old.delivered - 2 * queued_bytes)
            self.verdict = Verdict.DOUBTED if doubted else Verdict.GOOD
        return self.verdict

    def _mark(self, mark: Mark) -> Mark:
        """Notes the totals, and returns the newest that any counter must have caught up with."""
        marks, horizon = self._marks, mark.at - OLDEST_COUNT_S
        if not marks or mark.at - marks[-1].at >= MARK_EVERY_S:
            marks.append(mark)
        while len(marks) > 1 and marks[1].at <= horizon:
            marks.popleft()
        return marks[0] if marks[0].at <= horizon else Mark(horizon, 0.0, 0)

    def _has_reformed(self, now: float, *, moved: bool) -> bool:
        """It takes a fresh count that is within the grants, or a silence that no counter keeps."""
        if moved:
            self._spent = max(self._spent, self._earned)
        probation_s = min(PROBATION_S * 2 ** min(self._offences, 10), LONGEST_PROBATION_S)
        return now - self._overran_at > (probation_s if moved else OLDEST_COUNT_S)
