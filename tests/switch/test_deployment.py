"""The systemd unit, and the commands of docs/deployment.md on a private Open vSwitch."""

import re
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

from flowround_lab.programs import wait_until

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "deploy/flowround.service"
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
def test_systemd_rates_the_unit_as_little_exposed():
    verdict = analyze("security", "--offline=true", "--threshold=20", UNIT)
    if "unrecognized option" in verdict.stderr:
        pytest.skip("this systemd cannot rate a file")
    assert verdict.returncode == 0, verdict.stdout


def test_the_readme_points_a_bridge_at_the_controller(start_lab, start_controller):
    lab, readme = start_lab("small", control="none"), (ROOT / "README.md").read_text()
    controller = start_controller(blocks("yaml", readme)[0])
    command = re.search(r"\$ sudo (ovs-vsctl .*)", readme)[1].replace("br0", "s1")
    subprocess.run(command.replace(":6653", f":{controller.openflow_port}").split(), check=True)
    wait_until(lambda: controller.status()["switches"][0]["ready"], "the switch")
    assert lab.net.unreachable() == []
    assert "rate=1000000 " in lab.ovs.ofctl("dump-meters", "s1")


def test_the_page_takes_a_bridge_to_the_controller_and_back(start_lab, start_controller, tmp_path):
    lab = start_lab("small", control="none")

    def shell(script):
        return subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, text=True)

    def follow(heading, port=None):
        section = re.search(rf"\n#+ {heading}\n(.*?)(\n#+ |\Z)", PAGE, re.DOTALL)[1]
        script = "\n".join(re.findall(r"^\$ (ovs-.*)", section, re.MULTILINE))
        script = script.replace("br0", "s1").replace("/etc/openvswitch", str(tmp_path))
        return shell(script.replace(":6653", f":{port}"))

    def held():
        rules = lab.ovs.ofctl("dump-flows", "s1", "--no-stats").splitlines()
        meters = re.findall(r"meter=(\w+)", lab.ovs.ofctl("dump-meters", "s1"))
        return sorted(rules), meters

    def wait_until_ready(controller):
        wait_until(lambda: controller.status()["switches"][0]["ready"], "the switch")
        assert lab.net.unreachable([("h1", "h2")]) == []

    lab.ovs.vsctl("del-fail-mode", "s1")
    own_rule = "priority=900,udp,tp_dst=9 actions=drop"
    lab.ovs.ofctl("add-flow", "s1", own_rule)
    before = held()
    assert "0000000000000001" in follow("Describe the bridge")

    fabric = "capacity: 20Mbit/s\nswitches:\n  s1: {dpid: 1}\n"
    plain = start_controller(fabric)
    follow("Hand over the bridge", plain.openflow_port)
    wait_until_ready(plain)
    assert not any("tp_dst=9" in rule for rule in held()[0])
    plain.kill()
    lab.ovs.ofctl("add-flow", "s1", own_rule)

    shell(blocks("sh")[0])
    keys = f"cert: {tmp_path}/controller.pem, key: {tmp_path}/controller.key"
    fabric += f"openflow: {{tls: {{{keys}, client_ca: {tmp_path}/ca.pem}}}}\n"
    fabric += f"api: {{tls: {{{keys}}}}}\n"
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    trust.verify_flags |= ssl.VERIFY_X509_STRICT
    secured = start_controller(fabric, token="secret", tls=trust)
    follow("For switches", secured.openflow_port)
    wait_until_ready(secured)
    secured.kill()

    lab.ovs.ofctl("add-meter", "s1", "meter=7,kbps,band=type=drop,rate=100")
    follow("Remove only what flowround put there")
    assert held() == ([f" {own_rule}"], ["7"])

    follow("Take the bridge back")
    assert held() == before
    assert lab.net.unreachable([("h1", "h2")]) == []
