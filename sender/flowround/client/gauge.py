"""Measures how fast a flow really sends, and says when the controller should hear of it."""

from typing import Any, NamedTuple

from flowround import wire


class Counters(NamedTuple):
    """A flow's bytes that have left its host, that have arrived, and that still wait."""

    sent: int
    arrived: int
    unsent: int = 0


class Gauge:
    """Compares a flow's counters with what the controller expects of it. It does no I/O.

    A flow that does as expected costs one report in `wire.LONGEST_SILENCE_S`, and one that waits
    costs none. `is_watching` is false while there is nothing to tell.
    """

    def __init__(self) -> None:
        self.is_watching = False
        self._granted = 0.0
        # When the last reading was, the bytes granted since then, and when those were last counted.
        self._since = self._offered = self._offered_at = 0.0
        self._arrived = 0
        # The rate in the last reading, if that was below the grant. A new allocation resets it.
        self._slow_rate: float | None = None
        self._is_settled = False

    def follow(self, granted: float, counters: Counters, now: float) -> None:
        """Notes that the flow has been granted a new rate."""
        self._count_offered(now)
        if granted and not self._granted:
            self._start_reading(counters, now)
            self._slow_rate, self._is_settled, self.is_watching = None, False, True
        self._granted = granted

    def read(self, counters: Counters, has_more: bool, now: float) -> dict[str, Any] | None:
        """The fields of a `wire.Progress`, if one is due. `has_more` means a writer waits."""
        if not self._granted:
            # The flow was preempted. The controller hears once how far it got.
            self.is_watching = counters.unsent > 0
            return None if self.is_watching else {}
        self._count_offered(now)
        span_s, moved = now - self._since, max(0, counters.arrived - self._arrived)
        if span_s < wire.SHORTEST_READING_S or not self._is_news(moved, span_s):
            return None
        kept_up = moved >= wire.FULL_SHARE * self._offered
        is_moving = moved > 0 or counters.sent > counters.arrived
        congested = not kept_up and bool(has_more or counters.unsent) and is_moving
        # The controller offers a congested flow more at each report, so none may be skipped. And
        # it takes a first slow reading for a transient, so the second is not kept back either.
        self._is_settled = kept_up or (self._slow_rate is not None and not congested)
        self._slow_rate = None if kept_up else moved / span_s
        self._start_reading(counters, now)
        return {"rate": int(moved / span_s), "kept_up": kept_up, "congested": congested}

    def _is_news(self, moved: int, span_s: float) -> bool:
        expected = self._offered
        if self._slow_rate is not None:
            expected = min(expected, self._slow_rate * span_s)
        surprises = abs(moved - expected) > max(wire.BURST_BYTES, (1 - wire.FULL_SHARE) * expected)
        is_wanted = not self._is_settled and self._offered >= 1.5 * wire.BURST_BYTES
        return surprises or is_wanted or span_s >= wire.LONGEST_SILENCE_S

    def _start_reading(self, counters: Counters, now: float) -> None:
        self._since, self._arrived, self._offered = now, counters.arrived, 0.0

    def _count_offered(self, now: float) -> None:
        self._offered += self._granted * (now - self._offered_at)
        self._offered_at = now
