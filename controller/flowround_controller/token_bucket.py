"""A token bucket."""

import time


class Throttle:
    """It holds one second's worth. The rate is given each time, so a reload needs no more."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._at = time.monotonic()

    def allows(self, per_s: float) -> bool:
        now = time.monotonic()
        self._spent = max(0.0, self._spent - (now - self._at) * per_s)
        self._at = now
        if self._spent + 1 > per_s:
            return False
        self._spent += 1
        return True
