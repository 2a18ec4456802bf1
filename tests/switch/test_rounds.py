import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.traffic import (
    ENDLESS,
    Blast,
    Transfer,
    fabric,
    flow_rules,
    holdings,
    in_background,
    meet_every_host,
)

THREE = fabric("", "", "")
RECOVERY_S = 0.5
WITHOUT_HOLDS = (
    "from flowround_controller.engine.pipeline.forwarding import SwitchRules\n"
    "SwitchRules._hold_meter = lambda *_: None\n"
    "from flowround.sender_cli import main; main()"
)


def is_held(lab):
    return {port: "meter:" in rule for port, rule in flow_rules(lab).items()}


def test_the_rules_follow_the_rounds_and_go_with_the_flows(start_lab):
    lab = start_lab(THREE)
    before = meet_every_host(lab)
    with Client() as client:
        large = Transfer(lab, "h1", "h3", 2 * ENDLESS, client)
        wait_until(lambda: is_held(lab) == {large.port: False}, "the first flow's turn")
        small = Transfer(lab, "h2", "h3", ENDLESS, client)
        turn = {large.port: True, small.port: False}
        wait_until(lambda: is_held(lab) == turn, "the smaller flow's turn")
        assert small.stops_whole()
        wait_until(lambda: is_held(lab) == {large.port: False}, "the first flow's return")
        assert large.stops_whole()
    wait_until(lambda: holdings(lab) == before, "the flows' rules to go")


@contextmanager
def ignoring_grants(lab, client, src, dst, protocol):
    """Declares a flow, reports every grant as delivered, and sends as fast as it likes."""
    rogue = Transfer(lab, src, dst, ENDLESS) if protocol == "tcp" else Blast(lab, src, dst, 20e6)
    (src_ip, src_port), (dst_ip, dst_port) = (
        rogue.sending.getsockname(),
        rogue.sending.getpeername(),
    )
    ports = {"src_port": src_port, "dst_port": dst_port, "protocol": protocol}
    with client.flow_between(src_ip, dst_ip, 10**10, **ports) as flow:

        def take_every_grant():
            while not rogue.stopped:
                flow.take(100_000)

        in_background(take_every_grant)
        try:
            yield rogue
        finally:
            rogue.stopped = True


def shares_beside_a_rogue(lab, protocol):
    """The share of its rate that the better flow keeps, and the rogue's share of an idle port."""

    def conduct():
        return [flow["standing"] for flow in lab.controller.status()["flows"]]

    assert lab.net.unreachable() == []
    with Client() as client, Client() as rogues_client:
        holder = Transfer(lab, "h1", "h3", 10**8, client)
        wait_until(lambda: holder.received > 100_000, "the holder to get going")
        alone_bps, began = holder.rate_bps(0.5), time.monotonic()
        with ignoring_grants(lab, rogues_client, "h2", "h3", protocol) as rogue:
            wait_until(lambda: conduct() == ["good", "overrunning"], "the rogue to be caught", 10)
            caught_s = time.monotonic() - began
            # The holder may have been pushed out altogether, and then waits for TCP's timer.
            before = holder.received
            wait_until(lambda: holder.received > before + 100_000, "the holder to move", 5)
            time.sleep(RECOVERY_S)
            kept = holder.rate_bps(1) / alone_bps
            holder.stop()
            wait_until(lambda: len(conduct()) == 1, "the holder to end", 10)
            time.sleep(RECOVERY_S)
            assert "meter:" not in "".join(flow_rules(lab).values())
            alone = rogue.rate_bps(0.5) / 20e6
    print(f"caught in {caught_s:.1f} s, kept {kept:.2f}, alone {alone:.2f}")
    return kept, alone


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
@pytest.mark.parametrize("holder", ["", "capacity: 16Mbit/s"], ids=["no grant", "a small grant"])
def test_a_sender_that_ignores_its_grants_is_held_only_while_its_port_is_wanted(
    start_lab, holder, protocol
):
    kept, alone = shares_beside_a_rogue(start_lab(fabric(holder, "", "")), protocol)
    assert min(kept, alone) >= 0.85


def test_without_hold_meters_that_sender_takes_the_port(start_lab):
    lab = start_lab(THREE, control="none")
    lab.controller.program = [sys.executable, "-c", WITHOUT_HOLDS]
    lab.start_controller()
    assert shares_beside_a_rogue(lab, "tcp")[0] < 0.7


def test_a_sender_that_dies_on_another_host_frees_its_ports_within_a_second(start_lab):
    lab = start_lab(THREE)
    pacing = ["flowround", "pipe", "--to", "10.0.0.3", "--size", "50MB"]
    with Path("/dev/zero").open("rb") as zeros:
        doomed = lab.net["h1"].popen(pacing, stdin=zeros, stdout=subprocess.DEVNULL)
    wait_until(lambda: lab.controller.status()["matching"], "the first sender's turn")
    with Client() as client:
        waiting = Transfer(lab, "h2", "h3", 10**8, client)
        wait_until(lambda: lab.controller.status()["waiting_flows"] == 2, "the second flow")
        assert waiting.rate_bps(0.3) < 5e6
        doomed.kill()
        time.sleep(0.5)
        assert waiting.rate_bps(0.5) > 14e6
        assert lab.controller.status()["waiting_flows"] == 1
        waiting.stop()
