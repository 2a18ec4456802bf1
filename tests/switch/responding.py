"""A server that answers `GET /SIZE` with so many bytes, in each of the ways that a program can.

Run it as a module. It has a port for each way.
"""

import socket
import socketserver
import struct
import threading
import time

from flowround.client import Client

PORTS = {"client": 7001, "take": 7002, "relay": 7003, "agent": 7004, "origin": 7005}
# A body begins with the time at which the server began to send it.
STAMP = struct.Struct("d")


def with_the_client(sock, body):
    with client.flow(sock, len(body)) as flow:
        flow.sendall(body)


def with_take(sock, body):
    """As for a library that hides its socket, the source port is not named."""
    (src, _), (dst, dst_port) = sock.getsockname(), sock.getpeername()
    with client.flow_between(src, dst, len(body), dst_port=dst_port) as flow:
        while body:
            allowed = flow.take(len(body))
            sock.sendall(body[:allowed])
            body = body[allowed:]


def as_http(sock, body):
    sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))


def serve(port, respond):
    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            for line in self.rfile:
                if line.startswith(b"GET"):
                    size = int(line.split()[1][1:])
                    respond(self.connection, STAMP.pack(time.monotonic()).ljust(size))

    host = "127.0.0.1" if respond is as_http else "0.0.0.0"
    server = socketserver.ThreadingTCPServer((host, port), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()


if __name__ == "__main__":
    with Client() as client:
        serve(PORTS["client"], with_the_client)
        serve(PORTS["take"], with_take)
        serve(PORTS["agent"], socket.socket.sendall)
        serve(PORTS["origin"], as_http)
        print("ready", flush=True)
        threading.Event().wait()
