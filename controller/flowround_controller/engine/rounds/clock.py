"""Which round it is. Rounds are counted only while there is work."""

from flowround_controller.engine import tuning


class RoundClock:
    """Round N begins at N times `round_s`. It is late if it starts half a round after that."""

    def __init__(self, round_s: float) -> None:
        self.round_s = round_s
        self.round = self.rounds_run = self.late_rounds = 0
        self.running = False

    @property
    def ends_at(self) -> float:
        return (self.round + 1) * self.round_s

    def is_due(self, now: float) -> bool:
        return self._round_at(now) > self.round

    def advance(self, now: float) -> None:
        """Starts the round that `now` is in."""
        passed = self._round_at(now) - self.round
        if self.running:
            self.rounds_run += passed
            self.late_rounds += passed - 1 + (now - self.ends_at > self.round_s / 2)
        self.round += passed

    def change_length(self, round_s: float, now: float) -> None:
        self.round_s = round_s
        self.round = self._round_at(now)

    def _round_at(self, now: float) -> int:
        return int((now + min(tuning.EARLY_S, self.round_s / 4)) / self.round_s)
