"""Fabrics with a switch that has no OpenFlow, and with ports that come and go."""

import pytest

from flowround_controller.engine.pipeline.pipeline import Pipeline, PortsReported
from flowround_controller.engine.pipeline.rules import NORMAL_PORT, MeterName, Purpose
from flowround_controller.engine.topology.ports import Network, ReportedPort
from flowround_controller.fabric.graph import find_blocking
from flowround_controller.fabric.hosts import instance_on
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import PortRef
from flowround_scheduler.errors import InputError
from flowround_scheduler.workloads import read_flows

M = 10**6
RACK = """\
capacity: 1G
switches:
  tor:
    openflow: false
    ports: {9: {host: nas, ip: 10.0.0.9}}
  a: {ports: {1: {ip: 10.0.0.1}, bond0: {bond: [2, 3], peer: "tor:1", capacity: 100M}}}
  b: {ports: {1: {ip: 10.0.0.2}, 2: {peer: "tor:2", capacity: 100M}}}
"""
SERVER = """\
capacity: 30M
switches:
  br0:
    ports:
      "*": {capacity: 9M}
      vnet*: {capacity: 7M}
      vnet0: {capacity: 6M}
      52:54:00:AB:00:01: {host: web, capacity: 5M}
      patch-br-provider-to-br0: {capacity: 4M}
      tap[0-9]i?:
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "fabric.yaml").write_text(text)
        return load_fabric(tmp_path / "fabric.yaml")

    return loaded


def test_an_ordinary_switch_gets_no_rules_and_the_bridges_keep_their_forwarding(load):
    updates = {update.switch: update for update in Pipeline(load(RACK)).take_updates()}
    assert (updates["tor"].rules, updates["tor"].setup.meters) == ((), {})
    for name in "ab":
        rules = [rule for _, rule in updates[name].rules]
        assert updates[name].setup.layout.forwarding.kind == "normal"
        leaving = next(rule for rule in rules if rule.meter == MeterName(Purpose.EGRESS, 2))
        assert leaving.actions[-1].value == NORMAL_PORT
        assert updates[name].setup.meters[leaving.meter].rate == 100_000


@pytest.mark.parametrize(
    ("address", "port", "path"),
    [
        ("10.0.0.2", "b:1", ["a:bond0", "tor:2"]),
        ("10.0.0.9", "tor:9", ["a:bond0"]),
        ("192.0.2.7", "tor:*", ["a:bond0"]),
    ],
)
def test_a_flow_is_planned_on_the_uplinks_wherever_it_goes(load, address, port, path):
    pipeline = Pipeline(load(RACK))
    dst = pipeline.port_of(address)
    assert str(dst) == port
    assert [list(map(str, way)) for way in pipeline.routes.route("a", dst).paths] == [path]


def test_check_finds_the_uplink_to_be_the_bottleneck(load):
    assert find_blocking(load(RACK)).bottleneck.oversubscription == pytest.approx(10)


@pytest.mark.parametrize(
    ("name", "mac", "capacity_bps", "label"),
    [
        ("vnet0", "", 6 * M, "br0:vnet0"),
        ("vnet5", "", 7 * M, "br0:vnet5"),
        ("vnet5", "fe:54:00:ab:00:01", 5 * M, "web"),
        ("patch-br-provid", "", 4 * M, "br0:patch-br-provider-to-br0"),
        ("tap1i0", "", 30 * M, "br0:tap1i0"),
        ("eth7", "", 9 * M, "br0:eth7"),
    ],
)
def test_a_port_gets_its_capacity_under_any_number(load, name, mac, capacity_bps, label):
    pipeline = Pipeline(load(SERVER))
    for number in (3, 44):
        pipeline.handle(PortsReported("br0", {number: ReportedPort(name, True, mac)}), 0)
        (update,) = pipeline.take_updates()
        rates = {
            meter.port: update.setup.meters[meter].rate
            for meter in update.setup.meters
            if meter.purpose == Purpose.EGRESS
        }
        assert rates == {number: capacity_bps // 1000}
        assert pipeline.network.label(pipeline.network.at("br0", number)) == label


def test_a_recording_of_unlisted_ports_can_be_simulated(load, tmp_path):
    (tmp_path / "flows.csv").write_text("src,dst,size\na:vnet7,tor:*,1MB\n")
    fabric = load(RACK.replace("{1: {ip: 10.0.0.1},", "{vnet*: {capacity: 80M},"))
    instance = instance_on(read_flows(tmp_path / "flows.csv"), fabric, round_s=1)
    assert sorted(instance.ingress) == [80 * M // 8, 200 * M // 8]


def test_ports_that_openflow_cannot_tell_apart_are_all_capped(load):
    alike = {number: ReportedPort("patch-br-provid", True) for number in (1, 2)}
    network = Network(load(SERVER), {"br0": alike})
    assert [network.ports[network.at("br0", n)].capacity.egress_bps for n in alike] == [4 * M] * 2
    assert network.absent == [PortRef("br0", "vnet0")]


@pytest.mark.parametrize(
    ("switches", "cause"),
    [
        ("  tor: {openflow: maybe}", "line 3: openflow: write `false`"),
        ("  tor: {openflow: no, dpid: 1}", "has no datapath id"),
        ("  tor: {openflow: no, ports: {'*': }}", "list each port"),
        ("  s1: {ports: {vnet*: {host: web}}}", "stands for many ports, so it cannot have `host`"),
        ("  s1:\n    ports:\n      *: {}", 'line 5: YAML needs quotes round a star: write "*"'),
        ("  s1: {ports: {b: {bond: [1, 2], peer: 's2:1'}}}\n  s2:", "cannot have `bond`"),
    ],
)
def test_a_mistake_is_named(load, switches, cause):
    with pytest.raises(InputError) as refusal:
        load(f"capacity: 1M\nswitches:\n{switches}\n")
    assert cause in str(refusal.value)


def test_run_waits_for_no_ordinary_switch_and_warns_of_separate_parts(start_controller):
    controller = start_controller(RACK + "  c: {ports: {1: }}\n")
    problems = [problem["text"] for problem in controller.status()["problems"]]
    assert "Switches a, b and c are not connected." in problems
    for said in (" ".join(problems), controller.log()):
        assert "in 2 separate parts: no link leads from tor to c" in said
