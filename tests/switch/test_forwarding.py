import os
import signal
import socket
import struct
import time
from pathlib import Path

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from tests.switch.lesser_switch import LesserSwitch
from tests.switch.traffic import (
    ENDLESS,
    Transfer,
    fabric,
    flow_rules,
    holdings,
    holdings_with_every_host,
    meet_every_host,
    settled_holdings,
    socket_on,
)

THREE = fabric("", "", "")
OBSERVING = fabric("", "", "", top="capacity: 20Mbit/s\nobserve: true")
UNNAMED = "capacity: 20Mbit/s\nswitches: {s1: {ports: {1: {host: h1}, 2: {host: h2}}}}\n"


def add_ipv6(lab):
    for number, host in enumerate(lab.net.layout.stations, 1):
        lab.net.run_on(host.name, "sysctl", "-qw", "net.ipv6.conf.eth0.disable_ipv6=0")
        lab.net.run_on(host.name, "ip", "a", "add", f"fd00::{number}/64", "dev", "eth0", "nodad")


def ping(lab, host, address, *options):
    return lab.net[host].pexec(["ping", "-c1", "-W1", *options, address])[2] == 0


def cpu_s(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.parametrize("text", [THREE, OBSERVING], ids=["declared", "observed"])
def test_every_kind_of_packet_gets_through_at_first_try_without_the_controller(start_lab, text):
    lab = start_lab(text)
    add_ipv6(lab)
    lab.controller.signal(signal.SIGSTOP)
    assert ping(lab, "h1", "10.0.0.2")
    assert ping(lab, "h1", "fd00::3")
    assert Transfer(lab, "h2", "h3", 20_000).arrives_whole()
    lab.controller.signal(signal.SIGCONT)

    for family, address in [(socket.AF_INET, "10.0.0.2"), (socket.AF_INET6, "fd00::2")]:
        with (
            socket_on(lab, "h1", family, socket.SOCK_DGRAM) as sending,
            socket_on(lab, "h2", family, socket.SOCK_DGRAM) as receiving,
        ):
            receiving.bind((address, 7000))
            receiving.settimeout(2)
            for size in [100] * 20 + [5_000] * 5:
                datagram = os.urandom(size)
                sending.sendto(datagram, (address, 7000))
                assert receiving.recv(9_000) == datagram


@pytest.mark.parametrize("text", [THREE, OBSERVING], ids=["declared", "observed"])
def test_a_vlan_tag_survives(start_lab, text):
    lab = start_lab(text)
    src, dst = (bytes.fromhex(lab.net[host].MAC().replace(":", "")) for host in ("h1", "h2"))
    addresses = socket.inet_aton("10.7.0.1") + socket.inet_aton("10.7.0.2")
    datagram = struct.pack("!BxHxxxxBBxx", 0x45, 52, 9, 17) + addresses
    datagram += struct.pack("!HHHxx", 5, 6, 32) + b"a tagged frame, 24 bytes"
    every_frame, auxiliary_data = socket.htons(3), 8
    with (
        socket_on(lab, "h1", socket.AF_PACKET, socket.SOCK_RAW) as sending,
        socket_on(lab, "h2", socket.AF_PACKET, socket.SOCK_RAW, every_frame) as receiving,
    ):
        receiving.setsockopt(263, auxiliary_data, 1)
        receiving.bind(("eth0", 3))
        receiving.settimeout(2)
        sending.sendto(dst + src + struct.pack("!HHH", 0x8100, 7, 0x0800) + datagram, ("eth0", 0))
        while not (got := receiving.recvmsg(2048, 64))[0].endswith(b"24 bytes"):
            pass
    assert struct.unpack_from("=16xH", got[1][0][2]) == (7,)


def test_a_learned_host_is_not_flooded_and_is_followed_when_it_moves(start_lab):
    lab = start_lab("forwarding: own\n" + THREE)
    meet_every_host(lab)
    mac = lab.net["h2"].MAC()

    def exit_port():
        return lab.ovs.ofctl("dump-flows", "s1", f"dl_dst={mac}").rpartition("output:")[2].strip()

    assert exit_port() == "2"
    lab.net.run_on("h2", "ip", "address", "flush", "dev", "eth0")
    lab.net.run_on("h3", "ip", "link", "set", "eth0", "address", mac)
    lab.net.run_on("h3", "ip", "address", "add", "10.0.0.2/8", "dev", "eth0")
    wait_until(lambda: ping(lab, "h3", "10.0.0.1", "-I10.0.0.2"), "the moved host", 3)
    wait_until(lambda: exit_port() == "3", "the moved host's rule", 3)
    with Client() as client:
        assert Transfer(lab, "h1", "h3", 200_000, client, "10.0.0.2").arrives_whole()
    (flow,) = wait_until(lambda: lab.controller.status()["recent"], "the flow's end")
    assert flow["dst"] == "h3"


def test_hosts_that_the_file_does_not_name_are_found_by_probes(start_lab):
    lab = start_lab(UNNAMED)
    add_ipv6(lab)
    for src, dst in [(lab.net["h1"].IP(), lab.net["h2"].IP()), ("fd00::1", "fd00::2")]:
        body = {"src": src, "dst": dst, "size": 1000}
        assert lab.controller.request("POST", "/v1/flows", body)[0] == 201
    status, text = lab.controller.request("POST", "/v1/flows", body | {"dst": "fd00::99"})
    assert (status, "fd00::99" in text) == (404, True)
    with Client() as client:
        transfer = Transfer(lab, "h1", "h2", ENDLESS, client, "fd00::2")
        wait_until(lambda: "tcp6" in flow_rules(lab).get(transfer.port, ""), "an IPv6 rule")
        wait_until(lambda: transfer.received > 1_000_000, "the granted bytes")
        assert transfer.stops_whole()


def test_an_idle_fabric_costs_no_rule_changes_and_next_to_no_cpu(start_lab):
    lab = start_lab(THREE)
    at_rest = meet_every_host(lab)
    with Client() as client:
        assert Transfer(lab, "h1", "h2", 500_000, client).arrives_whole()
        wait_until(lambda: lab.controller.status()["recent"], "the flow's end")
        wait_until(lambda: settled_holdings(lab) == at_rest, "the flow's rule to go")
        lab.ovs.appctl("vlog/set", "vconn:file:dbg")
        rounds, used_s = lab.controller.status()["rounds"], cpu_s(lab.controller.process)
        time.sleep(2)
        assert cpu_s(lab.controller.process) - used_s < 0.1
    assert lab.controller.status()["rounds"] == rounds
    assert "OFPST_PORT" in lab.ovs.log()
    assert "_MOD" not in lab.ovs.log()


def test_other_peoples_rules_and_meters_are_left_alone_and_ours_are_put_back(start_lab):
    lab = start_lab(THREE, control="none")
    lab.start_controller()
    lab.controller.stop()
    lab.ovs.ofctl("add-meter", "s1", "meter=7,kbps,band=type=drop,rate=50")
    lab.ovs.ofctl("add-flow", "s1", "cookie=0x7,priority=500,ip,nw_src=10.0.0.3,actions=drop")
    lab.start_controller()
    assert lab.net.unreachable([("h1", "h2"), ("h1", "h3")]) == [("h1", "h3")]
    before = holdings_with_every_host(lab)
    assert len([line for line in before if "cookie=0x7," in line or "meter=7 " in line]) == 2
    assert all("cookie=0x464c5244" in line for line in before if "goto_table" in line)

    lab.ovs.ofctl("del-flows", "s1", "table=4")
    wait_until(lambda: holdings(lab) == before, "our rules to come back", 3)


def test_a_full_table_is_told_in_plain_words_and_transfers_go_on(start_lab):
    lab = start_lab(THREE)
    limit = ["create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"]
    lab.ovs.vsctl("--", "--id=@t", *limit, "--", "set", "Bridge", "s1", "flow_tables:2=@t")
    with Client() as client:
        transfers = [Transfer(lab, src, "h3", 300_000, client) for src in ("h1", "h2")]
        assert all(transfer.arrives_whole() for transfer in transfers)
    (line,) = [line for line in lab.controller.log().splitlines() if "the table is full" in line]
    assert "ipv4_dst=10.0.0.3" in line
    assert "does not enforce" in line


@pytest.mark.parametrize(
    ("meters", "words"), [(0, "has no meters"), (4, "has only 4 meters")], ids=["none", "few"]
)
def test_a_switch_short_of_meters_is_named_and_still_scheduled(start_lab, meters, words):
    lab = start_lab(THREE, control="none")
    with LesserSwitch(faults=["meters"], max_meters=meters).before(lab), Client() as client:
        assert words in lab.controller.log()
        assert lab.ovs.ofctl("dump-meters", "s1").count("kbps") == meters
        large = Transfer(lab, "h1", "h3", 1_000_000, client)
        small = Transfer(lab, "h2", "h3", 200_000, client)
        assert large.arrives_whole()
        assert small.arrives_whole()
        assert small.last_byte_at < large.last_byte_at
        assert lab.controller.status()["switches"][0]["errors"] == 0
