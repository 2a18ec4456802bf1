"""What the agent needs of a machine, and the cure for each thing that is missing."""

import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from flowround.agent import cgroups, libbpf
from flowround.errors import FlowroundError
from flowround.programs import find_program
from flowround.units import format_size

OLDEST_KERNEL = (5, 15)
KERNEL_TYPES = Path("/sys/kernel/btf/vmlinux")


class Finding(NamedTuple):
    need: str
    met: bool
    cure: str


def examine() -> list[Finding]:
    """Loads the program on trial if all else is there, but attaches it to nothing."""
    if sys.platform != "linux" or sys.byteorder != "little":
        return [Finding("little-endian Linux", False, "use the relay or the client on this host")]
    findings = list(_check_machine())
    if all(finding.met for finding in findings):
        findings += [*_check_program(), _check_buffers()]
    return findings


def _check_machine() -> Iterator[Finding]:
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    oldest = ".".join(map(str, OLDEST_KERNEL))
    yield Finding(f"Linux {oldest} or newer", release >= OLDEST_KERNEL, "upgrade the kernel")
    yield Finding(
        f"the kernel's types, in {KERNEL_TYPES}",
        KERNEL_TYPES.exists(),
        "use a kernel built with CONFIG_DEBUG_INFO_BTF, as Debian's and Ubuntu's are",
    )
    yield Finding("cgroups of version 2", bool(cgroups.mounts()), cgroups.MOUNT_CURE)
    try:
        has_libbpf = bool(libbpf.library())
    except FlowroundError:
        has_libbpf = False
    yield Finding("libbpf", has_libbpf, libbpf.CURE)
    yield Finding("ip, tc", all(map(find_program, ("ip", "tc"))), "sudo apt-get install iproute2")
    yield Finding("root", os.geteuid() == 0, "run the agent, and this check, with sudo")


def _check_program() -> Iterator[Finding]:
    from flowround.agent.kernel import Program

    need = "a kernel that accepts the eBPF program"
    try:
        with closing(Program()) as program:
            can_wake = program.can_wake()
    except ProcessLookupError:
        yield Finding("a libbpf that can read this kernel's types", False, "upgrade libbpf")
        return
    except OSError as error:
        cure = (
            f"it said {error.strerror!r}. It needs CONFIG_BPF_SYSCALL and CONFIG_CGROUP_BPF, and "
            "a container needs --privileged. With FLOWROUND_BPF_LOG=1, libbpf says more"
        )
        yield Finding(need, False, cure)
        return
    yield Finding(need, True, "")
    yield Finding(
        "a kernel that can hold and wake a socket",
        can_wake,
        "upgrade to Linux 6.1. Until then the agent only marks, which needs priority queues",
    )


def _check_buffers() -> Finding:
    from flowround.agent import host

    least = host.linux_buffer_bytes()
    return Finding(
        f"send buffers of {format_size(least)} or more",
        os.access(host.CEILING_FILE, os.W_OK) or host.ceiling_bytes() >= least,
        host.CEILING_CURE,
    )
