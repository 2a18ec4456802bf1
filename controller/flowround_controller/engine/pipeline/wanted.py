"""The state that the switches should be in, and which parts of it have changed."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from flowround_controller.engine.pipeline.features import Layout
from flowround_controller.engine.pipeline.rules import Meter, MeterName, Rule, RuleKey


class Setup(NamedTuple):
    """What changes only with the fabric, the ports or the switch's features.

    `base` are the rules without which the switch does not forward.
    """

    layout: Layout
    base: frozenset[RuleKey]
    meters: dict[MeterName, Meter]
    packet_in_limit: Meter | None


class Probe(NamedTuple):
    """An ARP request or neighbour solicitation for this address, to send out of these ports."""

    ip: str
    vlan: int
    ports: tuple[int, ...]


class SwitchUpdate(NamedTuple):
    """A change to what one switch should hold. A rule of None is one to remove.

    An update that `is_complete` replaces all that was wanted before. Any other has a `setup` only
    if that is new.
    """

    switch: str
    rules: tuple[tuple[RuleKey, Rule | None], ...]
    setup: Setup | None
    probes: tuple[Probe, ...]
    is_complete: bool = False


@dataclass
class WantedSwitch:
    """`changed` holds the keys touched since the last sync, or None if all must be compared."""

    rules: dict[RuleKey, Rule] = field(default_factory=dict)
    setup: Setup | None = None
    probes: list[Probe] = field(default_factory=list)
    flow_rules: int = 0
    changed: set[RuleKey] | None = None
    _handed_out: Setup | None = None

    @property
    def has_update(self) -> bool:
        return self.changed != set() or bool(self.probes) or self.setup is not self._handed_out

    def put(self, key: RuleKey, rule: Rule | None) -> None:
        before = self.rules.get(key)
        if rule == before:
            return
        if rule is None:
            self.flow_rules -= self.rules.pop(key).is_of_one_flow
        else:
            self.flow_rules += before is None and rule.is_of_one_flow
            self.rules[key] = rule
        if self.changed is not None:
            self.changed.add(key)

    def take_update(self, switch: str) -> SwitchUpdate:
        changed, self.changed = self.changed, set()
        probes, self.probes = tuple(self.probes), []
        before, self._handed_out = self._handed_out, self.setup
        if changed is None:
            return SwitchUpdate(switch, tuple(self.rules.items()), self.setup, probes, True)
        rules = tuple((key, self.rules.get(key)) for key in changed)
        return SwitchUpdate(switch, rules, None if self.setup is before else self.setup, probes)

    def apply(self, update: SwitchUpdate) -> None:
        """Keeps a copy outside the engine up to date. Probes that nobody sent are dropped."""
        if update.is_complete:
            self.rules, self.flow_rules, self.changed = {}, 0, None
        # A copy with no setup is waiting for a complete update.
        if update.is_complete or (update.setup and self.setup):
            self.setup = update.setup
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
