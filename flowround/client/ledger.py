"""One flow's account on the sender's side: what was granted, written and delivered."""

import asyncio
import socket
import time
from typing import Any, Literal

from flowround.client.errors import RefusedError
from flowround.client.sockets import unacknowledged_bytes
from flowround.wire import Declaration, Declare, Progress

# Without a controller the flow still goes in pieces, so that it can be declared again midway.
PLAIN_PIECE_BYTES = 65_536
SOONEST_DEADLINE_S = 0.001


class Ledger:
    """Counts are from the flow's first byte. The controller's are from `declared_from`."""

    def __init__(self, declaration: Declaration, sock: socket.socket | None) -> None:
        self.declaration = declaration
        self.sock = sock
        self.state: Literal["plain", "asking", "scheduled"] = "plain"
        self.refusal: RefusedError | None = None
        self.changed = asyncio.Event()
        self.written = 0
        self.granted = 0
        self.declared_from = 0
        self._reported = 0
        self._began_at = time.monotonic()

    @property
    def unwritten(self) -> int:
        return self.declaration.size - self.written

    @property
    def owes_a_report(self) -> bool:
        return self.state == "scheduled" and self._reported < self.granted

    def declare(self, flow_id: int) -> Declare:
        """Asks for what is left of the flow."""
        self.state = "asking"
        self.declared_from = self.granted = self._reported = self.written
        fields: dict[str, Any] = vars(self.declaration) | {"size": self.unwritten}
        if (deadline_s := self.declaration.deadline_s) is not None:
            spent_s = time.monotonic() - self._began_at
            fields["deadline_s"] = max(deadline_s - spent_s, SOONEST_DEADLINE_S)
        return Declare(id=flow_id, **fields)

    def grant(self, granted: int) -> None:
        self.state = "scheduled"
        self.granted = self.declared_from + granted
        self.changed.set()

    def go_plain(self, refusal: RefusedError | None = None) -> None:
        self.state = "plain"
        self.refusal = refusal
        self.changed.set()

    def progress(self, flow_id: int) -> Progress | None:
        """News of delivered bytes, if there is any."""
        if not self.owes_a_report:
            return None
        held = unacknowledged_bytes(self.sock) if self.sock else 0
        delivered = max(self.written - held, self._reported)
        if delivered == self._reported:
            return None
        self._reported = delivered
        return Progress(id=flow_id, delivered=delivered - self.declared_from)

    async def answered(self) -> None:
        while self.state == "asking":
            await self._change()

    async def allowance(self, wanted: int, at_least: int) -> int:
        """Waits until `at_least` bytes may go, and returns how many of `wanted` may."""
        if not 0 <= wanted <= self.unwritten:
            raise ValueError(
                f"cannot send {wanted} bytes: {self.unwritten} of the declared "
                f"{self.declaration.size} are left"
            )
        while self.state != "plain" and self.granted - self.written < min(at_least, wanted):
            await self._change()
        if self.state == "plain":
            return min(wanted, max(PLAIN_PIECE_BYTES, at_least))
        return max(0, min(wanted, self.granted - self.written))

    async def _change(self) -> None:
        self.changed.clear()
        await self.changed.wait()
