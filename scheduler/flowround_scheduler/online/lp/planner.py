"""Plans the rivals of `lp`: builds a linear program, solves it, and rounds its answer.

1. *Build.* The future is cut into intervals that grow geometrically. The LP chooses the share of
   each flow to send in each interval, within every capacity, at the least total cost. The cost is
   the time of sending times the flow's weight, plus a steep penalty near a time limit.
2. *Solve.* In a crowd, the flows at the back of their queues are first merged into one at each
   resource. That keeps the LP small, and they would not be served soon anyway.
3. *Round.* The LP's prices say what a round of service now is worth to each flow. The matching of
   the greatest worth is served first, and the other flows follow in the order of their ends.

This is the time-indexed LP of Jahanjou, Rajaraman and Stalfa (2020), on coarser time and over the
waiting flows only. No ratio to the optimum is promised. The constants were chosen on Poisson
arrivals of web-search and unit flows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from flowround_scheduler.model import BoolArray, FloatArray, IntArray, largest_by
from flowround_scheduler.online.backlog import (
    Backlog,
    carried_over,
    crossings,
    full_rate,
    queue_lengths,
    rounds_alone,
    whole_size,
)
from flowround_scheduler.online.heuristics import match
from flowround_scheduler.online.lp.deadlines import keepable_deadlines, rounds_left
from flowround_scheduler.online.lp.ranking import RUNNING_BONUS, PlanRequest, Ranking, order_scale
from flowround_scheduler.online.policy import FOREVER
from flowround_scheduler.simplex import minimise

# Each interval ends this many times later than the one before. A few long intervals are enough to
# order the flows, but a time limit needs an edge close to it.
COARSE_GROWTH = 2.5
FINE_GROWTH = 1.6
MAX_INTERVALS = 16

# Work that is left for later will be in the way of flows that have not come yet. So a large flow,
# and one in a long queue, counts for more than its own response.
SIZE_WEIGHT = 4.0
QUEUE_WEIGHT = 0.6
# A delay slows a flow of small whole size most. Without this, the least mean response is bought
# with a mean slowdown that is worse than under shortest first.
SLOWDOWN_WEIGHT = 0.25
# The weight of a concern that may only settle ties.
TIE_BREAK = 1e-4

# The penalty for nearing a time limit is next to nothing while there is slack, and then outweighs
# every other cost.
PENALTY_WEIGHT = 1000.0
PENALTY_POWER = 6
# When deadlines are the aim it rises sooner, which saves slack for the flows that are yet to come.
EAGER_POWER = 3
# Costs stop rising at this multiple of a limit, or their range would defeat the solver.
PENALTY_REACH = 3.0

# Past both of these, the flows at the back of their queues are merged.
NEAR_FLOWS = 64
NEAR_FLOWS_PER_RESOURCE = 2
# The simplex method takes minutes on thousands of flows, by when the plan would be of no use.
MAX_NEAR_FLOWS = 600
# In units of the first interval. Less work than this would be lost in the solver's tolerance.
LEAST_WORK = 1e-3
# The rows are already scaled, and presolve finds nothing to remove. Sending nothing is
# feasible, so the primal simplex method starts there.
SOLVER_SETTINGS = "use_preprocessing: false use_scaling: false initial_basis: NONE"
# Beside a flow of unknown size, a deadline's penalty reaches 10^15. GLOP finds the optimum, but
# would then reject it by a tolerance that is meant for costs near 1.
SOLVER_SETTINGS += " change_status_to_imprecise: false"

# The prices often make several matchings worth the same. This picks the LP's own.
TIE_WEIGHT = 0.01
# A matching is kept for at least this share of its shortest flow, which bounds the solves.
LEAST_LIFE = 0.25


def rank_flows(request: PlanRequest, objective: str) -> Ranking:
    """Makes one plan: builds the LP over the rivals, solves it, and rounds it to a ranking."""
    problem, key = Problem(request.rivals, objective), request.rivals.key
    program = problem.program(request.running)
    wait, life = problem.round(*program.solve(program.nearest_flows()))
    everyone = carried_over(key, wait, request.seen)
    return Ranking(request.seen, everyone, key[wait == 0], key, request.rivals.round + life)


class Problem:
    """The flows to plan. It turns them into an LP, and the LP's solution into their waits."""

    def __init__(self, backlog: Backlog, objective: str) -> None:
        self._backlog = backlog = replace(backlog, weight=None) if objective == "max" else backlog
        self._objective, self._alone = objective, rounds_alone(backlog)
        self._kept, self._spare = keepable_deadlines(backlog), rounds_left(backlog) - self._alone
        self._flow, self._resource = flow, resource = crossings(backlog)
        self._work = backlog.remaining[flow] / np.maximum(backlog.capacity[resource], 1)
        self._edges = edges = self._cut_intervals()
        self._middles = (edges[:-1] + edges[1:]) / 2

    def program(self, running: BoolArray) -> "IntervalProgram":
        """The LP, with the objective's costs. `running` marks the flows that are being served."""
        cost = np.outer(self._weights(running), self._middles / self._edges[1])
        if self._objective == "max":
            cost += self._max_response_cost()
        if self._objective == "deadline":
            cost[self._kept] *= TIE_BREAK
        if self._kept.any():
            cost += self._deadline_cost()
        return IntervalProgram(self._edges, cost, self._flow, self._resource, self._work)

    def round(self, shares: FloatArray, worth: FloatArray) -> tuple[FloatArray, int]:
        """Gives each flow's wait, and the rounds for which the matching holds.

        The matching of the greatest worth waits for nothing. It holds until the LP would pause one
        of its flows, or until a waiting flow with a kept deadline has used half of its spare time.
        """
        backlog, alone, edges = self._backlog, self._alone, self._edges
        busy = shares * alone[:, None] / np.minimum(alone[:, None], np.diff(edges))
        amounts = match(backlog, worth * np.minimum(alone, 1) * (1 + TIE_WEIGHT * busy[:, 0]))
        matched = 2 * amounts > np.minimum(backlog.remaining, full_rate(backlog))
        # The policy sorts by scaled rounds, so a flow must follow its matched neighbours in those.
        scale = order_scale(backlog, self._objective)
        own = alone * scale
        longest_there = largest_by(self._resource, (own * matched)[self._flow])
        behind = np.maximum(largest_by(self._flow, longest_there[self._resource]), own)
        ends = np.maximum((shares @ self._middles + alone / 2) * scale, behind + scale)

        life = float(FOREVER // 2)
        paused = ((busy < 0.5) & (shares.cumsum(axis=1) < 0.999))[matched].any(axis=0)
        if paused.any():
            shortest = alone[matched & (alone >= 1)].min(initial=edges[-1])
            life = max(edges[paused.argmax()], LEAST_LIFE * shortest)
        life = min(life, self._spare[self._kept & ~matched].min(initial=np.inf) / 2)
        return np.where(matched, 0.0, ends - own), max(1, int(life))

    def _cut_intervals(self) -> FloatArray:
        """The edges of intervals that grow, with a last one past the end of all the work.

        The first is a round long, or more if nothing happens that soon.
        """
        shortest, spare = self._alone.min(), self._spare[self._kept]
        if self._objective != "max" and not len(spare):
            soonest, growth = shortest // 1, COARSE_GROWTH
        else:
            soonest, growth = spare.min(initial=shortest) // 4, FINE_GROWTH
        first, horizon = max(1.0, float(soonest)), np.bincount(self._resource, self._work).max()
        growth = max(growth, (horizon / first) ** (1 / (MAX_INTERVALS - 2)))
        edges = [0.0, first]
        while edges[-2] < horizon:
            edges.append(max(edges[-1] + first, float(math.floor(edges[-1] * growth))))
        return np.array(edges)

    def _weights(self, running: BoolArray) -> FloatArray:
        """What it costs to delay each flow by the length of the first interval."""
        backlog, alone = self._backlog, self._alone
        queue = queue_lengths(backlog)
        whole = np.ceil(whole_size(backlog) / full_rate(backlog))
        weight: FloatArray = (
            (1 + SIZE_WEIGHT * alone / (alone + 2 * alone.mean()))
            * (1 + SLOWDOWN_WEIGHT * whole.mean() / whole)
            / (1 + SLOWDOWN_WEIGHT)
            * (1 + QUEUE_WEIGHT * queue / queue.mean())
            * (1 + RUNNING_BONUS * running)
            * (1 + TIE_BREAK * np.arange(len(alone), 0, -1) / len(alone))
        )
        if backlog.weight is not None:
            weight *= backlog.weight / backlog.weight.max()
        return weight

    def _max_response_cost(self) -> FloatArray:
        """A penalty for nearing the lowest maximum response that is still within reach.

        That is the largest response if each resource could serve its own flows oldest first.
        """
        order = self._resource.argsort(kind="stable")
        flow, resource, work = self._flow[order], self._resource[order], self._work[order]
        age, total = self._backlog.round - self._backlog.release, work.cumsum()
        at_other_resources = (total - work)[resource.searchsorted(resource)]
        least = max((age[flow] + total - at_other_resources).max(), 1.0)
        return self._scaled(_penalty((age[:, None] + self._middles) / least, PENALTY_POWER), least)

    def _deadline_cost(self) -> FloatArray:
        """A penalty for nearing each kept deadline. If deadlines are the aim, any delay is dear."""
        used = self._middles / np.where(self._kept, rounds_left(self._backlog), np.inf)[:, None]
        if self._objective == "deadline":
            cost = _penalty(used, EAGER_POWER) + PENALTY_WEIGHT * np.minimum(used, PENALTY_REACH)
        else:
            cost = _penalty(used, PENALTY_POWER)
        return self._scaled(cost, self._edges[-2])

    def _scaled(self, penalty: FloatArray, horizon: float) -> FloatArray:
        """Scales a penalty to the response costs, so a late byte costs the same in any flow."""
        scale: FloatArray = self._alone[:, None] * (horizon / self._edges[1] / self._alone.mean())
        return penalty * scale


def _penalty(used: FloatArray, power: int) -> FloatArray:
    """The penalty for having `used` a share of the time. Convex, so the tighter flow wins."""
    used = np.minimum(used, PENALTY_REACH)
    beyond = power * np.maximum(used - 1, 0) * used
    cost: FloatArray = PENALTY_WEIGHT * (np.minimum(used, 1) ** power + beyond)
    return cost


@dataclass(frozen=True, eq=False)
class IntervalProgram:
    """Minimise the cost of the shares, with no resource busy for longer than an interval.

    Attributes:
        edges: Where the intervals start and end, in rounds from now.
        cost: The cost of sending all of a flow in an interval, one row a flow.
        flow: With `resource` and `work`, one entry for each resource that a flow crosses.
        work: The rounds for which the whole flow would keep that resource busy.
    """

    edges: FloatArray
    cost: FloatArray
    flow: IntArray
    resource: IntArray
    work: FloatArray

    @cached_property
    def sizes(self) -> FloatArray:
        """The rounds that each flow needs at its slowest resource."""
        return largest_by(self.flow, self.work)

    def nearest_flows(self) -> IntArray:
        """The flows that keep columns of their own: those nearest the front of a queue."""
        count = len(self.cost)
        most = max(NEAR_FLOWS, NEAR_FLOWS_PER_RESOURCE * len(set(self.resource.tolist())))
        most = min(most, MAX_NEAR_FLOWS)
        if count <= most:
            return np.arange(count)
        urgency = (self.cost[:, 1] - self.cost[:, 0]) / self.sizes
        order = np.lexsort((-urgency[self.flow], self.resource))
        flow, resource = self.flow[order], self.resource[order]
        place = np.full(count, count)
        np.minimum.at(place, flow, np.arange(len(resource)) - resource.searchsorted(resource))
        return np.sort(np.lexsort((-urgency, place))[:most])

    def solve(self, near: IntArray) -> tuple[FloatArray, FloatArray]:
        """The share of each flow to send in each interval, and the worth of serving it now.

        The worth is the cost saved by a round of service now and not later, at the LP's prices.

        The flows that are not `near` are merged into one flow at each resource. It has their work
        there and their part of the cost, so the LP still knows what it pays to keep busy. A merged
        flow then goes where it is cheapest at the LP's prices.
        """
        program = self if len(near) == len(self.cost) else self._merged(near)
        near_shares, prices = program._vertex()
        priced = self.cost.copy()
        np.add.at(priced, self.flow, self.work[:, None] * prices[self.resource])
        shares = np.eye(self.cost.shape[1])[priced.argmin(axis=1)]
        shares[near] = near_shares[: len(near)]
        return shares, (priced[:, 1:].min(axis=1) - self.cost[:, 0]) / self.sizes

    def _merged(self, near: IntArray) -> "IntervalProgram":
        """A smaller LP: the `near` flows, and one flow at each resource for all the others."""
        row = np.full(len(self.cost), -1)
        row[near] = np.arange(len(near))
        row, far = row[self.flow], row[self.flow] < 0
        row[far] = len(near) + np.unique(self.resource[far], return_inverse=True)[1]
        part = sparse.csr_matrix((1 / np.bincount(self.flow)[self.flow], (row, self.flow)))
        work = sparse.coo_matrix((self.work, (row, self.resource)))
        work.sum_duplicates()
        return IntervalProgram(self.edges, part @ self.cost, work.row, work.col, work.data)

    def _vertex(self) -> tuple[FloatArray, FloatArray]:
        """The shares, and the price of a round of each resource in each interval.

        The last interval takes whatever is left, so it needs no columns and there is always a
        solution. A column is the time spent sending, not the share, which keeps the matrix near 1.
        """
        flows, steps = len(self.cost), len(self.edges) - 2
        unit = self.edges[1]
        size = np.maximum(self.sizes / unit, LEAST_WORK)
        crowd = np.bincount(self.resource)
        used = crowd.nonzero()[0]
        lengths = (self.edges[1:-1] - self.edges[:-2]) / unit
        upper = np.concatenate([size, lengths.repeat(len(used))])
        saving = (self.cost[:, :-1] - self.cost[:, -1:]) / size[:, None]
        vertex = minimise(
            saving.ravel(),
            self._matrix(crowd[used], steps),
            np.full(len(upper), -np.inf),
            upper,
            settings=SOLVER_SETTINGS,
        )
        shares, prices = np.empty(self.cost.shape), np.zeros((len(crowd), steps + 1))
        shares[:, :-1] = vertex.values.reshape(flows, steps) / size[:, None]
        shares[:, -1] = 1 - shares[:, :-1].sum(axis=1)
        prices[used, :-1] = vertex.duals[flows:].reshape(steps, -1).T / -unit
        return shares, prices

    def _matrix(self, crowd: IntArray, steps: int) -> sparse.csr_matrix:
        """A row for each flow, then for each interval a row for each resource in use."""
        flows = len(self.cost)
        by_resource = self.resource.argsort(kind="stable")
        flow = self.flow[by_resource]
        columns = flow * steps + np.arange(steps)[:, None]
        load = self.work[by_resource] / self.sizes[flow]
        row_lengths = np.concatenate([[0], np.full(flows, steps), *[crowd] * steps])
        entries = (
            np.concatenate([np.ones(flows * steps), *[load] * steps]),
            np.concatenate([np.arange(flows * steps), columns.ravel()], dtype=np.int32),
            row_lengths.cumsum(dtype=np.int32),
        )
        return sparse.csr_matrix(entries, shape=(len(row_lengths) - 1, flows * steps))
