"""Improves any schedule by taking out a few jobs that compete and putting them back reordered.

This is simulated annealing: a move that loses a little is kept at times, less often as the
temperature falls. A job that is already under way is taken out only from some round on, so it can
come to have one priority as it starts and another as it nears its end.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowround_scheduler.model import BoolArray, IntArray, Schedule
from flowround_scheduler.offline.compiling import compiled
from flowround_scheduler.offline.problem import Problem
from flowround_scheduler.offline.search import Search
from flowround_scheduler.offline.timeline import Table, Timeline, charge, discard, earliest_runs

MOST_RIVALS = 8
MOST_FLOWS = 1_500
RIVALS_SCANNED = 60
FLOWS_A_STEP = 250
LATE_COST = 1e6
# The loss that a move is typically allowed at the start, in rounds, for a job of the mean length.
# A run with under HOT_MOVES_A_JOB starts cooler, as it could not win back what a hot start loses.
START_TEMPERATURE = 0.3
HOT_MOVES_A_JOB = 100
MOVES_A_SECOND = 20_000

# A job's flows are those of `members[first:stop]`, and `end` is the round after its last one.
JOB = np.dtype(
    [(name, "i8") for name in ("first", "stop", "end", "soonest", "due")]
    + [(name, "f8") for name in ("length", "tolerance", "weight")]
)
# Each flow has an entry in the queue of each of its ports, which are in order of release. `other`
# is its entry at the other port, and this port's entries are those from `first` to `stop`.
ENTRY = np.dtype([(name, "i8") for name in ("flow", "job", "release", "other", "first", "stop")])
# A job in a move: the entry by which it was found, its place in the new order, and its new end.
PICK = np.dtype([("job", "i8"), ("entry", "i8"), ("rank", "f8"), ("end", "i8")])
# A flow in a move: the last run that it keeps, its old runs after that, and what those sent.
TAKEN = np.dtype([(name, "i8") for name in ("flow", "kept", "first", "last", "volume")])


class Reorder:
    """Lowers lateness first, and the weighted total response second."""

    def __init__(
        self, problem: Problem, timeline: Timeline, counted: BoolArray, horizon: int, seed: int
    ) -> None:
        """Only the `counted` flows have a response, and none is sent from round `horizon` on."""
        self.timeline = timeline
        self.horizon, self.random = horizon, np.random.default_rng(seed)
        self.jobs = jobs = np.zeros(len(problem.job_release), JOB)
        jobs["stop"] = np.cumsum(np.bincount(problem.job))
        jobs["first"] = np.append(0, jobs["stop"][:-1])
        jobs["end"], jobs["soonest"] = problem.job_max(timeline.stops), problem.job_soonest
        jobs["due"], jobs["length"] = problem.job_max(problem.due), problem.job_length
        # By Smith's rule, a heavier job is ordered as if it were shorter.
        jobs["length"] /= problem.job_weight
        length = np.maximum(problem.job_length, 1)
        jobs["tolerance"] = length**0.7 * length.mean() ** 0.3 * problem.job_weight
        jobs["weight"][problem.job] = counted
        jobs["weight"] *= problem.job_weight

        lines = [queue for _, queue in problem.queues()]
        flow, sizes = np.concatenate(lines), [len(queue) for queue in lines]
        self.entries = entries = np.zeros(len(flow), ENTRY)
        entries["flow"], entries["job"] = flow, problem.job[flow]
        entries["release"] = problem.release[flow]
        entries["stop"] = np.repeat(np.cumsum(sizes), sizes)
        entries["first"] = entries["stop"] - np.repeat(sizes, sizes)
        ingress, egress = np.argsort(flow, kind="stable").reshape(-1, 2).T
        entries["other"][ingress], entries["other"][egress] = egress, ingress
        self.members = ingress[problem.flows_by(np.arange(len(jobs)))]

    def cost(self) -> tuple[float, float]:
        jobs = self.jobs
        late = np.maximum(jobs["end"] - 1 - jobs["due"], 0).astype(np.float64)
        return late @ late, jobs["weight"] @ (jobs["end"] - jobs["soonest"])

    def delayed_jobs(self, count: int) -> Iterator[IntArray]:
        """Batches of jobs that wait, drawn at random. If some are late, they get half the draws."""
        jobs = self.jobs
        while (odds := (jobs["end"] > jobs["soonest"]) * jobs["weight"]).any():
            if (late := jobs["end"] - 1 > jobs["due"]).any():
                odds += late * odds.sum() / late.sum()
            batches = 1 + len(jobs) // count
            drawn = self.random.choice(len(jobs), batches * count, p=odds / odds.sum())
            # In order of time, a move finds much of what it needs in the processor's cache.
            if batches > 2:
                drawn = drawn[np.argsort(jobs["soonest"][drawn])]
            yield from drawn.reshape(batches, count)

    def anneal(self, search: Search, moves_a_job: int, seconds: float) -> Schedule | None:
        """The schedule that it ends with, if that is better than the one that it was given."""
        timeline, jobs, before = self.timeline, len(self.jobs), self.cost()
        flows = len(timeline.flows)
        count = max(min(FLOWS_A_STEP, flows) * jobs // flows, 1)
        affordable = min(moves_a_job, seconds * MOVES_A_SECOND / flows)
        start = START_TEMPERATURE * min(math.sqrt(affordable / HOT_MOVES_A_JOB), 1)
        if jobs < flows:
            # Groups differ so much in size that a loss allowed to one outweighs all other gains.
            start = 0.0
        steps = search.pace(-(-moves_a_job * jobs // count), seconds)
        for progress, drawn in zip(steps, self.delayed_jobs(count), strict=False):
            self.try_moves(drawn, start * max(1 - 1.15 * progress, 0.0))
        return timeline.schedule() if self.cost() <= before else None

    def try_moves(self, drawn: IntArray, temperature: float) -> None:
        timeline, seed = self.timeline, self.random.integers(1, 2**31 - 1, 1)
        compiled(_try_moves, timeline.fast)(
            (timeline.flows, timeline.runs, timeline.room),
            (self.jobs, self.entries, self.members),
            (np.zeros(MOST_RIVALS + 1, PICK), np.zeros(MOST_FLOWS, TAKEN), seed),
            drawn,
            temperature,
            self.horizon,
        )


def _try_moves(
    timeline: Any, index: Any, scratch: Any, drawn: IntArray, temperature: float, horizon: int
) -> None:
    (flows, runs, room), (jobs, entries, members), (picks, taken, seed) = timeline, index, scratch
    for number in drawn:
        lead = jobs[number]
        if lead["stop"] - lead["first"] > MOST_FLOWS:
            continue
        entry = members[lead["first"] + int(uniform(seed) * (lead["stop"] - lead["first"]))]
        picks[0]["job"], picks[0]["entry"] = number, entry
        since = entries[entry]["release"]
        if uniform(seed) < 0.2:
            since += int(uniform(seed) * (lead["end"] - since))
        picked = picks[: pick_rivals(jobs, entries, picks, since, seed)]
        shuffle(jobs, picked, since, seed)

        moved, allowance = 0, -temperature * lead["tolerance"] * math.log(uniform(seed))
        for pick in picked:
            job = jobs[pick["job"]]
            allowance += cost(job, job["end"])
            for member in members[job["first"] : job["stop"]]:
                take(flows, runs, room, entries[member]["flow"], since, taken[moved])
                moved += 1
        if put_back(timeline, jobs, picked, taken, allowance, horizon):
            for pick in picked:
                jobs[pick["job"]]["end"] = pick["end"]
            for old in taken[:moved]:
                discard(runs, old["first"])
        else:
            for old in taken[:moved]:
                restore(flows[old["flow"]], runs, room, old)


def pick_rivals(jobs: Table, entries: Table, picks: Table, since: int, seed: IntArray) -> int:
    """Adds jobs that wait at a port while a picked one does, and returns the number of picks."""
    count, lead = 1, jobs[picks[0]["job"]]
    flows = lead["stop"] - lead["first"]
    for _ in range(1 + int(uniform(seed) * MOST_RIVALS)):
        pick = picks[int(uniform(seed) * count)]
        place = pick["entry"] if uniform(seed) < 0.5 else entries[pick["entry"]]["other"]
        entry = entries[place]
        start, end = max(since, entry["release"]), min(jobs[pick["job"]]["end"], lead["end"])
        found, total = -1, 0.0
        first = max(place - RIVALS_SCANNED, entry["first"])
        for other in range(first, min(place + RIVALS_SCANNED, entry["stop"])):
            if entries[other]["release"] >= end:
                break
            rival = jobs[entries[other]["job"]]
            if rival["end"] <= start or flows + rival["stop"] - rival["first"] > MOST_FLOWS:
                continue
            # A much smaller job is rightly served first, so there is little to gain from it.
            odds = min(rival["length"], lead["length"])
            for earlier in range(count):
                odds *= picks[earlier]["job"] != entries[other]["job"]
            total += odds
            if uniform(seed) * total < odds:
                found = other
        if found >= 0:
            picks[count]["job"], picks[count]["entry"] = entries[found]["job"], found
            flows += jobs[entries[found]["job"]]["stop"] - jobs[entries[found]["job"]]["first"]
            count += 1
    return count


def shuffle(jobs: Table, picked: Table, since: int, seed: IntArray) -> None:
    """Puts the first job anywhere among the rest as they end now, or sorts all by a noisy rule."""
    rule = uniform(seed)
    for pick in picked:
        job, noise = jobs[pick["job"]], uniform(seed)
        if rule < 0.55:
            pick["rank"] = (job["end"] - since) * (1.0 if rule < 0.4 else 1 + 3 * noise)
        elif rule < 0.8:
            pick["rank"] = job["length"] * math.exp(2 * noise)
        elif rule < 0.9:
            pick["rank"] = min(job["due"] - since, 1e9) + noise
        else:
            pick["rank"] = noise
    if rule < 0.4:
        picked[0]["rank"] = picked[int(uniform(seed) * len(picked))]["rank"] + uniform(seed) - 0.7
    for stop in range(len(picked) - 1, 0, -1):
        for place in range(stop):
            a, b = picked[place], picked[place + 1]
            if a["rank"] > b["rank"]:
                a["job"], a["rank"], b["job"], b["rank"] = b["job"], b["rank"], a["job"], a["rank"]


def take(flows: Table, runs: Table, room: Table, number: int, since: int, taken: Any) -> None:
    """Takes out the flow's runs that go on past round `since`, and notes them in `taken`."""
    flow = flows[number]
    kept, volume, row = flow["head"], flow["demand"], runs[flow["head"]]["next"]
    while row and runs[row]["stop"] <= since:
        volume -= runs[row]["amount"] * (runs[row]["stop"] - runs[row]["start"])
        kept, row = row, runs[row]["next"]
    charge(flow, runs, room, row, 1)
    taken["flow"], taken["kept"], taken["volume"] = number, kept, volume
    taken["first"], taken["last"] = row, flow["tail"]
    runs[kept]["next"], flow["tail"] = 0, kept


def put_back(
    timeline: Any, jobs: Table, picked: Table, taken: Table, allowance: float, horizon: int
) -> bool:
    """Sends what was taken, in turn. Gives up as soon as that costs more than the allowance."""
    (flows, runs, room), done = timeline, 0
    for pick in picked:
        job, end = jobs[pick["job"]], 0
        for old in taken[done : done + job["stop"] - job["first"]]:
            flow, kept = flows[old["flow"]], runs[old["kept"]]
            first, last = earliest_runs(flows, runs, room, old["flow"], kept["stop"], old["volume"])
            if old["volume"] and not first:
                return False
            end = max(end, runs[last]["stop"] if first else kept["stop"])
            if end > horizon or cost(job, end) > allowance:
                discard(runs, first)
                return False
            charge(flow, runs, room, first, -1)
            kept["next"], flow["tail"] = first, last if first else old["kept"]
        done += job["stop"] - job["first"]
        pick["end"] = end
        allowance -= cost(job, end)
    return True


def restore(flow: Any, runs: Table, room: Table, old: Any) -> None:
    kept = runs[old["kept"]]
    charge(flow, runs, room, kept["next"], 1)
    discard(runs, kept["next"])
    kept["next"], flow["tail"] = old["first"], old["last"]
    charge(flow, runs, room, old["first"], -1)


def cost(job: Any, end: int) -> float:
    """Lateness counts squared, so that the latest flow is helped first."""
    late = float(max(end - 1 - job["due"], 0))
    return float(job["weight"] * max(end - job["soonest"], 0) + LATE_COST * late * late)


def uniform(seed: IntArray) -> float:
    """Park and Miller's generator, which gives the same numbers whether compiled or not."""
    seed[0] = seed[0] * 48271 % 2147483647
    return float(seed[0] / 2147483647)
