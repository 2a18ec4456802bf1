"""Runs `flowround agent` on the lab's hosts.

The hosts share one kernel, and cgroups belong to no namespace of the lab. So each agent gets a new
cgroup, below the lab's own, and watches only the programs that are put there.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from flowround.agent import cgroups, host
from flowround.agent.cgroups import Cgroup
from flowround.errors import FlowroundError, InputError
from flowround.programs import end, python_module, wait_until
from flowround_lab import namespaces
from flowround_lab.isolation import scratch_folder
from flowround_lab.lab import Lab

PREFIX = "flowround-lab-"
# An empty cgroup this old was left by a lab that was killed.
STALE_S = 600
WORKING = ("Scheduling", "Marking", "Watching", "Only reporting")
# Where the machine's limit keeps agents from enlarging buffers, the hosts begin with these.
STAND_IN_BUFFER_BYTES = 16_000_000


def own_cgroup() -> Cgroup:
    """The lab's /sys hides the machine's cgroups, so this mounts them again."""
    if not any(cgroups.mounts()):
        (folder := scratch_folder() / "cgroup").mkdir(exist_ok=True)
        try:
            namespaces.mount("cgroup2", folder)
        except OSError:
            raise FlowroundError("agents need root, and cgroups of version 2: use sudo") from None
    return cgroups.whole_host().below(cgroups.name_of())


@contextmanager
def new_cgroup() -> Iterator[Cgroup]:
    """A temporary cgroup. At the end its processes move out, and its eBPF programs go with it."""
    home = own_cgroup()
    for stale in home.folder.glob(f"{PREFIX}*"):
        with suppress(OSError):
            if time.time() - int(stale.name.removeprefix(PREFIX)) / 1e9 > STALE_S:
                _remove(stale)
    cgroup = home.below(home.name / f"{PREFIX}{time.time_ns()}")
    cgroup.folder.mkdir()

    def is_gone() -> bool:
        with suppress(OSError):
            for folder, _, _ in os.walk(cgroup.folder):
                for pid in cgroups.at(Path(folder)).pids():
                    home.adopt(pid)
            _remove(cgroup.folder)
        return not cgroup.folder.exists()

    try:
        yield cgroup
    finally:
        wait_until(is_gone, f"{cgroup.name} to be empty")


def _remove(top: Path) -> None:
    for folder, _, _ in os.walk(top, topdown=False):
        Path(folder).rmdir()


class AgentProcess:
    """An agent for one cgroup. `before` is the command that puts it on its host."""

    def __init__(
        self,
        cgroup: Cgroup,
        flags: Sequence[object] = (),
        before: Sequence[str] = (),
        program: Sequence[str] = python_module("flowround"),
    ) -> None:
        self.cgroup, self._before = cgroup, before
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        agent = [*program, "agent", "--cgroup", cgroup.folder, *flags]
        self.process = subprocess.Popen(
            [*before, *map(str, agent)], stderr=self._log, start_new_session=True
        )

    def command(self, *words: object) -> list[str]:
        """A command that runs `words` on the agent's host, in its cgroup."""
        enter = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', str(self.cgroup.folder)]
        return [*self._before, *enter, *map(str, words)]

    def log(self) -> str:
        return os.pread(self._log.fileno(), 1 << 20, 0).decode()

    def wait_until_it_says(self, beginning: str | tuple[str, ...] = WORKING) -> None:
        """Waits until the last line of its log, warnings aside, has this beginning."""

        def has_said() -> bool:
            if self.process.poll() is not None:
                raise FlowroundError(f"an agent ended: {self.log().strip()}")
            said = [line for line in self.log().splitlines() if not line.startswith("warning")]
            return bool(said) and said[-1].startswith(beginning)

        wait_until(has_said, f"an agent to say {beginning}")

    def close(self) -> None:
        end(self.process)
        self._log.close()


@contextmanager
def running_agents(
    lab: Lab, hosts: Sequence[str], flags: Sequence[object] = (), *, alone: bool = False
) -> Iterator[dict[str, AgentProcess]]:
    """An agent at work on each of these hosts. One that is `alone` uses no controller."""
    if alone:
        if lab.net.priority is None or lab.net.priority.kind != "dscp":
            raise InputError("agents with no controller need a fabric with DSCP classes")
        flags = [*flags, "--priority", ",".join(map(str, lab.net.priority.classes))]
        flags += [f"--subnet={station.ip}" for station in lab.net.layout.stations]
    with ExitStack() as stack:
        agents = {}
        for name in hosts:
            if host.ceiling_bytes() < host.linux_buffer_bytes():
                sizes = f"4096 {STAND_IN_BUFFER_BYTES} {STAND_IN_BUFFER_BYTES}"
                lab.net.run_on(name, "tee", host.AUTOTUNING_FILE, lines=[sizes])
            cgroup, on_host = stack.enter_context(new_cgroup()), lab.net.enter_command(name)
            agents[name] = AgentProcess(cgroup, flags, on_host, lab.controller.program)
            stack.callback(agents[name].close)
        for agent in agents.values():
            agent.wait_until_it_says()
        yield agents
