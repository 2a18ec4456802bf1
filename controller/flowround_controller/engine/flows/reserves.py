"""Makes room in the plan for the bytes of services that no rate covers.

- Where a protected service is active, scheduled flows get what it leaves, less a margin. A port
  that is never quite full has no standing queue.
- A capped service also sends small flows and UDP, which nobody holds. Whatever it sends beyond its
  cap is a debt, which its scheduled flows repay.

A host's agent counts all those bytes. Elsewhere, only the flows that we know of can be counted.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

from flowround import wire
from flowround.services import Service
from flowround_controller.engine import tuning
from flowround_controller.engine.effects import PortUse
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.rounds.capacity import Capacities
from flowround_controller.fabric.model import PortRef

# An agent reports at least once a second, so an older reading is that of one that has stopped.
STALE_S = 3.0
# The agents' reports do not all come at once, so a service keeps a little credit.
MOST_CREDIT_S = 2 * wire.USE_INTERVAL_S
READINGS_A_SECOND = round(1 / wire.USE_INTERVAL_S)


class Reserves:
    """`sent` has all the bytes that agents have counted of each service."""

    def __init__(self, capacities: Capacities) -> None:
        self._capacities = capacities
        # What each agent has said of its port in the last second.
        self._readings: dict[PortRef, deque[PortUse]] = {}
        self.sent: Counter[str] = Counter()
        # The flows of protected and capped services, each with the bytes that have been counted.
        self._counted: dict[Flow, float] = {}
        # Since the last review: the protected bytes at each resource, and each capped service's.
        self._protected: defaultdict[int, float] = defaultdict(float)
        self._capped: Counter[str] = Counter()
        self._active_until: dict[int, float] = {}
        self._debts: dict[str, float] = {}
        self._reviewed_at = 0.0

    def use_of(self, port: PortRef, now: float) -> PortUse | None:
        """The mean over about the last second."""
        last = self._readings[port][-1] if port in self._readings else None
        if last is None or now - last.span[1] >= STALE_S:
            return None
        uses = [use for use in self._readings[port] if use.span[1] > last.span[1] - 1]
        span_s = sum(use.span[1] - use.span[0] for use in uses)
        means: defaultdict[str | None, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
        for use in uses:
            share = (use.span[1] - use.span[0]) / span_s
            for name, (sent, received) in [(None, use[:2]), *use.services.items()]:
                means[name] = means[name][0] + sent * share, means[name][1] + received * share
        services = {name: rates for name, rates in means.items() if name}
        return PortUse(*means[None], *last[2:4], services, (uses[0].span[0], last.span[1]))

    def forget(self, port: PortRef) -> None:
        self._readings.pop(port, None)

    def read(self, port: PortRef, use: wire.Use, known: Mapping[str, Service], now: float) -> None:
        """Takes what an agent has counted at its port."""
        rates = {}
        for name in use.services.keys() & known.keys():
            sent, received = use.services[name]
            rates[name] = 8 * sent / use.span_s, 8 * received / use.span_s
            self.sent[name] += sent
            if known[name].cap_bps:
                self._capped[name] += sent
        readings = self._readings.setdefault(port, deque(maxlen=READINGS_A_SECOND))
        before = readings[-1] if readings else PortUse()
        card = PortUse(
            8 * use.sent / use.span_s,
            8 * use.received / use.span_s,
            before.ingress_bytes + use.sent,
            before.egress_bytes + use.received,
            rates,
            (now - use.span_s, now),
        )
        readings.append(card)

    def follow(self, flow: Flow) -> None:
        if flow.service and (flow.service.protect or flow.service.cap_bps):
            self._counted.setdefault(flow, flow.sent)

    def settle(self, flow: Flow) -> None:
        if flow in self._counted:
            sent = flow.size if flow.holder == "nobody" else flow.sent
            self.count(flow, sent - self._counted.pop(flow))

    def count(self, flow: Flow, amount: float) -> None:
        if (service := flow.service) and service.protect:
            for resource in flow.placement.resources:
                self._protected[resource] += amount
        elif service and service.cap_bps and flow.placement.src not in self._readings:
            self._capped[service.name] += int(amount)

    def review(self, services: tuple[Service, ...], now: float) -> bool:
        """Returns whether a capacity has changed."""
        if (span_s := now - self._reviewed_at) < wire.USE_INTERVAL_S:
            return False
        self._reviewed_at = now
        for flow, counted in self._counted.items():
            self.count(flow, flow.sent - counted)
            self._counted[flow] = flow.sent
        shares = self._left_by_protected(services, span_s, now)
        shares |= self._left_by_debts(services, span_s)
        self._protected.clear()
        self._capped.clear()
        least = tuning.LEAST_SCHEDULED_SHARE
        return self._capacities.plan_for({r: max(least, round(s, 2)) for r, s in shares.items()})

    def _left_by_protected(
        self, services: tuple[Service, ...], span_s: float, now: float
    ) -> dict[int, float]:
        if not (protected := {service.name for service in services if service.protect}):
            self._active_until.clear()
            return {}
        capacities = self._capacities
        rates = {resource: amount / span_s for resource, amount in self._protected.items()}
        for port, (*_, use) in self._readings.items():
            each = (use.services[name] for name in protected & use.services.keys())
            both_ways = [sum(rates_bps) / 8 for rates_bps in zip(*each, strict=True)]
            if any(both_ways) and now - use.span[1] < STALE_S:
                resources = capacities.ingress(port), capacities.egress(port)
                for resource, rate in zip(resources, both_ways, strict=True):
                    rates[resource] = max(rate, rates.get(resource, 0.0))
        self._active_until = {r: until for r, until in self._active_until.items() if until > now}
        self._active_until |= dict.fromkeys(rates, now + tuning.PROTECTED_FOR_S)
        return {
            resource: (1 - rates.get(resource, 0.0) / capacities.full_rates[resource])
            * (1 - tuning.PROTECTION_MARGIN)
            for resource in self._active_until
        }

    def _left_by_debts(self, services: tuple[Service, ...], span_s: float) -> dict[int, float]:
        debts, self._debts, shares = self._debts, {}, {}
        for name, cap_bps in ((each.name, each.cap_bps) for each in services if each.cap_bps):
            debt_s = debts.get(name, 0.0) + 8 * self._capped[name] / cap_bps - span_s
            self._debts[name] = debt_s = min(max(debt_s, -MOST_CREDIT_S), tuning.REPAY_S)
            if debt_s > 0:
                shares[self._capacities.cap(name)] = 1 - debt_s / tuning.REPAY_S
        return shares
