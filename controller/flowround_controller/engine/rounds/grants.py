"""Whose turn it is. The policy's matching becomes grants, and each round's bytes are counted.

Turns are decided again whenever a flow arrives or ends, a plan comes in, or a round begins. A
sender is told only when its own grant changes.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice

from flowround import wire
from flowround.ethernet import SEGMENT_BYTES
from flowround_controller.engine.flows.live_backlog import LiveFlows
from flowround_controller.engine.flows.model import Change, DeclaredFlow, Flow, Sender, State
from flowround_controller.engine.flows.progress import ByteWindow, RateTracker
from flowround_controller.engine.rounds.capacity import Capacities, ack_share
from flowround_controller.engine.rounds.clock import EARLY_S, RoundClock
from flowround_controller.engine.rounds.path_choice import PathChooser
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.rounds.rule_timing import RuleTiming

# A new rate this near the old one is not worth a message.
SAME_RATE_WITHIN = 0.02
# A turn at less than this share of a flow's ports, in what others have left, is not worth one
# either, unless the policy shares the port out thinly.
SCRAP_SHARE = 0.01
MAX_LEFTOVER_FLOWS = 64
LASTING_QUEUE_S = 0.08
# The next sender is at full speed only once its grant has arrived and TCP has opened its window. So
# a port passes on a little before the last bytes should have left it. A faster port needs a wider
# window, and so longer: about a millisecond for each Gbit/s, within these limits.
SHORTEST_HANDOVER_S, LONGEST_HANDOVER_S = 0.002, 0.005
HANDOVER_S_PER_RATE = 0.001 / 115e6
# A sender that has finished keeps its ports for no longer than this, whatever it says is unsent.
LONGEST_DRAIN_S = 0.01
IPV6_SHARE = 20 / SEGMENT_BYTES


@dataclass(slots=True)
class Turn:
    """The flow holds `share` bytes a second of its resources, and may send at `rate`.

    A rate lasts until it is changed. A turn with an end cannot be taken back, since its bytes have
    been granted or written already.
    """

    resources: tuple[int, ...]
    share: float
    rate: float
    planned: bool
    counted_at: float
    ends_at: float = math.inf


class Grants:
    """`notices` collect until the engine hands them out. `served` has this round's bytes."""

    def __init__(
        self, flows: LiveFlows, capacities: Capacities, clock: RoundClock, rules: RuleTiming
    ) -> None:
        self.turns: dict[Flow, Turn] = {}
        self.served: defaultdict[Flow, float] = defaultdict(float)
        self.notices: defaultdict[Sender, list[wire.Notice]] = defaultdict(list)
        self.begun: list[DeclaredFlow] = []
        self.granted_bytes = self.planned_bytes = 0.0
        self._flows, self._capacities, self._clock, self._rules = flows, capacities, clock, rules
        self._unanswered: list[DeclaredFlow] = []
        self._unscheduled: defaultdict[int, float] = defaultdict(float)
        self._in_turns: defaultdict[Flow, float] = defaultdict(float)
        self._free_at: dict[int, float] = {}
        self._accounted_at = 0.0

    @property
    def next_end_at(self) -> float:
        return min((turn.ends_at for turn in self.turns.values()), default=math.inf)

    @property
    def meet_congestion(self) -> bool:
        """Grants fit the ports, so a lasting queue means that somebody sends without one."""
        return any(
            isinstance(flow, DeclaredFlow)
            and isinstance(flow.progress, RateTracker)
            and flow.progress.congested_s > LASTING_QUEUE_S
            for flow in self.turns
        )

    def admit(self, flow: DeclaredFlow, may_go_at_once: bool) -> None:
        """Every new flow is answered. A small one is granted whole if the queues can take it."""
        progress = flow.progress
        if may_go_at_once and isinstance(progress, ByteWindow) and self._queues_can_take(flow):
            progress.grant_whole()
            self.count_unscheduled(flow)
            self._flows.update(flow)
        self._unanswered.append(flow)

    def count_unscheduled(self, flow: Flow, age_s: float = 0.0) -> None:
        """Counts a small flow that went without a turn. Where a port has been idle since, the flow
        has left no queue."""
        self.served[flow] += flow.size
        self.granted_bytes += flow.size
        self._load(flow, flow.size, self._unscheduled, age_s)

    def finish(self, flow: DeclaredFlow, unsent: int, now: float) -> float:
        """The flow needs no more grants. Returns when its last byte should have left the sender."""
        self.count_turn(flow, now)
        turn = self.turns.get(flow)
        if isinstance(flow.progress, ByteWindow):
            return now if turn is None else max(now, turn.ends_at)
        self._count(flow, flow.progress.finish(), planned=turn is not None and turn.planned)
        if turn is None:
            return now
        draining_s = min(unsent / turn.rate, LONGEST_DRAIN_S)
        handover_s = max(SHORTEST_HANDOVER_S, turn.rate * HANDOVER_S_PER_RATE)
        turn.ends_at = now + draining_s - min(handover_s, LONGEST_HANDOVER_S)
        return now + draining_s

    def count_until(self, now: float) -> None:
        """Brings the estimates of the flows that have a rate up to `now`."""
        for flow in self.turns:
            self.count_turn(flow, now)

    def count_turn(self, flow: Flow, now: float) -> None:
        turn = self.turns.get(flow)
        if turn is None or turn.ends_at < math.inf or flow.state is State.ENDED:
            return
        if (span_s := now - turn.counted_at) <= 0:
            return
        turn.counted_at = now
        if not isinstance(flow, DeclaredFlow):
            self._count(flow, turn.rate * span_s, turn.planned)
        elif isinstance(flow.progress, RateTracker):
            self._count(flow, flow.progress.advance(turn.rate, span_s), turn.planned)
            if flow.progress.stalled:
                self._flows.change(flow, Change.STALLS)
            self._flows.update(flow)

    def close_round(self, now: float) -> dict[Flow, float]:
        """Charges the round's bytes to the queues, and returns them."""
        self.count_until(now)
        served, self.served = self.served, defaultdict(float)
        carried, self._unscheduled = self._unscheduled, defaultdict(float)
        for flow, amount in self._in_turns.items():
            self._load(flow, amount, carried)
        self._in_turns.clear()
        span_s = now - self._accounted_at
        self._flows.changed |= self._capacities.account(carried, span_s)
        self._accounted_at = now
        return served

    def decide(self, planning: Planning, since: float, now: float) -> bool:
        """Gives out the turns anew. `since` is when they were due, which a timer may have missed.

        Returns whether any flow wants a turn.
        """
        self.count_until(now)
        taken: defaultdict[int, float] = defaultdict(float)
        kept = self._turns_that_go_on(now)
        for turn in kept.values():
            for resource in turn.resources:
                taken[resource] += turn.share
        backlog = self._flows.backlog(taken)
        amounts, planned = planning.allocate(backlog)
        rows, by_key = amounts.nonzero()[0], self._flows.by_key
        flows = [by_key[key] for key in backlog.key[rows].tolist()]
        rates = [amount / self._capacities.slice_s for amount in amounts[rows].tolist()]
        wanted = dict(zip(flows, rates, strict=True))
        if backlog.links.shape[1]:
            self._choose_paths(wanted, taken)
        before, self.turns = self.turns, kept
        for flow, in_plan in zip(flows, planned[rows].tolist(), strict=True):
            self._serve(flow, wanted[flow], in_plan, before.get(flow), taken, since, now)
        for flow in list(islice(self._flows.leftovers_only.values(), MAX_LEFTOVER_FLOWS)):
            if flow.remaining:
                self._serve(flow, flow.usable_rate, False, before.get(flow), taken, since, now)
        for flow, turn in before.items():
            if flow not in self.turns:
                self._hold(flow, turn, now)
        self._answer_the_rest()
        self._flows.changed = False
        return len(backlog) > 0

    def rotate_leftovers(self) -> None:
        """Flows that cannot be trusted with a turn take turns at what nobody else wants."""
        waiting = self._flows.leftovers_only
        served = [key for key, flow in waiting.items() if flow in self.turns]
        for key in served or list(islice(waiting, 1)):
            waiting[key] = waiting.pop(key)

    def _turns_that_go_on(self, now: float) -> dict[Flow, Turn]:
        """One that ends sooner than a timer could tell counts as over. The next byte grant on its
        ports still starts at its end, or a burst of tiny flows would all be granted at once."""
        kept, self._free_at = {}, {}
        for flow, turn in self.turns.items():
            if now < turn.ends_at <= now + EARLY_S:
                self._free_at |= dict.fromkeys(turn.resources, turn.ends_at)
            elif now < turn.ends_at < math.inf:
                kept[flow] = turn
        return kept

    def _queues_can_take(self, flow: Flow) -> bool:
        capacities = self._capacities
        return all(
            capacities.queued_s(resource)
            + (self._unscheduled.get(resource, 0.0) + flow.size) / capacities.rates[resource]
            <= self._clock.round_s
            for resource in flow.placement.resources
        )

    def _choose_paths(self, wanted: dict[Flow, float], taken: dict[int, float]) -> None:
        free = {flow: rate for flow, rate in wanted.items() if flow.placement.paths[0]}
        for flow, path in PathChooser(self._capacities.rates, taken, free).choose().items():
            if path != flow.path:
                flow.preferred_path = flow.placement.paths[path]
                self._rules.rewrite(flow)

    def _serve(
        self,
        flow: Flow,
        share: float,
        planned: bool,
        before: Turn | None,
        taken: defaultdict[int, float],
        since: float,
        now: float,
    ) -> None:
        placement, rates = flow.placement, self._capacities.rates
        resources = (*placement.resources, *placement.links[flow.path])
        room = min(rates[resource] - taken[resource] for resource in resources)
        is_scrap = room < SCRAP_SHARE * placement.full_rate and room <= share * 1.5 and not before
        if flow in self.turns or min(share, room) < 1 or is_scrap:
            return
        share = min(share, room)
        for resource in resources:
            taken[resource] += share
        # Where ports have classes, a flow's queue holds up no more urgent flow, and may stay.
        cut = 0.0 if self._rules.classes.exist else self._capacities.cut(placement.resources)
        rate = share * (1 - cut)
        turn = self.turns[flow] = Turn(resources, share, rate, planned, counted_at=now)
        self._rules.turn_given(flow, share, since)
        if isinstance(flow, DeclaredFlow):
            if isinstance(flow.progress, ByteWindow):
                self._grant_bytes(flow, flow.progress, turn, since)
            else:
                self._grant_rate(flow, flow.progress, turn, before)
            if flow.state is State.WAITING:
                self.begun.append(flow)
        flow.change(Change.TURN_BEGINS)

    def _grant_bytes(
        self, flow: DeclaredFlow, window: ByteWindow, turn: Turn, since: float
    ) -> None:
        """A byte grant covers the rest of the round, or of the flow."""
        at = max(since, *(self._free_at.get(resource, since) for resource in turn.resources))
        span_s = self._clock.ends_at - at
        amount = window.grant(turn.rate, span_s, flow.placement.full_rate)
        turn.ends_at = self._clock.ends_at if window.remaining else at + amount / turn.rate
        self._flows.update(flow)
        if amount:
            self._count(flow, amount, turn.planned)
            self.notices[flow.sender].append(wire.Grant(flow.id, window.granted))

    def _grant_rate(
        self, flow: DeclaredFlow, tracker: RateTracker, turn: Turn, before: Turn | None
    ) -> None:
        if before is not None and abs(turn.rate - before.rate) <= SAME_RATE_WITHIN * before.rate:
            turn.rate = before.rate
            return
        if before is not None and turn.rate < before.rate:
            tracker.slow_down(before.rate - turn.rate)
        dscp = self._rules.classes.dscp(flow.rank)
        self.notices[flow.sender].append(wire.Rate(flow.id, max(1, int(turn.rate)), dscp))

    def _hold(self, flow: Flow, turn: Turn, now: float) -> None:
        if flow.state is State.ENDED:
            return
        flow.change(Change.TURN_ENDS)
        self._rules.turn_ended(flow, now)
        if isinstance(flow, DeclaredFlow) and isinstance(flow.progress, RateTracker):
            flow.progress.slow_down(turn.rate)
            stalled = flow.state is State.STALLED
            self.notices[flow.sender].append(wire.Rate(flow.id, 0, stalled=stalled))

    def _answer_the_rest(self) -> None:
        """A flow's first grant, even of nothing, tells its sender that it is accepted."""
        for flow in self._unanswered:
            if flow.state is State.ENDED:
                continue
            if isinstance(flow.progress, ByteWindow):
                if flow not in self.turns or not flow.progress.granted:
                    self.notices[flow.sender].append(wire.Grant(flow.id, flow.progress.granted))
            elif flow not in self.turns:
                self.notices[flow.sender].append(wire.Rate(flow.id, 0))
        self._unanswered.clear()

    def _load(
        self, flow: Flow, amount: float, loads: defaultdict[int, float], age_s: float = 0.0
    ) -> None:
        placement, connection = flow.placement, flow.connection
        over_ipv6 = connection is not None and ":" in connection.src_ip
        for resource in placement.resources:
            if self._capacities.busy_s(resource) >= age_s:
                loads[resource] += amount * (1 + IPV6_SHARE * over_ipv6)
        if not age_s and (connection is None or connection.protocol == "tcp"):
            for resource in placement.ack_resources:
                loads[resource] += amount * ack_share(placement.full_rate)

    def _count(self, flow: Flow, amount: float, planned: bool) -> None:
        if amount:
            self.served[flow] += amount
            if isinstance(flow, DeclaredFlow):
                self._in_turns[flow] += amount
            self.granted_bytes += amount
            self.planned_bytes += amount * planned
