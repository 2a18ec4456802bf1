"""`flowround queues`: the printed commands are run, and frames are sent through what they make."""

import socket
import struct
import subprocess

import pytest

from flowround_controller.fabric.load import load_fabric
from flowround_lab.programs import run
from flowround_lab.queue_scripts import host_script, switch_script
from flowround_scheduler.errors import InputError
from flowround_tools.cli.queues import queues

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


def apply(script):
    subprocess.run(["sh"], input=script, text=True, check=True)


@pytest.mark.parametrize("machine", [{"switch": "any-name"}, {"host": "h9", "interface": "near"}])
def test_dscp_queues_let_urgent_frames_pass_a_backlog(capsys, fabric_file, wire, machine):
    lab, near, far = wire
    queues(str(fabric_file()), **machine)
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
    queues(str(file))
    apply(capsys.readouterr().out)
    for _ in range(60):
        near.send(frame(b"u"))
        near.send(frame(b"m", dscp=8))
    near.send(frame(b"!", dscp=8))
    past_the_burst = arrivals(far, last=b"!")[40:80]
    assert past_the_burst.count("u") == pytest.approx(20, abs=5)


def test_openflow_queues_let_urgent_frames_pass_a_backlog(capsys, fabric_file, wire):
    _, near, far = wire
    queues(str(fabric_file("{queues: [5, 0]}", port="near")))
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
