"""The few calls of the system's libbpf that the agent needs, through ctypes.

libbpf is called and not bundled, because it must suit the running kernel, and iproute2 has
already brought it. A call that fails raises `OSError`.
"""

import ctypes
import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from ctypes import byref, c_char, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from flowround.errors import FlowroundError

LIBRARY_NAMES = ("libbpf.so.1", "libbpf.so.0")
CURE = "sudo apt-get install libbpf1"
CGROUP_SOCK_OPS = 3
ALLOW_MULTI, QUERY_EFFECTIVE = 2, 1
MAX_ATTACHED = MAX_MAPS = BATCH = 64
KEY_BYTES = 8
# libbpf's own codes for errors begin above this.
LAST_ERRNO = 4095
POINTER_CALLS = {
    "bpf_object__open_file",
    "bpf_object__find_program_by_name",
    "bpf_program__attach_cgroup",
    "bpf_program__attach_iter",
    "ring_buffer__new",
}
RingCallback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)


class ProgramInfo(ctypes.Structure):
    """The beginning of the kernel's `bpf_prog_info`."""

    _fields_ = (
        ("type", c_uint32),
        ("id", c_uint32),
        ("skipped", ctypes.c_byte * 44),
        ("map_count", c_uint32),
        ("map_ids", c_uint64),
        ("name", c_char * 16),
    )


class MapInfo(ctypes.Structure):
    """The beginning of the kernel's `bpf_map_info`."""

    _fields_ = (("skipped", ctypes.c_byte * 24), ("name", c_char * 16))


@cache
def library() -> ctypes.CDLL:
    for name in LIBRARY_NAMES:
        with suppress(OSError):
            found = ctypes.CDLL(name, use_errno=True)
            for pointer_call in POINTER_CALLS:
                getattr(found, pointer_call).restype = c_void_p
            if not os.environ.get("FLOWROUND_BPF_LOG"):
                found.libbpf_set_print(None)
            return found
    raise FlowroundError(f"the agent needs libbpf: {CURE}")


def call(name: str, *arguments: object) -> Any:
    """The call's result: a number, or a `c_void_p`."""
    result = getattr(library(), name)(*arguments)
    if name not in POINTER_CALLS and result >= 0:
        return result
    # Before version 1, libbpf returned an error as a negative pointer.
    if name in POINTER_CALLS and result and result < 2**64 - LAST_ERRNO:
        return c_void_p(result)
    number = ctypes.get_errno() or errno.EINVAL
    raise OSError(number, os.strerror(number))


class Map:
    """An eBPF map, whose keys and values are bytes."""

    def __init__(self, fd: int, value_bytes: int = 0) -> None:
        self.fd = fd
        self._value = ctypes.create_string_buffer(value_bytes)

    def get(self, key: bytes, *, remove: bool = False) -> bytes | None:
        lookup = "bpf_map_lookup_and_delete_elem" if remove else "bpf_map_lookup_elem"
        return None if getattr(library(), lookup)(self.fd, key, self._value) else self._value.raw

    def put(self, key: bytes, value: bytes) -> None:
        call("bpf_map_update_elem", self.fd, key, value, c_uint64(0))

    def discard(self, key: bytes) -> None:
        library().bpf_map_delete_elem(self.fd, key)

    def batches(self) -> Iterator[list[tuple[bytes, bytes]]]:
        """All the entries of a hash map with keys of `KEY_BYTES`. Each batch is read on demand."""
        keys, values = (c_char * KEY_BYTES * BATCH)(), (type(self._value) * BATCH)()
        at, is_last = byref(c_uint64()), False
        while not is_last:
            count = c_uint32(BATCH)
            try:
                call("bpf_map_lookup_batch", self.fd, at, at, keys, values, byref(count), None)
            except FileNotFoundError:  # This is how the kernel says that it has given all.
                is_last = True
            yield [(keys[n].raw, values[n].raw) for n in range(count.value)]


class Ring:
    """A ring buffer. Its `fd` is readable while it holds records."""

    def __init__(self, source: Map) -> None:
        self.fd = source.fd
        self._records: list[bytes] = []
        self._callback = RingCallback(self._keep)
        self._ring = call("ring_buffer__new", source.fd, self._callback, None, None)

    def take(self) -> list[bytes]:
        call("ring_buffer__consume", self._ring)
        records, self._records = self._records, []
        return records

    def close(self) -> None:
        library().ring_buffer__free(self._ring)

    def _keep(self, _: int, data: int, size: int) -> int:
        self._records.append(ctypes.string_at(data, size))
        return 0


class Object:
    """A compiled file's programs and maps, loaded into the kernel."""

    def __init__(self, path: Path) -> None:
        self._object = call("bpf_object__open_file", bytes(path), None)
        self._links: dict[str, c_void_p] = {}
        self._iterators: dict[str, c_void_p] = {}
        try:
            call("bpf_object__load", self._object)
        except OSError:
            self.close()
            raise

    def map(self, name: str, value_bytes: int = 0) -> Map:
        fd = call("bpf_object__find_map_fd_by_name", self._object, name.encode())
        return Map(fd, value_bytes)

    def program_id(self, name: str) -> int:
        _describe(call("bpf_program__fd", self._program(name)), info := ProgramInfo())
        return int(info.id)

    def link(self, name: str, cgroup_fd: int) -> None:
        """Attaches a program if need be, until `unlink` or until this process ends."""
        if name not in self._links:
            self._links[name] = call("bpf_program__attach_cgroup", self._program(name), cgroup_fd)

    def unlink(self) -> None:
        while self._links:
            library().bpf_link__destroy(self._links.popitem()[1])

    def attach_sockops(self, name: str, cgroup_fd: int) -> None:
        """The program runs after the cgroup's others, until it is detached or the cgroup goes."""
        program_fd = call("bpf_program__fd", self._program(name))
        library().bpf_prog_detach2(program_fd, cgroup_fd, CGROUP_SOCK_OPS)
        call("bpf_prog_attach", program_fd, cgroup_fd, CGROUP_SOCK_OPS, ALLOW_MULTI)

    def open_iterator(self, name: str) -> int:
        """A descriptor. Reading it walks the sockets of the thread's present network namespace."""
        if name not in self._iterators:
            self._iterators[name] = call("bpf_program__attach_iter", self._program(name), None)
        return int(call("bpf_iter_create", call("bpf_link__fd", self._iterators[name])))

    def close(self) -> None:
        self.unlink()
        while self._iterators:
            library().bpf_link__destroy(self._iterators.popitem()[1])
        library().bpf_object__close(self._object)

    def _program(self, name: str) -> Any:
        return call("bpf_object__find_program_by_name", self._object, name.encode())


def sockops_ids(cgroup_fd: int, *, effective: bool = False) -> list[int]:
    """A cgroup's programs in the order in which they run. If `effective`, with those above it."""
    ids, count = (c_uint32 * MAX_ATTACHED)(), c_uint32(MAX_ATTACHED)
    flags = QUERY_EFFECTIVE * effective
    call("bpf_prog_query", cgroup_fd, CGROUP_SOCK_OPS, flags, byref(c_uint32()), ids, byref(count))
    return ids[: count.value]


def find_map(program_id: int, program_prefix: str, map_name: str) -> Iterator[Map]:
    """The map of this name, if the program's name begins so. It is open during the loop's body."""
    for program_fd in _open_each("bpf_prog_get_fd_by_id", [program_id]):
        map_ids = (c_uint32 * MAX_MAPS)()
        program = ProgramInfo(map_count=MAX_MAPS, map_ids=ctypes.addressof(map_ids))
        if _describe(program_fd, program).startswith(program_prefix):
            for map_fd in _open_each("bpf_map_get_fd_by_id", map_ids[: program.map_count]):
                if _describe(map_fd, MapInfo()) == map_name:
                    yield Map(map_fd)


def detach_sockops(program_id: int, cgroup_fd: int) -> None:
    for program_fd in _open_each("bpf_prog_get_fd_by_id", [program_id]):
        library().bpf_prog_detach2(program_fd, cgroup_fd, CGROUP_SOCK_OPS)


def _open_each(opening: str, ids: list[int]) -> Iterator[int]:
    for number in ids:
        try:
            fd = call(opening, number)
        except FileNotFoundError:
            continue
        try:
            yield fd
        finally:
            os.close(fd)


def _describe(fd: int, info: ProgramInfo | MapInfo) -> str:
    call("bpf_obj_get_info_by_fd", fd, byref(info), byref(c_uint32(ctypes.sizeof(info))))
    return str(info.name.decode())
