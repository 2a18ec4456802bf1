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
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec

from flowround import wire
from flowround.agent.containers import Ends
from flowround.agent.kernel import JOB_BYTES, JobRequest, Membership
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

    def member(self, ends: Ends) -> wire.Member:
        deadline_s = wire.time_left(self.job.deadline_s, time.monotonic() - self.began_at)
        terms = {"group": self.job.group, "deadline_s": deadline_s, "weight": self.job.weight}
        return wire.Member(**ends._asdict(), **terms)  # type: ignore[arg-type]


class Jobs:
    """The agent's side: the jobs by their numbers, and their open connections.

    `locate` gives the ends that a connection has on the fabric.
    """

    def __init__(self, locate: Callable[[bytes], Ends]) -> None:
        self._locate = locate
        self._running: dict[int, Running] = {}
        self._by_user: defaultdict[int, dict[int, None]] = defaultdict(dict)
        self._members: dict[bytes, tuple[Ends, Running]] = {}
        self._closed_at: dict[bytes, float] = {}

    def members(self) -> list[wire.Member]:
        return [running.member(ends) for ends, running in self._members.values()]

    def admit(self, request: JobRequest) -> None:
        """Any user may send a request, so one that makes no sense is passed over."""
        try:
            number, job = msgspec.json.decode(
                request.datagram.removeprefix(FIRST_WORD), type=tuple[int, Job]
            )
        except (ValueError, RecursionError):
            return
        if number not in self._running:
            self._running[number] = Running(job, time.monotonic(), request.user)
            own = self._by_user[request.user]
            own[number] = None
            if len(own) > MAX_JOBS_A_USER:
                del own[oldest := next(iter(own))], self._running[oldest]

    def follow(self, event: Membership) -> Iterator[wire.Member]:
        self._closed_at.pop(event.packed_ends, None)
        if not event.is_open:
            self._closed_at[event.packed_ends] = time.monotonic()
        elif running := self._running.get(event.job):
            own = self._by_user[running.user]
            own[event.job] = own.pop(event.job)
            ends = self._locate(event.packed_ends)
            self._members[event.packed_ends] = ends, running
            yield running.member(ends)

    def departures(self) -> Iterator[wire.Member]:
        """The connections that no longer belong to a job."""
        closed_before = time.monotonic() - MEMBER_LINGER_S
        gone = [packed for packed, at in self._closed_at.items() if at < closed_before]
        gone += list(self._members)[: max(0, len(self._members) - len(gone) - MAX_MEMBERS)]
        for packed in gone:
            self._closed_at.pop(packed, None)
            if member := self._members.pop(packed, None):
                yield wire.Member(**member[0]._asdict())
