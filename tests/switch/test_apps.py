"""Other os-ken apps beside flowround, and flowround in somebody else's manager."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from flowround.client import Client
from flowround.programs import end, wait_until
from tests.switch.traffic import Transfer, fabric, flow_rules, socket_on

EXAMPLE = Path(__file__).parents[2] / "examples/app/new_hosts.py"
THREE = fabric("", "", "", top="capacity: 10Mbit/s")
# os-ken's own topology app learns hosts from packet-ins. This one writes down what it announces.
WITNESS = """
import json, threading
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.topology import event

class Witness(OSKenApp):
    def start(self):
        super().start()
        self.threads.append(hub.spawn(threading.Event().wait))

    def note(self, *facts):
        with open({notes!r}, "a") as notes:
            print(json.dumps(facts), file=notes)

    @set_ev_cls(event.EventHostAdd)
    def host(self, added):
        self.note("host", added.host.mac, added.host.port.port_no)
        switch = self.switch
        switch.send_msg(switch.ofproto_parser.OFPFlowStatsRequest(switch))

    @set_ev_cls(event.EventSwitchEnter)
    def enter(self, entered):
        self.switch = entered.switch.dp

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply)
    def rules(self, reply):
        self.note("rules")
"""
FOREIGN_MANAGER = """
import logging, sys
from os_ken import cfg
from os_ken.base.app_manager import AppManager

logging.basicConfig(level=logging.INFO)
cfg.CONF(args=sys.argv[2:])
AppManager.run_apps(["flowround_controller.openflow.app", sys.argv[1]])
"""


def has_the_examples_rule(lab):
    return "priority=1000,tcp,tp_dst=23 actions=drop" in lab.ovs.ofctl("dump-flows", "s1")


def schedule_a_transfer(lab, client):
    transfer = Transfer(lab, "h1", "h2", 10**8, client)
    wait_until(lambda: transfer.port in flow_rules(lab), "the flow's rule")
    return transfer


def test_a_stock_app_sees_packet_ins_while_a_transfer_is_scheduled(start_lab, tmp_path):
    notes, witness = tmp_path / "notes.jsonl", tmp_path / "witness.py"
    notes.touch()
    witness.write_text(WITNESS.format(notes=str(notes)))
    apps = ["--app", "os_ken.topology.switches", "--app", witness, "--app", EXAMPLE]
    lab = start_lab(THREE, flags=apps)

    def noted(kind):
        lines = map(json.loads, notes.read_text().splitlines())
        return [facts for noted_kind, *facts in lines if noted_kind == kind]

    with Client() as client:
        transfer = schedule_a_transfer(lab, client)
        lab.net.run_on("h3", "ip", "link", "set", "eth0", "address", "02:00:00:00:33:33")
        assert lab.net.unreachable([("h3", "h1")]) == []
        wait_until(lambda: ["02:00:00:00:33:33", 3] in noted("host"), "the stock app's new host")
        wait_until(lambda: "02:00:00:00:33:33 is on port 3" in lab.controller.log(), "the example")
        assert transfer.flow.scheduled
        transfer.stop()
    # flowround has read the counters many times, and none of those replies reached the app.
    wait_until(lambda: len(noted("rules")) == len(noted("host")), "a reply to each request")
    assert has_the_examples_rule(lab)
    with socket_on(lab, "h1") as telnet:
        telnet.settimeout(0.3)
        with pytest.raises(TimeoutError):
            telnet.connect((lab.net["h2"].IP(), 23))
    # The witness has a thread that never ends.
    lab.controller.signal(signal.SIGINT)
    assert lab.controller.process.wait(10) == 0


def test_another_manager_loads_flowround_by_its_modules_name(start_lab, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    lab = start_lab(THREE + "api: {listen: '172.31.0.1:8653'}\n", control="none")
    (tmp_path / "os-ken.conf").write_text(f"[flowround]\nfabric = {lab.fabric_file}\n")
    options = ["--config-file", tmp_path / "os-ken.conf", "--ofp-listen-host", "127.0.0.1"]
    with lab.controller.log_file.open("ab") as log:
        manager = lab.controller.process = subprocess.Popen(
            [sys.executable, "-c", FOREIGN_MANAGER, EXAMPLE, *options],
            stderr=log,
        )
    try:
        lab.start_controller()
        with Client() as client:
            transfer = schedule_a_transfer(lab, client)
            wait_until(lambda: transfer.received > 200_000, "the granted bytes")
            assert transfer.flow.scheduled
            transfer.stop()
        assert has_the_examples_rule(lab)
        manager.send_signal(signal.SIGINT)
        assert manager.wait(10) == -signal.SIGINT
        assert "Error" not in lab.controller.log()
    finally:
        end(manager)
