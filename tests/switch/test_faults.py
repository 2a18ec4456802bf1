import json
import os
import re
import signal
import socket
import time

import pytest
from websockets.sync.client import connect as connect_websocket

from flowround.client import Client
from flowround_lab.programs import wait_until
from tests.switch.traffic import (
    Blast,
    Transfer,
    connect,
    fabric,
    flow_rules,
    holdings,
    in_background,
    rule_ages_s,
)

SLOW = "capacity: 10Mbit/s"
FOUR = fabric("", "", "", "", top=SLOW)


def start_two_transfers(lab, client, sizes=(2_000_000, 2_500_000)):
    """One holds h3, and the other waits for it in the lane."""
    assert lab.net.unreachable([("h1", "h3"), ("h2", "h3")]) == []
    holder = Transfer(lab, "h1", "h3", sizes[0], client)
    waiting = Transfer(lab, "h2", "h3", sizes[1], client)
    wait_until(lambda: "meter:" in flow_rules(lab).get(waiting.port, ""), "a flow in the lane")
    return holder, waiting


def all_arrive_whole(transfers):
    return [transfer.arrives_whole() for transfer in transfers] == [True] * len(transfers)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_without_its_controller_the_network_holds_nothing_back(start_lab, blow):
    lab = start_lab(fabric("", "", "", "", top=SLOW + "\nline_rate: 30Mbit/s"))
    with Client() as client:
        holder, waiting = start_two_transfers(lab, client, (1_000_000, 5_000_000))
        lab.controller.signal(blow)
        wait_until(lambda: "hard_timeout" not in lab.ovs.ofctl("dump-flows", "s1"), "the gate", 3)
        assert waiting.rate_bps(1) > 3e6, "the lane lets 1 Mbit/s through"
        assert not waiting.flow.scheduled
        assert all_arrive_whole([holder, waiting])
    if blow == signal.SIGSTOP:
        return
    # Its first address may have been learned from its IPv6 chatter.
    lab.net.run_on("h4", "ip", "link", "set", "eth0", "address", "02:00:00:00:44:44")
    assert Transfer(lab, "h1", "h4", 50_000).arrives_whole()
    with Blast(lab, "h1", "h3", 25e6) as capped, Blast(lab, "h2", "h4", 5e6) as flooded:
        time.sleep(1.2)
        assert flooded.rate_bps(0.5) == pytest.approx(1e6, rel=0.2)
        assert capped.rate_bps(0.5) == pytest.approx(10e6, rel=0.15)


def test_a_restarted_controller_keeps_what_is_right_and_takes_the_flows_back(start_lab):
    lab = start_lab(FOUR)
    assert lab.net.unreachable() == []
    clean = holdings(lab)
    with Client() as client:
        transfers = start_two_transfers(lab, client, (5_000_000, 6_000_000))
        lab.controller.kill()
        killed_at = time.monotonic()
        lab.ovs.ofctl("add-meter", "s1", "meter=40000,kbps,band=type=drop,rate=50")
        lab.ovs.ofctl("add-flow", "s1", "cookie=0x464c524400000000,table=3,in_port=9,actions=drop")
        lab.start_controller()
        wait_until(lambda: all(t.flow.scheduled for t in transfers), "the flows to come back")
        declared = sum(flow["size"] for flow in lab.controller.status()["flows"])
        assert 0 < declared < 10_000_000, "only what is left"
        before = sum(transfer.received for transfer in transfers)
        time.sleep(1)
        assert sum(transfer.received for transfer in transfers) - before > 800_000
        assert all_arrive_whole(transfers)
    assert min(transfer.longest_gap_s for transfer in transfers) < 1.5
    wait_until(lambda: holdings(lab) == clean, "stale rules and meters to go", 2)
    assert min(rule_ages_s(lab)) >= time.monotonic() - killed_at - 0.1
    assert "more than it was granted" not in lab.controller.log()


def restart(lab):
    lab.ovs.restart()


def reconnect(lab):
    lab.ovs.appctl("bridge/reconnect", "s1")


def stop_reading(lab):
    lab.ovs.pause()
    rounds = lab.controller.status()["rounds"]
    time.sleep(1)
    assert lab.controller.status()["rounds"] - rounds > 50, "the round clock goes on"
    lab.ovs.resume()


def lose_a_port(lab):
    def port_is_up():
        return lab.controller.status()["ports"][2]["up"]

    lab.net.cut("h3", "s1")
    wait_until(lambda: not port_is_up(), "the port to be seen down", 2)
    assert lab.net.unreachable([("h1", "h2")]) == []
    lab.net.restore("h3", "s1")
    wait_until(port_is_up, "the port to be seen up", 3)


@pytest.mark.parametrize("fault", [restart, reconnect, stop_reading, lose_a_port])
def test_transfers_outlive_a_fault_of_the_switch(start_lab, fault):
    lab = start_lab(FOUR)
    assert lab.net.unreachable() == []
    clean = holdings(lab)
    with Client() as client:
        transfers = start_two_transfers(lab, client, (1_000_000, 1_200_000))
        fault(lab)
        assert all_arrive_whole(transfers)
        assert all(transfer.flow.scheduled for transfer in transfers)
    lab.controller.wait_for_switches()
    assert lab.net.unreachable() == []
    wait_until(lambda: holdings(lab) == clean, "the switch to be as wanted", 3)


def test_an_unknown_switch_and_a_twin_are_left_alone(start_lab):
    lab = start_lab(FOUR)
    with Client() as client:
        transfers = start_two_transfers(lab, client, (1_000_000, 1_200_000))
        for bridge, dpid in (("stranger", 99), ("twin", 1)):
            settings = ["datapath_type=netdev", "protocols=OpenFlow13", "fail_mode=secure"]
            settings.append(f"other-config:datapath-id={dpid:016x}")
            controller = ["--", "set-controller", bridge, "tcp:127.0.0.1:6653"]
            lab.ovs.vsctl("add-br", bridge, "--", "set", "Bridge", bridge, *settings, *controller)
        wait_until(lambda: len(lab.controller.status()["ignored_switches"]) == 2, "both to connect")
        assert all_arrive_whole(transfers)
    assert holdings(lab, "stranger") == holdings(lab, "twin") == []
    assert re.search("0000000000000063: the fabric file names no such", lab.controller.log())
    assert "has the same datapath id" in lab.controller.log()


def test_rounds_go_on_while_the_solver_hangs_or_dies(start_lab):
    lab = start_lab(FOUR)

    def solver():
        return lab.controller.status()["solver"]

    wait_until(lambda: solver()["state"] == "ok", "the solver to start")
    pid = solver()["pid"]
    os.kill(pid, signal.SIGSTOP)
    with Client() as client:
        holder, waiting = start_two_transfers(lab, client, (1_500_000, 2_000_000))
        wait_until(lambda: solver()["state"] == "slow", "the slow solve to show", 3)
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: solver()["state"] == "failing", "the failure to show", 3)
        assert all_arrive_whole([holder, waiting])
        assert holder.last_byte_at < waiting.last_byte_at - 1
        assert "Rounds go on by the cheap rule" in lab.controller.log()
        later = Transfer(lab, "h1", "h3", 10**8, client)
        wait_until(lambda: solver()["state"] == "ok", "a new solver")
        later.stop()


def open_stream(lab):
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    sock.connect(("172.31.0.1", 8653))
    headers = {"Authorization": f"Bearer {lab.controller.token}"}
    url = "ws://172.31.0.1:8653/v1/stream"
    return connect_websocket(url, sock=sock, additional_headers=headers, close_timeout=0.1)


def declaration(number, size, **fields):
    return {"type": "declare", "id": number, "src": "h2", "dst": "h3", "size": size} | fields


def stall(lab, stream):
    """Many small flows that outrank the honest one, whose grants are never read or used."""
    for number in range(200):
        stream.send(json.dumps([declaration(number, 200_000)]))


def lie(lab, stream):
    """A flow that outranks the honest one, and reports bytes that it never sends."""
    sending, _ = connect(lab, "h2", "h3")
    (src, src_port), (dst, dst_port) = sending.getsockname(), sending.getpeername()
    fields = {"src": src, "dst": dst, "src_port": src_port, "dst_port": dst_port}
    stream.send(json.dumps([declaration(1, 5_000_000, **fields)]))

    def claim_everything():
        for _ in range(1_000):
            stream.socket.getpeername()
            stream.send(json.dumps([{"type": "progress", "id": 1, "delivered": 5_000_000}]))
            time.sleep(0.01)

    in_background(claim_everything)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("misbehave", [stall, lie])
def test_a_bad_client_does_not_keep_others_waiting(start_lab, misbehave):
    lab = start_lab(FOUR)
    with Client() as client, open_stream(lab) as stream:
        misbehave(lab, stream)
        honest = Transfer(lab, "h1", "h3", 5_500_000, client)
        time.sleep(1.5)
        assert honest.rate_bps(1.5) > 8e6
        assert honest.arrives_whole()


def test_sigterm_ends_it_within_two_seconds_with_nothing_held_back(start_lab):
    lab = start_lab(FOUR)
    assert lab.net.unreachable() == []
    clean = holdings(lab)
    with Client() as client:
        transfers = start_two_transfers(lab, client, (1_000_000, 1_200_000))
        solver_pid = lab.controller.status()["solver"]["pid"]
        assert lab.controller.stop(timeout_s=2) == 0
        assert holdings(lab) == clean
        assert all_arrive_whole(transfers)
    with pytest.raises(ProcessLookupError):
        os.kill(solver_pid, 0)
    assert not re.search("Traceback| error ", lab.controller.log())
