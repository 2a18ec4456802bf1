import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from flowround.client import Client
from flowround.programs import wait_until
from flowround_controller.fabric.model import Listener
from flowround_controller.listening import bind
from flowround_scheduler.workloads import read_flows
from tests.loopback import FABRIC, free_port

# A is the smallest, but it stands in the way of both of the others.
FLOWS = {"A": ("h1", "h3", 10**8), "B": ("h1", "h4", 11 * 10**7), "C": ("h2", "h3", 12 * 10**7)}


@contextmanager
def three_flows(controller):
    """They take what they are granted, and are far from their ends when they are cancelled."""
    over = threading.Event()

    def send(name):
        src, dst, size = FLOWS[name]
        with client.flow_between(src, dst, size, label=name) as flow:
            while not over.is_set():
                flow.take(size - flow.sent)

    with Client(controller.url) as client, ThreadPoolExecutor(3) as threads:
        senders = [threads.submit(send, name) for name in FLOWS]
        try:
            yield
        finally:
            over.set()
    for sender in senders:
        sender.result()


def wait_for_turns(controller, labels):
    def have_the_ports():
        flows = controller.status()["flows"]
        return len(flows) == 3 and {f["label"] for f in flows if f["granted_bps"] > 1e7} == labels

    wait_until(have_the_ports, f"{labels} to have the ports")


def test_with_a_full_disk_it_starts_and_schedules_and_shows_the_loss(start_controller, flowround):
    controller = start_controller(FABRIC, ["--record", "/dev/full"])
    flow = controller.http.post("/v1/flows", json={"src": "h1", "dst": "h2", "size": 1000}).json()
    controller.http.post(f"/v1/flows/{flow['id']}/finish").raise_for_status()
    wait_until(lambda: controller.status()["recording_losses"][0]["rows"], "the loss")
    shown = flowround("status", "--controller", controller.url).stdout
    assert "Error: Rows lost from /dev/full: 1. It cannot be written (" in shown
    assert "flowround_recording_lost_rows_total 1" in controller.http.get("/metrics").text


def test_each_policy_gives_its_own_turns_and_recordings_replay_and_outlast_a_restart(
    start_controller, flowround, tmp_path
):
    recording = tmp_path / "seen.csv"
    controller = start_controller(FABRIC + "policy: srpt\n", ["--record", recording])
    with three_flows(controller):
        wait_for_turns(controller, {"A"})
        controller.fabric_file.write_text(FABRIC)
        assert controller.http.post("/v1/reload").json()["changed"] == ["policy"]
        wait_for_turns(controller, {"B", "C"})
        wait_until(lambda: controller.status()["planned_share"] > 0, "turns that follow a plan")

    controller.process.terminate()
    assert controller.process.wait(10) == 0
    replay = ["--fabric", controller.fabric_file, "--round", "1s", "--policy", "srpt", "--json"]
    assert json.loads(flowround("simulate", recording, *replay).stdout)["flows"] == 3

    first_run = recording.read_text()
    controller.start()
    flow = {"src": "h1", "dst": "h2", "size": 1000, "group": "job"}
    controller.http.delete(f"/v1/flows/{controller.http.post('/v1/flows', json=flow).json()['id']}")
    wait_until(lambda: "job" in recording.read_text(), "the new flow")
    assert list(read_flows(recording).group_names()) == ["job"]
    assert [file.read_text() for file in tmp_path.glob("seen.*.csv")] == [first_run]


def test_a_bad_file_is_refused_whole_and_a_good_one_is_taken_by_the_watch(start_controller):
    controller = start_controller(FABRIC + "round: 20ms\n", ["--watch"])
    controller.fabric_file.write_text(FABRIC + "round: 40ms\npolcy: srpt\n")
    answer = controller.http.post("/v1/reload")
    assert (answer.status_code, "line 11" in answer.text) == (422, True)
    assert controller.status()["round_ms"] == 20

    controller.fabric_file.write_text(FABRIC + "round: 50ms\n")
    wait_until(lambda: controller.status()["round_ms"] == 50, "the watch")
    assert controller.status()["reload_error"] is None
    with Client(controller.url) as client, client.flow_between("h1", "h2", 200_000, 0.01) as flow:
        while flow.sent < 200_000:
            flow.take(200_000 - flow.sent)
    wait_until(lambda: controller.status()["ended_flows"]["missed_deadline"], "the miss")


def test_a_listener_on_every_ipv6_address_takes_ipv4_too():
    with bind(Listener("::", 0), "api") as listener:
        socket.create_connection(("127.0.0.1", listener.getsockname()[1])).close()


@pytest.mark.parametrize(("flag", "other"), [("--api", "--openflow"), ("--openflow", "--api")])
def test_a_port_in_use_is_one_sentence(flowround, flag, other):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        taken = holder.getsockname()[1]
        done = flowround("run", "small", flag, taken, other, free_port(), timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: cannot listen on 127.0.0.1:{taken} (Address already")


def test_sigterm_ends_it_while_an_app_is_still_loading(tmp_path):
    (tmp_path / "slow.py").write_text("print('loading', flush=True)\nimport time\ntime.sleep(60)\n")
    addresses = ["--api", str(free_port()), "--openflow", str(free_port())]
    command = [sys.executable, "-m", "flowround", "run", "small", "--app", "slow.py", *addresses]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"loading\n"
            process.terminate()
            assert process.wait(10) == 0
        finally:
            process.kill()
