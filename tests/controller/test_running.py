import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from flowround.client import Client
from flowround_lab.programs import wait_until
from flowround_scheduler.workloads import read_flows
from tests.loopback import FABRIC

# A is the smallest, but it stands in the way of both of the others.
FLOWS = {"A": ("h1", "h3", 720_000), "B": ("h1", "h4", 960_000), "C": ("h2", "h3", 1_200_000)}


def finishing_order(controller):
    def send(name):
        src, dst, size = FLOWS[name]
        with client.flow_between(src, dst, size, label=name) as flow:
            while flow.sent < size:
                flow.take(size - flow.sent)
        return time.monotonic(), name

    with Client(controller.url) as client, ThreadPoolExecutor(3) as threads:
        return "".join(name for _, name in sorted(threads.map(send, FLOWS)))


def test_each_policy_gives_its_own_order_and_a_recording_replays(
    start_controller, flowround, tmp_path
):
    recording = tmp_path / "seen.csv"
    controller = start_controller(FABRIC, ["--record", recording])
    wait_until(lambda: controller.status()["solver"]["state"] == "ok", "the solver")
    assert finishing_order(controller) == "BCA"
    assert controller.status()["planned_share"] > 0.8

    controller.fabric_file.write_text(FABRIC + "policy: srpt\n")
    assert controller.http.post("/v1/reload").json()["changed"] == ["policy"]
    assert finishing_order(controller) == "ABC"

    controller.process.terminate()
    assert controller.process.wait(2) == 0
    for command in ("simulate", "plan"):
        done = flowround(command, recording, "--fabric", controller.fabric_file, "--json")
        assert json.loads(done.stdout)["flows"] == 6

    first_run = recording.read_text()
    controller.start()
    flow = {"src": "h1", "dst": "h2", "size": 1000, "group": "job"}
    controller.http.delete(f"/v1/flows/{controller.http.post('/v1/flows', json=flow).json()['id']}")
    wait_until(lambda: "job" in recording.read_text(), "the new flow")
    assert list(read_flows(recording).group_names()) == ["job"]
    assert [file.read_text() for file in tmp_path.glob("seen.*.csv")] == [first_run]


def test_a_bad_file_is_refused_whole_and_a_good_one_is_taken_by_signal_or_watch(start_controller):
    controller = start_controller(FABRIC + "round: 20ms\n", ["--watch"])
    controller.fabric_file.write_text(FABRIC + "round: 40ms\npolcy: srpt\n")
    answer = controller.http.post("/v1/reload")
    assert (answer.status_code, "line 11" in answer.text) == (422, True)
    controller.process.send_signal(signal.SIGHUP)
    wait_until(lambda: controller.log().count("Kept the old settings") >= 2, "the refusals")
    assert controller.status()["round_ms"] == 20

    controller.fabric_file.write_text(FABRIC + "round: 50ms\n")
    wait_until(lambda: controller.status()["round_ms"] == 50, "the watch", 3)
    assert controller.status()["reload_error"] is None
    with Client(controller.url) as client, client.flow_between("h1", "h2", 10**7, 0.01) as flow:
        while flow.sent < 200_000:
            flow.take(10**6)
    wait_until(lambda: "missed its deadline" in controller.log(), "the miss to be reported")


def test_a_port_in_use_is_one_sentence(start_controller, flowround):
    taken = start_controller().api_port
    done = flowround("run", "small", "--api", taken, timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: Cannot listen on 127.0.0.1:{taken}: Address already")
