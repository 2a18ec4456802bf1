"""Keeps a flow from counting twice when its program declares it and its host's agent sees it.

The client marks a socket that it knows, and the agent leaves that alone. This is for the rest, such
as `pipe`'s flows, whose sockets belong to another program.
"""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass

from flowround import wire
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.tuning import MAX_PAIRS
from flowround_controller.fabric.model import PortRef

# A carrier adds headers and encryption, and sends the bytes a little after it is given them.
OVERHEAD, LAG_S = 1.1, 1.0
CLAIMS_A_PAIR = 64


@dataclass(slots=True)
class Claim:
    """A declared flow, and how many more of the bytes that the agent sees may be its own."""

    flow: Flow
    ports: tuple[int | None, int | None]
    bytes_left: float
    ended_at: float


class Carried:
    """It notes nothing until it `has_agents`, so that a fabric without any pays nothing."""

    def __init__(self) -> None:
        self.has_agents = False
        self._claims: OrderedDict[tuple[PortRef, PortRef], deque[Claim]] = OrderedDict()

    def claim(self, flow: Flow, asked: wire.Declaration, ended_at: float = math.inf) -> None:
        """Notes a program's flow. For one that is under way, a call of `end` follows."""
        if self.has_agents and asked.protocol == "tcp":
            claims = self._claims.setdefault(flow.placement[:2], deque(maxlen=CLAIMS_A_PAIR))
            room = flow.size * OVERHEAD + wire.UNSCHEDULED_BYTES
            claims.append(Claim(flow, (asked.src_port, asked.dst_port), room, ended_at))
            if len(self._claims) > MAX_PAIRS:
                self._claims.popitem(last=False)

    def end(self, flow: Flow, now: float) -> None:
        for claim in self._claims.get(flow.placement[:2], ()):
            if claim.flow is flow:
                claim.ended_at = now

    def covers(self, flow: Flow, seen: wire.Declare | wire.Sent) -> bool:
        """Whether what an agent has seen is part of a declared flow."""
        ended_at = flow.began_at + (seen.took_s if isinstance(seen, wire.Sent) else seen.age_s)
        for claim in self._claims.get(flow.placement[:2], ()):
            src_port, dst_port = claim.ports
            if (
                claim.flow.began_at - wire.REPORT_INTERVAL_S < ended_at
                and flow.began_at < claim.ended_at + LAG_S
                and src_port in (None, seen.src_port)
                and dst_port in (None, seen.dst_port)
                and seen.size <= claim.bytes_left
            ):
                claim.bytes_left -= seen.size if isinstance(seen, wire.Sent) else 0
                return True
        return False
