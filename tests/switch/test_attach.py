"""`init`, `attach` and `detach`, on a private Open vSwitch with bridges such as operators have."""

# ruff: noqa: F811
import json
import re
import signal
import socket
import subprocess
import sys
import time

import pytest

from flowround.programs import run, wait_until
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import LOCAL_PORT, Capacity
from flowround_tools.bridge import handover
from tests.loopback import free_port
from tests.switch.operators_bridge import METERS, OURS, bridge, controller, ovs  # noqa: F401

pytestmark = pytest.mark.switch


@pytest.fixture
def mute_controller(ovs):
    """It accepts connections, and never says a word."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"


def test_the_operators_rules_work_while_attached_and_come_back_whole(bridge, controller):
    bridge.fill()
    before, fates = bridge.dumps(), bridge.fates()
    assert len({str(fate) for fate in fates}) >= 6

    attached = bridge.attach(controller)
    assert attached.returncode == 0, attached.stderr
    assert bridge.fates() == fates
    assert OURS in bridge.trace(8)
    assert "neither capped nor scheduled" in attached.stderr
    assert "4 to 41, 5 to 42, 30 to 43" in attached.stdout

    assert bridge.detach().stderr == ""
    assert bridge.dumps() == before


def test_with_the_file_from_init_flowround_sits_behind_the_operators_rules(
    bridge, flowround, start_controller
):
    bridge.fill()
    bridge.ovs.ofctl("del-flows", "br0", "udp,tp_dst=15")  # No restart brings back a timed rule.
    bridge.ovs.ofctl("add-flow", "br0", "priority=50,udp,tp_dst=8 actions=meter:1,NORMAL")
    before, fates = bridge.dumps(), bridge.fates()
    controller = start_controller(flowround("init", "br0", "--capacity", "30Mbit/s").stdout)

    attached = bridge.attach(controller)
    assert attached.returncode == 0, attached.stderr
    assert bridge.fates() == fates
    assert OURS in bridge.trace(8)
    assert " reset_counts priority=5,udp,tp_dst=10 actions=drop" in bridge.rules()
    assert "rate=30000 " in bridge.ovs.ofctl("dump-meters", "br0")

    bridge.ovs.restart()
    assert bridge.attach(controller).returncode == 0
    assert bridge.fates() == fates

    bridge.ovs.ofctl("del-flows", "br0", "table=0,udp,tp_dst=9")
    bridge.ovs.ofctl("add-flow", "br0", "priority=2,udp actions=NORMAL")
    assert OURS not in bridge.trace(9)
    assert bridge.attach(controller).returncode == 0
    assert OURS in bridge.trace(9)

    bridge.ovs.vsctl("remove", "open_vswitch", ".", "external_ids", "pid")
    bridge.detach()
    assert bridge.dumps() == before


def test_a_list_of_allowed_traffic_still_drops_the_rest(bridge, controller):
    bridge.ovs.vsctl("set", "bridge", "br0", "fail_mode=secure", "protocols=OpenFlow10")
    bridge.ovs.ofctl("add-flow", "br0", "priority=1,udp,tp_dst=9 actions=output:2", version="10")
    before, fates = bridge.rules("10"), bridge.fates()
    assert "will see no traffic" in bridge.attach(controller).stderr
    assert bridge.fates() == fates
    bridge.detach()
    assert bridge.rules("10") == before
    assert bridge.ovs.vsctl("get", "bridge", "br0", "protocols") == "[OpenFlow10]\n"


def test_another_controller_comes_back_and_later_rules_are_written_down(bridge, controller):
    settings = 'max_backoff=3000 connection_mode=out-of-band other_config:dscp="8"'
    bridge.ovs.vsctl("set-controller", "br0", f"tcp:127.0.0.1:{free_port()}")
    bridge.ovs.vsctl("set", "controller", "br0", *settings.split())
    bridge.ovs.ofctl("add-flow", "br0", "actions=NORMAL")
    bridge.ovs.ofctl("add-meter", "br0", METERS[0])
    before = bridge.dumps()
    bridge.ovs.ofctl("add-flow", "br0", "hard_timeout=600,priority=60000,tcp actions=drop")

    refused = bridge.attach(controller)
    assert (refused.returncode, "--replace-controllers" in refused.stderr) == (2, True)
    replaced = bridge.attach(controller, flags=["--replace-controllers"])
    assert "is no longer a controller" in replaced.stderr
    assert OURS in bridge.trace(8)
    bridge.ovs.ofctl("del-flows", "br0", "--strict", "priority=60000,tcp")  # As if it timed out.
    bridge.ovs.ofctl("add-flow", "br0", "priority=500,udp,tp_dst=53 actions=drop")

    note = re.search(r"only in (\S+)\.", bridge.detach().stderr)[1]
    assert run("cat", note) == "table=0,priority=500,udp,tp_dst=53 actions=drop\n"
    assert bridge.dumps() == before


def test_a_bridge_that_the_controller_does_not_know_is_put_back(bridge, controller):
    bridge.ovs.vsctl("set", "bridge", "br0", "other-config:datapath-id=00000000000000ff")
    bridge.fill()
    before = bridge.dumps()
    refused = bridge.attach(controller, flags=["--wait", "0.5s"])
    assert refused.returncode == 1
    assert "dpid 00000000000000ff" in refused.stderr
    assert bridge.dumps() == before
    assert "is not attached" in bridge.flowround("detach", "br0").stderr


def test_own_forwarding_is_not_left_to_break_a_vlan_or_a_bond(bridge, start_controller):
    def refusal(*words):
        bridge.ovs.vsctl(*words)
        before, attached = bridge.dumps(), bridge.attach(own)
        assert (attached.returncode, bridge.dumps()) == (1, before)
        return attached.stderr

    own = start_controller("capacity: 20Mbit/s\nforwarding: own\nswitches:\n  br0: {dpid: 1}\n")
    assert "ignore the VLANs of p1" in refusal("set", "port", "p1", "tag=5")
    pairs = [f"link add name {name} up type veth peer name {name}-far" for name in ("e1", "e2")]
    run("ip", "-batch", "-", lines=[*pairs, "link set e1-far up", "link set e2-far up"])
    bonded = refusal("clear", "port", "p1", "tag", "--", "add-bond", "br0", "bond0", "e1", "e2")
    bridge.ovs.vsctl("del-port", "bond0")
    run("ip", "-batch", "-", lines=["link delete dev e1", "link delete dev e2"])
    assert "make a loop of bond0" in bonded
    assert bridge.attach(own).returncode == 0


def test_our_rules_get_no_packet_until_they_are_checked(bridge, controller, monkeypatch):
    def check(_):
        seen.append((any("0x464c5244" in rule for rule in bridge.rules()), OURS in bridge.trace(8)))

    seen = []
    monkeypatch.setattr(handover, "_require_vlans_and_bonds_kept", check)
    target = handover.Target.parse(f"127.0.0.1:{controller.openflow_port}")
    handover.attach("br0", [target], wait_s=20)
    check(None)
    assert seen == [(True, False), (True, True)]


def test_a_controller_that_would_drop_everything_is_not_left_in_charge(bridge, start_controller):
    fabric = "capacity: 20Mbit/s\nforwarding: {table: 9}\nswitches:\n  br0: {dpid: 1}\n"
    before = bridge.dumps()
    refused = bridge.attach(start_controller(fabric), flags=["--wait", "1.5s"])
    assert (refused.returncode, "table 9, which is empty" in refused.stderr) == (1, True)
    assert bridge.dumps() == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_an_interrupted_attach_loses_nothing(bridge, mute_controller, stop):
    bridge.fill()
    before, fates = bridge.dumps(), bridge.fates()
    wait = "2s" if stop == signal.SIGHUP else "100s"
    command = [sys.executable, "-m", "flowround", "attach", "br0", "--no-keeper", "--wait", wait]
    with subprocess.Popen([*command, "--openflow", mute_controller]) as attaching:
        wait_until(lambda: "tcp:" in bridge.ovs.vsctl("get-controller", "br0"), "attach", 10)
        if stop == signal.SIGKILL:
            assert bridge.fates() == fates
            assert "is at work" in bridge.flowround("detach", "br0").stderr
        attaching.send_signal(stop)
        assert attaching.wait(20) == (-stop if stop == signal.SIGKILL else 1)
    if stop == signal.SIGKILL:
        bridge.detach()
    assert bridge.dumps() == before


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("attach br0 --wait 0.1s --openflow 127.0.0.1:9", 1, "no controller listens"),
        ("attach br0 --openflow ssl:127.0.0.1:9", 2, "set-ssl"),
        ("attach br0 --openflow http://127.0.0.1:9", 2, "is no address"),
        ("attach br1", 2, "no bridge named 'br1': it has br0"),
        ("detach br0", 2, "is not attached"),
    ],
)
def test_a_mistake_leaves_the_bridge_untouched(bridge, flowround, arguments, status, cause):
    changes = bridge.ovs.vsctl("get", "open_vswitch", ".", "next_cfg")
    refused = flowround(*arguments.split())
    assert (refused.returncode, cause in refused.stderr) == (status, True), refused.stderr
    assert bridge.ovs.vsctl("get", "open_vswitch", ".", "next_cfg") == changes


def test_a_restarted_controller_or_standby_is_found_at_the_next_second(
    bridge, start_controller, flowround
):
    fabric = flowround("init", "br0").stdout
    active, standby = start_controller(fabric), start_controller(fabric)
    attached = bridge.attach(active, standby)
    assert (attached.returncode, attached.stderr) == (0, "")
    assert active.status()["switches"][0]["connected"]

    active.kill()
    standby.kill()
    # Left to itself, Open vSwitch 3.1 would try after 1, 3 and 7 s.
    time.sleep(4.2)
    with (
        socket.create_server(("127.0.0.1", active.openflow_port)) as first,
        socket.create_server(("127.0.0.1", standby.openflow_port)) as second,
    ):
        back_at = time.monotonic()
        for listener in (first, second):
            listener.settimeout(10)
            listener.accept()[0].close()
    # An idle ovs-vswitchd looks at that one-second timer only twice a second.
    assert time.monotonic() - back_at < 1.7


def test_init_describes_ports_bonds_and_limits(bridge, flowround, tmp_path):
    pairs = [f"link add name {name} type veth peer name {name}-far" for name in ("e1", "e2", "no")]
    run("ip", "-batch", "-", lines=pairs)
    words = (
        "add-bond br0 bond0 e1 e2 bond_mode=balance-slb -- add-port br0 no -- add-port br0 gone"
        " -- add-port br0 42 -- set interface 42 type=internal ofport_request=9"
        " -- set interface p1 ingress_policing_rate=2500"
        " -- set port p2 qos=@q -- --id=@q create qos type=linux-htb other-config:max-rate=7000000"
        " -- --id=@p get port p3 -- --id=@m create mirror select_all=true output_port=@p"
        " -- set bridge br0 mirrors=@m -- remove bridge br0 other-config datapath-id"
    )
    bridge.ovs.vsctl(*words.split())
    run(
        "tc", "-batch", "-", lines=["qdisc add dev no root tbf rate 1500kbit burst 15k latency 9ms"]
    )
    described = json.loads(flowround("init", "br0", "--json").stdout)
    run("ip", "-batch", "-", lines=[f"link delete dev {name}" for name in ("e1", "e2", "no")])

    (tmp_path / "fabric.yaml").write_text(described["fabric"])
    (switch,) = load_fabric(tmp_path / "fabric.yaml").switches
    ports = {port.ref.port: port for port in switch.ports}
    assert f"{switch.dpid:016x}" in bridge.ovs.vsctl("get", "bridge", "br0", "datapath_id")
    assert ports.keys() == {"p1", "p2", "bond0", "no", 9, LOCAL_PORT}
    assert [each.pattern for each in switch.patterns] == ["*"]
    assert ports["bond0"].members == ("e1", "e2")
    assert ports["p1"].capacity == Capacity(2_500_000, 10**11, egress_guessed=True)
    assert ports["p2"].capacity == Capacity(10**11, 7_000_000, ingress_guessed=True)
    assert ports["no"].capacity == Capacity(10**11, 1_500_000, ingress_guessed=True)
    warnings = "\n".join(described["warnings"])
    assert re.search("gone is left out.*no link speed.*datapath id", warnings, re.DOTALL)
    assert ("tx off" in warnings) == (bridge.ovs.datapath == "userspace")
