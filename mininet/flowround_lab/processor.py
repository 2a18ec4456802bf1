"""How the lab shares the machine's processor, and how much of it a run took.

In a real network, the switch, the hosts and the controller have no core in common. Here the switch
goes first, in every kind of run. One thread forwards every packet, and when it must wait, packets
queue where a real network has no queue.
"""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

NICE_GAP, NICEST = 10, 19
# An ordinary user may change one session's niceness each tenth of a second.
RETRY_S, TRIES = 0.05, 10
# Past this stolen share, rounds come late and the switch falls behind, and figures say little.
TOLERABLE_STOLEN_SHARE = 0.05
# Load comes in bursts, so a machine that is this busy on average is often saturated.
TOLERABLE_BUSY_SHARE = 0.85


def favour(leader: int) -> bool:
    """Raises the priority of a session, and says whether that was allowed."""
    try:
        os.setpriority(os.PRIO_PGRP, leader, -NICE_GAP)
    except PermissionError:
        return False
    set_session_niceness(leader, -NICE_GAP)
    return True


def put_in_order(first: Sequence[int], *others: Sequence[int]) -> None:
    """Sets niceness so that each list of sessions gets less of a busy core than the one before."""
    favoured = [favour(leader) for leader in first]
    for place, leaders in enumerate(others, start=0 if all(favoured) else 1):
        for leader in leaders:
            niceness = min(place * NICE_GAP, NICEST)
            with suppress(OSError):
                os.setpriority(os.PRIO_PGRP, leader, niceness)
            set_session_niceness(leader, niceness)


def put_in_strict_order(*ranks: Sequence[int]) -> None:
    """Lets each list of processes run only when the earlier lists leave a core free.

    That takes real-time priorities. Where they are refused, niceness gives a looser order.
    """
    try:
        for priority, leaders in enumerate(reversed(ranks), start=1):
            for leader in leaders:
                make_real_time(leader, priority)
    except PermissionError:
        put_in_order(*ranks)


def make_real_time(pid: int, priority: int) -> None:
    """Gives a process a real-time priority. Its children, such as a solver, do not inherit that.

    Its other threads get the lowest one. They share locks with the main thread, so must not starve.
    """
    for thread in (int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()):
        with suppress(ProcessLookupError):
            rank = os.sched_param(priority if thread == pid else 1)
            os.sched_setscheduler(thread, os.SCHED_RR | os.SCHED_RESET_ON_FORK, rank)


def set_session_niceness(leader: int, niceness: int) -> None:
    """Where Linux shares the processor by session, a process's own niceness counts only in it."""
    with suppress(OSError):  # This kernel may not share by session.
        for _ in range(TRIES):
            with suppress(BlockingIOError):
                Path(f"/proc/{leader}/autogroup").write_text(str(niceness))
                return
            time.sleep(RETRY_S)


@dataclass(frozen=True)
class ProcessorUse:
    """Shares of the time of all cores. Stolen time is what a hypervisor gave to other machines."""

    busy_share: float
    stolen_share: float
    process_cores: float


class ProcessorWatch:
    """Measures from now on the processor use of the machine, and of `leader` with its children."""

    def __init__(self, leader: int | None = None) -> None:
        self._leader = leader
        self._began = self._ticks()

    def use(self) -> ProcessorUse:
        since = (now - then for now, then in zip(self._ticks(), self._began, strict=True))
        wall, idle, stolen, tree = since
        whole = wall * (os.cpu_count() or 1)
        # A tickless kernel times its idleness exactly, but only samples its work.
        return ProcessorUse(max(0, 1 - (idle + stolen) / whole), stolen / whole, tree / wall)

    def _ticks(self) -> tuple[float, int, int, int]:
        *_, idle, waiting, _, _, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
        wall = time.monotonic() * os.sysconf("SC_CLK_TCK")
        return wall, idle + waiting, stolen, tree_ticks(self._leader) if self._leader else 0


def tree_ticks(leader: int) -> int:
    """The processor time of a process and all its descendants, living or ended."""
    processes: dict[int, tuple[int, int]] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_text().rpartition(")")[2].split()
            processes[int(stat.parent.name)] = int(fields[1]), sum(map(int, fields[11:15]))

    def with_children(pid: int) -> int:
        children = (child for child, (parent, _) in processes.items() if parent == pid)
        return processes[pid][1] + sum(map(with_children, children))

    return with_children(leader) if leader in processes else 0
