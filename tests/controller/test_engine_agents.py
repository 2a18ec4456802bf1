"""What the engine makes of agents' reports, with a hand-turned clock."""

from dataclasses import replace

import pytest

from flowround import wire
from flowround_controller.engine.events import SenderClosed
from flowround_controller.fabric.load import load_fabric
from tests.controller.bench import Bench

RACK = replace(load_fabric("rack"), objective="group")
PORT = 20e6 / 8 * 1448 / 1538


@pytest.fixture
def bench():
    return Bench(RACK)


def start(bench, src, dst, size, **fields):
    return bench.declare(src, dst, size, bench.open_agent(src), **fields)


def test_an_agent_is_told_where_its_host_is_once(bench):
    agent = bench.open_agent(2)
    host = bench.terms[-1]
    assert (host.address, host.rate_bps, host.peers[0]) == ("10.0.0.2", 20_000_000, "10.0.0.0/24")
    bench.terms.clear()
    bench.say(agent, wire.Hello(addresses=("10.0.0.2/24",)))
    bench.flush()
    assert bench.terms == []


def test_an_agents_flows_get_the_same_rates_as_declared_ones_and_no_rule(bench):
    larger, smaller = start(bench, 1, 3, 2 * 10**6), bench.declare(2, 3, 10**6)
    bench.run(20)
    assert (larger.rate, bench.rule_of(larger), smaller.rate > 0) == (0, None, True)
    bench.run(30)
    assert larger.rate == pytest.approx(PORT, rel=0.01)


def test_with_no_history_open_ended_flows_go_in_their_order_of_arrival(bench):
    flows = [start(bench, src, 8, 10**6 // src, open_ended=True) for src in (1, 2, 3)]
    bench.run(10)
    assert [flow.rate > 0 for flow in flows] == [True, False, False]


def test_an_open_ended_flow_is_expected_to_be_like_its_services_earlier_ones(bench):
    for _ in range(3):
        bench.end(start(bench, 1, 2, 400_000), "finished")
    sized, open_ended = start(bench, 1, 3, 10**6), start(bench, 2, 3, 100_000, open_ended=True)
    assert (bench.view_of(open_ended).remaining, sized.rate) == (400_000, 0)
    bench.say(open_ended.sender, wire.Grow(id=open_ended.id, size=500_000, open_ended=True))
    bench.run(2)
    assert (open_ended.rate, sized.rate > 0) == (0, True)


@pytest.mark.parametrize(("weight", "emptied"), [(1, True), (0.01, False)])
def test_a_held_socket_is_emptied_in_a_few_seconds_unless_its_fair_share_is_less(
    bench, weight, emptied
):
    bench.end(start(bench, 2, 3, 10**8), "finished")
    bench.declare(1, 3, 20 * 10**6)
    held = start(bench, 2, 3, 500_000, open_ended=True, weight=weight)
    bench.run(90)
    assert held.sent == 0
    bench.run(230)
    assert held.sent == pytest.approx(500_000 if emptied else 2.2 * PORT / 101, rel=0.1)


def test_a_flow_that_uses_less_than_its_fair_share_is_not_held(bench):
    stream = bench.declare(1, 3, 10**10)
    stream.pace = 0.2
    bench.run(110)
    smaller = bench.declare(2, 3, 10**6)
    bench.run(20)
    assert stream.rate == pytest.approx(PORT, rel=0.01)
    assert smaller.rate == pytest.approx(0.8 * PORT, rel=0.05)


def test_a_receivers_job_holds_for_the_flows_that_it_fetches(bench):
    flow, receiver = start(bench, 1, 3, 10**6), bench.open_agent(3)
    ends = {"src": "10.0.0.3", "dst": "10.0.0.1", "src_port": 80, "dst_port": flow.id}
    bench.say(receiver, wire.Member(**ends, group="restore"))
    bench.flush()
    assert (bench.view_of(flow).group, flow.rate > 0) == ("restore", True)


def test_a_flow_that_its_program_declares_too_is_recorded_once(bench):
    seen = start(bench, 1, 3, 10**6)
    client = bench.open_sender("10.0.0.1")
    bench.say(client, seen.asked)
    bench.say(client, wire.Finish(id=seen.id))
    bench.engine.handle(SenderClosed(seen.sender), bench.now)
    bench.flush()
    assert [flow.known for flow in bench.ended] == ["declared"]


def test_the_flows_of_a_kernel_that_cannot_hold_are_only_watched(bench):
    watched = bench.declare(1, 3, 10**6, bench.open_agent(1, holds=False))
    assert (watched.notices[-1].free, bench.declare(2, 3, 10**7).rate > 0) == (True, True)


def test_a_flow_that_waits_for_long_moves_enough_to_wake_its_writer_within_a_minute():
    bench = Bench(replace(RACK, round_s=0.1))
    bench.declare(1, 3, 10**9)
    waiting = bench.declare(2, 3, 2 * 10**9)
    bench.run(190)
    assert waiting.sent == 0
    bench.run(260)
    assert 2 * 10**6 < waiting.sent < 3 * 10**6
