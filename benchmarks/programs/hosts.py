"""The small programs that `lab_programs` and `lab_promise` run on their hosts.

    python hosts.py [--declare] PROGRAM '[ARGUMENT, ...]'

They know nothing of flowround, unless `--declare` has them send through its client. The hosts share
one clock, so a receiver can tell a message's age.
"""

import json
import os
import random
import select
import socket
import statistics
import struct
import subprocess
import sys
import time
from contextlib import suppress
from threading import Thread
from time import monotonic as now

NUMBER = struct.Struct("d")
CHUNK = 65_536
DECLARES = "--declare" in sys.argv
if DECLARES:
    from flowround.client import declare


def send(sock, data):
    if DECLARES:
        with declare(sock, len(data)) as flow:
            flow.sendall(data)
    else:
        sock.sendall(data)


def receive(sock, size):
    data = memoryview(bytearray(size))
    left = data
    while left:
        if not (count := sock.recv_into(left, 0, socket.MSG_WAITALL)):
            raise EOFError(f"the connection ended after {size - len(left):,} of {size:,} bytes")
        left = left[count:]
    return data


def receive_number(sock):
    return NUMBER.unpack(receive(sock, NUMBER.size))[0]


def connect(address, port):
    sock = socket.create_connection((address, port))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def accept(port):
    return socket.create_server(("", port)).accept()[0]


def in_background(work, *arguments):
    thread = Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def sleep_until(moment):
    time.sleep(max(0, moment - now()))


def fetch(sock, size):
    sock.sendall(NUMBER.pack(size))
    receive(sock, size)


# Downloads


def serve(port, user_timeout_s=0, ballast_bytes=0):
    """Answers each number that it is sent with that many bytes."""
    _ballast = b"x" * ballast_bytes

    def answer(sock):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, user_timeout_s * 1000)
        with sock, suppress(EOFError, ConnectionError):
            while True:
                send(sock, bytes(int(receive_number(sock))))

    server = socket.create_server(("", port))
    while True:
        in_background(answer, server.accept()[0])


def fetch_once(address, port, size):
    began_at = now()
    fetch(connect(address, port), size)
    return now() - began_at


def fetch_again(address, port, size, connections, duration_s):
    """Prints a line once each connection has had one download."""

    def keep_fetching(sock):
        while True:
            fetch(sock, size)

    socks = [connect(address, port) for _ in range(connections)]
    for thread in [in_background(fetch, sock, size) for sock in socks]:
        thread.join()
    for sock in socks:
        in_background(keep_fetching, sock)
    print(flush=True)
    time.sleep(duration_s)


def fetch_at_random(addresses, port, sizes, rate_bps, duration_s):
    """Poisson arrivals, the same in every run."""
    draw, due_at = random.Random(1), now()
    ends_at = due_at + duration_s
    while due_at < ends_at:
        due_at += draw.expovariate(rate_bps / 8 / statistics.mean(sizes))
        sleep_until(due_at)
        in_background(fetch_once, draw.choice(addresses), port, draw.choice(sizes))


def read_slowly(sock, rate):
    began_at, total = now(), 0
    while data := sock.recv(rate // 10):
        total += len(data)
        yield data
        sleep_until(began_at + total / rate)


def dawdle(address, port, connections, first_bytes, rate, duration_s):
    """Each connection has one quick download. Then all ask for much more, and read it slowly."""
    socks = [connect(address, port) for _ in range(connections)]
    for sock in socks:
        fetch(sock, first_bytes)
    for sock in socks:
        sock.sendall(NUMBER.pack(64_000_000))
        in_background(sum, map(len, read_slowly(sock, rate)))
    time.sleep(duration_s)


def get(address, port, size, pause_s, rate):
    """An HTTP client that waits, and then reads at its own pace."""
    sock, began_at = connect(address, port), now()
    sock.sendall(b"GET /file HTTP/1.0\r\n\r\n")
    time.sleep(pause_s)
    response = bytearray()
    with suppress(ConnectionResetError):
        for data in read_slowly(sock, rate):
            response += data
    if (arrived := len(response.partition(b"\r\n\r\n")[2])) != size:
        sys.exit(f"cut off at {arrived:,} bytes")
    return now() - began_at


# Uploads


def take_upload(port):
    """An HTTP server for one upload. Returns how much of the body came."""
    sock = accept(port)
    stream, size = sock.makefile("rb"), 0
    while line := stream.readline().strip().lower():
        if line.startswith(b"content-length:"):
            size = int(line.split()[1])
        elif line == b"expect: 100-continue":
            sock.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
    arrived = len(stream.read(size))
    with suppress(ConnectionError):
        sock.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
    return arrived


def put_with_requests(url, file, timeout_s):
    import requests

    with open(file, "rb") as body:  # noqa: PTH123
        began_at = now()
        requests.put(url, data=body, timeout=timeout_s).raise_for_status()
    return now() - began_at


def serve_websocket(port):
    from websockets.sync.server import serve

    def count(connection):
        total = 0
        while message := connection.recv():
            total += len(message)
        connection.send(str(total))

    serve(count, "0.0.0.0", port).serve_forever()


def send_on_websocket(url, size):
    import asyncio

    from websockets import ConnectionClosed
    from websockets.asyncio.client import connect

    async def upload():
        async with connect(url) as connection:
            began_at = now()
            for _ in range(size // 100_000):
                await connection.send(os.urandom(100_000))
            await connection.send(b"")
            assert await connection.recv() == str(size)
            return now() - began_at

    try:
        return asyncio.run(upload())
    except ConnectionClosed as error:
        sys.exit(str(error))


def serve_grpc(port):
    from concurrent.futures import ThreadPoolExecutor

    import grpc

    count = grpc.stream_unary_rpc_method_handler(lambda parts, _: b"%d" % sum(map(len, parts)))
    handler = grpc.method_handlers_generic_handler("store", {"put": count})
    options = [("grpc.http2.max_ping_strikes", 0)]
    server = grpc.server(ThreadPoolExecutor(1), [handler], options=options)
    server.add_insecure_port(f"0.0.0.0:{port}")
    server.start()
    server.wait_for_termination()


def put_with_grpc(target, size, timeout_s):
    import grpc

    options = {
        "grpc.keepalive_time_ms": 1000,
        "grpc.keepalive_timeout_ms": timeout_s * 1000,
        "grpc.http2.ping_timeout_ms": timeout_s * 1000,
        "grpc.http2.max_pings_without_data": 0,
    }
    put = grpc.insecure_channel(target, list(options.items())).stream_unary("/store/put")
    began_at = now()
    try:
        assert put(bytes(100_000) for _ in range(size // 100_000)) == b"%d" % size
    except grpc.RpcError as error:
        sys.exit(error.details())
    return now() - began_at


# Streams


def stream(address, port, size, every_s, duration_s, skips):
    """Sends messages that tell when they were made. If it `skips`, a full socket loses them."""
    sock, began_at = connect(address, port), now()
    for number in range(round(duration_s / every_s)):
        sleep_until(made_at := began_at + number * every_s)
        if not skips or (now() < made_at + every_s and select.select([], [sock], [], 0)[1]):
            send(sock, NUMBER.pack(made_at).ljust(size))
    sock.shutdown(socket.SHUT_WR)
    sock.recv(1)


def watch_stream(port, size):
    """Returns when each message came, and its age."""
    sock, messages = accept(port), []
    with suppress(EOFError):
        while True:
            (made_at,) = NUMBER.unpack_from(receive(sock, size))
            messages.append((now(), now() - made_at))
    return messages


def exchange(address, port, sent_bytes, received_bytes, steps):
    """In each step both ends of one connection send, and then wait for each other. With no address
    it listens. Returns each step's times: until it had received its part, and until its end."""
    sock, times_s = connect(address, port) if address else accept(port), []
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for _ in range(steps):
        began_at = now()
        sending = in_background(send, sock, bytes(sent_bytes))
        receive(sock, received_bytes)
        received_at = now()
        sending.join()
        sock.sendall(b".")
        receive(sock, 1)
        times_s.append((received_at - began_at, now() - began_at))
    return times_s


def echo_times(command, duration_s):
    """Types a line five times a second at a program that echoes it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    ends_at, times_s = now() + duration_s, []
    with subprocess.Popen(command, bufsize=0, **pipes) as program:
        while (typed_at := now()) < ends_at:
            program.stdin.write(b"\n")
            assert program.stdout.readline(), "the echo ended"
            times_s.append(now() - typed_at)
            sleep_until(typed_at + 0.2)
    return times_s


# Redis


def ask_redis(stream, *words):
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    stream.write(b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts))
    stream.flush()
    kind, size = stream.read(1), stream.readline()
    return stream.read(int(size) + 2)[:-2] if kind == b"$" and int(size) >= 0 else None


def write_to_redis(size, every_s, duration_s):
    """Writes `size` bytes now and then, and the time twenty times a second."""
    redis, began_at = connect("127.0.0.1", 6379).makefile("rwb"), now()
    for tick in range(round(duration_s * 20)):
        sleep_until(began_at + tick / 20)
        if tick % (every_s * 20) == 0:
            for key in range(size // 100_000):
                ask_redis(redis, "set", key, os.urandom(100_000))
        ask_redis(redis, "set", "time", now())


def worst_redis_lag(duration_s):
    redis = connect("127.0.0.1", 6379).makefile("rwb")
    began_at, lags_s = now(), []
    while now() < began_at + duration_s:
        lags_s.append(now() - float(ask_redis(redis, "get", "time") or began_at))
        time.sleep(0.05)
    return max(lags_s)


if __name__ == "__main__":
    *_, program, arguments = sys.argv
    print(json.dumps(globals()[program](*json.loads(arguments))))
