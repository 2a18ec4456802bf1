"""Three servers under a Linux bridge, taken to a running controller by docs/deployment.md alone.

The commands are read from the page. Only `ssh` and `systemctl` are stood in for, and names are
changed, since the lab's three bridges are on one machine and cannot all be called br0.
"""

import os
import re
import signal
import subprocess
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from flowround.programs import run
from flowround_lab.lab import exported, open_lab
from flowround_lab.setups import Setup
from flowround_lab.traffic.conductor import Conductor

ROOT = Path(__file__).parents[2]
CONTROLLER_IP = "10.0.0.101"
STAND_INS = r"""
ssh() {
    server=$1; shift
    if [ "$1" = systemctl ]; then "$@"; return; fi
    unshare --uts sh -c 'hostname "$0" && exec "$@"' "$server" \
        $(echo "$*" | sed "s/br0/$server/; s/eth0=/$server-eth3=/")
}
flowround() { ssh server1 flowround "$@"; }
systemctl() {
    start=$(sed -n "s/^ExecStart=//; T; s|/etc/flowround|$PWD|; p" "$UNITS/$3.service")
    FLOWROUND_TOKEN_FILE=$PWD/token sh -c "exec $start" >> "$3.log" 2>&1 &
    echo $! >> pids
    [ "$3" != flowround ] ||
        curl -so /dev/null --noproxy '*' --retry 60 --retry-delay 1 --retry-connrefused \
            "http://$CONTROLLER_IP:8653/healthz"
}
"""


def commands_under(*headings):
    page = (ROOT / "docs/deployment.md").read_text()
    sections = (re.search(rf"\n## {h}\n(.*?)(\n#+ |\Z)", page, re.DOTALL)[1] for h in headings)
    return [line for text in sections for line in re.findall(r"^\$ (.*)", text, re.MULTILINE)]


class ManualRack:
    """It forwards plainly until `follow_the_manual`. Two hosts share each server's uplink."""

    def __init__(self, lab, folder, rate):
        self.lab, self.folder, self._rate = lab, folder, rate
        # Or each of the lab's interfaces would answer for the controller, and not br0 alone.
        Path("/proc/sys/net/ipv4/conf/all/arp_ignore").write_text("1")
        run("ip", "address", "add", f"{CONTROLLER_IP}/8", "dev", "server1")
        for bridge in lab.net.layout.bridges.values():
            run("ip", "link", "set", bridge, "up")
        run("ethtool", "-K", "server1", "tx", "off")

    def follow_the_manual(self, settings=""):
        """`settings` are added to the fabric file. Returns what the commands printed."""
        token = next(line for line in commands_under("Install") if "token" in line)
        lines = [token, *commands_under("Describe the rack")]
        lines.append(f"echo '{settings}' >> /etc/flowround/fabric.yaml")
        lines += [*commands_under("Start the controller", "Attach the bridge"), "flowround status"]
        script = "\n".join(lines).replace("/etc/flowround", str(self.folder))
        known = {name: value for name, value in os.environ.items() if "FLOWROUND" not in name}
        known |= {"UNITS": str(ROOT / "deploy"), "CONTROLLER_IP": CONTROLLER_IP, "no_proxy": "*"}
        known["STATE_DIRECTORY"] = str(self.folder / "state")
        command = ["sh", "-ec", STAND_INS + script.replace("10Gbit/s", self._rate)]
        done = subprocess.run(command, cwd=self.folder, env=known, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    @property
    def pids(self):
        """The controller's comes first."""
        file = self.folder / "pids"
        return list(map(int, file.read_text().split())) if file.exists() else []

    def play(self, flows, *, declare, before=lambda _: None):
        """The flows' outcomes, and how many of them went unscheduled."""
        senders = {
            "FLOWROUND_CONTROLLER": f"http://{CONTROLLER_IP}:8653",
            "FLOWROUND_TOKEN": (self.folder / "token").read_text().strip() if declare else "",
            "FLOWROUND_NO_TLS": "",
            "no_proxy": "*",
        }
        with exported(senders), closing(Conductor(self.lab.net, flows)) as conductor:
            conductor.prepare(Setup("declared" if declare else "tcp"))
            before(conductor)
            return conductor.play(), conductor.unscheduled


@contextmanager
def manual_rack(folder, rate):
    """Every port and uplink has this rate."""
    fabric = re.sub(r"\d+Mbit/s", rate, (ROOT / "topologies/servers.yaml").read_text())
    (folder / "lab.yaml").write_text(fabric)
    with open_lab(str(folder / "lab.yaml"), control="plain") as lab:
        rack = ManualRack(lab, folder, rate)
        try:
            yield rack
        finally:
            for pid in rack.pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
