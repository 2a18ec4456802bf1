"""How far a declared flow has come, and how fast it can go, from its grants and its reports.

There are two kinds of grant. A *rate* holds until the sender is told otherwise, and a *byte grant*
is a running total that rises round by round. Either way, a flow that does not use its turn must
soon give its ports to the next. A report never moves a flow up the order.
"""

from flowround.ethernet import SEGMENT_BYTES
from flowround.wire import LONGEST_SILENCE_S, REPORT_INTERVAL_S

# A flow that is behind because it has met a queue keeps its turn for a while. Giving it to the next
# flow would keep that queue full, and reward a sender that filled it by ignoring its grants. The
# patience lasts until the counters would have shown such a sender, and is earned back slowly.
PATIENCE_S = 1.5
PATIENCE_REGAINED = 0.2
# A flow that is slow for reasons of its own uses its patience up this many times faster.
IMPATIENCE = 10
# A receiver may sit on its acknowledgement of the last segments.
DELAYED_ACK_BYTES = 4 * SEGMENT_BYTES

# A report is an interval old when the next replaces it. The rest is for the path and its queues.
REPORT_LAG_S = 2.5 * REPORT_INTERVAL_S
# A sender of byte grants does not say why it is behind. At this share of its rate it counts as held
# up by a queue, until a few reports later.
MOVING_SHARE = 0.2
MOVING_FOR_S = 3 * REPORT_INTERVAL_S

KEEPING_UP_SHARE = 0.75
STALLED_SHARE = 0.02
# Over a shorter turn, the time that a message takes would look like slowness.
SHORTEST_JUDGED_S = 0.75 * REPORT_INTERVAL_S
# A slow flow is offered a little more than it has shown, and more again while it keeps up.
SLOW_FLOW_MARGIN = 1.25
LEAST_SHARE = 1 / 32
DOUBLING_S = 0.05
FROZEN_AFTER_S = 5 * LONGEST_SILENCE_S
# What a sender may still send once its turn is taken away: the message's way to it, a busy
# processor there, and the bytes that its socket already holds.
STOPPING_S = 0.03


class ByteWindow:
    """Byte grants run only a window ahead of the reports, so a stalled flow gets no more."""

    def __init__(self, size: int, round_s: float, now: float) -> None:
        self.granted = 0
        self.delivered = 0
        self._size, self._round_s = size, round_s
        self._reported_at = now
        self._moving_for_s = 0.0
        self._patience_s = PATIENCE_S

    @property
    def remaining(self) -> int:
        return self._size - self.granted

    @property
    def allowed(self) -> float:
        return self.granted

    def usable_rate(self, full_rate: float) -> float:
        if self._moving_for_s > 0 and self._patience_s > 0:
            return full_rate
        return min(full_rate, self._open_window(full_rate) / self._round_s)

    def grant(self, rate: float, span_s: float, full_rate: float) -> int:
        """Grants what the window allows of a turn. The rest of the turn lets a queue drain."""
        wanted = min(max(1, int(rate * span_s)), self.remaining)
        amount = min(wanted, self._open_window(full_rate))
        self._moving_for_s -= span_s
        if amount < wanted:
            self._patience_s -= span_s
        elif 2 * rate > full_rate:
            self._patience_s = min(PATIENCE_S, self._patience_s + span_s * PATIENCE_REGAINED)
        self.granted += amount
        return amount

    def grant_whole(self) -> None:
        self.granted = self._size

    def report(self, delivered: int, full_rate: float, now: float) -> bool:
        """Returns whether the flow has moved."""
        moved = min(delivered, self.granted) - self.delivered
        if moved <= 0:
            return False
        if moved >= MOVING_SHARE * full_rate * (now - self._reported_at):
            self._moving_for_s = MOVING_FOR_S
        self.delivered += moved
        self._reported_at = now
        return True

    def _open_window(self, full_rate: float) -> int:
        window = int(full_rate * (2 * self._round_s + REPORT_LAG_S)) + DELAYED_ACK_BYTES
        return max(0, self.delivered + window - self.granted)


class RateTracker:
    """A flow that has a rate is taken to keep up with it, until its sender reports otherwise.

    `granted` is the estimate of what it has sent. `allowed` is the most that it can have sent
    without ignoring a grant. `stalled` is set when a turn has gone unused, and
    `congested_s` is for how long the network has now held the flow back.
    """

    def __init__(self, size: int) -> None:
        self.granted = self.allowed = 0.0
        self.delivered = 0
        self.stalled = False
        self.congested_s = 0.0
        self._size = size
        self._most_granted = 0.0
        self._share = 1.0
        self._patience_s = PATIENCE_S
        self._silent_s = 0.0
        # Since the last judgement: the length of its turns, their bytes, and the bytes reported.
        self._turn_s = self._offered = self._moved = 0.0

    @property
    def remaining(self) -> int:
        """Never 0: only the sender knows when the last byte has been written."""
        return max(1, int(self._size - self.granted))

    def usable_rate(self, full_rate: float) -> float:
        return full_rate * self._share

    def advance(self, rate: float, span_s: float) -> float:
        """Counts a stretch of a turn. Returns the bytes in it that were not granted before."""
        amount = rate * span_s
        self.granted = min(self._size, self.granted + amount)
        self.allowed += amount
        self._offered += amount
        self._turn_s += span_s
        self._silent_s += span_s
        self.stalled |= self._silent_s > FROZEN_AFTER_S
        return self._newly_granted()

    def slow_down(self, by_rate: float) -> None:
        self.allowed += by_rate * STOPPING_S

    def finish(self) -> float:
        """Returns the bytes that were sent ahead of the estimate."""
        self.granted = self._size
        return self._newly_granted()

    def report(self, delivered: int, full_rate: float, congested: bool) -> bool:
        """Returns whether the flow has moved."""
        delivered = min(delivered, self._size, int(self.allowed))
        moved = max(0, delivered - self.delivered)
        self.delivered += moved
        self.granted = min(self._most_granted, self.delivered)
        self._moved += moved
        self._silent_s = 0.0
        if self._turn_s >= SHORTEST_JUDGED_S and self._offered > 2 * DELAYED_ACK_BYTES:
            self._judge(full_rate, congested)
            self._turn_s = self._offered = self._moved = 0.0
        return moved > 0

    def resume(self) -> None:
        """A flow that stalls again and again wastes less of the port each time."""
        self.stalled = False
        self._share = max(LEAST_SHARE, self._share / 2)
        self._silent_s = self._turn_s = self._offered = self._moved = 0.0

    def _judge(self, full_rate: float, congested: bool) -> None:
        share_of_grant = self._moved / self._offered
        held_back = congested and share_of_grant < KEEPING_UP_SHARE
        self.congested_s = self.congested_s + self._turn_s if held_back else 0.0
        if share_of_grant >= KEEPING_UP_SHARE:
            self._patience_s = min(PATIENCE_S, self._patience_s + self._turn_s * PATIENCE_REGAINED)
            self._share = min(1.0, self._share * 2 ** min(self._turn_s / DOUBLING_S, 2))
        elif self._patience_s > 0 and (congested or share_of_grant >= STALLED_SHARE):
            self._patience_s -= self._turn_s * (1 if congested else IMPATIENCE)
        elif share_of_grant < STALLED_SHARE:
            self.stalled = True
        else:
            shown = self._moved / self._turn_s / full_rate
            self._share = min(1.0, max(LEAST_SHARE, shown * SLOW_FLOW_MARGIN))

    def _newly_granted(self) -> float:
        fresh = max(0.0, self.granted - self._most_granted)
        self._most_granted += fresh
        return fresh
