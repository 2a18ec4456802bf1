"""Makes Open vSwitch do less, where it has no setting for that, by standing in its channel."""

import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress

from os_ken.ofproto import ofproto_v1_3 as of

from flowround.programs import wait_until
from tests.switch.traffic import in_background

HEADER = struct.Struct("!BBHI")
OUTPUT_TO_NORMAL = struct.pack("!HHI", of.OFPAT_OUTPUT, 16, of.OFPP_NORMAL)
OUTPUT_TO_NOWHERE = struct.pack("!HHI", of.OFPAT_OUTPUT, 16, 9_999)
METER_FEATURES = struct.pack("!H", of.OFPMP_METER_FEATURES)
FLOW_STATS = struct.pack("!H", of.OFPMP_FLOW)
TRUNCATED_BYTES = 64


class LesserSwitch:
    """It refuses large bursts or NORMAL, or lets the counters of flows stand for `refresh_s`.

    `faults` are those of CPqD's software switch, whose name it then takes:
    "stale" refuses every claim to a role, "normal" accepts NORMAL and drops the packets, "meters"
    has `max_meters`, a wrong band type and no packet rates, and "slave" starts as a slave.

    While `takes_rules` is clear, the next rule change waits, and so does all that follows it.
    """

    def __init__(
        self, max_burst_kbit=2**32, has_normal=True, refresh_s=0.0, faults=(), max_meters=256
    ):
        self.max_meters, self.takes_new_meters = max_meters, True
        self.faults, self._is_slave = faults, "slave" in faults
        self.max_burst_kbit, self.has_normal, self.refresh_s = max_burst_kbit, has_normal, refresh_s
        self._counters, self._refreshed_at = {}, 0.0
        self.takes_rules, self.holds_a_rule_back = threading.Event(), False
        self.takes_rules.set()

    @contextmanager
    def before(self, lab, *, start_controller=True):
        """Starts the lab's controller, and connects the switch to it through this one."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            if start_controller:
                lab.controller.spawn()
                lab.controller.wait_for_api()
            controller = wait_until(connect_to_controller, "the controller to listen", 30)
            lab.net.connect_to(f"tcp:127.0.0.1:{listener.getsockname()[1]}")
            listener.settimeout(30)
            switch = listener.accept()[0]
        with switch, controller:
            for end in (switch, controller):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            in_background(lambda: [switch.sendall(self._down(m)) for m in messages(controller)])
            in_background(lambda: [controller.sendall(self._up(m)) for m in messages(switch)])
            if start_controller:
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
        if (error := self._error_for(message)) is None:
            return (
                message.replace(OUTPUT_TO_NORMAL, OUTPUT_TO_NOWHERE)
                if "normal" in self.faults
                else message
            )
        body = struct.pack("!HH", *error) + message[:TRUNCATED_BYTES]
        version, _, _, xid = HEADER.unpack_from(message)
        return HEADER.pack(version, of.OFPT_ECHO_REQUEST, HEADER.size + len(body), xid) + body

    def _error_for(self, message):
        kind = message[1]
        if kind == of.OFPT_ROLE_REQUEST and (role := message[11]) != of.OFPCR_ROLE_NOCHANGE:
            if "stale" in self.faults:
                return of.OFPET_ROLE_REQUEST_FAILED, of.OFPRRFC_STALE
            self._is_slave = role == of.OFPCR_ROLE_SLAVE
        if kind in (of.OFPT_FLOW_MOD, of.OFPT_METER_MOD) and self._is_slave:
            return of.OFPET_BAD_REQUEST, of.OFPBRC_IS_SLAVE
        if kind == of.OFPT_METER_MOD and len(message) > 24:
            flags, number, burst = struct.unpack_from("!10xHI8xI", message)
            if not self.takes_new_meters:
                return of.OFPET_METER_MOD_FAILED, of.OFPMMFC_OUT_OF_METERS
            if burst > self.max_burst_kbit:
                return of.OFPET_METER_MOD_FAILED, of.OFPMMFC_BAD_BURST
            if "meters" in self.faults and (flags & of.OFPMF_PKTPS or number > self.max_meters):
                return of.OFPET_METER_MOD_FAILED, of.OFPMMFC_BAD_FLAGS
        if kind == of.OFPT_FLOW_MOD and OUTPUT_TO_NORMAL in message and not self.has_normal:
            return of.OFPET_BAD_ACTION, of.OFPBAC_BAD_OUT_PORT
        return None

    def _up(self, message):
        if message[1] == of.OFPT_ECHO_REPLY and len(message) > HEADER.size:
            message[1] = of.OFPT_ERROR
        elif message[1] == of.OFPT_MULTIPART_REPLY and message[8:10] == FLOW_STATS:
            self._age_counters(message)
        elif message[1] == of.OFPT_MULTIPART_REPLY and self.faults:
            message = message.replace(b"Open vSwitch", b"Other switch")
            if message[8:10] == METER_FEATURES and "meters" in self.faults:
                struct.pack_into("!III", message, 16, self.max_meters, 1, 0xF & ~of.OFPMF_PKTPS)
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


def connect_to_controller():
    with suppress(ConnectionRefusedError):
        return socket.create_connection(("127.0.0.1", 6653))


def messages(connection):
    while len(header := connection.recv(HEADER.size, socket.MSG_WAITALL)) == HEADER.size:
        rest = HEADER.unpack(header)[2] - HEADER.size
        yield bytearray(header + (connection.recv(rest, socket.MSG_WAITALL) if rest else b""))
