"""The state that the switches should be in, and which parts of it have changed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from flowround_controller.engine.pipeline.rules import Meter, MeterName, Rule, RuleKey, Table

# A controller that dies stops refreshing this rule. When it lapses, no flow is held back any more.
GATE = Rule(Table.GATE, 20, goto=Table.FLOW, timeout_s=2)


class SwitchUpdate(NamedTuple):
    """A change to what one switch should hold. A rule of None is one to remove.

    With `meters`, the update is complete: it replaces all that was wanted before.
    """

    switch: str
    rules: tuple[tuple[RuleKey, Rule | None], ...]
    flow_rules: int
    meters: tuple[tuple[MeterName, Meter], ...] | None = None
    packet_in_limit: Meter | None = None


@dataclass
class WantedSwitch:
    """`changed` holds the keys touched since the last sync, or None if all must be compared."""

    rules: dict[RuleKey, Rule] = field(default_factory=dict)
    meters: dict[MeterName, Meter] = field(default_factory=dict)
    packet_in_limit: Meter | None = None
    flow_rules: int = 0
    changed: set[RuleKey] | None = None

    def put(self, rule: Rule) -> None:
        key = rule.key
        before = self.rules.get(key)
        if rule != before:
            self.rules[key] = rule
            self._note(key, 1 if before is None else 0)

    def remove(self, key: RuleKey) -> None:
        if self.rules.pop(key, None) is not None:
            self._note(key, -1)

    def take_update(self, switch: str) -> SwitchUpdate:
        changed, self.changed = self.changed, set()
        if changed is None:
            rules, meters = tuple(self.rules.items()), tuple(self.meters.items())
            return SwitchUpdate(switch, rules, self.flow_rules, meters, self.packet_in_limit)
        touched = tuple((key, self.rules.get(key)) for key in changed)
        return SwitchUpdate(switch, touched, self.flow_rules)

    def apply(self, update: SwitchUpdate) -> None:
        """Keeps a copy outside the engine up to date."""
        if update.meters is not None:
            self.rules, self.changed = {}, None
            self.meters, self.packet_in_limit = dict(update.meters), update.packet_in_limit
        for key, rule in update.rules:
            if rule is None:
                self.rules.pop(key, None)
            else:
                self.rules[key] = rule
            if self.changed is not None:
                self.changed.add(key)
        self.flow_rules = update.flow_rules

    def _note(self, key: RuleKey, added: int) -> None:
        if self.changed is not None:
            self.changed.add(key)
        # The flow table's catch-all alone is no reason to hold the gate open.
        if added and key[0] == Table.FLOW and key[2]:
            self.flow_rules += added
            if self.flow_rules:
                self.put(GATE)
            else:
                self.remove(GATE.key)


class WantedState:
    """Each rule has one owner, such as a host or a flow, which replaces all of its own at once."""

    def __init__(self) -> None:
        self.switches: defaultdict[str, WantedSwitch] = defaultdict(WantedSwitch)
        self._owned: dict[Hashable, set[tuple[str, RuleKey]]] = {}

    def put(self, owner: Hashable, rules: Iterable[tuple[str, Rule]]) -> None:
        before = self._owned.pop(owner, set())
        after = set()
        for switch, rule in rules:
            self.switches[switch].put(rule)
            after.add((switch, rule.key))
        for switch, key in before - after:
            self.switches[switch].remove(key)
        if after:
            self._owned[owner] = after

    def owns(self, owner: Hashable) -> bool:
        return owner in self._owned
