"""A receiver, a packet capture, a plain sender, and a controller that a test speaks for."""

import os
import socket
import struct
import threading
import time
from contextlib import suppress

import msgspec
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from flowround import wire
from flowround.agent import libbpf
from flowround.connecting import keep_from_agent
from flowround.programs import wait_until

PORT = 5001
QUEUE_BPS = 80_000_000
FULL_RATE = 9_400_000
SMALL_BYTES = 30_000
DSCPS = (1, 3, 5, 7, 9, 11, 13, 15)
ALONE = [
    "--priority",
    ",".join(map(str, DSCPS)),
    "--subnet",
    "127.0.0.0/24",
    "--subnet",
    "fd00::/64",
]
ETH_P_ALL, SO_RCVBUFFORCE, SO_MAX_PACING_RATE, SYN = 3, 33, 47, 0x02


class Peer:
    """Takes all that is sent to any address, and counts it by the sender's port.

    It reads nothing while `reading` is clear.
    """

    def __enter__(self):
        self.reading = threading.Event()
        self.reading.set()
        self.received, self.accepted = {}, {}
        self._listener = socket.create_server(
            ("", PORT), family=socket.AF_INET6, dualstack_ipv6=True
        )
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.reading.set()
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
            while self.reading.wait() and (data := sock.recv(1 << 20)):
                self.received[port] = self.received.get(port, 0) + len(data)

    def wait_for(self, port, size):
        wait_until(lambda: self.received.get(port, 0) >= size, f"{size} bytes", every_s=0.002)

    def rate(self, port, span_s):
        """The bytes a second that arrive over the next `span_s`."""
        began_at, before = time.monotonic(), self.received.get(port, 0)
        time.sleep(span_s)
        return (self.received.get(port, 0) - before) / (time.monotonic() - began_at)


class Puppet:
    """Speaks the controller's protocol. It gives each new flow `first_rate`, and then what the
    test says."""

    def __init__(
        self,
        first_rate=0,
        rate=FULL_RATE,
        peers=("127.0.0.0/24",),
        address="127.0.0.1",
        services=(),
    ):
        self.first_rate, self.heard, self.is_silent = first_rate, [], False
        self._host = wire.Host(
            peers, wire.Terms(SMALL_BYTES, rate=rate), address=address, services=services
        )
        self._server = serve(self._serve, "127.0.0.1", 0, subprotocols=[wire.RATES_PROTOCOL])
        self.url = f"http://127.0.0.1:{self._server.socket.getsockname()[1]}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self):
        self._server.shutdown()

    def say(self, *notices):
        if not self.is_silent:
            self._agent.send(msgspec.json.encode(notices).decode())

    def of_kind(self, kind):
        return [message for message in self.heard if type(message) is kind]

    def wait_for(self, kind, **fields):
        def find():
            for message in self.of_kind(kind):
                if all(getattr(message, name) == value for name, value in fields.items()):
                    return message
            return None

        return wait_until(find, f"{kind.__name__} with {fields}", every_s=0.002)

    def _serve(self, agent):
        keep_from_agent(agent.socket)
        self._agent = agent
        with suppress(ConnectionClosed):
            self.say(self._host.terms)
            while True:
                try:
                    frame = agent.recv(wire.HEARTBEAT_S)
                except TimeoutError:
                    frame = "[]"
                answers = []
                for message in msgspec.json.decode(frame, type=list[wire.SenderMessage]):
                    self.heard.append(message)
                    if isinstance(message, wire.Declare):
                        answers.append(wire.Rate(message.id, self.first_rate))
                    elif isinstance(message, wire.Hello):
                        answers.append(self._host)
                self.say(*answers)


class Capture:
    def __enter__(self):
        self._sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
        self._sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 28)
        self._sock.setblocking(False)
        self._marks, self._sent_up_to = {}, {}
        return self

    def __exit__(self, *_):
        self._sock.close()

    def marks(self, port):
        """The DSCP of each packet with new data that has left this port so far, in order.

        Loopback can reorder packets. TCP then sends some again, even after the last
        acknowledgement has come and the agent has taken its mark off.
        """
        with suppress(BlockingIOError):
            while True:
                packet, address = self._sock.recvfrom(128)
                if address[2] == socket.PACKET_OUTGOING:
                    self._note(packet)
        return self._marks.setdefault(port, [])

    def _note(self, packet):
        if packet[0] >> 4 == 4:
            dscp, protocol, tcp = packet[1] >> 2, packet[9], packet[20:]
            length = int.from_bytes(packet[2:4], "big") - 20
        else:
            first, length, protocol = struct.unpack_from("!H2xHB", packet)
            dscp, tcp = first >> 6 & 63, packet[40:]
        if protocol != socket.IPPROTO_TCP:
            return
        port, sequence, words, flags = struct.unpack_from("!H2xI4xBB", tcp)
        end = sequence + length - 4 * (words >> 4)
        if flags & SYN:
            self._sent_up_to[port] = sequence + 1
        elif end > sequence and 0 < (end - self._sent_up_to.get(port, sequence)) % 2**32 < 2**31:
            self._sent_up_to[port] = end
            self._marks.setdefault(port, []).append(dscp)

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


def is_set_by_agent(sock):
    return buffer_of(sock) & 0x3FF == 0x2A6


def retransmissions_of(sock):
    return struct.unpack_from("100xI", sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104))[0]


def pacing_of(sock):
    """None if the socket has no limit."""
    rate = sock.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE)
    return None if rate == -1 else rate


def held_flow(puppet, peer, sock, port, size=200_000_000):
    """Returns the flow's id once it stands still."""
    send_meanwhile(sock, size)
    flow_id = puppet.wait_for(wire.Declare, src_port=port).id
    wait_until(lambda: peer.rate(port, 0.05) == 0, "the flow to stand still")
    return flow_id


def programs_on(cgroup):
    fd = os.open(cgroup.folder, os.O_RDONLY)
    try:
        return len(libbpf.sockops_ids(fd))
    finally:
        os.close(fd)
