"""A schedule that flows can be put into and taken out of. Idle rounds cost nothing.

Time is kept as linked lists of *spans*, each a stretch of rounds with one amount a round. A flow's
list holds its runs, and a port's list holds the room that it has left. The functions that walk
the lists are written so that they can be compiled.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowround_scheduler.model import NO_DEADLINE, IntArray, Schedule, largest_by
from flowround_scheduler.offline.compiling import compiled
from flowround_scheduler.offline.problem import Problem, split_by

Table = NDArray[Any]

# Row 0 of a table of spans is its header: `stop` counts the rows that were ever used, and `next`
# leads to those that are free again. Elsewhere a `next` of 0 ends a list. `owner` is a run's flow,
# and in a port's list it is set on the bookmarks, which are never joined to the span before.
SPAN = np.dtype(
    [("start", "i8"), ("stop", "i8"), ("amount", "i8"), ("next", "i4"), ("owner", "i4")]
)
# `least` is the smallest part that may be sent. `head` is an empty run at the release, and `tail`
# the last run. `ingress` and `egress` are bookmarks in the ports' lists, from before the release.
FLOW = np.dtype([(name, "i8") for name in ("demand", "least", "head", "tail", "ingress", "egress")])

FOREVER = 2 * NO_DEADLINE
# Each bookmark slows every walk past it, so at a very busy port several flows share one.
MOST_BOOKMARKS = 8192
FILL_BATCH = 2_000
# A greedy schedule may take this long whatever the time limit, as one cut short is far worse.
GRACE_S = 3.0


class Timeline:
    """The runs of each flow, and the room that they leave at each port."""

    def __init__(self, problem: Problem, *, fast: bool | None = None) -> None:
        """`fast` says whether to run compiled. By default a large problem does."""
        self.fast = problem.large if fast is None else fast
        self.flows = flows = np.zeros(len(problem), FLOW)
        flows["demand"] = problem.demand
        flows["least"] = np.where(problem.whole, problem.demand, 1)
        flows["head"] = flows["tail"] = np.arange(1, len(problem) + 1)
        self.runs = np.zeros(len(problem) + 1, SPAN)
        self.runs["start"] = self.runs["stop"] = np.append(len(self.runs), problem.release)

        lists, used = [np.zeros(1, SPAN)], 1
        for end, port_of in (("ingress", problem.src), ("egress", problem.dst)):
            for port, queue in split_by(port_of, problem.release):
                before = problem.release[queue] - 1
                marks = np.unique(before)
                marks = marks[:: 1 + len(marks) // MOST_BOOKMARKS]
                flows[end][queue] = used + np.searchsorted(marks, before, side="right") - 1
                spans = np.ones(len(marks), SPAN)
                spans["start"], spans["stop"] = marks, np.append(marks[1:], FOREVER)
                spans["amount"] = problem.capacity[port]
                spans["next"] = np.append(used + np.arange(1, len(marks)), 0)
                lists.append(spans)
                used += len(marks)
        self.room = np.concatenate(lists)
        self.room["stop"][0] = used
        self.reserve(4 * len(problem))

    def reserve(self, runs: int) -> None:
        """Makes space for more runs. Each can cut the lists of two ports, in two places each."""
        self.runs, self.room = grown(self.runs, runs), grown(self.room, 4 * runs + 4)

    @property
    def stops(self) -> IntArray:
        """The round after each flow's last."""
        stops: IntArray = self.runs["stop"][self.flows["tail"]]
        return stops

    def fill(self, order: IntArray) -> "Timeline":
        """Sends each flow in turn, afresh, as early as the room allows."""
        return self.send(order, self.flows["demand"][order], afresh=True)

    def pull_forward(self) -> "Timeline":
        """Moves each flow as early as the others let it. No flow ends later than it did."""
        return self.fill(np.argsort(self.stops, kind="stable"))

    def send(self, order: IntArray, volumes: IntArray, *, afresh: bool) -> "Timeline":
        """Sends the volumes in turn.

        Unless `afresh`, each follows what its flow has sent so far. A flow's runs can then overlap,
        until it is pulled forward.
        """
        send_in_order, done = compiled(_send_in_order, self.fast), 0
        while done < len(order):
            # Ctrl-C is seen only between calls.
            stop = min(done + FILL_BATCH, len(order))
            steps = np.stack([order[done:stop], volumes[done:stop]], axis=1)
            done += send_in_order(self.flows, self.runs, self.room, steps, afresh)
            if done < stop:
                self.reserve(len(self.runs))
        return self

    def load(self, schedule: Schedule) -> "Timeline":
        """Takes in a schedule, into a timeline that is still empty."""
        order = np.lexsort((schedule.first, schedule.flow))
        self.reserve(2 * len(order))
        columns = [column[order] for column in vars(schedule).values()]
        compiled(_load, self.fast)(self.flows, self.runs, self.room, *columns)
        return self

    def schedule(self) -> Schedule:
        runs = self.runs[: self.runs["stop"][0]]
        sent = np.flatnonzero(runs["amount"])
        flow, start, stop, amount = (
            runs[name][sent].astype(np.int64) for name in ("owner", "start", "stop", "amount")
        )
        return Schedule(flow, start, stop - start, amount)


def grown(table: Table, rows: int) -> Table:
    # The system gives memory only to the rows that are written to.
    larger, used = np.zeros(len(table) + rows, SPAN), table["stop"][0]
    larger[:used] = table[:used]
    return larger


def greedy_schedule(problem: Problem, order: IntArray, seconds: float) -> Schedule:
    """Places the flows in turn. Once time is up, the rest go last, which needs little search."""
    timeline = Timeline(problem).fill(order[:FILL_BATCH])
    stop_s, done = time.monotonic() + max(seconds, GRACE_S), FILL_BATCH
    while done < len(order) and time.monotonic() < stop_s:
        timeline.fill(order[done : done + FILL_BATCH])
        done += FILL_BATCH
    parts, busy_until = [timeline.schedule()], np.zeros_like(problem.capacity)
    for first in range(done, len(order), FILL_BATCH):
        for port_of in (problem.src, problem.dst):
            np.maximum.at(busy_until, port_of[parts[-1].flow], parts[-1].first + parts[-1].rounds)
        flows = order[first : first + FILL_BATCH]
        rest = problem.only(flows)
        start = np.maximum(rest.release, np.maximum(busy_until[rest.src], busy_until[rest.dst]))
        timeline = Timeline(replace(rest, release=start), fast=timeline.fast)
        part = timeline.fill(np.arange(len(rest))).schedule()
        parts.append(replace(part, flow=flows[part.flow]))
    return joined(parts)


def joined(parts: list[Schedule]) -> Schedule:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Schedule(*map(np.concatenate, columns))


def whole_schedule(problem: Problem, rounds: IntArray) -> Schedule:
    """The schedule that sends each flow whole in its round."""
    return Schedule(np.arange(len(problem)), rounds, np.ones_like(rounds), problem.demand)


def last_rounds(schedule: Schedule) -> IntArray:
    return largest_by(schedule.flow, schedule.first + schedule.rounds - 1)


def _send_in_order(flows: Table, runs: Table, room: Table, steps: IntArray, afresh: bool) -> int:
    """Returns how many were sent before the table of runs was full."""
    for step in range(len(steps)):
        number, volume = steps[step, 0], steps[step, 1]
        flow = flows[number]
        if afresh:
            charge(flow, runs, room, runs[flow["head"]]["next"], 1)
            discard(runs, runs[flow["head"]]["next"])
            runs[flow["head"]]["next"], flow["tail"] = 0, flow["head"]
        start = max(runs[flow["tail"]]["stop"] - 1, runs[flow["head"]]["stop"])
        first, last = earliest_runs(flows, runs, room, number, start, volume)
        if not first:
            return step
        charge(flow, runs, room, first, -1)
        runs[flow["tail"]]["next"], flow["tail"] = first, last
    return len(steps)


def _load(flows: Table, runs: Table, room: Table, *schedule: IntArray) -> None:
    owner, first, rounds, amount = schedule
    for run in range(len(owner)):
        row = new_span(runs, first[run], first[run] + rounds[run], amount[run], 0)
        runs[row]["owner"], own = owner[run], flows[owner[run]]
        runs[own["tail"]]["next"], own["tail"] = row, row
    for flow in range(len(flows)):
        charge(flows[flow], runs, room, runs[flows[flow]["head"]]["next"], -1)


def earliest_runs(
    flows: Table, runs: Table, room: Table, flow: int, start: int, left: int
) -> tuple[int, int]:
    """The first and last of new runs that send `left` as early as the room allows, from `start`.

    They are not yet charged to the ports. Both are 0 if the table of runs is full.
    """
    least = flows[flow]["least"]
    ingress, egress = room[flows[flow]["ingress"]], room[flows[flow]["egress"]]
    first = last = 0
    while left:
        while ingress["stop"] <= start or ingress["amount"] < least:
            ingress = room[ingress["next"]]
        start = max(start, ingress["start"])
        while egress["stop"] <= start or egress["amount"] < least:
            egress = room[egress["next"]]
        start = max(start, egress["start"])
        if start >= ingress["stop"]:
            continue
        amount = min(ingress["amount"], egress["amount"], left)
        stop = min(ingress["stop"], egress["stop"], start + left // amount)
        if last and runs[last]["stop"] == start and runs[last]["amount"] == amount:
            runs[last]["stop"] = stop
        else:
            row = new_span(runs, start, stop, amount, 0)
            if not row:
                discard(runs, first)
                return 0, 0
            runs[row]["owner"] = flow
            if last:
                runs[last]["next"] = row
            else:
                first = row
            last = row
        left -= amount * (stop - start)
        start = stop
    return first, last


def charge(flow: Any, runs: Table, room: Table, row: int, sign: int) -> None:
    """Adds `sign` times the runs from `row` on to the room at both of the flow's ports."""
    ingress, egress = flow["ingress"], flow["egress"]
    while row:
        run = runs[row]
        ingress = add_room(room, ingress, run["start"], run["stop"], sign * run["amount"])
        egress = add_room(room, egress, run["start"], run["stop"], sign * run["amount"])
        row = run["next"]


def add_room(room: Table, before: int, start: int, stop: int, amount: int) -> int:
    """Searches from a span that begins before `start`, and returns the last one that does."""
    while room[before]["stop"] < start:
        before = room[before]["next"]
    span = room[before]
    cut(room, span, start)
    while span["stop"] < stop:
        span = room[span["next"]]
        cut(room, span, stop)
        span["amount"] += amount
    join_next(room, span)
    join_next(room, room[before])
    return before


def cut(room: Table, span: Any, when: int) -> None:
    if when < span["stop"]:
        span["next"] = new_span(room, when, span["stop"], span["amount"], span["next"])
        span["stop"] = when


def join_next(room: Table, span: Any) -> None:
    row = span["next"]
    following = room[row]
    if following["amount"] == span["amount"] and not following["owner"]:
        span["stop"], span["next"] = following["stop"], following["next"]
        following["next"], room[0]["next"] = room[0]["next"], row


def new_span(table: Table, start: int, stop: int, amount: int, following: int) -> int:
    """The row of the new span, or 0 if the table is full."""
    header = table[0]
    row: int = header["next"]
    if row:
        header["next"] = table[row]["next"]
    elif header["stop"] < len(table):
        row = header["stop"]
        header["stop"] += 1
    else:
        return 0
    span = table[row]
    span["start"], span["stop"], span["amount"], span["next"] = start, stop, amount, following
    return row


def discard(runs: Table, row: int) -> None:
    """Frees the runs from `row` on."""
    while row:
        run = runs[row]
        run["amount"], following = 0, run["next"]
        run["next"], runs[0]["next"] = runs[0]["next"], row
        row = following
