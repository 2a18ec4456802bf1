"""A private Open vSwitch, on the kernel's datapath or on its own, which needs no module."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterable

from flowround.programs import end, run, wait_until
from flowround_lab.isolation import scratch_folder
from flowround_lab.namespaces import OVS_FOLDER
from flowround_lab.processor import favour
from flowround_lab.requirements import choose_datapath


class OpenVSwitch:
    """The two daemons. The lab's environment points every `ovs-*` program at them."""

    def __init__(self) -> None:
        self.folder = scratch_folder() / OVS_FOLDER.name
        self.datapath = choose_datapath()
        self.database: subprocess.Popen[bytes] | None = None
        self.process: subprocess.Popen[bytes] | None = None

    def open(self, *, offloads: bool = False) -> None:
        self.folder.mkdir()
        socket = self.folder / "db.sock"
        run("ovsdb-tool", "create", self.folder / "conf.db")
        self.database = self._daemon("ovsdb-server", f"--remote=punix:{socket}")
        wait_until(socket.exists, "Open vSwitch's database", every_s=0.005)
        # Each rule change rechecks every cached flow, and by default 10 s of dead ones are kept.
        settings = ["other_config:max-idle=1000"]
        if offloads and self.datapath == "userspace":
            settings.append("other_config:userspace-tso-enable=true")  # Read only at the start.
        self.vsctl("--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *settings)
        self.start()

    def close(self) -> None:
        end(self.process)
        end(self.database)
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self) -> None:
        only_userspace = ["--disable-system"] if self.datapath == "userspace" else []
        self.process = self._daemon("ovs-vswitchd", *only_userspace)
        favour(self.pid)

    def restart(self) -> None:
        """The switches come back with their ports and controller, and no rules or meters."""
        end(self.process)
        self.start()
        # ovs-vsctl returns only when the daemon has applied the change, and so all that is stored.
        self.vsctl("set", "Open_vSwitch", ".", f"external_ids:pid={self.pid}")

    def pause(self) -> None:
        """The switches stop forwarding and reading, and their connections stay open."""
        os.kill(self.pid, signal.SIGSTOP)

    def resume(self) -> None:
        os.kill(self.pid, signal.SIGCONT)

    @property
    def pid(self) -> int:
        assert self.process is not None, "Open vSwitch has not been started"
        return self.process.pid

    def meter_drops(self, bridges: Iterable[str]) -> int:
        """The packets that meters kept from their destinations, by the switch's own count."""
        stats = "".join(self.ofctl("meter-stats", bridge) for bridge in bridges)
        bands = re.findall(r"^meter:(\w+) .*\n0: packet_count:(\d+)", stats, re.MULTILINE)
        # The meter on packet-ins drops only the controller's copy of a packet.
        copies = sum(int(count) for meter, count in bands if not meter.isdigit())
        by_meters = sum(int(count) for _, count in bands)
        # This count may be a second old, but it outlasts a meter that was changed or deleted.
        by_datapath = int(self.appctl("coverage/read-counter", "datapath_drop_meter"))
        return max(by_meters, by_datapath) - copies

    def log(self) -> str:
        return (self.folder / "ovs-vswitchd.log").read_text(errors="replace")

    def vsctl(self, *arguments: object) -> str:
        return run("ovs-vsctl", "--timeout=30", *arguments)

    def ofctl(self, *arguments: object, lines: Iterable[str] = (), version: str = "13") -> str:
        return run("ovs-ofctl", "--timeout=30", f"-OOpenFlow{version}", *arguments, lines=lines)

    def appctl(self, *arguments: object) -> str:
        return run("ovs-appctl", "--timeout=30", *arguments)

    def _daemon(self, *command: str) -> "subprocess.Popen[bytes]":
        logging = ["--log-file", "-vconsole:off", "-vsyslog:off"]
        # In a session of its own, it outlasts a Ctrl-C at the Mininet prompt.
        return subprocess.Popen(
            [*command, "--pidfile", *logging],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
