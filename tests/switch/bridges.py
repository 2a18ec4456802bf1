"""Bridges of a test's own making, in a lab's Open vSwitch, and a controller for one of them."""

from flowround.programs import run, wait_until
from flowround_lab.controller_process import OPENFLOW_ADDRESS

DPID = 0x99


def add_bridge(lab, name, *, managed=False):
    """One that is not `managed` forwards as any switch does."""
    kind = "netdev" if lab.ovs.datapath == "userspace" else "system"
    settings = [f"datapath_type={kind}", "protocols=OpenFlow13", "fail_mode=secure"]
    settings += [f"other_config:datapath-id={DPID:016x}"] * managed
    lab.ovs.vsctl("add-br", name, "--", "set", "Bridge", name, *settings)
    if not managed:
        lab.ovs.ofctl("add-flow", name, "actions=NORMAL")


def add_cables(*names):
    """The far end of each is called the same, with an x at the end."""
    lines = [f"link add {name} up type veth peer name {name}x" for name in names]
    run("ip", "-batch", "-", lines=lines + [f"link set {name}x up" for name in names])


def add_ports(lab, bridge, ports):
    """`ports` has each interface's settings, such as `tag=10`."""
    words = [
        w for port, more in ports.items() for w in ("--", "add-port", bridge, port, *more.split())
    ]
    lab.ovs.vsctl(*words)


def add_bond(lab, bridge, far_bridge, one, other):
    """An active-backup bond, to a switch that takes its members for two ordinary ports."""
    add_cables(one, other)
    primary = f"other_config:bond-primary={one}"
    lab.ovs.vsctl(
        "add-bond", bridge, f"{bridge}-bond", one, other, "bond_mode=active-backup", primary
    )
    add_ports(lab, far_bridge, {f"{one}x": "", f"{other}x": ""})


def hand_over(lab, bridge, fabric, *, pipeline="multi-table", forwarding="normal"):
    """Starts the controller on this fabric or reloads it, and waits until the bridge follows."""
    lab.fabric_file.write_text(fabric)
    if lab.controller.running:
        assert lab.controller.request("POST", "/v1/reload")[0] == 200
    else:
        lab.controller.fabric_source = str(lab.fabric_file)
        lab.controller.spawn()
        lab.controller.wait_for_api()
        target = f"tcp:{OPENFLOW_ADDRESS}"
        out_of_band = ["set", "Controller", bridge, "connection_mode=out-of-band"]
        lab.ovs.vsctl("set-controller", bridge, target, "--", *out_of_band)
    wait_for_switch(lab, ready=True, pipeline=pipeline, forwarding=forwarding)


def wait_for_switch(lab, **wanted):
    def is_as_wanted():
        (switch,) = lab.controller.status()["switches"]
        return switch if wanted.items() <= switch.items() else None

    return wait_until(is_as_wanted, f"the switch to show {wanted}", 30)
