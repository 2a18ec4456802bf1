"""The changes that bring one switch from what it holds to what is wanted."""

import math
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from enum import IntFlag
from typing import NamedTuple

from flowround_controller.engine.pipeline.rules import HoldMeter, Meter, MeterName, Rule, RuleKey
from flowround_controller.engine.pipeline.wanted import Setup, WantedSwitch

PACKET_IN_METER_ID = 0xFFFFFFFE
# Meters have no cookie, so ours are known by their ids. A switch with enough meters gets these.
OUR_METER_IDS = range(32_768, 49_152)


class MeterFlags(IntFlag):
    """What a switch's meters can do, as OpenFlow numbers it."""

    KBPS = 1
    PACKETS_PER_S = 2
    BURST = 4
    STATS = 8
    ALL = 15


class PutRule(NamedTuple):
    rule: Rule


class DeleteRule(NamedTuple):
    key: RuleKey


class PutMeter(NamedTuple):
    id: int
    meter: Meter
    is_new: bool
    allowed: MeterFlags = MeterFlags.ALL


class DeleteMeter(NamedTuple):
    id: int


class Barrier(NamedTuple):
    pass


Change = PutRule | DeleteRule | PutMeter | DeleteMeter | Barrier


@dataclass
class Holdings:
    """What a switch was found to hold. `rules` are those with our cookie."""

    max_meters: int
    rules: dict[RuleKey, Rule] = field(default_factory=dict)
    meters: dict[int, Meter] = field(default_factory=dict)
    foreign_rules: set[RuleKey] = field(default_factory=set)
    foreign_meters: set[int] = field(default_factory=set)
    meter_flags: MeterFlags = MeterFlags.ALL


class SwitchSync:
    """Works out the changes for one switch, and tracks what it holds once it has made them.

    `refused` are the rules that it turned out not to take. `leases` are those that must be renewed.
    `meter_ids` are the ports' caps. `hold_ids` are the flows' meters, at most `max_holds` of them.
    `setup` is the one that the latest changes were made for.
    """

    def __init__(
        self,
        found: Holdings,
        refused_meters: Set[MeterName | int] = frozenset(),
        max_holds: float = math.inf,
    ) -> None:
        self.refused: set[RuleKey] = set()
        self.leases: dict[RuleKey, Rule] = {}
        self.held = found
        self.meter_ids: dict[MeterName, int] = {}
        self.hold_ids: dict[HoldMeter, int] = {}
        self._max_holds = max_holds
        self._hold_of: dict[RuleKey, HoldMeter] = {}
        self._free_ids: list[int] = []
        roomy = found.max_meters >= OUR_METER_IDS.stop
        self._usable_ids = OUR_METER_IDS if roomy else range(1, found.max_meters + 1)
        self._refused_meters = refused_meters
        self.setup: Setup | None = None
        # These are not deleted yet: their hosts may be on switches that have not reconnected.
        to_hosts = (rule for rule in found.rules.values() if "eth_dst" in dict(rule.match))
        self._spared = {rule.key for rule in to_hosts if not rule.is_of_one_flow}

    def changes(self, wanted: WantedSwitch) -> list[Change]:
        """Meters come before the rules that use them, and new rules before old ones go."""
        touched, wanted.changed = wanted.changed, set()
        assert wanted.setup is not None
        if touched is not None and wanted.setup is self.setup:
            changes = self._rule_changes(wanted, touched)
        else:
            changes = self._follow_setup(wanted, wanted.setup, touched)
        if self.hold_ids and not wanted.flow_rules:
            changes += self.free_holds(self.unused_holds(), wanted)
        return changes

    def unused_holds(self) -> set[HoldMeter]:
        """The meters that no rule needs any more. They stay until their counters have been read."""
        return self.hold_ids.keys() - self._hold_of.values()

    def free_holds(self, holds: Set[HoldMeter], wanted: WantedSwitch) -> list[Change]:
        """Deletes the hold meters that are still unused. Flows that got no meter may now."""
        freed = [self.hold_ids.pop(hold) for hold in holds & self.unused_holds()]
        self._free_ids += freed
        if freed and wanted.changed is not None:
            unmetered = (key for key, hold in self._hold_of.items() if hold not in self.hold_ids)
            wanted.changed.update(unmetered)
        return self._meter_deletes(freed)

    @property
    def can_hold(self) -> bool:
        return bool(self._max_holds and (self.hold_ids or self._free_ids))

    def stop_sparing(self, wanted: WantedSwitch) -> None:
        if self._spared:
            self._spared = set()
            wanted.changed = None

    def rule_refused(self, rule: Rule) -> None:
        if self.held.rules.get(rule.key) == rule:
            self.refused.add(rule.key)
            self.leases.pop(rule.key, None)

    def _follow_setup(
        self, wanted: WantedSwitch, setup: Setup, touched: Set[RuleKey] | None
    ) -> list[Change]:
        before, ids_before, self.setup = self.setup, self.meter_ids, setup
        meters = self._assign_meter_ids(setup)
        # Where ids are scarce, a new cap can take another meter's, whose rules must then follow.
        kept = setup.meters.keys() & (before.meters if before else ())
        if touched is None or any(ids_before.get(n) != self.meter_ids.get(n) for n in kept):
            touched = wanted.rules.keys() | self.held.rules.keys()
        self.hold_ids = {hold: n for hold, n in self.hold_ids.items() if n not in meters}
        taken = {*meters, *self.hold_ids.values(), *self.held.foreign_meters}
        # Holds take the last ids first, far from those of the caps.
        self._free_ids = [number for number in self._usable_ids if number not in taken]
        changes = self._meter_puts(meters) + self._rule_changes(wanted, {*touched, *self._hold_of})
        in_use = {*taken, *self.hold_ids.values(), *(r.meter for r in self.held.rules.values())}
        stale = [n for n in self.held.meters if n in self._usable_ids and n not in in_use]
        return changes + self._meter_deletes(stale)

    def _assign_meter_ids(self, setup: Setup) -> dict[int, Meter]:
        """A meter's id follows from its name, so it outlives reloads and restarts."""
        ids = self._usable_ids
        taken = {number for number in self.held.foreign_meters if number in ids}
        self.meter_ids = {}
        for name in sorted(setup.meters.keys() - self._refused_meters)[: len(ids) - len(taken)]:
            place = 2 * name.port + name.purpose  # Each port has two caps.
            while ids[place % len(ids)] in taken:
                place += 1
            self.meter_ids[name] = ids[place % len(ids)]
            taken.add(self.meter_ids[name])
        meters = {number: setup.meters[name] for name, number in self.meter_ids.items()}
        can_limit = MeterFlags.PACKETS_PER_S in self.held.meter_flags
        can_limit &= PACKET_IN_METER_ID not in self._refused_meters
        if setup.packet_in_limit and ids and can_limit:
            meters[PACKET_IN_METER_ID] = setup.packet_in_limit
        return meters

    def _meter_puts(self, meters: dict[int, Meter]) -> list[Change]:
        # Rewriting a meter refills its bucket, so one that is right is left alone.
        puts: list[Change] = [
            PutMeter(number, meter, number not in self.held.meters, self.held.meter_flags)
            for number, meter in meters.items()
            if self.held.meters.get(number) != meter
        ]
        self.held.meters.update(meters)
        return [*puts, Barrier()] if puts else []

    def _meter_deletes(self, numbers: list[int]) -> list[Change]:
        for number in numbers:
            del self.held.meters[number]
        return [Barrier(), *map(DeleteMeter, numbers)] if numbers else []

    def _rule_changes(self, wanted: WantedSwitch, keys: Iterable[RuleKey]) -> list[Change]:
        held = self.held.rules
        puts: list[PutRule] = []
        deletes: list[DeleteRule] = []
        new_meters: dict[int, Meter] = {}
        restarted: list[DeleteRule] = []
        for key in keys:
            rule = wanted.rules.get(key)
            self.leases.pop(key, None)
            self._hold_of.pop(key, None)
            if rule is None:
                self.refused.discard(key)
                if key not in self._spared and held.pop(key, None) is not None:
                    deletes.append(DeleteRule(key))
                continue
            self._spared.discard(key)
            if key in self.held.foreign_rules:
                continue
            if isinstance(hold := rule.meter, HoldMeter):
                self._hold_of[key] = hold
                has_room = self._free_ids and len(self.hold_ids) < self._max_holds
                if has_room and hold not in self.hold_ids:
                    self.hold_ids[hold] = self._free_ids.pop()
                    new_meters[self.hold_ids[hold]] = hold.meter
                rule = rule._replace(meter=self.hold_ids.get(hold, hold.otherwise))
            if isinstance(rule.meter, MeterName):
                rule = rule._replace(meter=self.meter_ids.get(rule.meter))
            if rule != (before := held.get(key)):
                if before and rule.is_of_one_flow and before.tag != rule.tag:
                    restarted.append(DeleteRule(key))  # Or it would keep the last flow's counters.
                held[key] = rule
                self.refused.discard(key)
                puts.append(PutRule(rule))
            if rule.timeout_s and key not in self.refused:
                self.leases[key] = rule
        # Later tables first, so that no packet is sent on to a table that is still empty. In a
        # table, the rules that forwarding needs come first, in case it fills up.
        base = wanted.setup.base if wanted.setup else ()
        puts.sort(key=lambda put: (-put.rule.table, put.rule.key not in base))
        return [*self._meter_puts(new_meters), *restarted, *puts, *deletes]
