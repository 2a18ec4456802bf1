"""Whose turn it is, and at what rate. Nothing else changes a turn.

Theory of operation
-------------------

One rule decides: **a flow is held back only while better ones are seen to fill a port that they
share.** It takes four steps.

1. *Each flow makes a claim.* A new flow claims its whole port. From then on its sender reports what
   really leaves, and a flow that is slow claims only that. The reason does not matter: the program,
   the receiver, a slow link or traffic that nobody declared. A sender that falls silent claims
   nothing. Where flow after flow turns out to be slow, the untried ones claim ever less, so that
   many are tried at once. A brief slowness is forgotten once another flow fills the port alone.
2. *The policy serves the claims* in its own order, until the ports are full. So the next flows
   start in whatever the better ones leave.
3. *A share becomes a rate.* A flow whose claim was met may send at its full rate, so that it can
   show that it has become faster. One that got less is paced at what it got. One that got only the
   rest of a port that counts as full is held.
4. *We must not mistake our own flows for the network.* Two flows that share a port both look slow,
   and would share it for ever. So while our own flows fill one of its ports (`loads.py`), a flow
   that the network holds back claims more with each report, and not less. The worse flow gives way
   step by step. If the better one does not take the room, the port stops being full, and its claim
   falls back to what it uses.

Beside undeclared traffic our flows never fill the port, so all of them start, and each gets the
share of a plain TCP flow. Alone on a port they go one after another.

A contest (`contests.py`) is decided again when a flow joins or leaves it, when a claim changes,
when a plan comes, and when the policy says that its last answer has run out. A sender is told only
when its own rate changes. A flow that is about to end keeps its share for its last bytes, and its
ports pass on early by the time that the next flow needs to hear of it and reach full speed.

A flow that is only *watched* is in no contest. It has no turn, and holds no other flow back.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from flowround import wire
from flowround.ethernet import SEGMENT_BYTES
from flowround_controller.engine.flows.model import (
    DeclaredFlow,
    Flow,
    Measurement,
    ObservedFlow,
    Placement,
    Sender,
    Turn,
)
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.engine.rounds.clock import RoundClock
from flowround_controller.engine.rounds.contests import Contest, Contests
from flowround_controller.engine.rounds.loads import Loads
from flowround_controller.engine.rounds.path_choice import PathChooser
from flowround_controller.engine.rounds.planning import Planning
from flowround_controller.engine.rounds.rule_timing import RuleTiming
from flowround_controller.engine.tuning import (
    EARLY_S,
    GROWTH,
    HICCUP_S,
    IDLE_S,
    LASTING_S,
    LONGEST_DRAIN_S,
    LONGEST_RAMP_S,
    RAMP_S_PER_RATE,
    REST_S_PER_FLOW,
    SAME_RATE_WITHIN,
    SHORTEST_RAMP_S,
)
from flowround_controller.fabric.model import Fabric
from flowround_scheduler.online.policy import FOREVER


class Turns:
    """Decides which flows may send, and at what rate.

    The owner tells it of each event, and calls `decide` afterwards and again at `decide_at`.

    Attributes:
        notices: The messages for each sender, until the engine hands them out.
        served: Each flow's bytes in this round.
        on_decided: Is given the flows of each contest that has just been decided.
    """

    def __init__(
        self, planning: Planning, capacities: Capacities, clock: RoundClock, rules: RuleTiming
    ) -> None:
        self.planning, self.loads = planning, Loads(capacities)
        self.notices: defaultdict[Sender, list[wire.Notice]] = defaultdict(list)
        self.served: defaultdict[Flow, float] = defaultdict(float)
        self.granted_bytes = self.planned_bytes = 0.0
        self.on_decided: Callable[[Collection[Flow], float], None] = lambda flows, now: None
        self._capacities, self._clock, self._rules = capacities, clock, rules
        self._contests = Contests(capacities, clock)
        self._undecided: dict[Contest, None] = {}
        self._watched: dict[Flow, None] = {}
        self._is_watching = self._steers_observed = False
        # The flows that keep their turn only for their last bytes, and until when.
        self._leaving: dict[Flow, float] = {}
        # The flows that were just held, and until when their last bytes show in others' reports.
        self._stopping: dict[Flow, float] = {}
        # For each resource, when the last flow to finish there will be through, and how far away
        # the sender of its newest flow is.
        self._through_at: dict[int, float] = {}
        self._one_way_s: dict[int, float] = {}

    @property
    def running(self) -> list[Flow]:
        return [flow for contest in self._contests.all for flow in contest.running]

    @property
    def decide_at(self) -> float:
        """When a turn must next change, if no event and no new round comes first."""
        rested = (contest.rested_at for contest in self._undecided)
        return min((*rested, *self._leaving.values()), default=math.inf)

    @property
    def is_busy(self) -> bool:
        """Whether rounds must go on."""
        decided = any(c.running or c.holds_until < FOREVER for c in self._contests.all)
        return bool(decided or self._undecided or self._leaving or self._stopping or self.served)

    def only_watches(self, flow: Flow) -> bool:
        return self._is_watching or (isinstance(flow, ObservedFlow) and not self._steers_observed)

    # Events

    def add(self, flow: Flow, now: float, *, begins_early: bool = False) -> None:
        """A new flow wants a turn. One that `begins_early` is sending its head start."""
        if self.only_watches(flow):
            self._set_free(flow, now)
            return
        contest = self._contests.join(flow)
        contest.unanswered[flow] = self._undecided[contest] = None
        if isinstance(flow, DeclaredFlow):
            self._one_way_s |= dict.fromkeys(flow.placement.resources, flow.sender.one_way_s)
        if begins_early and isinstance(flow, DeclaredFlow):
            flow.stops += 1
            self.correct(flow, min(flow.size, wire.UNSCHEDULED_BYTES), now, past=False)

    def remove(self, flow: Flow, now: float) -> None:
        """The flow needs no more turns, and gives up the one that it has."""
        self._watched.pop(flow, None)
        if (contest := self._contests.of(flow)) is not None:
            self.count(flow, now)
            self._leave(flow, contest)
            self._end_turn(flow, now)

    def finish(self, flow: DeclaredFlow, unsent: int, now: float) -> float:
        """The sender is writing the last bytes. Returns when they should have left it."""
        contest, turn, one_way_s = self._contests.of(flow), flow.turn, flow.sender.one_way_s
        if contest is None:
            self._watched.pop(flow, None)
            # Its rule stays so long, and must go before its connection is taken to be idle.
            return now + min(unsent / flow.placement.full_rate, IDLE_S / 2) * flow.was_free
        next_s = max(self._one_way_s.get(resource, 0.0) for resource in flow.placement.resources)
        rate = turn.rate if turn else flow.placement.full_rate
        left_s = min(unsent / rate - one_way_s, LONGEST_DRAIN_S + next_s)
        gone = flow.size - max(0.0, unsent - flow.expected * 2 * one_way_s)
        self.correct(flow, gone if turn else flow.size, now, past=turn is not None)
        self._account(flow, flow.size)
        if turn is None:
            self._leave(flow, contest)
        else:
            self._contests.leave(flow, contest)
            # Flows that are shorter than the lead would otherwise all pass on at once.
            busy_until = max(now, *(self._through_at.get(r, now) for r in turn.resources))
            busy_s = max(0.0, left_s) * turn.share / flow.placement.full_rate
            self._through_at |= dict.fromkeys(turn.resources, busy_until + busy_s)
            self._leaving[flow] = busy_until + left_s - next_s - _ramp_s(rate)
        return now + max(0.0, left_s)

    def move(self, flow: Flow, placement: Placement, now: float) -> None:
        """The flow has other ports, or its ports other capacities."""
        expected, seen = flow.expected, flow.seen
        self.count(flow, now)
        self.loads.set_rates(flow, 0.0, 0.0, now)
        if (contest := self._contests.of(flow)) is not None:
            unanswered = flow in contest.unanswered
            self._leave(flow, contest)
        flow.placement = placement
        self.loads.set_rates(flow, expected, seen, now)
        if contest is not None:
            contest = self._contests.join(flow)
            self._undecided[contest] = None
            contest.running |= {flow: None} if flow.turn else {}
            contest.unanswered |= {flow: None} if unanswered else {}

    def correct(self, flow: Flow, sent: float, now: float, *, past: bool = True) -> None:
        """Replaces the estimate of what the flow has sent."""
        self.count(flow, now)
        # In a turn, bytes leave in lumps. One that seems late is no shortfall, and none is early.
        if flow.turn and not flow.steered and 0 < flow.sent - sent <= wire.BURST_BYTES:
            return
        if not flow.steered and (flow.turn is None or sent < flow.sent):
            self.loads.add(flow.placement.resources, sent - flow.sent, now, past=past)
        flow.sent = sent
        self._account(flow, sent)
        if (contest := self._contests.of(flow)) is not None:
            self._contests.update(flow, contest)

    def measure(self, flow: Flow, seen: Measurement, now: float) -> None:
        """Sets a flow's claim by what it was seen to send: steps 1 and 4 above."""
        if (contest := self._contests.of(flow)) is None:
            return
        resources, full_rate = flow.placement.resources, flow.placement.full_rate
        flow.use, share = seen.rate, seen.rate / full_rate
        self._load(flow, now)
        is_fast = share >= wire.FULL_SHARE
        if is_fast or (seen.congested and self.loads.any_is_full(resources, now)):
            # A flow that got nothing through starts again from one segment for each report.
            least = SEGMENT_BYTES / wire.REPORT_INTERVAL_S / full_rate
            grown = GROWTH * max(flow.ceiling, share or least)
            self.claim(flow, 1.0 if is_fast else min(1.0, grown))
            flow.wasted_s = 0.0
            for resource in resources:
                contest.slow_in_a_row.pop(resource, None)
            if is_fast:
                self._forget_hiccups(contest, resources)
        elif seen.kept_up:
            self.claim(flow, min(1.0, max(flow.ceiling, GROWTH * share)))
        else:
            # Where another flow has just been slow, this is no hiccup. It may still be a late lump.
            hiccup_s = HICCUP_S * contest.slow_in_a_row.keys().isdisjoint(resources)
            patience_s = max(hiccup_s, 2 * wire.BURST_BYTES / full_rate) * (flow.ceiling == 1)
            is_news = flow.wasted_s <= patience_s and 2 * share < flow.ceiling and not flow.steered
            # Time that went to our own bursts is not wasted. TCP gives them as much as the flow.
            bursts_s = min(self.loads.bursts_s(resources, now - seen.span_s), share * seen.span_s)
            flow.wasted_s += max(0.0, (1 - share) * seen.span_s - bursts_s)
            if flow.wasted_s > patience_s:
                self.claim(flow, share)
                for resource in resources if is_news else ():
                    contest.slow_in_a_row[resource] = contest.slow_in_a_row.get(resource, 0) + 1

    def note_rate(self, flow: Flow, rate: float, now: float) -> None:
        """Counts a steered flow's rate in its ports' load, and leaves its claim as it is."""
        flow.use = rate
        self._load(flow, now)

    def claim(self, flow: Flow, ceiling: float) -> None:
        """Sets the share of its full rate that the flow looks able to use."""
        before, flow.ceiling, flow.tried = flow.ceiling, ceiling, True
        if abs(ceiling - before) >= SAME_RATE_WITHIN * max(before, 1 - wire.FULL_SHARE):
            self.reconsider(flow)

    def reconsider(self, flow: Flow) -> None:
        """Something has changed about the flow that may change the turns."""
        if (contest := self._contests.of(flow)) is not None:
            self._contests.update(flow, contest)
            self._undecided[contest] = None

    def adopt(self, plan: object, asked_at: float) -> None:
        if (contest := self.planning.adopt(plan, asked_at)) is not None:
            self._undecided[contest] = None

    def follow_fabric(self, planning: Planning) -> None:
        if planning is not self.planning:
            self._contests.forget_policies()
        self.planning = planning
        self._undecided |= self._contests.all

    def follow_mode(self, fabric: Fabric, now: float) -> None:
        """Flows under way go from being watched to taking turns, or the other way."""
        self._is_watching, self._steers_observed = fabric.mode == "watch", fabric.steers_observed
        for flow in [*self._watched, *(f for c in self._contests.all for f in c.slots)]:
            if self.only_watches(flow) != (flow in self._watched):
                self.remove(flow, now)
                self.add(flow, now)

    def tell(self, flow: DeclaredFlow) -> None:
        """Sends the flow's sender its rate and its mark."""
        rate = max(1, int(flow.turn.rate)) if flow.turn else 0
        lead_s = max(self._one_way_s.values(), default=0.0) if rate else 0.0
        dscp = self._rules.classes.dscp(flow.rank)
        self.notices[flow.sender].append(wire.Rate(flow.id, rate, dscp, lead_s=round(lead_s, 4)))

    # Time

    def count(self, flow: Flow, now: float) -> None:
        """Brings the estimate of a declared flow that has a turn up to `now`."""
        turn = flow.turn
        if turn and isinstance(flow, DeclaredFlow) and (span_s := now - turn.counted_at) > 0:
            turn.counted_at = now
            flow.granted += turn.rate * span_s
            flow.turn_s += span_s
            flow.sent += flow.expected * span_s
            self._account(flow, flow.sent)

    def close_round(self, now: float) -> dict[Flow, float]:
        """Returns each flow's bytes in the round, and cuts the rates that have left a queue."""
        for flow in self.running:
            self.count(flow, now)
            self._pace(flow, now)
        for flow in [flow for flow, until in self._stopping.items() if until <= now]:
            del self._stopping[flow]
            self._load(flow, now)
        served, self.served = self.served, defaultdict(float)
        return served

    def begin_round(self) -> None:
        for contest in self._contests.all:
            if contest not in self._undecided and self.planning.has_run_out(
                contest, self._clock.round, self._capacities.slices
            ):
                self._undecided[contest] = None

    def decide(self, now: float) -> None:
        """Gives out the turns anew, in each contest where something has changed."""
        for flow in [flow for flow, until in self._leaving.items() if until <= now + EARLY_S]:
            del self._leaving[flow]
            self._undecided |= self._contests.at(flow.placement.resources)
            # If the next flow is at full speed sooner than we allow for, these bytes make a queue.
            # The longer ramp of a fast port is really needed, and leaves none.
            if flow.size > (overlap := flow.expected * SHORTEST_RAMP_S):
                self.loads.add(flow.placement.resources, overlap, now, past=False)
            self._end_turn(flow, now)
        for contest in [c for c in self._undecided if c.rested_at <= now + EARLY_S]:
            del self._undecided[contest]
            if contest.slots:
                self._decide(contest, now)
                contest.rested_at = now + REST_S_PER_FLOW * len(contest.slots)

    # A decision

    def _decide(self, contest: Contest, now: float) -> None:
        for flow in contest.running:
            self.count(flow, now)
            self._contests.update(flow, contest)
        kept = [flow.turn for flow in self._leaving if flow.turn]
        turns = self._match(contest, _taken_by(kept), now)
        for flow in _without_room_to_speak_of(turns, kept, self._capacities.rates):
            del turns[flow]
        before, contest.running = contest.running, dict.fromkeys(turns)
        for flow, turn in turns.items():
            turn.rate = flow.turn.rate if flow.turn else 0.0
            self._rules.turn_given(flow, turn.share, now)
            flow.turn = turn
            self._pace(flow, now)
        for flow in before | contest.unanswered:
            if flow not in turns:
                self._hold(flow, now)
                if flow.ceiling < 1 and flow.wasted_s < LASTING_S and not flow.steered:
                    contest.briefly_slow[flow] = None
        contest.unanswered.clear()
        self.on_decided(contest.slots, now)

    def _match(
        self, contest: Contest, taken: defaultdict[int, float], now: float
    ) -> dict[Flow, Turn]:
        """The policy's amounts, as turns on paths that have the room."""
        capacities = self._capacities
        backlog = self._contests.backlog(contest, taken)
        amounts, planned = self.planning.allocate(contest, backlog)
        rows = amounts.nonzero()[0]
        flows = self._contests.flows(backlog.key[rows])
        shares = dict(zip(flows, (amounts[rows] / capacities.slice_s).tolist(), strict=True))
        if capacities.has_links:
            self._choose_paths(shares, taken)
        turns = {}
        claims = (backlog.limit[rows] / capacities.slice_s).tolist()
        for flow, claim, in_plan in zip(flows, claims, planned[rows].tolist(), strict=True):
            resources = (*flow.placement.resources, *flow.placement.links[flow.path])
            share = min(shares[flow], *(capacities.rates[r] - taken[r] for r in resources))
            if share >= 1:
                for resource in resources:
                    taken[resource] += share
                most = min(capacities.rates[resource] for resource in resources)
                is_met = share >= (1 - SAME_RATE_WITHIN) * claim
                if not flow.tried and 2 * claim <= (1 + SAME_RATE_WITHIN) * flow.claim:
                    flow.ceiling = claim / flow.placement.full_rate
                flow.tried, flow.planned = True, in_plan
                turns[flow] = Turn(resources, share, most if is_met else share, now)
        return turns

    def _choose_paths(self, shares: dict[Flow, float], taken: dict[int, float]) -> None:
        free = {flow: share for flow, share in shares.items() if flow.placement.paths[0]}
        for flow, path in PathChooser(self._capacities.rates, taken, free).choose().items():
            if path != flow.path:
                flow.preferred_path = flow.placement.paths[path]
                self._rules.rewrite(flow)

    def _pace(self, flow: Flow, now: float) -> None:
        """Sets a turn's rate, and tells the sender if that is news."""
        turn = flow.turn
        assert turn is not None
        if not isinstance(flow, DeclaredFlow):
            turn.rate = turn.share
            return
        # Where ports have classes, a flow's queue holds up no more urgent flow, and may stay.
        cut = 0.0 if self._rules.classes.exist else self.loads.cut(flow.placement.resources, now)
        rate = turn.allowed * (1 - cut)
        if abs(rate - turn.rate) > SAME_RATE_WITHIN * turn.rate:
            flow.stops += rate < turn.rate
            turn.rate = rate
            self.tell(flow)
        self._load(flow, now)

    def _hold(self, flow: Flow, now: float) -> None:
        if flow.turn and isinstance(flow, DeclaredFlow):
            flow.stops += 1
            self._stopping[flow] = now + 2 * (wire.REPORT_INTERVAL_S + flow.sender.one_way_s)
        self._end_turn(flow, now)
        if isinstance(flow, DeclaredFlow):
            self._rules.turn_ended(flow, now)
            self.tell(flow)

    def _set_free(self, flow: Flow, now: float) -> None:
        self._watched[flow], flow.was_free = None, True
        if isinstance(flow, DeclaredFlow):
            self._rules.set_free(flow, now)
            self.notices[flow.sender].append(wire.Rate(flow.id, wire.UNLIMITED_RATE, free=True))

    def _forget_hiccups(self, contest: Contest, resources: Iterable[int]) -> None:
        """A flow is fast here, so whatever briefly slowed the others has passed."""
        for flow in list(contest.briefly_slow):
            if flow.turn or not set(resources).isdisjoint(flow.placement.resources):
                del contest.briefly_slow[flow]
                self.claim(flow, flow.ceiling if flow.turn else 1.0)

    def _leave(self, flow: Flow, contest: Contest) -> None:
        self._contests.leave(flow, contest)
        self._undecided[contest] = None

    def _end_turn(self, flow: Flow, now: float) -> None:
        flow.turn = None
        self._load(flow, now)

    def _load(self, flow: Flow, now: float) -> None:
        """A steered flow goes on sending without a turn, for as long as it lives."""
        if flow.steered and self._contests.of(flow):
            self.loads.set_rates(flow, flow.use, flow.use, now)
        elif turn := flow.turn:
            self.loads.set_rates(flow, min(turn.share, turn.rate), min(flow.use, turn.rate), now)
        else:
            self.loads.set_rates(flow, 0.0, flow.seen * (flow in self._stopping), now)

    def _account(self, flow: Flow, sent: float) -> None:
        """Enters in the round's account the bytes that no earlier one had."""
        if (fresh := min(sent, flow.size) - flow.accounted) > 0:
            flow.accounted += fresh
            if self.only_watches(flow):
                return
            self.served[flow] += fresh
            self.granted_bytes += fresh
            self.planned_bytes += fresh * flow.planned


def _ramp_s(rate: float) -> float:
    return min(max(SHORTEST_RAMP_S, rate * RAMP_S_PER_RATE), LONGEST_RAMP_S)


def _taken_by(turns: Iterable[Turn]) -> defaultdict[int, float]:
    taken: defaultdict[int, float] = defaultdict(float)
    for turn in turns:
        for resource in turn.resources:
            taken[resource] += turn.share
    return taken


def _without_room_to_speak_of(
    turns: dict[Flow, Turn], kept: list[Turn], rates: list[float]
) -> list[Flow]:
    """The flows that got only the rest of a port which a much faster flow fills.

    At so low a rate, the kernel would wait long between packets, and be late for a real turn. Where
    a policy shares a port out evenly, no flow is much faster, and thin turns stand.
    """
    thin = [
        flow
        for flow, turn in turns.items()
        if turn.allowed < (1 - wire.FULL_SHARE) * flow.placement.full_rate
    ]
    if not thin:
        return []
    everyone = [*kept, *turns.values()]
    taken, largest = _taken_by(everyone), defaultdict[int, float](float)
    for turn in everyone:
        for resource in turn.resources:
            largest[resource] = max(largest[resource], turn.share)

    def is_outdone(turn: Turn) -> bool:
        full = (r for r in turn.resources if taken[r] >= (1 - SAME_RATE_WITHIN) * rates[r])
        return min((largest[resource] for resource in full), default=0.0) > 2 * turn.share

    return [flow for flow in thin if is_outdone(turns[flow])]
