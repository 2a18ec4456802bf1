"""`flowround queues`: the printed commands are run, and frames are sent through what they make."""

import socket
import struct
import subprocess
from contextlib import ExitStack

import pytest

from flowround import shaping
from flowround.programs import run
from flowround.sender_cli import build_app
from flowround_controller.fabric.load import load_fabric
from flowround_lab.queue_scripts import host_script, switch_script
from flowround_scheduler.errors import InputError

# Port 9 of the switch of `small`. A full frame takes 120 ms here, so a queue lasts for seconds.
FABRIC = """
capacity: 100kbit/s
priority: {priority}
switches:
  any-name: {{dpid: 1, ports: {{{port}: {{host: h9}}}}}}
"""
SENDER = b"\x02\0\0\0\0\x99"
BACKLOG = 40


@pytest.fixture
def fabric_file(tmp_path):
    def write(priority="{dscp: [0, 8, 46]}", port=9):
        (file := tmp_path / "queues.yaml").write_text(FABRIC.format(priority=priority, port=port))
        return file

    return write


@pytest.fixture
def wire(start_lab):
    """Raw sockets at both ends of `near`, which is port 9 of the lab's switch."""
    lab = start_lab("small", control="none")
    run("ip", "link", "add", "near", "up", "type", "veth", "peer", "name", "far")
    run("ip", "link", "set", "far", "up")
    lab.ovs.vsctl("add-port", "s1", "near", "--", "set", "Interface", "near", "ofport_request=9")
    every_protocol = socket.htons(3)
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as near,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW, every_protocol) as far,
    ):
        near.bind(("near", 0))
        far.bind(("far", 0))
        far.settimeout(30)
        yield lab, near, far


def frame(name, ip_version=4, dscp=0):
    ethertype, first_word = {4: (0x0800, 0x4500 | dscp << 2), 6: (0x86DD, 0x6000 | dscp << 6)}[
        ip_version
    ]
    return (SENDER * 2 + struct.pack("!HH", ethertype, first_word)).ljust(1513, b"\0") + name


def arrivals(far, last):
    """The names of the frames that come, up to the one named `last`."""
    names = b""
    while not names.endswith(last):
        if (data := far.recv(2000)).startswith(SENDER):
            names += data[-1:]
    return names.decode()


def queues(*arguments):
    build_app("queues")(["queues", *map(str, arguments)], standalone_mode=False)


def apply(script):
    subprocess.run(["sh"], input=script, text=True, check=True)


@pytest.mark.parametrize("machine", ["--switch any-name", "--host h9 --interface near"])
def test_dscp_queues_let_urgent_frames_pass_a_backlog(capsys, fabric_file, wire, machine):
    lab, near, far = wire
    queues(fabric_file(), *machine.split())
    script = capsys.readouterr().out
    apply(script)
    apply(script)
    if "switch" in machine:
        lab.ovs.vsctl("set", "Bridge", "s1", "external_ids:changed=yes")  # It rereads its ports.
    for number in range(BACKLOG):
        near.send(frame(b"-", ip_version=(4, 6)[number % 2], dscp=46))
    near.send(frame(b"u", dscp=3))  # A mark that the fabric does not name.
    near.send(frame(b"4", dscp=8))
    near.send(frame(b"6", ip_version=6, dscp=8))
    order = arrivals(far, last=b"6")
    assert order.replace("-", "") == "u46"
    assert order.count("-") < BACKLOG / 2


def test_unmarked_and_marked_frames_each_get_half_of_a_full_port(capsys, fabric_file, wire):
    _, near, far = wire
    file = fabric_file()
    file.write_text(file.read_text().replace("100kbit/s", "1Mbit/s"))
    queues(file)
    apply(capsys.readouterr().out)
    for _ in range(60):
        near.send(frame(b"u"))
        near.send(frame(b"m", dscp=8))
    near.send(frame(b"!", dscp=8))
    past_the_burst = arrivals(far, last=b"!")[40:80]
    assert past_the_burst.count("u") == pytest.approx(20, abs=5)


def order_of(far, *batches, last=b"!"):
    """Queues every batch at once. Each has a socket of its own, which holds only 90 frames."""
    with ExitStack() as stack:
        socks = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in batches]
        for sock, batch in zip(map(stack.enter_context, socks), batches, strict=True):
            for each in batch:
                sock.sendto(each, ("near", 0))
        return arrivals(far, last)


def test_the_last_class_gets_its_share_of_a_port_that_others_fill(wire):
    _, first, *_, last = shaping.RECOMMENDED_DSCPS
    shaping.replace_queues("near", 2_000_000, shaping.RECOMMENDED_DSCPS)
    urgent = [*[frame(b"1", dscp=first)] * 84, frame(b"!", dscp=first)]
    order = order_of(wire[2], [frame(b"u")] * 85, urgent, [frame(b"7", dscp=last)] * 20)
    # Any class may send two frames at once. Then 2% of the 170 frames are due to this one.
    assert 2 + 2 <= order.count("7") <= 2 + 5


@pytest.mark.parametrize(
    ("classes", "marks"),
    [
        # Every mark that a standard assigns, and those of ssh's `lowdelay` and `throughput`.
        (shaping.RECOMMENDED_DSCPS, [1, 2, 4, *range(8, 41, 2), 44, 45, 46, 48, 56]),
        ((0, 8, 16, 24, 32, 40, 48, 56), [48, 56]),
    ],
)
def test_other_programs_marks_wait_as_unmarked_frames_do(fabric_file, wire, classes, marks):
    file = fabric_file(f"{{dscp: {list(classes)}}}")
    file.write_text(file.read_text().replace("100kbit/s", "2Mbit/s"))
    apply("\n".join(host_script(load_fabric(file), "h9", "near")))
    backlog = [frame(b"-", dscp=classes[1])] * 80
    heartbeats = [frame(b"h", dscp=dscp) for dscp in marks for _ in range(3)]
    # Only in the same queue do they all keep ahead of the unmarked frame.
    assert order_of(wire[2], backlog, [*heartbeats, frame(b"!")]).count("h") == len(heartbeats)


def test_the_agents_queues_are_mended_and_a_killed_agents_are_removed(wire):
    def classes():
        return run("tc", "class", "show", "dev", "near").count("leaf")

    agents = shaping.HostQueues()
    for damage in ("", "qdisc delete dev near root", "qdisc delete dev near parent f10:11"):
        run("tc", "-batch", "-", lines=[damage])
        agents.make("near", 10**8, (0, 3, 5))
        assert classes() == 3
    shaping.HostQueues().remove()
    assert classes() == 0


def test_a_fast_card_keeps_its_transmit_queues(fabric_file, wire):
    run("ip", "link", "add", "fast", "up", "numtxqueues", "4", "type", "veth")
    with pytest.raises(shaping.SlowdownError, match="several transmit queues"):
        shaping.HostQueues().make("fast", 25 * 10**9, (0, 3))
    file = fabric_file()
    file.write_text(file.read_text().replace("100kbit/s", "25Gbit/s"))
    for name, status, kind in [("fast", 1, "noqueue"), ("near", 0, "htb")]:
        script = "\n".join(host_script(load_fabric(file), "h9", name))
        done = subprocess.run(["sh"], input=script, text=True, capture_output=True)
        assert (done.returncode, shaping.read_qdiscs()[name].kind) == (status, kind)


def test_a_port_of_40_gbit_gets_its_whole_rate_or_no_queues(fabric_file, wire):
    for priority, rate, status, ceilings in [
        ("{queues: [0, 1]}", "40Gbit/s", 1, 0),
        ("{dscp: [0, 3]}", "about 10Gbit/s", 1, 0),
        ("{dscp: [0, 3]}", "40Gbit/s", 0, 3),
    ]:
        file = fabric_file(priority)
        file.write_text(file.read_text().replace("100kbit/s", rate))
        script = "\n".join(switch_script(load_fabric(file)))
        assert subprocess.run(["sh"], input=script, text=True).returncode == status
        classes = run("tc", "class", "show", "dev", "near")
        assert classes.count("ceil") == classes.count("ceil 39375Mbit") == ceilings


def test_openflow_queues_let_urgent_frames_pass_a_backlog(capsys, fabric_file, wire):
    _, near, far = wire
    queues(fabric_file("{queues: [5, 0]}", port="near"))
    apply(capsys.readouterr().out)
    for queue, names in [(0, [b"-"] * BACKLOG), (5, [b"1", b"2", b"3"])]:
        # This is all that the kernel datapath does for `set_queue`.
        near.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 0x10001 + queue)
        for name in names:
            near.send(frame(name))
    assert arrivals(far, last=b"3").count("-") < BACKLOG / 2


def test_a_script_stops_at_a_port_or_switch_that_is_not_there(fabric_file, start_lab):
    start_lab("small", control="none")
    file = fabric_file()
    for text, words in [("dpid: 1", "no port 9"), ("dpid: 7", "no bridge here")]:
        file.write_text(file.read_text().replace("dpid: 1", text))
        script = "\n".join(switch_script(load_fabric(file)))
        done = subprocess.run(["sh"], input=script, text=True, capture_output=True)
        assert (done.returncode, words in done.stderr) == (1, True)


def test_an_interface_name_stays_text(fabric_file, tmp_path):
    name = "$(touch made); 'x"
    setting = next(x for x in host_script(load_fabric(fabric_file()), "h9", name) if "port=" in x)
    shown = subprocess.check_output(["sh", "-c", f'{setting}; echo "$port"'], cwd=tmp_path)
    assert shown.decode() == f"{name}\n"


def test_what_has_no_queues_is_refused_with_the_cure(fabric_file):
    with pytest.raises(InputError, match="add `priority"):
        switch_script(load_fabric("small"))
    with pytest.raises(InputError, match="any-name"):
        switch_script(load_fabric(fabric_file()), "anyname")
    with pytest.raises(InputError, match="only on a switch"):
        host_script(load_fabric(fabric_file("{queues: [0, 1]}")), "h9", "eth0")
