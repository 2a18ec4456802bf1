"""Random arrivals, cancellations, reloads, cut links and reconnections, against the engine."""

from collections import Counter
from dataclasses import replace

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from flowround_controller.engine.pipeline.rules import Table
from flowround_controller.fabric.load import load_fabric
from flowround_controller.fabric.model import Capacity
from tests.controller.bench import Bench, FakeSwitch

FABRICS = {name: load_fabric(name) for name in ("rack", "leaf-spine")}
HOSTS = st.integers(1, 5)


def with_capacity(fabric, label, rate_bps):
    def change(port):
        return replace(port, capacity=Capacity(rate_bps, rate_bps)) if port.host == label else port

    switches = [replace(s, ports=tuple(map(change, s.ports))) for s in fabric.switches]
    return replace(fabric, switches=tuple(switches))


class EngineMachine(RuleBasedStateMachine):
    @initialize(name=st.sampled_from(sorted(FABRICS)), meters=st.sampled_from([0, 11, 100_000]))
    def start(self, name, meters):
        self.bench = Bench(FABRICS[name], meters)
        self.engine = self.bench.engine
        self.flows, self.granted, self.owed = [], Counter(), Counter()
        self.round, self.peak = self.engine.clock.round, Counter()

    @rule(src=HOSTS, dst=HOSTS, size=st.integers(1, 300_000) | st.integers(1, 15_000))
    def arrive(self, src, dst, size):
        self.bench.hear(src)
        self.flows.append(self.bench.declare(src, dst, size))

    @rule(src=HOSTS, dst=HOSTS, size=st.integers(1_000, 9_000))
    def burst(self, src, dst, size):
        for _ in range(12):
            self.arrive(src, dst, size)
            self.ports_keep_to_their_capacity_and_one_rounds_debt()

    @rule(rounds=st.integers(1, 6))
    def pass_rounds(self, rounds):
        for _ in range(rounds):
            self.bench.run()
            self.ports_keep_to_their_capacity_and_one_rounds_debt()

    @rule()
    def plan(self):
        if (question := self.engine.plan_request()) is not None:
            self.engine.planning.adopt(self.engine.planning.planner()(question), self.bench.now)

    @precondition(lambda self: self.flows)
    @rule(data=st.data())
    def cancel(self, data):
        self.engine.declared.end(
            data.draw(st.sampled_from(self.flows)), "cancelled", self.bench.now
        )
        self.bench.flush()

    @rule(
        host=HOSTS,
        rate_bps=st.sampled_from([5_000_000, 20_000_000, 50_000_000]),
        round_s=st.sampled_from([0.005, 0.01, 0.02]),
        policy=st.sampled_from(["lp", "srpt", "fifo", "fair", "max-weight", "batch"]),
    )
    def reload(self, host, rate_bps, round_s, policy):
        fabric = with_capacity(self.engine.fabric, f"h{host}", rate_bps)
        self.engine.reconfigure(replace(fabric, round_s=round_s, policy=policy), self.bench.now)
        self.bench.flush()

    @rule(data=st.data())
    def cut_or_mend_a_link(self, data):
        if links := [port.ref for port in self.engine.fabric.ports if port.peer]:
            link = data.draw(st.sampled_from(links))
            self.bench.down ^= {link}
            self.bench.report_ports(link.switch)
            self.bench.flush()

    @rule(data=st.data())
    def disconnect(self, data):
        self.bench.syncs.pop(data.draw(st.sampled_from(sorted(self.bench.switches))), None)

    @rule(data=st.data(), wiped=st.booleans())
    def reconnect(self, data, wiped):
        name = data.draw(st.sampled_from(sorted(self.bench.switches)))
        if wiped:
            self.bench.switches[name] = FakeSwitch(self.bench.switches[name].max_meters)
        self.bench.connect(name)

    @invariant()
    def ports_keep_to_their_capacity_and_one_rounds_debt(self):
        """Counted from the grants alone, as a queue that each round drains by one capacity."""
        fabric, clock = self.engine.fabric, self.engine.clock
        rounds_passed, self.round = clock.round - self.round, clock.round
        for port in fabric.host_ports:
            for side in ((port.ref, "in"), (port.ref, "out")):
                capacity = port.capacity.ingress_bps / 8 * fabric.round_s
                self.owed[side] = max(0, self.owed[side] - rounds_passed * self.peak[side])
                # What was granted before a reload was granted under the old capacity.
                self.peak[side] = max(capacity, self.peak[side] if self.owed[side] else 0)
        for flow in self.flows:
            fresh, self.granted[flow] = flow.granted - self.granted[flow], flow.granted
            assert flow.granted <= flow.size
            self.owed[flow.src, "in"] += fresh
            self.owed[flow.dst, "out"] += fresh
        assert all(owed <= 2 * self.peak[side] for side, owed in self.owed.items())

    @invariant()
    def no_flow_is_lost(self):
        known = [*self.engine.book.flows, *(ended.key for ended in self.engine.roster.ended)]
        assert sorted(known) == [flow.key for flow in self.flows]

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        for _ in range(5_000):
            self.pass_rounds(1)
            if self.engine.next_round_at is None:
                break
        self.no_flow_is_lost()
        assert not self.engine.book.flows
        assert self.engine.planning.failures == 0
        for ended in self.engine.roster.ended:
            assert ended.outcome == "cancelled" or self.flows[ended.key - 1].granted == ended.size
        self.switches_hold_what_a_fresh_controller_would_install()

    def switches_hold_what_a_fresh_controller_would_install(self):
        bench = self.bench
        for name in bench.switches:
            if name not in bench.syncs:
                bench.connect(name)
            bench.syncs[name].stop_sparing(self.engine.wanted.switches[name])
        bench.flush()
        fresh = Bench(self.engine.fabric, bench.switches[name].max_meters)
        fresh.down = bench.down
        for name in fresh.switches:
            fresh.report_ports(name)
        for host in {int(flow.src_name.rpartition(".")[2]) for flow in self.flows}:
            fresh.hear(host)
        fresh.flush()
        for name, switch in bench.switches.items():
            assert switch.rules == fresh.switches[name].rules
            assert switch.meters == fresh.switches[name].meters
            assert [rule.match for rule in switch.rules.values() if rule.table == Table.FLOW] == [
                ()
            ]


TestEngine = EngineMachine.TestCase
TestEngine.settings = settings(max_examples=40, stateful_step_count=30, phases=[Phase.generate])
