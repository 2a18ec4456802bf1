import json
import os
import re
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

import pytest

from flowround_lab.traffic import conductor
from flowround_scheduler.workloads import Flow

pytestmark = pytest.mark.switch


def test_a_short_demo_completes_every_flow_and_saves_its_picture(flowround, tmp_path):
    done = flowround("demo", "small", "--duration", "1.5s", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads(done.stdout)["runs"]
    assert runs["tcp"]["flows"] == runs["flowround"]["flows"] > 10
    for run in runs.values():
        assert run["completed"] == run["flows"]
        assert 0 < run["small_mean_ms"] <= run["small_p99_ms"] <= run["max_ms"]
    assert runs["flowround"]["unscheduled"] == 0
    assert runs["flowround"]["planned_share"] > 0
    assert (tmp_path / "flowround-demo.png").read_bytes().startswith(b"\x89PNG")


def test_an_observed_demo_of_a_flow_file_prints_its_table(flowround, tmp_path):
    (tmp_path / "$a$ [b].csv").write_text("src,dst,size\nh1,h3,300kB\nh2,h3,1kB\n")
    options = ["--workload", "$a$ [b].csv", "--mode", "observed", "--picture", "out.svg"]
    done = flowround("demo", "small", *options, cwd=tmp_path)
    assert re.search(r"Flows completed +2 of 2 +2 of 2", done.stdout), done.stderr
    assert "$a$ [b].csv" in (tmp_path / "out.svg").read_text()


def test_a_wrong_policy_is_refused_before_anything_is_sent(flowround, tmp_path):
    done = flowround("demo", "--policy", "srtp", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "srpt" in done.stderr
    assert "Sending" not in done.stderr


def test_responses_are_measured_at_the_receiver_and_a_lost_flow_is_kept(start_lab, monkeypatch):
    monkeypatch.setattr(conductor, "STALL_S", 1.5)
    lab = start_lab("small", control="plain")
    lab.ovs.ofctl("add-flow", "s1", "priority=40000,tcp,nw_dst=10.0.0.4,actions=drop")
    flows = [Flow("a", "h1", "h2", 500_000, start=0.2), Flow("b", "h3", "h4", 100)]
    with closing(conductor.Conductor(lab.net, flows)) as traffic:
        traffic.prepare(congestion="cubic", declare=False, already_open=False)
        assert "cubic" in lab.net.run_on("h2", "ss", "-Hltni")
        whole, lost = traffic.play(lambda ended: None)
    wire_s = 500_000 * 1514 / 1448 * 8 / lab.net.layout.stations[0].port.ingress_bps
    assert whole.failure is None
    assert 0.98 * wire_s < whole.response_s < wire_s + 0.19
    assert "stalled" in lost.failure
    assert lost.response_s > 1.5


def test_the_prompt_runs_commands_and_its_dashboard_opens_from_outside():
    command = [sys.executable, "-m", "flowround", "lab", "small"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as lab:
        address = next(line for line in lab.stdout if line.startswith(("Dashboard", "error")))
        port, token = re.search(r"http://127.0.0.1:(\d+)/#token=(\S+)", address).groups()
        with closing(HTTPConnection("127.0.0.1", int(port), timeout=10)) as outside:
            outside.request("GET", "/v1/status", headers={"Authorization": f"Bearer {token}"})
            assert json.load(outside.getresponse())["switches"][0]["ready"]
        script = "pingall\nh1 flowround status --json\nh1 getent hosts 'h2'\nlink h1 h2 down\n"
        output = lab.communicate(script, timeout=60)[0]
    assert lab.returncode == 0
    assert "0% dropped (12/12 received)" in output
    assert '"switches"' in output
    assert re.search(r"10\.0\.0\.2 +h2", output)
    assert "no link joins" in output


def test_doctor_passes_here_and_names_the_cure_for_a_missing_program(flowround):
    assert json.loads(flowround("doctor", "--json").stdout)["ready"]
    done = flowround("doctor", env={**os.environ, "PATH": "/nowhere"})
    assert done.returncode == 1
    assert re.search(r"MISSING +mnexec\s+cure: sudo apt-get install mininet", done.stdout)
