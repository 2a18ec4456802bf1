"""An operator's rules send every packet where they sent it, however they are fitted around ours."""

import re

from hypothesis import given
from hypothesis import strategies as st

from flowround_tools.bridge.contents import Contents, Rule
from flowround_tools.bridge.sharing import USUAL_TABLES, fit_around, free_table, without_jumps

PACKETS = ("arp", "tcp", "udp", "icmp")
OUR_COOKIE = "cookie=0x464c524400000000"


@st.composite
def operators_rules(draw):
    """Like a bridge that has had no controller, table 0 ends in a rule that matches everything."""
    rules = [Rule(0, 0, "", draw(st.sampled_from(["NORMAL", "drop", "goto_table:1"])))]
    for table in (0, 1, 2, 5, 6, 12):
        onward = [f"goto_table:{later}" for later in (1, 2, 3, 5, 6, 12) if later > table]
        actions = st.sampled_from(["NORMAL", "drop", "output:1", "output:2", *onward])
        for priority in draw(st.sets(st.sampled_from([1, 10, 40, 41, 42, 32_768]), max_size=3)):
            match = draw(st.sampled_from([*PACKETS[:3], ""]))
            rules.append(Rule(table, priority, match, draw(actions)))
    return Contents(rules)


def with_flowrounds(contents, tables):
    actions = [*(f"goto_table:{table}" for table in tables[1:]), "NORMAL"]
    ours = [
        Rule(t, p, "", a, OUR_COOKIE)
        for t, a in zip(tables, actions, strict=True)
        for p in (10, 40)
    ]
    return ours + contents.rules


def fate(rules, packet, table=0):
    """The last action that the packet meets, and whether it passed flowround's rules."""
    matching = [rule for rule in rules if rule.table == table and rule.match in ("", packet)]
    if not matching:
        return "drop", False
    rule = max(matching, key=lambda rule: rule.priority)
    onward = re.fullmatch(r"(?:goto_table:|resubmit\(,)(\d+)\)?", rule.actions)
    return fate(rules, packet, int(onward[1])) if onward else (rule.actions, rule.is_flowrounds)


@given(operators_rules())
def test_in_a_shared_table_no_fate_changes_and_a_bypass_is_warned_of(own):
    fit = fit_around(own)
    for packet in PACKETS:
        action, is_metered = fate(with_flowrounds(fit.contents, USUAL_TABLES), packet)
        assert action == fate(own.rules, packet)[0]
        assert is_metered or action == "drop" or fit.warnings
    assert set(fit_around(fit.contents).contents.rules) == set(fit.contents.rules)


@given(operators_rules())
def test_behind_the_operators_rules_all_that_went_to_normal_is_metered(own):
    tables = range(free_table(own), free_table(own) + len(USUAL_TABLES))
    fit = fit_around(own, tables)
    for packet in PACKETS:
        action = fate(own.rules, packet)[0]
        assert fate(with_flowrounds(fit.contents, tables), packet) == (action, action == "NORMAL")
    assert without_jumps(fit.contents, tables) == own
