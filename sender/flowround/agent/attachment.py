"""Keeps the agent's program attached to its cgroup, whatever comes and goes there."""

import asyncio
import mmap
import os
import time
from contextlib import suppress
from pathlib import Path

from flowround.agent import libbpf
from flowround.agent.kernel import LEASE_S, Program, Shared
from flowround.errors import FlowroundError, warn_once

TUNER = "flowround_tune"
GIVING_BACK_S = 1.0


def agents_on(cgroup_fd: int, *, effective: bool = False) -> dict[int, Shared]:
    """The state of each agent's program on a cgroup, by id. If `effective`, with those above it."""
    found = {}
    for program_id in libbpf.sockops_ids(cgroup_fd, effective=effective):
        for shared in libbpf.find_map(program_id, "flowround_", "shared"):
            with mmap.mmap(shared.fd, mmap.PAGESIZE) as memory:
                found[program_id] = Shared.from_buffer_copy(memory)
    return found


class Attachment:
    """The program's attachment to one cgroup. Call `keep` several times in each lease."""

    def __init__(self, program: Program, folder: Path) -> None:
        self._program, self._folder = program, folder
        self._id = program.object.program_id(TUNER)
        self._fd: int | None = None
        self._unsubscribed = 0

    async def refuse_rival(self) -> None:
        """Raises if another agent is at work on this very cgroup."""
        for wait_s in (0, LEASE_S):  # One that was killed a moment ago still has its lease.
            await asyncio.sleep(wait_s)
            fd = self._open()
            if fd is None or not any(other.is_leased for other in agents_on(fd).values()):
                return
        raise FlowroundError(f"another agent already watches {self._folder}: stop it first")

    def keep(self) -> str | None:
        """Attaches the program if need be, and renews its lease. Or says why it must wait."""
        if (fd := self._open()) is not None:
            try:
                return self._keep_on(fd)
            except OSError as error:
                if self._folder.exists() and os.path.samestat(os.fstat(fd), self._folder.stat()):
                    raise FlowroundError(
                        f"the agent's program cannot be attached to {self._folder} "
                        f"({error.strerror}): `bpftool cgroup tree` shows whether another program "
                        "keeps that cgroup to itself"
                    ) from None
        return f"the cgroup {self._folder} does not exist now"

    def _keep_on(self, fd: int) -> str | None:
        others = agents_on(fd, effective=True)
        others.pop(self._id, None)
        if any(other.is_leased for other in others.values()):
            self._unlink()
            return f"another agent watches all the programs of {self._folder}"
        self._program.renew()
        attached, unsubscribed = libbpf.sockops_ids(fd), self._program.shared.unsubscribed_flows
        # A program that runs after ours may replace the callbacks that ours has asked for.
        lost_callbacks, self._unsubscribed = unsubscribed > self._unsubscribed, unsubscribed
        if self._id not in attached or (lost_callbacks and attached[-1] != self._id):
            self._program.object.attach_sockops(TUNER, fd)
        if lost_callbacks and set(libbpf.sockops_ids(fd, effective=True)) - {*attached, *others}:
            warn_once(
                "a sockops program on a cgroup above the agent's takes its callbacks away, so "
                "flows are held but not paced or marked: run the agent on that cgroup"
            )
        self._program.object.link("flowround_acks", fd)
        self._program.object.link("flowround_gate", fd)
        for program_id, other in others.items():
            if program_id in attached and not other.has_changes:
                libbpf.detach_sockops(program_id, fd)
        return None

    def close(self) -> bool:
        """Ends the lease. Returns False if the program must stay, for the sake of some sockets."""
        self._unlink()
        if self._fd is None:
            return True
        shared, give_up_at = self._program.shared, time.monotonic() + GIVING_BACK_S
        # A socket gets its own settings back at its next packet, which for most comes at once.
        while shared.has_changes and time.monotonic() < give_up_at:
            time.sleep(0.02)
        is_done = not (shared.has_changes or shared.sized_sockets)
        if is_done:
            libbpf.detach_sockops(self._id, self._fd)
        else:
            warn_once(
                "some open sockets have a buffer that the agent has set, so the kernel keeps the "
                "agent's program to size those as Linux would. It does nothing else, and the next "
                "agent removes it"
            )
        os.close(self._fd)
        return is_done

    def _open(self) -> int | None:
        """A service's cgroup is made anew each time that the service starts."""
        if self._fd is not None:
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._fd), self._folder.stat()):
                    return self._fd
            self._unlink()
            os.close(self._fd)
            self._fd = None
        with suppress(FileNotFoundError):
            self._fd = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        return self._fd

    def _unlink(self) -> None:
        self._program.shared.lease_ns = 0
        self._program.object.unlink()
