"""The rules, meters and groups of a bridge: reading them, and writing them back unchanged."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

from flowround.errors import FlowroundError
from flowround_controller.engine.pipeline.difference import OUR_METER_IDS
from flowround_controller.engine.pipeline.rules import COOKIE, COOKIE_MASK
from flowround_tools.bridge.openvswitch import Bridge, run

DEFAULT_PRIORITY = 32_768
_OPTION = re.compile(
    r"(cookie|importance|(idle|hard)_timeout)=\w+"
    r"|send_flow_rem|check_overlap|reset_counts|no_(packet|byte)_counts"
)
# Versions differ in what comes before the counters: since 3.2, a cookie may.
_NATIVE_LINE = re.compile(r"^(.*?)\bn_bytes=\d+, (.*?),?actions=(.*)", re.MULTILINE)
# The rule that forwards while the controller's are missing. The controller leaves it alone.
_FALLBACK_COOKIE = "cookie=0x464c524200000000"
_PAST_OPENFLOW_10 = re.compile(r"meter:|goto_table:|write_|clear_actions|push_vlan|pop_vlan")


class Rule(NamedTuple):
    """One OpenFlow rule in `ovs-ofctl`'s syntax. `options` are its cookie, timeouts and flags."""

    table: int
    priority: int
    match: str
    actions: str
    options: str = ""

    def __str__(self) -> str:
        return ",".join(filter(None, [self.key, self.options])) + f" actions={self.actions}"

    @property
    def key(self) -> str:
        """The table, priority and match, which identify the rule on its bridge."""
        return f"table={self.table},priority={self.priority},{self.match}".rstrip(",")

    @property
    def is_flowrounds(self) -> bool:
        cookie = re.search(r"cookie=(\w+)", self.options)
        return cookie is not None and int(cookie[1], 16) & COOKIE_MASK == COOKIE

    @property
    def is_fallback(self) -> bool:
        return _FALLBACK_COOKIE in self.options

    @property
    def is_default(self) -> bool:
        """Whether it is the rule that Open vSwitch gives a bridge with no controller."""
        return self[:4] == (0, 0, "", "NORMAL")

    @property
    def expires(self) -> bool:
        return "_timeout=" in self.options


@dataclass(frozen=True)
class Contents:
    """What a bridge loses when it is flushed. Meters and groups map an id to its whole text."""

    rules: list[Rule] = field(default_factory=list)
    meters: dict[str, str] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)

    def without_flowrounds(self) -> "Contents":
        """The operator's part. If flowround has no rule on the bridge, that is every meter."""
        rules = [rule for rule in self.rules if not (rule.is_flowrounds or rule.is_fallback)]
        meters = self.meters
        if any(rule.is_flowrounds for rule in self.rules):
            meters = {key: text for key, text in meters.items() if not is_flowrounds_meter(key)}
        return Contents(rules, meters, self.groups)

    def operators_part(self) -> "Contents":
        """The operator's part of an attached bridge. An unused meter with our id is a leftover."""
        rules = self.without_flowrounds().rules
        used = {meter for rule in rules for meter in re.findall(r"meter:(\d+)", rule.actions)}
        kept = {k: v for k, v in self.meters.items() if k in used or not is_flowrounds_meter(k)}
        return Contents(rules, kept, self.groups)

    def lasting(self) -> "Contents":
        """Without the rules that time out."""
        return Contents([rule for rule in self.rules if not rule.expires], self.meters, self.groups)

    @property
    def has_rules(self) -> bool:
        return not all(rule.is_default for rule in self.rules)

    def shared_with(self, other: "Contents") -> "Contents":
        """The part of this that has the same keys and ids as something in `other`."""
        keys = {rule.key for rule in other.rules}
        return Contents(
            [rule for rule in self.rules if rule.key in keys],
            {key: text for key, text in self.meters.items() if key in other.meters},
            {key: text for key, text in self.groups.items() if key in other.groups},
        )


def is_flowrounds_meter(meter_id: str) -> bool:
    return int(meter_id) in OUR_METER_IDS if meter_id.isdecimal() else meter_id == "controller"


def read_rules(bridge: Bridge) -> list[Rule]:
    lines = [line.partition(" actions=") for line in bridge.ofctl("dump-flows").splitlines()]
    return [_rule(head, actions) for head, found, actions in lines if found]


def read_contents(bridge: Bridge) -> Contents:
    rules, as_given = read_rules(bridge), _actions_as_given(bridge)
    has_meters = max(bridge.versions) >= "OpenFlow13"
    meters = " ".join(bridge.ofctl("dump-meters").split()) if has_meters else ""
    meter_pattern = r"meter=(\w+)(?: (?!meter=|OFPST_)\S+)*"
    groups = re.finditer(r"group_id=(\d+).*", bridge.ofctl("dump-groups"))
    return Contents(
        [rule._replace(actions=as_given.get(rule.key, rule.actions)) for rule in rules],
        {found[1]: found[0] for found in re.finditer(meter_pattern, meters)},
        {found[1]: found[0] for found in groups},
    )


def _rule(head: str, actions: str) -> Rule:
    numbers = {"table": 0, "priority": DEFAULT_PRIORITY}
    options, fields = [], []
    for word in re.findall(r"[^, ]+", head):
        name, _, value = word.partition("=")
        if name in numbers:
            numbers[name] = int(value)
        elif _OPTION.fullmatch(word):
            options.append(word)
        else:
            # Some versions print this shorthand, and none reads it.
            fields.append("ip,nw_proto=2" if word == "igmp" else word)
    return Rule(numbers["table"], numbers["priority"], ",".join(fields), actions, ",".join(options))


def _actions_as_given(bridge: Bridge) -> dict[str, str]:
    """Each rule's actions as its author wrote them, by the rule's key.

    A dump over OpenFlow translates actions into its own version, and not always faithfully.
    `mod_vlan_vid` comes back as `push_vlan`, which would give a tagged frame a second tag. The
    daemon's own listing has the actions as they were given, though no cookies or timeouts.
    """
    try:
        listing = run("ovs-appctl", "--", "bridge/dump-flows", bridge.name)
    except FlowroundError:
        return {}  # A daemon that was started without a pid file cannot be asked.
    as_given = {}
    for counters, head, actions in _NATIVE_LINE.findall(listing):
        table = re.search(r"\btable(?:_id)?=(\d+)", counters)
        as_given[_rule(f"table={table[1] if table else 0},{head}", actions).key] = actions
    return as_given


def doubtful_rules(bridge: Bridge) -> list[Rule]:
    """The rules that might not be written back as they were given.

    A dump may have translated them, and the daemon does not tell how they were written.
    """
    tagging = [rule for rule in read_rules(bridge) if "push_vlan" in rule.actions]
    as_given = _actions_as_given(bridge) if tagging else {}
    return [rule for rule in tagging if rule.key not in as_given]


def set_fallback(bridge: Bridge, table: int | None) -> None:
    """Keeps a NORMAL rule of the lowest priority in this table only. None removes it."""
    rules = read_rules(bridge)
    if any(rule.is_fallback and rule.table != table for rule in rules):
        bridge.ofctl("del-flows", f"{_FALLBACK_COOKIE}/-1")
    if table is not None:
        fallback = Rule(table, 0, "", "NORMAL", _FALLBACK_COOKIE)
        if all(rule.key != fallback.key for rule in rules):
            bridge.ofctl("add-flow", str(fallback))


def require_writable(bridge: Bridge, contents: Contents) -> None:
    """Fails if a rule could not be put back, while the bridge still has it."""

    def parse(lines: list[str], version: str) -> str:
        return run("ovs-ofctl", f"--protocols={version}", "parse-flows", "-", lines=lines)

    try:
        _write_rules(bridge, sorted(contents.rules, key=_version_of), parse)
    except FlowroundError as error:
        raise FlowroundError(
            f"{bridge.name} has a rule that could not be put back, so it was left as it is: {error}"
        ) from None


def change(bridge: Bridge, old: Contents, new: Contents) -> None:
    """Takes a bridge from one set of contents to another, by writing only the difference.

    Anything in neither set is left alone, and anything in both keeps its counters. Meters and
    groups are added first and deleted last, since a rule needs them and is deleted with them.
    """
    for meter_id, text in new.meters.items():
        if old.meters.get(meter_id) != text:
            bridge.ofctl("mod-meter" if meter_id in old.meters else "add-meter", text)
    groups = [
        f"{'modify' if group_id in old.groups else 'add'} {text}"
        for group_id, text in new.groups.items()
        if old.groups.get(group_id) != text
    ]
    if groups:
        bridge.ofctl("add-groups", "-", lines=groups)
    held = set(old.rules)
    # In this order, no packet meets a general rule before the exceptions to it are in.
    added = sorted((r for r in new.rules if r not in held), key=lambda r: (-r.table, -r.priority))
    _write_rules(bridge, added, partial(bridge.ofctl, "add-flows", "-"))
    if keys := {rule.key for rule in old.rules} - {rule.key for rule in new.rules}:
        bridge.ofctl("add-flows", "-", lines=(f"delete_strict {key}" for key in keys))
    for group_id in old.groups.keys() - new.groups.keys():
        bridge.ofctl("del-groups", f"group_id={group_id}")
    for meter_id in old.meters.keys() - new.meters.keys():
        bridge.ofctl("del-meter", f"meter={meter_id}")


def _write_rules(bridge: Bridge, rules: list[Rule], write: Callable[..., str]) -> None:
    for version, alike in groupby(rules, _version_of):
        lines = [str(rule) for rule in alike]
        if version in bridge.versions:
            # OpenFlow 1.0 implies this flag, and has no way to say it.
            implied = ",reset_counts" if version == "OpenFlow10" else ""
            with suppress(FlowroundError):
                write(lines=[line.replace(implied, "") for line in lines], version=version)
                continue
        write(lines=lines, version=",".join(bridge.versions))


def _version_of(rule: Rule) -> str:
    """The OpenFlow version that probably installed the rule, and so can write it unchanged."""
    if "importance=" in rule.options:
        return "OpenFlow14"
    # Open vSwitch sets this flag on every rule that comes by OpenFlow 1.0.
    is_old = "reset_counts" in rule.options and not _PAST_OPENFLOW_10.search(rule.actions)
    return "OpenFlow10" if is_old else "OpenFlow13"
