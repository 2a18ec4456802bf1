"""A real agent and a real controller: on loopback, and then through Open vSwitch."""

import csv
import json
import signal
import subprocess
import sys
import time
from collections import Counter
from itertools import pairwise

import pytest

from flowround.client import Client
from flowround.programs import run, wait_until
from flowround.shaping import frame_rate_bps
from flowround_lab.agents import running_agents
from tests.agent.rig import PORT, QUEUE_BPS, connect, is_set_by_agent, pacing_of, send_meanwhile
from tests.loopback import FABRIC

pytestmark = pytest.mark.switch
DSCPS = (0, 3, 5, 7, 9, 11, 13, 15)
QUEUED = FABRIC.replace("20Mbit/s", "80Mbit/s") + f"priority: {{dscp: {list(DSCPS)}}}\n"
FETCH = f"""
import socket
with socket.create_connection(("127.0.0.2", {PORT}), source_address=("127.0.0.1", 0)) as sock:
    sock.sendall(b"?")
    print(sock.getsockname()[1], flush=True)
    while sock.recv(1 << 20): pass
"""


def recorded(file, count):
    def rows():
        found = list(csv.DictReader(file.read_text().splitlines()))
        return len(found) >= count and found

    return wait_until(rows, f"{count} recorded flows")


def test_flows_and_jobs_are_recorded_and_shown_with_their_true_sizes_and_times(
    cgroup, start_controller, start_agent, peer, tmp_path
):
    controller = start_controller(QUEUED, ["--record", file := tmp_path / "flows.csv"])
    assert "Scheduling flows for" in start_agent(controller=controller).log()
    sock, _ = connect()
    with sock:
        for count, size in enumerate((700, 3_000_000, 12_345), start=1):
            began_at = time.monotonic()
            sock.sendall(bytes(size))
            row = recorded(file, count)[-1]
            assert (int(row["size"]), row["known"], row["outcome"]) == (size, "agent", "finished")
            least_s = 0.9 * size * 8 / QUEUE_BPS if size > 1_000_000 else 0
            assert least_s <= float(row["response"]) <= time.monotonic() - began_at
    assert {flow["size"] for flow in controller.status()["recent"]} == {700, 3_000_000, 12_345}
    counted = 'flowround_flow_bytes_total{known="agent",treated="scheduled"} '
    metrics = controller.http.get("/metrics").text
    assert float(metrics.partition(counted)[2].split()[0]) == 3_013_045
    assert 'flowround_response_seconds_count{mode="agent",size="small"} 2.0' in metrics

    job = [sys.executable, "-m", "flowround", "exec", "--group", "restore", "--weight", "3"]
    job += ["--deadline", "10min", "--"]
    with subprocess.Popen([*job, sys.executable, "-c", FETCH], stdout=subprocess.PIPE) as reader:
        port = int(reader.stdout.readline())
        peer.wait_for(port, 1)
        peer.accepted[port].sendall(bytes(500_000))
        rows = recorded(file, 5)
        reader.kill()
    found = {int(row["size"]): (row["src"], row["dst"], row["group"]) for row in rows}
    assert found[3_000_000] == ("h1", "h2", "")
    assert found[1] == ("h1", "h2", "restore")
    assert found[500_000] == ("h2", "h1", "restore")
    fetched = next(row for row in rows if row["size"] == "500000")
    assert float(fetched["weight"]) == 3
    assert 500 < float(fetched["deadline"]) - float(fetched["start"]) < 601


@pytest.mark.parametrize("mode", ["schedule", "watch"])
def test_each_flow_is_recorded_once_on_a_kept_connection_and_beside_the_client(
    cgroup, start_controller, start_agent, peer, tmp_path, mode
):
    fabric = QUEUED + f"mode: {mode}\n"
    controller = start_controller(fabric, ["--record", file := tmp_path / "flows.csv"])
    start_agent(controller=controller)
    sock, port = connect()
    with sock:
        for count in range(1, 6):
            sock.sendall(bytes(200))  # A header.
            for _piece in range(8):
                sock.sendall(bytes(65_536))
            peer.wait_for(port, count * 524_488)
            peer.accepted[port].send(b"?")
            sock.recv(1)
    with Client(controller.url) as client:
        for size in (900, 600_000):
            sock, port = connect()
            with sock, client.flow(sock, size) as flow:
                flow.sendall(bytes(size))
            peer.wait_for(port, size)
            # As `pipe` does, which knows nothing of the socket that carries its bytes.
            sock, port = connect("127.0.0.3")
            with sock, client.flow_between("127.0.0.1", "127.0.0.3", size + 1) as flow:
                while flow.sent <= size:
                    sock.sendall(bytes(flow.take(size + 1 - flow.sent)))
            peer.wait_for(port, size + 1)
    time.sleep(0.3)
    with connect("127.0.0.4")[0] as sock:
        sock.sendall(bytes(77))
    wait_until(lambda: ",77," in file.read_text(), "the last flow")
    found = Counter((int(row["size"]), row["known"]) for row in recorded(file, 1))
    declared = {(size, "declared"): 1 for size in (900, 901, 600_000, 600_001)}
    assert found == {(524_488, "agent"): 5, (1, "agent"): 5, (77, "agent"): 1} | declared


def test_a_kernel_that_cannot_wake_a_socket_keeps_marks_alone(
    cgroup, start_controller, peer, capture
):
    older = "import flowround.agent.kernel as k; k.Program.can_wake = lambda _: False"
    program = [sys.executable, "-c", f"{older}; import flowround.sender_cli as c; c.main()"]
    controller = start_controller(QUEUED)
    command = [*program, "agent", "--cgroup", cgroup.folder, "--controller", controller.url]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert "this kernel cannot hold a socket" in agent.stderr.readline()
            sock, port = connect()
            with sock:
                send_meanwhile(sock, 300_000_000)
                peer.wait_for(port, 2_000_000)
                assert capture.marks(port)[-1] in DSCPS[1:]
                assert pacing_of(sock) is None
                assert [flow["holder"] for flow in controller.status()["flows"]] == ["nobody"]
        finally:
            agent.kill()
    doctor = subprocess.run([*program, "doctor", "--agent"], capture_output=True, check=False)
    assert b"MISSING  a kernel that can hold and wake a socket" in doctor.stdout


def test_watching_changes_nothing_and_a_reload_switches_it_on_open_sockets(
    cgroup, start_controller, start_agent, peer, capture
):
    controller = start_controller(QUEUED + "mode: watch\n")
    agent = start_agent(controller=controller)
    assert "Watching" in agent.log()
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 300_000_000)
        peer.wait_for(port, 2_000_000)
        assert set(capture.marks(port)) == {0}
        assert (pacing_of(sock), is_set_by_agent(sock)) == (None, False)
        assert controller.status()["flows"][0]["src"] == "h1"
        for mode, is_marked in (("schedule", True), ("watch", False)):
            controller.fabric_file.write_text(QUEUED + f"mode: {mode}\n")
            controller.process.send_signal(signal.SIGHUP)
            wait_until(lambda wanted=is_marked: bool(capture.marks(port)[-1]) == wanted, mode)


def test_in_a_trial_only_the_scheduling_periods_have_marks_and_all_flows_are_reported(
    cgroup, start_controller, start_agent, peer, capture, tmp_path
):
    fabric = QUEUED + "mode: trial\ntrial: {period: 1s, seed: 1}\n"
    controller = start_controller(fabric, ["--record", file := tmp_path / "flows.csv"])
    start_agent(controller=controller)
    sent = []

    def has_seen_both_kinds():
        sock, port = connect()
        with sock:
            sock.sendall(bytes(400_000))
            sent.append(port)
            treated = recorded(file, len(sent))[-1]["treated"]
            is_changed = any(capture.marks(port)) or is_set_by_agent(sock)
        seen[treated, is_changed] += 1
        return min(seen["watched", False], seen["scheduled", True]) >= 6

    seen = Counter()
    wait_until(has_seen_both_kinds, "flows of both kinds of period")
    # A flow may begin while the news of a change is on its way to the agent.
    changes = len({row["period"] for row in recorded(file, len(sent))})
    assert seen["watched", True] + seen["scheduled", False] <= changes


def test_flows_go_as_plain_tcp_while_the_controller_is_frozen_or_dead(
    cgroup, start_controller, start_agent, peer, capture
):
    controller = start_controller(QUEUED)
    agent = start_agent(controller=controller)
    sock, port = connect()
    with sock:
        send_meanwhile(sock, 300_000_000)
        for fault, cure in ((signal.SIGSTOP, signal.SIGCONT), (signal.SIGKILL, 0)):
            wait_until(lambda: any(capture.marks(port)[-1:]), "a mark")
            controller.process.send_signal(fault)
            capture.wait_for(port, 0)
            agent.wait_until_it_says("Flows go as plain TCP")
            controller.process.send_signal(cure)


def test_the_hosts_queues_take_the_ports_rate_and_go_while_watching_or_with_no_controller(
    cgroup, start_controller, start_agent
):
    setting_up = ["link add own0 up type veth peer name own1", "address add 10.9.0.1/24 dev own0"]
    run("ip", "-batch", "-", lines=setting_up)
    fabric = QUEUED.replace("127.0.0.4", "10.9.0.1")
    controller = start_controller(fabric)
    start_agent("--queues", controller=controller)

    def classes():
        return run("tc", "class", "show", "dev", "own0")

    assert f"root rate {frame_rate_bps(80_000_000) // 1000}Kbit" in classes()
    for mode in ("watch", "schedule"):
        controller.fabric_file.write_text(fabric + f"mode: {mode}\n")
        controller.process.send_signal(signal.SIGHUP)
        wait_until(lambda wanted=mode == "schedule": bool(classes()) == wanted, mode)
    controller.kill()
    wait_until(lambda: not classes(), "the queues to go")


def test_the_agent_says_that_its_token_is_wrong(cgroup, start_controller, start_agent, tmp_path):
    controller = start_controller(token="right")
    (token := tmp_path / "token").write_text("wrong")
    agent = start_agent("--token-file", token, controller=controller, wait=False)
    agent.wait_until_it_says("Flows go as plain TCP")
    assert "give its token" in agent.log()


def test_equal_transfers_take_turns_in_one_queue_and_the_waiting_one_is_never_silent(
    needs_root, start_lab
):
    ports = ", ".join(f"{n}: {{host: h{n}, ip: 10.0.0.{n}}}" for n in (1, 2, 3))
    fabric = f"capacity: 10Mbit/s\nswitches: {{s1: {{dpid: 1, ports: {{{ports}}}}}}}\n"
    lab = start_lab(fabric)
    size = round(0.9 * lab.net.layout.slowest_bps / 8)
    program = [sys.executable, "-m", "benchmarks.agent_hosts"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        running_agents(lab, ["h1", "h2"]) as agents,
        lab.net["h3"].popen([*program, "watch_arrivals", "2"]) as receiver,
    ):
        receiver.stdout.readline()
        words = [*program, "send_and_close", lab.net["h3"].IP(), size]
        senders = [subprocess.Popen(agent.command(*words), **pipes) for agent in agents.values()]
        receiver.stdout.readline()
        for sender in senders:
            sender.stdin.close()
        arrivals = json.loads(receiver.stdout.readline())
        assert [sender.wait() for sender in senders] == [0, 0]
    assert arrivals["sizes"] == [size, size]
    times = {
        name: [at for at, source, length in arrivals["packets"] if source == ip and length > 1000]
        for name, ip in ((name, lab.net[name].IP()) for name in agents)
    }
    first, second = sorted(times.values(), key=lambda arrived: arrived[len(arrived) // 2])
    nearly_done = first[len(first) * 9 // 10]
    # Sharing the port, the second would have had as much as the first by then.
    assert sum(at < nearly_done for at in second) < len(second) / 3
    assert max(later - at for at, later in pairwise(second)) < 0.5
