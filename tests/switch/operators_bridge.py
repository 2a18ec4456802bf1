"""A private Open vSwitch with a bridge such as operators have, and a controller for it."""

import re
from contextlib import closing

import pytest

from flowround.programs import run
from flowround_lab.openvswitch import OpenVSwitch
from flowround_tools.bridge.saved import holding_lock, saved_folder
from tests.loopback import LoopbackController

OURS = "cookie 0x464c5244"
METERS = [
    "meter=1,kbps,burst,stats,band=type=drop,rate=5000,burst_size=500",
    "meter=2,pktps,band=type=drop,rate=300",
    "meter=controller,pktps,band=type=drop,rate=77",
]
GROUPS = [
    "group_id=1,type=select,selection_method=hash,fields=ip_src,bucket=output:2,bucket=output:2",
    "group_id=2,type=all,bucket=group:3,bucket=resubmit(,3)",
    "group_id=3,type=ff,bucket=watch_port:2,output:2",
]
RULES = {
    "10": [
        "priority=900,udp,tp_dst=9 actions=drop",
        "priority=5,udp,tp_dst=10 actions=drop",
        "priority=4,udp,tp_dst=10,in_port=1 actions=output:3",
        "priority=800,udp,tp_dst=11 actions=mod_vlan_vid:10,output:2",
        "priority=800,udp,tp_dst=12 actions=strip_vlan,mod_nw_tos:16,enqueue:2:1",
        "priority=700,ip,nw_proto=2 actions=drop",
        "table=3,priority=1 actions=load:5->NXM_NX_REG0[],output:3",
    ],
    "13": [
        "cookie=0x7,priority=30,udp,tp_dst=13 actions=meter:1,group:2",
        "send_flow_rem,priority=600,udp,tp_dst=14 actions=write_metadata:1,goto_table:1",
        "table=1,priority=100,in_port=1 actions=resubmit(,3)",
        "table=1,priority=0 actions=drop",
    ],
    "15": ["importance=3,idle_timeout=600,priority=500,udp,tp_dst=15 actions=meter:2,group:1"],
}


@pytest.fixture(scope="module")
def ovs():
    with closing(OpenVSwitch()) as switch:
        switch.open()
        yield switch


@pytest.fixture(scope="module")
def controller(ovs, tmp_path_factory):
    fabric = "capacity: 20Mbit/s\nswitches:\n  br0: {dpid: 1}\n"
    started = LoopbackController(tmp_path_factory.mktemp("run"), fabric)
    yield started
    started.kill()


class OperatorsBridge:
    """A bridge named br0 with the ports p1, p2 and p3."""

    def __init__(self, ovs, flowround):
        self.ovs, self.flowround = ovs, flowround
        self.make()

    def make(self, numbers=(1, 2, 3), settings="other-config:datapath-id=0000000000000001"):
        ovs = self.ovs
        datapath = "system" if ovs.datapath == "kernel" else "netdev"
        words = f"add-br br0 -- set bridge br0 datapath_type={datapath}"
        words += f" {settings}"
        for n, number in enumerate(numbers, 1):
            words += f" -- add-port br0 p{n} -- set interface p{n} type=internal"
            words += f" ofport_request={number}" if number else ""
        ovs.vsctl(*words.split())
        run("ip", "-batch", "-", lines=[f"link set p{n} up" for n in range(1, len(numbers) + 1)])

    def fill(self):
        for meter in METERS:
            self.ovs.ofctl("add-meter", "br0", meter)
        self.ovs.ofctl("add-groups", "br0", "-", lines=GROUPS, version="15")
        for version, rules in RULES.items():
            self.ovs.ofctl("add-flows", "br0", "-", lines=rules, version=version)

    def rules(self, version="13"):
        lines = self.ovs.ofctl("dump-flows", "br0", "--no-stats", version=version).splitlines()
        return sorted(lines)

    def dumps(self):
        columns = "--columns=target,max_backoff,inactivity_probe,connection_mode,type,other_config"
        as_given = self.ovs.appctl("bridge/dump-flows", "br0")
        return {
            "rules": self.rules("13") + self.rules("15"),
            "actions as given": sorted(re.findall(r"n_bytes=\d+, (.*)", as_given)),
            "meters": sorted(map(str.strip, self.ovs.ofctl("dump-meters", "br0").split("meter="))),
            "groups": sorted(self.ovs.ofctl("dump-groups", "br0", version="15").splitlines()),
            "bridge": self.ovs.vsctl("get", "bridge", "br0", "fail_mode", "protocols"),
            "controllers": sorted(self.ovs.vsctl(columns, "list", "controller").splitlines()),
            "switch": self.ovs.vsctl("get", "open_vswitch", ".", "external_ids"),
        }

    def trace(self, udp_port, more=""):
        packet = f"in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02{more},udp"
        return self.ovs.appctl("ofproto/trace", "br0", f"{packet},udp_dst={udp_port}")

    def fates(self):
        """What the datapath does with each kind of packet, but for meters and reports."""
        traces = [self.trace(port) for port in range(8, 15)] + [self.trace(11, ",dl_vlan=5")]
        actions = [trace.rpartition("Datapath actions: ")[2].strip() for trace in traces]
        noise = r"(sample|userspace)\(.*\)\)|meter\(\d+\)|drop"
        return [sorted(re.findall(r"[^,]+", re.sub(noise, "", each))) for each in actions]

    def attach(self, *controllers, flags=(), kept=False):
        flags = [*flags, *["--no-keeper"] * (not kept)]
        targets = ",".join(f"127.0.0.1:{each.openflow_port}" for each in controllers)
        return self.flowround("attach", "br0", "--openflow", targets, *flags)

    def detach(self):
        done = self.flowround("detach", "br0")
        assert done.returncode == 0, done.stderr
        return done


@pytest.fixture
def bridge(ovs, flowround):
    yield OperatorsBridge(ovs, flowround)
    # This also ends the keeper. Unlocked, it could write the file again, and mend the next bridge.
    with holding_lock("br0.bridge.lock"):
        for file in saved_folder().glob("*.json"):
            file.unlink()
    ovs.vsctl("--if-exists", "del-br", "br0")
