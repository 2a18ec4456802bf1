"""What the lab's senders put on the wire, and what is measured of it."""

import json
import os
import subprocess
from contextlib import closing
from unittest.mock import Mock

import pytest

from flowround.ethernet import FRAME_BYTES, SEGMENT_BYTES, WIRE_BYTES
from flowround.programs import end, run
from flowround.shaping import RECOMMENDED_DSCPS
from flowround_lab.experiment import Setup, run_flows, why_too_fast
from flowround_lab.processor import put_in_strict_order
from flowround_lab.traffic import conductor
from flowround_lab.traffic.marking import Marking
from flowround_scheduler.workloads import Flow
from tests.switch.traffic import fabric

EIGHT = RECOMMENDED_DSCPS


def play(lab, flows, marking=None):
    with closing(conductor.Conductor(lab.net, flows)) as traffic:
        traffic.prepare(Setup("tcp", already_open=True), marking)
        return traffic.play()


def test_the_edges_suit_the_largest_flow():
    published = [10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000]
    assert Marking.fitted("size", EIGHT, 30_000_000).edges == published
    assert Marking.fitted("size", EIGHT, 2_900_000).edges == [edge // 10 for edge in published]
    assert Marking.fitted("sent", (34, 18, 8), 30_000_000).edges == [100_000, 1_000_000]


def test_a_flow_has_one_mark_by_size_and_sinks_by_bytes_sent():
    by_size, by_sent = (Marking(by, (0, 8, 16), (10, 100)) for by in ("size", "sent"))
    assert [by_size.parts(size) for size in (10, 11, 101)] == [[(10, 0)], [(11, 8)], [(101, 16)]]
    assert by_sent.parts(10) == [(10, 0)]
    assert by_sent.parts(250) == [(10, 0), (90, 8), (150, 16)]


def precedence(pid):
    """Higher for a process that gets a core sooner."""
    return os.sched_getparam(pid).sched_priority, -os.getpriority(os.PRIO_PROCESS, pid)


@pytest.mark.parametrize("refused", [False, True], ids=["as allowed", "without real time"])
def test_processes_get_a_core_in_the_order_given(monkeypatch, refused):
    if refused:
        monkeypatch.setattr(os, "sched_setscheduler", Mock(side_effect=PermissionError))
    sleepers = [subprocess.Popen(["sleep", "60"], start_new_session=True) for _ in range(4)]
    try:
        switch, host, other_host, controller = (sleeper.pid for sleeper in sleepers)
        put_in_strict_order([switch], [host, other_host], [controller])
        assert precedence(switch) > precedence(host) > precedence(controller)
        assert precedence(host) == precedence(other_host)
    finally:
        for sleeper in sleepers:
            end(sleeper)


def test_no_flow_beats_its_wire_in_either_direction(start_lab):
    uneven = "capacity: {ingress: 10Mbit/s, egress: 5Mbit/s}"
    lab = start_lab(fabric("", uneven, "", uneven, "", "line_rate: 2Mbit/s"), control="plain")
    wires_bps = {("h1", "h2"): 5e6, ("h4", "h3"): 10e6, ("h5", "h6"): 2e6}
    flows = [Flow(src, src, dst, int(bps / 8 * 0.8)) for (src, dst), bps in wires_bps.items()]
    for outcome, wire_bps in zip(play(lab, flows), wires_bps.values(), strict=True):
        frames = outcome.flow.size / SEGMENT_BYTES - 3  # The shaper starts with some credit.
        assert outcome.failure is None
        assert outcome.response_s > frames * WIRE_BYTES * 8 / wire_bps


def test_a_lost_flow_is_kept_in_the_results(start_lab, monkeypatch):
    monkeypatch.setattr(conductor, "STALL_S", 0.5)
    lab = start_lab("small", control="plain")
    lab.ovs.ofctl("add-flow", "s1", "priority=40000,tcp,nw_dst=10.0.0.4,actions=drop")
    with closing(conductor.Conductor(lab.net, [Flow("a", "h3", "h4", 100)])) as traffic:
        traffic.prepare(Setup("tcp"))
        assert "cubic" in lab.net.run_on("h4", "ss", "-Hltni")
        (lost,) = traffic.play()
    assert "stalled" in lost.failure
    assert lost.response_s > 0.5


def bytes_by_class(output):
    queues = [queue for queue in json.loads(output) if queue["kind"] == "bfifo"]
    return [queue["bytes"] for queue in sorted(queues, key=lambda queue: queue["parent"])]


def test_marks_pick_the_queue_at_both_ends_of_a_gigabit_wire(start_lab):
    lab = start_lab("gigabit", control="plain", flags=Setup("tcp", queues=True).flags())
    edges = [100_000 * n for n in range(1, 8)]
    for by, src, dst, sizes in [
        ("size", 0, 1, [0, 0, 0, 350_000, 0, 0, 0, 0]),
        ("sent", 2, 3, [100_000, 100_000, 100_000, 50_000, 0, 0, 0, 0]),
    ]:
        sender, receiver = (lab.net.layout.stations[n] for n in (src, dst))
        flow = Flow("a", sender.name, receiver.name, 350_000)
        assert play(lab, [flow], Marking(by, EIGHT, edges))[0].failure is None
        show = ["tc", "-s", "-json", "qdisc", "show", "dev"]
        at_host = bytes_by_class(lab.net.run_on(sender.name, *show, "eth0"))
        at_switch = bytes_by_class(run(*show, lab.net.cable(receiver.port)))
        for counted in (at_host, at_switch):
            # A retransmission may add to a class, but none can have less than its own bytes.
            assert all(got >= size for got, size in zip(counted, sizes, strict=True))
            assert [got > 2_000 for got in counted] == [size > 0 for size in sizes]
    link = json.loads(lab.net.run_on("h2", "ip", "-s", "-json", "link", "show", "eth0"))[0]
    assert link["stats64"]["rx"]["packets"] < 350_000 / FRAME_BYTES / 2, "offloads are off"


@pytest.mark.switch
def test_a_fabric_that_no_machine_can_carry_is_found_out(tmp_path):
    (file := tmp_path / "fast.yaml").write_text(fabric("", "", top="capacity: 400Gbit/s"))
    assert "400 Gbit/s on 2 ports" in why_too_fast(str(file))


@pytest.mark.switch
@pytest.mark.parametrize("queues", [1, 8])
def test_a_fabric_without_openflow_is_scheduled_on_a_linux_bridge(queues):
    flows = [Flow(name, name, "h8", 5_000_000) for name in ("h1", "h2", "h3")]
    played = run_flows("linux-bridge", flows, Setup("declared", queues=queues > 1), trace=True)
    figures = played.figures()
    assert (figures["completed"], figures["unscheduled"], played.queues) == (3, 0, queues)
    assert {grant.src for grant in played.grants} == {"h1", "h2", "h3"}
    assert max(outcome.response_s for outcome in played.outcomes) > 15_000_000 * 8 / 1e9
