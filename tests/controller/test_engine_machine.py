"""Random arrivals, cancellations, reloads, cut links and reconnections, against the engine."""

from dataclasses import replace

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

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
        self.flows, self.heard, self.reloaded_at = [], set(), 0.0

    @rule(
        src=HOSTS,
        dst=HOSTS,
        size=st.integers(1, 300_000) | st.integers(1, 15_000),
        rates=st.booleans(),
    )
    def arrive(self, src, dst, size, rates):
        dst = dst if dst != src else dst % 5 + 1
        if src not in self.heard:
            self.heard.add(src)
            self.bench.hear(src)
        self.flows.append(self.bench.declare(src, dst, size, rates=rates))

    @rule(src=HOSTS, dst=HOSTS, size=st.integers(1_000, 9_000), rates=st.booleans())
    def burst(self, src, dst, size, rates):
        for _ in range(12):
            self.arrive(src, dst, size, rates)

    @rule(rounds=st.sampled_from([0.3, 1, 2.5, 12]))
    def pass_time(self, rounds):
        self.bench.run(rounds)

    @rule()
    def plan(self):
        self.bench.solve()

    @precondition(lambda self: not all(flow.ended for flow in self.flows))
    @rule(data=st.data())
    def cancel(self, data):
        self.bench.end(data.draw(st.sampled_from([f for f in self.flows if not f.ended])))

    @rule(
        host=HOSTS,
        rate_bps=st.sampled_from([5_000_000, 20_000_000, 50_000_000]),
        round_s=st.sampled_from([0.005, 0.01, 0.02]),
        policy=st.sampled_from(["lp", "srpt", "fifo", "fair", "max-weight", "batch"]),
    )
    def reload(self, host, rate_bps, round_s, policy):
        fabric = with_capacity(self.engine.fabric, f"h{host}", rate_bps)
        self.bench.reconfigure(replace(fabric, round_s=round_s, policy=policy))
        self.reloaded_at = self.bench.now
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
    def the_rates_at_a_port_fit_its_capacity(self):
        flows = self.engine.flows()
        for port in self.engine.fabric.host_ports:
            for end in (0, 1):
                rate = sum(flow.rate for flow in flows if flow.placement.labels[end] == port.label)
                assert rate * 8 * 1538 / 1448 <= port.capacity.ingress_bps * 1.02

    @invariant()
    def no_flow_is_lost(self):
        known = [*self.engine.flows(), *self.bench.ended]
        assert sorted(flow.key for flow in known) == [flow.key for flow in self.flows]
        assert all(flow.granted <= flow.size for flow in self.flows)

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        for _ in range(5_000):
            self.pass_time(1)
            self.the_rates_at_a_port_fit_its_capacity()
            if self.bench.wake_at is None and all(flow.ended for flow in self.flows):
                break
        self.no_flow_is_lost()
        assert all(flow.ended for flow in self.flows)
        assert self.engine.planning.failures == 0
        self.no_round_overloads_a_port()
        self.switches_hold_what_a_fresh_controller_would_install()

    def no_round_overloads_a_port(self):
        """Counted from the rounds' accounts alone, since the last reload."""
        for account in self.bench.rounds:
            for port in (
                self.engine.fabric.host_ports if account.began_at > self.reloaded_at else ()
            ):
                served = sum(flow.size for flow in account.served if flow.dst == port.label)
                assert served <= port.capacity.egress_bps / 8 * account.round_s + len(
                    account.served
                )

    def switches_hold_what_a_fresh_controller_would_install(self):
        bench = self.bench
        for name in bench.switches:
            if name not in bench.syncs:
                bench.connect(name)
            bench.syncs[name].stop_sparing(bench.wanted[name])
        bench.flush()
        fresh = Bench(self.engine.fabric, bench.switches[name].max_meters)
        fresh.down = bench.down
        for name in fresh.switches:
            fresh.report_ports(name)
        for host in {int(flow.asked.src.rpartition(".")[2]) for flow in self.flows}:
            fresh.hear(host)
        fresh.flush()
        for name, switch in bench.switches.items():
            assert switch.rules == fresh.switches[name].rules
            assert switch.meters == fresh.switches[name].meters
            assert not any(rule.is_of_one_flow for rule in switch.rules.values())


TestEngine = EngineMachine.TestCase
TestEngine.settings = settings(max_examples=40, stateful_step_count=30, phases=[Phase.generate])
