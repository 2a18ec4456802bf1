"""`report`'s predictions, beside what the real engine makes of the same traffic in a model."""

from dataclasses import dataclass

import numpy as np
import pytest

from flowround import wire
from flowround_controller.fabric.load import load_fabric
from flowround_controller.recorded_flows import RecordedFlow
from flowround_scheduler.workloads import Hosts, load_distribution, poisson
from flowround_tools.reports.answers import answers
from flowround_tools.reports.findings import find
from tests.controller.bench import Bench, FakeFlow
from tests.controller.network_model import Network, Transfer, payload
from tests.controller.test_recording import save

PORT_BPS, RANGE_BYTES, WORKERS, STEP_S = 10**9, 8 * 2**20, 10, 0.01
FABRIC = """
capacity: 1Gbit/s
switches:
  s1: {dpid: 1, ports: {1: {host: h1}, 2: {host: h2}, 3: {host: h3}, 4: {host: h4}, 5: {host: h5}}}
"""
for number in range(1, 6):
    FABRIC = FABRIC.replace(f"h{number}", f"h{number}, ip: 10.0.0.{number}")


@dataclass(eq=False)
class Range:
    load: int
    size: int
    start_s: float
    luck: float
    sent: float = 0.0
    end_s: float = 0.0


class Server:
    """Stands in for the agent of h5, which sees only what fits in a socket's buffer."""

    def __init__(self, fabric, buffer_bytes):
        self.bench, self.flows, self.buffer_bytes = Bench(fabric), {}, buffer_bytes
        self.agent = self.bench.open_agent(5)

    def paces(self, ranges, now):
        bench = self.bench
        bench.now = 100 + now
        for one in [one for one in self.flows if one.end_s]:
            bench.end(self.flows.pop(one), "finished")
        for one in ranges:
            written = min(one.size, int(one.sent) + self.buffer_bytes)
            told = {"size": written, "open_ended": written < one.size}
            if (flow := self.flows.get(one)) is None:
                number = len(bench.flows) + 1
                ends = {"src": "10.0.0.5", "dst": f"10.0.0.{one.load % 4 + 1}", "src_port": 8333}
                asked = wire.Declare(id=number, dst_port=30_000 + number, **ends, **told)
                self.flows[one] = bench.flows[number] = FakeFlow(self.agent, number, asked, None)
                bench.say(self.agent, asked)
            elif flow.rate:
                bench.say(self.agent, wire.Grow(id=flow.id, **told))
                bench.say(self.agent, wire.Progress(id=flow.id, delivered=int(one.sent)))
        bench.flush()
        bench.solve()
        return np.array([self.flows[one].rate for one in ranges], dtype=float)


def model_loads(seed, server=None):
    """Twice, four clients each load a model. With no server, the ranges share unequally as TCP."""
    draw, luck = np.random.default_rng(seed), np.random.default_rng(0)
    starts_s = np.sort(1.5 * draw.random((2, 4)) + [[0], [10]], axis=None)
    queues = [[RANGE_BYTES] * int(count) + [3 * 10**6] for count in draw.integers(18, 26, 8)]
    requests = [(s + 0.004 * n, load) for load, s in enumerate(starts_s) for n in range(WORKERS)]
    ranges, active, now = [], [], 0.0
    while requests or active:
        for _, load in sorted(request for request in requests if request[0] <= now):
            if queues[load]:
                ranges.append(Range(load, queues[load].pop(0), now, luck.lognormal(0, 0.3)))
        requests = [request for request in requests if request[0] > now]
        active = [one for one in ranges if not one.end_s]
        rates = server.paces(active, now) if server else [1e12 * one.luck for one in active]
        share, now = min(1, 0.97 * payload(PORT_BPS) / max(1, sum(rates))), now + STEP_S
        for one, rate in zip(active, rates, strict=True):
            one.sent += rate * share * STEP_S
            if one.sent >= one.size:
                one.end_s = now
                requests.append((now + luck.uniform(0, 0.02), one.load))
    ends_s = [max(one.end_s for one in ranges if one.load == load) for load in range(8)]
    return ranges, np.mean(ends_s - starts_s)


def recording_of(ranges, with_jobs):
    facts = {"known": "agent", "means": "rate", "treated": "watched", "service": "models"}
    facts |= {"ingress_bps": PORT_BPS, "egress_bps": PORT_BPS, "policy": "lp", "objective": "group"}
    for number, one in enumerate(ranges):
        client, took_s = f"h{one.load % 4 + 1}", one.end_s - one.start_s
        facts["group"] = f"models@{client}" * with_jobs
        yield RecordedFlow(f"get{number}", client, "h5", 400, one.start_s, response=0.001, **facts)
        yield RecordedFlow(
            f"{number}", "h5", client, one.size, one.start_s, response=took_s, **facts
        )


@pytest.mark.parametrize("with_jobs", [False, True])
def test_the_gain_of_an_s3_clients_model_loads_is_in_the_range(tmp_path, with_jobs):
    services = f"services: {{models: {{ports: [8333], jobs: {with_jobs}}}}}"
    (tmp_path / "fabric.yaml").write_text(FABRIC + services)
    ranges, plain_s = model_loads(1)
    gain = 1 - model_loads(1, Server(load_fabric(tmp_path / "fabric.yaml"), 2 * 10**6))[1] / plain_s
    found = find([save(tmp_path / "flows.csv", recording_of(ranges, with_jobs))])
    text = " ".join(part for part in answers(found) if isinstance(part, str))
    assert (found.prediction.of, found.gain.mean_s) == ("jobs", pytest.approx(plain_s, rel=0.02))
    assert found.gain.low < gain < found.gain.high < found.gain.low + 0.35
    assert (found.gain.low > 0) == with_jobs
    assert found.answer != "yes"
    assert "requests that waited in their program's queue" in text
    assert ("With `jobs: true`" in text) != with_jobs


@pytest.mark.parametrize("declared_share", [1, 0.5])
def test_the_gain_of_web_search_sizes_is_in_the_range(tmp_path, declared_share):
    (tmp_path / "fabric.yaml").write_text(FABRIC)
    fabric, hosts = (
        load_fabric(tmp_path / "fabric.yaml"),
        Hosts.numbered(4, PORT_BPS, real_units=True),
    )
    flows = list(poisson(hosts, load_distribution("websearch", 2), load=0.6, duration=4, seed=3))
    is_declared = np.random.default_rng(0).random(len(flows)) < declared_share

    def run(*, scheduled):
        transfers = [
            Transfer(int(flow.src[1:]), int(flow.dst[1:]), flow.size, flow.start, declared)
            for flow, declared in zip(flows, is_declared & scheduled, strict=True)
        ]
        return [one.took_s for one in Network(fabric, scheduled=scheduled).run(transfers)]

    plain_s, facts = (
        run(scheduled=False),
        {"treated": "watched", "ingress_bps": PORT_BPS, "egress_bps": PORT_BPS},
    )
    rows = [
        RecordedFlow(
            one.id, one.src, one.dst, one.size, one.start, response=took_s, known=known, **facts
        )
        for one, took_s, known in zip(
            flows, plain_s, np.where(is_declared, "declared", "observed"), strict=True
        )
    ]
    predicted = find([save(tmp_path / "flows.csv", rows)]).gain
    gain = 1 - sum(run(scheduled=True)) / sum(plain_s)
    assert predicted.low < gain < predicted.high < predicted.low + 0.25
