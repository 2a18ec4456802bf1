"""What a recording's own times say about its ports: how busy they were, and any overload."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flowround.ethernet import SEGMENT_BYTES, WIRE_BYTES
from flowround_controller.recorded_flows import Rows, parse_links
from flowround_scheduler.model import BoolArray, FloatArray, IntArray
from flowround_scheduler.online.backlog import NO_LINK

# Flows may seem this much faster than their port, since times and sizes are not exact.
TOLERANCE, TOLERANCE_S = 1.25, 0.02
# The flows that lie wholly within a window of each of these lengths are added up.
WINDOWS_S = (0.5, 16.0, 512.0, np.inf)
PREPOSITIONS = {"ingress": "from", "egress": "to", "link": "out of", "cap": "of"}


class Resource(NamedTuple):
    """`direction` is `ingress` or `egress` for a host's port, `link`, or a service's `cap`."""

    name: str
    direction: str
    capacity_bps: int

    def __str__(self) -> str:
        """Names its traffic, such as "from h1"."""
        return f"{PREPOSITIONS[self.direction]} {self.name}"


class Overload(NamedTuple):
    """Flows that began and ended within `span_s`, with more bytes than a port can carry in it."""

    bytes: float
    span_s: float


class Paths:
    """The resources that some flows cross. Their ports' capacities must be known.

    Attributes:
        path: A row of resource numbers for each flow, padded with `NO_LINK`. Its cap is the last.
        rate: The payload that each resource carries in a second.
        wire_rate: The same without the caps, which watching does not enforce.
        alone_s: What each flow would take with its ports to itself.
    """

    def __init__(self, rows: Rows) -> None:
        numbers: dict[Resource, int] = {}

        def number(name: str, direction: str, capacity_bps: float) -> int:
            return numbers.setdefault(Resource(name, direction, round(capacity_bps)), len(numbers))

        def hop(name: str, direction: str) -> IntArray:
            ports = rows.groupby([name, f"{direction}_bps"], observed=True)
            found = [number(label, direction, bps) for label, bps in ports.size().index]
            return np.array([*found, NO_LINK])[np.array(ports.ngroup().fillna(-1), dtype=np.int64)]

        route, routes = pd.factorize(rows.links)
        links = [
            [number(name, "link", bps) for name, bps in dict(parse_links(cell)).items()]
            for cell in routes
        ]
        width = max(map(len, links))
        inner = np.array([one + [NO_LINK] * (width - len(one)) for one in links], np.int64)[route]
        hops = [hop("src", "ingress"), hop("dst", "egress"), inner, hop("service", "cap")]
        self.path, self.resources = np.column_stack(hops), list(numbers)
        # A cap counts payload, and every other capacity counts frames.
        is_cap = [one.direction == "cap" for one in numbers]
        self.rate = np.array([max(1, one.capacity_bps) for one in numbers]) / 8
        self.rate *= np.where(is_cap, 1, SEGMENT_BYTES / WIRE_BYTES)
        self.wire_rate = np.where(is_cap, self.rate.sum(), self.rate)
        self._size, self._start_s = rows["size"].to_numpy(), rows.start.to_numpy()
        self.alone_s = self._size / np.append(self.wire_rate, np.inf)[self.path].min(axis=1)

    def explained_s(self, response_s: FloatArray) -> FloatArray:
        """How much of each response the traffic that was recorded beside the flow can explain.

        It is the time that its busiest port spent sending during its life. But a flow that shared
        a port with n others should not have taken much more than n + 1 times as long as alone.
        """
        flow, hop = np.nonzero(self.path[:, :-1] != NO_LINK)
        resource, life_s = self.path[flow, hop], response_s[flow]
        # Each resource's times are shifted past the previous one's, so one sort serves them all.
        start = self._start_s[flow] - self._start_s.min()
        start = start + resource * (start + life_s).max()
        times = np.concatenate([start, start + life_s])
        order = times.argsort()

        def during_life(per_s: FloatArray) -> FloatArray:
            level, total = np.concatenate([per_s, -per_s])[order].cumsum(), np.zeros(len(times))
            total[order[1:]] = (level[:-1] * np.diff(times[order])).cumsum()
            sums: FloatArray = total[len(flow) :] - total[: len(flow)]
            return sums

        own_s = self._size[flow] / self.rate[resource]
        busy_s = during_life(own_s / life_s)
        shared_s = own_s * during_life(np.ones(len(flow))) / life_s
        explained_s: FloatArray = self.alone_s.copy()
        np.maximum.at(explained_s, flow, np.minimum(busy_s, shared_s))
        return explained_s

    def overloads(self, response_s: FloatArray) -> tuple[BoolArray, dict[Resource, Overload]]:
        """The flows that their ports cannot have carried, and the worst case at each such port."""
        flow, hop = np.nonzero(self.path[:, :-1] != NO_LINK)
        resource, size, start_s = self.path[flow, hop], self._size[flow], self._start_s[flow]
        end_s, is_wrong = start_s + response_s[flow], np.zeros(len(response_s), dtype=np.bool_)
        found: dict[Resource, Overload] = {}
        for length_s in (None, *WINDOWS_S):
            at = group = np.arange(len(flow))
            if length_s:
                window = np.floor(start_s / length_s)
                at = np.flatnonzero(window == np.floor(end_s / length_s))
                group = pd.factorize(window[at] * len(self.rate) + resource[at])[0]
            total = np.bincount(group, size[at])
            port = np.zeros(len(total), np.int64)
            first_s, last_s = np.full(len(total), np.inf), np.zeros(len(total))
            port[group] = resource[at]
            np.minimum.at(first_s, group, start_s[at])
            np.maximum.at(last_s, group, end_s[at])
            excess_s = total / self.rate[port] - TOLERANCE * (last_s - first_s) - TOLERANCE_S
            is_wrong[flow[at[excess_s[group] > 0]]] = True
            worst_first = np.flatnonzero(excess_s > 0)[np.argsort(-excess_s[excess_s > 0])]
            for one in worst_first[np.unique(port[worst_first], return_index=True)[1]]:
                span_s = float(last_s[one] - first_s[one])
                found[self.resources[port[one]]] = Overload(float(total[one]), span_s)
        return is_wrong, found
