"""The round engine with a hand-turned clock and make-believe switches."""

import itertools
import struct
from collections import defaultdict
from socket import inet_aton
from types import SimpleNamespace

from flowround import wire
from flowround_controller.api.byte_grants import AllGranted, ByteGrants
from flowround_controller.dashboard.flows import describe_live
from flowround_controller.engine import events
from flowround_controller.engine.engine import Engine
from flowround_controller.engine.pipeline import difference
from flowround_controller.engine.pipeline.counting import RuleCount
from flowround_controller.engine.pipeline.difference import Holdings, SwitchSync
from flowround_controller.engine.pipeline.features import Features, Table
from flowround_controller.engine.pipeline.pipeline import (
    PacketIn,
    PortsReported,
    RulesCounted,
    SwitchRead,
)
from flowround_controller.engine.pipeline.rules import CONTROLLER_PORT
from flowround_controller.engine.pipeline.wanted import WantedSwitch
from flowround_controller.engine.topology.packets import Connection
from flowround_controller.engine.topology.ports import ReportedPort
from flowround_controller.openflow.packets import read_frame


class FakeSwitch:
    """Applies changes as strictly as a real switch, and says where a packet would go."""

    def __init__(self, max_meters=100_000):
        self.max_meters, self.rules, self.meters, self.changes = max_meters, {}, {}, 0

    def holdings(self):
        return Holdings(self.max_meters, dict(self.rules), dict(self.meters))

    def apply(self, changes):
        unconfirmed = set()
        for change in changes:
            self.changes += not isinstance(change, difference.Barrier)
            match change:
                case difference.PutRule(rule):
                    assert rule.meter is None or rule.meter in self.meters.keys() - unconfirmed
                    assert self.rules.get(rule.key) != rule, "only differences are sent"
                    self.rules[rule.key] = rule
                case difference.DeleteRule(key):
                    del self.rules[key]
                case difference.PutMeter(number, meter, is_new):
                    assert is_new == (number not in self.meters)
                    self.meters[number] = meter
                    unconfirmed.add(number)
                case difference.DeleteMeter(number):
                    assert all(rule.meter != number for rule in self.rules.values())
                    del self.meters[number]
                case _:
                    unconfirmed.clear()

    def rules_met(self, packet):
        packet, table, met = {"vlan_vid": 0, **packet}, 0, []
        while table is not None:
            fitting = [r for r in self.rules.values() if r.table == table and fits(r, packet)]
            met.append(rule := max(fitting, key=lambda rule: rule.priority))
            packet["metadata"] = rule.leave_by or packet.get("metadata")
            table = rule.goto
        return met

    def exits(self, packet):
        """The ports by which the packet leaves. NORMAL is one of them."""
        actions = [action for rule in self.rules_met(packet) for action in rule.actions]
        ports = [action.value for action in actions if action.kind == "output"]
        return [port for port in ports if port not in (packet["in_port"], CONTROLLER_PORT)]


def fits(rule, packet):
    def same(name, value):
        if name == "eth_dst" and isinstance(value, tuple):
            found, wanted, mask = (int(m.replace(":", ""), 16) for m in (packet[name], *value))
            return found & mask == wanted
        return packet.get(name) == value

    return all(same(*field) for field in rule.match)


def mac_of(host):
    return f"02:00:00:00:00:{host:02x}"


def tcp_frame(src, dst, src_port, payload=1448, sequence=0):
    ethernet = bytes.fromhex((mac_of(dst) + mac_of(src)).replace(":", "")) + b"\x08\x00"
    ip = struct.pack("!BxHxxxxBBxx", 0x45, 40 + payload, 64, 6)
    ip += inet_aton(f"10.0.0.{src}") + inet_aton(f"10.0.0.{dst}")
    return ethernet + ip + struct.pack("!HHI4xB7x", src_port, 80, sequence, 5 << 4)


class FakeFlow:
    """A flow that waits for its answer. It sends `pace` of what it is granted, and says so."""

    def __init__(self, sender, number, asked, key):
        self.sender, self.id, self.asked, self.key, self.size = (
            sender,
            number,
            asked,
            key,
            asked.size,
        )
        self.connection = Connection(asked.src, asked.dst, "tcp", number, 80)
        self.granted = self.sent = self.rate = 0
        self.pace, self.reports, self.notices = 1, True, []
        self.ended = self.takes_bytes = False

    def hear(self, notice):
        self.notices.append(notice)
        self.ended |= isinstance(notice, wire.Refusal)
        self.granted = getattr(notice, "granted", self.granted)
        self.rate = getattr(notice, "rate", 0)


class Bench:
    """Host N is at 10.0.0.N. The engine is reached only through its door."""

    def __init__(self, fabric, max_meters=100_000):
        self.engine, self.now, self.wake_at = Engine(fabric), 100.0, None
        self.switches = {switch.name: FakeSwitch(max_meters) for switch in fabric.openflow_switches}
        self.wanted = defaultdict(WantedSwitch)
        self.syncs, self.down, self._sent = {}, set(), defaultdict(int)
        self.flows, self.ended, self.rounds, self.terms = {}, [], [], []
        self._ids, self._bytes, self._topped_up_at = itertools.count(1000), ByteGrants(), self.now
        for name in self.switches:
            self.connect(name)

    def connect(self, name):
        self.report_ports(name)
        found = self.switches[name].holdings()
        self.engine.handle(SwitchRead(name, Features(), tuple(found.rules.values())), self.now)
        self.syncs[name] = SwitchSync(found)
        self.wanted[name].changed = None
        self.flush()

    def report_ports(self, name):
        refs = [port.ref for port in self.engine.fabric.ports if port.ref.switch == name]
        ports = {ref.port: ReportedPort(f"eth{ref.port}", ref not in self.down) for ref in refs}
        self.engine.handle(PortsReported(name, ports), self.now)

    def flush(self):
        """Carries out the engine's effects, as the controller would."""
        effects = self.engine.advance(self.now, traced=True)
        self.wake_at = effects.wake_at
        self.ended += effects.ended
        self.rounds += [effects.round] if effects.round else []
        for update in effects.switch_updates:
            self.wanted[update.switch].apply(update)
        for name, sync in self.syncs.items():
            self.switches[name].apply(sync.changes(self.wanted[name]))
            self.switches[name].apply(sync.free_holds(sync.unused_holds(), self.wanted[name]))
        steps = []
        for notice in itertools.chain.from_iterable(effects.notices.values()):
            if isinstance(notice, wire.Terms | wire.Host):
                self.terms.append(notice)
            elif notice.id not in self.flows:
                continue  # The test speaks for this flow itself.
            elif isinstance(notice, wire.Rate) and self.flows[notice.id].takes_bytes:
                steps += self._bytes.take_rate(notice, self.now, self.engine.fabric.round_s)
            else:
                self._bytes.close(notice.id)
                self.flows[notice.id].hear(notice)
        self._carry_out(steps)

    def _carry_out(self, steps):
        """What the adapter for byte grants has to say."""
        for step in steps:
            flow = self.flows[step.id]
            if isinstance(step, wire.Grant):
                flow.hear(step)
            elif isinstance(step, AllGranted):
                self.engine.handle(events.AllGranted(flow.sender, *step), self.now)
            else:
                self.say(flow.sender, step)
        if steps:
            self.flush()

    def open_sender(self, client, marks=True):
        self.engine.handle(events.SenderOpened(number := next(self._ids), client, marks), self.now)
        return number

    def open_agent(self, host, **fields):
        sender = self.open_sender(f"10.0.0.{host}")
        self.say(sender, wire.Hello(addresses=("192.168.0.9/24", f"10.0.0.{host}/24"), **fields))
        self.flush()
        return sender

    def say(self, sender, message):
        self.engine.handle(events.SenderSaid(sender, message), self.now)

    def reconfigure(self, fabric):
        self.engine.handle(events.Reconfigured(fabric), self.now)
        self.flush()

    def solve(self):
        """Returns whether the solver was asked."""
        if (question := self.engine.planning.request()) is not None:
            plan = self.engine.planning.planner()[0](question)
            self.engine.handle(events.PlanSolved(plan, self.now), self.now)
            self.flush()
        return question is not None

    def port_of(self, host):
        return next(port.ref for port in self.engine.fabric.ports if port.host == f"h{host}")

    def hear(self, src, dst=0, src_port=1, table=Table.SOURCE, payload=1448, unseen=0):
        """The copy of a connection's next packet. Those of `unseen` bytes before it were lost."""
        sequence = self._sent[src, dst, src_port] + unseen
        self._sent[src, dst, src_port] = sequence + payload
        port, frame = self.port_of(src), tcp_frame(src, dst, src_port, payload, sequence)
        self.engine.handle(PacketIn(port.switch, port.port, table, read_frame(frame)), self.now)
        self.flush()

    def declare(self, src, dst, size, sender=None, rates=True, **fields):
        """A flow of a sender that takes rates, or else byte grants."""
        number = next(self._ids)
        ends = {"src": f"10.0.0.{src}", "dst": f"10.0.0.{dst}", "src_port": number, "dst_port": 80}
        asked = wire.Declare(id=number, size=size, **ends, **fields)
        sender = sender or self.open_sender(asked.src, marks=rates)
        self.say(sender, asked)
        key = self.engine.flows()[-1].key
        self.flows[number] = flow = FakeFlow(sender, number, asked, key)
        flow.src, flow.dst, flow.takes_bytes = self.port_of(src), self.port_of(dst), not rates
        if flow.takes_bytes:
            self._bytes.open(number, size, self.now)
        self.flush()
        return flow

    def end(self, flow, outcome="cancelled", unsent=0):
        how = wire.Finish if outcome == "finished" else wire.Cancel
        self.say(flow.sender, how(id=flow.id, unsent=unsent))
        self._bytes.close(flow.id)
        flow.ended, flow.rate = True, 0
        self.flush()

    def run(self, rounds=1):
        """Time passes from one event to the next: a wake-up, or a flow's last byte."""
        round_s = self.engine.fabric.round_s
        until = self.now + rounds * round_s
        while self.now < until - 1e-9:
            live = [flow for flow in self.flows.values() if not flow.ended]
            moving = [flow for flow in live if flow.rate * flow.pace]
            ends = [self.now + (flow.size - flow.sent) / (flow.rate * flow.pace) for flow in moving]
            ends += [self._topped_up_at + round_s] * bool(self._bytes.running)
            at = max(self.now, min(until, self.wake_at or until, *ends))
            span_s, self.now = at - self.now, at
            # All send before any reports, or a flow could use a rate from before it was given.
            for flow in live:
                paced = flow.sent + flow.rate * flow.pace * span_s
                flow.sent = max(paced, flow.granted * (flow.pace == 1))
            for flow in live:
                self._report(flow)
            if self.now >= self._topped_up_at + round_s - 1e-9:
                self._topped_up_at = self.now
                self._carry_out(list(self._bytes.next_round(self.now, round_s)))
            self.flush()

    def _report(self, flow):
        if flow.sent > flow.size - 1:
            flow.sent = flow.size
            self.end(flow, "finished")
        elif flow.reports and flow.granted and not flow.ended:
            self._bytes.deliver(flow.id, int(flow.sent), self.now)
        elif flow.reports and flow.rate and not flow.ended:
            progress = wire.Progress(id=flow.id, delivered=int(flow.sent))
            self.say(flow.sender, progress)

    def view_of(self, flow):
        """The flow's row in the status, with its rates in bytes a second too."""
        [live] = [each for each in self.engine.flows() if each.key == flow.key]
        row = describe_live(live, self.engine.chosen_by(live), self.now)
        return SimpleNamespace(**row, rate=live.rate, full_rate=live.placement.full_rate)

    def count(self, flow, frame_bytes, packets=None):
        packets = frame_bytes // 1514 if packets is None else packets
        self.engine.handle(RulesCounted((RuleCount(flow.key, packets, frame_bytes),)), self.now)
        self.flush()

    def rule_of(self, flow):
        rules = (rule for switch in self.switches.values() for rule in switch.rules.values())
        return next((rule for rule in rules if rule.is_of_one_flow and rule.tag == flow.key), None)

    def walk(self, entry, packet, hops=0):
        """Every port that a packet leaves by, on every switch."""
        assert hops < 12, "the packet loops"
        network = self.engine.network
        for number in self.switches[entry.switch].exits({**packet, "in_port": entry.port}):
            ref = network.at(entry.switch, number)
            yield ref
            if (peer := network.peer(ref)) and not {ref, peer} & self.down:
                yield from self.walk(peer, packet, hops + 1)
