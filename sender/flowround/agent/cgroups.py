"""Finds cgroups of version 2, the only kind that takes eBPF programs.

A cgroup has a *name*, which is its place in the hierarchy as /proc shows it, and a *folder*,
which is where that place is mounted.
"""

import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from flowround.errors import FlowroundError, InputError

MOUNT_CURE = "sudo mkdir -p /run/cgroup2 && sudo mount -t cgroup2 none /run/cgroup2"


class Cgroup(NamedTuple):
    name: PurePosixPath
    folder: Path

    def below(self, name: PurePosixPath) -> "Cgroup":
        """The cgroup of this name. Raises `ValueError` if that is neither this one nor in it."""
        return Cgroup(name, self.folder / name.relative_to(self.name))

    def adopt(self, pid: int) -> None:
        (self.folder / "cgroup.procs").write_text(str(pid))

    def pids(self) -> list[int]:
        """The cgroup's processes that this one can see. Linux lists the others as 0."""
        listed = map(int, (self.folder / "cgroup.procs").read_text().split())
        return [pid for pid in listed if pid]


def mounts() -> list[Cgroup]:
    """The top of each mount that no later one hides, the nearest to the root first."""
    found = []
    for line in os.fsdecode(Path("/proc/self/mountinfo").read_bytes()).split("\n"):
        fields, _, kind = line.partition(" - ")
        if kind.startswith("cgroup2 "):
            name, folder = map(_unescaped, fields.split(" ")[3:5])
            if os.access(Path(folder, "cgroup.controllers"), os.F_OK):
                found.append(Cgroup(PurePosixPath(name), Path(folder)))
    return sorted(found, key=lambda cgroup: len(cgroup.name.parts))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def whole_host() -> Cgroup:
    if tops := mounts():
        return tops[0]
    raise FlowroundError(f"the agent needs cgroups of version 2, and none is mounted: {MOUNT_CURE}")


def at(folder: Path) -> Cgroup:
    """The cgroup that a user has named by its folder. It need not exist yet."""
    real = folder.resolve()
    for top in mounts():
        if real.is_relative_to(top.folder) and not real.is_file():
            return Cgroup(top.name / real.relative_to(top.folder), real)
    raise InputError(
        f"--cgroup: {folder} is no cgroup of version 2: give a folder such as "
        "/sys/fs/cgroup/system.slice/nginx.service"
    )


def name_of(pid: int | str = "self") -> PurePosixPath:
    for line in os.fsdecode(Path(f"/proc/{pid}/cgroup").read_bytes()).split("\n"):
        if line.startswith("0::"):
            return PurePosixPath(line[3:])
    raise FileNotFoundError("the process is in no cgroup of version 2")
