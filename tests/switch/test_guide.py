"""The guide's commands for a real bridge, in their order, on a private Open vSwitch."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from flowround.programs import run, wait_until
from tests.switch.traffic import Transfer

GUIDE = (Path(__file__).parents[2] / "docs/guide.md").read_text()
# What installs, what belongs on another host, and what has a test of its own.
LEFT_OUT = re.compile(r"pip install|systemctl|/etc/flowround|flowround (doctor|agent)")
STAND_INS = """
sudo() { "$@"; }
flowround() {
    [ "$1" = run ] || { command flowround "$@"; return; }
    env flowround "$@" >> controller.log 2>&1 &
    echo $! > pid
    curl -so /dev/null --noproxy '*' --retry 60 --retry-delay 1 --retry-connrefused \
        http://127.0.0.1:8653/healthz
}
"""


def commands_under(heading):
    section = re.search(rf"\n#+ {re.escape(heading)}\n(.*?)\n#+ ", GUIDE, re.DOTALL)[1]
    lines = re.findall(r"^\$ (.*)", section, re.MULTILINE)
    return [line for line in lines if not LEFT_OUT.search(line)]


@pytest.fixture(autouse=True)
def leave_nothing_behind(tmp_path):
    yield
    with suppress(OSError):
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
    subprocess.run(["ip", "link", "delete", "card0"], check=False)


def test_the_guide_takes_a_bridge_from_watching_to_scheduling_and_back(start_lab, tmp_path):
    def follow(*lines):
        exported.extend(line for line in lines if line.startswith("export"))
        script = STAND_INS + "\n".join([*exported, *lines])
        script = script.replace("br0", "s1").replace("192.168.1.10", "127.0.0.1")
        known = {name: value for name, value in os.environ.items() if "FLOWROUND" not in name}
        options = {"cwd": tmp_path, "env": known, "text": True, "capture_output": True}
        done = subprocess.run(["sh", "-ec", script], check=False, **options)
        print(done.stdout, done.stderr)
        assert done.returncode == 0

    def stop_the_controller():
        process = Path("/proc", (tmp_path / "pid").read_text().strip())
        follow(f"kill {process.name}")
        wait_until(lambda: not process.exists(), "the controller to end")
        (tmp_path / "pid").unlink()

    def caps():
        return re.findall(r"meter=\d+", lab.ovs.ofctl("dump-meters", "s1"))

    def has_queues():
        return "class htb" in run("tc", "class", "show", "dev", "card0")

    lab, exported = start_lab("small", control="none"), []
    run("ip", "link", "add", "card0", "up", "type", "veth", "peer", "name", "card1")
    lab.ovs.vsctl("del-fail-mode", "s1", "--", "add-port", "s1", "card0")
    attaching = commands_under("Attach it")
    correcting_the_guess = "sed -i 's/about //' fabric.yaml"
    follow(*commands_under("Describe the bridge"), correcting_the_guess, *attaching)
    assert Transfer(lab, "h1", "h2", 500_000).arrives_whole()
    wait_until(lambda: (tmp_path / "flows.csv").read_text().count("\n") > 1, "the flow's record")
    follow(*commands_under("Read the report"))

    *settings, status = commands_under("Let the hosts reach the controller")
    stop_the_controller()
    follow(*settings, next(line for line in attaching if "flowround run" in line), status)
    follow(*commands_under("Any program: the agent"))
    assert (caps(), has_queues()) == ([], False)

    assert Transfer(lab, "h1", "h2", 500_000).arrives_whole()
    wait_until(lambda: (tmp_path / "flows.csv").read_text().count("\n") > 1, "the flow's record")
    follow(*commands_under("8. Switch it on"))
    wait_until(lambda: caps() and has_queues(), "the caps and the queues")
    stop_the_controller()
    follow(*commands_under("Take it away"))
    assert (caps(), has_queues(), lab.net.unreachable([("h1", "h2")])) == ([], False, [])
