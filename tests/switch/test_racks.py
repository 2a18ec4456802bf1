"""A rack from `init` to a gain, and ports that come and go under traffic."""

import re
import time
from contextlib import ExitStack
from statistics import fmean

import pytest

from flowround.client import Client
from flowround.programs import run, wait_until
from flowround_scheduler.workloads import Flow
from tests.switch.manual_rack import manual_rack
from tests.switch.traffic import ENDLESS, Blast, Transfer, fabric

MACHINE_IP, MACHINE_MAC = "10.9.0.4", "52:54:00:00:00:04"
PATTERNS = f"""\
      "{MACHINE_MAC}": {{host: known, capacity: 3Mbit/s}}
      vnet*: {{capacity: 5Mbit/s}}
      "*": {{capacity: 7Mbit/s}}
"""
RETURNS = 100


@pytest.mark.switch
def test_the_manual_takes_three_servers_from_init_to_a_gain(tmp_path):
    # No two have a host's port in common. All that they share is the first server's uplink.
    ends = [("h1", "h3"), ("h2", "h5"), ("h1", "h4"), ("h2", "h6")]
    flows = [Flow(f"f{n}", src, dst, 1_000_000) for n, (src, dst) in enumerate(ends)]
    with manual_rack(tmp_path, "20Mbit/s") as rack:
        plain, _ = rack.play(flows, declare=False)
        said = rack.follow_the_manual()
        scheduled, unscheduled = rack.play(flows, declare=True)
    assert "not connected" not in said.rpartition("is attached to")[2]
    assert (unscheduled, [outcome.failure for outcome in scheduled]) == (0, [None] * 4)
    # One after another, they take 0.63 of the time that they take side by side.
    assert fmean(o.response_s for o in scheduled) < 0.85 * fmean(o.response_s for o in plain)


class Machine:
    """A second network card of h4, whose port is made anew as a virtual machine's is."""

    def __init__(self, lab):
        self.lab, self.name = lab, None
        lab.net.run_on("h4", "sysctl", "-q", "net.ipv4.conf.all.arp_ignore=1")

    def start(self, name, port_mac):
        far = f"peer name eth1 address {MACHINE_MAC} netns {self.lab.net['h4'].pid}"
        run("ip", *f"link add {name} up address {port_mac} type veth {far}".split())
        card = (
            f"ethtool -K eth1 tx off; ip address add {MACHINE_IP}/32 dev eth1; ip link set eth1 up"
        )
        routes = f"ip route add default dev eth1 table 9; ip rule add from {MACHINE_IP} table 9"
        self.lab.net.run_on("h4", "sh", "-c", f"{card}; {routes}; true")
        self.lab.ovs.vsctl("add-port", "s1", name)
        self.name = name

    def rename(self, name):
        self.lab.ovs.vsctl("del-port", self.name)
        steps = [f"link set {self.name} down", f"link set {self.name} name {name} up"]
        run("ip", "-batch", "-", lines=steps)
        self.lab.net.run_on("h4", "ip", "route", "replace", "default", "dev", "eth1", "table", 9)
        self.lab.ovs.vsctl("add-port", "s1", name)
        self.name = name

    def stop(self):
        self.lab.ovs.vsctl("del-port", self.name)
        run("ip", "link", "delete", self.name)

    def caps_kbps(self):
        """The rates of the meters that its packets meet, and those for it."""
        meters = self.lab.ovs.ofctl("dump-meters", "s1")
        rates = dict(re.findall(r"meter=(\d+) .*\n.*rate=(\d+)", meters))
        packets = [
            f"in_port={self.name},dl_src={MACHINE_MAC},dl_dst={self.lab.net['h1'].MAC()}",
            f"in_port=1,dl_src={self.lab.net['h1'].MAC()},dl_dst={MACHINE_MAC}",
        ]
        met = (
            re.findall(r"meter:(\d+)", self.lab.ovs.appctl("ofproto/trace", "s1", p))
            for p in packets
        )
        return [min((int(rates.get(m, 10**9)) for m in meters), default=None) for meters in met]


@pytest.mark.timeout(400)
def test_ports_come_and_go_under_traffic_with_no_error_and_every_cap_holds(start_lab):
    lab = start_lab(fabric("", "", "capacity: 4Mbit/s, line_rate: 20Mbit/s", ""))
    lab.fabric_file.write_text(lab.fabric_file.read_text() + PATTERNS)
    assert lab.controller.request("POST", "/v1/reload")[0] == 200
    machine = Machine(lab)
    assert lab.net.unreachable() == []

    def send_to_the_machine(cap_kbps):
        transfer = Transfer(lab, "h1", "h4", 30_000, client, address=MACHINE_IP)
        wait_until(lambda: machine.caps_kbps() == [cap_kbps] * 2, f"the caps of {machine.name}", 10)
        assert (transfer.arrives_whole(), transfer.error) == (True, None)

    def is_planned(transfer):
        flows = lab.controller.status()["flows"]
        return transfer.flow.scheduled and any(flow["dst"] != "h2" for flow in flows)

    with ExitStack() as stack:
        client = stack.enter_context(Client())
        steady = Transfer(lab, "h1", "h2", ENDLESS, client)
        over_its_cap = stack.enter_context(Blast(lab, "h2", "h3", 8e6, longest_s=400))
        began = time.monotonic()
        for turn in range(RETURNS):
            is_known = turn % 3 == 0
            machine.start(
                f"vnet{turn}", "fe" + MACHINE_MAC[2:] if is_known else f"02:00:00:09:00:{turn:02x}"
            )
            send_to_the_machine(3000 if is_known else 5000)
            # This one outlives its port, and goes on when the port is back under another name.
            spanning = Transfer(lab, "h1", "h4", 10**7, client, address=MACHINE_IP)
            wait_until(lambda flow=spanning: flow.received, "the flow to begin")
            wait_until(lambda flow=spanning: is_planned(flow), "the flow to be planned", 10)
            machine.rename(f"guest{turn}")
            send_to_the_machine(3000 if is_known else 7000)
            assert spanning.stops_whole()
            assert spanning.error is None
            machine.stop()
        # A meter that was written again would let another second's worth through each time.
        allowed_bytes = 4e6 / 8 * (time.monotonic() - began + 1.5)
        assert 0.5 * allowed_bytes < over_its_cap.received < allowed_bytes

        machine.start("vnet99", "02:00:00:09:00:99")
        flood = Transfer(lab, "h1", "h4", ENDLESS, address=MACHINE_IP)
        wait_until(lambda: flood.received > 1_000_000, "the meter's burst to be spent")
        assert flood.rate_bps(2) < 1.2 * 5e6
        assert (flood.stops_whole(), steady.stops_whole(), steady.error) == (True, True, None)
    assert not re.search("Traceback| error ", lab.controller.log())
