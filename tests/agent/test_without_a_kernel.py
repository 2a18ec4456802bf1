"""The parts of the agent that need no root: its reports, its options and its shipped files."""

import hashlib
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from flowround.agent import flows, host, jobs, kernel, requirements
from flowround.agent.containers import Ends

ROOT = Path(__file__).parents[2]
MS = 1_000_000
NOW_NS = 1_000 * MS


def reading(size, sent, unsent_at_write, wrote_ms_ago, **more):
    nothing = kernel.Reading._make(kernel.FLOW.unpack(bytes(kernel.FLOW.size)))
    times = {
        "wrote_ns": NOW_NS - wrote_ms_ago * MS,
        "large_ns": NOW_NS,
        "seen_ns": NOW_NS,
        "is_large": True,
    }
    return nothing._replace(size=size, sent=sent, unsent_at_write=unsent_at_write, **times | more)


def test_the_shipped_object_comes_from_its_source(tmp_path):
    shipped = kernel.OBJECT_FILE.read_bytes()
    source_hash, compiler = re.search(rb"([0-9a-f]{64}) clang ([\d.]+)", shipped).groups()
    source = kernel.OBJECT_FILE.with_suffix(".c").read_bytes()
    assert source_hash.decode() == hashlib.sha256(source).hexdigest(), "run scripts/build-agent.sh"
    if not shutil.which("clang") and not os.environ.get("CI"):
        pytest.skip("no clang here")
    subprocess.run([ROOT / "scripts/build-agent.sh", tmp_path / "built.o"], check=True)
    built = (tmp_path / "built.o").read_bytes()
    if b" clang " + compiler + b"\0" not in built:
        pytest.skip(f"only clang {compiler.decode()} gives the shipped object's very bytes")
    assert built == shipped


@pytest.mark.parametrize(
    ("flow", "open_ended"),
    [
        (reading(5_000_000, 100_000, 4_950_000, 1), True),
        (reading(5_000_000, 500_000, 4_950_000, 5), False),
        (reading(8_000_000, 100_000, 7_950_000, 500, blocked_ns=NOW_NS), True),
        (reading(90_000, 90_000, 40_000, 500, blocked_ns=NOW_NS - 5 * MS), True),
        (reading(8_000_000, 100_000, 7_950_000, 1, blocked_ns=NOW_NS, closed=True), False),
        (reading(6_000_000, 4_100_000, 2_000_000, 30), True),
        (reading(6_000_000, 5_500_000, 2_000_000, 30), False),
        (reading(6_000_000, 6_000_000, 500, 1, is_large=False, large_ns=MS), False),
    ],
    ids=["writing", "written", "blocked", "woken", "closed", "ssh", "ssh drains", "now a stream"],
)
def test_a_size_is_a_lower_bound_only_while_the_program_has_more(flow, open_ended):
    assert flows.is_open_ended(flow, NOW_NS) is open_ended


def test_a_request_that_makes_no_sense_is_passed_over_and_one_user_cannot_crowd_out_another():
    posted = []
    known = jobs.Jobs(posted.append, lambda _: Ends("10.0.0.1", "10.0.0.2", 4000, 443))

    def groups_of(number):
        posted.clear()
        known.follow(number, b"", 1)
        return [member.group for member in posted]

    for text in (b"", b"\xff", b"[1]", b'[1,{"weight":-1}]', b'[1,{"group":7}]', b"[" * 1000):
        known.admit(1000, jobs.FIRST_WORD + text)
    assert groups_of(1) == []
    known.admit(1000, jobs.FIRST_WORD + b'[1,{"group":"mine"}]')
    for number in range(1, jobs.MAX_JOBS_A_USER + 3):
        known.admit(1001, jobs.FIRST_WORD + b'[%d,{"group":"x"}]' % number)
    assert (groups_of(1), groups_of(2), groups_of(3)) == (["mine"], [], ["x"])


def test_the_limit_on_buffers_is_raised_meanwhile_and_no_buffer_is_set_below_linuxs_own(
    tmp_path, monkeypatch, caplog
):
    ceiling, autotuning = tmp_path / "wmem_max", tmp_path / "tcp_wmem"
    ceiling.write_text("212992\n")
    autotuning.write_text("4096\t16384\t4194304\n")
    monkeypatch.setattr(host, "CEILING_FILE", ceiling)
    monkeypatch.setattr(host, "NOTE_FILE", tmp_path / "run" / "note")
    monkeypatch.setattr(host, "AUTOTUNING_FILE", autotuning)
    monkeypatch.setattr(host, "ceiling_bytes", lambda: 2 * int(ceiling.read_text()))
    limit = host.Ceiling()
    for _period in range(2):
        assert (limit.make_room(2_500_000), ceiling.read_text()) == (250_000, "2097152")
        assert (limit.make_room(10**9), ceiling.read_text()) == (16_000_000, "8000000")
        limit.restore()
        assert ceiling.read_text() == "212992"

    killed, beside = host.Ceiling(), host.Ceiling()
    killed.make_room(2_500_000)
    killed._note.close()
    limit.make_room(10**9)
    beside.make_room(10**9)
    limit.restore()
    assert ceiling.read_text() == "8000000"
    beside.restore()
    assert ceiling.read_text() == "212992"

    limit.make_room(10**9)
    ceiling.write_text("300000")  # The operator's own change stands.
    limit.restore()
    assert ceiling.read_text() == "300000"

    monkeypatch.setattr(host, "CEILING_FILE", tmp_path / "hidden" / "wmem_max")
    assert host.Ceiling().make_room(10**9) == 0
    assert "sysctl net.core.wmem_max=8000000" in caplog.text


def test_doctor_names_what_a_kernel_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(requirements, "KERNEL_TYPES", tmp_path / "absent")
    monkeypatch.setattr(requirements.platform, "release", lambda: "4.19.0-27-amd64")
    cures = " ".join(finding.cure for finding in requirements.examine() if not finding.met)
    assert "upgrade the kernel" in cures
    assert "CONFIG_DEBUG_INFO_BTF" in cures


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "is no cgroup of version 2"),
        (["--subnet", "10.0.0.0/33"], "write it like 10.0.0.0/24"),
        (["--priority", "0,8"], "give --subnet"),
        (["--priority", "8,8", "--subnet", "10.0.0.0/8"], "different DSCPs"),
        (["--priority", "0,64", "--subnet", "10.0.0.0/8"], "each 0 to 63"),
        (["--priority", "0,8", "--subnet", "10.0.0.0/8", "--queues"], "--rate"),
        (["--memory", "much"], "--memory"),
    ],
)
def test_bad_options_are_refused_in_words(flowround, tmp_path, flags, words):
    done = flowround("agent", "--cgroup", tmp_path, *flags)
    assert done.returncode == 2
    assert words in done.stderr


def test_exec_refuses_a_bad_job_and_does_not_run_the_command(flowround, tmp_path):
    for flags in ([], ["--weight", "0"], ["--weight", "nan"], ["--group", ""], ["--deadline", "x"]):
        done = flowround("exec", *flags, "--", "touch", tmp_path / "ran")
        assert (done.returncode, done.stderr[:6]) == (2, "error:")
    assert not (tmp_path / "ran").exists()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd here")
def test_systemd_finds_no_fault_in_the_unit():
    unit = ROOT / "deploy/flowround-agent.service"
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    assert unit.name.encode() not in done.stderr
