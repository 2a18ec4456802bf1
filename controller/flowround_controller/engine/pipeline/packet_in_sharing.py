"""Shares a switch's packet-ins among its ports.

A switch has one meter for all packet-ins, and a meter in a rule would drop the packet along with
its copy. So a port that crowds out the others is *muted* for a while: its packets go on as before,
and the controller gets no copies of them.
"""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from flowround_controller.fabric.model import PortRef

WINDOW_S = 0.25
# A switch is crowded at this share of its limit, which is before its meter drops any.
CROWDED_SHARE = 0.8
# Only a port that sends this share is muted. Many equally busy ports already share fairly.
GREEDY_SHARE = 1 / 3
LEAST_CROWD = 6
SHORTEST_MUTE_S = 0.25
LONGEST_MUTE_S = 2.0


class Source(NamedTuple):
    """Copies for learning and copies for observing come from two tables, and are muted apart."""

    port: PortRef
    table: int


class Mute(NamedTuple):
    until: float = -math.inf
    length_s: float = 0.0


class Muting:
    """Counts one switch's packet-ins in each window. `latest` has each source's last mute."""

    def __init__(self) -> None:
        self.muted: set[Source] = set()
        self.latest: defaultdict[Source, Mute] = defaultdict(Mute)
        self._counts: Counter[Source] = Counter()
        self._window_ends_at = 0.0

    def count(self, source: Source, limit_per_s: int, now: float) -> bool:
        """Counts a packet-in. Returns whether that has muted its source."""
        if source in self.muted:
            return False
        if now >= self._window_ends_at:
            self._counts, self._window_ends_at = Counter(), now + WINDOW_S
        self._counts[source] += 1
        total, crowd = self._counts.total(), limit_per_s * WINDOW_S * CROWDED_SHARE
        if total < max(LEAST_CROWD, crowd) or self._counts[source] < total * GREEDY_SHARE:
            return False
        del self._counts[source]
        last = self.latest[source]
        relapsed = now < last.until + LONGEST_MUTE_S
        length_s = min(2 * last.length_s, LONGEST_MUTE_S) if relapsed else SHORTEST_MUTE_S
        self.latest[source] = Mute(now + length_s, length_s)
        self.muted.add(source)
        return True

    def expire(self, now: float) -> bool:
        """Ends the mutes that have run out. Returns whether there were any."""
        ended = {source for source in self.muted if self.latest[source].until <= now}
        self.muted -= ended
        return bool(ended)
