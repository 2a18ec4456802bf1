"""What the engine makes of agents' reports, with a hand-turned clock."""

import math
from collections import deque
from dataclasses import replace

import pytest

from flowround import wire
from flowround.agent.messages import Ended, Hello, Job, Member, Rank, Sending, Steering
from flowround_controller.engine.engine import Engine
from flowround_controller.fabric.load import load_fabric

PORTS = "{" + ", ".join(f"{n}: {{host: h{n}, ip: 10.0.0.{n}}}" for n in range(1, 7)) + "}"
FABRIC = f"capacity: 100Mbit/s\npolicy: srpt\nswitches: {{s1: {{dpid: 1, ports: {PORTS}}}}}\n"
CLASSES = "priority: {dscp: [0, 3, 5, 7, 9, 11, 13, 15]}\n"
STEP_S = 0.02
FULL_RATE = 11_700_000


def ends(src, dst):
    return {"src": f"10.0.0.{src}", "dst": f"10.0.0.{dst}", "src_port": src, "dst_port": dst}


class Hosts:
    """An agent on each host, and strict priority at the receivers' ports. A flow is (src, dst)."""

    def __init__(self, fabric):
        self.engine, self.now = Engine(fabric), 100.0
        self.agents = {host: self.engine.open_agent() for host in range(1, 7)}
        self.steering, self.ranks, self.flows, self.ended, self.notices = {}, {}, {}, [], []
        for host in self.agents:
            self.tell(host, Hello(addresses=("192.168.0.9/24", f"10.0.0.{host}/24")))

    def tell(self, host, message):
        self.engine.hear_agent(self.agents[host], message, self.now)
        self.advance()

    def advance(self):
        self.now += 0.0001
        if (request := self.engine.plan_request()) is not None:
            self.engine.adopt_plan(self.engine.planner()[0](request), self.now)
        effects = self.engine.advance(self.now)
        self.ended += effects.ended
        self.notices += [notice for _, notices in effects.notices for notice in notices]
        for host, orders in effects.orders:
            for order in orders:
                if isinstance(order, Rank):
                    self.ranks[host, order.id] = order.rank
                else:
                    self.steering[host] = order

    def start(self, src, dst, size, **more):
        self.flows[src, dst] = Sending(
            id=dst, **ends(src, dst), size=size, delivered=0, age_s=0, **more
        )
        self.tell(src, self.flows[src, dst])

    def rank(self, flow):
        by_size = sum(self.flows[flow].size > edge for edge in self.steering[flow[0]].edges)
        return by_size if self.ranks.get(flow) is None else self.ranks[flow]

    def run(self, seconds, rate=FULL_RATE, lag_s=0):
        """A change of class takes effect `lag_s` late."""
        history = deque(maxlen=1 + round(lag_s / STEP_S))
        for _ in range(round(seconds / STEP_S)):
            self.now += STEP_S
            history.append({flow: self.rank(flow) for flow in self.flows})
            ranks = {flow: (flow[1], history[0][flow]) for flow in self.flows}
            for flow, report in list(self.flows.items()):
                rivals = [rank for dst, rank in ranks.values() if dst == flow[1]]
                share = (ranks[flow][1] == min(rivals)) / rivals.count(min(rivals))
                delivered = min(report.size, report.delivered + int(share * rate * STEP_S))
                report = replace(report, delivered=delivered, age_s=report.age_s + STEP_S)
                self.flows[flow] = report
                if delivered == report.size:
                    del self.flows[flow]
                    times = {"age_s": report.age_s, "took_s": report.age_s}
                    report = Ended(
                        id=report.id, **ends(*flow), size=delivered, delivered=delivered, **times
                    )
                self.tell(flow[0], report)
            self.advance()

    def responses_s(self):
        return {flow.src: flow.ended_at - flow.began_at for flow in self.ended}


@pytest.fixture
def hosts(tmp_path):
    def start(text=FABRIC + CLASSES):
        (tmp_path / "fabric.yaml").write_text(text)
        return Hosts(load_fabric(tmp_path / "fabric.yaml"))

    return start


def test_an_agent_learns_its_peers_its_port_and_the_mode(hosts):
    fabric = hosts()
    told = fabric.steering[2]
    assert isinstance(told, Steering)
    assert (told.address, told.rate_bps, told.watching) == ("10.0.0.2", 100_000_000, False)
    assert set(told.peers) == {"10.0.0.0/24", *(f"10.0.0.{n}" for n in range(1, 7))}
    assert len(told.edges) == len(told.dscps) - 1 == 7
    fabric.engine.reconfigure(replace(fabric.engine.fabric, mode="watch"), fabric.now)
    fabric.advance()
    assert fabric.steering[2].watching
    assert hosts(FABRIC).steering[2].dscps == ()


@pytest.mark.parametrize("size", [4_000_000, 40_000_000], ids=["in one class", "in the last class"])
def test_equal_transfers_end_one_after_another(hosts, size):
    fabric, alone_s = hosts(), size / FULL_RATE
    for src in (1, 2, 3):
        fabric.start(src, 6, size)
    fabric.run(3 * alone_s + 0.2)
    responses_s = sorted(fabric.responses_s().values())
    assert responses_s == pytest.approx([alone_s, 2 * alone_s, 3 * alone_s], abs=0.08)
    assert {(flow.size, flow.outcome) for flow in fabric.ended} == {(size, "finished")}
    assert fabric.engine.view().waiting_flows == 0
    assert fabric.engine.view().granted_bytes == 3 * size


def test_the_plan_leaves_the_classes_alone_where_sizes_decide(hosts):
    fabric = hosts()
    for src, size in ((1, 500_000), (2, 2_000_000), (3, 6_000_000)):
        fabric.start(src, 6, size)
    fabric.run(1)
    assert [flow.src for flow in fabric.ended] == ["h1", "h2", "h3"]
    assert fabric.ranks == {}


def test_a_flow_that_is_still_being_written_waits_for_one_whose_size_is_known(hosts):
    fabric = hosts()
    fabric.start(1, 6, 5_000_000, open_ended=True)
    fabric.start(2, 6, 6_000_000)
    fabric.run(0.7)
    assert [flow.src for flow in fabric.ended] == ["h2"]


@pytest.mark.parametrize("early", [True, False], ids=["before the flow", "after it began"])
def test_a_readers_job_and_weight_hold_for_what_it_fetches(hosts, early):
    fabric = hosts()
    joined = Member(**ends(6, 2), job=Job("restore", 5.0, 100))
    if early:
        fabric.tell(6, joined)
    fabric.start(1, 6, 2_000_000)
    fabric.start(2, 6, 6_000_000)
    if not early:
        fabric.tell(6, joined)
    assert [(group.name, group.flows) for group in fabric.engine.view(9).groups] == [("restore", 1)]
    fabric.run(1)
    assert [(flow.src, flow.group) for flow in fabric.ended] == [("h2", "restore"), ("h1", None)]
    assert fabric.ended[0].deadline_at == pytest.approx(105, abs=0.01)

    fabric.tell(6, replace(joined, job=None))
    fabric.start(2, 6, 6_000_000)
    assert fabric.engine.view(9).groups == ()


@pytest.mark.parametrize("spare_s", [0.2, 0.35, 0.6])
@pytest.mark.parametrize("senders", [(1,), (1, 4)], ids=["one flow", "a job of two"])
def test_a_deadline_is_kept_though_flows_lag_their_turns(hosts, senders, spare_s):
    fabric = hosts(FABRIC.replace("srpt", "lp") + CLASSES)
    deadline_s = len(senders) * 12_000_000 / FULL_RATE + spare_s
    for src in senders:
        fabric.tell(6, Member(**ends(6, src), job=Job("urgent", deadline_s)))
        fabric.start(src, 6, 12_000_000)
    fabric.start(2, 6, 4_000_000)
    fabric.start(3, 6, 8_000_000)
    fabric.run(deadline_s + 0.1, rate=0.97 * FULL_RATE, lag_s=0.06)
    assert all(fabric.responses_s().get(f"h{src}", math.inf) <= deadline_s for src in senders)


def test_a_declared_flow_waits_only_while_the_agents_flow_fills_the_port(hosts):
    fabric = hosts()
    fabric.start(1, 6, 20_000_000)
    sender = fabric.engine.open_sender("10.0.0.2", marks=True)
    asked = wire.Declare(id=1, src="h2", dst="h6", size=200_000_000)
    fabric.engine.declare(sender, asked, fabric.now)

    def rate():
        return [notice.rate for notice in fabric.notices if isinstance(notice, wire.Rate)][-1]

    fabric.run(0.3)
    assert rate() == 0
    fabric.run(0.24, rate=FULL_RATE / 10)
    assert rate() > 0.8 * FULL_RATE


def test_a_flow_that_strict_queues_starve_joins_the_unmarked_traffic(hosts):
    fabric = hosts()
    fabric.start(1, 6, 5_000_000)
    fabric.run(0.8, rate=0)
    assert fabric.rank((1, 6)) > 0
    fabric.run(0.4, rate=0)
    assert fabric.rank((1, 6)) == 0


def test_flows_off_the_fabric_are_passed_over_and_a_lost_agents_are_dropped(hosts):
    fabric = hosts()
    fabric.start(1, 99, 5_000_000)
    fabric.start(1, 6, 5_000_000)
    fabric.start(2, 6, 5_000_000)
    assert fabric.engine.view().waiting_flows == 2
    assert fabric.ranks[2, 6] is not None
    fabric.engine.close_agent(fabric.agents[1], fabric.now)
    fabric.advance()
    assert [(flow.src, flow.outcome) for flow in fabric.ended] == [("h1", "cancelled")]
    assert fabric.ranks[2, 6] is None
