"""A whole lab: the network of a fabric, and either the controller or plain forwarding."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Literal

from flowround.shaping import without_network_control
from flowround_controller.fabric.load import find_fabric, load_fabric
from flowround_controller.fabric.model import Fabric, Observe, Priority
from flowround_lab.controller_process import OPENFLOW_ADDRESS, ControllerProcess
from flowround_lab.layout import lay_out
from flowround_lab.network import Network
from flowround_lab.plain_forwarding import forward_plainly
from flowround_scheduler.errors import InputError
from flowround_tools.bridge.openvswitch import apply_controller_settings

Control = Literal["flowround", "plain", "none"]


def load_lab_fabric(source: str) -> Fabric:
    if not find_fabric(source).is_file():
        raise InputError(
            f"the lab and its controller each read the fabric, and {source} can be read only "
            "once: save it to a file"
        )
    return load_fabric(source)


class Lab:
    def __init__(self, fabric_source: str, flags: Sequence[object]) -> None:
        self.fabric = load_lab_fabric(fabric_source)
        self.net = Network(lay_out(self.fabric))
        self.ovs = self.net.ovs
        self.controller = ControllerProcess(fabric_source, flags)
        self._connected = False

    def priority(self) -> Priority | None:
        """The classes that the controller will use, given its file and its flags."""
        flags = list(map(str, self.controller.flags))
        if "--priority" in flags:
            dscps = flags[flags.index("--priority") + 1].split(",")
            return Priority("dscp", without_network_control([*map(int, dscps)]))
        if "--observe" in flags:
            return replace(self.fabric, observe=self.fabric.observe or Observe()).classes
        return self.fabric.classes

    def start_controller(self, *, wait: bool = True) -> None:
        """Starts it, for the first time or again. With `wait`, until every switch is ready."""
        if not self.controller.running:
            self.controller.spawn()
        self.controller.wait_for_api()
        if not self._connected:
            if self.priority() != self.net.priority:
                self.net.shape(self.priority())
            # Only now: a switch that finds no controller waits a second before it tries again.
            if self.net.layout.bridges:
                self.net.connect_to(f"tcp:{OPENFLOW_ADDRESS}")
            self._connected = True
        if wait and self.net.layout.bridges:
            self._wait_for_switches()

    def restart_switches(self) -> None:
        """Restarts Open vSwitch, and waits until a running controller has taken charge again."""
        self.ovs.restart()
        if self.controller.running:
            self._wait_for_switches()

    def _wait_for_switches(self) -> None:
        self.controller.wait_for_switches()
        apply_controller_settings()


@contextmanager
def open_lab(
    fabric_source: str, *, control: Control = "flowround", flags: Sequence[object] = ()
) -> Iterator[Lab]:
    """A running lab for a fabric file or a shipped name. `flags` go to `flowround run`.

    Ports get a queue for each class that the file or the flags name, whatever the `control`.
    Call `isolation.enter()` first. A process holds one lab at a time.
    """
    lab = Lab(fabric_source, flags)
    with ExitStack() as stack:
        stack.enter_context(exported(lab.controller.environment))
        stack.callback(lab.net.stop)
        stack.callback(lab.controller.kill)
        lab.net.open_management()
        if control == "flowround":
            lab.controller.spawn()  # It loads while the network is built.
        lab.net.start(lab.priority())
        if control == "flowround":
            lab.controller.require_running()
            lab.start_controller()
        elif control == "plain":
            forward_plainly(lab.net)
        yield lab


@contextmanager
def exported(variables: dict[str, str]) -> Iterator[None]:
    """Hosts inherit this process's environment."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)
