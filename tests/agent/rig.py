"""A receiver, a packet capture, and a plain sender that knows nothing of flowround."""

import socket
import struct
import threading
from contextlib import suppress

from flowround_lab.programs import wait_until

PORT = 5001
QUEUE_BPS = 80_000_000
DSCPS = (1, 3, 5, 7, 9, 11, 13, 15)
ALONE = [
    "--priority",
    ",".join(map(str, DSCPS)),
    "--subnet",
    "127.0.0.0/24",
    "--subnet",
    "fd00::/64",
]
ETH_P_ALL, SO_RCVBUFFORCE, SO_MAX_PACING_RATE = 3, 33, 47


class Peer:
    """Takes all that is sent to any address, and counts it by the sender's port."""

    def __enter__(self):
        self.received, self.accepted = {}, {}
        self._listener = socket.create_server(
            ("", PORT), family=socket.AF_INET6, dualstack_ipv6=True
        )
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for sock in (self._listener, *self.accepted.values()):
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                sock, address = self._listener.accept()
                self.accepted[address[1]] = sock
                threading.Thread(target=self._read, args=(sock, address[1]), daemon=True).start()

    def _read(self, sock, port):
        with sock, suppress(OSError):
            while data := sock.recv(1 << 20):
                self.received[port] = self.received.get(port, 0) + len(data)

    def wait_for(self, port, size):
        wait_until(lambda: self.received.get(port, 0) >= size, f"{size} bytes", every_s=0.002)


class Capture:
    def __enter__(self):
        self._sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
        self._sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 28)
        self._sock.setblocking(False)
        self._marks = {}
        return self

    def __exit__(self, *_):
        self._sock.close()

    def marks(self, port):
        """The DSCP of each packet with data that has left this port so far, in order."""
        with suppress(BlockingIOError):
            while True:
                packet, address = self._sock.recvfrom(128)
                if address[2] == socket.PACKET_OUTGOING:
                    self._note(packet)
        return self._marks.setdefault(port, [])

    def _note(self, packet):
        if packet[0] >> 4 == 4:
            dscp, protocol, tcp = packet[1] >> 2, packet[9], packet[20:]
        else:
            dscp, protocol, tcp = (
                struct.unpack_from("!H", packet)[0] >> 6 & 63,
                packet[6],
                packet[40:],
            )
        if protocol == socket.IPPROTO_TCP and len(tcp) > 4 * (tcp[12] >> 4):
            self._marks.setdefault(int.from_bytes(tcp[:2], "big"), []).append(dscp)

    def wait_for(self, port, dscp):
        wait_until(lambda: self.marks(port)[-1:] == [dscp], f"DSCP {dscp}", every_s=0.005)


def connect(to="127.0.0.2", source="127.0.0.1", options=(), family=socket.AF_INET):
    """The socket and its port."""
    sock = socket.socket(family)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    for option in options:
        sock.setsockopt(*option)
    sock.bind((source, 0))
    sock.connect((to, PORT))
    return sock, sock.getsockname()[1]


def send_meanwhile(sock, size):
    def send():
        with suppress(OSError):
            sock.sendall(bytes(size))

    threading.Thread(target=send, daemon=True).start()


def buffer_of(sock):
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
