"""Watching and trials on a real switch: what the wire shows, and what the recording says."""

import socket
import struct
import time
from collections import Counter
from contextlib import ExitStack, nullcontext

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.released.recordings import read_recording
from tests.switch.traffic import (
    BLOCK,
    ENDLESS,
    Blast,
    Transfer,
    connect,
    fabric,
    holdings,
    in_background,
    rates_bps,
    socket_on,
)

# If it scheduled, this would halve every rate, hold one flow back, and mark all that is not small.
STRICT = "capacity: 10Mbit/s\nline_rate: 20Mbit/s\npriority: {dscp: [0, 8, 16]}\nobserve: true"
OWN_MARK = 46
ETH_P_IP = 0x0800
FOUR_PORTS = ("", "", "", "")


class Capture:
    """Counts the IP bytes that reach a host, by their sender and their DSCP."""

    def __init__(self, lab, host):
        self.seen = Counter()
        self.sock = socket_on(
            lab, host, socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP)
        )
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.sock.settimeout(5)
        in_background(self._count)

    def _count(self):
        while header := self.sock.recv(20):
            tos, length, source = struct.unpack("!xBH8x4s4x", header)
            self.seen[socket.inet_ntoa(source), tos >> 2] += length

    def rates_bps(self, span_s):
        began, before = time.monotonic(), self.seen.copy()
        time.sleep(span_s)
        grown, span_s = self.seen.copy() - before, time.monotonic() - began
        return {key: 8 * size / span_s for key, size in grown.items()}


def client_of(lab):
    return Client(lab.controller.url, token=lab.controller.token)


def captured(lab, client):
    """A flow that is declared if there is a client, and one with a mark of its program's own."""
    captures = Capture(lab, "h2"), Capture(lab, "h4")
    transfers = Transfer(lab, "h1", "h2", ENDLESS, client), Transfer(lab, "h3", "h4", ENDLESS)
    transfers[1].sending.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, OWN_MARK << 2)
    # A cap would have used up its burst by then.
    wait_until(lambda: min(one.received for one in transfers) > 3_000_000, "both to get going")
    rates = captures[0].rates_bps(1) | captures[1].rates_bps(1)
    marks = set(captures[0].seen)
    for transfer in transfers:
        transfer.stop()
    return rates, marks


def test_captures_with_and_without_watching_differ_in_no_mark_and_no_rate(start_lab):
    lab = start_lab(fabric(*FOUR_PORTS, top=STRICT), control="plain")
    plain_rates, plain_marks = captured(lab, None)
    lab = start_lab(fabric(*FOUR_PORTS, top=STRICT), flags=["--watch-only"])
    with client_of(lab) as client:
        rates, marks = captured(lab, client)
        held = "\n".join(holdings(lab))
    print(f"without: {plain_rates}, watched: {rates}")
    assert set(plain_rates) == {("10.0.0.1", 0), ("10.0.0.3", OWN_MARK)}
    assert (rates, marks) == (pytest.approx(plain_rates, rel=0.1), plain_marks)
    assert not any(word in held for word in ("meter:", "ip_dscp", "mod_nw_tos", "set_queue"))


def test_a_reload_starts_and_ends_scheduling_under_running_flows(start_lab):
    def switch_to(mode):
        lab.fabric_file.write_text(fabric(*FOUR_PORTS, top=f"{STRICT}\nmode: {mode}"))
        assert "mode" in lab.controller.request("POST", "/v1/reload")[1]
        assert lab.controller.status()["mode"] == mode

    def both_send_unmarked_at_the_wires_speed():
        rates = capture.rates_bps(0.5)
        return set(rates) == {("10.0.0.1", 0), ("10.0.0.2", 0)} and sum(rates.values()) > 16e6

    def one_sends_marked_within_the_cap():
        rates = capture.rates_bps(0.5)
        is_marked = all(mark for _, mark in rates)
        return is_marked and 0.9 * sum(rates.values()) < max(rates.values()) < 11e6

    lab = start_lab(fabric(*FOUR_PORTS, top=f"{STRICT}\nmode: watch"))
    capture = Capture(lab, "h3")
    with client_of(lab) as client:
        transfers = [Transfer(lab, f"h{n}", "h3", n * ENDLESS, client) for n in (1, 2)]
        wait_until(both_send_unmarked_at_the_wires_speed, "plain TCP")
        switch_to("schedule")
        wait_until(one_sends_marked_within_the_cap, "turns")
        switch_to("watch")
        wait_until(both_send_unmarked_at_the_wires_speed, "plain TCP again")
        assert all(transfer.stops_whole() for transfer in transfers)
    assert lab.controller.status()["switches"][0]["errors"] == 0


def send_and_time(lab, sockets, size, client=None):
    """The sender is done as soon as the socket has it all. Returns the time to the last byte."""
    sending, receiving = map(sockets.enter_context, connect(lab, "h1", "h2"))
    sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)

    def send():
        with client.flow(sending, size) if client else nullcontext() as flow:
            (flow or sending).sendall((BLOCK * 6)[:size])

    began = time.monotonic()
    in_background(send)
    receiving.settimeout(None)
    assert len(receiving.recv(size, socket.MSG_WAITALL)) == size
    return time.monotonic() - began


def test_a_recording_has_each_flow_once_with_its_bytes_and_its_measured_time(start_lab, tmp_path):
    recording = tmp_path / "flows.csv"
    flags = ["--watch-only", "--record", recording]
    lab = start_lab(fabric("", "", top="capacity: 100Mbit/s\nline_rate: 40Mbit/s"), flags=flags)
    assert lab.net.unreachable() == []
    with client_of(lab) as client, ExitStack() as sockets:
        took_s = [send_and_time(lab, sockets, size, client) for size in (10_000, 1_000_000)]
        took_s.append(send_and_time(lab, sockets, 6_000_000))
        wait_until(lambda: len(read_recording(recording)) >= 3, "the flows to be recorded")
    lab.controller.stop()
    small, declared, observed = sorted(read_recording(recording), key=lambda flow: flow.size)
    assert (small.size, small.known, small.timed) == (10_000, "declared", "measured")
    assert (declared.size, declared.treated, declared.means) == (1_000_000, "watched", "rate")
    assert declared.response == pytest.approx(took_s[1], abs=0.1)
    print(f"recorded: {declared}, {observed}")
    assert (observed.known, observed.means, observed.egress_bps) == ("observed", "none", 10**8)
    assert observed.size == pytest.approx(6_000_000, rel=0.03) or observed.counted == "partial"
    assert observed.response == pytest.approx(took_s[2], abs=0.6)


def test_a_ports_use_is_measured_and_a_link_takes_it_from_either_end(start_lab):
    def use_of(name):
        ports = {f"{p['switch']}:{p['port']}": p for p in lab.controller.status()["ports"]}
        port = ports[name]
        return port["measured"] and (port["ingress_used_bps"], port["egress_used_bps"])

    lab = start_lab("servers")
    fabric = lab.fabric
    src, dst = fabric.host_ports[0], fabric.host_ports[-1]
    uplink = next(port for port in fabric.ports if port.peer and port.ref.switch == src.ref.switch)
    with Blast(lab, src.label, dst.label, 5e6) as blast:
        wait_until(lambda: rates_bps([blast], 0.2)[0], "the stream")
        sent = pytest.approx((5e6, 0), abs=5e5)
        wait_until(lambda: use_of(str(src.ref)) == sent, "the port's use")
        wait_until(lambda: use_of(str(uplink.peer)) == sent, "the use of the link's far end")
    lab.ovs.vsctl("del-controller", lab.net.layout.bridges[src.ref.switch])
    wait_until(lambda: use_of(str(src.ref)) is False, "the port's use to be unknown")
