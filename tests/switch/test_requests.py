"""Unmodified senders, to which the switch's rules and meters alone give turns."""

import json
import os
import runpy
import sys
import time
from pathlib import Path
from statistics import fmean

import pytest

from flowround.programs import wait_until
from flowround_controller.fabric.load import load_fabric
from flowround_lab.layout import lay_out
from flowround_lab.network import Network
from tests.switch.lesser_switch import LesserSwitch
from tests.switch.traffic import Transfer, connect, fabric, holdings, meet_every_host

EXAMPLE = Path(__file__).parents[2] / "examples/mininet/take_turns.py"
SENDERS = ("h1", "h2", "h3")
# What a port of 20 Mbit/s carries in a second.
SIZE = 2_350_000


def race(lab, connections=None):
    connections = connections or [connect(lab, src, "h4") for src in SENDERS]
    began = time.monotonic()
    transfers = [Transfer(lab, None, None, SIZE, ends=ends) for ends in connections]
    assert all(transfer.arrives_whole() for transfer in transfers)
    times = sorted(transfer.last_byte_at - began for transfer in transfers)
    silence_s = max(transfer.longest_gap_s for transfer in transfers)
    print("race", [round(t, 2) for t in times], f"mean {fmean(times):.2f}, silent {silence_s:.2f}")
    return times, silence_s


def took_turns(times):
    """Three equal flows in turn end after a third, two thirds and all of the time. Sharing the
    port, they end together. The benchmark `lab_targets:requested` has the limits on speed."""
    return times[0] < 0.55 * times[-1] and times[1] < 0.85 * times[-1]


def test_three_requested_flows_take_turns_and_leave_nothing_behind(start_lab, flowround, tmp_path):
    lab = start_lab(fabric("", "", "", ""))
    before = meet_every_host(lab)
    rows = [f"{src},h4,{SIZE}" for src in SENDERS]
    (tmp_path / "flows.csv").write_text("\n".join(["src,dst,size", *rows, "h4,h1,9kB"]))
    answers = json.loads(flowround("request", "--flows", tmp_path / "flows.csv", "--json").stdout)
    assert [answer["scheduled"] for answer in answers["requests"]] == [True] * 3 + [False]
    times, silence_s = race(lab)
    assert took_turns(times)
    assert silence_s < 1
    wait_until(lambda: holdings(lab) == before, "the rules and meters to go", 5)

    # A file is requested whole or not at all.
    (tmp_path / "flows.csv").write_text("\n".join(["src,dst,size", *rows, "h9,h1,9MB"]))
    refused = flowround("request", "--flows", tmp_path / "flows.csv")
    assert (refused.returncode, "no host 'h9'" in refused.stderr) == (2, True)
    assert lab.controller.status()["waiting_flows"] == 0


def test_flows_declared_for_senders_that_know_nothing_of_it_take_turns_too(start_lab):
    lab = start_lab(fabric("", "", "", ""))
    connections = [connect(lab, src, "h4") for src in SENDERS]
    for sending, _ in connections:
        (src, src_port), (dst, dst_port) = sending.getsockname(), sending.getpeername()
        body = {"src": src, "dst": dst, "src_port": src_port, "dst_port": dst_port, "size": SIZE}
        assert lab.controller.request("POST", "/v1/flows", body)[0] == 201
    time.sleep(0.5)  # Their programs start a moment later.
    times, silence_s = race(lab, connections)
    assert times[0] < 0.75 * times[-1]
    assert silence_s < 1
    wait_until(lambda: not lab.controller.status()["waiting_flows"], "the flows to end", 5)


def test_a_switch_that_refuses_hold_meters_still_carries_the_requested_flows(start_lab, flowround):
    lab, switch = start_lab(fabric("", "", "", ""), control="none"), LesserSwitch()
    with switch.before(lab):
        switch.takes_new_meters = False
        for src in SENDERS:
            assert flowround("request", src, "h4", "--size", SIZE // 2).returncode == 0
        transfers = [Transfer(lab, src, "h4", SIZE // 2) for src in SENDERS]
        assert all(transfer.arrives_whole() for transfer in transfers)
        wait_until(lambda: not lab.controller.status()["waiting_flows"], "the flows to end")
        assert "meter" in lab.controller.status()["switches"][0]["last_error"]
        assert lab.ovs.ofctl("dump-meters", "s1").count("kbps") == 8


@pytest.mark.switch
@pytest.mark.filterwarnings("ignore::DeprecationWarning:mininet")
def test_the_example_gains_in_stock_mininet(request, monkeypatch):
    # It builds nothing. It lends its Open vSwitch, and keeps Mininet from raising any limits.
    surroundings = Network(lay_out(load_fabric("small")))
    request.addfinalizer(surroundings.stop)
    surroundings.ovs.open()
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    datapath = "user" if surroundings.ovs.datapath == "userspace" else "kernel"
    plain, in_turns = runpy.run_path(str(EXAMPLE))["main"](datapath)
    assert took_turns(in_turns)
    assert fmean(in_turns) < fmean(plain)
