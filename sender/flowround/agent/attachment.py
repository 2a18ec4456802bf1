"""Keeps the agent's program attached to its cgroup, whatever comes and goes there."""

import mmap
import os
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from flowround.agent import libbpf
from flowround.agent.kernel import Program
from flowround.errors import FlowroundError

TUNER = "flowround_tune"
# The fields of `kernel.Shared` that every release of the program has, in this order.
TENURE = struct.Struct("=Qqqq")
GIVING_BACK_S = 1.0


class Copy(NamedTuple):
    """An agent's program in the kernel. It `has_changes` to give back to their sockets."""

    id: int
    is_leased: bool
    has_changes: bool


def copies(cgroup_fd: int, *, effective: bool = False) -> Iterator[Copy]:
    for program_id in libbpf.sockops_ids(cgroup_fd, effective=effective):
        for shared in libbpf.find_map(program_id, "flowround_", "shared"):
            with mmap.mmap(shared.fd, mmap.PAGESIZE) as memory:
                lease_ns, options, added_bytes, _ = TENURE.unpack_from(memory)
            is_leased = lease_ns > time.monotonic_ns()
            yield Copy(program_id, is_leased, bool(options or added_bytes))


class Attachment:
    """Call `keep` several times in each lease."""

    def __init__(self, program: Program, folder: Path) -> None:
        self._program, self._folder = program, folder
        self._id = program.object.program_id(TUNER)
        self._fd: int | None = None
        self._is_linked = False
        self._unsubscribed = 0
        self.is_overridden = False

    def has_rival(self) -> bool:
        """Whether another agent is at work on this very cgroup."""
        return (fd := self._open()) is not None and any(copy.is_leased for copy in copies(fd))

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
        others = [copy for copy in copies(fd, effective=True) if copy.id != self._id]
        if any(copy.is_leased for copy in others):
            self._unlink()
            return f"another agent watches all the programs of {self._folder}"
        self._program.renew()
        attached, unsubscribed = libbpf.sockops_ids(fd), self._program.shared.unsubscribed_flows
        # A program that runs after ours may replace the callbacks that ours has asked for.
        lost_callbacks, self._unsubscribed = unsubscribed > self._unsubscribed, unsubscribed
        if self._id not in attached or (lost_callbacks and attached[-1] != self._id):
            self._program.object.attach_sockops(TUNER, fd)
        self.is_overridden = lost_callbacks and any(
            each not in attached and each not in [copy.id for copy in others]
            for each in libbpf.sockops_ids(fd, effective=True)
        )
        if not self._is_linked:
            self._program.object.link("flowround_acks", fd)
            self._program.object.link("flowround_gate", fd)
            self._is_linked = True
        for copy in others:
            if copy.id in attached and not copy.has_changes:
                libbpf.detach_sockops(copy.id, fd)
        return None

    def close(self) -> bool:
        """Ends the lease. Returns False if the program must stay, for the sake of some sockets."""
        self._unlink()
        if self._fd is None:
            return True
        shared, give_up_at = self._program.shared, time.monotonic() + GIVING_BACK_S
        # A socket is given back at its next packet, which for most comes at once.
        while (shared.changed_options or shared.added_bytes) and time.monotonic() < give_up_at:
            time.sleep(0.02)
        is_done = not (shared.changed_options or shared.added_bytes or shared.sized_sockets)
        if is_done:
            libbpf.detach_sockops(self._id, self._fd)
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
        self._program.shared.lease_ns, self._is_linked = 0, False
        self._program.object.unlink()
