import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from flowround.programs import run, wait_until

pytestmark = pytest.mark.switch

LIMITS = ["fs/file-max", "kernel/pty/max", "net/core/wmem_max", "net/core/rmem_max"]


def command_lines():
    """Of every live process, by its id."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if line := (process / "cmdline").read_text():
                found[int(process.name)] = line.replace("\0", " ")
    return found


def machine_state(temporary_folder):
    settings = [Path("/proc/sys", name) for name in LIMITS]
    return {
        "processes": command_lines(),
        "interfaces": [link["ifname"] for link in json.loads(run("ip", "-json", "link"))],
        "mounts": Path("/proc/self/mounts").read_text(),
        "settings": [path.read_text() for path in settings if path.exists()],
        "files": sorted([*temporary_folder.iterdir(), *Path("/run/lock").iterdir()]),
    }


def pid_of(words):
    return next((pid for pid, line in command_lines().items() if words in line), None)


def press_ctrl_c(demo):
    os.killpg(demo.pid, signal.SIGINT)


def crash_the_controller(demo):
    os.kill(pid_of("flowround run "), signal.SIGKILL)


@pytest.mark.parametrize(
    ("mishap", "status", "last_words"),
    [
        (press_ctrl_c, 130, ""),
        (subprocess.Popen.terminate, 143, ""),
        (subprocess.Popen.kill, -9, ""),
        (crash_the_controller, 1, "the controller ended by signal 9"),
    ],
    ids=["Ctrl-C", "SIGTERM", "SIGKILL", "controller crash"],
)
def test_a_demo_that_is_cut_short_leaves_nothing(tmp_path, mishap, status, last_words):
    flows, temporary = tmp_path / "flows.csv", tmp_path / "tmp"
    # The mishap must come in the middle of a run, and only the second run has a controller.
    size = "2MB" if mishap is crash_the_controller else "1GB"
    flows.write_text(f"src,dst,size,start\nh1,h2,{size},0\n")
    temporary.mkdir()
    before = machine_state(temporary)
    demo = subprocess.Popen(
        [sys.executable, "-m", "flowround", "demo", "small", "--workload", flows],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(temporary)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    if mishap is crash_the_controller:
        wait_until(lambda: pid_of("flowround run "), "the controller")
    wait_until(lambda: pid_of("traffic.host"), "traffic")
    assert pid_of("ovs-vswitchd")

    mishap(demo)

    errors = demo.communicate(timeout=20)[1]
    assert demo.returncode == status
    assert last_words in errors
    assert "Traceback" not in errors
    wait_until(lambda: command_lines().keys() <= before["processes"].keys(), "the end")
    after = machine_state(temporary)
    assert after | {"processes": None} == before | {"processes": None}


@pytest.mark.parametrize("has_orders", [False, True])
def test_a_host_whose_run_has_gone_ends_without_a_word(has_orders):
    orders = '{"ip": "127.0.0.1", "port": 0, "congestion": "cubic", "incoming": [], '
    orders += '"flows": [], "mode": "tcp", "wake_bytes": 1}\n'
    unread, reports = os.pipe()
    os.close(unread)
    done = subprocess.run(
        [sys.executable, "-m", "flowround_lab.traffic.host"],
        input=orders * has_orders,
        stdout=reports,
        stderr=subprocess.PIPE,
        text=True,
        timeout=20,
    )
    os.close(reports)
    assert (done.returncode, done.stderr) == (1, "")


def test_a_lab_cannot_be_built_outside_its_namespaces():
    attempt = "from flowround_lab.lab import open_lab; open_lab('small').__enter__()"
    done = subprocess.run([sys.executable, "-c", attempt], capture_output=True, text=True)
    assert "isolation.enter()" in done.stderr


def test_the_lab_runs_for_a_user_with_no_privileges():
    program = (
        "from flowround_lab import isolation; isolation.enter()\n"
        "from flowround_lab.experiment import Flow, Setup, run_flows\n"
        "run = run_flows('small', [Flow('a', 'h1', 'h2', 50_000)], Setup('tcp'))\n"
        "print(run.figures()['completed'], open('/proc/self/uid_map').read().split())"
    )
    as_user = ["unshare", "--map-user=1000", "--map-group=1000"]
    if subprocess.run([*as_user, "true"]).returncode:
        pytest.skip("this machine has no user namespaces")
    done = subprocess.run([*as_user, sys.executable, "-c", program], capture_output=True, text=True)
    if "AppArmor" in done.stderr:
        pytest.skip("AppArmor keeps user namespaces from ordinary users")
    assert done.stdout == "1 ['0', '1000', '1']\n", done.stderr
