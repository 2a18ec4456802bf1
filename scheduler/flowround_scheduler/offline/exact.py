"""The optimum, by CP-SAT, started from the best schedule so far.

Promise: a proven optimum or a proof that there is no schedule, if the time allows.

Cost: one or two variables for each flow and round that it might use, and exponential time.
"""

import math
from collections import defaultdict

import numpy as np
from ortools.sat.python import cp_model

from flowround_scheduler.errors import InfeasibleError
from flowround_scheduler.model import IntArray, Schedule, ranges
from flowround_scheduler.offline.problem import split_by
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Timeline
from flowround_scheduler.simplex import interruptibly

MAX_CELLS = 150_000
# CP-SAT runs a different strategy in each worker, and needs several whatever the number of cores.
WORKERS = 8


def longest_useful(search: Search) -> IntArray:
    """For each flow, a response that some optimal schedule does not exceed."""
    problem = search.problem
    longest: IntArray = np.minimum(problem.longest_response, problem.due + 1 - problem.release)
    if search.late:
        return longest
    if search.objective == "max":
        longest = np.minimum(longest, search.worst)
    else:
        waited = problem.release - problem.job_release[problem.job]
        own = (search.total * problem.weight_step - search.others) / problem.job_weight
        spare = np.minimum(own[problem.job] - waited + 0.01, longest)
        longest = spare.astype(np.int64)
    # The best schedule so far stays in the model, so that the search can start from it.
    with_best: IntArray = np.maximum(longest, search.last + 1 - problem.release)
    return with_best


class Model(cp_model.CpSolverSolutionCallback):  # type: ignore[misc]
    """What each flow sends in each round. The solver's schedules are offered to the search."""

    def __init__(self, search: Search) -> None:
        super().__init__()
        self.search, self.problem = search, search.problem
        self.cp = cp_model.CpModel()
        self.loads: defaultdict[tuple[int, int], list[cp_model.LinearExpr]] = defaultdict(list)
        # The variable, the flow, the round, and the amount that 1 of the variable stands for.
        self.cells: list[tuple[int, int, int, int]] = []

    def add_flow(self, flow: int, width: int, hint: dict[int, int]) -> cp_model.LinearExpr:
        """Adds a flow that may use `width` rounds, and returns its response.

        `hint` is what the best schedule sends after each number of rounds of waiting.
        """
        problem, cp = self.problem, self.cp
        release, demand = int(problem.release[flow]), int(problem.demand[flow])
        unit, most = (demand, 1) if problem.whole[flow] else (1, int(problem.rate[flow]))
        sent = [cp.new_int_var(0, most, "") for _ in range(width)]
        cp.add(cp_model.LinearExpr.sum(sent) == demand // unit)
        for wait, variable in enumerate(sent):
            cp.add_hint(variable, hint.get(wait, 0) // unit)
            self.cells.append((variable.index, flow, release + wait, unit))
            for port in (problem.src[flow], problem.dst[flow]):
                self.loads[int(port), release + wait].append(unit * variable)
        if problem.whole[flow]:
            return cp_model.LinearExpr.weighted_sum(sent, range(1, width + 1))

        unfinished = [cp.new_bool_var("") for _ in range(width)]
        response = max(hint) + 1
        for wait, variable in enumerate(unfinished):
            cp.add_hint(variable, wait < response)
            cp.add(sent[wait] <= most * variable)
            if wait < problem.least_response[flow]:
                cp.add(variable == 1)
            else:
                cp.add_implication(variable, unfinished[wait - 1])
        return cp_model.LinearExpr.sum(unfinished)

    def add_capacities(self) -> None:
        for (port, _), loads in self.loads.items():
            if len(loads) > 1:
                self.cp.add(cp_model.LinearExpr.sum(loads) <= int(self.problem.capacity[port]))

    def minimise(self, responses: list[cp_model.LinearExpr]) -> None:
        search, problem, cp = self.search, self.problem, self.cp
        if search.objective == "max":
            goal = self.largest(responses, search.bound, search.worst, search.worst)
        else:
            if problem.group is not None:
                responses = self.group_responses(responses)
            goal = cp_model.LinearExpr.weighted_sum(responses, problem.job_steps.tolist())
            cp.add(goal >= search.bound)
        cp.minimize(goal)

    def group_responses(self, responses: list[cp_model.LinearExpr]) -> list[cp_model.LinearExpr]:
        search, problem, groups = self.search, self.problem, []
        start, end = problem.job_release, problem.job_max(search.last) + 1
        for job, flows in split_by(problem.job, problem.release):
            own = [responses[flow] + int(problem.release[flow] - start[job]) for flow in flows]
            least, best = int(problem.job_soonest[job] - start[job]), int(end[job] - start[job])
            most = search.total // int(problem.job_steps[job])
            groups.append(self.largest(own, least, most, best))
        return groups

    def largest(
        self, values: list[cp_model.LinearExpr], least: int, most: int, hint: int
    ) -> cp_model.LinearExpr:
        """A variable that is at least each of the values."""
        variable = self.cp.new_int_var(least, most, "")
        self.cp.add_hint(variable, hint)
        for value in values:
            self.cp.add(value <= variable)
        return variable

    def on_solution_callback(self) -> None:
        variable, flow, when, unit = np.array(self.cells, np.int64).T
        amount = np.array(list(self.response_proto.solution), np.int64)[variable] * unit
        used = amount > 0
        found = Schedule(flow[used], when[used], np.ones_like(flow[used]), amount[used])
        self.search.offer(Timeline(self.problem).load(found).pull_forward().schedule())


def is_too_large(search: Search) -> bool:
    return bool(longest_useful(search).sum(dtype=np.float64) > MAX_CELLS)


def search_exactly(search: Search) -> None:
    if search.finished or is_too_large(search):
        return
    search.announce("Exact search")
    model, responses = Model(search), []
    best, hints = search.schedule, defaultdict[int, dict[int, int]](dict)
    wait = best.first - search.problem.release[best.flow]
    for run, waited in np.stack(ranges(wait, wait + best.rounds), axis=1).tolist():
        hints[int(best.flow[run])][waited] = int(best.amount[run])
    for flow, width in enumerate(longest_useful(search).tolist()):
        if search.seconds_left <= 0:
            return
        responses.append(model.add_flow(flow, width, hints[flow]))
    model.add_capacities()
    model.minimise(responses)

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = max(search.seconds_left, 0.0)
    solver.parameters.num_workers = WORKERS
    solver.parameters.catch_sigint_signal = False
    status = interruptibly(lambda: solver.solve(model.cp, model), solver.stop_search)
    if status == cp_model.INFEASIBLE and search.late:
        raise InfeasibleError(
            "No schedule meets the deadlines. No single port is overloaded, but an exhaustive "
            "search shows that the flows cannot be packed into rounds. Move some deadlines later, "
            "or allow extra capacity with --algorithm guaranteed."
        )
    if status in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        search.raise_bound(math.ceil(solver.best_objective_bound - 1e-6))
