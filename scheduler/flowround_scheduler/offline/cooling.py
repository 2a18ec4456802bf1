"""The temperature of an annealing run that has a budget of moves and one of time."""

import time
from collections.abc import Iterator


def cooling(steps: int, seconds: float) -> Iterator[float]:
    """A heat for each step, from 1 down to 0.

    The clock plays no part until half the time has gone. After that the run cools fast enough to
    be cold when the time ends.
    """
    start_s = time.monotonic()
    for step in range(1, steps + 1):
        elapsed_s = time.monotonic() - start_s
        if elapsed_s >= seconds:
            return
        progress = max(step / steps, 2 * elapsed_s / seconds - 1)
        yield max(0.0, 1 - 1.15 * progress)
