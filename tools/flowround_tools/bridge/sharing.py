"""Fits an operator's own rules around flowround's, so that their packets go where they went.

flowround's rules take every packet that reaches their first table. If that is table 0, the
operator's rules must outrank them there. If it is a later one, the operator's rules keep table 0,
and hand flowround the packets that they used to hand to NORMAL.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from flowround.errors import FlowroundError
from flowround_controller.engine.pipeline.rules import FLOW_PRIORITY
from flowround_controller.fabric.model import TABLES_USED
from flowround_tools.bridge.contents import Contents, Rule, is_flowrounds_meter

USUAL_TABLES = range(TABLES_USED["multi-table"])
LAST_TABLE, TOP_PRIORITY = 253, 65_535

_TABLE_NUMBER = re.compile(r"(goto_table:|resubmit\(\w*,|\btable=)(\d+)")
_ENDS_IN_NORMAL = re.compile(r"(?<![^,])NORMAL$")
_SENDS_OUT = re.compile(r"\b(output|enqueue|group|bundle|NORMAL|FLOOD|ALL|LOCAL|IN_PORT)\b")


@dataclass
class Fit:
    """The operator's rules, as rewritten to work beside flowround's.

    `changes` say what had to move, and `warnings` what flowround will not see or leave alone.
    `is_bypassed` is true if the operator's rules take traffic from flowround's in table 0.
    """

    contents: Contents
    changes: list[str]
    warnings: list[str]
    is_bypassed: bool = False


def fit_around(own: Contents, tables: range = USUAL_TABLES) -> Fit:
    """Rewrites the operator's rules so that they work while flowround uses `tables`."""
    fit = _move_tables(own, tables)
    fit = _lead_into(fit, tables.start) if tables.start else _raise_priorities(fit, free_table(own))
    if meters := [meter_id for meter_id in own.meters if is_flowrounds_meter(meter_id)]:
        fit.warnings.append(f"flowround may change or delete your meter {', '.join(meters)}.")
    return fit


def without_jumps(fitted: Contents, tables: range) -> Contents:
    """Turns the jumps to flowround's first table back into NORMAL, before the tables change."""
    if not tables.start:
        return fitted
    jump = re.compile(rf"(?<![^,])resubmit\(,{tables.start}\)$")
    rules = [rule._replace(actions=jump.sub("NORMAL", rule.actions)) for rule in fitted.rules]
    return replace(fitted, rules=rules)


def free_table(own: Contents) -> int:
    """A round number for `first_table`, past the operator's tables or else in a gap among them."""
    used = _tables_used(_move_tables(own, USUAL_TABLES).contents, spared=0) | _tables_used(
        own, spared=0
    )
    free = [first for first in range(10, 250, 10) if used.isdisjoint(range(first, first + 10))]
    return next((first for first in free if first > max(used, default=0)), max(free, default=10))


def tables_of(rules: Sequence[Rule]) -> range | None:
    """The tables that flowround's rules use. None if it has none, or they lead to an empty one."""
    tables = [rule.table for rule in rules if rule.is_flowrounds]
    return range(min(tables), max(tables) + 1) if tables and not dead_ends(rules) else None


def with_normal_ahead(fitted: Contents) -> Contents:
    """The same rules, and a copy of the bridge's NORMAL rule that outranks flowround's.

    That keeps the forwarding as it was while `attach` checks the controller's rules.
    """
    ahead = [rule._replace(priority=FLOW_PRIORITY) for rule in fitted.rules if rule.is_default]
    return replace(fitted, rules=fitted.rules + ahead)


def forwards_as_normal(rules: Sequence[Rule]) -> bool:
    """Whether flowround's rules leave the forwarding to the bridge's own logic."""
    return any(rule.is_flowrounds and "NORMAL" in rule.actions for rule in rules)


def dead_ends(rules: Sequence[Rule]) -> set[int]:
    """The empty tables to which flowround's rules lead."""
    onward = {n for rule in rules if rule.is_flowrounds for n in _tables_named(rule.actions)}
    return onward - {rule.table for rule in rules}


def _move_tables(own: Contents, tables: range) -> Fit:
    """Renumbers the operator's tables that flowround needs, and the actions that name them."""
    # Table 0 is shared, and a jump to flowround's first table is meant to go there.
    used = _tables_used(own, spared=tables.start)
    moves = _raised((table for table in used if table >= tables.start), tables.stop, LAST_TABLE)

    def renumbered(text: str) -> str:
        return _TABLE_NUMBER.sub(lambda at: f"{at[1]}{moves.get(int(at[2]), at[2])}", text)

    rules = [
        rule._replace(table=moves.get(rule.table, rule.table), actions=renumbered(rule.actions))
        for rule in own.rules
    ]
    groups = {group_id: renumbered(text) for group_id, text in own.groups.items()}
    changes = [f"Your tables move out of flowround's way: {_listed(moves)}."] if moves else []
    return Fit(Contents(rules, own.meters, groups), changes, [])


def _raise_priorities(fit: Fit, free: int) -> Fit:
    """Lifts the operator's rules in table 0 above flowround's, in the same order."""
    first = _reachable([rule for rule in fit.contents.rules if rule.table == 0])
    rules = [rule for rule in fit.contents.rules if rule.table]
    if first and not first[-1].match:
        if re.fullmatch(r"NORMAL|CONTROLLER:\d+", first[-1].actions):
            # flowround takes over this rule's job. It stays as a fallback until then.
            rules.append(first.pop()._replace(priority=0))
    elif any(rule.actions != "drop" for rule in first):
        first.append(Rule(0, -1, "", "drop"))  # An allow list drops whatever it does not match.
    moves = _raised((rule.priority for rule in first), FLOW_PRIORITY + 1, TOP_PRIORITY)
    raised = [rule._replace(priority=moves.get(rule.priority, rule.priority)) for rule in first]
    if moves.pop(-1, None):
        fit.changes.append("Packets that match none of your rules are dropped by a new rule.")
    if moves:
        fit.changes.append(f"Your priorities in table 0 rise above flowround's: {_listed(moves)}.")
    cure = f"To put flowround behind your rules, set `first_table: {free}` and attach again."
    passing = [rule for rule in raised if rule.actions != "drop"]
    if raised and not raised[-1].match:
        fit.warnings.append(
            f"flowround will see no traffic, since `{raised[-1]}` takes all that is left. {cure}"
        )
    elif passing:
        fit.warnings.append(f"{_bypass(passing)} {cure}")
    contents = replace(fit.contents, rules=raised + rules)
    return replace(fit, contents=contents, is_bypassed=bool(passing))


def _lead_into(fit: Fit, first_table: int) -> Fit:
    """Sends to flowround's first table the packets that the operator's rules sent to NORMAL."""
    jump = f"resubmit(,{first_table})"
    own = fit.contents.rules
    rules = [
        rule._replace(actions=_ENDS_IN_NORMAL.sub(jump, rule.actions))
        if rule.table < first_table
        else rule
        for rule in own
    ]
    if rules != own:
        fit.changes.append(f"Your rules that end in NORMAL lead to table {first_table} instead.")
    if not any(rule.table == 0 for rule in rules):
        rules.append(Rule(0, 0, "", jump))
    ahead = [rule for rule in rules if rule.table < first_table]
    if not any(first_table in _tables_named(rule.actions) for rule in ahead):
        fit.warnings.append(
            f"flowround will see no traffic, since none of your rules leads to table {first_table}."
        )
    elif passing := [rule for rule in ahead if _SENDS_OUT.search(rule.actions)]:
        fit.warnings.append(_bypass(passing))
    return replace(fit, contents=replace(fit.contents, rules=rules))


def _reachable(table: list[Rule]) -> list[Rule]:
    """A table's rules by falling priority, as far as the first that matches everything."""
    ordered = sorted(table, key=lambda rule: (-rule.priority, not rule.match))
    ends = (place + 1 for place, rule in enumerate(ordered) if not rule.match)
    return ordered[: next(ends, None)]


def _raised(numbers: Iterable[int], least: int, most: int) -> dict[int, int]:
    """The smallest moves that bring all numbers to `least` or above, and keep their order."""
    moves = {}
    for number in sorted(set(numbers)):
        if number >= least:
            break
        if least > most:
            raise FlowroundError("the bridge's own rules leave no room for flowround's")
        moves[number], least = least, least + 1
    return moves


def _tables_named(text: str) -> Iterator[int]:
    return (int(number) for _, number in _TABLE_NUMBER.findall(text))


def _tables_used(own: Contents, spared: int) -> set[int]:
    texts = [*(rule.actions for rule in own.rules), *own.groups.values()]
    named = {number for text in texts for number in _tables_named(text)} - {spared}
    return (named | {rule.table for rule in own.rules}) - {0}


def _listed(moves: dict[int, int], most: int = 6) -> str:
    words = [f"{old} to {new}" for old, new in moves.items()]
    return ", ".join(words[:most]) + (", and so on" if len(words) > most else "")


def _bypass(rules: list[Rule]) -> str:
    which = f"your rule `{rules[0]}`" + (f" and {len(rules) - 1} more" if rules[1:] else "")
    return f"traffic that is forwarded by {which} is neither capped nor scheduled."
