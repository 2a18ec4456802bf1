"""What the agent reads and changes on its host, besides sockets: addresses and buffer limits."""

import ctypes
import fcntl
import json
import os
import socket
import struct
from contextlib import suppress
from ipaddress import IPv4Interface, IPv6Interface, ip_interface, ip_network
from pathlib import Path
from typing import NamedTuple, TextIO

from flowround.agent.kernel import Subnet
from flowround.errors import warn_once
from flowround.programs import run

# The most that a socket may ask for. Linux gives it twice what it asks.
CEILING_FILE = Path("/proc/sys/net/core/wmem_max")
# What the limit was, and what agents have made it. Like the limit, it lasts until a reboot.
NOTE_FILE = Path("/run/flowround-agent/wmem_max")
AUTOTUNING_FILE = Path("/proc/sys/net/ipv4/tcp_wmem")
# A buffer holds at most what its port sends in this time, as in gate.bpf.c. Past the largest size,
# the cost of filling it outweighs the gain from knowing the flow's size.
BUFFER_S, LARGEST_BUFFER_BYTES = 0.1, 16_000_000
CEILING_CURE = f"on the host itself, run `sysctl net.core.wmem_max={LARGEST_BUFFER_BYTES // 2}`"
SIOCETHTOOL, ETHTOOL_GSET, UNKNOWN_SPEED = 0x8946, 1, 2**32 - 1
ETHTOOL_SETTINGS = struct.Struct("=I8xH14xH14x")


def ceiling_bytes() -> int:
    """The largest send buffer that can be set. Linux hides the file from most namespaces."""
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**30 - 1)
        return sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


def linux_buffer_bytes() -> int:
    """The largest send buffer that Linux gives a socket by itself."""
    return int(AUTOTUNING_FILE.read_text().split()[2])


def default_memory_bytes() -> int:
    """A third of what Linux lets all TCP sockets have by default, which is about 9% of memory."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 32


class Ceiling:
    """The machine's limit on send buffers, which the agent raises only while it needs to.

    A higher limit also gives more to any program that asks for a large buffer of its own.

    Each agent that relies on the limit holds a shared lock on the note. The last one to stop puts
    the limit back, even if it was raised by an agent that has been killed.
    """

    def __init__(self) -> None:
        self._note: TextIO | None = None

    def make_room(self, port_rate: int) -> int:
        """Returns the largest buffer that a socket may now be given, or 0 for none."""
        wanted = min(int(port_rate * BUFFER_S) or LARGEST_BUFFER_BYTES, LARGEST_BUFFER_BYTES)
        # Under a lower limit, a buffer that we have set could not grow as Linux would grow it.
        least = linux_buffer_bytes()
        with suppress(OSError):
            CEILING_FILE.stat()  # Only the machine's first network namespace has it.
            NOTE_FILE.parent.mkdir(exist_ok=True)
            self._note = self._note or NOTE_FILE.open("a")
            fcntl.flock(self._note, fcntl.LOCK_SH)
            if ceiling_bytes() < max(wanted, least):
                original = _original_bytes()
                CEILING_FILE.write_text(str((max(wanted, least) + 1) // 2))
                NOTE_FILE.write_text(f"{original} {ceiling_bytes()}")
        if (ceiling := ceiling_bytes()) >= least:
            return min(wanted, ceiling)
        warn_once(f"buffers cannot be enlarged to show the flows' sizes: {CEILING_CURE}")
        return 0

    def restore(self) -> None:
        """Puts the limit back. Call it only when no open socket has a buffer that we have set."""
        note, self._note = self._note, None
        if note is not None:
            with note, suppress(OSError):
                fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
                CEILING_FILE.write_text(str(_original_bytes() // 2))
                note.truncate(0)


def _original_bytes() -> int:
    """The limit before any agent raised it. One that the operator has set since stands."""
    original, _, raised_to = NOTE_FILE.read_text().partition(" ")
    return int(original) if raised_to == str(ceiling_bytes()) else ceiling_bytes()


class Network(NamedTuple):
    """The host's place in the network.

    Attributes:
        addresses: Those that other hosts could reach, each with its interface.
        local: The destinations that never leave the host: itself, and its containers.
    """

    addresses: dict[IPv4Interface | IPv6Interface, str]
    local: list[Subnet]

    def interface_of(self, ip: str | None) -> str | None:
        return next((name for own, name in self.addresses.items() if str(own.ip) == ip), None)


def read_network() -> Network:
    links = json.loads(run("ip", "-json", "-details", "address"))
    kinds = {link["ifname"]: link.get("linkinfo", {}).get("info_kind") for link in links}
    # A bridge with no card in it joins only the host's own containers and virtual machines.
    outward = {link.get("master") for link in links if kinds[link["ifname"]] not in ("veth", "tun")}
    found = Network({}, [])
    for link in links:
        name = link["ifname"]
        for each in link.get("addr_info", ()):
            if each.get("scope") == "global":
                address = ip_interface(f"{each['local']}/{each['prefixlen']}")
                if kinds[name] == "bridge" and name not in outward:
                    found.local.append(address.network)
                else:
                    found.addresses[address] = name
                    found.local.append(ip_network(address.ip))
    return found


def card_rate_bps(interface: str) -> int:
    """The speed of a network card, or 0 if it does not say."""
    settings = ctypes.create_string_buffer(ETHTOOL_SETTINGS.pack(ETHTOOL_GSET, 0, 0))
    request = struct.pack("16sP16x", os.fsencode(interface), ctypes.addressof(settings))
    with socket.socket() as sock, suppress(OSError):
        fcntl.ioctl(sock, SIOCETHTOOL, request)
    _, low, high = ETHTOOL_SETTINGS.unpack_from(settings)
    return 0 if (megabits := high << 16 | low) == UNKNOWN_SPEED else int(megabits) * 10**6
