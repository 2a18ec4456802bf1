import sys
import time

from flowround.programs import wait_until
from flowround.shaping import openflow_queues
from tests.switch.traffic import ENDLESS, Transfer, fabric, flow_rules, in_background, socket_on

OBSERVING = "capacity: 20Mbit/s\nobserve: true"


def test_only_the_listed_traffic_is_observed_and_its_rule_lapses(start_lab):
    top = "capacity: 20Mbit/s\nobserve: {protocols: [tcp], subnets: [10.0.0.1/32]}"
    lab = start_lab(fabric("", "", "", "", top=top))
    assert lab.net.unreachable() == []
    listed, other = Transfer(lab, "h1", "h2", ENDLESS), Transfer(lab, "h3", "h4", ENDLESS)
    wait_until(lambda: lab.controller.status()["flows"], "the flow to be seen")
    wait_until(lambda: listed.port in flow_rules(lab), "the flow's rule")
    wait_until(lambda: min(listed.received, other.received) > 1_500_000, "both to get going")
    assert other.port not in flow_rules(lab)
    assert listed.stops_whole()
    assert other.stops_whole()
    wait_until(lambda: not flow_rules(lab), "the idle flow's rule to go", 4)
    (flow,) = lab.controller.status()["recent"]
    assert (flow["src"], flow["observed"]) == ("h1", True)
    assert 0.9 < flow["size"] / listed.received < 1.15


def test_a_burst_of_short_connections_costs_few_packet_ins_and_rules(start_lab):
    lab = start_lab(fabric("", "", "", "", top=OBSERVING))
    assert lab.net.unreachable() == []
    bulk = Transfer(lab, "h3", "h4", ENDLESS)
    listener = socket_on(lab, "h2")
    listener.bind(("10.0.0.2", 7000))
    listener.listen(4096)
    in_background(lambda: [listener.accept()[0].close() for _ in range(5_000)])
    wait_until(lambda: lab.controller.status()["flows"], "the bulk flow to be seen")
    before, began = lab.controller.status(), time.monotonic()
    burst = "import socket\nfor _ in range(5000): socket.create_connection(('10.0.0.2', 7000), 5)"
    lab.net.run_on("h1", sys.executable, "-c", burst)
    after, took_s = lab.controller.status(), time.monotonic() - began
    bulk.stop()
    listener.close()

    packet_ins = after["switches"][0]["packet_ins"] - before["switches"][0]["packet_ins"]
    assert 100 < packet_ins <= 1_000 * (took_s + 1)
    assert len(flow_rules(lab)) <= 10
    assert ("h3", True) in [(flow["src"], flow["observed"]) for flow in after["flows"]]


def test_queues_are_chosen_by_rule_and_their_absence_is_told(start_lab):
    lab = start_lab(fabric("", "", top="capacity: 20Mbit/s\nobserve: {priority: queues}"))
    if lab.ovs.datapath == "userspace":  # On the kernel's, the lab has made the queues.
        (warning,) = lab.controller.status()["switches"][0]["warnings"]
        assert "lacks the queues [0, 1, 2] on port 1, 2" in warning
    lab.controller.stop()
    for port in ("s1-eth1", "s1-eth2"):
        lab.ovs.vsctl(*openflow_queues(port, 20_000_000, (0, 1, 2)))
    lab.start_controller()
    assert lab.controller.status()["switches"][0]["warnings"] == []
    transfer = Transfer(lab, "h1", "h2", ENDLESS)
    wait_until(lambda: "set_queue:2" in flow_rules(lab).get(transfer.port, ""), "the last queue")
    assert transfer.stops_whole()
