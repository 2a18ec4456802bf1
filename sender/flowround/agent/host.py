"""What the agent reads and changes on its host, besides sockets: addresses and buffer limits."""

import json
import logging
import os
from contextlib import suppress
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from pathlib import Path

from flowround.shaping import run_iproute
from flowround.units import format_size

log = logging.getLogger(__name__)

# The most that a socket may ask for. Linux gives it twice what it asks.
CEILING_FILE = Path("/proc/sys/net/core/wmem_max")
AUTOTUNING_FILE = Path("/proc/sys/net/ipv4/tcp_wmem")


def ceiling_bytes() -> int:
    """The largest send buffer that can be set, or 0 if Linux hides that from this namespace."""
    with suppress(FileNotFoundError):
        return 2 * int(CEILING_FILE.read_text())
    return 0


def resting_bytes() -> int:
    # Two more than Linux's own limit, which tells a later agent that no program chose this size.
    return int(AUTOTUNING_FILE.read_text().split()[2]) // 2 * 2 + 2


def default_memory_bytes() -> int:
    """A third of what Linux lets all TCP sockets have by default, which is about 9% of memory."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 32


class Ceiling:
    """The machine's limit on send buffers, which the agent raises only while it steers.

    A higher limit also gives more to any program that asks for a large buffer of its own.
    """

    def __init__(self, wanted_bytes: int) -> None:
        self.resting_bytes = resting_bytes()
        self._wanted_bytes = wanted_bytes - wanted_bytes % 2
        self._before: int | None = None
        self._warned = False

    def make_room(self) -> int:
        """Returns the largest buffer that a socket may now be given, or 0 for none."""
        wanted, before = self._wanted_bytes, ceiling_bytes()
        if self.resting_bytes <= wanted > before:
            with suppress(OSError):  # Only the machine's first network namespace may.
                CEILING_FILE.write_text(str(wanted // 2))
                self._before = before
        largest = min(wanted, ceiling_bytes())
        # A buffer set below Linux's own limit could make its socket slower for good.
        largest = largest if largest >= self.resting_bytes else 0
        if self.resting_bytes <= wanted > largest and not self._warned:
            self._warned = True
            log.warning(
                "%s will not show their sizes, since the agent cannot raise the limit on buffers "
                "from here: on the host, run `sysctl net.core.wmem_max=%d`",
                f"flows above {format_size(largest)}" if largest else "large flows",
                wanted // 2,
            )
        return largest

    def restore(self) -> None:
        """Call it only when no buffer is enlarged, or that one would come to rest too small."""
        before, self._before = self._before, None
        if before is not None and ceiling_bytes() == self._wanted_bytes:
            CEILING_FILE.write_text(str(before // 2))


def addresses() -> dict[IPv4Interface | IPv6Interface, str]:
    """The host's addresses that other hosts could reach, each with its interface."""
    return {
        ip_interface(f"{address['local']}/{address['prefixlen']}"): link["ifname"]
        for link in json.loads(run_iproute("ip", "-json", "address"))
        for address in link.get("addr_info", ())
        if address.get("scope") == "global"
    }
