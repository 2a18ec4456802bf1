"""The engine and the pacer on a model of a network, beside plain TCP on the same model."""

import math
import random
from dataclasses import replace
from statistics import fmean

import numpy as np
import pytest

from flowround import wire
from flowround_controller.engine.rounds import allocator
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Capacity, Priority
from flowround_scheduler import Flow, FlowTable, make_policy, simulate, summarise
from flowround_scheduler.workloads import Hosts, restores
from tests.controller.network_model import Network, Transfer, payload

RACK = load_fabric("rack")
PORT = payload(20e6)


def at_capacity(rate_bps, fabric=RACK):
    (switch,) = fabric.switches
    ports = tuple(replace(port, capacity=Capacity(rate_bps, rate_bps)) for port in switch.ports)
    return replace(fabric, switches=(replace(switch, ports=ports),))


def bulk(src, dst):
    return Transfer(src, dst, math.inf, declared=False)


def one_after_another(count, *ends_and_size, **conditions):
    chain = [Transfer(*ends_and_size, **conditions)]
    for _ in range(count - 1):
        chain.append(Transfer(*ends_and_size, after=chain[-1], **conditions))
    return chain


def last_end(transfers):
    return max(transfer.ended_s for transfer in transfers if transfer.size < math.inf)


def first_end(transfers):
    return transfers[0].ended_s


CASES = {
    "strict queues, beside a bulk flow": (
        lambda: [Transfer(1, 3, 2_400_000), bulk(2, 3)],
        {"fabric": replace(RACK, priority=Priority("dscp", (0, 8, 16))), "strict": True},
        last_end,
    ),
    "short fetches beside four bulk flows": (
        lambda: [
            *(t for dst in range(2, 9) for t in one_after_another(10, 1, dst, 40_000)),
            *(bulk(1, dst) for dst in range(2, 6)),
        ],
        {},
        last_end,
    ),
    "clients behind slow links": (
        lambda: [Transfer(1, 2 + n % 7, 120_000, link_bps=1e6) for n in range(16)],
        {},
        last_end,
    ),
    "more slow clients than the port carries": (
        lambda: [Transfer(1, 2 + n % 7, 120_000, link_bps=1e6) for n in range(30)],
        {},
        lambda transfers: fmean(transfer.took_s for transfer in transfers),
    ),
    "a download beside slow producers": (
        lambda: [
            Transfer(1, 2, 4_800_000),
            *(Transfer(1, 2, 36_000, produces=12_000) for _ in range(40)),
        ],
        {},
        first_end,
    ),
    "short responses, with the controller far away": (
        lambda: one_after_another(100, 1, 2, 12_000),
        {"distance_s": 0.01},
        last_end,
    ),
    "longer responses, with the controller far away": (
        lambda: [t for dst in (2, 3, 4) for t in one_after_another(12, 1, dst, 120_000)],
        {"distance_s": 0.01},
        last_end,
    ),
    "a busy program": (
        lambda: [Transfer(1, 2, 24_000_000, comes_back_s=0.005)],
        {"fabric": at_capacity(100e6)},
        last_end,
    ),
    "another network card": (lambda: [Transfer(91, 92, 2_000_000)], {}, last_end),
}


@pytest.mark.parametrize("case", CASES)
def test_no_case_takes_much_longer_than_plain_tcp(case):
    transfers, conditions, figure = CASES[case]
    conditions = {"fabric": RACK} | conditions
    plain_s, our_s = (
        figure(Network(scheduled=scheduled, **conditions).run(transfers(), limit_s=20))
        for scheduled in (False, True)
    )
    print(f"{case}: {our_s:.3f} s against {plain_s:.3f} s")
    assert our_s <= max(1.15 * plain_s, plain_s + 0.01) < 20


def test_a_waiting_flow_is_never_silent_for_a_second():
    downloads = Network(RACK).run([Transfer(1, dst, 3_000_000) for dst in (2, 3, 4, 5)])
    assert sorted(round(d.took_s / (3e6 / PORT), 1) for d in downloads) == [1, 2, 3, 4]
    assert 0.5 < max(download.longest_silence_s for download in downloads) < 1


def test_flows_into_a_cap_on_a_faster_wire_go_in_the_best_order():
    sizes = (1_000_000, 2_500_000, 5_000_000)
    network = Network(at_capacity(5e6), wire_bps=1e8)
    sends = network.run([Transfer(src, 4, size) for src, size in enumerate(sizes, 1)])
    best_s = fmean(np.cumsum(sizes)) / payload(5e6)
    assert fmean(send.took_s for send in sends) == pytest.approx(best_s, rel=0.02)


@pytest.mark.parametrize(("declared", "others"), [(1, 1), (3, 1), (4, 4), (2, 6)])
def test_beside_undeclared_traffic_declared_flows_keep_their_share(declared, others):
    ours = [Transfer(1 + n, 8, 10**8 + n) for n in range(declared)]
    Network(RACK).run([*ours, *(bulk(5 + n % 3, 8) for n in range(others))], limit_s=3)
    share = sum(transfer.sock.arrived for transfer in ours) / (3 * PORT)
    assert share == pytest.approx(declared / (declared + others), abs=0.03)


def test_when_the_other_traffic_leaves_the_flows_go_one_after_another_again():
    ours = [Transfer(src, 8, src * 10**8) for src in (1, 2, 3)]
    network = Network(RACK)
    network.run([*ours, Transfer(4, 8, 500_000, declared=False)], limit_s=1.1)
    assert [transfer.is_held for transfer in ours] == [False, True, True]
    assert ours[1].sock.arrived > 400_000


@pytest.mark.parametrize("pause_s", [0.01, 0.05, 0.3])
def test_after_a_pause_the_better_flow_soon_has_the_whole_port_again(pause_s):
    better, worse, network = Transfer(1, 3, 10**8), Transfer(2, 3, 10**9), Network(RACK)
    network.run([better, worse], limit_s=0.5)
    better.writes_at = network.now + pause_s
    network.run([], limit_s=0.5 + pause_s + 0.15)
    assert (worse.is_held, better.speed) == (True, pytest.approx(PORT, rel=0.2))
    assert (worse.sock.arrived > 20_000) == (pause_s > 0.01)


def test_a_stall_of_the_network_is_not_remembered():
    stalled, large = Transfer(1, 2, 200_000), Transfer(1, 3, 10**8, 0.3)
    later, network = Transfer(1, 2, 500_000, 0.4), Network(RACK)

    def stall():
        stalled.link_bps = 0 if 0.02 < network.now < 0.1 else math.inf

    network.run([stalled, large, later], 1, stall)
    assert later.took_s == pytest.approx(500_000 / PORT, rel=0.1)


def test_the_unscheduled_bytes_of_new_flows_are_not_taken_for_other_traffic():
    """On so slow a port, those of one job take as long as several reports."""
    hosts = Hosts.numbered(8, 8_000_000, real_units=True)
    shards = list(restores(hosts, 150_000, load=0.75, duration=4))

    def mean_job_s(**conditions):
        transfers = [
            Transfer(int(s.src[1:]), int(s.dst[1:]), s.size, s.start, fields={"group": s.group})
            for s in shards
        ]
        Network(replace(at_capacity(8e6), objective="group"), **conditions).run(transfers)
        return fmean(max(t.took_s for t in transfers[n : n + 8]) for n in range(0, len(shards), 8))

    ratio = mean_job_s() / mean_job_s(scheduled=False)
    assert ratio < 0.88


@pytest.mark.parametrize("distance_s", [0.001, 0.01, 0.03])
def test_a_port_passes_on_with_no_gap_however_far_the_controller_is(distance_s):
    transfers = [Transfer(src, 8, 1_500_000 + src) for src in range(1, 6)]
    Network(RACK, distance_s=distance_s).run(transfers)
    turn_s = 1_500_000 / PORT
    assert last_end(transfers) <= 5 * turn_s * 1.01 + 2 * distance_s
    assert fmean(transfer.took_s for transfer in transfers) <= 3 * turn_s * 1.04 + 2 * distance_s


def test_a_far_sender_costs_other_ports_nothing():
    def mean_s(*earlier):
        network, five = (
            Network(at_capacity(1e9)),
            [Transfer(n, 6, 5 * 10**6, 0.5) for n in range(1, 6)],
        )
        network.far[7] = 0.1
        network.run([*earlier, *five])
        return fmean(transfer.took_s for transfer in five)

    assert mean_s() <= 1.05 * 3 * 5e6 / payload(1e9)
    assert mean_s(Transfer(7, 8, 10**7)) == mean_s(Transfer(7, 8, 10**8)) == mean_s()


def test_a_port_passes_on_by_the_lead_time_of_its_next_sender_alone():
    transfers = [Transfer(src, 8, 1_500_000 * src) for src in (1, 2, 3)]
    network = Network(RACK)
    network.far[3] = 0.1
    first, second, third = network.run(transfers)
    assert second.took_s - first.took_s == pytest.approx(3e6 / PORT, rel=0.02)
    assert third.took_s == pytest.approx(9e6 / PORT, rel=0.01)


def test_a_slow_producer_passes_its_port_on_at_its_second_report():
    slow, waiting = Transfer(1, 3, 100_000, produces=20_000), Transfer(2, 3, 1_000_000)
    Network(RACK).run([slow, waiting], limit_s=1)
    assert waiting.took_s <= 1_000_000 / PORT + 3 * wire.REPORT_INTERVAL_S


def test_a_flow_that_keeps_up_costs_few_messages():
    network = Network(RACK)
    network.run([Transfer(1, 3, 10**8), Transfer(2, 3, 10**9)], limit_s=2)
    assert network.messages["progress"] <= 2 / wire.LONGEST_SILENCE_S + 3
    assert network.messages["rate"] <= 4


def least_use_while_held(seed):
    """Over each quarter of a second in which a flow is held: the mean use of its fuller port."""
    draw, network, history = random.Random(seed), Network(replace(RACK, policy="fifo")), []
    ours = [
        Transfer(
            *draw.sample(range(1, 5), 2),
            draw.choice([100_000, 600_000, 3_000_000]),
            start_s=0.03 * number,
            link_bps=draw.choice([math.inf, math.inf, 1e6, 8e6]),
            produces=draw.choice([math.inf, math.inf, math.inf, 20_000, 1e6]),
        )
        for number in range(10)
    ]
    # Two that compete on ports of their own, so that some flow waits whatever is drawn.
    ours += [Transfer(src, 7, 2_000_000, start_s=0.3 + src / 100) for src in (5, 6)]
    others = [bulk(*draw.sample(range(1, 5), 2)) for _ in range(seed % 3)]

    def note():
        history.append([(t.is_held and t.ended_s == math.inf, t.sock.arrived) for t in ours])

    network.run([*ours, *others], 2.5, note)
    held, arrived = np.array(history)[::10].transpose(2, 0, 1)
    use, means = np.diff(arrived, axis=0) / 0.01 / PORT, []
    for place, flow in enumerate(ours):
        at_src = use[:, [other.src == flow.src for other in ours]].sum(axis=1)
        at_dst = use[:, [other.dst == flow.dst for other in ours]].sum(axis=1)
        fuller = np.maximum(at_src, at_dst)
        starts = (at for at in range(len(use) - 25) if held[at : at + 26, place].all())
        means += [fuller[at : at + 25].mean() for at in starts]
    return min(means)


@pytest.mark.parametrize("seed", range(12))
def test_a_flow_is_held_only_while_others_fill_a_port_that_they_share(seed):
    # A port counts as full from 0.85, and a flow that turns slow is borne for 30 ms.
    assert least_use_while_held(seed) >= 0.75


def test_without_demands_flows_would_be_held_on_idle_ports(monkeypatch):
    monkeypatch.setattr(allocator, "next_demand", lambda before, *_, **__: before)
    assert least_use_while_held(0) < 0.3


@pytest.mark.parametrize("policy", ["srpt", "lp", "fifo"])
def test_the_engine_and_the_simulator_agree_on_a_trace(policy):
    draw, at = random.Random(7), 0.0
    transfers = [
        Transfer(*draw.sample(range(1, 5), 2), draw.randrange(100_000, 1_500_000), at := at + gap)
        for gap in (round(draw.expovariate(8), 2) for _ in range(40))
    ]
    for transfer in transfers:
        # Neither the model nor the simulator has acknowledgements, for which TCP would leave room.
        transfer.fields = {"protocol": "udp"}
    flows = [
        Flow(str(n), f"h{t.src}", f"h{t.dst}", t.size, t.start_s) for n, t in enumerate(transfers)
    ]
    instance = FlowTable.from_flows(flows).to_instance(int(PORT * 8), 0.01)
    simulated_s = summarise(instance, simulate(instance, make_policy(policy))).responses * 0.01
    took_s = np.array([t.took_s for t in Network(replace(RACK, policy=policy)).run(transfers)])
    print(took_s.mean(), simulated_s.mean(), np.median(abs(took_s - simulated_s)))
    assert took_s.mean() == pytest.approx(simulated_s.mean(), rel=0.05)
    assert np.median(abs(took_s - simulated_s)) < 0.03
