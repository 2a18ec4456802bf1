"""The programs that `lab_agent` runs on the lab's hosts. None of them imports flowround.

    python -m benchmarks.agent_hosts NAME ARGUMENT...

Each is the function of that name. Results go to standard output, as a line of JSON each.
"""

import hashlib
import json
import logging
import resource
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

PORT = 5001
COLUMNS = 1000
ETH_P_IP = 0x0800


def say(result: object) -> None:
    print(json.dumps(result), flush=True)


def dask(job: str, address: str, *files: str) -> None:
    """Starts a scheduler with one worker. For each line read, it has each of the other workers
    read a file, and runs `fetch_partitions` or `shuffle_twice` on those."""
    from distributed import Client, LocalCluster, wait

    own = {"n_workers": 1, "threads_per_worker": len(files), "processes": False}
    where = {"host": address, "scheduler_port": PORT, "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(**own, **where, silence_logs=logging.ERROR) as cluster,
        Client(cluster) as client,
    ):
        say("listening")
        client.wait_for_workers(len(files) + 1)
        reducer, *mappers = sorted(client.nthreads(), key=lambda name: (address not in name, name))
        for _ in sys.stdin:
            parts = [
                client.submit(Path(file).read_bytes, workers=[mapper], pure=False)
                for file, mapper in zip(files, mappers, strict=True)
            ]
            wait(parts)
            say(globals()[job](client, parts, reducer))


def fetch_partitions(client: Any, parts: list[Any], reducer: str) -> list[tuple[float, str]]:
    """What one reducer of a shuffle does. Gives each partition's seconds and checksum."""

    def arrival(partition: bytes) -> tuple[float, str]:
        return time.monotonic(), hashlib.sha256(partition).hexdigest()

    began_at = time.monotonic()
    arrivals = client.gather(client.map(arrival, parts, workers=[reducer]))
    return [(at - began_at, checksum) for at, checksum in arrivals]


def shuffle_twice(client: Any, parts: list[Any], _reducer: str) -> list[tuple[float, str]]:
    """Dask's own shuffle between all workers: from blocks of rows to blocks of columns, and back.

    Gives the seconds of the whole, with each block's checksum.
    """
    import dask.array as da
    import numpy as np
    from distributed import wait

    blocks = client.map(lambda part: np.frombuffer(part, "u1").reshape(-1, COLUMNS), parts)
    shapes = client.gather(client.map(np.shape, blocks))
    rows = da.concatenate(list(map(partial(da.from_delayed, dtype="u1"), blocks, shapes)))
    began_at = time.monotonic()
    columns = rows.rechunk((-1, COLUMNS // 8), method="p2p").persist()
    wait(again := columns.rechunk(rows.chunks, method="p2p").persist())
    seconds = time.monotonic() - began_at
    checksums = client.map(
        lambda block: hashlib.sha256(block.tobytes()).hexdigest(),
        client.compute(list(again.to_delayed().ravel())),
    )
    return [(seconds, checksum) for checksum in client.gather(checksums)]


def send_and_close(address: str, size: str) -> None:
    """Sends when a line is read."""
    with socket.create_connection((address, PORT)) as sock:
        sys.stdin.readline()
        sock.sendall(bytes(int(size)))


def watch_arrivals(count: str) -> None:
    """Takes so many flows, and gives each packet's time, sender and size."""
    packets: list[tuple[float, str, int]] = []
    capture = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP))
    capture.bind(("eth0", ETH_P_IP))

    def note_packets() -> None:
        while packet := capture.recv(65_536):
            source = socket.inet_ntoa(packet[12:16])
            packets.append((time.monotonic(), source, len(packet)))

    def take(sock: socket.socket) -> int:
        return sum(map(len, iter(lambda: sock.recv(1 << 20), b"")))

    threading.Thread(target=note_packets, daemon=True).start()
    with socket.create_server(("", PORT)) as listener, ThreadPoolExecutor(int(count)) as pool:
        say("listening")
        senders = [listener.accept()[0] for _ in range(int(count))]
        say("connected")
        say({"sizes": list(pool.map(take, senders)), "packets": packets[:]})


def hold_connections() -> None:
    _allow_many_files()
    with socket.create_server(("", PORT), backlog=4096) as listener:
        say("listening")
        held = []
        while True:
            held.append(listener.accept())


def open_connections(address: str, count: str) -> None:
    """Sends a little on each of so many connections, once for each line read."""
    _allow_many_files()
    socks = [socket.create_connection((address, PORT)) for _ in range(int(count))]
    for _ in sys.stdin:
        for sock in socks:
            sock.sendall(bytes(100))
        say("sent")


def _allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
