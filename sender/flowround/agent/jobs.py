"""How `flowround exec` makes a command's connections one job.

The command gives its job a random number, and keeps that in its limit on file locks. Linux has
ignored that limit since 2.4, and children inherit it, so the kernel can name the job of each
connection. Nothing about the command's cgroup, namespaces or privileges changes.
"""

import resource
import secrets
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec

from flowround import wire
from flowround.agent.containers import Ends
from flowround.agent.kernel import JOB_BYTES
from flowround.errors import FlowroundError

RLIMIT_LOCKS = 10
FIRST_WORD = b"flowjob:"
# Nobody says when a job has ended, so a user's jobs that were longest unused are forgotten.
MAX_JOBS_A_USER = 4_096
MAX_MEMBERS = 16_384
# A flow is reported a little after its connection closes, and still belongs to the job.
MEMBER_LINGER_S = 3.0


class Job(msgspec.Struct, frozen=True):
    """What `flowround exec` asks for a command's flows. `deadline_s` counts from now."""

    group: wire.Name | None = None
    deadline_s: wire.Deadline | None = None
    weight: wire.Weight | None = None


def join(job: Job) -> None:
    """Makes the connections that this process and its children open from now on part of `job`."""
    number = 1 << 62 | secrets.randbits(62)
    datagram = (FIRST_WORD + msgspec.json.encode((number, job))).ljust(JOB_BYTES)
    try:
        resource.setrlimit(RLIMIT_LOCKS, (number, resource.getrlimit(RLIMIT_LOCKS)[1]))
        with socket.socket(type=socket.SOCK_DGRAM) as itself:
            itself.bind(("127.0.0.1", 0))
            itself.connect(itself.getsockname())
            try:
                itself.send(datagram)
            except PermissionError:  # The agent's program has taken it.
                return
    except ValueError:
        raise FlowroundError("`ulimit -Hx` is not unlimited") from None
    except OSError as error:
        raise FlowroundError(f"the agent is reached over loopback ({error.strerror})") from None
    raise FlowroundError("no `flowround agent` watches this cgroup")


class Running(NamedTuple):
    job: Job
    began_at: float
    user: int


class Jobs:
    """The agent's side: it tells the controller which connections belong to which job.

    `locate` gives the ends that a connection has on the fabric.
    """

    def __init__(self, post: wire.Post, locate: Callable[[bytes], Ends]) -> None:
        self._post, self._locate = post, locate
        self._running: dict[int, Running] = {}
        # The numbers of each user's jobs, the longest unused first.
        self._by_user: defaultdict[int, dict[int, None]] = defaultdict(dict)
        self._members: dict[bytes, tuple[Ends, Running]] = {}
        self._closed_at: dict[bytes, float] = {}

    def admit(self, user: int, datagram: bytes) -> None:
        """Takes what `join` has sent. Any user may send one, so nonsense is ignored."""
        request = datagram.removeprefix(FIRST_WORD)
        try:
            number, job = msgspec.json.decode(request, type=tuple[int, Job])
        except (ValueError, RecursionError):
            return
        if number not in self._running:
            self._running[number] = Running(job, time.monotonic(), user)
            own = self._by_user[user]
            own[number] = None
            if len(own) > MAX_JOBS_A_USER:
                del own[oldest := next(iter(own))], self._running[oldest]

    def follow(self, number: int, packed_ends: bytes, is_open: int) -> None:
        """A connection of the job with this number has opened or closed."""
        self._closed_at.pop(packed_ends, None)
        if not is_open:
            self._closed_at[packed_ends] = time.monotonic()
        elif running := self._running.get(number):
            own = self._by_user[running.user]
            own[number] = own.pop(number)
            self._members[packed_ends] = self._locate(packed_ends), running
            self._report(*self._members[packed_ends])

    def report_all(self) -> None:
        for ends, running in self._members.values():
            self._report(ends, running)

    def report_departures(self) -> None:
        """Reports the connections that no longer belong to a job."""
        closed_before = time.monotonic() - MEMBER_LINGER_S
        gone = [packed for packed, at in self._closed_at.items() if at < closed_before]
        gone += list(self._members)[: max(0, len(self._members) - len(gone) - MAX_MEMBERS)]
        for packed in gone:
            self._closed_at.pop(packed, None)
            if member := self._members.pop(packed, None):
                self._post(wire.Member(**member[0]._asdict()))

    def _report(self, ends: Ends, running: Running) -> None:
        left_s = wire.time_left(running.job.deadline_s, time.monotonic() - running.began_at)
        terms: dict[str, Any] = msgspec.structs.asdict(running.job) | {"deadline_s": left_s}
        self._post(wire.Member(**ends._asdict(), **terms))
