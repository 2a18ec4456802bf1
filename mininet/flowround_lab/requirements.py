"""What the lab needs of a machine, and the cure for each thing that is missing."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Literal

from flowround.agent.requirements import Finding
from flowround.programs import python_module
from flowround_scheduler.errors import FlowroundError, InputError

PROGRAMS = {
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"),
    "mininet": ("mnexec",),
    "iproute2": ("ip", "tc"),
    "net-tools": ("ifconfig",),
    "ethtool": ("ethtool",),
    "iputils-ping": ("ping",),
}
# Kernel feature: (its module, a command that works in the lab only if the kernel has it).
KERNEL_FEATURES = {
    "veth pairs": ("veth", "ip link add v0 type veth peer name v1"),
    "Linux bridges": ("bridge", "ip link add b0 type bridge"),
    "tap devices": ("tun", "ip tuntap add name t0 mode tap"),
    "HTB shaping": ("sch_htb", "tc qdisc add dev lo root handle 1: htb"),
    "u32 filters": ("cls_u32", "tc filter add dev lo parent 1: u32 match u8 0 0 flowid 1:1"),
}
TUN = Path("/dev/net/tun")
APPARMOR_SWITCH = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")
KERNEL_MODULE = Path("/sys/module/openvswitch")
DATAPATH_VARIABLE = "FLOWROUND_DATAPATH"

Datapath = Literal["kernel", "userspace"]


def search_path() -> str:
    """PATH with this installation's `flowround`, and the system programs that users' PATH omits."""
    own = os.environ.get("PATH", os.defpath).split(os.pathsep)
    folders = [sysconfig.get_path("scripts"), *own, "/usr/local/sbin", "/usr/sbin", "/sbin"]
    return os.pathsep.join(dict.fromkeys(folders))


def check_tun() -> Finding:
    if TUN.exists():
        cure = f"run as root, or give it its usual mode: sudo chmod 666 {TUN}"
    else:
        cure = f"sudo modprobe tun, or start the container with --device {TUN}"
    return Finding(f"access to {TUN}", os.access(TUN, os.R_OK | os.W_OK), cure)


def namespaces_cure() -> str:
    if os.geteuid() == 0:
        return "start the container with --privileged"
    if APPARMOR_SWITCH.exists() and APPARMOR_SWITCH.read_text().strip() == "1":
        return "run as root: AppArmor keeps user namespaces from ordinary users here"
    return "run as root: this machine gives ordinary users no user namespaces"


def try_out(*command: str) -> "subprocess.CompletedProcess[str]":
    environment = {**os.environ, "PATH": search_path()}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def check_kernel() -> Iterator[Finding]:
    """Tries each feature, in namespaces that are thrown away."""
    script = "".join(f"{command}; echo $?\n" for _, command in KERNEL_FEATURES.values())
    trial = try_out(*python_module("flowround_lab.namespaces"), "sh", "-c", script)
    yield Finding("network, mount and PID namespaces", trial.returncode == 0, namespaces_cure())
    statuses = trial.stdout.split()
    for (feature, (module, _)), status in zip(KERNEL_FEATURES.items(), statuses, strict=False):
        if module != "tun" or check_tun().met:
            yield Finding(feature, status == "0", f"sudo modprobe {module}")


@cache
def missing_for_kernel_datapath() -> str | None:
    """What the lab lacks in order to use Open vSwitch's kernel datapath, or None."""
    if not KERNEL_MODULE.is_dir():
        return "its module (sudo modprobe openvswitch)"
    # The root of a user namespace may make a datapath, but Linux refuses it meters.
    mapped_users = Path("/proc/self/uid_map").read_text().split()
    if os.geteuid() != 0 or mapped_users != ["0", "0", str(2**32 - 1)]:
        return "root"
    trial = try_out("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem")
    return "the netem queue (sudo modprobe sch_netem)" if trial.returncode else None


def choose_datapath() -> Datapath:
    """What FLOWROUND_DATAPATH asks for. By default, the kernel's if the lab can use it."""
    wanted = os.environ.get(DATAPATH_VARIABLE) or "auto"
    if wanted not in ("auto", "kernel", "userspace"):
        raise InputError(f"{DATAPATH_VARIABLE} must be auto, kernel or userspace, not {wanted!r}")
    if wanted == "userspace":
        return "userspace"
    lack = missing_for_kernel_datapath()
    if lack and wanted == "kernel":
        raise FlowroundError(f"the kernel datapath needs {lack}: or choose the userspace datapath")
    return "userspace" if lack else "kernel"


def examine() -> list[Finding]:
    if sys.platform != "linux":
        return [Finding("Linux", False, "run the lab in a Linux virtual machine")]
    findings = []
    for package, programs in PROGRAMS.items():
        found = all(shutil.which(program, path=search_path()) for program in programs)
        findings.append(Finding(", ".join(programs), found, f"sudo apt-get install {package}"))
    findings.append(check_tun())
    if shutil.which("ip", path=search_path()):
        findings += check_kernel()
    return findings
