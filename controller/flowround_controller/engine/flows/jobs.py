"""The jobs that agents say their hosts' connections belong to."""

from typing import NamedTuple

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.flows.live import LiveFlows
from flowround_controller.engine.flows.model import Flow, Sender
from flowround_controller.engine.flows.places import connection_of
from flowround_controller.engine.topology.packets import Connection


class Job(NamedTuple):
    """What one agent has asked for a connection's flows."""

    agent: Sender
    group: str | None
    deadline_at: float | None
    weight: float | None


class Jobs:
    """A job holds for a connection's flows both ways. The sender's own word counts first."""

    def __init__(self, flows: LiveFlows) -> None:
        self._flows = flows
        self._jobs: dict[Connection, Job] = {}
        self._told_by: dict[Sender, set[Connection]] = {}

    def apply(self, flow: Flow) -> None:
        if flow.connection and (job := self._jobs.get(flow.connection)):
            _, flow.own_group, flow.deadline_at, flow.own_weight = job

    def note(self, agent: Sender, member: wire.Member, now: float) -> None:
        """A receiver's word may come after the flow has begun, which then joins the plan anew."""
        if (own := connection_of(member)) is None:
            return
        told = self._told_by.setdefault(agent, set())
        deadline_at = None if member.deadline_s is None else now + member.deadline_s
        job = Job(agent, member.group, deadline_at, member.weight)
        for connection in (own, own.reverse):
            other = self._jobs.get(connection)
            if job[1:] == (None, None, None):
                self._forget(agent, connection)
            elif len(told) < 2 * tuning.MAX_PAIRS and (
                connection is own or not other or other.agent is agent
            ):
                told.add(connection)
                self._jobs[connection] = job
                if (flow := self._flows.by_connection.get(connection)) and flow.known == "agent":
                    with self._flows.changing([flow], now):
                        self.apply(flow)

    def forget_all_of(self, agent: Sender) -> None:
        for connection in list(self._told_by.get(agent, ())):
            self._forget(agent, connection)
        self._told_by.pop(agent, None)

    def _forget(self, agent: Sender, connection: Connection) -> None:
        self._told_by[agent].discard(connection)
        if (job := self._jobs.get(connection)) and job.agent is agent:
            del self._jobs[connection]
