"""The rounds in words, for `flowround status --follow`: each new matching, and each rule and meter
that changes.

A follower asks a few times a second for the lines since its last. Nothing is written while nobody
asks, and only so many lines between two requests, so the controller never waits for a follower.
"""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from flowround.units import format_rate
from flowround_controller.controller import Controller
from flowround_controller.dashboard.flows import state_of
from flowround_controller.engine.flows.model import Flow
from flowround_controller.engine.pipeline.rules import HoldMeter, Rule
from flowround_controller.engine.pipeline.wanted import SwitchUpdate, WantedSwitch

LAPSES_AFTER_S = 3.0
KEPT_LINES = 1_000
NAMED_WAITING = 6
# Rates are rounded to this many steps of a port's capacity, so a small change is no new matching.
RATE_STEPS = 5
GAP = "(Some changes are left out here. They came faster than they were read.)"
REASONS = {
    "lp": "chosen by the LP",
    "shortcut": "chosen by a shortcut, with no LP",
    "alone": "nobody else wants its ports",
    "floor": "its floor, so that it does not starve",
    "policy": "chosen by the policy",
}


class Commentary:
    def __init__(self, controller: Controller) -> None:
        self._controller, self._engine = controller, controller.engine
        self._lines: deque[str] = deque(maxlen=KEPT_LINES)
        self._written = self._written_when_asked = 0
        self._asked_at = 0.0
        self._matching: object = None

    def read(self, after: int | None) -> dict[str, Any]:
        """The `lines` since line number `after`, and as `next` the number to ask with next time.
        A new follower passes None, and first gets the present matching."""
        listeners, is_new = self._controller.on_decided, after is None
        after = self._written if after is None else min(after, self._written)
        self._asked_at, self._written_when_asked = time.monotonic(), self._written
        if has_lapsed := self._describe_round not in listeners:
            listeners.append(self._describe_round)
        if is_new or has_lapsed:
            self._matching = None
            self._describe_round(())
        missed = self._written - after - len(self._lines)
        lines = [GAP] * (missed > 0) + list(islice(self._lines, max(0, -missed), None))
        return {"lines": lines, "next": self._written}

    def _describe_round(self, updates: Sequence[SwitchUpdate]) -> None:
        now, wanted = time.monotonic(), self._controller.switchboard.wanted
        room = KEPT_LINES // 2 - (self._written - self._written_when_asked)
        if room <= 0 or now - self._asked_at > LAPSES_AFTER_S:
            self._controller.on_decided.remove(self._describe_round)
            self._write([GAP])
            return
        changes = (f"  {u.switch}: {line}" for u in updates for line in _diff(u, wanted[u.switch]))
        if lines := list(islice(chain(self._describe_matching(), changes), room)):
            what = "the switch is told" if lines[0].startswith(" ") else lines.pop(0)
            uptime_s, rounds = now - self._controller.started_at, self._engine.view().rounds
            self._write([f"{uptime_s:.3f} s, round {rounds:,}: {what}", *lines])

    def _write(self, lines: list[str]) -> None:
        self._lines.extend(lines)
        self._written += len(lines)

    def _describe_matching(self) -> Iterator[str]:
        engine = self._engine
        served = {flow: why for flow in engine.running() if (why := engine.chosen_by(flow))}
        waiting = list(islice(engine.waiting(), NAMED_WAITING + 1))
        steps = {
            (flow.key, why, round(RATE_STEPS * flow.rate / flow.placement.full_rate))
            for flow, why in served.items()
        }
        before, self._matching = self._matching, (steps, [flow.key for flow in waiting])
        if before == self._matching:
            return
        yield "a new matching" if served or waiting else "no flow wants a turn"
        for flow, why in served.items():
            verb = "sends" if state_of(flow) == "sending" else "waits"
            yield f"  {_name(flow)} {verb} at {format_rate(8 * flow.rate)}: {REASONS[why]}"
        for flow in waiting[:NAMED_WAITING]:
            yield f"  {_name(flow)} waits, held by the {flow.holder}"
        if len(waiting) > NAMED_WAITING:
            yield "  more flows wait"


def _name(flow: Flow) -> str:
    known_as, (src, dst) = flow.label or flow.service_name, flow.placement.labels
    return f"flow {flow.key}{f' ({known_as})' if known_as else ''}, {src} to {dst},"


def _diff(update: SwitchUpdate, before: WantedSwitch) -> Iterator[str]:
    """A line for each change. A meter is added before its rule, and deleted after it."""
    rules = dict(update.rules)
    if update.is_complete:
        rules = dict.fromkeys(before.rules) | rules
    if update.setup:
        old_caps, caps = before.setup.meters if before.setup else {}, update.setup.meters
        for name in old_caps | caps:
            cap = f"the {name.purpose.name.lower()} meter of port {name.port}"
            if name not in caps:
                yield f"delete {cap}"
            elif caps[name] != old_caps.get(name):
                yield f"set {cap} to {format_rate(caps[name].rate * 1000)}"
    for key, new in rules.items():
        old = before.rules.get(key)
        if old == new or (rule := new or old) is None:
            continue
        old_hold, hold = _hold_of(old), _hold_of(new)
        if hold and hold != old_hold:
            yield f"add a hold meter of {format_rate(hold.meter.rate * 1000)} for flow {hold.tag}"
        verb = "change" if old and new else "add" if new else "delete"
        effect = f": {_effect_of(new)}" if new and new.is_of_one_flow else ""
        yield f"{verb} {_name_of_rule(rule)}{effect}"
        if old_hold and old_hold != hold:
            yield f"delete the {'old ' * bool(hold)}hold meter of flow {old_hold.tag}"


def _hold_of(rule: Rule | None) -> HoldMeter | None:
    return rule.meter if rule and isinstance(rule.meter, HoldMeter) else None


def _name_of_rule(rule: Rule) -> str:
    if rule.is_of_one_flow and rule.tag:
        return f"the rule of flow {rule.tag}"
    if rule.timeout_s and not rule.match:
        return "the gate, the rule that leads to the flows' rules"
    fields = ", ".join(f"{name}={value}" for name, value in rule.match)
    return f"the rule for {fields or 'all packets'} in table {rule.table}"


def _effect_of(rule: Rule) -> str:
    words = {"dscp": "get DSCP {}", "queue": "join queue {}"}
    steps = [words[kind].format(value) for kind, value in rule.actions if kind in words]
    steps += [f"leave by port {rule.leave_by}"] if rule.leave_by else []
    return "packets " + " and ".join(["meet the hold meter" if _hold_of(rule) else "pass", *steps])
