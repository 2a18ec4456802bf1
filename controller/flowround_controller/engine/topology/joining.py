"""The hosts that agents bring to a fabric which is one ordinary switch."""

import math
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_interface
from typing import NamedTuple

from flowround import wire
from flowround_controller.engine.tuning import JOINS_EVERY_S
from flowround_controller.fabric.model import Capacity, Fabric, Port, PortRef


class Newcomer(NamedTuple):
    """What an agent says of its host. It is known by the first of its card's `ips`."""

    name: str
    ips: tuple[IPv4Address | IPv6Address, ...]
    other_ips: tuple[IPv4Address | IPv6Address, ...]
    rate_bps: int


class Joining:
    """Adds agents' hosts to `written`, the file's fabric. Joins close in time are batched.

    Attributes:
        due_at: When `fabric` should next be asked for.
        without_a_rate: The hosts that could not join, since nobody knows their ports' speed.
    """

    def __init__(self, written: Fabric) -> None:
        self.written, self.due_at = written, math.inf
        self.without_a_rate: list[str] = []
        self._agents: dict[int, Newcomer] = {}
        self._next_join_at = 0.0

    def hear(self, agent: int, hello: wire.Hello | None, now: float) -> None:
        """With no `hello`, the agent has gone."""
        before = self._agents.get(agent)
        if hello is None or not hello.addresses:
            self._agents.pop(agent, None)
        else:
            ips = tuple(ip_interface(address).ip for address in hello.addresses)
            name = "".join(filter(str.isprintable, hello.name)).strip()
            self._agents[agent] = Newcomer(
                name, ips[: hello.on_card], ips[hello.on_card :], hello.rate_bps
            )
        if self._agents.get(agent) != before and self.written.takes_hosts:
            self.due_at = min(self.due_at, max(now, self._next_join_at))

    def fabric(self, now: float) -> Fabric:
        """The file's fabric with the agents' hosts in it. Whatever the file says of a host wins."""
        self.due_at, self._next_join_at, self.without_a_rate = math.inf, now + JOINS_EVERY_S, []
        if not self.written.takes_hosts:
            return self.written
        (switch,) = self.written.switches
        ports = {port.label: port for port in switch.ports}
        in_the_file = {ip for port in switch.ports for ip in port.ips}
        taken = set(in_the_file)
        for name, ips, other_ips, rate_bps in self._agents.values():
            # A listed host may reach the controller by another card than the fabric's.
            if ips[0] in taken or not in_the_file.isdisjoint((*ips, *other_ips)):
                continue
            own = tuple(ip for ip in ips if ip not in taken)
            names = (each for each in (name, name.partition(".")[0]) if each in ports)
            if listed := next((each for each in names if not ports[each].ips), None):
                ports[listed] = replace(ports[listed], ips=own)
            elif capacity := switch.joining_capacity or (rate_bps and Capacity(rate_bps, rate_bps)):
                label = name if name and name not in ports else str(ips[0])
                ref = PortRef(switch.name, str(ips[0]))
                ports[label] = Port(ref, capacity, host=label, ips=own)
            else:
                self.without_a_rate.append(name or str(ips[0]))
                continue
            taken.update(own)
        return replace(self.written, switches=(replace(switch, ports=tuple(ports.values())),))
