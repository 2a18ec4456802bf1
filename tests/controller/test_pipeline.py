"""What the switches are asked to hold: for hosts, gateways, meters, classes and each pipeline."""

import random
from copy import copy
from dataclasses import replace

import pytest

from flowround.ethernet import OFFLOADED_PACKET_BYTES
from flowround_controller.engine.pipeline.counting import Count, FlowCounters, MeterCount
from flowround_controller.engine.pipeline.difference import Holdings, SwitchSync
from flowround_controller.engine.pipeline.features import Features, TableFeatures, choose_layout
from flowround_controller.engine.pipeline.forwarding import FlowRule, SwitchRules
from flowround_controller.engine.pipeline.meters import Hold, caps_of, meter_for, smaller_burst
from flowround_controller.engine.pipeline.multi_table import MultiTable
from flowround_controller.engine.pipeline.pipeline import (
    HostSought,
    PacketIn,
    Pipeline,
    PortsReported,
    RulesCounted,
    SwitchRead,
)
from flowround_controller.engine.pipeline.rules import (
    COPY,
    NORMAL_PORT,
    Action,
    HoldMeter,
    MeterName,
    Purpose,
)
from flowround_controller.engine.pipeline.wanted import WantedSwitch
from flowround_controller.engine.topology import learning
from flowround_controller.engine.topology.packets import ARP, PROBE_MAC, TAGGED, Connection, Frame
from flowround_controller.engine.topology.ports import Network, ReportedPort
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Capacity, Fabric, Forwarding, Port, PortRef, Switch
from tests.controller.bench import Bench, FakeSwitch, mac_of

PORTS = "1: {ip: 10.0.0.1}, 2: {}, 3: {%s}, bond0: {bond: [4, 5]}"
BOND = PortRef("s1", "bond0")
CONNECTION = Connection("10.0.0.1", "10.0.0.2", "tcp", 5, 6)
HOLD = Hold(50_000, 100_000)


def port(number):
    return PortRef("s1", number)


class OneSwitch:
    """Ports 1 to 3, and a bond of 4 and 5."""

    def __init__(self, fabric):
        self.pipeline, self.wanted, self.now = Pipeline(fabric), WantedSwitch(), 100.0
        self.report()

    def report(self, down=()):
        self.handle(PortsReported("s1", {n: ReportedPort("", n not in down) for n in range(1, 6)}))

    def handle(self, event, after_s=0.0):
        self.now += after_s
        news = self.pipeline.handle(event, self.now)
        for update in self.pipeline.take_updates():
            self.wanted.apply(update)
        return news

    def hear(self, number, host, ip=None, ttl=None, vlan=0, after_s=0.1, table=0):
        mac = host if isinstance(host, str) else mac_of(host)
        frame = Frame(mac, "ff:ff:ff:ff:ff:ff", vlan, ip, ttl)
        return self.handle(PacketIn("s1", number, table, frame), after_s)

    def put_flow(self, src, dst, hold=None, connection=CONNECTION, tag=7):
        self.pipeline.put_flow_rule(FlowRule(connection, tag, src, dst, (), hold, 1))
        self.handle(RulesCounted(()))

    def rules_met(self, in_port, **packet):
        switch = FakeSwitch()
        switch.rules = self.wanted.rules
        return switch.rules_met({"in_port": in_port, "eth_dst": mac_of(99), **packet})

    def actions(self, in_port, **packet):
        return [action for rule in self.rules_met(in_port, **packet) for action in rule.actions]

    def meters(self, in_port, **packet):
        return [rule.meter for rule in self.rules_met(in_port, **packet) if rule.meter]

    def copies(self, in_port, **packet):
        return COPY[0] in self.actions(in_port, **packet)


@pytest.fixture
def start(tmp_path):
    def start(settings="", third_port=""):
        file = tmp_path / "fabric.yaml"
        ports = PORTS % third_port
        file.write_text(f"capacity: 1G\n{settings}\nswitches: {{s1: {{ports: {{{ports}}}}}}}\n")
        return OneSwitch(load_fabric(file))

    return start


@pytest.mark.parametrize("rate_bps", [10**6, 20 * 10**6, 10**9, 5 * 10**9, 10**11, 4 * 10**11])
def test_every_bucket_holds_offloaded_packets_and_refills_rightly_in_linux(rate_bps):
    fabric = Fabric((Switch("s1", 1, (Port(port(1), Capacity(rate_bps, rate_bps)),)),))
    for meter in (*caps_of("s1", Network(fabric, {})).values(), meter_for(Hold(rate_bps / 8, 0))):
        assert meter.burst * 125 >= OFFLOADED_PACKET_BYTES
        for burst in (meter.burst, smaller_burst(meter) or meter.burst):
            longest_refill_ms = burst * 1000 // meter.rate
            assert longest_refill_ms >= 2
            assert longest_refill_ms * meter.rate < 2**32


def test_normal_is_the_default_only_without_links_and_where_the_switch_has_it():
    rack, spines = load_fabric("rack"), load_fabric("leaf-spine")
    assert choose_layout(rack, Features()).forwarding.kind == "normal"
    assert choose_layout(rack, Features(has_normal=False)).forwarding.kind == "own"
    assert choose_layout(spines, Features()).forwarding.kind == "own"
    bench = Bench(replace(spines, forwarding=Forwarding("normal")))
    assert bench.switches["spine1"].exits({"in_port": 1, "eth_dst": mac_of(3)}) == [NORMAL_PORT]


@pytest.mark.parametrize(
    ("features", "pipeline"),
    [
        (Features(), "multi-table"),
        (Features(tables=4), "one-table"),
        (Features(described={0: TableFeatures(99, frozenset(), frozenset(), False)}), "one-table"),
        (Features(refused=frozenset({"multi-table"})), "one-table"),
        (Features(tables=1, refused=frozenset({"one-table"})), "grants"),
    ],
)
def test_a_switch_gets_the_best_pipeline_that_it_has_not_ruled_out(features, pipeline):
    assert choose_layout(load_fabric("rack"), features).pipeline == pipeline


@pytest.mark.parametrize("pipeline", ["multi-table", "one-table"])
def test_in_a_fabric_with_links_a_flow_follows_its_path_and_a_routed_one_does_not(pipeline):
    bench = Bench(replace(load_fabric("leaf-spine"), pipeline=pipeline))
    for host in range(1, 9):
        bench.hear(host)
    flows = {dst: bench.declare(src, dst, 10**9) for src, dst in [(1, 3), (2, 5)]}
    bench.run(20)
    uplinks = set()
    for dst, flow in flows.items():
        path = list(bench.walk(flow.src, flow.connection.fields() | {"eth_dst": mac_of(dst)}))
        routed = list(bench.walk(flow.src, flow.connection.fields() | {"eth_dst": mac_of(8)}))
        assert (path[-1], routed[-1]) == (flow.dst, bench.port_of(8))
        uplinks.add(path[0])
    assert len(uplinks) == 2
    flooded = bench.walk(bench.port_of(1), {"eth_dst": "ff:ff:ff:ff:ff:ff", "eth_type": ARP})
    hosts = [bench.port_of(host) for host in range(2, 9)]
    assert sorted((ref for ref in flooded if ref in hosts), key=str) == hosts


@pytest.mark.parametrize("pipeline", ["multi-table", "one-table"])
def test_traffic_with_no_rule_takes_the_first_queue(start, pipeline):
    switch = start(f"priority: {{queues: [7, 3, 1]}}\npipeline: {pipeline}")
    switch.hear(2, 2, "10.0.0.2")
    assert Action("queue", 7) in switch.actions(1, eth_dst=mac_of(2), **CONNECTION.fields())
    switch.put_flow(port(1), port(2))
    assert switch.actions(1, **CONNECTION.fields()).count(Action("queue", 3)) == 1
    assert Action("queue", 7) in switch.actions(1, **CONNECTION._replace(src_port=9).fields())


@pytest.mark.parametrize("pipeline", ["multi-table", "one-table"])
def test_a_flow_meets_its_hold_on_any_member_of_its_port_and_nowhere_else(start, pipeline):
    switch = start(f"pipeline: {pipeline}")
    switch.put_flow(BOND, port(2), HOLD)
    met = {n: switch.meters(n, **CONNECTION.fields()) for n in range(1, 6)}
    assert [n for n in met if HoldMeter in map(type, met[n])] == [4, 5]
    assert met[4][0] == met[5][0]


@pytest.mark.parametrize("pipeline", ["multi-table", "one-table"])
def test_a_rule_that_names_more_ports_wins(start, pipeline):
    switch = start(f"pipeline: {pipeline}")
    for tag, ports in enumerate([(5, 6), (0, 6), (0, 0)], 1):
        switch.put_flow(port(1), port(2), HOLD, Connection(*CONNECTION[:3], *ports), tag)
    packets = [Connection(*CONNECTION[:3], *ports).fields() for ports in [(5, 6), (9, 6), (9, 9)]]
    assert [switch.meters(1, **packet)[0].tag for packet in packets] == [1, 2, 3]


@pytest.mark.parametrize("pipeline", ["multi-table", "one-table"])
@pytest.mark.parametrize("spare", [0, 2, 1000])
def test_holds_get_the_meters_that_the_caps_leave_and_give_them_all_back(start, pipeline, spare):
    switch, draw = start(f"pipeline: {pipeline}"), random.Random(1)
    real, holds = FakeSwitch(8 + spare), {}
    sync = SwitchSync(real.holdings())
    real.apply(sync.changes(switch.wanted))
    caps = dict(real.meters)
    for _ in range(200):
        tag = draw.randint(1, 5)
        holds[tag] = draw.choice([None, HOLD, Hold(tag * 1000, 0)])
        switch.put_flow(port(1), port(2), holds[tag], CONNECTION._replace(src_port=tag), tag)
        real.apply(sync.changes(switch.wanted))
        real.apply(sync.free_holds(sync.unused_holds(), switch.wanted))
        real.apply(sync.changes(switch.wanted))
        own = {r.tag: r.meter for r in real.rules.values() if r.meter and r.meter not in caps}
        assert len(own) == min(spare, sum(map(bool, holds.values())))
        assert real.meters == caps | {own[tag]: meter_for(holds[tag]) for tag in own}
        assert len(real.meters) == len(caps) + len(own)
        if pipeline == "one-table":
            assert all(rule.meter for rule in real.rules.values() if rule.is_of_one_flow)
    for tag in holds:
        switch.pipeline.remove_flow_rule(CONNECTION._replace(src_port=tag))
    switch.handle(RulesCounted(()))
    real.apply(sync.changes(switch.wanted))
    assert real.meters == caps


def test_a_flows_totals_leave_out_its_drops_however_late_its_rule_counts():
    counters = FlowCounters()
    first, second = (HoldMeter(7, meter_for(Hold(rate, 0)), 2) for rate in (1000, 2000))

    def totals(matched, meters):
        counted = {hold: MeterCount(*(Count(n, n * 100) for n in both)) for hold, both in meters}
        (count,) = counters.update({7: Count(matched, matched * 100)}, counted)
        assert count[2::2] == (count.packets * 100, count.dropped_packets * 100)
        return count.packets, count.dropped_packets

    assert totals(10, []) == (10, 0)
    assert totals(10, [(first, (3, 20))]) == (13, 20)
    assert totals(10, [(first, (4, 25)), (second, (2, 5))]) == (16, 30)
    assert totals(146, []) == (116, 30)
    assert totals(4, []) == (120, 30)  # The switch has lost the rule, and been given it again.
    assert counters.dropped_packets == {2: 30}


def test_our_own_forwarding_moves_to_the_other_member_of_a_bond(start):
    switch = start("forwarding: own")
    switch.hear(4, 9)
    assert switch.actions(1, eth_dst=mac_of(9))[-1] == Action("output", 4)
    assert switch.actions(5) == []
    switch.report(down=[4])
    assert switch.actions(1, eth_dst=mac_of(9))[-1] == Action("output", 5)
    assert Action("output", 1) in switch.actions(5)


@pytest.mark.parametrize(("home", "echo"), [(0, 0), (0, TAGGED | 10), (TAGGED | 10, TAGGED | 10)])
def test_a_hosts_frames_that_come_back_on_a_bond_do_not_move_it(start, home, echo):
    switch = start()
    switch.hear(2, 2, "10.0.0.2", vlan=home)
    assert not switch.hear(5, 2, "10.0.0.2", vlan=echo).hosts_moved

    # A broadcast other than ARP is seen only as its echo. The host is then asked where it is.
    switch.hear(3, 3, "10.0.0.3", vlan=home)
    switch.hear(5, 3, vlan=echo, after_s=5)
    assert switch.wanted.probes == [("10.0.0.3", home, (3,))]
    switch.handle(PacketIn("s1", 3, 0, Frame(mac_of(3), PROBE_MAC, home, "10.0.0.3")), 0.001)
    for host in (2, 3):
        assert switch.pipeline.port_of(f"10.0.0.{host}") == port(host)
        assert not switch.copies(5, eth_src=mac_of(host), vlan_vid=echo)
        assert MeterName(Purpose.EGRESS, host) in switch.meters(
            1, eth_dst=mac_of(host), vlan_vid=echo
        )
    assert switch.hear(5, 2, "10.0.0.2", vlan=echo, after_s=5).hosts_moved
    assert switch.pipeline.port_of("10.0.0.2") == BOND


def test_an_address_beyond_a_router_leads_to_it_and_a_routed_neighbour_stays_put(start):
    switch = start()
    assert switch.pipeline.port_of("192.0.2.7") is None
    for ttl in (None, 63):
        switch.hear(1, 1, "10.0.0.1", ttl)
    switch.hear(3, 3, "10.0.0.2", ttl=63)
    switch.hear(2, 2, "10.0.0.2", ttl=64)
    for ip in ("10.0.0.1", "10.0.0.2"):
        switch.hear(3, 3, ip, ttl=63)
    names = ("10.0.0.1", "10.0.0.2", "192.0.2.7", "2001:db8::1", "h9")
    assert [*map(switch.pipeline.port_of, names)] == [port(1), port(2), port(3), None, None]

    def is_copied(ip):
        return switch.copies(3, eth_src=mac_of(3), eth_type=0x0800, ipv4_src=ip)

    assert (is_copied("10.0.0.2"), is_copied("198.51.100.99")) == (False, True)
    for host in range(20):
        switch.hear(3, 3, f"198.51.100.{host}", ttl=50)
    assert not is_copied("198.51.100.99")


def test_a_lowered_ttl_makes_no_router_for_good(start):
    switch = start()

    def router():
        return switch.pipeline.port_of("192.0.2.7")

    switch.hear(2, 2, "10.0.0.2", ttl=63)
    assert router() is None
    switch.hear(2, 2, "10.0.0.22", ttl=63)
    assert router() == port(2)
    switch.hear(2, 2, "10.0.0.2")  # It claims the address, so it did not route for it.
    assert router() is None
    switch.hear(2, 2, "10.0.0.23", ttl=63)
    for host in range(3):
        switch.hear(3, 3, f"198.51.100.{host}", ttl=50)
    assert router() == port(3)


def test_a_new_port_rewrites_no_rule_of_another_port(start, monkeypatch):
    switch = start()
    switch.hear(2, 2, "10.0.0.2")
    switch.put_flow(port(1), port(2))
    for writer in ("entering", "for_host"):
        monkeypatch.delattr(MultiTable, writer)
        monkeypatch.delattr(SwitchRules, writer)
    fabric = switch.pipeline.fabric
    (s1,) = fabric.switches
    grown = replace(s1, ports=(*s1.ports, Port(port(6), Capacity(10**6, 10**6))))
    switch.pipeline.configure(replace(fabric, switches=(grown,)))
    switch.pipeline.handle(PortsReported("s1", {n: ReportedPort("", True) for n in range(1, 7)}), 0)
    (update,) = switch.pipeline.take_updates()
    assert [rule.meter for _, rule in update.rules] == [MeterName(Purpose.INGRESS, 6)]
    assert (update.is_complete, len(update.setup.meters)) == (False, 5 * len(Purpose))


@pytest.mark.parametrize("max_meters", [9, 200_000])
@pytest.mark.parametrize(
    "settings",
    ["", "forwarding: own", "pipeline: one-table\nforwarding: own", "priority: {queues: [0, 1]}"],
)
def test_following_changes_gives_the_rules_that_starting_afresh_would(start, settings, max_meters):
    switch, draw = start(settings), random.Random(1)
    pipeline, sync = switch.pipeline, SwitchSync(Holdings(max_meters))
    (s1,) = pipeline.fabric.switches
    for step in range(300):
        number, other = draw.sample(range(1, 7), 2)
        match draw.randrange(5):
            case 0:
                present = draw.sample(range(1, 7), draw.randint(4, 6))
                ports = {n: ReportedPort("", draw.random() < 0.8) for n in present}
                switch.handle(PortsReported("s1", ports))
            case 1:
                capacity = Capacity(number * 10**6, 10**6)
                sixth = Port(port(6), capacity, mac=draw.choice([None, mac_of(other)]))
                ports = (*draw.sample(s1.ports, 3), sixth)
                pipeline.configure(replace(pipeline.fabric, switches=(replace(s1, ports=ports),)))
            case 2:
                ends = [draw.choice([port(1), port(2), port(6), BOND]) for _ in range(2)]
                connection = Connection("10.0.0.1", f"10.0.0.{other}", "tcp", number, 6)
                pipeline.put_flow_rule(FlowRule(connection, step, *ends, (), None, 1))
            case _:
                ip, ttl = f"10.0.0.{draw.randint(1, 5)}", draw.choice([None, 63])
                switch.hear(number, other, ip, ttl)
        switch.handle(RulesCounted(()))
        sync.changes(switch.wanted)
        afresh, wanted, fresh_sync = (
            copy(pipeline),
            WantedSwitch(),
            SwitchSync(Holdings(max_meters)),
        )
        afresh._start_afresh()
        wanted.apply(*afresh.take_updates())
        fresh_sync.changes(wanted)
        assert set(sync.held.rules.values()) == set(fresh_sync.held.rules.values()), step
        assert sync.held.meters == fresh_sync.held.meters, step


def test_a_guessed_capacity_is_not_capped(start):
    switch = start(third_port="capacity: {ingress: about 5M, egress: 7M}")
    switch.hear(3, 3)
    assert switch.meters(3) == []
    assert switch.meters(1, eth_dst=mac_of(3))[-1] == MeterName(Purpose.EGRESS, 3)
    assert MeterName(Purpose.INGRESS, 3) not in switch.wanted.setup.meters


def test_the_file_can_name_the_gateway(start):
    switch = start("pipeline: grants", third_port="gateway: [192.0.2.0/24]")
    assert [*map(switch.pipeline.port_of, ["192.0.2.7", "10.9.9.9"])] == [port(3), None]
    assert (switch.wanted.rules, switch.wanted.setup.meters) == ({}, {})


def test_a_host_is_sought_in_each_vlan_that_a_port_has_shown(start):
    switch = start()
    switch.hear(5, 9, vlan=TAGGED | 10)
    switch.handle(HostSought("10.0.0.9"))
    assert {probe[1:] for probe in switch.wanted.probes} == {(0, (1, 2, 3, 4)), (TAGGED | 10, (4,))}


def test_a_port_that_invents_hosts_pushes_out_only_its_own(start, monkeypatch):
    monkeypatch.setattr(learning, "MAX_HOSTS", 50)
    monkeypatch.setattr(learning, "MAX_ADDRESSES", 50)
    switch = start()
    switch.hear(2, 2, "10.0.0.2")
    for host in range(250):
        switch.hear(1, f"06:00:00:00:00:{host:02x}", f"10.7.0.{host}")
    switch.hear(3, 3, "10.0.0.3")
    assert [switch.pipeline.port_of(f"10.0.0.{n}") for n in (2, 3)] == [port(2), port(3)]
    assert len(switch.wanted.rules) < 200


@pytest.mark.parametrize(
    ("settings", "table", "packet"),
    [
        ("", 0, {"eth_type": ARP}),
        ("pipeline: one-table", 0, {"eth_type": ARP}),
        ("observe: true", 2, CONNECTION.fields() | {"eth_src": mac_of(1)}),
    ],
    ids=["learning", "one-table", "observing"],
)
def test_a_port_that_crowds_out_the_others_is_muted_and_still_forwarded(
    start, settings, table, packet
):
    switch, copies = start(settings), 0
    switch.hear(1, 1, "10.0.0.1")
    for tick in range(20_000):
        if tick % 20 == 0:
            is_copied = switch.copies(1, **packet)
            assert switch.actions(1, **packet)[-1] == Action("output", NORMAL_PORT)
            assert switch.copies(2, **packet)
            switch.handle(RulesCounted(()))
        switch.now += 1 / 4000
        if is_copied:
            copies += 1
            switch.hear(1, 1, table=table, after_s=0)
    assert 400 < copies < 5 * 300


@pytest.mark.parametrize("settings", ["", "forwarding: own", "pipeline: one-table"])
def test_a_restarted_controller_wants_the_rules_that_it_finds(start, settings):
    before = start(settings)
    before.hear(2, 2, "10.0.0.2")
    before.hear(5, 2, "10.0.0.2", vlan=TAGGED | 10)
    before.hear(4, 9, "fd00::9", vlan=TAGGED | 10)
    before.hear(4, 9, vlan=TAGGED | 20)
    before.hear(1, 9, after_s=0.001, vlan=TAGGED | 20)
    for host in range(20):
        before.hear(3, 3, f"198.51.100.{host}", ttl=50)
    after = start(settings)
    after.handle(SwitchRead("s1", Features(), tuple(before.wanted.rules.values())))
    assert after.wanted.rules == before.wanted.rules
