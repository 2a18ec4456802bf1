"""What the release wrote still opens whole, and what it offered to programs is still there."""

import json
import shutil
import subprocess
import sys
from dataclasses import astuple
from pathlib import Path

import pytest

from flowround_scheduler import read_flows
from flowround_scheduler.workloads import FlowWriter, write_flows
from tests.released import surface
from tests.released.record_release import GENERATED, RECORDINGS

HERE = Path(__file__).parent
FILES = HERE / "files"
RESULTS = json.loads((FILES / "results.json").read_text())
PACKAGES = ("flowround", "flowround_controller", "flowround_lab", "flowround_scheduler")


def as_released(today, released):
    """Today's JSON, less the keys that have been added."""
    if isinstance(today, dict) and isinstance(released, dict):
        return {key: as_released(today[key], released[key]) for key in released if key in today}
    if isinstance(today, list) and isinstance(released, list) and len(today) == len(released):
        return [as_released(*pair) for pair in zip(today, released, strict=True)]
    return pytest.approx(today) if isinstance(today, float) else today


@pytest.mark.parametrize("name", [*GENERATED, *RECORDINGS])
def test_flow_files_and_recordings_give_the_same_flows(name):
    flows = read_flows(FILES / name)
    assert [astuple(flow) for flow in flows] == [(*row, None) for row in RESULTS[name]["flows"]]
    assert (flows.real_units, flows.notes) == (RESULTS[name]["real_units"], [])


@pytest.mark.parametrize("name", [*GENERATED, *RECORDINGS])
def test_flows_with_no_group_are_written_as_they_were(tmp_path, name):
    flows = read_flows(FILES / name)
    if name in GENERATED:
        write_flows(flows, tmp_path / name)
    else:
        with FlowWriter(tmp_path / name) as writer:
            for flow in flows:
                writer.write(flow)
    assert (tmp_path / name).read_bytes() == (FILES / name).read_bytes()


@pytest.mark.parametrize("command", [key for key in RESULTS if " " in key])
def test_fabrics_schedules_and_journals_give_the_same_results(tmp_path, monkeypatch, command):
    folder = shutil.copytree(FILES, tmp_path / "files")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [])
    today = json.loads(json.dumps(surface.run(*command.split())).replace(str(folder), "FOLDER"))
    assert as_released(today, RESULTS[command]) == RESULTS[command]
    for journal in FILES.glob("*/runs.jsonl"):
        resumed = folder / journal.relative_to(FILES)
        assert resumed.read_bytes() == journal.read_bytes(), "a saved run was run again"


@pytest.mark.parametrize(
    "part",
    [pytest.param(part, marks=[pytest.mark.switch] * (part == "demo")) for part in surface.PARTS],
)
def test_all_that_the_release_offered_is_still_there(tmp_path, part):
    command = [sys.executable, surface.__file__, part, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    offered = (HERE / "offered" / f"{part}.txt").read_text().splitlines()
    assert sorted(set(offered) - set(done.stdout.splitlines())) == []


def test_the_released_fixture_runs_the_release_and_not_todays_code(released):
    script = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    files = released.python("-c", script).stdout.splitlines()
    assert [Path(file).is_relative_to(released.folder) for file in files] == [True] * 4
