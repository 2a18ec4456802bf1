"""Declared transfers and caps, where hosts are tagged, behind a bond, or beyond a router."""

import re
from contextlib import ExitStack

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.bridges import DPID, add_bond, add_bridge, add_cables, add_ports, hand_over
from tests.switch.traffic import ENDLESS, Blast, Transfer, fabric, flow_rules, rates_bps

FOUR = fabric("", "", "", "")
TAGGED_AND_BONDED = f"""
capacity: 20Mbit/s
priority: {{dscp: [0, 8, 16]}}
switches:
  ours:
    dpid: {DPID}
    ports:
      t1: {{capacity: {{ingress: 4Mbit/s, egress: 3Mbit/s}}}}
      t2: {{}}
      t4: {{}}
      bond0: {{bond: [m1, m2], capacity: {{ingress: 5Mbit/s, egress: 6Mbit/s}}}}
"""


def wire_through_the_labs_switch(lab):
    """The lab's switch becomes a patch panel. h1 and h4 reach our bridge with the tag 10, h2 on an
    access port of that VLAN, and h3 through another switch and a bond."""
    add_bridge(lab, "ours", managed=True)
    add_bridge(lab, "next")
    add_cables("t1", "t2", "t3", "t4")
    add_ports(lab, "s1", dict.fromkeys(["t1x", "t2x", "t3x", "t4x"], ""))
    add_ports(lab, "ours", {"t1": "", "t2": "tag=10", "t4": ""})
    add_ports(lab, "next", {"t3": "tag=10"})
    add_bond(lab, "ours", "next", "m1", "m2")
    for host in (1, 2, 3, 4):
        patch(lab, host, tagged=host in (1, 4))


def patch(lab, host, *, tagged):
    push, pop = "push_vlan:0x8100,mod_vlan_vid:10," * tagged, "pop_vlan," * tagged
    back = f"in_port=t{host}x" + ",dl_vlan=10" * tagged
    rules = [
        f"in_port={host},actions={push}t{host}x",
        f"priority={1 + tagged},{back},actions={pop}{host}",
    ]
    lab.ovs.ofctl("add-flows", "s1", "-", lines=rules)


def drops(lab):
    stats = lab.ovs.ofctl("meter-stats", "ours")
    return dict(re.findall(r"meter:(\d+) .*\n0: packet_count:(\d+)", stats))


def assert_the_caps_hold(lab):
    before = drops(lab)
    with ExitStack() as stack:
        pairs = [("h1", "h4"), ("h4", "h1"), ("h3", "h2"), ("h2", "h3")]
        blasts = [stack.enter_context(Blast(lab, *pair, 12e6)) for pair in pairs]
        wait_until(lambda: len(drops(lab).items() - before.items()) >= 4, "four empty buckets")
        assert rates_bps(blasts, 1) == pytest.approx([4e6, 3e6, 5e6, 6e6], rel=0.15)


def assert_transfers_take_turns(lab, table):
    def rule_of(transfer):
        return lab.ovs.ofctl("dump-flows", "ours", f"table={table},tcp,tp_src={transfer.port}")

    with Client() as client:
        large = Transfer(lab, "h4", "h3", 10**8, client)
        inward = Transfer(lab, "h3", "h1", 10**8, client)
        small = Transfer(lab, "h2", "h3", 500_000, client)
        wait_until(lambda: "meter:" in rule_of(large), "the large flow to be held")
        flows = lab.controller.status()["flows"]
        assert {(flow["src"], flow["dst"]) for flow in flows} == {
            ("ours:t4", "ours:bond0"),
            ("ours:t2", "ours:bond0"),
            ("ours:bond0", "ours:t1"),
        }
        assert small.arrives_whole()
        assert large.received < small.size / 2
        wait_until(lambda: re.search(r"n_packets=[1-9].*ip_dscp", rule_of(inward)), "a marked flow")
        large.stop()
        inward.stop()


def test_on_vlans_and_a_bond_each_forwarding_keeps_the_caps_and_schedules(start_lab):
    lab = start_lab(FOUR, control="none")
    wire_through_the_labs_switch(lab)
    for forwarding, settings, table in [
        ("normal", "", 2),
        ("table", "forwarding: {table: 10}\nfirst_table: 1", 3),
        ("own", "forwarding: own", 2),
    ]:
        if forwarding == "table":
            theirs = ["table=0,priority=1,actions=goto_table:1", "table=10,actions=NORMAL"]
            lab.ovs.ofctl("add-flows", "ours", "-", lines=theirs)
        elif forwarding == "own":
            patch(lab, 2, tagged=True)  # Our own forwarding cannot see an access port's tag.
        hand_over(lab, "ours", TAGGED_AND_BONDED + settings, forwarding=forwarding)
        assert lab.net.unreachable() == []
        assert_transfers_take_turns(lab, table)
        assert_the_caps_hold(lab)


def test_a_routed_flow_is_policed_once_and_ends_at_the_router_if_its_host_is_beyond(start_lab):
    lab = start_lab(fabric("", "", "", top="capacity: 20Mbit/s\nobserve: true"))
    for host, far in (("h1", "10.0.0.2"), ("h2", "10.0.0.1")):
        lab.net.run_on(host, "ip", "route", "add", far, "via", "10.0.0.3")
    lab.net.run_on(
        "h3",
        "sysctl",
        "-qw",
        "net.ipv4.ip_forward=1",
        "net.ipv4.conf.all.send_redirects=0",
        "net.ipv4.conf.eth0.send_redirects=0",
    )
    with Client() as client:
        routed = Transfer(lab, "h1", "h2", ENDLESS, client)
        wait_until(lambda: routed.received > 4_000_000, "the transfer to get going", 20)
        (flow,) = [flow for flow in lab.controller.status()["flows"] if not flow["observed"]]
        counted = int(re.search(r"n_bytes=(\d+)", flow_rules(lab)[routed.port])[1])
        assert (flow["src"], flow["dst"], flow["standing"]) == ("h1", "h2", "good")
        assert 0 < counted < 1.1 * routed.received
        assert routed.stops_whole()
    assert (
        int(re.search(r"rx pkts=\d+, bytes=(\d+)", lab.ovs.ofctl("dump-ports", "s1", 3))[1]) > 4e6
    )
    assert lab.controller.status()["switches"][0]["packet_ins"] < 1_000

    body = {"src": "10.0.0.1", "dst": "192.0.2.7", "size": 10**7}
    assert lab.controller.request("POST", "/v1/flows", body)[0] == 201
    assert ("h1", "h3") in [(f["src"], f["dst"]) for f in lab.controller.status()["flows"]]
