"""Turns the engine's rates into byte grants, for senders that cannot pace themselves.

A byte grant is a running total that rises round by round. It runs only a window ahead of what the
sender says it has delivered, so the grants to a slow sender slow down with it. How fast they rise
is therefore what the flow uses, and that is reported to the engine in the sender's place.
"""

import asyncio
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flowround import wire
from flowround_controller.controller import Controller, Outlet, Sender
from flowround_controller.engine import events
from flowround_controller.engine.effects import RefusedError

# A report is an interval old when the next replaces it. The rest is for the path and its queues.
REPORT_LAG_S = 2.5 * wire.REPORT_INTERVAL_S


class AllGranted(NamedTuple):
    """The flow needs no more rates. `unsent` of its bytes are granted for a time still to come."""

    id: int
    unsent: int


Step = wire.Grant | wire.Progress | AllGranted


@dataclass(slots=True)
class Account:
    """One flow's grants. `covered_until` is when the bytes granted so far should have left."""

    size: int
    covered_until: float
    rate: int = 0
    highest_rate: int = 0
    granted: int = 0
    delivered: int = 0
    answered: bool = False
    reported_at: float = 0.0
    moved_at: float = 0.0


class ByteGrants:
    """The accounts of one sender's flows. It does no I/O, but yields steps: a `Grant` is for the
    sender, and the other steps are for the engine."""

    def __init__(self) -> None:
        self.accounts: dict[int, Account] = {}
        self.running: dict[int, Account] = {}

    def open(self, flow_id: int, size: int, now: float) -> None:
        self.accounts[flow_id] = Account(size, covered_until=now)

    def close(self, flow_id: int) -> None:
        self.accounts.pop(flow_id, None)
        self.running.pop(flow_id, None)

    def deliver(self, flow_id: int, delivered: int, now: float) -> None:
        account = self.accounts[flow_id]
        if (delivered := min(delivered, account.granted)) > account.delivered:
            account.delivered, account.moved_at = delivered, now

    def take_rate(self, notice: wire.Rate, now: float, round_s: float) -> Iterator[Step]:
        account = self.accounts.get(notice.id)
        if account is None or account.granted == account.size:
            return
        if notice.free:
            unsent, account.granted = account.size - account.granted, account.size
            self.running.pop(notice.id, None)
            yield from (wire.Grant(notice.id, account.size), AllGranted(notice.id, unsent))
            return
        if notice.rate and not account.rate:
            account.covered_until, account.reported_at = max(account.covered_until, now), now
        account.rate, account.highest_rate = notice.rate, max(notice.rate, account.highest_rate)
        is_first, account.answered = not account.answered, True
        if notice.rate:
            self.running[notice.id] = account
            yield from self._top_up(notice.id, account, now, round_s)
            return
        self.running.pop(notice.id, None)
        if is_first:
            yield wire.Grant(notice.id, 0)
        else:
            yield wire.Progress(id=notice.id, delivered=account.granted)

    def next_round(self, now: float, round_s: float) -> Iterator[Step]:
        for flow_id, account in list(self.running.items()):
            if now - account.reported_at >= wire.SHORTEST_READING_S:
                account.reported_at, moves = now, now - account.moved_at < REPORT_LAG_S
                yield wire.Progress(id=flow_id, delivered=account.granted, congested=moves)
            yield from self._top_up(flow_id, account, now, round_s)

    def keep_alive(self, now: float) -> Iterator[Step]:
        """A few bytes for each flow that waits, so that no receiver's read times out."""
        for flow_id, account in self.accounts.items():
            is_silent = now - account.covered_until > wire.KEEP_ALIVE_S / 2
            if is_silent and not account.rate and account.granted < account.size - 1:
                account.granted = min(account.granted + wire.KEEP_ALIVE_BYTES, account.size - 1)
                account.covered_until = now
                yield wire.Grant(flow_id, account.granted)

    def _top_up(self, flow_id: int, account: Account, now: float, round_s: float) -> Iterator[Step]:
        """Grants the bytes for one round from now, as far as the window allows."""
        window = account.highest_rate * (2 * round_s + REPORT_LAG_S) + wire.BURST_BYTES / 4
        since = max(account.covered_until, now - round_s)
        due = account.granted + max(1.0, account.rate * (now + round_s - since))
        granted = int(min(due, account.delivered + window, account.size))
        amount, account.covered_until = granted - account.granted, now + round_s
        if amount > 0:
            account.granted = granted
            yield wire.Grant(flow_id, granted)
        if granted == account.size:
            del self.running[flow_id]
            yield AllGranted(flow_id, max(0, int(amount + account.rate * (since - now))))


class ByteSender(Sender):
    """Stands between the controller and an `outlet` that takes byte grants, and keeps the time."""

    def __init__(self, controller: Controller, client: str, outlet: Outlet) -> None:
        self.hang_up = outlet.hang_up
        self._outlet, self._grants = outlet, ByteGrants()
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._kept_alive_at = time.monotonic()
        super().__init__(controller, client, self)

    def say(self, message: wire.SenderMessage) -> None:
        if isinstance(message, wire.Grow):
            raise RefusedError(422, "only a flow that is granted rates can grow")
        if isinstance(message, wire.Progress) and message.id in self._grants.accounts:
            self._grants.deliver(message.id, message.delivered, time.monotonic())
            return
        super().say(message)
        if isinstance(message, wire.Declare):
            self._grants.open(message.id, message.size, time.monotonic())
        elif isinstance(message, wire.Finish):
            self._grants.close(message.id)

    def close(self) -> None:
        self._grants = ByteGrants()
        super().close()

    def tell(self, notices: Sequence[wire.Notice]) -> None:
        now, round_s, steps = time.monotonic(), self._round_s, list[Step]()
        refusals = [notice for notice in notices if isinstance(notice, wire.Refusal)]
        for refusal in refusals:
            self._grants.close(refusal.id or 0)
        for notice in notices:
            if isinstance(notice, wire.Rate):
                steps += self._grants.take_rate(notice, now, round_s)
        self._carry_out(steps, refusals)

    @property
    def _round_s(self) -> float:
        return self.controller.engine.fabric.round_s

    def _on_timer(self) -> None:
        self._timer, now = None, time.monotonic()
        steps = list(self._grants.next_round(now, self._round_s))
        if now - self._kept_alive_at >= wire.KEEP_ALIVE_S / 2:
            self._kept_alive_at = now
            steps += self._grants.keep_alive(now)
        self._carry_out(steps)

    def _carry_out(self, steps: list[Step], refusals: Sequence[wire.Refusal] = ()) -> None:
        # A controller that has just become a standby has no flows, and hangs up in a moment.
        for step in steps if self.controller.roles.role == "active" else ():
            if isinstance(step, wire.Progress):
                super().say(step)
            elif isinstance(step, AllGranted):
                self.controller.handle(events.AllGranted(self.number, *step))
        grants = [step for step in steps if isinstance(step, wire.Grant)]
        if grants or refusals:
            self._outlet.tell([*grants, *refusals])
        if self._timer is None and self._grants.accounts:
            self._timer = self._loop.call_later(self._round_s, self._on_timer)
