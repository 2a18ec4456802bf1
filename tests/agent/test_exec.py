"""`flowround exec` as a command. What a job does to the plan is in test_with_a_controller.py."""

import subprocess
import sys
from pathlib import Path

import pytest

from flowround import wire
from flowround_lab.programs import wait_until
from tests.agent.rig import PORT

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


def test_every_connection_of_a_job_is_named_also_a_daemons_and_its_cgroup_stays(
    start_puppet, start_agent, peer
):
    start_agent(controller=(puppet := start_puppet(peers=("127.0.0.2/32",))))
    script = f"""
import os, socket
if os.fork(): os._exit(0)
os.setsid()
for _ in range(100):
    socket.create_connection(("127.0.0.2", {PORT}), source_address=("127.0.0.1", 0)).close()
print(open("/proc/self/cgroup").read(), end="")
"""
    command = [*EXEC, sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == (Path("/proc/self/cgroup").read_text(), "")
    wait_until(lambda: len(puppet.of_kind(wire.Member)) >= 100, "every connection")
    assert {member.group for member in puppet.of_kind(wire.Member)[:100]} == {"job"}
