"""The systemd unit, and the commands of docs/deployment.md on a private Open vSwitch."""

import re
import shutil
import signal
import ssl
import subprocess
import time
from itertools import pairwise
from pathlib import Path

import pytest

from flowround.programs import wait_until

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "deploy/flowround.service"
KEEPERS_UNIT = ROOT / "deploy/flowround-keep.service"
PAGE = (ROOT / "docs/deployment.md").read_text()
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd here")


def blocks(language, text=PAGE):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def analyze(*arguments):
    command = ["systemd-analyze", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@needs_systemd
@pytest.mark.parametrize("edits", [[], blocks("ini")], ids=["as shipped", "with the page's edits"])
def test_systemd_finds_no_fault_in_the_unit(tmp_path, edits):
    unit = tmp_path / UNIT.name
    unit.write_text("\n".join([UNIT.read_text(), *edits]))
    verdict = analyze("verify", unit)
    assert verdict.returncode == 0, verdict.stderr
    assert UNIT.name not in verdict.stderr


@needs_systemd
def test_systemd_finds_no_fault_in_the_keepers_unit():
    verdict = analyze("verify", KEEPERS_UNIT)
    assert (verdict.returncode, KEEPERS_UNIT.name in verdict.stderr) == (0, False), verdict.stderr


@pytest.mark.parametrize("unit", [UNIT, KEEPERS_UNIT], ids=lambda unit: unit.name)
def test_no_unit_waits_for_a_network_that_may_need_the_bridge(unit):
    assert re.findall(r"(?m)^(?:After|Wants|Requires)=.*", unit.read_text()) == []


@needs_systemd
def test_systemd_rates_the_unit_as_little_exposed():
    verdict = analyze("security", "--offline=true", "--threshold=20", UNIT)
    if "unrecognized option" in verdict.stderr:
        pytest.skip("this systemd cannot rate a file")
    assert verdict.returncode == 0, verdict.stdout


def test_the_page_takes_a_bridge_to_the_controller_and_back(start_lab, start_controller, tmp_path):
    lab = start_lab("small", control="none")

    def shell(script):
        return subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, text=True)

    def follow(heading, flags=""):
        section = re.search(rf"\n#+ {heading}\n(.*?)(\n#+ |\Z)", PAGE, re.DOTALL)[1]
        script = "\n".join(re.findall(r"^\$ ((?:ovs-|flowround ).*)", section, re.MULTILINE))
        script = re.sub("/etc/(openvswitch|flowround)", str(tmp_path), script)
        return shell(script.replace("br0", "s1").removesuffix(":6653") + flags)

    def held():
        rules = lab.ovs.ofctl("dump-flows", "s1", "--no-stats").splitlines()
        meters = re.findall(r"meter=(\w+)", lab.ovs.ofctl("dump-meters", "s1"))
        return sorted(rules), meters

    def assert_in_charge(controller):
        wait_until(lambda: controller.status()["switches"][0]["ready"], "the switch")
        assert lab.net.unreachable([("h1", "h2")]) == []

    lab.ovs.vsctl("del-fail-mode", "s1")
    lab.ovs.ofctl("add-meter", "s1", "meter=7,kbps,band=type=drop,rate=100")
    lab.ovs.ofctl("add-flow", "s1", "priority=900,udp,tp_dst=9 actions=drop")
    before = held()
    follow("A single bridge")

    fabric = (tmp_path / "fabric.yaml").read_text()
    plain = start_controller(fabric)
    ping = lab.net["h3"].popen(["ping", "-Dn", "-i0.005", "-w60", "10.0.0.4"], text=True)
    while "bytes from" not in ping.stdout.readline():
        assert ping.poll() is None
    shell(f"flowround attach s1 --openflow 127.0.0.1:{plain.openflow_port}")
    assert_in_charge(plain)
    ping.send_signal(signal.SIGINT)
    answered_at = list(map(float, re.findall(r"\[(.*)\] \d+ bytes", ping.stdout.read())))
    gap_s = max(later - earlier for earlier, later in pairwise([*answered_at, time.time()]))
    print(f"traffic stopped for {gap_s:.3f} s")
    assert gap_s < 1
    plain.kill()

    shell(blocks("sh")[0])
    keys = f"cert: {tmp_path}/controller.pem, key: {tmp_path}/controller.key"
    fabric += f"openflow: {{tls: {{{keys}, client_ca: {tmp_path}/ca.pem}}}}\n"
    fabric += f"api: {{tls: {{{keys}}}}}\n"
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    trust.verify_flags |= ssl.VERIFY_X509_STRICT
    secured = start_controller(fabric, token="secret", tls=trust)
    follow("For switches", f":{secured.openflow_port}")
    assert_in_charge(secured)
    secured.kill()

    assert held() != before
    follow("Without attach and detach")
    assert held() == before
    follow("Take the bridge back")
    assert held() == before
    assert lab.ovs.vsctl("get", "bridge", "s1", "controller", "fail_mode") == "[]\n[]\n"
    assert lab.net.unreachable([("h1", "h2")]) == []
