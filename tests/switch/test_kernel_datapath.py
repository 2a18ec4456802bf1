"""What must hold on the kernel's datapath. `make test-kernel` runs this where the module is absent.

The rates are low, and all tests share one lab, so that an emulated processor can keep up.
"""

import re
import socket
import statistics
import time
from contextlib import contextmanager, suppress

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from flowround_lab.lab import open_lab
from flowround_lab.requirements import choose_datapath
from tests.switch.traffic import Blast, Transfer, connect, fabric, flow_rules, socket_on

pytestmark = [pytest.mark.switch, pytest.mark.timeout(600)]

UDP_SEGMENT, SO_RCVBUFFORCE = 103, 33
CAP_BPS = 2e6
QUEUES = "priority: {queues: [0, 1, 2]}\n"


def settings(more="", capacity="40Mbit/s"):
    """h3 and h4 are capped far below their wires. h5's wire is slow, so a queue forms there."""
    return fabric(
        "",
        "",
        "capacity: {ingress: 2Mbit/s}",
        "capacity: {egress: 2Mbit/s}",
        "line_rate: 2Mbit/s, capacity: 2Mbit/s",
        top=f"{more}round: 100ms\ncapacity: {capacity}\nline_rate: 100Mbit/s",
    )


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    if choose_datapath() != "kernel":
        pytest.skip("this needs the kernel's openvswitch module: see `make test-kernel`")
    file = tmp_path_factory.mktemp("kernel") / "fabric.yaml"
    file.write_text(settings(QUEUES))
    with open_lab(str(file)) as running:
        running.fabric_file = file
        running.controller.wait_for_solver()
        assert running.net.unreachable(timeout_s=20) == []
        reload(running, settings())
        yield running
        print(running.controller.log())


def reload(lab, text):
    lab.fabric_file.write_text(text)
    assert lab.controller.request("POST", "/v1/reload")[0] == 200


@contextmanager
def reloaded(lab, text):
    reload(lab, text)
    try:
        yield
    finally:
        reload(lab, settings())


def meter_counts(lab):
    """The packets and bytes that all meters have seen."""
    counts = re.findall(r"_in_count:(\d+) byte_in_count:(\d+)", lab.ovs.ofctl("meter-stats", "s1"))
    return [sum(map(int, column)) for column in zip(*counts, strict=True)]


def steady_rate_bps(lab, src, dst):
    with Blast(lab, src, dst, 2 * CAP_BPS) as blast:
        time.sleep(2)  # The meter's burst is used up by then.
        return blast.rate_bps(3)


def test_packets_take_the_kernels_datapath(lab):
    assert Transfer(lab, "h1", "h2", 500_000).arrives_whole()
    assert re.search(r"system@ovs-system: hit:[1-9]", lab.ovs.appctl("dpif/show"))


@pytest.mark.parametrize("hosts", [("h3", "h2"), ("h1", "h4")], ids=["ingress", "egress"])
def test_a_cap_holds(lab, hosts):
    rate_bps = steady_rate_bps(lab, *hosts)
    print(f"share of the cap: {rate_bps / CAP_BPS:.3f}")
    assert rate_bps == pytest.approx(CAP_BPS, rel=0.1)


def send_offloaded(lab, src, dst, packets, every_s):
    """Sends packets of 40 datagrams each, and returns how many packets' worth arrive."""
    lab.net.run_on(src, "ip", "link", "set", "eth0", "gso_max_segs", "44")
    with (
        socket_on(lab, dst, kind=socket.SOCK_DGRAM) as receiving,
        socket_on(lab, src, kind=socket.SOCK_DGRAM) as sending,
    ):
        receiving.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
        receiving.bind((lab.net[dst].IP(), 0))
        receiving.settimeout(1)
        sending.connect(receiving.getsockname())
        # The first packets of a flow go through ovs-vswitchd, and are cut up on the way.
        sending.send(b"first")
        receiving.recv(2048)
        time.sleep(0.3)
        sending.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1472)
        for _ in range(packets):
            sending.send(bytes(40 * 1472))
            time.sleep(every_s)
        datagrams = 0
        with suppress(TimeoutError):
            while receiving.recv(2048):
                datagrams += 1
    return datagrams / 40


def test_offloaded_packets_are_metered_whole_and_by_their_size(lab):
    packet_bits = 40 * 1472 * 8
    packets_before, bytes_before = meter_counts(lab)
    assert send_offloaded(lab, "h1", "h4", 4, every_s=0.5) == 4
    packets, total_bytes = meter_counts(lab)
    assert (total_bytes - bytes_before) / (packets - packets_before) > 10_000

    began = time.monotonic()
    arrived_bits = send_offloaded(lab, "h1", "h4", 60, every_s=0.05) * packet_bits
    assert 2.5 * CAP_BPS < arrived_bits < (time.monotonic() - began) * CAP_BPS < 60 * packet_bits


def test_every_meter_has_room_for_an_offloaded_packet(lab):
    with reloaded(lab, settings(capacity="1Mbit/s")):
        wait_until(lambda: "rate=1000 " in lab.ovs.ofctl("dump-meters", "s1"), "the new caps")
        assert min(burst_kbit for _, burst_kbit in bands(lab)) * 1000 > 65_536 * 8
        assert send_offloaded(lab, "h1", "h2", 2, every_s=0.6) == 2


def bands(lab):
    meters = lab.ovs.ofctl("dump-meters", "s1")
    found = re.findall(r"kbps[^\n]*\ntype=drop rate=(\d+) burst_size=(\d+)", meters)
    return [(int(rate_kbps), int(burst_kbit)) for rate_kbps, burst_kbit in found]


@pytest.mark.parametrize("gigabits", [10, 400])
def test_fast_ports_get_meters_that_linux_can_refill(lab, gigabits):
    with reloaded(lab, settings(capacity=f"{gigabits}Gbit/s")):
        wait_until(lambda: max(bands(lab))[0] == gigabits * 10**6, "the new caps")
        for rate_kbps, burst_kbit in bands(lab):
            # Linux refills by rate times whole milliseconds, at most those that fill the burst.
            assert 0 < burst_kbit * 1000 // rate_kbps * rate_kbps < 2**32
        drops = lab.ovs.meter_drops(["s1"])
        assert Transfer(lab, "h1", "h2", 2_000_000).arrives_whole()
        assert lab.ovs.meter_drops(["s1"]) == drops


def test_a_flow_that_waits_is_held_by_its_meter(lab):
    with Client() as client, Blast(lab, "h2", "h4", CAP_BPS) as rogue:
        holder = Transfer(lab, "h1", "h4", 10**8, client)
        wait_until(lambda: holder.port in flow_rules(lab), "the first flow's turn")
        (src, src_port), (dst, dst_port) = rogue.sending.getsockname(), rogue.sending.getpeername()
        ports = {"src_port": src_port, "dst_port": dst_port, "protocol": "udp"}
        with client.flow_between(src, dst, 10**10, **ports):
            wait_until(lambda: rogue.rate_bps(1) < 0.15 * CAP_BPS, "the meter to hold the sender")
            wait_until(lambda: holder.rate_bps(2) > 0.75 * CAP_BPS, "the round's flow to recover")
            assert 0 < rogue.rate_bps(2) < 0.15 * CAP_BPS
        holder.stop()


def test_vlans_stay_apart_and_are_capped(lab):
    tags = {"s1-eth1": 10, "s1-eth2": 20, "s1-eth4": 10}
    try:
        for port, tag in tags.items():
            lab.ovs.vsctl("set", "port", port, f"tag={tag}")
        lab.net.run_on("h3", "ip", "link", "add", "link", "eth0", "v10", "type", "vlan", "id", 10)
        lab.net.run_on("h3", "sh", "-c", "ip link set v10 up; ip route add 10.0.0.1 dev v10")
        assert lab.net.unreachable([("h1", "h4"), ("h3", "h1")], timeout_s=15) == []
        assert lab.net.unreachable([("h1", "h2")], timeout_s=2) == [("h1", "h2")]
        assert steady_rate_bps(lab, "h3", "h1") == pytest.approx(CAP_BPS, rel=0.1)
        assert steady_rate_bps(lab, "h1", "h4") == pytest.approx(CAP_BPS, rel=0.1)
    finally:
        lab.net.run_on("h3", "ip", "link", "delete", "v10")
        for port in tags:
            lab.ovs.vsctl("clear", "port", port, "tag")


def small_beside_large(lab):
    """The median seconds of 3 kB into h5 while a large flow fills its port, and that one's rate."""
    large = Transfer(lab, "h1", "h5", 10**8)
    wait_until(lambda: large.received > 600_000, "the large flow to fill the queue")
    began, before, times_s = time.monotonic(), large.received, []
    for _ in range(7):
        sending, receiving = connect(lab, "h2", "h5")
        with sending, receiving:
            sent_at = time.monotonic()
            sending.sendall(bytes(3_000))
            assert len(receiving.recv(3_000, socket.MSG_WAITALL)) == 3_000
            times_s.append(time.monotonic() - sent_at)
        time.sleep(0.5)
    print("each small flow, in ms:", *(round(time_s * 1000) for time_s in times_s))
    rate_bps = (large.received - before) * 8 / (time.monotonic() - began)
    large.sending.shutdown(socket.SHUT_RDWR)
    large.stop()
    return statistics.median(times_s), rate_bps


def test_openflow_queues_put_a_small_flow_ahead_of_a_large_one(lab):
    with reloaded(lab, settings(f"{QUEUES}observe: true\n")):
        ahead_s, ahead_bps = small_beside_large(lab)
        assert lab.controller.status()["switches"][0]["warnings"] == []
        queues = lab.ovs.ofctl("queue-stats", "s1", "5")
        assert int(re.search(r"queue 1: bytes=(\d+)", queues)[1]) > 500_000
    behind_s, behind_bps = small_beside_large(lab)
    print(f"small flow: {ahead_s * 1000:.0f} ms with queues, {behind_s * 1000:.0f} ms without")
    print(f"large flow: {ahead_bps / 1e6:.2f} Mbit/s with queues, {behind_bps / 1e6:.2f} without")
    assert ahead_s < 0.3 * behind_s
    assert ahead_bps > 0.8 * behind_bps


def test_caps_hold_without_the_controller_and_after_the_switch_restarts(lab):
    with Blast(lab, "h1", "h4", 2 * CAP_BPS):
        lab.ovs.restart()
        wait_until(lambda: "rate=2000 " in lab.ovs.ofctl("dump-meters", "s1"), "the caps", 60)
    lab.controller.wait_for_switches()
    assert lab.net.unreachable([("h1", "h4")], timeout_s=15) == []
    lab.controller.kill()
    assert steady_rate_bps(lab, "h1", "h4") == pytest.approx(CAP_BPS, rel=0.1)
    lab.start_controller()
    with Client() as client:
        transfer = Transfer(lab, "h2", "h4", 500_000, client)
        assert transfer.arrives_whole()
        assert transfer.flow.scheduled
