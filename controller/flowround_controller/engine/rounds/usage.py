"""What our own flows are seen to do at each port. When a flow is slow, this says whether they can
be the reason. Nothing here sees other traffic."""

from collections import defaultdict

from flowround import wire
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.capacity import Capacities


class Usage:
    def __init__(self, capacities: Capacities) -> None:
        self._capacities = capacities
        self._used: defaultdict[int, float] = defaultdict(float)
        self._slowing: dict[Flow, float] = {}
        self._queued_until: defaultdict[int, float] = defaultdict(float)

    def any_is_full(self, flow: Flow, now: float) -> bool:
        while self._slowing and (first := next(iter(self._slowing.items())))[1] <= now:
            self.note_rate(first[0], min(first[0].used, first[0].pace))
        rates = self._capacities.rates
        return any(
            self._used[each] >= wire.FULL_SHARE * rates[each] or now < self._queued_until[each]
            for each in flow.placement.resources
        )

    def note_rate(self, flow: Flow, used: float) -> None:
        self._slowing.pop(flow, None)
        if more := used - flow.used:
            flow.used = used
            for resource in flow.placement.resources:
                self._used[resource] += more

    def note_slowdown(self, flow: Flow, now: float) -> None:
        """The flow's last bytes at its old pace still show in the others' next reports. A meter
        slows it only once its bucket is empty, and there the counters will tell."""
        if not flow.is_metered:
            self._slowing.setdefault(flow, now + 2 * wire.REPORT_INTERVAL_S)

    def note_full(self, flow: Flow, until: float) -> None:
        """The flow sends more than it was allocated, which may be why others look slow."""
        for resource in flow.placement.resources:
            self._queued_until[resource] = max(self._queued_until[resource], until)

    def note_burst(self, flow: Flow, amount: float, now: float) -> None:
        """Bytes that go with no rate keep the port full until they are through."""
        for resource in flow.placement.resources:
            lasts_s = amount / self._capacities.rates[resource]
            self._queued_until[resource] = max(self._queued_until[resource], now) + lasts_s
