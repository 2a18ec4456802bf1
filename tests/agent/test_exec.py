"""`flowround exec` as a command. What a job does to the plan is in test_with_a_controller.py."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.agent.rig import PORT
from tests.agent.test_with_a_controller import recorded
from tests.loopback import FABRIC

pytestmark = pytest.mark.switch
EXEC = [sys.executable, "-m", "flowround", "exec", "--group", "job", "--"]


def test_with_no_agent_the_command_runs_as_it_would_have(cgroup, flowround):
    script = 'env | sort; grep SigIgn /proc/self/status; echo "$@"; exit 7'
    command = ["sh", "-c", script, "sh", "--group", "a b"]
    options = {"capture_output": True, "text": True, "env": {"PATH": "/usr/bin:/bin"}}
    plain = subprocess.run(command, check=False, **options)
    done = subprocess.run([*EXEC, *command], check=False, **options)
    assert (done.returncode, done.stdout) == (7, plain.stdout)
    assert "no `flowround agent` watches" in done.stderr
    assert flowround("exec", "--weight", 2, "--", "/no/such/program").returncode == 127


def test_every_short_connection_keeps_its_job_also_a_daemons_and_the_cgroup_stays(
    cgroup, start_controller, start_agent, peer, tmp_path
):
    start_agent(controller=start_controller(FABRIC, ["--record", file := tmp_path / "flows.csv"]))
    script = f"""
import os, socket
if os.fork(): os._exit(0)
os.setsid()
for _ in range(100):
    with socket.create_connection(("127.0.0.2", {PORT}), source_address=("127.0.0.1", 0)) as sock:
        sock.sendall(bytes(500))
print(open("/proc/self/cgroup").read(), end="")
"""
    command = [*EXEC, sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == (Path("/proc/self/cgroup").read_text(), "")
    assert [row["group"] for row in recorded(file, 100)] == ["job"] * 100
