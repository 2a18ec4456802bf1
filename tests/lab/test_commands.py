import json
import os
import re
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

import pytest

from flowround_lab import requirements
from flowround_scheduler.errors import FlowroundError
from flowround_tools.cli.demo import fastest_fabric

pytestmark = pytest.mark.switch


def test_a_short_demo_completes_every_flow_and_saves_its_picture(flowround, tmp_path):
    options = ["--duration", "0.4s", "--baseline", "sized", "--open-connections", "--queues"]
    done = flowround("demo", "gigabit", *options, "--undeclared", "0.5", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads(done.stdout)["runs"]
    assert {name: run["queues"] for name, run in runs.items()} == {
        "tcp": 1,
        "sized": 8,
        "flowround": 8,
    }
    for run in runs.values():
        assert run["completed"] == run["flows"] == runs["tcp"]["flows"] > 10
        assert 0 < run["small_mean_ms"] <= run["small_p99_ms"] <= run["max_ms"]
        assert 0 < run["undeclared_flows"] == runs["tcp"]["undeclared_flows"] < run["flows"]
        halves_ms = sorted([run["declared_mean_ms"], run["undeclared_mean_ms"]])
        assert halves_ms[0] < run["mean_ms"] < halves_ms[1]
        assert 0 < run["busy_share"] <= 1
    assert runs["flowround"]["unscheduled"] == 0
    # Some of these flows have no rival, so no LP can have placed them all.
    assert 0 <= runs["flowround"]["planned_share"] < 1
    assert runs["flowround"]["controller_cores"] > 0
    assert (tmp_path / "flowround-demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("reason", "fabric"), [(None, "gigabit"), ("it is too slow", "rack")])
def test_the_fastest_fabric_is_one_that_the_machine_carries(monkeypatch, capsys, reason, fabric):
    monkeypatch.setattr("flowround_lab.experiment.why_too_fast", lambda _: reason)
    assert fastest_fabric() == fabric
    assert ("it is too slow" in capsys.readouterr().err) == bool(reason)


def test_an_observed_demo_of_a_flow_file_prints_its_table(flowround, tmp_path):
    (tmp_path / "$a$ [b].csv").write_text("src,dst,bulk,group\nh1,h3,300kB,g\nh2,h3,1kB,g\n")
    options = ["--workload", "$a$ [b].csv", "--mode", "observed", "--picture", "out.svg"]
    done = flowround("demo", "small", *options, "--columns", "size=bulk", cwd=tmp_path)
    assert re.search(r"Flows completed +2 of 2 +2 of 2", done.stdout), done.stderr
    assert re.search(r"Queues on a port +1 +3", done.stdout)
    assert "Mean of a group" in done.stdout
    assert "$a$ [b].csv" in (tmp_path / "out.svg").read_text()


def test_a_wrong_policy_is_refused_before_anything_is_sent(flowround, tmp_path):
    done = flowround("demo", "--policy", "srtp", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "srpt" in done.stderr
    assert "Sending" not in done.stderr


@pytest.mark.parametrize("options", [["1"], ["-0.1"], ["nan"], ["0.5", "--mode", "observed"]])
def test_an_undeclared_share_that_makes_no_sense_is_refused(flowround, tmp_path, options):
    done = flowround("demo", "--undeclared", *options, cwd=tmp_path)
    assert (done.returncode, "--undeclared is" in done.stderr) == (2, True)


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


def test_a_datapath_that_is_asked_for_is_never_silently_replaced(monkeypatch):
    monkeypatch.setattr(requirements, "missing_for_kernel_datapath", lambda: "its module")
    monkeypatch.setenv("FLOWROUND_DATAPATH", "auto")
    assert requirements.choose_datapath() == "userspace"
    for asked, words in [("kernel", "needs its module"), ("dpdk", "auto, kernel or userspace")]:
        monkeypatch.setenv("FLOWROUND_DATAPATH", asked)
        with pytest.raises(FlowroundError, match=words):
            requirements.choose_datapath()


def test_doctor_passes_here_and_names_the_cure_for_a_missing_program(flowround):
    assert json.loads(flowround("doctor", "--json").stdout)["ready"]
    done = flowround("doctor", env={**os.environ, "PATH": "/nowhere"})
    assert done.returncode == 1
    assert re.search(r"MISSING +mnexec\s+cure: sudo apt-get install mininet", done.stdout)
