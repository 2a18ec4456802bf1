"""Flows that a sender tells of: a program with the client, or the agent on its host."""

import logging
from collections import Counter, deque
from collections.abc import Hashable
from contextlib import suppress

from msgspec.structs import replace

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import EndedFlow, Outcome, OverloadedError, RefusedError
from flowround_controller.engine.flows.jobs import Jobs
from flowround_controller.engine.flows.live import LiveFlows, holder_of, require_room
from flowround_controller.engine.flows.metered import MeteredFlows
from flowround_controller.engine.flows.model import Flow, Report, Sender
from flowround_controller.engine.flows.observed import ObservedFlows
from flowround_controller.engine.flows.places import connection_of
from flowround_controller.engine.flows.policing import judge
from flowround_controller.engine.flows.requested import RequestedFlows
from flowround_controller.engine.flows.sums import Sums
from flowround_controller.engine.flows.terms import Briefing
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.rounds.demand import Reading
from flowround_controller.engine.topology.packets import Connection
from flowround_scheduler.online.estimates import SizeHistory

log = logging.getLogger(__name__)

# A client gathers its small flows for a while before it tells of them.
CLIENTS_LAG_S = 0.3


class ReportedFlows:
    """Carries out what senders say. Until `watch_closely_until`, one of them may be overrunning."""

    def __init__(
        self,
        flows: LiveFlows,
        briefing: Briefing,
        observed: ObservedFlows,
        metered: MeteredFlows,
        requested: RequestedFlows,
    ) -> None:
        self.senders: dict[int, Sender] = {}
        self._sums, self.watch_closely_until = Sums(), 0.0
        self._flows, self._allocator, self._services = flows, flows.allocator, flows.services
        self._briefing, self._pipeline = briefing, flows.pipeline
        self._observed, self._metered, self._requested = observed, metered, requested
        self._jobs, self._history = Jobs(flows), SizeHistory()
        self._per_client: Counter[str] = Counter()
        # Small flows that an agent has seen, until their programs could have told of them too.
        self._unconfirmed: deque[tuple[float, Flow, EndedFlow]] = deque()
        self._starved_until: dict[tuple[str, str], float] = {}

    def open(self, sender: Sender) -> None:
        self.senders[sender.number] = sender
        self.brief(sender)

    def close(self, sender: Sender, now: float) -> None:
        self.drop_flows(sender, now)
        self._jobs.forget_all_of(sender)
        del self.senders[sender.number]

    def drop_flows(self, sender: Sender, now: float) -> None:
        """Cancels the sender's flows, and lets the estimates stand for those that have finished."""
        for flow in list(sender.flows.values()):
            self._flows.record(flow.record("cancelled", now))
            self._end(flow, now, now)
        while sender.untimed:
            self._flows.record(sender.untimed.popitem()[1][1])

    def brief(self, sender: Sender) -> None:
        """Replaces all of a sender's terms by those that hold for any pair of hosts."""
        sender.pairs_told.clear()
        self._flows.notices[sender.number].append(self._briefing.terms())
        if sender.hello:
            self._greet(sender, sender.hello)

    def hear(self, sender: Sender, message: wire.SenderMessage, now: float) -> None:
        match message:
            case wire.Progress():
                self._report(self._flow_of(sender, message.id), message, now)
            case wire.Declare():
                self._declare(sender, message, now)
            case wire.Finish():
                self._finish(sender, self._flow_of(sender, message.id), message, now)
            case wire.Sent() if not self._sums.takes(sender, message, self._services.by_port, now):
                self._record_small(sender, message, now)
            case wire.Grow():
                self._grow(self._flow_of(sender, message.id), message, now)
            case wire.Timed():
                self._take_time(sender, message, now)
            case wire.Hello():
                self._greet(sender, message)
            case wire.Member():
                self._jobs.note(sender, message, now)

    def stop_granting(self, sender: Sender, flow_id: int, unsent: int, now: float) -> None:
        if not (flow := self._flow_of(sender, flow_id)).is_metered:
            self._flows.finish(flow, unsent, now)

    def _flow_of(self, sender: Sender, flow_id: int) -> Flow:
        if (flow := sender.flows.get(flow_id)) is None:
            raise RefusedError(404, "this connection has no such flow")
        return flow

    @property
    def has_work(self) -> bool:
        return bool(self._sums or self._unconfirmed)

    def record_small_flows(self, now: float, *, everything: bool = False) -> None:
        for sender, total in self._sums.due(now, everything=everything):
            self._record_small(sender, total, now)
        while self._unconfirmed and (everything or self._unconfirmed[0][0] <= now):
            _, flow, record = self._unconfirmed.popleft()
            if not self._flows.duplicates.take(flow, record.ended_at):
                self._flows.record(record)

    def evict(self, flow: Flow, refusal: RefusedError, now: float) -> None:
        assert flow.sender is not None
        self._end(flow, now, now)
        self._flows.notices[flow.sender.number].append(refusal.as_notice(flow.id))

    def police(self, flow: Flow, count: RuleCount, now: float) -> None:
        """A flow whose sender ignores its rates becomes one that the switch holds."""
        if flow.is_metered:
            self._metered.count(flow, count, now)
        elif flow.holder == "sender" and flow in self._allocator:
            self._allocator.count(flow, now)
            if (verdict := judge(flow, count, now)) != "obeys":
                self._allocator.usage.note_full(flow, now + tuning.RECOVERY_S)
                self.watch_closely_until = now + tuning.RECOVERY_S
            if verdict == "untrustworthy":
                ends = flow.src_name, flow.dst_name
                log.warning("The flow from %s to %s ignores its rate: the switch holds it.", *ends)
                self._metered.take_over(flow, count, now)

    def _greet(self, sender: Sender, hello: wire.Hello) -> None:
        host, sender.hello = self._briefing.host(hello), hello
        if host != sender.host:
            sender.host = host
            self._flows.notices[sender.number].append(host)

    def _declare(self, sender: Sender, asked: wire.Declare, now: float) -> None:
        if asked.id in sender.flows:
            raise RefusedError(409, f"id {asked.id} is in use: give each flow its own")
        if sender.hello:
            # Its program wrote on after the flow had seemed to finish, so it is still one flow.
            sender.untimed.pop(asked.id, None)
        limits, client = self._pipeline.fabric.limits, sender.client
        require_room(limits, len(self._flows.by_key), client, self._per_client[client])
        flow = self._flow(sender, asked, now)
        if not (asked.open_ended or self._allocator.has_time_for(flow)):
            raise OverloadedError
        if flow.connection:
            self._make_way(flow, flow.connection, now)
        if flow.known == "declared":
            self._flows.duplicates.begin(flow, asked)
        flow.id, flow.distance_s = asked.id, (asked.round_trip_s or 0.0) / 2
        flow.sent, flow.report = asked.delivered, Report(asked.delivered)
        self._services.apply(flow)
        flow.starved = now < self._starved_until.get((flow.src_name, flow.dst_name), 0.0)
        self._set_size(flow, asked)
        sender.flows[asked.id] = flow
        self._per_client[sender.client] += 1
        self._flows.begin(flow, now)
        self._note_sender(flow, now)

    def _note_sender(self, flow: Flow, now: float) -> None:
        if flow.connection and self._services.note_sender(flow):
            answer = self._flows.by_connection.get(flow.connection.reverse)
            with self._flows.changing([answer] if answer else [], now):
                pass

    def _make_way(self, flow: Flow, connection: Connection, now: float) -> None:
        """A connection has one flow. Its program's word counts before its agent's, and either
        before a request."""
        if flow.known == "agent" and self._flows.duplicates.may_be_declared(flow):
            raise RefusedError(409, "this connection's program has declared its flow")
        self._requested.drop(connection, now)
        if (other := self._flows.by_connection.get(connection)) and other.known != "observed":
            taken = RefusedError(409, "a flow with these addresses and ports is declared already")
            if (other.known, flow.known) != ("agent", "declared"):
                raise taken
            self.evict(other, taken, now)
        self._observed.give_way(connection, flow.placement, now)

    def _grow(self, flow: Flow, growth: wire.Grow, now: float) -> None:
        """A size is never made smaller, which would move the flow ahead."""
        if flow in self._allocator:
            self._allocator.count(flow, now)
        before = flow.expected_size and flow.remaining(now)
        self._set_size(flow, growth)
        self._services.estimate(flow)
        self._allocator.resize(flow, before, flow.expected_size and flow.remaining(now))
        self._flows.follow_size(flow, now)

    def _set_size(self, flow: Flow, told: wire.Declare | wire.Grow) -> None:
        flow.size = flow.expected_size = max(flow.size, told.size)
        if told.open_ended:
            # It may have written its last byte, and be just as large as the earlier flows.
            left = self._history.left(_kind_of(flow), flow.size - 1)
            flow.expected_size = None if left is None else flow.size - 1 + left
        if flow.known == "agent":
            in_socket = flow.size - int(max(flow.sent, flow.report.delivered))
            flow.buffered = max(flow.buffered, in_socket)

    def _report(self, flow: Flow, progress: wire.Progress, now: float) -> None:
        if flow.is_metered:
            return
        last, allocator = flow.report, self._allocator
        delivered = max(last.delivered, min(progress.delivered, flow.size))
        if flow not in allocator:
            flow.sent, flow.used, flow.report = delivered, progress.rate or 0, Report(delivered)
            return
        allocator.count(flow, now)
        span_s, granted = flow.running_s - last.running_s, flow.granted - last.granted
        # The flow has gone on while its rate and this report were on their way.
        flow.sent = delivered + flow.rate * min(2 * flow.distance_s, span_s)
        reading = None
        if progress.rate is not None and span_s > 0:
            kept_up, congested = progress.kept_up, progress.congested
            reading = Reading(progress.rate, span_s, granted / span_s, kept_up, congested)
        elif flow.pace and span_s >= wire.SHORTEST_READING_S:
            moved = delivered - last.delivered
            kept_up = moved >= wire.FULL_SHARE * granted
            congested = progress.congested and not kept_up
            reading = Reading(moved / span_s, span_s, granted / span_s, kept_up, congested)
        if reading or not flow.pace:
            flow.report = Report(delivered, flow.granted, flow.running_s)
        if reading is None:
            allocator.update(flow, matters=False)
            return
        allocator.measure(flow, reading, now)
        if reading.congested and not reading.rate and flow.demand.share < 1:
            self.watch_closely_until = now + tuning.RECOVERY_S
        if reading.congested and flow.demand.wasted_s > tuning.STARVED_S:
            self._rescue(flow, now)

    def _rescue(self, flow: Flow, now: float) -> None:
        """Strict queues starve a lower class beside unmarked traffic, so the flow joins that. It
        has lost its window by then, which the sender's next flows to that host are spared."""
        sender, ends = flow.sender, (flow.src_name, flow.dst_name)
        if flow.demand.share < tuning.SAME_RATE_WITHIN and sender and flow.rank:
            flow.starved = True
            self._flows.follow_size(flow, now)
            terms = self._briefing.terms(flow.placement.full_rate, *ends)
            self._flows.notices[sender.number].append(replace(terms, marks=()))
        if flow.starved:
            if len(self._starved_until) >= tuning.MAX_PAIRS:
                self._starved_until.clear()
            self._starved_until[ends] = now + tuning.IDLE_S

    def _finish(self, sender: Sender, flow: Flow, end: wire.Finish, now: float) -> None:
        """The record of a flow that is timed waits for its time."""
        outcome: Outcome = "cancelled" if isinstance(end, wire.Cancel) else "finished"
        ended_at = self._flows.finish(flow, end.unsent, now) if outcome == "finished" else now
        record = flow.record(outcome, ended_at, estimated=outcome == "finished")
        # A flow that is to be timed may yet go on, so its size is not final.
        if record.estimated and flow.known == "agent" and not end.timed:
            self._history.record(_kind_of(flow), flow.size)
        has_room = len(sender.untimed) < self._pipeline.fabric.limits.flows_per_client
        if not self._flows.duplicates.take(flow, ended_at):
            if end.timed and record.estimated and has_room and flow.id not in sender.untimed:
                sender.untimed[flow.id] = flow, record
            else:
                self._flows.record(record)
        self._end(flow, now, ended_at)

    def _end(self, flow: Flow, now: float, ended_at: float) -> None:
        sender = flow.sender
        assert sender is not None
        self._flows.end(flow, now, ended_at)
        self._metered.progress.pop(flow, None)
        # Its last bytes may outlast its rule.
        self._observed.give_way(flow.connection, flow.placement, now)
        del sender.flows[flow.id]
        self._per_client[sender.client] -= 1
        if not self._per_client[sender.client]:
            del self._per_client[sender.client]

    def _take_time(self, sender: Sender, timed: wire.Timed, now: float) -> None:
        """Puts the sender's measurement in the place of our estimate."""
        if timed.id not in sender.untimed:
            return
        flow, record = sender.untimed.pop(timed.id)
        if flow.known == "agent":
            self._history.record(_kind_of(flow), timed.size)
        if timed.took_s is not None:
            began_at = min(record.began_at, now - timed.age_s)
            ended_at = began_at + min(timed.took_s, timed.age_s)
            record = record._replace(
                size=timed.size, began_at=began_at, ended_at=ended_at, estimated=False
            )
        self._flows.record(record)

    def _record_small(self, sender: Sender, sent: wire.Sent, now: float) -> None:
        # Its bytes have gone, so a refusal could change nothing.
        with suppress(RefusedError):
            flow = self._flow(sender, sent, now)
            flow.holder = holder_of(flow, self._pipeline.fabric)
            least_s = 0.0 if sent.timed else flow.size / flow.placement.full_rate
            self._services.note_short(flow)
            self._note_sender(flow, now)
            ended_at = flow.began_at + max(min(sent.took_s, sent.age_s), least_s)
            outcome: Outcome = "cancelled" if sent.cancelled else "finished"
            record = flow.record(outcome, ended_at, estimated=not (sent.timed or sent.cancelled))
            record = record._replace(flows=sent.flows) if sent.flows > 1 else record
            if sender.hello:
                self._unconfirmed.append((now + CLIENTS_LAG_S, flow, record))
            else:
                self._flows.record(record)
            self._observed.give_way(flow.connection, flow.placement, now)
            if not flow.connection and flow.known == "declared":
                self._flows.duplicates.begin(flow, sent)
                self._flows.duplicates.end(flow, ended_at)

    def _flow(self, sender: Sender, asked: wire.Declare | wire.Sent, now: float) -> Flow:
        """A client gets the terms for a pair of hosts with its first flow between them."""
        connection = connection_of(asked)
        flow = self._flows.make(asked, "agent" if sender.hello else "declared", now - asked.age_s)
        flow.sender, flow.connection = sender, connection
        if sender.hello:
            self._jobs.apply(flow)
        elif (asked.src, asked.dst) not in sender.pairs_told:
            if len(sender.pairs_told) >= tuning.MAX_PAIRS:
                self.brief(sender)
            sender.pairs_told.add((asked.src, asked.dst))
            terms = self._briefing.terms(flow.placement.full_rate, asked.src, asked.dst)
            self._flows.notices[sender.number].append(terms)
        return flow


def _kind_of(flow: Flow) -> Hashable:
    """Flows of one kind have like sizes: those that one service sends, or those that it is sent."""
    return flow.accepted, flow.service_name or flow.ports[not flow.accepted]
