"""Compares what the switch counted for a declared flow with its grants and its reports.

A counter may be as much as `OLDEST_COUNT_S` behind, and nothing says how far behind it is. So a
sender is judged only on what is true however late the counts come:

- It *overran* if the counter rose, over some span, by more than was granted in that span and in
  the `OLDEST_COUNT_S` before it. A late count is too low, never too high.
- It is *doubted* if the counter has still not shown what it reported `OLDEST_COUNT_S` ago.

A sender that ignores a low rate slows the better flow, and so is granted nearly what it takes. The
rest could be retransmissions. So a paced flow whose counter shows more than it has reported is
*suspected*, once in its life, and is held until its counter stops. If that goes on, it overruns. A
UDP sender can push the better flow out altogether, and is then granted all that it takes. So it is
suspected as soon as another flow on its ports stays congested. A TCP sender may happen to take no
more than the rest that it is granted, so it is suspected after `SUSPECT_AFTER_S` beside one.
"""

from collections import deque
from enum import Enum
from typing import NamedTuple

from flowround import wire
from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES
from flowround_controller.engine.tuning import (
    ACK_ALLOWANCE,
    COUNTED_PER_PAYLOAD,
    OLDEST_COUNT_S,
    PROBATION_S,
    QUEUED_S,
)


class Verdict(Enum):
    GOOD = "good"
    # The switch counted far less than the sender reported. The flow holds no other back.
    DOUBTED = "doubted"
    # It may be ignoring its grants. It is held, to see if it stops.
    SUSPECTED = "suspected"
    # The switch counted more than was granted.
    OVERRUNNING = "overrunning"


class Reading(NamedTuple):
    """Running totals: the frame bytes that the flow's rule has `counted`, the payload that its
    grants have `allowed`, and the payload that its sender says it has `delivered`. A flow that is
    `paced` may not send at its full rate, and one that `crowds_out` may be starving another."""

    at: float
    counted: int
    allowed: float
    delivered: int
    paced: bool = False
    crowds_out: bool = False


class Mark(NamedTuple):
    """The totals at an earlier reading. `earned` is the allowance in frame bytes."""

    at: float
    earned: float
    delivered: int


class Audit:
    """Judges one flow, by a running balance of what it may have sent and what was counted."""

    def __init__(self) -> None:
        self.verdict = Verdict.GOOD
        self._last: Reading | None = None
        self._marks: deque[Mark] = deque()
        self._earned = self._spent = 0.0
        self._seen = 0.0
        self._counts_this_flow = False
        self._offences = 0
        self._overran_at = self._held_until = 0.0
        self._suspected_at: float | None = None
        # When the counter last moved, and for how long it had stood still before.
        self._moved_at = self._refresh_s = 0.0

    @property
    def overrunning(self) -> bool:
        return self.verdict is Verdict.OVERRUNNING

    def read(self, reading: Reading, full_rate: float, round_s: float) -> Verdict:
        now, queued_bytes = reading.at, full_rate * max(QUEUED_S, 4 * round_s) + wire.BURST_BYTES
        last, self._last = self._last, reading
        self._earned += (reading.allowed - (last.allowed if last else 0)) * COUNTED_PER_PAYLOAD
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
        if sent > 0:
            self._counts_this_flow = True
            self._moved_at, self._refresh_s = now, now - self._moved_at
        old = self._mark(Mark(now, self._earned, reading.delivered))
        # What was earned so long ago, and is still not counted, was never used.
        self._spent = max(self._spent, old.earned - queued_bytes)
        if self._spent > self._earned + wire.BURST_BYTES:
            self._offences += not self.overrunning
            self._spent, self._overran_at = self._earned + wire.BURST_BYTES, now
            self.verdict = Verdict.OVERRUNNING
        elif not self.overrunning or self._has_reformed(now, moved=sent > 0):
            doubted = old.delivered - self._seen > queued_bytes
            self._seen = max(self._seen, old.delivered - 2 * queued_bytes)
            self.verdict = Verdict.DOUBTED if doubted else self._suspicion(reading, sent)
        return self.verdict

    def _suspicion(self, reading: Reading, sent: int) -> Verdict:
        is_over = self._spent > reading.allowed * FRAME_BYTES / SEGMENT_BYTES
        if self._suspected_at is None and ((is_over and reading.paced) or reading.crowds_out):
            self._suspected_at = reading.at
            self._held_until = reading.at + PROBATION_S / 2
        elif self._suspected_at and self.verdict is Verdict.SUSPECTED and sent > wire.BURST_BYTES:
            # An older flow has more unused allowance to get through before it overruns.
            latest = self._suspected_at + 4 * PROBATION_S
            self._held_until = min(reading.at + PROBATION_S / 2, latest)
        return Verdict.SUSPECTED if reading.at < self._held_until else Verdict.GOOD

    def _mark(self, mark: Mark) -> Mark:
        """Notes the totals, and returns the newest that any counter must have caught up with."""
        marks, horizon = self._marks, mark.at - OLDEST_COUNT_S
        if not marks or mark.at - marks[-1].at >= QUEUED_S:
            marks.append(mark)
        while len(marks) > 1 and marks[1].at <= horizon:
            marks.popleft()
        return marks[0] if marks[0].at <= horizon else Mark(horizon, 0.0, 0)

    def _has_reformed(self, now: float, *, moved: bool) -> bool:
        """It takes a probation within the grants. A counter that stands still shows that too, once
        it is well past its next refresh, so a silent sender fares as well as one that trickles."""
        if moved:
            self._spent = max(self._spent, self._earned)
        probation_s = PROBATION_S * 2 ** min(self._offences - 1, 4)
        unseen_s = 0.0 if moved else min(2 * self._refresh_s, OLDEST_COUNT_S)
        return now - self._overran_at > max(probation_s, unseen_s)
