"""Finds each flow's service, and gives the flow what the fabric file says of that service.

- A *weight* multiplies the flow's own.
- A *cap* is one more resource that the flow crosses.
- With *jobs*, one client's flows are a group. Each counts as having its part of what the whole job
  is expected to have left, for a client shows only the few requests that it has under way.
- Nobody holds a *protected* flow. `reserves.py` keeps room for it.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial

from flowround import services, wire
from flowround.services import Service
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.flows.places import Places
from flowround_controller.engine.flows.reserves import Reserves
from flowround_controller.engine.rounds.allocator import Allocator
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import PortRef
from flowround_scheduler.online.estimates import SizeHistory


@dataclass(slots=True)
class Job:
    """What one client has under way with a service.

    Attributes:
        spare: What it is expected to have left beyond its flows' sizes and parts. The next flow
            takes that over. Like the parts, it is None while there is no estimate.
        parts: What each of its flows counts as having left beyond its own size.
        done: The bytes of the flows that have left, less what all flows had sent before they came.
        is_parallel: Whether it has had two flows at once. Until then a flow goes by its own size,
            so that one small request does not count as a whole download.
    """

    service: str
    spare: int | None
    parts: dict[Flow, int | None] = field(default_factory=dict)
    done: float = 0.0
    idle_since: float = 0.0
    is_parallel: bool = False


class Services:
    """`matched` has the services that have had any traffic."""

    def __init__(self, places: Places, allocator: Allocator, reserves: Reserves) -> None:
        self.all: tuple[Service, ...] = ()
        self.matched: set[Service] = set()
        self._places, self._allocator, self._reserves = places, allocator, reserves
        self._jobs: dict[str, Job] = {}
        self._job_of: dict[Flow, Job] = {}
        self._history = SizeHistory()
        # The cgroups at the receiving ends of connections, as their own requests have shown them.
        self._receivers: dict[Connection, str] = {}
        self.configure(())

    def configure(self, listed: tuple[Service, ...]) -> None:
        self.all, self.matched = listed, self.matched.intersection(listed)
        self.by_name = {service.name: service for service in listed}
        ranges = ((one, range(first, last + 1)) for one in listed for first, last in one.ports)
        self.by_port: dict[int | None, Service] = {n: one for one, ports in ranges for n in ports}
        self._of_cgroup = lru_cache(maxsize=4096)(partial(services.of_cgroup, listed))

    def find(self, flow: Flow) -> Service | None:
        """A program's cgroup counts before a port, and the lower port before the higher."""
        receiver = self._receivers.get(flow.connection) if flow.connection else None
        by_cgroup = (self._of_cgroup(path) for path in (flow.cgroup, receiver) if path)
        by_port = map(self.by_port.get, sorted(filter(None, flow.ports)))
        return next(filter(None, (*by_cgroup, *by_port)), None)

    def note_sender(self, flow: Flow) -> bool:
        """What comes back on a connection belongs to the service of the program that asked for it.
        Returns whether that is news."""
        if not (self.all and flow.connection and flow.cgroup):
            return False
        before = self._receivers.pop(answers := flow.connection.reverse, None)
        if self._of_cgroup(flow.cgroup):
            self._receivers[answers] = flow.cgroup
            if len(self._receivers) > tuning.MAX_PAIRS:
                del self._receivers[next(iter(self._receivers))]
        return self._receivers.get(answers) != before

    def apply(self, flow: Flow) -> None:
        """The flow must be out of the allocator."""
        service = flow.service = self.find(flow) if self.all else None
        flow.group, flow.weight = flow.own_group, flow.own_weight
        if service or flow.placement.cap is not None:
            flow.placement = self._places.capped(flow.placement, service)
        if service is None:
            return
        self.matched.add(service)
        if service.weight is not None:
            weight = service.weight * (flow.weight or 1)
            flow.weight = min(max(weight, wire.MIN_WEIGHT), wire.MAX_WEIGHT)
        if service.jobs and flow.group is None:
            flow.group = f"{service.name}@{self._client_of(flow, service)}"

    def begin(self, flow: Flow, now: float) -> None:
        """The flow is new, or begins afresh."""
        self._leave_job(flow, flow.sent, now)
        self.apply(flow)
        self._reserves.follow(flow)
        # The switch lets a requested flow go by its expected size, which must stay its own.
        if flow.service and flow.group and flow.group != flow.own_group and flow.sender:
            job = self._jobs.get(flow.group)
            if job is None or self._has_ended(job, now):
                self._close(flow.group)
                name = flow.service.name
                job = self._jobs[flow.group] = Job(name, self._history.left(name, 0))
            job.is_parallel |= bool(job.parts)
            job.parts[flow], job.done, self._job_of[flow] = 0, job.done - flow.sent, job
            if job.is_parallel:
                job.parts[flow] = job.spare and max(0, job.spare - flow.size)
                job.spare = job.spare and 0
                self.estimate(flow)

    def end(self, flow: Flow, now: float) -> None:
        self._leave_job(flow, flow.size, now)
        self._reserves.settle(flow)

    def note_use(self, port: PortRef, use: wire.Use, now: float) -> None:
        self.matched.update(self.by_name[name] for name in use.services if name in self.by_name)
        self._reserves.read(port, use, self.by_name, now)

    def note_short(self, flow: Flow) -> None:
        """The flow was over before it could begin here."""
        self.apply(flow)
        self._reserves.count(flow, flow.size)

    def estimate(self, flow: Flow) -> None:
        """Sets the flow's expected size if it is part of a service's job."""
        if (job := self._job_of.get(flow)) and job.is_parallel:
            part = job.parts[flow]
            flow.expected_size = None if part is None else flow.size + part

    def review(self, now: float) -> None:
        if self._reserves.review(self.all, now):
            self._allocator.follow_capacities()
        for name, job in list(self._jobs.items()):
            if self._has_ended(job, now):
                self._close(name)
            elif job.parts and job.is_parallel:
                self._share_out(job)

    def _share_out(self, job: Job) -> None:
        """Shares what the job is expected to have left among the flows that it has now."""
        left = self._history.left(job.service, int(job.done + sum(f.sent for f in job.parts)))
        shown = sum(flow.size - flow.sent for flow in job.parts)
        part = left and int(max(0, left - shown) / len(job.parts))
        job.spare = left and 0
        for flow, before in job.parts.items():
            job.parts[flow] = part
            self.estimate(flow)
            self._allocator.resize(flow, before, part)

    def _client_of(self, flow: Flow, service: Service) -> str:
        src_serves, dst_serves = (self.by_port.get(port) is service for port in flow.ports)
        from_server = src_serves if src_serves != dst_serves else flow.accepted
        return flow.dst_name if from_server else flow.src_name

    def _leave_job(self, flow: Flow, sent: float, now: float) -> None:
        if (job := self._job_of.pop(flow, None)) is not None:
            if (part := job.parts.pop(flow)) and job.spare is not None:
                job.spare += part
            job.done += sent
            job.idle_since, flow.expected_size = now, flow.size

    def _has_ended(self, job: Job, now: float) -> bool:
        return not job.parts and now - job.idle_since > tuning.JOB_GAP_S

    def _close(self, name: str) -> None:
        if (job := self._jobs.pop(name, None)) and job.is_parallel and job.done >= 1:
            self._history.record(job.service, int(job.done))
