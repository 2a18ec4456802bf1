"""Services and joining hosts in the engine, with a hand-turned clock."""

from dataclasses import replace

import pytest
from msgspec import structs

from flowround import wire
from flowround.services import Service
from flowround_controller.engine.effects import RefusedError
from flowround_controller.engine.events import SenderClosed
from flowround_controller.engine.pipeline.features import Table
from flowround_controller.fabric.load import EMPTY_SWITCH, load_fabric
from flowround_controller.fabric.model import Fabric, Observe
from tests.controller.bench import Bench

RACK = load_fabric("rack")
PORT = 20e6 / 8 * 1448 / 1538
WEB = Service("web", ports=((80, 80),))
RESTIC = "/system.slice/restic.service"
BACKUP = Service("backup", units=("restic.service",))


def bench_with(service=WEB, fabric=RACK, **terms):
    return Bench(with_service(service, fabric, **terms))


def with_service(service=WEB, fabric=RACK, **terms):
    return replace(fabric, services=(structs.replace(service, **terms),))


def tell_small(bench, sender, **fields):
    ends = {"src": "10.0.0.1", "dst": "10.0.0.2", "src_port": 999, "dst_port": 80}
    bench.say(sender, wire.Sent(**{**ends, "size": 1000, **fields}))


def use(bench, agent, **services):
    bench.say(agent, wire.Use(span_s=0.2, sent=0, received=0, services=services))


@pytest.mark.parametrize("mode", ["schedule", "watch"])
def test_a_service_applies_however_its_flows_become_known(mode):
    bench = bench_with(fabric=replace(RACK, mode=mode, observe=Observe()), weight=0.5, jobs=True)
    assert bench.engine.view().unmatched_services == ["web"]
    bench.end(bench.declare(1, 2, 10**6, weight=4), "finished")
    bench.end(bench.declare(3, 2, 10**6, bench.open_agent(3)), "finished")
    tell_small(bench, bench.open_sender("10.0.0.1"))
    for host in (2, 4, 5):
        bench.hear(host)
    for _ in range(12):
        bench.hear(4, 2, table=Table.FLOW)
    bench.hear(5, 2, table=Table.FLOW)
    bench.reconfigure(replace(bench.engine.fabric, observe=None))
    assert [(flow.known, flow.service, flow.weight, flow.group) for flow in bench.ended] == [
        ("declared", "web", 2.0, "web@10.0.0.1"),
        ("agent", "web", 0.5, "web@10.0.0.3"),
        ("declared", "web", 0.5, "web@10.0.0.1"),
        ("observed", "web", 0.5, "web@10.0.0.4"),
        ("observed", "web", 0.5, "web@10.0.0.5"),
    ]
    assert bench.engine.view().unmatched_services == []


def test_a_sum_of_small_flows_keeps_its_service():
    bench = bench_with()
    agent = bench.open_agent(1)
    for number in range(2_100):
        tell_small(bench, agent, src_port=1000 + number, dst_port=80 + number % 2)
    bench.flush()
    bench.run(150)
    sums = {(flow.service, flow.flows) for flow in bench.ended if flow.flows > 1}
    assert sums == {("web", 50), (None, 50)}


def test_a_unit_has_what_its_programs_send_and_what_they_fetch():
    bench = Bench(replace(RACK, services=(WEB, BACKUP)))
    upload = bench.declare(1, 2, 10**7, cgroup=f"{RESTIC}/worker")
    other = bench.declare(1, 2, 10**7, cgroup="/system.slice/not-restic.service")
    answer = bench.declare(3, 1, 10**7, bench.open_agent(3))
    request = {"dst": "10.0.0.3", "src_port": 80, "dst_port": answer.id, "cgroup": RESTIC}
    tell_small(bench, bench.open_agent(1), **request)
    bench.flush()
    found = [bench.view_of(flow).service for flow in (upload, other, answer)]
    assert found == ["backup", "web", "backup"]


def test_a_light_service_waits_for_a_larger_flow():
    bench = bench_with(BACKUP, weight=0.1)
    light, larger = bench.declare(1, 3, 10**6, cgroup=RESTIC), bench.declare(2, 3, 3 * 10**6)
    bench.run(10)
    assert (light.rate, larger.rate > 0) == (0, True)


def test_a_cap_holds_for_all_hosts_together_and_one_may_use_all_of_it():
    bench = bench_with(cap_bps=8 * 10**6)
    flows = [bench.declare(src, src + 4, 10**8) for src in (1, 2, 3)]
    bench.run(300)
    assert sum(flow.sent for flow in flows) == pytest.approx(3 * 10**6, rel=0.02)
    bench.end(flows[0])
    bench.end(flows[1])
    bench.run(10)
    assert flows[2].rate == pytest.approx(10**6, rel=0.02)


def test_bytes_that_nobody_holds_count_against_the_cap():
    bench = bench_with(cap_bps=8 * 10**6)
    flow, agent = bench.declare(1, 5, 10**8), bench.open_agent(2)
    for _ in range(30):
        use(bench, agent, web=(80_000, 0))
        bench.run(20)
    assert flow.rate == pytest.approx(600_000, rel=0.05)


def test_a_reload_changes_the_flows_under_way():
    bench = Bench(RACK)
    flow = bench.declare(1, 2, 10**12, weight=2)
    for terms, rate in [
        ({"cap_bps": 8 * 10**6}, 10**6),
        ({"cap_bps": 4 * 10**6}, 500_000),
        ({"protect": True}, wire.UNLIMITED_RATE),
        ({"weight": 0.1, "jobs": True}, PORT),
    ]:
        bench.reconfigure(with_service(**terms))
        bench.run(1)
        assert flow.rate == pytest.approx(rate, rel=0.01)
    bench.reconfigure(RACK)
    bench.end(flow)
    assert (bench.ended[0].service, bench.ended[0].weight, bench.ended[0].group) == (None, 2, None)


def test_a_protected_flow_is_never_held():
    bench = bench_with(BACKUP, protect=True)
    bench.declare(1, 3, 10**6)
    protected = bench.declare(2, 3, 10**9, cgroup=RESTIC)
    assert (protected.notices[-1].free, bench.view_of(protected).holder) == (True, "nobody")


def test_scheduled_flows_leave_a_protected_service_room_only_where_and_while_it_is_active():
    bench = bench_with(BACKUP, protect=True)
    beside, elsewhere = bench.declare(1, 3, 10**9), bench.declare(2, 4, 10**9)
    agent = bench.open_agent(3)
    for _ in range(3):
        use(bench, agent, backup=(100, round(0.2 * 0.25 * PORT)))
        bench.run(20)
    assert beside.rate == pytest.approx(0.92 * 0.75 * PORT, rel=0.02)
    assert elsewhere.rate == pytest.approx(PORT, rel=0.01)
    use(bench, agent)
    bench.run(30)
    assert beside.rate == pytest.approx(0.92 * PORT, rel=0.02)
    bench.now += 30
    bench.run(30)
    assert beside.rate == pytest.approx(PORT, rel=0.01)


def load_models(bench, clients, ranges=12, at_once=4):
    """Each client keeps a few ranges of a model under way. Returns when each had all of them."""
    agent, began_at, took = bench.open_agent(8), bench.now, {}
    flows = {client: [] for client in clients}
    while len(took) < len(clients):
        for client, own in flows.items():
            while len(own) < ranges and sum(not flow.ended for flow in own) < at_once:
                own.append(bench.declare(8, client, 50_000, agent, accepted=True, cgroup=RESTIC))
            if all(flow.ended for flow in own):
                took.setdefault(client, bench.now - began_at)
        bench.run(1)
    return list(took.values())


def test_the_jobs_of_a_service_take_turns_with_and_without_a_history():
    alone_s = 12 * 50_000 / PORT
    bench = bench_with(BACKUP, jobs=True)
    assert load_models(bench, (1, 2, 3))[0] < 2 * alone_s
    bench.run(30)
    in_turn = pytest.approx([alone_s, 2 * alone_s, 3 * alone_s], rel=0.1)
    assert load_models(bench, (1, 2, 3)) == in_turn
    assert load_models(bench_with(BACKUP), (1, 2, 3))[0] > 2 * alone_s


def test_a_lone_request_does_not_count_as_a_whole_job():
    bench = bench_with(BACKUP, jobs=True)
    load_models(bench, (1,))
    bench.run(30)
    bench.declare(8, 2, 300_000)
    assert bench.declare(8, 3, 50_000, accepted=True, cgroup=RESTIC).rate > 0


def test_a_group_is_a_job_unless_the_file_names_another_objective():
    def lone_flow_goes_first(fabric):
        bench = Bench(fabric)
        for src in (1, 2, 3):
            bench.declare(src, 8, 10**6, group="restore")
        return bench.declare(4, 8, 2 * 10**6).rate > 0

    assert lone_flow_goes_first(RACK)
    assert not lone_flow_goes_first(replace(RACK, objective="average"))


def join(bench, host, name="", rate_bps=10**8, **fields):
    agent = bench.open_sender(f"10.0.0.{host}")
    addresses = (f"10.0.0.{host}/24", f"192.168.0.{host}/24")
    bench.say(agent, wire.Hello(addresses=addresses, name=name, rate_bps=rate_bps, **fields))
    bench.flush()
    return agent


def hosts_of(bench):
    bench.run(30)
    ports = bench.engine.fabric.ports
    return [(port.label, *map(str, port.ips), port.capacity.egress_bps) for port in ports]


def test_hosts_come_and_go_with_their_agents():
    bench = Bench(Fabric((EMPTY_SWITCH,)))
    sender, receiver = join(bench, 1, "h1"), join(bench, 2, "h2", on_card=2)
    twin = join(bench, 2, "h2")
    join(bench, 3, "h1")
    join(bench, 4, "virtual", rate_bps=0)
    assert hosts_of(bench) == [
        ("h1", "10.0.0.1", 10**8),
        ("h2", "10.0.0.2", "192.168.0.2", 10**8),
        ("10.0.0.3", "10.0.0.3", 10**8),
    ]
    assert bench.engine.view().hosts_without_a_rate == ["virtual"]
    flow = bench.declare(1, 2, 10**9, sender)
    assert flow.rate == pytest.approx(5 * PORT, rel=0.01)
    bench.engine.handle(SenderClosed(twin), bench.now)
    assert (len(hosts_of(bench)), flow.ended) == (3, False)
    bench.engine.handle(SenderClosed(receiver), bench.now)
    assert (len(hosts_of(bench)), flow.notices[-1].status) == (2, 410)
    with pytest.raises(RefusedError):
        bench.declare(1, 2, 10**9, sender)
    assert bench.engine.view().unknown_hosts == ["10.0.0.2"]
    join(bench, 2)
    assert (len(hosts_of(bench)), bench.engine.view().unknown_hosts) == (3, [])


def test_what_the_file_says_of_a_host_wins(tmp_path):
    (path := tmp_path / "fabric.yaml").write_text(
        "capacity: 30Mbit/s\nswitches:\n  tor:\n    openflow: false\n    ports:\n"
        "      1: {host: db, ip: 10.0.0.1, capacity: 10Mbit/s}\n"
        "      2: {host: web, capacity: 20Mbit/s}\n"
        "      3: {host: two-cards, ip: 192.168.0.4}\n"
    )
    bench = Bench(load_fabric(path))
    for host, name in enumerate(("other", "web.example.org", "new", "fourth"), start=1):
        join(bench, host, name)
    assert hosts_of(bench) == [
        ("db", "10.0.0.1", 10**7),
        ("web", "10.0.0.2", 2 * 10**7),
        ("two-cards", "192.168.0.4", 3 * 10**7),
        ("new", "10.0.0.3", 3 * 10**7),
    ]


def test_two_hundred_agents_that_join_are_each_told_only_of_themselves():
    bench = Bench(Fabric((EMPTY_SWITCH,)))
    for host in range(1, 201):
        join(bench, host)
        bench.run(1)
    assert len(hosts_of(bench)) == 200
    told = [notice for notice in bench.terms if isinstance(notice, wire.Host)]
    assert len(told) <= 2 * 200 + 1
    assert {notice.peers for notice in told} == {(), ("10.0.0.0/24",)}


def test_a_port_is_measured_by_its_agent():
    bench = bench_with()
    agent = bench.open_agent(1)
    for _ in range(2):
        bench.say(agent, wire.Use(span_s=0.5, sent=1000, received=50, services={"web": (500, 0)}))
    assert bench.engine.use_of(bench.port_of(1))[:5] == (16000, 800, 2000, 100, {"web": (8000, 0)})
    bench.engine.handle(SenderClosed(agent), bench.now)
    assert bench.engine.use_of(bench.port_of(1)) is None
