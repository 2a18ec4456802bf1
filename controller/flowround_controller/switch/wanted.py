"""The state that the switches should be in, and which parts of it have changed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

from flowround_controller.switch.rules import Meter, MeterName, Rule, RuleKey, Table

# A controller that dies stops refreshing this rule. When it lapses, no flow is held back any more.
GATE = Rule(Table.GATE, 20, goto=Table.FLOW, timeout_s=2)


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
