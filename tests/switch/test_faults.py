"""Each row of docs/faults.md that is about the controller, a switch's connection or a sender.

The transfers are too large to end by themselves, so no fault can come too late for them.
"""

import json
import os
import re
import signal
import socket
import sys
import time
from contextlib import contextmanager, suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect as connect_websocket

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.traffic import (
    ENDLESS,
    Blast,
    Transfer,
    connect,
    fabric,
    flow_rules,
    holdings,
    in_background,
    meet_every_host,
    rule_ages_s,
)

CAP_BPS = 10e6
FOUR = fabric("", "", "", "", top="capacity: 10Mbit/s\nline_rate: 30Mbit/s")
# The controller waits for the slowest hardware's counters before it doubts a sender. This switch's
# are fresh, and the test need not sit out that time.
TRUSTING_FRESH_COUNTERS = """
from flowround.sender_cli import main
from flowround_controller.engine.flows import policing
policing.OLDEST_COUNT_S = 0.75
main()
"""
# A paused switch leaves TCP with a timeout of 10 to 15 s. After one more loss, the waiting flow
# would be old enough for a writer's floor, and so would never get a hold meter again.
WITHOUT_THE_WRITERS_FLOOR = """
from flowround.sender_cli import main
from flowround_controller.engine import tuning
tuning.WRITER_AFTER_S = 3600
main()
"""


@contextmanager
def two_transfers(lab):
    """One holds h3, and the other waits behind a meter. Both must deliver the right bytes."""
    assert lab.net.unreachable([("h1", "h3"), ("h2", "h3")]) == []
    with Client() as client:
        holder = Transfer(lab, "h1", "h3", ENDLESS, client)
        waiting = Transfer(lab, "h2", "h3", 2 * ENDLESS, client)
        try:
            wait_until_in_turn(lab, holder, waiting)
            yield holder, waiting
        finally:
            holder.stop()
            waiting.stop()
        assert (holder.stops_whole(), waiting.stops_whole()) == (True, True)


def wait_until_it_moves(transfer, by_bytes=200_000):
    before = transfer.received
    wait_until(lambda: transfer.received > before + by_bytes, "the transfer to move")


def wait_until_in_turn(lab, holder, waiting):
    def has_turns():
        flows = [flow for flow in lab.controller.status()["flows"] if flow["dst"] == "h3"]
        granted = {flow["src"]: flow["granted_bps"] for flow in flows}
        return len(granted) == 2 and granted["h1"] > granted["h2"]

    wait_until(has_turns, "the smaller flow to have the port")
    wait_until(lambda: "meter:" in flow_rules(lab).get(waiting.port, ""), "a hold meter")
    wait_until_it_moves(holder)


def wait_until_nothing_is_held_back(lab, waiting):
    wait_until(lambda: "hard_timeout" not in lab.ovs.ofctl("dump-flows", "s1"), "the gate to lapse")
    wait_until(lambda: not waiting.flow.scheduled, "the sender to give the controller up")
    wait_until_it_moves(waiting)


def test_traffic_outlives_a_controller_that_freezes_dies_and_starts_again(start_lab):
    lab = start_lab("forwarding: own\n" + FOUR)
    clean = meet_every_host(lab)
    with two_transfers(lab) as (holder, waiting):
        lab.controller.signal(signal.SIGSTOP)
        wait_until_nothing_is_held_back(lab, waiting)
        lab.controller.signal(signal.SIGCONT)
        wait_until_in_turn(lab, holder, waiting)

        lab.controller.kill()
        killed_at = time.monotonic()
        with Blast(lab, "h4", "h2", 2.5 * CAP_BPS) as capped:
            wait_until_nothing_is_held_back(lab, waiting)
            assert 0 < capped.rate_bps(1) < 1.2 * CAP_BPS

        lab.ovs.ofctl("add-meter", "s1", "meter=40000,kbps,band=type=drop,rate=50")
        lab.ovs.ofctl("add-flow", "s1", "cookie=0x464c524400000000,table=3,in_port=9,actions=drop")
        lab.start_controller()
        wait_until_in_turn(lab, holder, waiting)
        declared = sum(flow["size"] for flow in lab.controller.status()["flows"])
        assert 2 * ENDLESS < declared < 3 * ENDLESS - 400_000, "only what is left"
    wait_until(lambda: holdings(lab) == clean, "stale rules and meters to go")
    since_killed_s = time.monotonic() - killed_at
    assert min(rule_ages_s(lab)) >= since_killed_s, "what was right has been kept"
    assert "ignores its rate" not in lab.controller.log()

    lab.controller.kill()
    # Its first address has been learned.
    lab.net.run_on("h4", "ip", "link", "set", "eth0", "address", "02:00:00:00:44:44")
    lab.net.run_on("h1", "ip", "neigh", "flush", "all")
    assert Transfer(lab, "h1", "h4", 20_000).arrives_whole()


def restart(lab):
    lab.restart_switches()


def reconnect(lab):
    times_ready = lab.controller.log().count("is ready")
    lab.ovs.appctl("bridge/reconnect", "s1")
    wait_until(lambda: lab.controller.log().count("is ready") > times_ready, "a new connection")


def stop_reading(lab):
    lab.ovs.pause()
    try:
        rounds = lab.controller.status()["rounds"]
        wait_until(lambda: not lab.controller.status()["switches"][0]["connected"], "a hang-up")
        assert lab.controller.status()["rounds"] > rounds
        assert lab.controller.status()["role"] == "active"
    finally:
        lab.ovs.resume()


def lose_a_port(lab):
    def port_is_up():
        return lab.controller.status()["ports"][2]["up"]

    lab.net.configLinkStatus("h3", "s1", "down")
    wait_until(lambda: not port_is_up(), "the port to be seen down")
    assert lab.net.unreachable([("h1", "h2")]) == []
    lab.net.configLinkStatus("h3", "s1", "up")
    wait_until(port_is_up, "the port to be seen up")


def meet_a_stranger_and_a_twin(lab):
    for bridge, dpid in (("stranger", 99), ("twin", 1)):
        settings = ["datapath_type=netdev", "protocols=OpenFlow13", "fail_mode=secure"]
        settings.append(f"other-config:datapath-id={dpid:016x}")
        controller = ["--", "set-controller", bridge, "tcp:127.0.0.1:6653"]
        lab.ovs.vsctl("add-br", bridge, "--", "set", "Bridge", bridge, *settings, *controller)

    def reasons():
        ignored = lab.controller.status()["ignored_switches"]
        return {switch["dpid"]: switch["reason"] for switch in ignored}

    wait_until(lambda: len(reasons()) == 2, "both to connect")
    assert "names no such switch" in reasons()[99]
    assert "has the same datapath id" in reasons()[1]
    assert holdings(lab, "stranger") == holdings(lab, "twin") == []


def test_transfers_outlive_each_fault_of_the_switch(start_lab):
    lab = start_lab(FOUR, control="none")
    lab.controller.program = [sys.executable, "-c", WITHOUT_THE_WRITERS_FLOOR]
    lab.start_controller()
    clean = meet_every_host(lab)
    with two_transfers(lab) as (holder, waiting):
        for fault in (restart, reconnect, lose_a_port, stop_reading, meet_a_stranger_and_a_twin):
            fault(lab)
            lab.controller.wait_for_switches()
            wait_until_in_turn(lab, holder, waiting)
    for host in lab.net.hosts:
        lab.net.run_on(host.name, "ip", "neigh", "flush", "all")
    assert lab.net.unreachable() == []
    wait_until(lambda: holdings(lab) == clean, "the switch to be as wanted")


def install_a_policy_that_raises(folder, monkeypatch):
    (folder / "broken.py").write_text("class Broken:\n    def allocate(self, backlog): 1 / 0\n")
    (folder / "broken-1.dist-info").mkdir()
    (folder / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    points = "[flowround.policies]\nbroken = broken:Broken\n"
    (folder / "broken-1.dist-info/entry_points.txt").write_text(points)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@contextmanager
def a_backlog_that_needs_a_plan(lab):
    """The LP is solved only when a flow has rivals at both its ports."""
    assert lab.net.unreachable([("h2", "h4")]) == []
    with two_transfers(lab) as transfers, Client() as client:
        third = Transfer(lab, "h2", "h4", 3 * ENDLESS, client)
        try:
            yield transfers
        finally:
            third.stop()


def test_rounds_outlive_the_solver_the_policy_and_a_bad_file(start_lab, tmp_path, monkeypatch):
    def solver():
        return lab.controller.status()["solver"]

    def reload(text):
        lab.fabric_file.write_text(text)
        return lab.controller.request("POST", "/v1/reload")[0]

    install_a_policy_that_raises(tmp_path, monkeypatch)
    lab = start_lab(FOUR)
    lab.controller.wait_for_solver()
    first_pid = solver()["pid"]
    os.kill(first_pid, signal.SIGSTOP)
    with a_backlog_that_needs_a_plan(lab) as (holder, waiting):
        wait_until(lambda: solver()["state"] == "slow", "the slow solve to show")
        os.kill(first_pid, signal.SIGKILL)
        wait_until(lambda: solver()["failures"], "the failure to be counted")
        wait_until_in_turn(lab, holder, waiting)
        wait_until(lambda: solver()["pid"] not in (None, first_pid), "a new solver")

        meters = lab.ovs.ofctl("dump-meters", "s1")
        assert reload(FOUR.replace("10Mbit/s", "5Mbit/s") + "polcy: srpt\n") == 422
        wait_until_in_turn(lab, holder, waiting)
        assert lab.ovs.ofctl("dump-meters", "s1") == meters
        assert "polcy" in lab.controller.status()["reload_error"]

        assert reload(FOUR + "policy: broken\n") == 200
        wait_until(lambda: solver()["policy_failures"] > 1, "the policy to fail")
        wait_until_in_turn(lab, holder, waiting)
        assert lab.controller.log().count("ZeroDivisionError") == 1


def test_sigterm_ends_it_with_nothing_held_back(start_lab):
    lab = start_lab(FOUR)
    clean = meet_every_host(lab)
    with two_transfers(lab) as (_, waiting):
        solver_pid = lab.controller.status()["solver"]["pid"]
        assert lab.controller.stop() == 0
        assert holdings(lab) == clean
        wait_until_it_moves(waiting)
    with pytest.raises(ProcessLookupError):
        os.kill(solver_pid, 0)
    assert not re.search("Traceback| error ", lab.controller.log())


def open_stream(lab, buffer_bytes=65_536):
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
    sock.connect(("172.31.0.1", 8653))
    headers = {"Authorization": f"Bearer {lab.controller.token}"}
    url = "ws://172.31.0.1:8653/v1/stream"
    return connect_websocket(url, sock=sock, additional_headers=headers, close_timeout=0.1)


def declaration(number, size, **fields):
    return {"type": "declare", "id": number, "src": "h2", "dst": "h3", "size": size} | fields


def wait_for_standing(lab, standing):
    def shown():
        return any(flow["standing"] == standing for flow in lab.controller.status()["flows"])

    wait_until(shown, f"a flow to be {standing}")


@contextmanager
def a_sender_that_stalls(lab, client):
    """It has many flows, whose grants it never reads or uses."""
    with open_stream(lab, buffer_bytes=1_024) as stream:
        for number in range(200):
            stream.send(json.dumps([declaration(number, 200_000)]))
        wait_for_standing(lab, "stalled")
        yield


@contextmanager
def a_sender_that_lies(lab, client):
    """It reports bytes that it never sends."""

    def claim_everything():
        claim = json.dumps([{"type": "progress", "id": 1, "delivered": ENDLESS // 2}])
        with suppress(ConnectionClosed):
            while True:
                stream.recv()
                stream.send(claim)

    sending, receiving = connect(lab, "h2", "h3")
    (src, src_port), (dst, dst_port) = sending.getsockname(), sending.getpeername()
    fields = {"src": src, "dst": dst, "src_port": src_port, "dst_port": dst_port}
    with sending, receiving, open_stream(lab) as stream:
        stream.send(json.dumps([declaration(1, ENDLESS // 2, **fields)]))
        in_background(claim_everything)
        wait_for_standing(lab, "overrunning")
        yield


@contextmanager
def a_sender_that_is_slow(lab, client):
    """It has data for about a quarter of its port, and must go on getting turns for it."""
    sending, receiving = connect(lab, "h2", "h3")
    received, stopped = [0], []

    def trickle():
        with sending, client.flow(sending, ENDLESS // 2) as flow:
            while not stopped:
                flow.sendall(bytes(3_000))
                time.sleep(0.01)

    def count():
        with receiving:
            while data := receiving.recv(1 << 16):
                received[0] += len(data)

    in_background(trickle)
    in_background(count)
    wait_until(lambda: received[0], "its first bytes")
    yield
    before = received[0]
    wait_until(lambda: received[0] > before + 50_000, "the slow flow to go on")
    stopped.append(True)


def test_a_bad_sender_does_not_keep_a_larger_flow_waiting(start_lab):
    lab = start_lab(FOUR, control="none")
    lab.controller.program = [sys.executable, "-c", TRUSTING_FRESH_COUNTERS]
    lab.start_controller()
    with Client() as client:
        honest = Transfer(lab, "h1", "h3", ENDLESS, client)
        for bad_sender in (a_sender_that_stalls, a_sender_that_lies, a_sender_that_is_slow):
            with bad_sender(lab, client):
                wait_until_it_moves(honest, 1_000_000)
                assert honest.flow.scheduled
            wait_until(lambda: lab.controller.status()["waiting_flows"] == 1, "its flows to go")
        assert honest.stops_whole()
