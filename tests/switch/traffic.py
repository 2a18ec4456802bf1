"""Traffic between a lab's hosts, driven from the test's own threads."""

import hashlib
import random
import re
import socket
import threading
import time
from contextlib import nullcontext, suppress

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES
from flowround.programs import wait_until

BLOCK = random.Random(0).randbytes(1_100_000)
FRAME_PER_PAYLOAD = FRAME_BYTES / SEGMENT_BYTES
DATAGRAM_BYTES = 1472
# A transfer that a test must look at while it runs has this size, so the look cannot come too late.
ENDLESS = 10**9


def fabric(*ports, top="capacity: 20Mbit/s"):
    """A switch with a host on each port. Each argument is that port's further settings."""
    lines = [
        f"      {n}: {{host: h{n}, ip: 10.0.0.{n}{', ' + extra if extra else ''}}}"
        for n, extra in enumerate(ports, 1)
    ]
    return "\n".join([top, "switches:", "  s1:", "    dpid: 1", "    ports:", *lines, ""])


def socket_on(lab, host, family=socket.AF_INET, kind=socket.SOCK_STREAM, protocol=0):
    return lab.net.socket_on(host, family, kind, protocol)


def connect(lab, src, dst, address=None):
    """Both ends of a CUBIC connection."""
    address = address or lab.net[dst].IP()
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with socket_on(lab, dst, family) as listener:
        listener.bind((address, 0))
        listener.listen()
        sending = socket_on(lab, src, family)
        sending.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        sending.settimeout(60)
        sending.connect(listener.getsockname())
        return sending, listener.accept()[0]


def in_background(work):
    def quietly():
        # A test may end, and take its network with it, while traffic still runs.
        with suppress(OSError, RuntimeError):
            work()

    thread = threading.Thread(target=quietly, daemon=True)
    thread.start()
    return thread


class Counted:
    received = 0
    frame_per_payload = FRAME_PER_PAYLOAD

    def rate_bps(self, span_s):
        """The frame rate at the receiver over the next `span_s`."""
        return rates_bps([self], span_s)[0]


def rates_bps(streams, span_s):
    began, before = time.monotonic(), [stream.received for stream in streams]
    time.sleep(span_s)
    span_s = time.monotonic() - began
    return [
        (stream.received - start) * 8 * stream.frame_per_payload / span_s
        for stream, start in zip(streams, before, strict=True)
    ]


class Transfer(Counted):
    """`size` bytes over TCP: declared if there is a `client`, otherwise plain."""

    def __init__(self, lab, src, dst, size, client=None, address=None, ends=None):
        self.size, self.flow, self.stopped = size, None, False
        self.longest_gap_s, self.error = 0.0, None
        self.sending, self._receiving = ends or connect(lab, src, dst, address)
        self.port = self.sending.getsockname()[1]
        self._sent, self._got = hashlib.md5(), hashlib.md5()
        self._threads = [in_background(self._receive), in_background(lambda: self._send(client))]

    def _send(self, client):
        try:
            self._send_pieces(client)
        except Exception as error:
            self.error = error
            raise

    def _send_pieces(self, client):
        paced = client.flow(self.sending, self.size) if client else nullcontext()
        with self.sending, paced as self.flow:
            for offset in range(0, self.size, 50_000):
                piece = memoryview(BLOCK)[offset % 999_983 :][: min(50_000, self.size - offset)]
                if self.stopped:
                    return
                self._sent.update(piece)
                (self.flow or self.sending).sendall(piece)

    def _receive(self):
        with self._receiving:
            self.last_byte_at = time.monotonic()
            while data := self._receiving.recv(1 << 16):
                self._got.update(data)
                now = time.monotonic()
                if self.received:
                    self.longest_gap_s = max(self.longest_gap_s, now - self.last_byte_at)
                self.received, self.last_byte_at = self.received + len(data), now

    def stop(self):
        self.stopped = True

    def stops_whole(self):
        """Stops early. Says whether all that was sent has arrived."""
        self.stop()
        return self._ends_unchanged(40)

    def arrives_whole(self, timeout_s=40):
        return self._ends_unchanged(timeout_s) and self.received == self.size

    def _ends_unchanged(self, timeout_s):
        for thread in self._threads:
            thread.join(timeout_s)
        return self._got.digest() == self._sent.digest()


class Blast(Counted):
    """UDP at a fixed frame rate, until it is stopped or `longest_s` has passed."""

    frame_per_payload = FRAME_BYTES / DATAGRAM_BYTES

    def __init__(self, lab, src, dst, rate_bps, longest_s=30):
        self.stopped, self._longest_s = False, longest_s
        self._receiving = socket_on(lab, dst, kind=socket.SOCK_DGRAM)
        self._receiving.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._receiving.bind((lab.net[dst].IP(), 0))
        self._receiving.settimeout(5)
        self.sending = socket_on(lab, src, kind=socket.SOCK_DGRAM)
        self.sending.connect(self._receiving.getsockname())
        in_background(self._receive)
        in_background(lambda: self._send(rate_bps / 8 / FRAME_BYTES))

    def _send(self, per_s):
        began, sent = time.monotonic(), 0
        with self.sending:
            while not self.stopped and (elapsed_s := time.monotonic() - began) < self._longest_s:
                while sent < elapsed_s * per_s:
                    self.sending.send(BLOCK[:DATAGRAM_BYTES])
                    sent += 1
                time.sleep(0.002)

    def _receive(self):
        with self._receiving:
            while not self.stopped:
                self.received += len(self._receiving.recv(2048))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stopped = True


def flow_rules(lab, switch="s1"):
    """The rules of single flows, by source port."""
    lines = lab.ovs.ofctl("dump-flows", switch, "table=2").splitlines()
    own = [line for line in lines if "priority=40" in line]
    return {int(re.search(r"tp_src=(\d+)", line)[1]): line for line in own}


def rule_ages_s(lab, switch="s1"):
    lines = lab.ovs.ofctl("dump-flows", switch).splitlines()[1:]
    return [float(re.search(r"duration=([\d.]+)", line)[1]) for line in lines]


def holdings(lab, switch="s1"):
    """Every rule and meter, without counters."""
    rules = lab.ovs.ofctl("dump-flows", switch, "--no-stats").splitlines()
    meters = re.findall(r"meter=\w+ [^\n]*\n[^\n]*", lab.ovs.ofctl("dump-meters", switch))
    return sorted(rules + meters)


def settled_holdings(lab):
    def unchanged_for_a_while():
        before = holdings(lab)
        time.sleep(0.3)
        return holdings(lab) == before and before

    return wait_until(unchanged_for_a_while, "the rules to settle")


def holdings_with_every_host(lab):
    """A ping does not wait for the controller, so the rules for its hosts may come after it."""

    def all_have_rules():
        rules = "\n".join(holdings(lab))
        return all(f"dl_dst={host.MAC()}" in rules for host in lab.net.hosts)

    wait_until(all_have_rules, "every host's rules")
    return settled_holdings(lab)


def meet_every_host(lab):
    """A host that was left out could bring rules of its own at any time, by its IPv6 chatter."""
    assert lab.net.unreachable() == []
    return holdings_with_every_host(lab)
