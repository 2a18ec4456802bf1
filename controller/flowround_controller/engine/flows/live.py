"""The flows under way, from their beginning to their end, however they became known."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from flowround import wire
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import EndedFlow, Holder, Known, RefusedError
from flowround_controller.engine.flows.duplicates import Duplicates
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.flows.places import Places, canonical_ip
from flowround_controller.engine.flows.reserves import Reserves
from flowround_controller.engine.flows.services import Services
from flowround_controller.engine.pipeline.pipeline import Pipeline
from flowround_controller.engine.rounds.allocator import Allocator
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.classes import class_of
from flowround_controller.engine.rounds.rules import Rules
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.fabric.model import Fabric, Limits


def holder_of(flow: Flow, fabric: Fabric) -> Holder:
    """A flow that nobody holds gets no rate. It is only watched, and holds no other flow back."""
    if fabric.mode == "watch" or flow.known == "observed" or flow.is_protected or flow.is_watched:
        return "nobody"
    if flow.sender is None or flow.is_metered:
        return "switch"
    if hello := flow.sender.hello:
        return "agent" if hello.holds else "nobody"
    return "sender"


def require_room(limits: Limits, flows: int, client: str, flows_of_client: int) -> None:
    """Refuses one more flow if the controller, or this client, has its limit already."""
    if flows >= limits.flows:
        raise RefusedError(429, f"the controller has its limit of {limits.flows} flows")
    if flows_of_client >= limits.flows_per_client:
        raise RefusedError(429, f"{client} has its limit of {limits.flows_per_client} flows")


class LiveFlows:
    """Gives each flow to the allocator, and each of its rates to the flow's holder.

    `ended` and `notices`, which are by sender, collect until the engine hands them out.
    """

    def __init__(self, pipeline: Pipeline, capacities: Capacities, allocator: Allocator) -> None:
        self.keys: Iterator[int] = itertools.count(1)
        self.by_key: dict[int, Flow] = {}
        self.by_connection: dict[Connection, Flow] = {}
        self.duplicates = Duplicates()
        self.ended: list[EndedFlow] = []
        self.notices: defaultdict[int, list[wire.Notice]] = defaultdict(list)
        self.places, self.rules = Places(pipeline, capacities), Rules(pipeline)
        self.reserves = Reserves(capacities)
        self.services = Services(self.places, allocator, self.reserves)
        self.pipeline, self.allocator = pipeline, allocator
        # For each resource, the rank of the last bytes that ended a flow there, and until when.
        self._tails: dict[int, tuple[int, float]] = {}

    def make(self, asked: wire.Declaration, known: Known, began_at: float) -> Flow:
        """The flow that is declared, not yet begun. Raises if its hosts are not on the fabric."""
        src, dst = canonical_ip(asked.src) or asked.src, canonical_ip(asked.dst) or asked.dst
        return Flow(
            placement=self.places.locate(src, dst),
            key=next(self.keys),
            known=known,
            src_name=src,
            dst_name=dst,
            began_at=began_at,
            deadline_at=None if asked.deadline_s is None else began_at + asked.deadline_s,
            label=asked.label,
            group=asked.group,
            weight=asked.weight,
            ports=(asked.src_port, asked.dst_port),
            cgroup=asked.cgroup,
            protocol=asked.protocol,
            accepted=asked.accepted,
            size=asked.size,
        )

    def begin(self, flow: Flow, now: float) -> None:
        self.by_key[flow.key] = flow
        if flow.connection is not None:
            self.by_connection[flow.connection] = flow
        self._schedule(flow, now)

    def finish(self, flow: Flow, unsent: int, now: float) -> float:
        """The flow needs no more rates. Returns when its `unsent` bytes should have left."""
        if flow.holder == "nobody":
            # Its rule stays so long, and must go before its connection is taken to be idle.
            return now + min(unsent / flow.placement.full_rate, tuning.IDLE_S / 2)
        through_at = self.allocator.finish(flow, unsent, now)
        if flow.rank and flow.waiting_since is None:
            tail = flow.rank, through_at + tuning.LONGEST_DRAIN_S / 2
            self._tails |= dict.fromkeys(flow.placement.resources, tail)
        return through_at

    def end(self, flow: Flow, now: float, ended_at: float) -> None:
        self.allocator.remove(flow, now)
        self.services.end(flow, now)
        self.rules.remove(flow, ended_at)
        self.duplicates.end(flow, now)
        del self.by_key[flow.key]
        if flow.connection is not None:
            del self.by_connection[flow.connection]

    def record(self, ended: EndedFlow) -> None:
        if ended.size:
            self.ended.append(ended)

    @contextmanager
    def changing(self, flows: list[Flow], now: float) -> Iterator[None]:
        """Within it the flows' ports, terms or holders may change. They then begin afresh."""
        unfinished = [flow for flow in flows if flow.holder == "nobody" or flow in self.allocator]
        for flow in unfinished:
            self.allocator.remove(flow, now, ended=False)
        yield
        for flow in unfinished:
            self._schedule(flow, now)

    def follow_size(self, flow: Flow, now: float) -> None:
        """A flow that has grown may have sunk a class."""
        classes = self.pipeline.fabric.classes
        is_sending = flow.pace or flow.known == "observed"
        if classes and is_sending and class_of(flow, classes, 0) != flow.rank:
            self.enforce(flow, now)

    def enforce(self, flow: Flow, now: float) -> None:
        """Gives the flow its class, and tells its holder and the switch of that and its pace."""
        classes, is_starting = self.pipeline.fabric.classes, flow.waiting_since is not None
        if flow.pace or flow.holder == "nobody":
            flow.waiting_since = None
        elif flow.waiting_since is None:
            flow.waiting_since = now
        if classes:
            # From a higher class, a flow that fills the port would hold up the last one's tail.
            tails = map(self._tails.get, flow.placement.resources if is_starting else ())
            behind = max((tail[0] for tail in tails if tail and now < tail[1]), default=0)
            flow.rank = class_of(flow, classes, behind if flow.pace else 0)
        self.rules.follow(flow, now)
        if flow.sender is None:
            return
        if flow.holder == "nobody":
            rate = wire.Rate(flow.id, wire.UNLIMITED_RATE, free=True)
        else:
            dscp = classes.of_rank(flow.rank) if classes and classes.kind == "dscp" else None
            full_rate = int(flow.placement.full_rate) if flow.holder == "agent" else 0
            rate = wire.Rate(flow.id, int(flow.pace), dscp, round(flow.lead_s, 4), False, full_rate)
        self.notices[flow.sender.number].append(rate)

    def _schedule(self, flow: Flow, now: float) -> None:
        self.services.begin(flow, now)
        flow.holder, flow.waiting_since = holder_of(flow, self.pipeline.fabric), now
        if flow.holder == "nobody":
            flow.was_free = True
            self.enforce(flow, now)
        else:
            self.allocator.add(flow, now)
