"""Recognises a declared flow when an agent or the switch sees its connection too.

A program that has no socket to give, as with `flow_between` and `pipe`, cannot keep its connection
from the agent, and may not know its ports. So it is matched by what it did declare, and by time.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import product

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow

# The program's word and its packets may be this far apart.
SLACK_S = 0.02
# Another's count of a flow may also have its retransmissions, and its program's framing.
COUNTED_WITHIN = 1.3


@dataclass(slots=True)
class Declared:
    """The declared flows with the same ends. No duplicate has yet been found of `unseen_bytes`."""

    first_began_at: float
    last_ended_at: float = 0.0
    live: int = 0
    unseen_bytes: float = 0.0


class Duplicates:
    """What is taken for duplicates never adds up to much more than was declared."""

    def __init__(self) -> None:
        self._by_ends: dict[Hashable, Declared] = {}
        self._live: dict[Flow, Declared] = {}

    def begin(self, flow: Flow, told: wire.Declaration) -> None:
        key = flow.placement.src, flow.placement.dst, told.protocol, told.src_port, told.dst_port
        declared = self._by_ends.pop(key, None) or Declared(flow.began_at)
        self._by_ends[key] = self._live[flow] = declared
        # A small flow is told of after it has ended, and so after later ones.
        declared.first_began_at = min(declared.first_began_at, flow.began_at)
        declared.live += 1
        declared.unseen_bytes += told.size
        if len(self._by_ends) > tuning.MAX_PAIRS:
            del self._by_ends[next(iter(self._by_ends))]

    def end(self, flow: Flow, ended_at: float) -> None:
        if declared := self._live.pop(flow, None):
            declared.live -= 1
            declared.last_ended_at = max(declared.last_ended_at, ended_at)

    def may_be_declared(self, seen: Flow) -> bool:
        """Whether a program may be pacing this connection now, so that nobody else should."""
        return any(declared.live for declared in self._matches(seen))

    def take(self, seen: Flow, ended_at: float) -> bool:
        """Whether a flow that has ended was declared too, and so must not be recorded again."""
        for declared in self._matches(seen):
            began_in_time = declared.live or seen.began_at < declared.last_ended_at + SLACK_S
            overlaps = began_in_time and ended_at > declared.first_began_at - SLACK_S
            if overlaps and seen.size < declared.unseen_bytes * COUNTED_WITHIN:
                declared.unseen_bytes -= seen.size / COUNTED_WITHIN
                return True
        return False

    def _matches(self, seen: Flow) -> Iterator[Declared]:
        if self._by_ends and seen.known != "declared" and (ends := seen.connection):
            for ports in product((ends.src_port, None), (ends.dst_port, None)):
                key = seen.placement.src, seen.placement.dst, ends.protocol, *ports
                if declared := self._by_ends.get(key):
                    yield declared
