"""A private Open vSwitch with the userspace datapath, which needs no kernel module."""

import shutil
import signal
import subprocess
from collections.abc import Iterable

from flowround_lab.isolation import scratch_folder
from flowround_lab.namespaces import OVS_FOLDER
from flowround_lab.priority import favour
from flowround_lab.programs import end, run, wait_until


class OpenVSwitch:
    """The two daemons. The lab's environment points every `ovs-*` program at them."""

    def __init__(self) -> None:
        self.folder = scratch_folder() / OVS_FOLDER.name
        self.database: subprocess.Popen[bytes] | None = None
        self.process: subprocess.Popen[bytes] | None = None
        self.favoured = False

    def open(self) -> None:
        self.folder.mkdir()
        socket = self.folder / "db.sock"
        run("ovsdb-tool", "create", self.folder / "conf.db")
        self.database = self._daemon("ovsdb-server", f"--remote=punix:{socket}")
        wait_until(socket.exists, "Open vSwitch's database", every_s=0.005)
        # Each rule change rechecks every cached flow, and by default 10 s of dead ones are kept.
        short_cache = ["set", "Open_vSwitch", ".", "other_config:max-idle=1000"]
        self.vsctl("--retry", "--no-wait", "init", "--", *short_cache)
        self.start()

    def close(self) -> None:
        self.kill()
        end(self.database)
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self) -> None:
        self.process = self._daemon("ovs-vswitchd", "--disable-system")
        self.favoured = favour(self.pid)

    def kill(self) -> None:
        end(self.process)

    def restart(self) -> None:
        """The switches come back with their ports and controller, and no rules or meters."""
        self.kill()
        self.start()
        # ovs-vsctl returns only when the daemon has applied the change, and so all that is stored.
        self.vsctl("set", "Open_vSwitch", ".", f"external_ids:pid={self.pid}")

    def pause(self) -> None:
        """The switches stop forwarding and reading, and their connections stay open."""
        self._running().send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._running().send_signal(signal.SIGCONT)

    @property
    def pid(self) -> int:
        return self._running().pid

    def log(self) -> str:
        return (self.folder / "ovs-vswitchd.log").read_text(errors="replace")

    def vsctl(self, *arguments: object) -> str:
        return run("ovs-vsctl", "--timeout=30", *arguments)

    def ofctl(self, *arguments: object, lines: Iterable[str] = (), version: str = "13") -> str:
        return run("ovs-ofctl", "--timeout=30", f"-OOpenFlow{version}", *arguments, lines=lines)

    def appctl(self, *arguments: object) -> str:
        return run("ovs-appctl", "--timeout=30", *arguments)

    def _running(self) -> "subprocess.Popen[bytes]":
        assert self.process is not None, "Open vSwitch has not been started"
        return self.process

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
