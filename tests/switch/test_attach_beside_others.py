"""A bridge that others manage too: Open vSwitch's scripts, netplan, ifupdown2 and libvirt."""

# ruff: noqa: F811
import fcntl
import json
import os
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from flowround import programs
from flowround.programs import run, wait_until
from flowround_controller.fabric.load import load_fabric
from flowround_scheduler.errors import FlowroundError
from flowround_tools.bridge import contents, handover, managers
from flowround_tools.bridge.openvswitch import Bridge
from flowround_tools.bridge.saved import saved_folder
from tests.switch.operators_bridge import OURS, bridge, controller, ovs  # noqa: F401

pytestmark = pytest.mark.switch

OVS_SAVE = Path(os.environ.get("OVS_PKGDATADIR", "/usr/share/openvswitch"), "scripts/ovs-save")
ALLOWED, BLOCKED, BLOCKED_LATER = 8, 9, 53
# This is what ifupdown2 runs on a bridge that exists.
IFRELOAD = (
    "--if-exists clear bridge br0 auto_attach controller external-ids fail_mode flood_vlans ipfix "
    "mirrors netflow other_config protocols sflow"
)
FABRIC = "capacity: 20Mbit/s\nswitches:\n  br0: {dpid: 1}\n"


def passes(bridge, udp_port):
    actions = bridge.trace(udp_port).rpartition("Datapath actions: ")[2].strip()
    return any(action.isdecimal() for action in actions.split(","))


def wait_for_noted(text):
    wait_until(lambda: any(text in f.read_text() for f in saved_folder().glob("*.json")), text)


def wait_until_sound(bridge, *blocked):
    def is_sound():
        with suppress(FlowroundError):
            is_ours = OURS in bridge.trace(ALLOWED) and passes(bridge, ALLOWED)
            return is_ours and not any(passes(bridge, port) for port in blocked)

    wait_until(is_sound, "the bridge to be mended", 20)
    assert bridge.ovs.vsctl("get-fail-mode", "br0") == "secure\n"


@contextmanager
def watching_for_a_leak(bridge):
    leaks, stop = [], threading.Event()

    def watch():
        while not stop.is_set():
            with suppress(FlowroundError):
                leaks.extend([bridge.trace(BLOCKED)] * passes(bridge, BLOCKED))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert leaks == []


def reload_as_ovs_ctl_does(ovs):
    restore = run("sh", OVS_SAVE, "save-flows", "br0")
    ovs.vsctl("--no-wait", "set", "open_vswitch", ".", "other_config:flow-restore-wait=true")
    ovs.restart()
    subprocess.run(["sh"], input=restore, text=True, capture_output=True, check=False)
    ovs.vsctl("--no-wait", "remove", "open_vswitch", ".", "other_config", "flow-restore-wait")


def is_keeper_running():
    with (saved_folder() / "keeper.lock").open() as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@pytest.fixture(params=["in table 0", "behind the operator's rules"])
def either_controller(request, controller):
    controller.fabric_file.write_text(FABRIC + "first_table: 10\n" * ("behind" in request.param))
    controller.http.post("/v1/reload").raise_for_status()
    yield controller
    controller.fabric_file.write_text(FABRIC)
    controller.http.post("/v1/reload").raise_for_status()


def test_no_reset_of_the_bridge_loses_a_rule_for_good(bridge, either_controller):
    ovs = bridge.ovs
    ovs.ofctl("add-flow", "br0", f"priority=5,in_port=1,udp,tp_dst={BLOCKED} actions=drop")
    before = bridge.rules()
    assert bridge.attach(either_controller, kept=True).returncode == 0
    ovs.ofctl("add-flow", "br0", f"priority=500,udp,tp_dst={BLOCKED_LATER} actions=drop")
    wait_for_noted(f"tp_dst={BLOCKED_LATER}")

    with watching_for_a_leak(bridge):
        reload_as_ovs_ctl_does(ovs)
        wait_until_sound(bridge, BLOCKED, BLOCKED_LATER)
        ovs.vsctl("set-fail-mode", "br0", "standalone")  # As netplan does.
        wait_until(lambda: "secure" in ovs.vsctl("get-fail-mode", "br0"), "the fail mode", 10)
        wait_until_sound(bridge, BLOCKED, BLOCKED_LATER)

        # With the manual's `ovs_extra` line. Without it, the bridge is open for a moment.
        ovs.vsctl(*IFRELOAD.split(), "--", "set-fail-mode", "br0", "secure")
        wait_until_sound(bridge, BLOCKED, BLOCKED_LATER)

    ovs.vsctl(*IFRELOAD.split())
    wait_until_sound(bridge, BLOCKED, BLOCKED_LATER)

    # As ifdown and ifup do. Another port comes first, and takes the number that the rule names.
    ovs.vsctl("del-br", "br0")
    bridge.make(numbers=(), settings="")
    for name in ("p2", "p1"):
        ovs.vsctl("add-port", "br0", name, "--", "set", "interface", name, "type=internal")
        run("ip", "link", "set", name, "up")
    wait_until(lambda: ovs.vsctl("get", "interface", "p1", "ofport") == "1\n", "p1's number", 10)
    wait_until_sound(bridge, BLOCKED, BLOCKED_LATER)
    assert "br0 has been made anew" in (saved_folder() / "keeper.log").read_text()

    bridge.detach()
    assert bridge.rules() == before
    wait_until(lambda: not is_keeper_running(), "the keeper to end", 10)


@pytest.mark.parametrize("reset", [IFRELOAD, "del-br br0"], ids=["ifreload", "ifdown"])
def test_with_no_keeper_attach_runs_again_and_says_what_it_mended(bridge, controller, reset):
    bridge.fill()
    bridge.ovs.ofctl("del-flows", "br0", "udp,tp_dst=15")
    before, fates = bridge.dumps(), bridge.fates()
    assert "with no keeper" in bridge.attach(controller).stderr
    bridge.ovs.vsctl(*reset.split())
    if reset != IFRELOAD:
        bridge.make(settings="")
    again = bridge.attach(controller)
    assert "had lost your rules, so they are loaded again" in again.stdout, again.stderr
    assert (bridge.fates(), OURS in bridge.trace(ALLOWED)) == (fates, True)
    bridge.detach()
    assert bridge.dumps() == before


def test_a_bridge_that_ifreload_would_open_is_not_attached(
    bridge, controller, tmp_path, monkeypatch
):
    def warnings(settings):
        other = "iface br1 inet manual\n  ovs_type OVSBridge\n  ovs_extra set-fail-mode br1 secure"
        file.write_text(f"auto br0\niface br0 inet dhcp\n  ovs_type OVSBridge\n{settings}\n{other}")
        target = handover.Target.parse(f"127.0.0.1:{controller.openflow_port}")
        return " ".join(handover.attach("br0", [target], wait_s=20, is_kept=True).warnings)

    monkeypatch.setattr(managers, "INTERFACES", tmp_path / "interfaces")
    (file := tmp_path / "interfaces.d" / "bridges").parent.mkdir()
    assert warnings("") == ""  # It has no rule to lose.
    bridge.ovs.ofctl("add-flow", "br0", f"priority=50,udp,tp_dst={BLOCKED} actions=drop")
    cure = "ovs_extra set-fail-mode br0 secure"
    assert f"`{cure}` to it in {file}" in warnings(f"  ovs_options fail_mode=secure\n  # {cure}")
    bridge.detach()
    bridge.ovs.ofctl("add-flow", "br0", f"priority=50,udp,tp_dst={BLOCKED} actions=drop")
    before = bridge.dumps()
    with pytest.raises(FlowroundError, match=cure):
        warnings("")
    assert bridge.dumps() == before
    assert warnings(f"  {cure}") == ""


def test_a_file_of_the_last_release_still_brings_the_rules_back(bridge, controller):
    bridge.ovs.ofctl("add-flow", "br0", f"priority=5,udp,tp_dst={BLOCKED} actions=drop")
    file = Path(json.loads(bridge.attach(controller, flags=["--json"]).stdout)["saved_in"])
    file.write_text(
        json.dumps({k: v for k, v in json.loads(file.read_text()).items() if k != "attached"})
    )
    bridge.ovs.vsctl("del-controller", "br0")
    assert bridge.attach(controller).returncode == 0
    wait_until_sound(bridge, BLOCKED)


@pytest.mark.parametrize(
    ("top", "flags", "fail_mode"),
    [("first_table: 10\n", [], "secure"), ("mode: watch\n", ["--watch-only"], "standalone")],
    ids=["scheduling", "watching"],
)
def test_with_no_controller_a_restarted_bridge_forwards_and_so_passes_dhcp(
    bridge, start_controller, top, flags, fail_mode
):
    controller = start_controller(top + FABRIC)
    assert bridge.attach(controller, flags=flags, kept=True).returncode == 0
    assert bridge.ovs.vsctl("get-fail-mode", "br0") == f"{fail_mode}\n"
    controller.kill()
    bridge.ovs.restart()
    wait_until(lambda: passes(bridge, 67) and passes(bridge, 68), "the bridge to forward", 10)

    # A bridge that forwards by itself would flush this rule.
    bridge.ovs.ofctl("add-flow", "br0", f"priority=50,udp,tp_dst={BLOCKED} actions=drop")
    wait_for_noted(f"tp_dst={BLOCKED}")
    wait_until(lambda: "secure" in bridge.ovs.vsctl("get-fail-mode", "br0"), "the fail mode", 10)
    assert (passes(bridge, ALLOWED), passes(bridge, BLOCKED)) == (True, False)


@pytest.mark.parametrize(
    ("setting", "manager"),
    [
        ("open_vswitch . external_ids:ovn-bridge=br0", "OVN"),
        ("bridge br0 external_ids:ct-zone-x=1", "OVN"),
        ("port p1 external_ids:antrea-type=gateway", "Antrea"),
        ("port p1 other_config:net_uuid=x", "OpenStack Neutron"),
    ],
)
def test_a_bridge_that_another_system_programs_is_refused(bridge, controller, setting, manager):
    bridge.ovs.vsctl("set", *setting.split())
    before = bridge.dumps()
    refused = bridge.attach(controller)
    assert (refused.returncode, f"belongs to {manager}" in refused.stderr) == (1, True)
    assert bridge.dumps() == before
    bridge.ovs.vsctl("remove", "open_vswitch", ".", "external_ids", "ovn-bridge")


def test_a_rule_that_os_ken_cannot_parse_hides_nothing_and_the_log_is_clean(bridge, controller):
    bridge.ovs.ofctl("add-flow", "br0", "priority=900,tun_erspan_ver=1 actions=drop")
    logged = len(controller.log())
    assert bridge.attach(controller).returncode == 0
    wait_until(lambda: controller.status()["switches"][0]["ready"], "the switch")
    # It has the key of one of ours, which is only noticed if the whole dump is read.
    bridge.ovs.ofctl("add-flow", "br0", "table=4,priority=10 actions=NORMAL")
    bridge.ovs.appctl("bridge/reconnect", "br0")
    wait_until(lambda: "1 foreign rules" in controller.log()[logged:], "the clash to be seen", 15)
    log = controller.log()[logged:]
    assert "Traceback" not in log
    assert "does not offer OpenFlow 1.3" not in log


@pytest.mark.parametrize("cookie", ["", "cookie=0x5, "], ids=["before 3.2", "since 3.2"])
def test_actions_are_read_as_they_were_given_by_any_version(bridge, monkeypatch, cookie):
    bridge.ovs.ofctl(
        "add-flow", "br0", "cookie=5,table=3,udp actions=mod_vlan_vid:3,NORMAL", version="10"
    )
    listing = f"{cookie}table_id=3, duration=0s, n_packets=0, n_bytes=0, "
    listing += "udp,actions=mod_vlan_vid:3,NORMAL\n"
    monkeypatch.setattr(contents, "run", lambda *_: listing)
    assert contents.read_contents(Bridge("br0")).rules[-1].actions == "mod_vlan_vid:3,NORMAL"
    assert contents.doubtful_rules(Bridge("br0")) == []
    listing = "a form that no version has had yet"
    assert len(contents.doubtful_rules(Bridge("br0"))) == 1


@pytest.fixture
def add_card(bridge):
    """Adds a network card of some speed to the bridge. A macvlan has the speed of its parent."""
    made = []

    def add(name, speed_mbps=1000, mac=None, settings=()):
        made.append(parent := f"{name}-wire")
        run("ip", "tuntap", "add", parent, "mode", "tap")
        held = os.open("/dev/net/tun", os.O_RDWR)  # A tap's link is up while someone holds it.
        fcntl.ioctl(
            held, 0x400454CA, parent.encode().ljust(16, b"\0") + b"\x02\x10".ljust(24, b"\0")
        )
        opened.append(held)
        run("ethtool", "-s", parent, "speed", speed_mbps, "duplex", "full", "autoneg", "off")
        run("ip", "link", "set", parent, "up")
        run(
            "ip",
            "link",
            "add",
            name,
            *["address", mac] * bool(mac),
            "up",
            "link",
            parent,
            "type",
            "macvlan",
        )
        bridge.ovs.vsctl("add-port", "br0", name, *settings)

    opened = []
    yield add
    for held in opened:
        os.close(held)
    run("ip", "-batch", "-", lines=[f"link delete {name}" for name in made])


def test_init_knows_the_speed_of_any_card_and_what_outlasts_a_restart(bridge, add_card, tmp_path):
    for name, speed_mbps in (("eth0", 2500), ("eth1", 25_000), ("eth2", 50_000)):
        add_card(name, speed_mbps)
    libvirts = ["--", "set", "interface", "vnet0", 'external-ids:attached-mac="52:54:00:00:00:07"']
    add_card("vnet0", mac="fe:54:00:00:00:07", settings=libvirts)
    patch = "patch-br0-to-provider"
    for near, far in [(patch, "far"), ("far", patch)]:
        words = f"add-port br0 {near} -- set interface {near} type=patch options:peer={far}"
        bridge.ovs.vsctl(*words.split())
    (tmp_path / "fabric.yaml").write_text(bridge.flowround("init", "br0").stdout)
    ports = {port.ref.port: port for port in load_fabric(tmp_path / "fabric.yaml").ports}
    assert [ports[f"eth{n}"].capacity.egress_bps / 1e9 for n in range(3)] == [2.5, 25, 50]
    assert ports["52:54:00:00:00:07"].host == "vnet0"
    assert patch in ports


def test_init_adds_the_bridge_to_a_file_and_leaves_the_rest_as_written(bridge, tmp_path):
    file = tmp_path / "rack.yaml"
    head = "# Our rack\ncapacity: 1G\nswitches:\n    old:  # the first\n        dpid: 0x7\n"
    head += "        ports: {eth0: {peer: 'tor:1'}, 2: }\n    tor: {openflow: no}\n"
    tail = "\n# Rounds\nround: 5ms\n"
    file.write_text(head + tail)

    def add(uplink, name="new"):
        return bridge.flowround("init", "br0", "--uplink", uplink, "--name", name, "--add-to", file)

    for uplink, cause in [
        ("p1=tor:1", "linked to both"),
        ("p9=tor:2", "no port 'p9'"),
        ("tor:2", "PORT="),
    ]:
        refused = add(uplink)
        assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr
        assert file.read_text() == head + tail
    assert add("p1=tor:2").returncode == 0
    assert file.read_text().startswith(head)
    assert file.read_text().endswith(tail)
    new = load_fabric(file).switches[-1]
    assert (new.name, new.dpid, str(new.ports[0].peer)) == ("new", 1, "tor:2")
    assert "has the switch new already" in add("p1=tor:3", "newer").stderr


@pytest.mark.parametrize("priority", ["dscp: [0, 8, 16]", "queues: [0, 1, 2]"])
def test_new_ports_get_queues_and_detach_leaves_no_row(
    bridge, controller, add_card, tmp_path, priority
):
    def rows():
        listed = (
            bridge.ovs.vsctl("--bare", "--columns=_uuid", "list", t) for t in ("QoS", "Queue")
        )
        return [len(text.split()) for text in listed]

    def classes(name):
        return run("tc", "class", "show", "dev", name)

    file = tmp_path / "fabric.yaml"
    ports = "{eth0: , vnet*: {capacity: 10M}, '*': }"
    file.write_text(
        f"capacity: 20M\npriority: {{{priority}}}\nswitches:\n  br0: {{dpid: 1, ports: {ports}}}\n"
    )
    add_card("eth0", settings=["qos=@q", "--", "--id=@q", "create", "qos", "type=linux-noop"])
    add_card("vnet0")
    operators, queues_a_port = (
        bridge.ovs.vsctl("get", "port", "eth0", "qos"),
        3 * ("queues" in priority),
    )
    script = bridge.flowround("queues", file).stdout
    for _ in range(2):
        subprocess.run(["sh"], input=script, text=True, check=True)
        assert rows() == [3, 2 * queues_a_port]
    assert ("ceil 19687Kbit" in classes("eth0"), "ceil 9843Kbit" in classes("vnet0")) == (
        True,
        True,
    )

    attached = bridge.attach(controller, flags=["--queues", file], kept=True)
    assert (attached.returncode, attached.stderr) == (0, "")
    bridge.ovs.vsctl("del-port", "vnet0")
    add_card("vnet1")
    wait_until(lambda: classes("vnet1").count("ceil 9843Kbit") == 4, "the new port's queues", 10)
    wait_until(lambda: rows() == [3, 2 * queues_a_port], "the old port's rows to go", 10)
    run("tc", "qdisc", "delete", "dev", "vnet1", "root")  # As a reboot does.
    wait_until(lambda: classes("vnet1").count("ceil 9843Kbit") == 4, "the queues to be back", 10)
    file.write_text(file.read_text().replace("10M", "40G"))
    fast = 4 * ("dscp" in priority)
    wait_until(lambda: classes("vnet1").count("ceil 9843Kbit") == 0, "the new rate", 10)
    wait_until(lambda: classes("vnet1").count("ceil 39375Mbit") == fast, "the whole rate", 10)
    assert classes("vnet1").count("ceil") == fast
    file.write_text(file.read_text().replace("40G", "about 10G"))
    wait_until(lambda: not classes("vnet1"), "no queues at a rate that is only guessed", 10)

    bridge.detach()
    assert (rows(), classes("eth0"), classes("vnet1")) == ([1, 0], "", "")
    assert bridge.ovs.vsctl("get", "port", "eth0", "qos") == operators
    bridge.ovs.vsctl("clear", "port", "eth0", "qos", "--", "--all", "destroy", "qos")


def test_a_watched_bridge_gets_its_queues_only_when_its_file_stops_watching(
    bridge, controller, add_card, tmp_path
):
    def classes():
        return run("tc", "class", "show", "dev", "eth0")

    def attach():
        return bridge.attach(controller, flags=["--watch-only", "--queues", file], kept=True)

    file, fabric = tmp_path / "fabric.yaml", FABRIC + "priority: {dscp: [0, 8]}\n"
    add_card("eth0")
    file.write_text(fabric)
    refused = attach()
    assert (refused.returncode, "does not say `mode: watch`" in refused.stderr) == (2, True)
    file.write_text(fabric + "mode: watch\n")
    assert (attach().returncode, classes()) == (0, "")
    file.write_text(fabric + "mode: trial\n")
    wait_until(classes, "the queues", 10)
    bridge.detach()


def test_queues_that_cannot_be_made_do_not_fail_an_attach(
    bridge, controller, monkeypatch, tmp_path
):
    find = programs.find_program
    monkeypatch.setattr(programs, "find_program", lambda name: None if name == "tc" else find(name))
    (file := tmp_path / "fabric.yaml").write_text(FABRIC + "priority: {dscp: [0, 8]}\n")
    target = handover.Target.parse(f"127.0.0.1:{controller.openflow_port}")
    outcome = handover.attach("br0", [target], wait_s=20, queues=file)
    assert "br0 has no priority queues: `tc` is missing" in " ".join(outcome.warnings)
    bridge.detach()
