"""The round engine with a hand-turned clock and make-believe switches."""

import itertools
import struct
from socket import inet_aton

from flowround.wire import Declaration
from flowround_controller.engine.flows import Sender
from flowround_controller.engine.network import ReportedPort
from flowround_controller.engine.rounds import RoundEngine, RuleCount
from flowround_controller.switch import difference
from flowround_controller.switch.difference import Holdings, SwitchSync
from flowround_controller.switch.rules import CONTROLLER_PORT, Table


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

    def exits(self, packet):
        packet, table, ports = dict(packet), 0, []
        while table is not None:
            fitting = [r for r in self.rules.values() if r.table == table and fits(r, packet)]
            rule = max(fitting, key=lambda rule: rule.priority)
            ports += [action.value for action in rule.actions if action.kind == "output"]
            packet["metadata"] = rule.leave_by or packet.get("metadata")
            table = rule.goto
        return [port for port in ports if port not in (packet["in_port"], CONTROLLER_PORT)]


def fits(rule, packet):
    def same(name, value):
        if name == "eth_dst" and isinstance(value, tuple):
            return int(packet[name][:2], 16) & 1
        return packet.get(name) == value

    return all(same(*field) for field in rule.match)


def mac_of(host):
    return f"02:00:00:00:00:{host:02x}"


def tcp_frame(src, dst, src_port, payload=1448):
    ethernet = bytes.fromhex((mac_of(dst) + mac_of(src)).replace(":", "")) + b"\x08\x00"
    ip = struct.pack("!BxHxxxxBBxx", 0x45, 40 + payload, 64, 6)
    ip += inet_aton(f"10.0.0.{src}") + inet_aton(f"10.0.0.{dst}")
    return ethernet + ip + struct.pack("!HH8xB7x", src_port, 80, 5 << 4)


class Bench:
    """Host N is at 10.0.0.N. Senders deliver all that they are granted, unless told not to."""

    def __init__(self, fabric, max_meters=100_000):
        self.engine, self.now = RoundEngine(fabric), 100.0
        self.switches = {switch.name: FakeSwitch(max_meters) for switch in fabric.switches}
        self.syncs, self.down, self.stalled = {}, set(), set()
        self._ids = itertools.count(1000)
        for name in self.switches:
            self.connect(name)

    def connect(self, name):
        self.report_ports(name)
        found = self.switches[name].holdings()
        self.engine.topology.adopt_hosts(name, found.rules.values())
        self.syncs[name] = SwitchSync(found)
        self.engine.wanted.switches[name].changed = None
        self.flush()

    def report_ports(self, name):
        refs = [port.ref for port in self.engine.fabric.ports if port.ref.switch == name]
        ports = {ref.port: ReportedPort(f"eth{ref.port}", ref not in self.down) for ref in refs}
        self.engine.report_ports(name, ports, self.now)

    def flush(self):
        for name, sync in self.syncs.items():
            self.switches[name].apply(sync.changes(self.engine.wanted.switches[name]))

    def hear(self, src, dst=0, src_port=1, table=Table.SOURCE, payload=1448):
        port = self.engine.topology.hosts.port_of(f"h{src}")
        frame = tcp_frame(src, dst, src_port, payload)
        self.engine.packet_in(port.switch, port.port, table, frame, self.now)
        self.flush()

    def declare(self, src, dst, size, sender=None, **fields):
        number = next(self._ids)
        asked = Declaration(
            src=f"10.0.0.{src}",
            dst=f"10.0.0.{dst}",
            size=size,
            src_port=number,
            dst_port=80,
            **fields,
        )
        flow = self.engine.declare(sender or Sender(f"10.0.0.{src}"), number, asked, self.now)
        self.flush()
        return flow

    def run(self, rounds=1):
        for _ in range(rounds):
            for flow in list(self.engine.book.flows.values()):
                if flow.sender is not None and flow not in self.stalled:
                    self.engine.declared.report(flow, flow.granted, self.now)
                    if not flow.remaining:
                        self.engine.declared.end(flow, "finished", self.now)
            self.now = self.engine.next_round_at or self.now + self.engine.fabric.round_s
            self.engine.tick(self.now)
            self.flush()

    def count(self, flow, frame_bytes, packets=None):
        packets = frame_bytes // 1514 if packets is None else packets
        self.engine.count([RuleCount(flow.key, packets, frame_bytes)], self.now)
        self.flush()

    def rule_of(self, flow):
        rules = self.switches[flow.src.switch].rules.values()
        return next((r for r in rules if r.table == Table.FLOW and r.tag == flow.key), None)

    def walk(self, entry, packet, hops=0):
        """Every port that a packet leaves by, on every switch."""
        assert hops < 12, "the packet loops"
        network = self.engine.topology.network
        for number in self.switches[entry.switch].exits({**packet, "in_port": entry.port}):
            ref = network.at(entry.switch, number)
            yield ref
            if (peer := network.peer(ref)) and not {ref, peer} & self.down:
                yield from self.walk(peer, packet, hops + 1)
