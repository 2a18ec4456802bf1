import json
import re
import socket
import time

import pytest

from flowround.programs import run, wait_until
from flowround_controller.fabric.model import Priority

UNEVEN = """
capacity: 20Mbit/s
switches:
  s1:
    dpid: 1
    ports:
      1: {host: h1, line_rate: 60Mbit/s}
      2: {host: h2, capacity: {ingress: 10Mbit/s, egress: 5Mbit/s}}
      3: {host: h3}
      4: {host: h4}
"""


def start_iperf(lab, src, dst, *options, port=5201):
    server = lab.net[dst].popen(["iperf3", "-s", "-1", "-p", str(port)])
    wait_until(lambda: lab.net.run_on(dst, "ss", "-Hltn", f"sport = {port}"), "iperf3")
    client = lab.net[src].popen(
        ["iperf3", "-J", "-c", lab.net[dst].IP(), "-p", str(port), *options]
    )
    client.server = server
    return client


def received(client):
    return json.loads(client.communicate()[0])["end"]["sum_received"]


def egress_queues(lab, host):
    port = next(station.port for station in lab.net.layout.stations if station.name == host)
    queues = json.loads(run("tc", "-s", "-json", "qdisc", "show", "dev", lab.net.cable(port)))
    return sorted((q for q in queues if q["kind"] == "bfifo"), key=lambda queue: queue["parent"])


def flood(lab, src, dst, *options):
    client = start_iperf(lab, src, dst, "-u", "-b40M", "-t60", *options, port=5300)
    wait_until(lambda: any(q["drops"] for q in egress_queues(lab, dst)), "a full queue")
    return client


def test_each_direction_of_a_wire_has_its_own_rate(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    show = ["tc", "-raw", "class", "show", "dev"]
    for station, into_switch, out_of_switch in zip(
        lab.net.layout.stations, (60, 10, 20, 20), (60, 5, 20, 20), strict=True
    ):
        ends = lab.net.run_on(station.name, *show, "eth0"), run(*show, lab.net.cable(station.port))
        rates_kbps = [int(re.search(r"ceil (\d+)Kbit", end)[1]) for end in ends]
        assert rates_kbps == [mbps * 1000 * 1514 // 1538 for mbps in (into_switch, out_of_switch)]


def test_a_full_queue_hurts_neither_an_idle_port_nor_a_more_urgent_class(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    lab.net.shape(Priority("dscp", (34, 18, 8)))
    flood(lab, "h1", "h2", "--dscp", "8")
    beside = received(start_iperf(lab, "h3", "h4", "-u", "-b10M", "-k500", "-w1M"))
    assert (beside["packets"] > 400, beside["lost_packets"]) == (True, 0)
    for dscp in (0, 34, 18):
        ping = ["ping", "-c9", "-i0.02", "-Q", dscp << 2, lab.net["h2"].IP()]
        assert "9 received" in lab.net.run_on("h3", *ping)
    queues = egress_queues(lab, "h2")
    assert [queue["drops"] > 0 for queue in queues] == [False, False, True, False]
    assert queues[1]["packets"] == 9
    assert lab.net.queue_drops() >= queues[2]["drops"]


def test_the_drops_of_meters_are_counted(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    lab.ovs.ofctl("add-meter", "s1", "meter=1,pktps,burst,stats,band=type=drop,rate=1,burst_size=1")
    lab.ovs.ofctl("add-flow", "s1", "priority=40000,icmp,icmp_type=8,actions=meter:1,normal")
    assert lab.ovs.meter_drops(["s1"]) == 0
    output = lab.net["h1"].pexec("ping -c20 -i0.01 -W1 10.0.0.2")[0]
    assert lab.ovs.meter_drops(["s1"]) == 20 - int(re.search(r"(\d+) received", output)[1]) > 0


def test_a_copy_that_is_kept_from_the_controller_is_no_drop(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    limit = "meter=controller,pktps,burst,stats,band=type=drop,rate=1,burst_size=1"
    lab.ovs.ofctl("add-meter", "s1", limit)
    lab.ovs.ofctl("add-flow", "s1", "priority=40000,icmp,actions=controller,normal")
    assert "20 received" in lab.net.run_on("h1", "ping", "-c20", "-i0.01", "10.0.0.2")
    assert not re.search(r"^0: packet_count:0", lab.ovs.ofctl("meter-stats", "s1"), re.MULTILINE)
    assert lab.ovs.meter_drops(["s1"]) == 0


def test_plain_tcp_fills_the_queue_of_a_slower_port(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    start_iperf(lab, "h1", "h2", "-t60", "-C", "cubic")
    wait_until(lambda: egress_queues(lab, "h2")[0]["qlen"] > 20, "a queue in the switch")


def test_a_switch_tries_every_second_to_find_a_controller_that_has_gone(start_lab):
    lab = start_lab("small")
    lab.controller.kill()
    with socket.create_server(("127.0.0.1", 6653)) as listener:
        listener.settimeout(20)
        tries_s = []
        for _ in range(4):
            listener.accept()[0].close()
            tries_s.append(time.monotonic())
    # Left to itself, Open vSwitch 3.1 doubles its wait each time, and this one would be 8 s.
    assert tries_s[-1] - tries_s[-2] < 3


def test_hosts_reach_the_lab_but_not_each_other_by_the_management_network(start_lab):
    lab = start_lab(UNEVEN, control="none")
    assert lab.net["h1"].pexec("ping -c1 -W1 172.31.0.1")[2] == 0
    assert lab.net["h1"].pexec("ping -c1 -W0.2 172.31.0.3")[2] == 1
    assert [route["dst"] for route in json.loads(run("ip", "-json", "route"))] == ["172.31.0.0/16"]


def test_open_vswitch_restarts_with_its_ports_and_without_its_rules(start_lab):
    lab = start_lab(UNEVEN, control="plain")
    lab.ovs.restart()
    assert "actions" not in lab.ovs.ofctl("dump-flows", "s1")
    lab.ovs.ofctl("add-flow", "s1", "actions=normal")
    assert lab.net.unreachable() == []
    lab.ovs.pause()
    assert lab.net["h1"].pexec(f"ping -c1 -W0.2 {lab.net['h2'].IP()}")[2] == 1
    lab.ovs.resume()
    assert lab.net.unreachable() == []


def ports_down(lab):
    bridges = lab.net.layout.bridges.values()
    return [bridge for bridge in bridges if "LINK_DOWN" in described_ports(lab, bridge)]


def described_ports(lab, bridge):
    return lab.ovs.ofctl("dump-ports-desc", bridge).split("LOCAL")[0]


def test_both_switches_see_a_cut_link_go_down_and_come_back(start_lab):
    lab = start_lab("leaf-spine", control="plain")
    ends = [port.bridge for port in lab.net.layout.trunks[0]]
    lab.net.configLinkStatus(*ends, "down")
    wait_until(lambda: sorted(ports_down(lab)) == sorted(ends), "both ports to go down")
    lab.net.configLinkStatus(*ends, "up")
    wait_until(lambda: not ports_down(lab), "both ports to come back")
    assert lab.net.unreachable() == []


@pytest.mark.parametrize("fabric", ["leaf-spine", "fat-tree"])
def test_the_baseline_spreads_flows_over_every_path(start_lab, fabric):
    lab = start_lab(fabric, control="plain")
    first, last = lab.net.layout.stations[0], lab.net.layout.stations[-1]
    assert lab.net.unreachable() == []
    knock = f"for port in $(seq 2000 2399); do : >/dev/tcp/{last.ip}/$port; done 2>/dev/null; true"
    lab.net.run_on(first.name, "bash", "-c", knock)

    edges = {station.port.bridge for station in lab.net.layout.stations}
    above_edges = {port.bridge for trunk in lab.net.layout.trunks for port in trunk} - edges
    middle = {j.bridge for t in lab.net.layout.trunks if {k.bridge for k in t} & edges for j in t}
    top = (above_edges - middle) or above_edges

    def shares():
        dumps = [lab.ovs.ofctl("dump-flows", bridge, f"dl_dst={last.mac}") for bridge in top]
        counts = [int(re.search(r"n_packets=(\d+)", dump)[1]) for dump in dumps]
        return sum(counts) >= 400 and [count / sum(counts) for count in counts]

    assert len(top) > 1
    assert min(wait_until(shares, "the rules' counters")) > 0.6 / len(top)
