"""Runs a command in new network, mount and PID namespaces: `python -m ...namespaces COMMAND`.

    launcher (outside) -> init (process 1 inside) -> the command

The kernel kills init when the launcher dies, and everything else when init ends. Interfaces and
mounts go with their last process. So no way of ending the lab, SIGKILL included, leaves anything.
"""

import ctypes
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

from flowround import linux
from flowround.linux import system_call

MARK = "FLOWROUND_LAB_NAMESPACE"
# Hidden under a private tmpfs, so that the lab's files vanish with it. Users keep nothing there.
SCRATCH = Path("/run/lock" if Path("/run/lock").is_dir() else "/dev/shm")
OVS_FOLDER = SCRATCH / "openvswitch"

MS_NOSUID_NODEV_NOEXEC = 0xE
PR_SET_PDEATHSIG = 1
SI_KERNEL = 0x80
PASSED_ON = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT}
# Mininet closes every possible descriptor for each host, which takes minutes under a huge limit.
OPEN_FILES = 16_384


def unshare() -> None:
    user, group = os.geteuid(), os.getegid()
    flags = linux.CLONE_NEWNET | linux.CLONE_NEWNS | linux.CLONE_NEWPID
    system_call("unshare", flags | (linux.CLONE_NEWUSER if user else 0))
    if user:
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")


def mount(kind: str, target: Path, flags: int = MS_NOSUID_NODEV_NOEXEC) -> None:
    system_call("mount", kind.encode(), bytes(target), kind.encode(), ctypes.c_ulong(flags), None)


def set_up_inside() -> None:
    mount("none", Path("/"), linux.MS_RECURSIVE_PRIVATE)
    mount("proc", Path("/proc"))
    mount("sysfs", Path("/sys"))
    mount("tmpfs", SCRATCH)
    if Path("/run/openvswitch").is_dir():
        mount("tmpfs", Path("/run/openvswitch"))  # Puts the machine's own switch out of reach.
    for name in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
        os.environ[name] = str(OVS_FOLDER)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(OPEN_FILES, most), most))
    os.environ[MARK] = network_namespace()


def network_namespace() -> str:
    return str(Path("/proc/self/ns/net").readlink())


def supervise(child: int) -> NoReturn:
    """Passes signals on to `child`, reaps orphans, and ends as `child` does."""
    while True:
        caught = signal.sigwaitinfo({*PASSED_ON, signal.SIGCHLD})
        # What the terminal sends has reached the whole process group already.
        if caught.si_signo != signal.SIGCHLD and caught.si_code != SI_KERNEL:
            os.kill(child, caught.si_signo)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                status = os.waitstatus_to_exitcode(ended[1])
                os._exit(status if status >= 0 else 128 - status)


def launch(command: list[str]) -> NoReturn:
    signal.pthread_sigmask(signal.SIG_BLOCK, {*PASSED_ON, signal.SIGCHLD})
    unshare()
    launcher_alive, held_open = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    if init := os.fork():
        supervise(init)
    os.close(held_open)
    system_call("prctl", PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    try:
        os.read(launcher_alive, 1)
    except BlockingIOError:
        set_up_inside()
        supervise(os.posix_spawnp(command[0], command, os.environ, setsigmask=()))
    sys.exit(1)  # The launcher died before the kernel was asked to watch it.


if __name__ == "__main__":
    try:
        launch(sys.argv[1:])
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(
            f"error: the lab cannot make its namespaces ({error}). "
            "Run it as root, or see `flowround doctor`."
        )
