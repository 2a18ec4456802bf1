"""One flow at its sender: how much it may write now, and what it reports to the controller.

The program's thread asks for allowances and writes. The connection's thread brings the grants.
"""

import math
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal

from msgspec.structs import asdict

from flowround import wire
from flowround.client.gauge import Counters, Gauge
from flowround.client.sockets import SocketOptions
from flowround.errors import RefusedError
from flowround.ethernet import SEGMENT_BYTES

# A flow with a rate is written in pieces, and its socket holds one piece unsent. That covers a
# short delay of the writer, but it still leaves after the flow is preempted. With priority classes
# those bytes cannot delay a more urgent flow, so a marked flow has longer pieces.
UNSENT_S = 0.002
MARKED_UNSENT_S = 0.003
LEAST_PIECE_BYTES = wire.BURST_BYTES // 2
# A busy program comes back late, and finds its socket empty. Its pieces then double, up to this
# long, and halve again each time that it has been on time for a while.
LONGEST_PIECE_S = 0.05
ON_TIME_S = 0.5
# A flow that takes fewer round trips to the controller than this would lose too much by waiting for
# its answer, so it begins at once. Any other sends its unscheduled bytes, and waits this long.
SHORT_ROUND_TRIPS = 10
LONGEST_ANSWER_S = 0.1
# Without a controller the flow still goes in pieces, so that it can be declared again midway.
PLAIN_PIECE_BYTES = 262_144
# The kernel paces no slower than this share of a port, or its next packet would be late for the
# flow's next rate. Below that a token bucket spaces the writes.
SLOWEST_PACING_SHARE = 0.15
# A flow that was free may have megabytes in its socket when it is held. They leave at this share.
BACKLOG_SHARE = 0.03
# Where the kernel cannot pace, a token bucket does. It is deep enough to make up for a late timer.
BUCKET_S = 0.01
# Linux's pacer forgets the time by which its timer fires late, past half a packet's. Above this
# rate that is a tenth of the time or more, so a flow that is behind its grant is paced faster until
# it has caught up, by this much at most. It never gets ahead of the grant.
LOSSY_PACING_RATE = 2e9 / 8
CATCH_UP, CATCH_UP_S = 1.5, 0.005
LONGEST_DRAIN_S = 0.02
SHORTEST_SLEEP_S = 0.001

State = Literal["asking", "scheduled", "free", "small", "plain"]


class Pacer:
    """Lets a flow's bytes go as its grants allow, and measures what becomes of them.

    Counts are from the flow's first byte. The controller's are from where it was declared. `wake`
    is called when a waiting writer should look again.

    Attributes:
        state: A flow is `asking` until its answer, and then `scheduled`, or `free` if the
            controller only watches it. It is `small` if it never asks, and `plain` while no
            controller has it.
        rate: The bytes a second that it may send now.
        terms: The controller's terms when the flow began, if there were any.
        finishing: Whether it has said that it needs no more grants.
        wait_s: For how long a writer that was allowed nothing should wait.
    """

    def __init__(
        self, declaration: wire.Declaration, sock: socket.socket | None, wake: Callable[[], None]
    ) -> None:
        self.declaration, self.sock = declaration, sock
        self.state: State = "asking"
        self.refusal: RefusedError | None = None
        self.terms = wire.Terms(0)
        self.id = self.written = self.rate = 0
        self.finishing = False
        self.wait_s: float | None = None
        self.began_at = now = time.monotonic()
        self.gauge, self.options = Gauge(), SocketOptions(sock)
        self._wake = wake
        self._changing_pace = threading.Lock()
        # Its unscheduled bytes, and the rate and time at which it begins if no answer has come.
        self._unscheduled, self._allowed_at = 0, now
        self._unanswered, self._begin_at = wire.Rate(0, 0), math.inf
        self._ahead_s = self._round_trip_s = 0.0
        self._piece, self._piece_s, self._stretch, self._late_at = LEAST_PIECE_BYTES, 0.0, 1, now
        self._has_more = self._catching_up = False
        self._tokens = self._due = 0.0
        self._filled_at = self._due_at = now
        self._declared_from = 0

    @property
    def unwritten(self) -> int:
        return self.declaration.size - self.written

    @property
    def declared_size(self) -> int:
        """The flow's size as the controller counts it."""
        return max(1, self.declaration.size - self._declared_from)

    @property
    def began_early(self) -> bool:
        return self.terms.rate > 0

    @property
    def is_watched(self) -> bool:
        return self.state == "free" or (self.state == "small" and self.terms.free)

    @property
    def unsent(self) -> int:
        return self.options.unsent_bytes()

    # Called by the program

    def begin(self, terms: wire.Terms, round_trip_s: float) -> None:
        """Lets the flow do what the terms allow before it has an answer."""
        size, self.terms = self.declaration.size, terms
        if terms.free:
            self.state = "small" if size <= terms.small_bytes else "free"
            # It is declared from its first byte, even if it is all written before that happens.
            self._unscheduled = wire.UNSCHEDULED_BYTES
            return
        self.options.send_at_once()
        dscp = next((dscp for most, dscp in terms.marks if size <= most), None)
        if size <= terms.small_bytes:
            self.state = "small"
            self.options.mark(dscp)
            return
        is_short = size < terms.rate * round_trip_s * SHORT_ROUND_TRIPS
        self._unscheduled, self._round_trip_s = wire.UNSCHEDULED_BYTES, round_trip_s
        self._unanswered = wire.Rate(0, terms.rate, dscp)
        self._begin_at = self.began_at + (0 if is_short else LONGEST_ANSWER_S)

    def allowance(self, wanted: int, at_least: int) -> int | None:
        """How many of `wanted` bytes may go now, or None if not `at_least`. The writer then waits
        until `wake`, or for `wait_s`."""
        if not 0 <= wanted <= self.unwritten:
            raise ValueError(
                f"cannot send {wanted} bytes: {self.unwritten} of the declared "
                f"{self.declaration.size} are left"
            )
        if self.state == "small" or not wanted:
            return wanted
        now = time.monotonic()
        if self.state == "asking" and now >= self._begin_at:
            with self._changing_pace:
                if self.state == "asking":  # The answer may have just come.
                    self._begin_at = math.inf
                    self._set_pace(self._unanswered, now)
        allowed: int | None
        if self.state in ("plain", "free"):
            allowed = min(wanted, max(PLAIN_PIECE_BYTES, at_least))
        elif rate := self.rate:
            allowed = self._at_the_rate(wanted, at_least, rate, now)
        else:
            allowed = self._while_waiting(wanted, at_least, now)
        self._has_more = allowed != wanted
        self._allowed_at = now if allowed else self._allowed_at
        return allowed

    def drain(self) -> Iterator[float]:
        """Times to sleep, so that the last bytes leave with the flow's rate and mark."""
        if not self.options.changed or self.unwritten:
            return
        give_up_at = time.monotonic() + LONGEST_DRAIN_S * self._stretch
        while (unsent := self.unsent) and (left_s := give_up_at - time.monotonic()) > 0:
            yield max(SHORTEST_SLEEP_S, min(unsent / self.rate if self.rate else 0, left_s))

    def leave_to_parent(self) -> None:
        """In the child of a `fork`, no grant will come, and the socket's options are not ours."""
        self.state, self.rate, self.options = "plain", 0, SocketOptions(None)

    # Called by the connection

    def pause(self) -> None:
        """The flow is about to be declared again, and first lets its socket empty."""
        with self._changing_pace:
            self.state, self._unscheduled, self._begin_at = "asking", 0, math.inf

    def declare(self, flow_id: int, round_trip_s: float) -> wire.Declare:
        """The message that declares what is left of the flow."""
        self.id, self.refusal = flow_id, None
        if not self._unscheduled:
            self._declared_from = self.written
            self._unscheduled = self.written + wire.UNSCHEDULED_BYTES
        self._round_trip_s = round_trip_s
        fields: dict[str, Any] = asdict(self.declaration) | {"size": self.declared_size}
        spent_s = time.monotonic() - self.began_at
        fields["deadline_s"] = wire.time_left(self.declaration.deadline_s, spent_s)
        return wire.Declare(id=flow_id, round_trip_s=round(round_trip_s, 5), **fields)

    def take_rate(self, notice: wire.Rate) -> None:
        """A flow that is finishing has been promised its last bytes, and is not held any more."""
        with self._changing_pace:
            if notice.free:
                self._lift_limits("free")
            elif notice.rate or not self.finishing:
                if self.state == "free":
                    self._lift_limits("plain")  # So that its rate is measured from here.
                self._set_pace(notice, time.monotonic())
                self.state = "scheduled"
        self._wake()

    def go_plain(self, refusal: RefusedError | None = None) -> None:
        with self._changing_pace:
            self.refusal = refusal
            self._lift_limits("plain")
        self._wake()

    def report(self, now: float) -> wire.Progress | None:
        """A report of how fast the flow goes, if one is due."""
        counters = self._counters()
        reading = self.gauge.read(counters, self._has_more, now)
        if reading is None:
            return None
        delivered = max(0, counters.sent - self._declared_from)
        return wire.Progress(id=self.id, delivered=delivered, **reading)

    def _counters(self) -> Counters:
        counted = self.options.counters()
        return counted or Counters(self.written - self.unsent, self.written - self.unsent)

    def _while_waiting(self, wanted: int, at_least: int, now: float) -> int | None:
        """The unscheduled bytes, and then a keep-alive, so that no receiver's read times out."""
        if (left := self._unscheduled - self.written) >= min(at_least, wanted):
            return min(wanted, left)
        keep_alive_at = self._allowed_at + wire.KEEP_ALIVE_S
        if now >= keep_alive_at:
            return min(wanted, max(wire.KEEP_ALIVE_BYTES, at_least))
        next_at = min(keep_alive_at, self._begin_at) if self.state == "asking" else keep_alive_at
        self.wait_s = max(SHORTEST_SLEEP_S, next_at - now)
        return None

    def _at_the_rate(self, wanted: int, at_least: int, rate: int, now: float) -> int | None:
        self.finishing |= wanted == self.unwritten <= rate * self._ahead_s
        if not self.options.can_pace or rate < SLOWEST_PACING_SHARE * self.terms.rate:
            return self._from_the_bucket(min(wanted, max(self._piece, at_least)), rate, now)
        if self.finishing:
            return wanted
        self._fit_piece(rate, now)
        if rate > LOSSY_PACING_RATE:
            self._catch_up(now)
        return min(wanted, max(self._piece, at_least))

    def _lift_limits(self, state: State) -> None:
        self.options.restore()
        self.state, self.rate = state, 0
        granted = wire.UNLIMITED_RATE if state == "free" else 0
        self.gauge.follow(granted, self._counters(), time.monotonic())

    def _set_pace(self, notice: wire.Rate, now: float) -> None:
        rate = notice.rate
        self.gauge.follow(rate, self._counters(), now)
        if bool(rate) != bool(self.rate):
            self._tokens, self._filled_at, self._allowed_at = LEAST_PIECE_BYTES, now, now
        self.options.send_at_once()
        self.options.mark(notice.dscp)
        if rate:
            self._ahead_s = wire.FINISH_AHEAD_S + self._round_trip_s / 2 + notice.lead_s
            self._piece_s = UNSENT_S if notice.dscp is None else MARKED_UNSENT_S
            self._catching_up, self._due, self._due_at = False, self.written, now
            self._pace_socket(rate)
        elif self.terms.rate and self.unsent > self._piece + PLAIN_PIECE_BYTES:
            self.options.pace(int(self.terms.rate * BACKLOG_SHARE), self._piece)
        self.rate = rate

    def _pace_socket(self, rate: int) -> None:
        piece = max(LEAST_PIECE_BYTES, rate * self._piece_s) * self._stretch
        self._piece = int(piece) // SEGMENT_BYTES * SEGMENT_BYTES
        paced = max(rate, SLOWEST_PACING_SHARE * self.terms.rate)
        self.options.pace(int(paced * CATCH_UP if self._catching_up else paced), self._piece)

    def _fit_piece(self, rate: int, now: float) -> None:
        """Lengthens the pieces while the program comes back too late for the next one."""
        stretch, piece_s = self._stretch, self._piece / rate
        if self._has_more and now - self._allowed_at > piece_s and not self.unsent:
            self._late_at = now
            if 2 * piece_s <= LONGEST_PIECE_S:
                stretch *= 2
        elif stretch > 1 and now - self._late_at > ON_TIME_S:
            stretch, self._late_at = stretch // 2, now
        if stretch != self._stretch:
            with self._changing_pace:
                self._stretch = stretch
                if self.rate:
                    self._pace_socket(self.rate)

    def _catch_up(self, now: float) -> None:
        """Paces faster while the flow is behind `_due`, which is what its rate allowed by now."""
        with self._changing_pace:
            rate = self.rate
            most = self.written + rate * CATCH_UP_S
            self._due, self._due_at = min(self._due + rate * (now - self._due_at), most), now
            if rate and (self._due > self.written) != self._catching_up:
                self._catching_up = not self._catching_up
                self._pace_socket(rate)

    def _from_the_bucket(self, piece: int, rate: int, now: float) -> int | None:
        depth = max(rate * BUCKET_S, piece)
        self._tokens = min(depth, self._tokens + rate * (now - self._filled_at))
        self._filled_at = now
        if self._tokens < piece:
            self.wait_s = max(SHORTEST_SLEEP_S, (piece - self._tokens) / rate)
            return None
        self._tokens -= piece
        return piece
