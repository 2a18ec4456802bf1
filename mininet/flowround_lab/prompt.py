"""Mininet's prompt, for a running lab."""

import re
import sys
from collections.abc import Callable
from pathlib import Path

from mininet.cli import CLI
from mininet.log import error, output

from flowround.programs import run
from flowround_lab.isolation import scratch_folder
from flowround_lab.lab import Lab
from flowround_lab.layout import Layout
from flowround_scheduler.errors import FlowroundError

HOSTS_FILE = Path("/etc/hosts")
HOST_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]*")


def publish_host_names(layout: Layout) -> None:
    """Makes `h2:9000` work on hosts made from now on. Only the lab sees the changed file."""
    if not HOSTS_FILE.is_file():
        return
    named = [station for station in layout.stations if HOST_NAME.fullmatch(station.name)]
    copy = scratch_folder() / "hosts"
    lines = "".join(f"{station.ip} {station.name}\n" for station in named)
    copy.write_bytes(lines.encode() + HOSTS_FILE.read_bytes())
    run("mount", "--no-mtab", "--bind", copy, HOSTS_FILE)


class Prompt(CLI):  # type: ignore[misc]
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        # Mininet gives its input to the host that is running a command, which would eat a script.
        super().__init__(lab.net, script=None if sys.stdin.isatty() else "/dev/stdin")

    def do_source(self, line: str) -> None:
        """Read commands from a file.
        Usage: source FILE"""
        if line != "/dev/stdin":
            super().do_source(line)
            return
        self.inPoller.unregister(sys.stdin)
        for command in sys.stdin.readlines():
            if self.onecmd(self.precmd(command)):
                break

    def onecmd(self, line: str) -> object:
        try:
            return super().onecmd(line)
        except FlowroundError as failure:
            error(f"error: {failure}\n")
            return None

    def do_controller(self, line: str) -> None:
        """Show the controller's log, or stop, kill or start it.
        Usage: controller log|stop|kill|start"""
        controller = self.lab.controller
        log, start = lambda: output(controller.log()), self.lab.start_controller
        choose("controller", line, log=log, stop=controller.stop, kill=controller.kill, start=start)

    def do_switch(self, line: str) -> None:
        """Pause, resume or restart Open vSwitch, and so every switch.
        Usage: switch pause|resume|restart"""
        lab, ovs = self.lab, self.lab.ovs
        if lab.net.layout.bridges:
            choose("switch", line, pause=ovs.pause, resume=ovs.resume, restart=lab.restart_switches)
        else:
            error("this fabric has only Linux bridges, so Open vSwitch is not running\n")


def choose(command: str, line: str, **actions: Callable[[], object]) -> None:
    if action := actions.get(line.strip()):
        action()
    else:
        error(f"usage: {command} {'|'.join(actions)}\n")
