"""Tells the kernel's program of the services, and the controller what they and the card carry."""

import ctypes
import errno
import mmap
import os
import struct
import time
from ctypes import c_bool, c_uint8, c_uint64
from functools import lru_cache
from pathlib import Path

from flowround import services, wire
from flowround.agent import cgroups, libbpf
from flowround.errors import warn_once
from flowround.linux import system_call
from flowround.services import MAX_SERVICES, Service

# These are as in gate.bpf.c.
PROTECTED, CAPPED, JOBS = 1, 2, 4
UNRESOLVED = b"\xff"
# A cgroup's id is its file handle, which is of this type.
HANDLE, FILEID_KERNFS = struct.Struct("=Ii8s"), 0xFE
LONGEST_SPAN_S = 1.0


class Table(ctypes.Structure):
    _fields_ = (
        ("sent", c_uint64 * (MAX_SERVICES + 1)),
        ("received", c_uint64 * (MAX_SERVICES + 1)),
        ("terms", c_uint8 * (MAX_SERVICES + 1)),
        ("has_any", c_bool),
        ("has_cgroups", c_bool),
        ("by_port", c_uint8 * 2**16),
    )


class Services:
    """The kernel's table of services. Call `measure` every `wire.USE_INTERVAL_S`."""

    def __init__(self, program: libbpf.Object) -> None:
        self._table = Table.from_buffer(mmap.mmap(program.map("services").fd, ctypes.sizeof(Table)))
        self._cgroups, self._top = program.map("cgroups", 1), cgroups.whole_host()
        self._listed: tuple[Service, ...] = ()
        self._card: str | None = None
        # The totals as last told, by a service's name or for the card by None, and when that was.
        self._told: dict[str | None, tuple[int, int]] = {}
        self._told_at, self._was_urgent = 0.0, False
        self._obstacle: str | None = None
        self.path_of = lru_cache(maxsize=4096)(self._path_of)

    def configure(self, listed: tuple[Service, ...]) -> None:
        if listed == self._listed:
            return
        table, self._listed, self._card, self._was_urgent = self._table, listed, None, True
        table.has_any, by_port = False, bytearray(2**16)
        for number, service in enumerate(listed, start=1):
            capped = CAPPED if service.cap_bps else 0
            table.terms[number] = PROTECTED * service.protect | capped | JOBS * service.jobs
            for first, last in service.ports:
                by_port[first : last + 1] = bytes([number]) * (last + 1 - first)
        ctypes.memmove(table.by_port, bytes(by_port), len(by_port))
        table.has_cgroups = any(service.units or service.cgroups for service in listed)
        if table.has_cgroups:
            self._resolve_cgroups(everything=True)
        table.has_any = bool(listed)

    def measure(self, card: str) -> wire.Use | None:
        """What has been carried since the last report, if another is due."""
        now, table = time.monotonic(), self._table
        if table.has_cgroups:
            self._resolve_cgroups()
        totals: dict[str | None, tuple[int, int]] = {
            service.name: (table.sent[number], table.received[number])
            for number, service in enumerate(self._listed, start=1)
        }
        active = [each for each in self._listed if totals[each.name] != self._told.get(each.name)]
        # The controller must also hear at once that such a service has stopped.
        is_urgent = any(service.protect or service.cap_bps for service in active)
        if not (is_urgent or self._was_urgent or now - self._told_at >= LONGEST_SPAN_S):
            return None
        before, span_s, is_first = self._told, now - self._told_at, card != self._card
        totals[None] = card_bytes(card)
        self._told, self._told_at, self._card, self._was_urgent = totals, now, card, is_urgent
        if is_first:
            return None

        def since(name: str | None) -> tuple[int, int]:
            (sent, received), (sent_then, received_then) = totals[name], before[name]
            return max(0, sent - sent_then), max(0, received - received_then)

        sent, received = since(None)
        by_service = {service.name: since(service.name) for service in active}
        return wire.Use(span_s=round(span_s, 4), sent=sent, received=received, services=by_service)

    def _resolve_cgroups(self, *, everything: bool = False) -> None:
        for batch in list(self._cgroups.batches()):
            for key, number in batch:
                if everything or number == UNRESOLVED:
                    path = self.path_of(int.from_bytes(key, "little"))
                    service = services.of_cgroup(self._listed, path) if path else None
                    resolved = self._listed.index(service) + 1 if service else 0
                    self._cgroups.put(key, bytes([resolved]))
        if self._obstacle:
            warn_once(f"no flow can be matched to a `unit` or a `cgroup`: {self._obstacle}")

    def _path_of(self, cgroup_id: int) -> str | None:
        """A cgroup's path, as in /proc/PID/cgroup. None if it has gone, or is not visible."""
        handle = HANDLE.pack(8, FILEID_KERNFS, cgroup_id.to_bytes(8, "little"))
        top = os.open(self._top.folder, os.O_RDONLY)
        try:
            fd = system_call("open_by_handle_at", top, handle, os.O_PATH)
        except OSError as error:
            self._obstacle = self._obstacle if error.errno == errno.ESTALE else error.strerror
            return None
        finally:
            os.close(top)
        folder = Path(f"/proc/self/fd/{fd}").readlink()
        os.close(fd)
        if not folder.is_relative_to(self._top.folder):
            return None
        path = os.fsencode(self._top.name / folder.relative_to(self._top.folder))
        return path.decode(errors="replace")[: wire.MAX_CGROUP_LENGTH]


def card_bytes(card: str) -> tuple[int, int]:
    """What the interface has sent and received. /sys may show another network namespace's."""
    for line in Path("/proc/net/dev").read_text(errors="replace").splitlines()[2:]:
        name, _, counts = line.rpartition(":")
        if name.strip() == card:
            return int(counts.split()[8]), int(counts.split()[0])
    return 0, 0
