"""Makes Open vSwitch do less, where it has no setting for that, by standing in its channel."""

import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress

from os_ken.ofproto import ofproto_v1_3 as of

from tests.switch.traffic import in_background

HEADER = struct.Struct("!BBHI")
OUTPUT_TO_NORMAL = struct.pack("!HHI", of.OFPAT_OUTPUT, 16, of.OFPP_NORMAL)
FLOW_STATS = struct.pack("!H", of.OFPMP_FLOW)
TRUNCATED_BYTES = 64


class LesserSwitch:
    """It refuses large bursts or NORMAL, or lets the counters of flows stand for `refresh_s`.

    While `takes_rules` is clear, the next rule change waits, and so does all that follows it.
    """

    def __init__(self, max_burst_kbit=2**32, has_normal=True, refresh_s=0.0):
        self.max_burst_kbit, self.has_normal, self.refresh_s = max_burst_kbit, has_normal, refresh_s
        self._counters, self._refreshed_at = {}, 0.0
        self.takes_rules, self.holds_a_rule_back = threading.Event(), False
        self.takes_rules.set()

    @contextmanager
    def before(self, lab):
        """Starts the lab's controller, and connects the switch to it through this one."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            lab.controller.spawn()
            lab.controller.wait_for_api()
            lab.net.connect_to(f"tcp:127.0.0.1:{listener.getsockname()[1]}")
            listener.settimeout(30)
            switch, controller = listener.accept()[0], socket.create_connection(("127.0.0.1", 6653))
        with switch, controller:
            for end in (switch, controller):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            in_background(lambda: [switch.sendall(self._down(m)) for m in messages(controller)])
            in_background(lambda: [controller.sendall(self._up(m)) for m in messages(switch)])
            lab.controller.wait_for_switches()
            yield
            for end in (switch, controller):
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

    def _down(self, message):
        """A refusal travels as an echo request, so that it keeps its place among the replies."""
        if message[1] == of.OFPT_FLOW_MOD:
            self.holds_a_rule_back = not self.takes_rules.is_set()
            self.takes_rules.wait()
        error = None
        if message[1] == of.OFPT_METER_MOD and len(message) > 24:
            if struct.unpack_from("!I", message, 24)[0] > self.max_burst_kbit:
                error = of.OFPET_METER_MOD_FAILED, of.OFPMMFC_BAD_BURST
        elif message[1] == of.OFPT_FLOW_MOD and OUTPUT_TO_NORMAL in message and not self.has_normal:
            error = of.OFPET_BAD_ACTION, of.OFPBAC_BAD_OUT_PORT
        if error is None:
            return message
        body = struct.pack("!HH", *error) + message[:TRUNCATED_BYTES]
        version, _, _, xid = HEADER.unpack_from(message)
        return HEADER.pack(version, of.OFPT_ECHO_REQUEST, HEADER.size + len(body), xid) + body

    def _up(self, message):
        if message[1] == of.OFPT_ECHO_REPLY and len(message) > HEADER.size:
            message[1] = of.OFPT_ERROR
        elif message[1] == of.OFPT_MULTIPART_REPLY and message[8:10] == FLOW_STATS:
            self._age_counters(message)
        return message

    def _age_counters(self, reply):
        is_due = time.monotonic() - self._refreshed_at >= self.refresh_s
        if is_due:
            self._refreshed_at = time.monotonic()
        offset = of.OFP_MULTIPART_REPLY_SIZE
        while offset < len(reply):
            cookie, counters = (
                bytes(reply[offset + 24 : offset + 32]),
                slice(offset + 32, offset + 48),
            )
            if is_due:
                self._counters[cookie] = reply[counters]
            reply[counters] = self._counters.get(cookie, bytes(16))
            offset += struct.unpack_from("!H", reply, offset)[0]


def messages(connection):
    while len(header := connection.recv(HEADER.size, socket.MSG_WAITALL)) == HEADER.size:
        rest = HEADER.unpack(header)[2] - HEADER.size
        yield bytearray(header + (connection.recv(rest, socket.MSG_WAITALL) if rest else b""))
