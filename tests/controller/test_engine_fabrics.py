import random
from collections import Counter

import pytest

from flowround_controller.engine.rounds.capacity import payload_rate
from flowround_controller.engine.topology.routes import Routes
from flowround_controller.fabric.load import load_fabric
from tests.controller.bench import Bench, mac_of

BROADCAST = {"eth_dst": "ff:ff:ff:ff:ff:ff", "eth_type": 0x0806}


def bench_of(source):
    bench = Bench(load_fabric(source))
    for host in range(1, len(bench.engine.fabric.host_ports) + 1):
        bench.hear(host)
    return bench


def path_in_the_switches(bench, flow):
    packet = dict(flow.connection.fields(), eth_dst=mac_of(int(flow.asked.dst.split(".")[-1])))
    return list(bench.walk(flow.src, packet))


@pytest.mark.parametrize("name", ["leaf-spine", "fat-tree"])
@pytest.mark.parametrize("cuts", [0, 1])
def test_a_flood_reaches_every_other_host_once(name, cuts):
    bench = bench_of(name)
    fabric = bench.engine.fabric
    for link in sorted(Routes(bench.engine.network).flood_links, key=str)[:cuts]:
        bench.down.add(link)
        bench.report_ports(link.switch)
        bench.flush()
    hosts = {port.ref for port in fabric.host_ports}
    for packet in (BROADCAST, {"eth_dst": mac_of(200)}):
        for entry in hosts:
            reached = Counter(ref for ref in bench.walk(entry, packet) if ref in hosts)
            assert reached == Counter(hosts - {entry})


@pytest.mark.parametrize("name", ["leaf-spine", "fat-tree"])
def test_permutations_get_paths_that_overload_no_link_and_keep_them(name):
    shares = []
    for seed in range(10):
        bench = bench_of(name)
        fabric = bench.engine.fabric
        hosts = list(range(1, len(fabric.host_ports) + 1))
        targets = random.Random(seed).sample(hosts, len(hosts))
        pairs = [(src, dst) for src, dst in zip(hosts, targets, strict=True) if src != dst]
        flows = [bench.declare(src, dst, 10**9) for src, dst in pairs]
        bench.run(4)
        paths = [path_in_the_switches(bench, flow) for flow in flows]
        bench.run(4)
        assert [path_in_the_switches(bench, flow) for flow in flows] == paths
        load = Counter()
        for flow, path in zip(flows, paths, strict=True):
            assert list(map(str, path)) == [*bench.view_of(flow).path, str(flow.dst)]
            share = flow.rate / payload_rate(fabric.ports[0].capacity.egress_bps)
            load.update(dict.fromkeys(path, share))
            shares.append(share)
        assert max(load.values()) <= 1.02
    assert sum(shares) / len(shares) > 0.95


def test_on_an_oversubscribed_fabric_the_uplink_goes_to_the_smaller_flow_first(tmp_path):
    file = tmp_path / "narrow.yaml"
    file.write_text("capacity: 20Mbit/s\nleaf_spine: {leaves: 2, spines: 1, hosts_per_leaf: 2}\n")
    bench = bench_of(file)
    larger, smaller = bench.declare(1, 3, 2_000_000), bench.declare(2, 4, 1_000_000)
    bench.run(20)
    assert larger.sent == 0
    assert smaller.sent == pytest.approx(0.2 * payload_rate(20e6), rel=0.01)


def test_a_restart_keeps_the_way_to_hosts_whose_switch_is_not_back_yet():
    before = bench_of("leaf-spine")
    after = Bench(before.engine.fabric)
    after.syncs, after.switches = {}, before.switches
    for switch in before.switches.values():
        switch.changes = 0
    for name in after.switches:
        after.connect(name)
    for name, sync in after.syncs.items():
        sync.stop_sparing(after.wanted[name])
    after.flush()
    assert [switch.changes for switch in after.switches.values()] == [0] * 6
