"""The state that the switches should be in, and which parts of it have changed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from flowround_controller.engine.pipeline.features import Layout
from flowround_controller.engine.pipeline.rules import (
    SECOND_FLOW_PRIORITY,
    Meter,
    MeterName,
    Rule,
    RuleKey,
)


class Setup(NamedTuple):
    """What changes only with the fabric, the ports or the switch's features.

    `base` are the rules without which the switch does not forward.
    """

    layout: Layout
    base: frozenset[RuleKey]
    meters: dict[MeterName, Meter]
    packet_in_limit: Meter | None


class Probe(NamedTuple):
    """A question to send out of these ports, which the host with this address will answer."""

    ip: str
    vlan: int
    ports: tuple[int, ...]


class SwitchUpdate(NamedTuple):
    """A change to what one switch should hold. A rule of None is one to remove.

    With a `setup`, the update is complete: it replaces all that was wanted before.
    """

    switch: str
    rules: tuple[tuple[RuleKey, Rule | None], ...]
    setup: Setup | None
    probes: tuple[Probe, ...]


@dataclass
class WantedSwitch:
    """`changed` holds the keys touched since the last sync, or None if all must be compared."""

    rules: dict[RuleKey, Rule] = field(default_factory=dict)
    setup: Setup | None = None
    probes: list[Probe] = field(default_factory=list)
    flow_rules: int = 0
    changed: set[RuleKey] | None = None

    def put(self, key: RuleKey, rule: Rule | None) -> None:
        before = self.rules.get(key)
        if rule == before:
            return
        if rule is None:
            del self.rules[key]
        else:
            self.rules[key] = rule
        if key[1] >= SECOND_FLOW_PRIORITY:
            self.flow_rules += (before is None) - (rule is None)
        if self.changed is not None:
            self.changed.add(key)

    def take_update(self, switch: str) -> SwitchUpdate:
        changed, self.changed = self.changed, set()
        probes, self.probes = tuple(self.probes), []
        if changed is None:
            return SwitchUpdate(switch, tuple(self.rules.items()), self.setup, probes)
        return SwitchUpdate(
            switch, tuple((key, self.rules.get(key)) for key in changed), None, probes
        )

    def apply(self, update: SwitchUpdate) -> None:
        """Keeps a copy outside the engine up to date. Probes that nobody sent are dropped."""
        if update.setup is not None:
            self.rules, self.setup, self.flow_rules, self.changed = {}, update.setup, 0, None
        for key, rule in update.rules:
            self.put(key, rule)
        self.probes = list(update.probes)


class WantedState:
    """Each rule has one owner, such as a host or a flow, which replaces all of its own at once."""

    def __init__(self) -> None:
        self.switches: defaultdict[str, WantedSwitch] = defaultdict(WantedSwitch)
        self._owned: dict[Hashable, set[tuple[str, RuleKey]]] = {}

    def put(self, owner: Hashable, rules: Iterable[tuple[str, Rule]]) -> None:
        before = self._owned.pop(owner, set())
        after = set()
        for switch, rule in rules:
            self.switches[switch].put(key := rule.key, rule)
            after.add((switch, key))
        for switch, key in before - after:
            self.switches[switch].put(key, None)
        if after:
            self._owned[owner] = after
