"""Improves any schedule by taking out a few flows that compete and putting them back reordered."""

import random
from bisect import bisect_right
from collections.abc import Iterator

from flowround_scheduler.model import Schedule
from flowround_scheduler.offline.practical.swaps import temperatures
from flowround_scheduler.offline.problem import Problem, queues
from flowround_scheduler.offline.timeline import Timeline

LARGEST_GROUP = 12
START_TEMPERATURE = 0.12
RIVALS_SCANNED = 120


class Reorder:
    """Lowers lateness first and total response second."""

    def __init__(self, problem: Problem, schedule: Schedule, seed: int) -> None:
        self.timeline = Timeline(problem).load(schedule)
        self.ends = list(zip(problem.src.tolist(), problem.dst.tolist(), strict=True))
        self.release = self.timeline.release
        self.due: list[int] = problem.due.tolist()
        self.length: list[float] = (problem.demand / problem.rate).tolist()
        self.soonest: list[int] = (problem.release + problem.least_response).tolist()
        self.random = random.Random(seed)
        self.queues = {
            port: (flows.tolist(), problem.release[flows].tolist())
            for port_of in (problem.src, problem.dst)
            for port, flows in queues(problem, port_of)
        }

    def stop(self, flow: int) -> int:
        return self.timeline.runs[flow][-1][1]

    def cost(self, flows: list[int]) -> tuple[int, int]:
        """Lateness counts squared, so that the latest flow is helped first."""
        stops = [self.stop(flow) for flow in flows]
        late = (stop - 1 - self.due[flow] for flow, stop in zip(flows, stops, strict=True))
        return sum(rounds * rounds for rounds in late if rounds > 0), sum(stops)

    def rivals(self, flow: int) -> list[int]:
        """Flows that wait at one of this flow's ports while it does."""
        flows, releases = self.queues[self.random.choice(self.ends[flow])]
        release, runs = self.release[flow], self.timeline.runs
        high = bisect_right(releases, self.stop(flow) - 1)
        high = min(
            high, self.random.randint(bisect_right(releases, release), high) + RIVALS_SCANNED // 2
        )
        nearby = flows[max(high - RIVALS_SCANNED, 0) : high]
        return [other for other in nearby if runs[other][-1][1] > release]

    def group_around(self, flow: int) -> list[int]:
        group = [flow]
        for _ in range(self.random.randint(1, LARGEST_GROUP // 2)):
            rivals = [
                other for other in self.rivals(self.random.choice(group)) if other not in group
            ]
            if rivals:
                # A much smaller flow is rightly served first, so there is little to gain from it.
                weights = [min(self.length[other], self.length[flow]) for other in rivals]
                group += dict.fromkeys(self.random.choices(rivals, weights, k=2))
        return group

    def shuffled(self, group: list[int]) -> list[int]:
        """The first flow ahead of the rest as they were, or all by a noisy rule of thumb."""
        noise, draw = self.random.lognormvariate, self.random.random()
        if draw < 0.4:
            order = sorted(group[1:], key=self.stop)
            order.insert(self.random.randrange(len(order) + 1), group[0])
            return order
        if draw < 0.7:
            return sorted(group, key=lambda flow: self.length[flow] * noise(0, 0.7))
        if draw < 0.8:
            return sorted(group, key=lambda flow: (self.due[flow], self.soonest[flow]))
        return self.random.sample(group, len(group))

    def try_move(self, flow: int, temperature: float) -> None:
        timeline, group = self.timeline, self.group_around(flow)
        (lateness, total), order = self.cost(group), self.shuffled(group)
        old_runs = [timeline.take(member) for member in group]
        for member in order:
            timeline.place(member)
        allowance = temperature * max(self.length[flow], 1) * self.random.expovariate(1)
        if self.cost(group) > (lateness, total + int(allowance)):
            for member, runs in zip(group, old_runs, strict=True):
                if timeline.runs[member] != runs:
                    timeline.take(member)
                    timeline.put(member, runs)

    def delayed_flows(self) -> Iterator[int]:
        """Flows that wait, drawn at random. If some are late, they get half of the draws."""
        flows = range(len(self.release))
        while delayed := [flow for flow in flows if self.stop(flow) > self.soonest[flow]]:
            weights = [(self.stop(flow) - self.soonest[flow]) ** 0.5 for flow in delayed]
            batch = self.random.choices(delayed, weights, k=len(delayed))
            if late := [flow for flow in delayed if self.stop(flow) - 1 > self.due[flow]]:
                batch[::2] = self.random.choices(late, k=len(batch[::2]))
            yield from batch

    def anneal(self, moves: int, seconds: float) -> Schedule:
        for heat, flow in zip(temperatures(moves, seconds), self.delayed_flows(), strict=False):
            self.try_move(flow, START_TEMPERATURE * heat)
        return self.timeline.schedule()
